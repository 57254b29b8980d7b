"""A fit laid out for display: unbroken across 180°, simplified, and thinned if it is large."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geospclust.diagnostics.findings import Findings
from geospclust.diagnostics.wording import HEADINGS, number
from geospclust.spatial.degrees import in_degrees
from geospclust.spatial.places import polygonal
from geospclust.spatial.plane import MapPlane
from geospclust.spatial.projection import GLOBE, WGS84, on_earth, transformer

MOST_POINTS, MOST_AREAS = 25_000, 5000
_MERCATOR_LIMIT = 84


@dataclass(frozen=True)
class View:
    """What the map and the plots draw.

    Attributes
    ----------
    geographic : bool
        Whether coordinates are degrees. They are not without a CRS, or near a pole.
    rows, xy, areas : ndarray
        Positions of the rows shown, their places, and their polygons if those are drawn.
    note : str
        Says so, when rows were thinned.
    """

    geographic: bool
    regions: np.ndarray
    rows: np.ndarray
    xy: np.ndarray
    areas: np.ndarray | None
    note: str

    def placed(self, xy: np.ndarray) -> np.ndarray:
        """Points for the web map: to five digits across it, or on a sheet 1,000 units wide."""
        size = (self.bounds[2:] - self.bounds[:2]).max()
        if self.geographic:
            return xy.round(max(5 - int(np.log10(size)), 3))
        return ((xy - self.bounds[:2]) * 1000 / size).round(2)

    @cached_property
    def bounds(self) -> np.ndarray:
        return shapely.total_bounds(self.regions)

    @property
    def aspect(self) -> float:
        """How much longer a unit of y is than a unit of x."""
        return (
            float(1 / max(np.cos(np.radians(self.bounds[1::2].mean())), 0.1))
            if self.geographic
            else 1.0
        )


def _simplified(shapes: np.ndarray, tolerance: float) -> np.ndarray:
    """Fewer vertices, for display only: simplifying moves borders past observations."""
    solid = ~shapely.is_empty(shapes)
    shapes = shapes.copy()
    if shapely.coverage_is_valid(shapes[solid]):
        shapes[solid] = shapely.coverage_simplify(shapes[solid], tolerance)
        return shapes
    return shapely.simplify(shapes, tolerance)


def view_of(findings: Findings) -> View:
    result, locations = findings.result, findings.result.locations
    shown = np.flatnonzero(result.rows.used[locations.located])
    note, total = "", len(shown)
    if total > MOST_POINTS:
        shown = np.sort(np.random.default_rng(0).choice(shown, MOST_POINTS, replace=False))
        note = f"Showing a random {MOST_POINTS:,} of {total:,} rows."
    xy, shapes = locations.xy[shown], [result.polygons]
    if total <= MOST_AREAS and locations.tiles is not None:
        shapes.append(locations.tiles[shown])

    geographic, projection = on_earth(locations.crs), result.predictor.projection
    if geographic:
        degrees = np.column_stack(transformer(locations.crs.to_wkt(), WGS84).transform(*xy.T))
        geographic = projection.working == GLOBE or bool(
            np.abs(degrees[:, 1]).max() < _MERCATOR_LIMIT
        )
    if geographic:
        plane = MapPlane.around(degrees, CRS(WGS84))
        xy = plane.place(degrees) / (plane.squeeze, 1)
        shapes = [
            in_degrees(gpd.GeoSeries(group, crs=locations.crs), plane.west) for group in shapes
        ]
    elif projection.working is not None and locations.crs.is_geographic:
        # Round a pole, degrees would unroll the map into a strip. The buffer heals the cut at 180°.
        xy = projection.metres(xy)
        bent = (
            shapely.transform(shapely.segmentize(group, 0.5), projection.metres) for group in shapes
        )
        shapes = [
            shapely.buffer(shapely.make_valid(group, method="structure"), 0.1) for group in bent
        ]
    west, south, east, north = shapely.total_bounds(shapes[0])
    shapes = [_simplified(group, max(east - west, north - south) / 4000) for group in shapes]
    rows = np.flatnonzero(locations.located)[shown]
    return View(geographic, shapes[0], rows, xy, shapes[1] if len(shapes) > 1 else None, note)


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
