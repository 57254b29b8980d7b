"""Each border as a line with the rows beside it; and the bands of doubt."""

from __future__ import annotations

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

from geospclust.diagnostics.contrasts import check_level
from geospclust.pipeline.result import Result
from geospclust.spatial import polygons
from geospclust.spatial.outlines import shared_lines
from geospclust.spatial.study_area import study_area

_STATIONS, _BESIDE = 100, 5  # points along a border, and rows taken on each side of each


def _lines(result: Result) -> dict[tuple[int, int], shapely.Geometry]:
    locations, predictor = result.locations, result.predictor
    labelled = predictor.labelled_polygons
    groups = result.rows.groups
    users = locations.tiles is not None or (groups is not None and groups.polygons is not None)
    lines = shared_lines(result.polygons, labelled.pieces if labelled and users else None)
    if lines or predictor.n_regions == 1 or not users:
        return lines
    # Buildings and the like never touch, so the borders are drawn through the gaps between them.
    area = study_area(locations.plane.place(locations.xy), locations.plane)
    traced = locations.traced(
        predictor.log_prob, result.labels[locations.located], predictor.n_regions, area
    )
    return shared_lines(locations.from_plane(traced), None)


@dataclass(frozen=True)
class Border:
    """The line between regions ``a`` and ``b``.

    Attributes
    ----------
    sides : list of ndarray, (stations, rows)
        For each of the two that has fitted rows, those nearest to points along the line.
    """

    a: int
    b: int
    line: shapely.Geometry
    sides: list[np.ndarray]

    @property
    def beside(self) -> np.ndarray:
        return np.unique(np.concatenate([np.zeros(0, dtype=int), *self.sides], axis=None))

    def points(self, count: int) -> np.ndarray:
        """So many points, evenly spaced along the line."""
        return _points_along(self.line, count)

    def is_divided_by(self, labels: np.ndarray) -> bool:
        """Whether these labels of the rows part its two sides, along most of its length."""
        usual = [[np.bincount(some).argmax() for some in labels[near]] for near in self.sides]
        return len(usual) == 2 and bool(np.not_equal(usual[0], usual[1]).mean() > 0.5)


def _points_along(line: shapely.Geometry, count: int) -> np.ndarray:
    steps = (np.arange(count) + 0.5) / count
    return shapely.get_coordinates(shapely.line_interpolate_point(line, steps, normalized=True))


def borders_of(result: Result) -> list[Border]:
    plane, used = result.locations.plane, np.flatnonzero(result.rows.used)
    points, labels, found = plane.place(result.used_xy), result.labels[used], []
    trees = {k: (used[labels == k], KDTree(points[labels == k])) for k in np.unique(labels)}
    for pair, line in _lines(result).items():
        stations = plane.place(_points_along(line, _STATIONS))
        sides = [
            rows[tree.query(stations, list(range(1, min(_BESIDE, len(rows)) + 1)))[1]]
            for rows, tree in (trees[k] for k in pair if k in trees)
        ]
        found.append(Border(*pair, line, sides))
    return found


def border_table(result: Result, borders: list[Border], real: list[bool]) -> gpd.GeoDataFrame:
    """A row a border. Its ``jump`` is the root mean square difference of the two experts there."""
    predictor, network = result.predictor, result.predictor.network

    def jump(border: Border) -> float:
        x = predictor.tensor(predictor.encoder.encode(result.rows.raw[border.beside]))
        eta = network.combined(network.posterior.weight[[border.a, border.b]], x)
        return float((eta[0] - eta[1]).square().mean().sqrt()) * predictor.response.scale

    columns = {
        "region_a": np.array([border.a for border in borders], dtype=int),
        "region_b": np.array([border.b for border in borders], dtype=int),
        "jump": np.array([jump(border) for border in borders], dtype=float),
        "real": np.array(real, dtype=bool),
    }
    lines = [border.line for border in borders]
    return gpd.GeoDataFrame(columns, geometry=lines, crs=result.rows.geometry.crs)


def candidate_lines(result: Result, labels: np.ndarray | None) -> gpd.GeoSeries:
    """The lines between the input rows that have different ``labels``; -1 is no label."""
    locations, lines = result.locations, []
    if labels is not None and len(np.unique(labels[labels >= 0])) > 1:
        known = labels[locations.located]
        tree, side = KDTree(locations.plane.place(locations.xy[known >= 0])), known[known >= 0]

        def log_prob(xy: np.ndarray) -> np.ndarray:
            distance, near = tree.query(locations.plane.place(xy), [1, 2, 3])
            say = (side[near] == np.arange(side.max() + 1)[:, None, None]) / (distance + 1e-12) ** 2
            return np.log(say.sum(axis=2) / say.sum(axis=(0, 2)) + 1e-6)

        every = log_prob(locations.xy)
        area = shapely.union_all([locations.plane.draw(region) for region in result.polygons])
        traced = locations.traced(log_prob, every.argmax(axis=0), len(every), area)
        lines = list(shared_lines(locations.from_plane(traced), None).values())
    return gpd.GeoSeries(lines, crs=result.rows.geometry.crs)


def border_bands(result: Result, level: float) -> gpd.GeoDataFrame:
    """The parts of the regions where none reaches a probability of ``level``."""
    check_level(level)
    locations, predictor, shapes = result.locations, result.predictor, np.empty(0, dtype=object)
    plane = locations.plane
    if predictor.n_regions > 1:
        area = shapely.union_all([plane.draw(region) for region in result.polygons])
        parts = polygons.unsure_parts(
            area,
            lambda xy: predictor.log_prob(plane.unplace(xy)),
            plane.place(locations.xy),
            result.labels[locations.located],
            level,
        )
        shapes = locations.from_plane(parts)
    return gpd.GeoDataFrame(
        {"level": np.full(len(shapes), level)}, geometry=shapes, crs=result.rows.geometry.crs
    )
