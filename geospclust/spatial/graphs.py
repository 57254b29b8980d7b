"""Neighbour graphs, as sparse matrices over row positions.

libpysal finds nearest neighbours and distance bands where it is right and quick. It mishandles
repeated locations, misses borders that share no vertex, and takes 5 to 15 times as long as a
bare spatial index, which is used for those cases and for large data.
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
from scipy.spatial import Delaunay, KDTree

from geospclust.errors import InputError, counted, listing, warn
from geospclust.spatial.nearest import nearest_others

_MOST_EDGES = 200_000_000
_LIBPYSAL_ROWS = 2000  # up to here its extra time is under a tenth of a second
_SHORTER = 0.9  # how much shorter edges must be before ids are read as positions


@dataclass(frozen=True)
class DistanceBand:
    """Rows within ``distance`` of each other are neighbours.

    The distance is in metres, whatever the CRS's unit. With no CRS it is in map units.
    """

    distance: float

    def __post_init__(self) -> None:
        if not (isinstance(self.distance, Real) and 0 < self.distance < np.inf):
            raise InputError(f"A distance band must be a positive number, not {self.distance!r}.")


@dataclass(frozen=True)
class SiteGraph:
    """The graph for Moran's I. Its nodes are sites: rows at one place count as one.

    A panel's repeats of a place are alike for reasons that are not spatial, and as each other's
    neighbours they would pass for autocorrelation.

    Attributes
    ----------
    site : ndarray, (n,)
        Each row's node.
    """

    weights: sparse.csr_array
    site: np.ndarray

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean of the rows' values at each site."""
        return np.bincount(self.site, values) / np.bincount(self.site)

    def among(self, rows: np.ndarray) -> SiteGraph:
        """The graph of these rows alone, in this order. Its sites keep theirs."""
        held = np.bincount(self.site[rows], minlength=self.weights.shape[0]) > 0
        weights = self.weights if held.all() else self.weights[held][:, held]
        return SiteGraph(weights, (held.cumsum() - 1)[self.site[rows]])


@dataclass(frozen=True)
class Neighbours:
    """One rule's graph, over rows for the smoothness penalty and over sites for Moran's I."""

    smoothing: sparse.csr_array
    moran: SiteGraph


def _numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each key, and each row's key as a number, in order of appearance."""
    number = pd.factorize(keys)[0]
    return np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1)), number


def distinct_places(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row at each place, and each row's place."""
    table = pd.DataFrame(points)
    return _numbered(table.groupby(list(table), sort=False).ngroup().to_numpy())


def _matrix(values: np.ndarray, i: np.ndarray, j: np.ndarray, n: int) -> sparse.csr_array:
    return sparse.csr_array((values, (i.astype(np.int32), j.astype(np.int32))), shape=(n, n))


def decaying(graph: sparse.csr_array, points: np.ndarray) -> sparse.csr_array:
    """The same edges, weighted by ``exp(-(d / median edge)^2)``."""
    degree, axes = np.diff(graph.indptr), np.ascontiguousarray(points.T)
    distance = np.sqrt(sum((np.repeat(axis, degree) - axis[graph.indices]) ** 2 for axis in axes))
    bandwidth = np.median(distance) or (np.median(distance[distance > 0]) if distance.any() else 1)
    weight = np.exp(-(np.minimum(distance / bandwidth, 8) ** 2))
    return sparse.csr_array((weight, graph.indices, graph.indptr), shape=graph.shape)


def _suits_libpysal(points: np.ndarray) -> bool:
    n, axes = points.shape
    return axes == 2 and 2 < n <= _LIBPYSAL_ROWS and len(np.unique(points, axis=0)) == n


def _from_builder(name: str, points: np.ndarray, setting: float) -> sparse.csr_array:
    from libpysal.graph import Graph

    edges = getattr(Graph, name)(points, setting).adjacency
    i, j = (edges.index.get_level_values(end).to_numpy() for end in (0, 1))
    return _matrix(np.ones((i != j).sum()), i[i != j], j[i != j], len(points))


def within(points: np.ndarray, distance: float) -> sparse.csr_array:
    """Edges between distinct points that are no further apart than this."""
    tree = KDTree(points)
    _check_edges(int(tree.count_neighbors(tree, distance)))
    if _suits_libpysal(points):
        return _from_builder("build_distance_band", points, distance)
    i, j = tree.query_pairs(distance, output_type="ndarray").T
    return _matrix(np.ones(2 * len(i)), np.r_[i, j], np.r_[j, i], len(points))


def knn(points: np.ndarray, count: int = 8) -> sparse.csr_array:
    """Edges from each point to its nearest others."""
    n = len(points)
    if _suits_libpysal(points):
        return _from_builder("build_knn", points, min(count, n - 1))
    index = np.sort(nearest_others(points, min(count, n - 1))[1].astype(np.int32))
    starts = np.arange(n + 1, dtype=np.int32) * index.shape[1]
    return sparse.csr_array((np.ones(index.size), index.ravel(), starts), shape=(n, n))


def nearest_sites(points: np.ndarray, count: int = 8) -> SiteGraph:
    """Edges from each site to its nearest others."""
    first, site = distinct_places(points)
    weights = knn(points[first], count) if len(first) > 1 else sparse.csr_array((1, 1))
    return SiteGraph(weights, site)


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
    """Link shapes that face each other across a street or a strait, so that all is one piece.

    Two shapes of different pieces face each other if no third lies in the disc between their
    points. That is the Gabriel graph, which is always connected.
    """
    count, piece = connected_components(graph, directed=False)
    if count == 1:
        return graph
    if len(points) < 4:
        i, j = np.triu_indices(len(points), 1)
    else:
        corners = Delaunay(points - points.mean(axis=0), qhull_options="QJ").simplices
        i, j = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    i, j = i[piece[i] != piece[j]], j[piece[i] != piece[j]]
    radius = np.linalg.norm(points[i] - points[j], axis=1) / 2
    clear = KDTree(points).query((points[i] + points[j]) / 2)[0] >= radius * (1 - 1e-6)
    i, j = i[clear], j[clear]
    return graph.maximum(_matrix(np.ones(2 * len(i)), np.r_[i, j], np.r_[j, i], len(points)) > 0)


def _with_islands_linked(
    graph: sparse.csr_array, points: np.ndarray, ids: pd.Index
) -> sparse.csr_array:
    """The graph, after giving every site without a neighbour its nearest site."""
    alone = np.flatnonzero(np.diff(graph.indptr) == 0)
    if not len(alone):
        return graph
    warn(
        "no-neighbour",
        f"{counted(len(alone), 'row')} had no neighbour ({listing(ids[alone])}). Each was "
        "linked to its nearest row.",
    )
    nearest = nearest_others(points, 1, alone)[1][:, 0]
    links = _matrix(np.ones(len(alone)), alone, nearest, len(ids))
    return graph.maximum(links).maximum(links.T)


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


def _between_rows(graph: SiteGraph) -> sparse.csr_array:
    """Edges between all rows of one site or of neighbouring sites."""
    n, sizes = len(graph.site), np.bincount(graph.site)
    if len(sizes) == n:
        return graph.weights
    linked = graph.weights + sparse.eye_array(len(sizes))
    _check_edges(int(sizes @ linked @ sizes))
    return sparse.csr_array(
        sparse.csr_array(linked)[graph.site][:, graph.site] - sparse.eye_array(n)
    )


def build(rule: Any, points: np.ndarray, polygons: np.ndarray | None, ids: pd.Index) -> Neighbours:
    """The graph that a ``neighbors`` setting asks for."""
    first, site = distinct_places(points)
    if isinstance(rule, Integral):
        _check_edges(len(points) * min(int(rule), len(points)))
        edges = knn(points, int(rule))
        repeats = len(first) < len(points)
        sites = nearest_sites(points, int(rule)) if repeats else SiteGraph(edges, site)
        return Neighbours(decaying(edges, points), sites)
    if isinstance(rule, DistanceBand):
        edges = within(points[first], rule.distance)
    elif polygons is None:
        raise InputError(
            f"neighbors={rule!r} needs polygons that do not overlap. For other geometry use a "
            "number of nearest neighbours, such as neighbors=8."
        )
    else:
        edges = touching(polygons[first], rule == "rook")
    sites = SiteGraph(_with_islands_linked(edges, points[first], ids[first]), site)
    edges = _between_rows(sites)
    return Neighbours(edges if isinstance(rule, str) else decaying(edges, points), sites)


def _edge_length(weights: sparse.csr_array, points: np.ndarray) -> float:
    i, j = weights.nonzero()
    return float(np.linalg.norm(points[i] - points[j], axis=1).mean()) if len(i) else np.inf


def from_libpysal(graph: Any, index: pd.Index, rows: np.ndarray, points: np.ndarray) -> Neighbours:
    """A user's ``Graph`` or ``W`` over these ``rows`` of ``index``. The original is not changed.

    Rows are found by label. But ids that run from 0 may be positions, and on a frame that was
    sorted they are valid labels too. The edges' lengths then tell which was meant.
    """
    ids = index[rows]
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
    whole = sparse.csr_array(graph.sparse, dtype=float)
    weights, by_place = whole[position][:, position], pd.Index(known).get_indexer(rows)
    if len(known) == len(index) and by_place.min() >= 0 and (by_place != position).any():
        positional = whole[by_place][:, by_place]
        if _edge_length(positional, points) < _SHORTER * _edge_length(weights, points):
            weights = positional
            warn(
                "graph-ids",
                "The graph's ids are taken as the positions of the rows, since as labels of X's "
                "index they would join rows that lie far apart. To be sure, build the graph with "
                "use_index=True.",
            )
    weights = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    weights.eliminate_zeros()
    if not weights.nnz or not (np.isfinite(weights.data) & (weights.data > 0)).all():
        raise InputError("The graph needs edges, with finite weights that are not negative.")
    alone = np.diff(weights.indptr) == 0
    if alone.any():
        warn(
            "no-neighbour",
            f"The graph gives no neighbour to {counted(int(alone.sum()), 'row')} "
            f"({listing(ids[alone])}). They are fitted, but have no local Moran's I.",
        )
    return Neighbours(weights / weights.max(), SiteGraph(weights, np.arange(len(ids))))
