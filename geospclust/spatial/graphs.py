"""Neighbour graphs, as sparse matrices over row positions.

libpysal's own builders mishandle repeated locations and miss borders that share no
vertex, so edges are found with spatial indexes and handed to libpysal afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from geospclust.errors import InputError, counted, listing, warn
from geospclust.spatial.nearest import nearest_others

_MOST_EDGES = 200_000_000


@dataclass(frozen=True)
class DistanceBand:
    """Rows within ``distance`` of each other are neighbours.

    The distance is in metres, or in the coordinates' own units if they have no CRS.
    """

    distance: float

    def __post_init__(self) -> None:
        if not (isinstance(self.distance, Real) and 0 < self.distance < np.inf):
            raise InputError(f"A distance band must be a positive number, not {self.distance!r}.")


@dataclass(frozen=True)
class Neighbours:
    """One graph, weighted for the smoothness penalty and for Moran's I."""

    smoothing: sparse.csr_array
    moran: sparse.csr_array


def _matrix(values: np.ndarray, i: np.ndarray, j: np.ndarray, n: int) -> sparse.csr_array:
    return sparse.csr_array((values, (i.astype(np.int32), j.astype(np.int32))), shape=(n, n))


def _decaying(i: np.ndarray, j: np.ndarray, distance: np.ndarray, n: int) -> Neighbours:
    apart = distance[distance > 0]
    bandwidth = np.median(distance) or (np.median(apart) if len(apart) else 1.0)
    weight = np.exp(-(np.minimum(distance / bandwidth, 8) ** 2))
    smoothing = _matrix(weight, i, j, n)
    binary = sparse.csr_array((np.ones(len(i)), smoothing.indices, smoothing.indptr), shape=(n, n))
    return Neighbours(smoothing, binary)


def knn(points: np.ndarray, count: int = 8) -> Neighbours:
    """Each row's nearest rows, weighted by ``exp(-(d / median edge)^2)``."""
    n = len(points)
    distance, index = nearest_others(points, min(count, n - 1))
    return _decaying(np.arange(n).repeat(index.shape[1]), index.ravel(), distance.ravel(), n)


def touching(polygons: np.ndarray, rook: bool) -> sparse.csr_array:
    """Which polygons meet, by geometry and with a tolerance for slivers, not by vertices."""
    n, tolerance = len(polygons), 1e-4 * np.sqrt(np.median(shapely.area(polygons)))
    i, j = shapely.STRtree(polygons).query(polygons, "dwithin", tolerance)
    i, j = i[i < j], j[i < j]
    if rook:
        grown = shapely.buffer(polygons, tolerance, quad_segs=1)
        along = shapely.length(shapely.intersection(shapely.boundary(polygons)[i], grown[j]))
        i, j = i[along > 20 * tolerance], j[along > 20 * tolerance]
    return _matrix(np.ones(2 * len(i)), np.r_[i, j], np.r_[j, i], n)


def bridged(graph: sparse.csr_array, points: np.ndarray) -> sparse.csr_array:
    """Link each island, or group of them, to whatever is nearest, until all is one piece."""
    while True:
        count, piece = connected_components(graph, directed=False)
        if count == 1:
            return graph
        links = []
        for island in np.argsort(np.bincount(piece))[:-1]:
            inside, outside = np.flatnonzero(piece == island), np.flatnonzero(piece != island)
            distance, found = KDTree(points[outside]).query(points[inside])
            links.append((inside[distance.argmin()], outside[found[distance.argmin()]]))
        i, j = np.array(links).T
        graph = graph.maximum(_matrix(np.ones(2 * len(i)), np.r_[i, j], np.r_[j, i], len(points)))


def _with_islands_linked(
    graph: sparse.csr_array, points: np.ndarray, ids: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    """The graph's edges, after giving every row without a neighbour its nearest row."""
    alone = np.flatnonzero(np.diff(graph.indptr) == 0)
    if len(alone):
        warn(
            f"{counted(len(alone), 'row')} had no neighbour ({listing(ids[alone])}). Each was "
            "linked to its nearest row."
        )
        links = _matrix(
            np.ones(len(alone)), alone, nearest_others(points, 1, alone)[1][:, 0], len(ids)
        )
        graph = graph + links + links.T
    return graph.nonzero()


def check_rule(rule: object) -> None:
    """Refuse a ``neighbors`` setting that means nothing."""
    if isinstance(rule, DistanceBand) or (isinstance(rule, str) and rule in ("queen", "rook")):
        return
    if not isinstance(rule, Integral) or isinstance(rule, bool) or int(rule) < 1:
        raise InputError(
            f"neighbors must be a whole number from 1 up, 'queen', 'rook' or "
            f"DistanceBand(metres), not {rule!r}."
        )


def _check_edges(count: int) -> None:
    if count > _MOST_EDGES:
        raise InputError(
            f"That neighbors setting makes {count:,} edges, over the limit of {_MOST_EDGES:,}. "
            "Use a shorter distance or fewer neighbours."
        )


def build(rule: Any, points: np.ndarray, polygons: np.ndarray | None, ids: pd.Index) -> Neighbours:
    """The graph that a ``neighbors`` setting asks for."""
    n = len(points)
    if isinstance(rule, DistanceBand):
        tree = KDTree(points)
        _check_edges(int(tree.count_neighbors(tree, rule.distance)))
        i, j = tree.query_pairs(rule.distance, output_type="ndarray").T
        graph = _matrix(np.ones(2 * len(i)), np.r_[i, j], np.r_[j, i], n)
        i, j = _with_islands_linked(graph, points, ids)
        return _decaying(i, j, np.linalg.norm(points[i] - points[j], axis=1), n)
    if not isinstance(rule, str):
        _check_edges(n * min(rule, n))
        return knn(points, rule)
    if polygons is None:
        raise InputError(
            f"neighbors={rule!r} needs polygons that do not overlap. For other geometry use a "
            "number of nearest neighbours, such as neighbors=8."
        )
    i, j = _with_islands_linked(touching(polygons, rule == "rook"), points, ids)
    graph = _matrix(np.ones(len(i)), i, j, n)
    return Neighbours(graph, graph)


def from_libpysal(graph: Any, ids: pd.Index) -> Neighbours:
    """A user's ``Graph`` or ``W``, aligned to ``ids`` by label. The original is not changed."""
    known = getattr(graph, "unique_ids", getattr(graph, "id_order", None))
    if known is None or not hasattr(graph, "sparse"):
        raise InputError(f"graph must be a libpysal Graph or W, not {type(graph).__name__}.")
    if not ids.is_unique:
        raise InputError(
            "The index of X has repeats, so the graph cannot be matched to its rows. Call "
            "reset_index(drop=True) and build the graph again."
        )
    position = pd.Index(known).get_indexer(ids)
    if (position < 0).any():
        raise InputError(
            f"{counted(int((position < 0).sum()), 'row')} of X ({listing(ids[position < 0])}) are "
            "not among the graph's ids. Build the graph from a frame with the same index as X."
        )
    weights = sparse.csr_array(graph.sparse, dtype=float)[position][:, position]
    weights = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    weights.eliminate_zeros()
    if not weights.nnz or not (np.isfinite(weights.data) & (weights.data > 0)).all():
        raise InputError("The graph needs edges, with finite weights that are not negative.")
    alone = np.diff(weights.indptr) == 0
    if alone.any():
        warn(
            f"The graph gives no neighbour to {counted(int(alone.sum()), 'row')} "
            f"({listing(ids[alone])}). They are fitted, but have no local Moran's I."
        )
    return Neighbours(weights / weights.max(), weights)
