"""Contiguity and size limits, enforced on a connected graph of cells."""

from __future__ import annotations

import heapq
import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from geospclust.errors import InputError

_DETOUR = 60  # cells searched for a way round one that is to leave; more finds few further ways
_BRANCHES = 50  # that are looked at when no single cell can move
_POLISH_PASSES = 20
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Limits:
    """What every region must obey. ``noun`` is what the sizes count."""

    contiguous: bool = False
    least: float = 0.0
    most: float = math.inf
    noun: str = "rows"

    @property
    def on_size(self) -> bool:
        return self.least > 0 or self.most < math.inf

    def excess(self, sizes: np.ndarray) -> np.ndarray:
        """How far each size is outside the limits."""
        return np.maximum(self.least * (1 - _ROUNDING) - sizes, sizes - self.most * (1 + _ROUNDING))

    def allow(self, sizes: np.ndarray) -> bool:
        return bool((self.excess(sizes) <= 0).all())

    def __str__(self) -> str:
        bounds = [f"at least {self.least:,.6g}"] * (self.least > 0)
        bounds += [f"at most {self.most:,.6g}"] * (self.most < math.inf)
        return f"{' and '.join(bounds)} {self.noun}"


@dataclass(frozen=True)
class Cells:
    """The smallest pieces of the map that can change region.

    Attributes
    ----------
    adjacency : sparse array, (U, U)
    size : ndarray, (U,)
        In the terms of the limits.
    of_row : ndarray
        The cell of each of the solver's rows.
    """

    adjacency: sparse.csr_array
    size: np.ndarray
    of_row: np.ndarray
    limits: Limits

    @cached_property
    def around(self) -> list[list[int]]:
        others = self.adjacency.indices.tolist()
        return [others[start:stop] for start, stop in pairwise(self.adjacency.indptr.tolist())]

    def sizes(self, labels: np.ndarray, count: int) -> np.ndarray:
        return np.bincount(labels, self.size, count)

    def can_leave(self, cell: int, labels: np.ndarray | list[int]) -> bool:
        """Whether the cell's region would stay in one piece without it, if it has to."""
        if not self.limits.contiguous:
            return True
        region = labels[cell]
        wanted = {other for other in self.around[cell] if labels[other] == region} - {cell}
        if not wanted:
            return False
        queue = deque([wanted.pop()])
        seen = {cell, queue[0]}
        while queue and wanted and len(seen) < _DETOUR:
            for other in self.around[queue.popleft()]:
                if other not in seen and labels[other] == region:
                    seen.add(other)
                    queue.append(other)
                    wanted.discard(other)
        return not wanted

    def with_dependants(self, cell: int, labels: np.ndarray) -> np.ndarray:
        """The cell, and all that its leaving would cut off from the bulk of its region."""
        rest = np.setdiff1d(np.flatnonzero(labels == labels[cell]), cell)
        piece = connected_components(self.adjacency[rest][:, rest], directed=False)[1]
        bulk = np.bincount(piece, self.size[rest], 1).argmax()
        return np.append(rest[piece != bulk], cell)


def _connect(cells: Cells, labels: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """Keep each region's most populous piece; give the others to the neighbour that fits best."""
    i, j = cells.adjacency.nonzero()
    labels, rows = labels.copy(), np.bincount(cells.of_row, minlength=len(labels))
    while True:
        same = labels[i] == labels[j]
        graph = sparse.csr_array((np.ones(same.sum()), (i[same], j[same])), cells.adjacency.shape)
        count, piece = connected_components(graph, directed=False)
        weight = np.bincount(piece, rows + 1e-6)
        region = labels[np.unique(piece, return_index=True)[1]]
        main = np.zeros(count, dtype=bool)
        main[[np.argmax(weight * (region == k)) for k in np.unique(labels)]] = True
        if main.all():
            return labels
        edge = ~main[piece[i]] & main[piece[j]]
        for stray in np.unique(piece[i[edge]]):
            options = np.unique(labels[j[edge & (piece[i] == stray)]])
            inside = piece == stray
            labels[inside] = options[fit[options][:, inside].sum(axis=1).argmax()]


def _pass(
    cells: Cells, labels: np.ndarray, closeness: np.ndarray, giver: int, taker: int, wanted: float
) -> None:
    """Move border cells across, nearest first, without taking either region past a limit."""
    sizes, limits = cells.sizes(labels, len(closeness)), cells.limits
    spare = min(sizes[giver] - max(limits.least, _ROUNDING), limits.most - sizes[taker])
    cost, moved = closeness[giver] - closeness[taker], 0.0
    reachable = cells.adjacency @ (labels == taker) > 0
    if not limits.contiguous:
        cost = cost + (np.ptp(cost) + 1) * ~reachable  # distant cells are the last resort
        reachable[:] = True
    queue = sorted((cost[c], int(c)) for c in np.flatnonzero(reachable & (labels == giver)))
    spare, frontier = spare + _ROUNDING * sizes[giver] * (limits.least > 0), list(queue)
    while queue and moved < wanted:
        cell = heapq.heappop(queue)[1]
        fits = moved + cells.size[cell] <= spare
        if labels[cell] == giver and fits and cells.can_leave(cell, labels):
            labels[cell], moved = taker, moved + cells.size[cell]
            for other in cells.around[cell]:
                if labels[other] == giver:
                    heapq.heappush(
                        queue, (closeness[giver, other] - closeness[taker, other], other)
                    )
    if limits.contiguous and not moved:  # every border cell holds its region together
        branches = [cells.with_dependants(cell, labels) for _, cell in frontier[:_BRANCHES]]
        branch = min(branches, key=lambda some: cells.size[some].sum(), default=None)
        if branch is not None and cells.size[branch].sum() <= spare:
            labels[branch] = taker


def _mend_worst(cells: Cells, labels: np.ndarray, closeness: np.ndarray, failures: int) -> None:
    """Pass cells between the region furthest outside the limits and the nearest that can help.

    Each failure turns to a helper further away, and asks for more, which shakes lumps loose.
    """
    sizes, limits = cells.sizes(labels, len(closeness)), cells.limits
    worst = int(limits.excess(sizes).argmax())
    short = sizes[worst] < limits.least
    i, j = cells.adjacency.nonzero()
    borders = sparse.csr_array((np.ones(len(i)), (labels[i], labels[j])), (len(sizes),) * 2)
    order, previous = breadth_first_order(borders, worst)
    spare = sizes - limits.least if short else limits.most - sizes
    helpers = [k for k in order[1:] if spare[k] > 0]
    if not helpers:
        return
    path = [helpers[failures % len(helpers)]]
    while previous[path[-1]] >= 0:
        path.append(previous[path[-1]])
    wanted = limits.excess(sizes)[worst] + failures // len(helpers) * cells.size.mean()
    for outer, inner in pairwise(path):
        _pass(cells, labels, closeness, *((outer, inner) if short else (inner, outer)), wanted)


def enforce(cells: Cells, labels: np.ndarray, fit: np.ndarray, closeness: np.ndarray) -> np.ndarray:
    """Relabel cells so that every region obeys the limits.

    ``fit (K, U)`` says where a stray piece should go, and ``closeness`` which cells to move first.
    """
    count, limits, failures = len(fit), cells.limits, 0
    if cells.size.max() > limits.most * (1 + _ROUNDING):
        raise InputError(
            f"One place or unit alone has {cells.size.max():,.6g} {limits.noun}, and cannot be "
            f"split. Raise max_region_size to that or more."
        )
    labels = _connect(cells, labels, fit + 1e-3 * closeness) if limits.contiguous else labels.copy()
    excess = limits.excess(cells.sizes(labels, count)).clip(0).sum()
    while excess > 0 and failures < 6 * count:
        _mend_worst(cells, labels, closeness, failures)
        before, excess = excess, limits.excess(cells.sizes(labels, count)).clip(0).sum()
        failures = 0 if excess < before * (1 - _ROUNDING) else failures + 1
    if excess > 0:
        raise InputError(
            f"No way was found to make {count} {'connected ' * limits.contiguous}regions of "
            f"{limits} each: rows that share a place or a unit cannot be parted, and the shape of "
            "the map limits where borders can go. Loosen min_region_size or max_region_size, or "
            "change n_regions."
        )
    return labels


def polish(
    cells: Cells, labels: np.ndarray, fit: np.ndarray, price: float, only_near: bool
) -> np.ndarray:
    """Move cells to regions that ``fit (K, U)`` them better, within the limits.

    Each link of the adjacency that a border cuts costs ``price``. With ``only_near``, a cell can go
    only to a region that it touches. This is Besag's iterated conditional modes.
    """
    size, sizes, each = cells.size.tolist(), cells.sizes(labels, len(fit)), np.arange(len(labels))
    least, most = max(cells.limits.least, _ROUNDING * sum(size)), cells.limits.most
    labels, open_cells, rounding = labels.copy(), each, _ROUNDING * np.abs(fit).mean()
    others, starts = cells.adjacency.indices, cells.adjacency.indptr
    for _ in range(_POLISH_PASSES):
        near = cells.adjacency[open_cells].tocoo()
        links = np.zeros((len(fit), len(open_cells)))
        np.add.at(links, (labels[near.col], near.row), near.data)
        worth = fit[:, open_cells] + price * links
        gain = worth - worth[labels[open_cells], each[: len(open_cells)]]
        gain[only_near & (links == 0)] = 0
        best, gain = gain.argmax(axis=0), gain.max(axis=0)
        order = np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > rounding)]
        stale: set[int] = set()  # a neighbour has moved, so their gains must be worked out again
        for cell, taker in zip(open_cells[order].tolist(), best[order].tolist(), strict=True):
            giver = labels[cell]
            if cell in stale or sizes[giver] - size[cell] < least:
                continue
            if sizes[taker] + size[cell] <= most and cells.can_leave(cell, labels):
                labels[cell] = taker
                sizes[giver] -= size[cell]
                sizes[taker] += size[cell]
                stale.update(others[starts[cell] : starts[cell + 1]].tolist())
        if not stale:
            break
        open_cells = np.array(sorted(stale))
    return labels
