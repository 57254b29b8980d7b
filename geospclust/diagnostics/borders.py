"""Each border as a line, with its jump and whether it is real; and the bands of doubt."""

from __future__ import annotations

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


def borders(result: Result, tested: np.ndarray) -> gpd.GeoDataFrame:
    """``tested`` gives each row's region in the partition that beat smooth change.

    A border is real if that partition divides the rows on its two sides, along most of its length.
    """
    predictor, used, table = result.predictor, np.flatnonzero(result.rows.used), []
    plane, labels = result.locations.plane, result.labels[used]
    points = plane.place(result.used_xy)
    trees: dict[int, KDTree] = {}
    for (a, b), line in (lines := _lines(result)).items():
        steps = (np.arange(_STATIONS) + 0.5) / _STATIONS
        stations = plane.place(
            shapely.get_coordinates(shapely.line_interpolate_point(line, steps, normalized=True))
        )
        sides, usual = [], []
        for k in (a, b):
            rows = np.flatnonzero(labels == k)
            if len(rows):
                trees[k] = trees.get(k) or KDTree(points[rows])
                near = used[
                    rows[trees[k].query(stations, list(range(1, min(_BESIDE, len(rows)) + 1)))[1]]
                ]
                sides.append(near.ravel())
                usual.append(np.array([np.bincount(tested[some]).argmax() for some in near]))
        x = predictor.tensor(
            predictor.encoder.encode(result.rows.raw[np.unique(np.concatenate([used[:0], *sides]))])
        )
        eta = predictor.network.combined(predictor.network.posterior.weight, x)
        jump = float((eta[a] - eta[b]).square().mean().sqrt()) * predictor.response.scale
        table.append((a, b, jump, len(usual) == 2 and bool(np.mean(usual[0] != usual[1]) > 0.5)))
    kinds = [("region_a", int), ("region_b", int), ("jump", float), ("real", bool)]
    columns = np.array(table, dtype=kinds)
    return gpd.GeoDataFrame(
        {name: columns[name] for name, _ in kinds},
        geometry=list(lines.values()),
        crs=result.rows.geometry.crs,
    )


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
