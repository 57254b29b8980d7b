"""Contiguity and minimum size, enforced on a connected graph of cells."""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from geospclust.errors import InputError


@dataclass(frozen=True)
class Cells:
    """The smallest pieces of the map that can change region.

    Attributes
    ----------
    adjacency : sparse array, (U, U)
    rows : ndarray, (U,)
        Observations in each cell.
    fit, closeness : ndarray, (K, U)
        Log-likelihood of a cell's rows under each expert, and the gate's log probability.
    """

    adjacency: sparse.csr_array
    rows: np.ndarray
    fit: np.ndarray
    closeness: np.ndarray

    def around(self, cell: int) -> np.ndarray:
        return self.adjacency.indices[self.adjacency.indptr[cell] : self.adjacency.indptr[cell + 1]]

    def sizes(self, labels: np.ndarray) -> np.ndarray:
        return np.bincount(labels, self.rows, len(self.fit))


def _connect(cells: Cells, labels: np.ndarray) -> np.ndarray:
    """Keep each region's most populous piece; give the others to the neighbour that fits best."""
    i, j = cells.adjacency.nonzero()
    labels = labels.copy()
    while True:
        same = labels[i] == labels[j]
        graph = sparse.csr_array((np.ones(same.sum()), (i[same], j[same])), cells.adjacency.shape)
        count, piece = connected_components(graph, directed=False)
        weight = np.bincount(piece, cells.rows + 1e-6)
        region = labels[np.unique(piece, return_index=True)[1]]
        main = np.zeros(count, dtype=bool)
        main[[np.argmax(weight * (region == k)) for k in np.unique(labels)]] = True
        if main.all():
            return labels
        edge = ~main[piece[i]] & main[piece[j]]
        for stray in np.unique(piece[i[edge]]):
            options = np.unique(labels[j[edge & (piece[i] == stray)]])
            inside = piece == stray
            gain = (cells.fit + 1e-3 * cells.closeness)[options][:, inside].sum(axis=1)
            labels[inside] = options[gain.argmax()]


def _grow(cells: Cells, labels: np.ndarray, taker: int, giver: int, wanted: float) -> float:
    """Move border cells from one region to another, nearest first. Returns the rows moved."""
    cost = cells.closeness[giver] - cells.closeness[taker]
    border = np.flatnonzero((cells.adjacency @ (labels == taker) > 0) & (labels == giver))
    queue, moved, left = sorted((cost[c], c) for c in border), 0.0, cells.sizes(labels)[giver]
    while queue and moved < wanted:
        cell = heapq.heappop(queue)[1]
        if labels[cell] == giver and moved + cells.rows[cell] < left:
            labels[cell], moved = taker, moved + cells.rows[cell]
            for other in cells.around(int(cell)):
                if labels[other] == giver:
                    heapq.heappush(queue, (cost[other], other))
    return moved


def _feed_smallest(cells: Cells, labels: np.ndarray, least: int) -> None:
    """Pass rows to the smallest region from the nearest region that has some to spare."""
    sizes = cells.sizes(labels)
    i, j = cells.adjacency.nonzero()
    borders = sparse.csr_array((np.ones(len(i)), (labels[i], labels[j])), (len(sizes),) * 2)
    order, previous = breadth_first_order(borders, sizes.argmin())
    path = [next((k for k in order if sizes[k] > least), order[0])]
    wanted = min(least - sizes.min(), sizes[path[0]] - least)
    while previous[path[-1]] >= 0:
        path.append(previous[path[-1]])
    for giver, taker in pairwise(path):
        _grow(cells, labels, taker, giver, wanted)


def enforce(cells: Cells, labels: np.ndarray, contiguous: bool, least: int) -> np.ndarray:
    """Relabel cells so that each region is one piece, if asked, and holds ``least`` rows."""
    labels = labels.copy()
    for _ in range(40 * len(cells.fit)):
        if contiguous:
            labels = _connect(cells, labels)
        if cells.sizes(labels).min() >= least:
            return labels
        _feed_smallest(cells, labels, least)
    raise InputError(
        f"No way was found to make {len(cells.fit)} {'connected ' * contiguous}regions of at least "
        f"{least:,} rows each: rows that share a place cannot be parted, and the shape of the map "
        "limits where borders can go. Lower min_region_size or n_regions."
    )
