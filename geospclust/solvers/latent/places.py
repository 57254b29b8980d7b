"""The places, in the orders in which the rough field visits them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from geospclust.model.kriging import correlations
from geospclust.parallel import cores, in_parallel, pieces

_KRIGED_FROM = 12  # earlier places; the cost grows with the cube
RANGES = (3.0, 20.0)  # of the exponential parts, in typical distances between neighbours
_SCALE_FROM = (16, 48)  # nearest places, whose residuals set the local scale
_SYSTEMS = 5000  # places kriged at once


def _earlier_neighbours(places: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each place's nearest predecessors in a random order, nearest first; -1 where they run out."""
    order, start = rng.permutation(len(places)), 1
    found = np.full((len(places), count), -1)
    while start < len(places):
        stop = min(start + start // 5 + count, len(places))
        ranks = list(range(1, min(count * 3 // 2 if start > 5 * count else stop, stop) + 1))
        tree = KDTree(places[order[:stop]])
        near = tree.query(places[order[start:stop]], ranks, workers=cores())[1]
        later = near >= np.arange(start, stop)[:, None]
        first = np.argsort(later, axis=1, kind="stable")[:, :count]
        near = np.take_along_axis(np.where(later, -1, order[near]), first, axis=1)
        found[order[start:stop], : near.shape[1]] = near
        start = stop
    return found


class Places:
    """What does not change during a fit: each place's predecessors, and their correlations.

    The places are visited in several random ``orders``, and the likelihood is the mean over those.

    Parameters
    ----------
    site : ndarray, (n,)
        Each row's position among the distinct ``places``.
    terms : ndarray, (n, q)
        Those whose coefficients may differ from place to place. The first ``rough`` of them may
        also be alike at nearby places, as the level is.
    cluster : ndarray, (n,), optional
        Rows with one value share noise: a level, and a field within the group.
    spacing : float, optional
        The unit of the ranges. By default, the typical distance between neighbours.

    Attributes
    ----------
    near : ndarray, (orders * places, k + 1)
        For each visit, the place's predecessors and then itself.
    """

    has_local_scale = True

    def __init__(
        self,
        places: np.ndarray,
        site: np.ndarray,
        terms: np.ndarray,
        rough: int,
        orders: int,
        rng: np.random.Generator,
        cluster: np.ndarray | None = None,
        spacing: float | None = None,
    ) -> None:
        self.site = site
        self.terms = terms
        self.size = np.bincount(site)
        self.repeated = np.flatnonzero(self.size[site] > 1)
        self.orders = orders
        earlier = [_earlier_neighbours(places, _KRIGED_FROM, rng) for _ in range(self.orders)]
        visited = np.tile(np.arange(len(places)), self.orders)
        self.near = np.column_stack([np.vstack(earlier), visited])
        self.chunks = pieces(len(visited), _SYSTEMS)

        ranks = np.arange(max(_SCALE_FROM) + 1).clip(None, len(places) - 1) + 1
        distance, around = KDTree(places).query(places, ranks, workers=cores())
        self._around = around[:, 1 : max(len(places), 2)]
        self.spacing = spacing or float(np.median(distance[:, 1])) or 1.0
        self.ranges = [self.spacing * reach for reach in RANGES]
        averager = sparse.csr_array((1 / self.size[site], (site, np.arange(len(site)))))
        means = averager @ terms[:, :rough]
        first = np.unique(site, return_index=True)[1]

        def kernels(some: slice) -> np.ndarray:
            """``(fields, k + 1, k + 1, visits)``."""
            near = np.ascontiguousarray(self.near[some].T)
            slopes = means.T.take(near, axis=1)
            level = correlations(places.T.take(near, axis=1), self.ranges)
            alike = np.einsum("qin,qjn->ijn", slopes, slopes) / max(len(slopes), 1)
            found = [*level, level[-1] * alike]
            if cluster is not None:
                own = cluster[first[near]]
                found += [same := own[:, None] == own, same * level[-1]]
            return np.stack(found)

        self.kernels = in_parallel(kernels, self.chunks)

    def __len__(self) -> int:
        return len(self.size)

    def local_sizes(self, size: np.ndarray) -> np.ndarray:
        """How far the rows' ``size (n,)`` is above the usual round each place, ``(2, places)``.

        It is the median of the neighbours', at two scales. A median is not raised by the few places
        that lie along a border, so a border cannot excuse itself as noise. Smoothing it would give
        each place a say in its own scale.
        """
        if not self.has_local_scale:
            return np.zeros((len(_SCALE_FROM), len(self)))
        size = np.bincount(self.site, size) / self.size
        found = []
        for count in _SCALE_FROM:
            around = np.sort(size[self._around[:, :count]])  # several times as quick as np.median
            middle = around.shape[1] // 2
            median = (around[:, middle] + around[:, -1 - middle]) / 2
            found.append(median / (median.mean() + 1e-300) - 1)
        return np.array(found)
