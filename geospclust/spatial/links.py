"""The links between neighbouring places, which a border must cut.

Links are the edges of the Delaunay triangulation, as pairs of positions ``(2, links)``. Their
number across a border measures its length in rows, whatever the density of the map.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import ConvexHull, Delaunay, KDTree

_JITTER = 1e-6  # of the map's extent
# A gap is wider than this share of the map, and than twice the distance to so many neighbours.
_GAP, _AROUND = 0.02, 6
_JOINED_SHARE = 0.3  # of the clusters, joined in one pass


def jittered(places: np.ndarray) -> np.ndarray:
    """The places, moved just enough that rounding breaks no tie on a grid or along a line."""
    extent = np.ptp(places, axis=0).max() or 1.0
    return places + _JITTER * extent * np.random.default_rng(0).uniform(-1, 1, places.shape)


def contracted(
    links: np.ndarray, group: np.ndarray, number: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of groups that links join, and how many join each; a link counts its ``number``."""
    (a, b), count = group.take(links).astype(np.int64), int(group.max()) + 1
    across, codes = a != b, np.minimum(a, b) * count + np.maximum(a, b)
    codes, pair = np.unique(codes[across], return_inverse=True)
    totals = np.bincount(pair, None if number is None else number[across])
    return np.stack(np.divmod(codes, count)), totals


def triangulated(places: np.ndarray) -> np.ndarray:
    """The triangles among distinct places in a plane or on a sphere, each anticlockwise."""
    if len(places) <= places.shape[1]:
        return np.zeros((0, 3), dtype=np.int64)
    if places.shape[1] == 2:
        return Delaunay(places).simplices.astype(np.int64)
    hull = ConvexHull(places, qhull_options="QJ")
    a, b, c = places[hull.simplices.T]
    backwards = np.vecdot(np.cross(b - a, c - a), hull.equations[:, :3]) < 0
    return np.where(backwards[:, None], hull.simplices[:, ::-1], hull.simplices).astype(np.int64)


def links_of(triangles: np.ndarray, count: int) -> np.ndarray:
    """The sides of the triangles among so many places. Any place left out is linked to the next."""
    alone = np.setdiff1d(np.arange(count), triangles)
    sides = [triangles.T[[0, 1]], triangles.T[[1, 2]], triangles.T[[0, 2]]]
    return contracted(np.hstack([*sides, [alone, (alone + 1) % count]]), np.arange(count))[0]


def outermost(triangles: np.ndarray) -> np.ndarray:
    """The places on a side that only one triangle has."""
    sides = np.hstack([triangles.T[[0, 1]], triangles.T[[1, 2]], triangles.T[[0, 2]]])
    links, number = contracted(sides, np.arange(triangles.max(initial=0) + 1))
    return np.unique(links[:, number == 1])


def without_gaps(links: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The links less those across water or empty land, but for any that hold the map together.

    A place that is not known is NaN, and keeps its links.
    """
    known, reach = np.isfinite(places[:, 0]), np.zeros(len(places))
    some = places[known]
    reach[known] = KDTree(some).query(some, [min(_AROUND + 1, len(some))])[0][:, 0]
    extent = np.ptp(np.quantile(some, [0.01, 0.99], axis=0), axis=0).max()
    length = np.nan_to_num(np.linalg.norm(places[links[0]] - places[links[1]], axis=1))
    short = length <= np.maximum(2 * reach[links].max(axis=0), _GAP * extent)
    graph = sparse.csr_array((length + extent + 1, tuple(links)), (len(places),) * 2)
    needed = np.array(minimum_spanning_tree(graph).nonzero())
    return contracted(np.hstack([links[:, short], needed]), np.arange(len(places)))[0]


def links_among(places: np.ndarray, site: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The links among parts, given each row's position among the ``places`` and its part."""
    links, first = (
        links_of(triangulated(places), len(places)),
        np.unique(site, return_index=True)[1],
    )
    return contracted(np.hstack([first[links], [first[site], np.arange(len(site))]]), part)[0]


def pieces(links: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Number the connected pieces of the labels."""
    a, b = links.compress(np.equal(*labels.take(links)), axis=1)
    graph = sparse.coo_array((np.ones(len(a)), (a, b)), (len(labels),) * 2)
    return connected_components(graph, directed=False)[1].astype(np.int64)


def shared_pieces(links: np.ndarray, labels: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The connected pieces that two partitions have in common."""
    return pieces(links, labels * (others.max() + 1) + others)


def renumbered(labels: np.ndarray) -> np.ndarray:
    """The same groups, numbered from 0 with no gaps."""
    return np.unique(labels, return_inverse=True)[1]


def every_pair(pairs: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of so many groups, with the ``values`` of these pairs and zero for the others."""
    table, every = np.zeros((count, count)), np.triu_indices(count, 1)
    table[tuple(pairs)] = values
    return np.stack(every), table[every]


def best_pairs(pairs: np.ndarray, gain: np.ndarray, most: int) -> np.ndarray:
    """The positions of up to ``most`` pairs, best first, that are the best choice of both ends."""
    order = np.argsort(-gain, kind="stable")
    best, rank = np.full(pairs.max() + 1, len(order)), np.arange(len(order))
    a, b = pairs.take(order, axis=1)
    np.minimum.at(best, a, rank)
    np.minimum.at(best, b, rank)
    return order[(best[a] == rank) & (best[b] == rank)][:most]


def joined(count: int, pairs: np.ndarray) -> np.ndarray:
    """The new number of each of ``count`` groups, once these disjoint pairs are one."""
    stays = np.ones(count, dtype=bool)
    stays[pairs[1]] = False
    into = stays.cumsum() - 1
    into[pairs[1]] = into[pairs[0]]
    return into


def ward_cells(links: np.ndarray, values: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """Connected cells of like ``values (places, q)``, by Ward's method with many joins a pass."""
    cell, totals = np.arange(len(weight)), values * weight[:, None]
    while len(weight) > count and links.size:
        (a, b), means = links, totals / weight[:, None]
        loss = np.square(means[a] - means[b]).sum(axis=1) / (1 / weight[a] + 1 / weight[b])
        most = min(len(weight) - count, int(_JOINED_SHARE * len(weight)) + 1)
        into = joined(len(weight), links[:, best_pairs(links, -loss, most)])
        totals = np.column_stack([np.bincount(into, v) for v in totals.T])
        cell, weight, links = into[cell], np.bincount(into, weight), contracted(links, into)[0]
    return cell
