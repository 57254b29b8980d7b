"""Clusters of cells that are alike and have short borders.

The objective is each cell's squared distance from its cluster's values, plus a price for each link
that a border cuts. Clusters are joined, the most profitable pair first, as in Ward's method. That
never undoes a join, so cells are moved across the borders between its steps and after them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geospclust.spatial.constraints import Cells, Limits, enforce, polish
from geospclust.spatial.cuts import takers
from geospclust.spatial.links import (
    best_pairs,
    contracted,
    every_pair,
    joined,
    pieces,
    renumbered,
    shared_pieces,
    ward_cells,
)

_BLOCKS = 3000, 8000  # of like cells, which stand for them until the last moves
_STEPS = (100, 60, 36, 22, 13, 8, 5)  # numbers of clusters at which blocks are moved
_ONE_BY_ONE, _JOINED_SHARE = 30, 0.2  # clusters; and the share of any more that one pass may join
_LLOYD_STEPS, _SWEEPS = 30, 20  # the most rounds of k-means, and of expansions
_PIECE = 10  # links that a separate piece costs as much as
_FEW = 10  # fewer clusters leave more misfit, so their borders cost more in proportion
# No cluster has fewer rows than this, or a smaller share of the average cluster's.
_FEWEST_ROWS, _LEAST_SHARE = 30, 0.125


def _totals(owner: np.ndarray, values: np.ndarray) -> np.ndarray:
    entries = np.ones(len(owner)), owner, np.arange(len(owner) + 1)
    member = sparse.csc_array(entries, (owner.max() + 1, len(owner)))
    return (member @ values.reshape(len(owner), -1)).reshape(-1, *values.shape[1:])


def _best_values(gram: np.ndarray, along: np.ndarray) -> np.ndarray:
    return np.linalg.solve(gram, along[..., None])[..., 0]


@dataclass(frozen=True)
class _Blocks:
    """Sets of cells: their links and the number of each, normal equations, rows and sizes."""

    links: np.ndarray
    number: np.ndarray
    gram: np.ndarray
    along: np.ndarray
    rows: np.ndarray
    size: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def grouped(self, owner: np.ndarray) -> _Blocks:
        sums = (_totals(owner, v) for v in (self.gram, self.along, self.rows, self.size))
        return _Blocks(*contracted(self.links, owner, self.number), *sums)

    def fit(self, owner: np.ndarray) -> np.ndarray:
        """Minus each one's squared distance from each cluster, up to a constant: ``(K, U)``."""
        values = _best_values(_totals(owner, self.gram), _totals(owner, self.along))
        squares = (values[:, None] * values[..., None]).reshape(len(values), -1)
        return 2 * values @ self.along.T - squares @ self.gram.reshape(len(self), -1).T

    def cells(self, least_rows: float, more_links: int = 0) -> Cells:
        one_way = sparse.csr_array((self.number + more_links, tuple(self.links)), (len(self),) * 2)
        return Cells(one_way + one_way.T, self.rows, self.links[0, :0], Limits(least=least_rows))


def _of_groups(owner: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The owner of each group, which must have only one."""
    return owner[np.unique(group, return_index=True)[1]]


class Clusters:
    """Any number of clusters of one set of cells.

    Parameters
    ----------
    gram, along : ndarray, (U, q, q) and (U, q)
        The normal equations of each cell's values: its weights, and its weighted values.
    price : float
        Of each link that a border cuts.
    """

    def __init__(self, cells: Cells, gram: np.ndarray, along: np.ndarray, price: float) -> None:
        self._cells, self._limits, self._usual_price = cells, cells.limits, price
        gram = gram + 1e-9 * gram.mean(axis=0).diagonal() * np.eye(along.shape[1])
        links = np.array(sparse.triu(cells.adjacency, 1).nonzero())
        rows = np.bincount(cells.of_row, minlength=len(along)).astype(float)
        self._single = _Blocks(links, np.ones(links.shape[1]), gram, along, rows, cells.size)
        values = along / gram.diagonal(axis1=1, axis2=2) * np.sqrt(gram.sum(axis=0).diagonal())
        self._first, self._finer = (ward_cells(links, values, gram[:, 0, 0], k) for k in _BLOCKS)
        self._coarse = self._single.grouped(self._first)
        self._steps: dict[int, np.ndarray] = {}

    def _price(self, count: int) -> float:
        return self._usual_price * max(_FEW / count, 1)

    def _least_rows(self, count: int) -> float:
        """Enough to estimate a cluster from, unless the user has set a least size."""
        usual = self._single.rows.sum() / count
        least = min(max(_FEWEST_ROWS, _LEAST_SHARE * usual), usual / 2)
        return 1.0 if self._limits.least else least

    def _joined(self, blocks: _Blocks, owner: np.ndarray, count: int) -> np.ndarray:
        clusters, limits = blocks.grouped(owner), self._limits
        while (now := len(clusters)) > count:
            pairs, saved, gram, along = (
                clusters.links,
                clusters.number,
                clusters.gram,
                clusters.along,
            )
            if not limits.contiguous and now <= _STEPS[0]:
                pairs, saved = every_pair(pairs, saved, now)
            both = gram[pairs].sum(axis=0), along[pairs].sum(axis=0)
            apart = np.vecdot(_best_values(gram, along), along)[pairs].sum(axis=0)
            gain = self._price(count) * saved + np.vecdot(_best_values(*both), both[1]) - apart
            small, together = clusters.rows < self._least_rows(count), clusters.size[pairs].sum(0)
            open_to = together <= max(limits.most, together.min())
            if small.sum() >= now - count and (open_to & small[pairs].any(axis=0)).any():
                open_to &= small[pairs].any(axis=0)
            most = min(max(int((now - _ONE_BY_ONE) * _JOINED_SHARE), 1), now - count)
            pairs = pairs[:, open_to]
            into = joined(now, pairs[:, best_pairs(pairs, gain[open_to], most)])
            owner, clusters = into[owner], clusters.grouped(into)
        return owner

    def _expanded(self, blocks: _Blocks, owner: np.ndarray) -> np.ndarray:
        """Let each cluster in turn take whichever blocks it gains by."""
        fit, each = blocks.fit(owner), np.arange(len(owner))
        price, least = self._price(len(fit)) * blocks.number, self._least_rows(len(fit))
        for k in range(len(fit)):
            taken = takers(blocks.links, price, owner, fit[k] - fit[owner, each], k)
            starved = np.bincount(owner, blocks.rows * ~taken, len(fit)) < least
            owner = np.where(taken & ~starved[owner], k, owner)
        return owner

    def _polished(self, blocks: _Blocks, owner: np.ndarray) -> np.ndarray:
        """Move single blocks, and then whole pieces. Contiguous clusters are then made whole.

        The moves may break a thread, and the parts that it held are joined to better neighbours.
        """
        count, near = int(owner.max()) + 1, self._limits.contiguous
        least, price = self._least_rows(count), self._price(count)
        owner = polish(blocks.cells(least), owner, blocks.fit(owner), price, near)
        piece = pieces(blocks.links, owner)
        if near:
            return self._joined(blocks, piece, count)
        whole, owner = blocks.grouped(piece), _of_groups(owner, piece)
        return polish(whole.cells(least, _PIECE), owner, whole.fit(owner), price, near)[piece]

    def _worth(self, blocks: _Blocks, owner: np.ndarray) -> tuple[float, float]:
        """Minus the rows that small clusters lack, which comes first; and minus the objective."""
        count, cut = int(owner.max()) + 1, blocks.number @ np.not_equal(*owner[blocks.links])
        fit = blocks.fit(owner)[owner, np.arange(len(owner))].sum()
        cut += _PIECE * pieces(blocks.links, owner).max()
        lacking = (self._least_rows(count) - np.bincount(owner, blocks.rows)).clip(0).sum()
        return -float(lacking), round(float(fit - self._price(count) * cut), 9)

    def _improved(self, blocks: _Blocks, owner: np.ndarray, sweeps: int) -> np.ndarray:
        worth = self._worth(blocks, owner)
        for _ in range(sweeps):
            new = self._polished(blocks, self._expanded(blocks, owner))
            if (gained := self._worth(blocks, new)) <= worth:
                break
            owner, worth = new, gained
        return owner

    def _start(self, count: int) -> np.ndarray:
        blocks, owner = self._coarse, np.arange(len(self._coarse))
        for step in _STEPS:
            if 1.3 * count < step < len(blocks):
                if step not in self._steps:
                    self._steps[step] = self._polished(blocks, self._joined(blocks, owner, step))
                owner = self._steps[step]
        starts = [self._joined(blocks, owner, count)]
        if not self._limits.contiguous:
            bands = self._bands(count)
            if np.bincount(bands, blocks.rows, count).min() >= self._least_rows(count):
                starts.append(bands)
        found = (self._improved(blocks, start, _SWEEPS) for start in starts)
        return max(found, key=lambda each: self._worth(blocks, each))

    def _bands(self, count: int) -> np.ndarray:
        """Clusters with no regard to place, by k-means from bands of the first value."""
        blocks = self._coarse
        order = np.argsort(blocks.along[:, 0] / blocks.gram[:, 0, 0], kind="stable")
        owner = np.zeros(len(order), dtype=np.int64)
        owner[order] = np.arange(len(order)) * count // len(order)
        for _ in range(_LLOYD_STEPS):
            owner = renumbered(blocks.fit(owner).argmax(axis=0))
        return owner

    def of_count(self, count: int) -> np.ndarray:
        """Each cell's cluster. Sizes may yet be outside the limits."""
        owner = self._start(count)[self._first]
        block = shared_pieces(self._single.links, owner, self._finer)
        owner = self._improved(self._single.grouped(block), _of_groups(owner, block), 2)[block]
        both = owner, self._polished(self._single, owner)
        return max(both, key=lambda each: self._worth(self._single, each))

    def within_limits(self, owner: np.ndarray) -> np.ndarray:
        """The clusters with cells moved until the limits hold."""
        cells, fit = self._cells, self._single.fit(owner)
        if cells.limits.allow(cells.sizes(owner, len(fit))):
            return owner
        # The cells to move first are those that lose least for their size.
        owner = enforce(cells, owner, fit, fit / (cells.size + 1e-9))
        return polish(cells, owner, self._single.fit(owner), self._price(len(fit)), True)
