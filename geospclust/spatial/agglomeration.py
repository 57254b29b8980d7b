"""Ward's clustering of adjacent cells. scikit-learn's has no weights, and no limit on size."""

from __future__ import annotations

import heapq
from dataclasses import replace

import numpy as np
from scipy import sparse

from geospclust.spatial.constraints import Cells, polish

_FIRST_POLISHED, _SHRINKING = 100, 0.75  # the number of clusters, and the share left by each step


class Hierarchy:
    """The order in which cells are joined, each time the two neighbours that are most alike.

    Parameters
    ----------
    totals, weight : ndarray, (U, q) and (U,)
        Each cell's weighted sum of values, and its weight.
    """

    def __init__(self, cells: Cells, totals: np.ndarray, weight: np.ndarray) -> None:
        count = len(weight)
        groups = {
            c: (totals[c], weight[c] + 1e-9 * weight.mean(), cells.size[c]) for c in range(count)
        }
        around = {c: set(others) - {c} for c, others in enumerate(cells.around)}

        def entry(a: int, b: int) -> tuple[bool, float, int, int]:
            (sum_a, weight_a, size_a), (sum_b, weight_b, size_b) = groups[a], groups[b]
            apart = sum_a / weight_a - sum_b / weight_b
            loss = float(apart @ apart) * weight_a * weight_b / (weight_a + weight_b)
            too_large = size_a + size_b > cells.limits.most
            return too_large, size_a + size_b if too_large else loss, a, b

        queue = sorted(entry(a, b) for a in around for b in around[a] if a < b)
        self._count = count
        self._joins: list[tuple[int, int]] = []
        while queue:
            a, b = heapq.heappop(queue)[2:]
            if a not in groups or b not in groups:
                continue
            new = count + len(self._joins)
            self._joins.append((a, b))
            first, second = groups.pop(a), groups.pop(b)
            groups[new] = (first[0] + second[0], first[1] + second[1], first[2] + second[2])
            around[new] = (around.pop(a) | around.pop(b)) - {a, b}
            for other in around[new]:
                around[other] = (around[other] - {a, b}) | {new}
                heapq.heappush(queue, entry(other, new))

    def cut(self, count: int) -> np.ndarray:
        """Each cell's cluster, when so many are left."""
        joins = self._joins[: self._count - count]
        owner = np.arange(self._count + len(joins))
        for new, pair in reversed(list(enumerate(joins, self._count))):
            owner[list(pair)] = owner[new]
        return np.unique(owner[: self._count], return_inverse=True)[1]


class Clusters:
    """Connected clusters of cells. Arguments are as for ``Hierarchy``.

    Ward's method never undoes a join. Moving border cells between its steps removes much of what
    that costs.
    """

    def __init__(self, cells: Cells, totals: np.ndarray, weight: np.ndarray) -> None:
        self._cells = replace(cells, limits=replace(cells.limits, least=0.0))
        self._totals, self._weight = totals, weight + 1e-9 * weight.mean()
        self._found = {len(weight): np.arange(len(weight))}

    def _joined(self, owner: np.ndarray, count: int) -> np.ndarray:
        member = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        adjacency = sparse.csr_array(member @ self._cells.adjacency @ member.T)
        groups = replace(self._cells, adjacency=adjacency, size=member @ self._cells.size)
        return Hierarchy(groups, member @ self._totals, member @ self._weight).cut(count)[owner]

    def _polished(self, owner: np.ndarray) -> np.ndarray:
        means = (
            np.column_stack([np.bincount(owner, v) for v in self._totals.T])
            / np.bincount(owner, self._weight)[:, None]
        )
        fit = means @ self._totals.T - (means**2).sum(axis=1)[:, None] * self._weight / 2
        return polish(self._cells, owner, fit)

    def of_count(self, count: int) -> np.ndarray:
        """Each cell's cluster."""
        while count not in self._found:
            more = min(k for k in self._found if k > count)
            fewer = max(count, min(int(more * _SHRINKING), _FIRST_POLISHED))
            self._found[fewer] = self._polished(self._joined(self._found[more], fewer))
        return self._found[count]
