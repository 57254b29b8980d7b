"""A fit laid out for display: unbroken across 180°, simplified, and thinned if it is large."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geospclust.diagnostics.findings import Findings
from geospclust.diagnostics.wording import HEADINGS, number
from geospclust.outputs.colours import colours_of
from geospclust.pipeline.result import Result
from geospclust.spatial.degrees import in_degrees
from geospclust.spatial.graphs import distinct_places
from geospclust.spatial.links import jittered, links_of, triangulated
from geospclust.spatial.places import polygonal
from geospclust.spatial.plane import MapPlane
from geospclust.spatial.projection import GLOBE, WGS84, on_earth, transformer

MOST_POINTS, MOST_AREAS = 25_000, 5000
_MERCATOR_LIMIT = 84
_STRAYS, _MARGIN = 0.005, 0.5  # the frame ends this far beyond all but this share of the places
_DETAIL = 4000  # shapes are simplified to one part in so many of the frame
_VIEWS: WeakKeyDictionary[Findings, View] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class View:
    """What the map and the plots draw. Rows at one place are drawn as one mark.

    Attributes
    ----------
    geographic : bool
        Whether coordinates are degrees. They are not without a CRS, or near a pole.
    metres : float or None
        The length of a unit of y, if it is known.
    convert : callable
        Brings shapes from the input's CRS into the view's coordinates.
    bounds : ndarray
        The frame, which leaves out stray rows.
    rows, source_xy, xy, areas : ndarray
        For each mark its first row, its place before and after conversion, and its polygon.
    mark : ndarray
        Each input row's mark, or -1.
    note : str
        Says so, when places were thinned or lie outside the frame.
    """

    geographic: bool
    metres: float | None
    convert: Callable[[np.ndarray], np.ndarray]
    bounds: np.ndarray
    regions: np.ndarray
    colours: list[str]
    rows: np.ndarray
    source_xy: np.ndarray
    xy: np.ndarray
    areas: np.ndarray | None
    mark: np.ndarray
    note: str

    @property
    def size(self) -> float:
        return float((self.bounds[2:] - self.bounds[:2]).max())

    def placed(self, xy: np.ndarray) -> np.ndarray:
        """Points for the web map: to five digits across it, or on a sheet 1,000 units wide."""
        if self.geographic:
            return xy.round(max(5 - int(np.log10(self.size)), 3))
        return ((xy - self.bounds[:2]) * 1000 / self.size).round(2)

    def drawn(self, geometry: gpd.GeoSeries) -> np.ndarray:
        """Further shapes, such as borders, converted and simplified."""
        shapes = geometry.to_numpy()
        return (
            shapely.simplify(self.convert(shapes), self.size / _DETAIL) if len(shapes) else shapes
        )

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.mark[self.mark >= 0])

    @cached_property
    def links(self) -> np.ndarray:
        """The pairs of neighbouring marks."""
        return links_of(triangulated(jittered(self.xy * (1, self.aspect))), len(self.xy))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each mark's mean of the rows' values."""
        return np.bincount(self.mark[self.mark >= 0], values[self.mark >= 0]) / self.counts

    @property
    def aspect(self) -> float:
        """How much longer a unit of y is than a unit of x."""
        latitude = np.radians(self.bounds[1::2].mean())
        return float(1 / max(np.cos(latitude), 0.1)) if self.geographic else 1.0


def _simplified(shapes: np.ndarray, tolerance: float) -> np.ndarray:
    """Fewer vertices, for display only: simplifying moves borders past observations."""
    solid = ~shapely.is_empty(shapes)
    shapes = shapes.copy()
    if shapely.coverage_is_valid(shapes[solid]):
        shapes[solid] = shapely.coverage_simplify(shapes[solid], tolerance)
        return shapes
    return shapely.simplify(shapes, tolerance)


def _conversion(
    result: Result, xy: np.ndarray
) -> tuple[bool, float | None, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Whether the view is in degrees, its unit in metres, these places in it, and the way there."""
    crs, projection = result.locations.crs, result.predictor.projection
    if on_earth(crs):
        degrees = np.column_stack(transformer(crs.to_wkt(), WGS84).transform(*xy.T))
        if projection.working == GLOBE or np.abs(degrees[:, 1]).max() < _MERCATOR_LIMIT:
            plane = MapPlane.around(degrees, CRS(WGS84))
            placed = plane.place(degrees) / (plane.squeeze, 1)
            return (
                True,
                111_200,
                placed,
                lambda v: in_degrees(gpd.GeoSeries(v, crs=crs), plane.west),
            )
    if projection.working is None or not crs.is_geographic:
        unit = crs.axis_info[0].unit_conversion_factor if crs and crs.axis_info else None
        return False, unit, xy, lambda shapes: shapes

    def round_the_pole(shapes: np.ndarray) -> np.ndarray:
        """Degrees would unroll the map into a strip. The buffer heals the cut at 180°."""
        bent = shapely.transform(shapely.segmentize(shapes, 0.5), projection.metres)
        healed = shapely.buffer(shapely.make_valid(bent, method="structure"), 0.1)
        return np.where(shapely.get_dimensions(bent) == 2, healed, bent)

    return False, 1, projection.metres(xy), round_the_pole


def _frame(regions: np.ndarray, xy: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The regions' bounds, less strays that would shrink all the rest to a dot."""
    whole = shapely.total_bounds(regions).reshape(2, 2)
    middles = pd.DataFrame(xy).groupby(labels).median().to_numpy()
    core = np.vstack([np.quantile(xy, [_STRAYS, 1 - _STRAYS], axis=0, method="nearest"), middles])
    low, high = core.min(axis=0), core.max(axis=0)
    margin = _MARGIN * (high - low).max()
    kept = ((low - margin <= xy) & (xy <= high + margin)).all(axis=1)
    if kept.all() or not margin:
        return whole.ravel()
    return np.r_[xy[kept].min(axis=0) - margin / 20, xy[kept].max(axis=0) + margin / 20]


def _laid_out(findings: Findings) -> View:
    result = findings.result
    locations, used = result.locations, np.flatnonzero(result.rows.used)
    first, place = distinct_places(np.column_stack([result.used_xy, result.labels[used]]))
    chosen, notes = np.arange(len(first)), []
    noun = "rows" if len(first) == len(used) else "places"
    if len(first) < 0.9 * len(used):
        notes.append("Rows at one place are shown by their mean.")
    if len(first) > MOST_POINTS:
        chosen = np.sort(np.random.default_rng(0).choice(chosen, MOST_POINTS, replace=False))
        notes.append(f"Showing a random {MOST_POINTS:,} of {len(first):,} {noun}.")
    position, mark = np.full(len(first), -1), np.full(len(result.labels), -1)
    position[chosen] = np.arange(len(chosen))
    mark[used], rows = position[place], used[first[chosen]]
    shown = np.searchsorted(np.flatnonzero(locations.located), rows)

    geographic, metres, xy, convert = _conversion(result, locations.xy[shown])
    regions, areas = convert(result.polygons), None
    bounds = shapely.total_bounds(regions)
    if locations.tiles is None or len(first) > MOST_AREAS:
        bounds = _frame(regions, xy, result.labels[rows])
    tolerance = (bounds[2:] - bounds[:2]).max() / _DETAIL
    if locations.tiles is not None and len(first) <= MOST_AREAS:
        areas = _simplified(convert(locations.tiles[shown]), tolerance)
    if outside := int(((xy < bounds[:2]) | (xy > bounds[2:])).any(axis=1).sum()):
        notes.append(f"Outside the frame: {outside:,} of the {noun}.")
    return View(
        geographic=geographic,
        metres=metres,
        convert=convert,
        bounds=bounds,
        regions=_simplified(regions, tolerance),
        colours=colours_of(findings),
        rows=rows,
        source_xy=locations.xy[shown],
        xy=xy,
        areas=areas,
        mark=mark,
        note=" ".join(notes),
    )


def view_of(findings: Findings) -> View:
    """Worked out once, for the map, the report and the plots."""
    if findings not in _VIEWS:
        _VIEWS[findings] = _laid_out(findings)
    return _VIEWS[findings]


def key_figures(findings: Findings) -> pd.DataFrame:
    """Each region's main figures as text, under their headings."""
    table = findings.regions
    shown = {
        "region": table["region"].map(str),
        "n_obs": table["n_obs"].map("{:,}".format),
        "share": table["share"].map("{:.0%}".format),
        "mean_obs": table["mean_obs"].map(number),
        "rmse": table["rmse"].map(number),
        "mean_prob": table["mean_prob"].map("{:.0%}".format),
        "moran_i": table["moran_i"].map(number),
    }
    return pd.DataFrame(shown).rename(columns=HEADINGS)


def rings(shape: shapely.Geometry) -> list[np.ndarray]:
    """The coordinates of every ring, with holes wound the other way."""
    parts = shapely.get_parts(shapely.orient_polygons(polygonal(shape)))
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts) if not ring.is_empty]
