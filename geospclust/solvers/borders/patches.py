"""What arbitrary borders show, as a yardstick for given ones.

Real maps are patchier than the model that scores borders allows, most of all in their slopes. So
each region is cut into patches, and each coefficient may differ from patch to patch, and broadly
across them. A jump between regions must then stand out from those between patches.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from geospclust.model.kmeans import clusters
from geospclust.model.problem import Problem
from geospclust.model.weights import Weights, tuned
from geospclust.runtime import search_rng
from geospclust.solvers.latent.columns import by_region
from geospclust.spatial.links import renumbered

_PATCHES, _ROWS_PER_PATCH, _PLACES_PER_PATCH = 64, 12, 4
_MOST_WEIGHTS = 1000  # unless the regions need more; the cost grows with the cube
_BROAD, _RANGE = 12, 2.0  # eigenvectors of an exponential kernel, and its range on a standard map
_FIRST, _UPDATES = 0.1, 5  # a variance starts at this share of what noise gives a patch
VAGUE = 100.0  # the prior variance of a jump that is not to be shrunk


@dataclass(frozen=True)
class Patches:
    """Columns whose weights are the patches' departures.

    Attributes
    ----------
    columns : sparse array
        Each value in each patch.
    shapes : sparse array
        The departures as combinations of those: each patch alone, and then the broad ones.
    group : ndarray
        Of each shape. The first half of the groups are the values' own, and the rest broad.
    """

    columns: sparse.csr_array
    shapes: sparse.csr_array
    group: np.ndarray

    @classmethod
    def within(cls, problem: Problem, labels: np.ndarray, values: np.ndarray) -> Patches | None:
        """For the coefficients of ``values (n, q)``. None if no region is large enough to cut."""
        size, width, site = np.bincount(labels), values.shape[1], problem.sites.index.cpu().numpy()
        wanted = max(min(_PATCHES, _MOST_WEIGHTS // width), 2 * len(size))
        wanted = min(wanted, len(site) // _ROWS_PER_PATCH, len(problem.sites) // _PLACES_PER_PATCH)
        wanted = min(wanted, 3 * _MOST_WEIGHTS // width)
        patch, rng = np.zeros_like(labels), search_rng("patches")
        for k, count in enumerate(np.rint(wanted * size / size.sum()).astype(int)):
            if count > 1:
                patch[labels == k] = clusters(problem.s[labels == k], count, rng).cpu().numpy()
        patch = renumbered(patch * len(size) + labels)
        if (count := patch.max() + 1) == len(size):
            return None
        centres = np.array([np.bincount(patch, v) for v in problem.s.T.cpu().numpy()])
        centres = (centres / np.bincount(patch)).T
        spread, axes = np.linalg.eigh(np.exp(-cdist(centres, centres) / _RANGE))
        broad = (axes * np.sqrt(spread.clip(0)))[:, -min(_BROAD, count // 4 + 1) :]
        shapes = sparse.kron(np.c_[np.eye(count), broad], sparse.eye_array(width), "csr")
        group = np.repeat([0, width], [count, broad.shape[1]])[:, None] + np.arange(width)
        return cls(by_region(values, patch, count), sparse.csr_array(shapes), group.ravel())

    def integrated_out(
        self, gram: np.ndarray, along: np.ndarray, doubted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the normal equations of some jumps and then ``columns``, those of the jumps alone.

        The patches' own variances are fitted within the regions, beside all the jumps. The broad
        ones are fitted without the ``doubted`` jumps, which would take the place of a drift.
        """
        jumps, width = len(doubted), (self.group.max() + 1) // 2
        basis = sparse.block_diag([sparse.eye_array(jumps), self.shapes], "csr")
        normal = np.c_[basis.T @ (basis.T @ gram).T, basis.T @ along]
        group = np.r_[np.full(jumps, -1), self.group]
        information = np.bincount(self.group, normal.diagonal()[jumps:]) / np.bincount(self.group)
        first = _FIRST / information.clip(1 / VAGUE)
        variances = _fitted(marginalised(normal, group < 0, VAGUE), self.group, first)

        is_own = (group >= 0) & (group < width)
        normal, group = marginalised(normal, is_own, variances[group[is_own]]), group[~is_own]
        if doubted.any():
            kept = np.r_[np.flatnonzero(~doubted), jumps : len(group)]
            plain = marginalised(normal[kept][:, [*kept, -1]], group[kept] < 0, VAGUE)
            variances[width:] = _fitted(plain, group[jumps:] - width, variances[width:])
        normal = marginalised(normal, group >= 0, variances[group[jumps:]])
        return normal[:, :-1], normal[:, -1]


def marginalised(normal: np.ndarray, gone: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
    """Integrate some weights out of normal equations, whose last column is the right-hand side."""
    theirs, kept = normal[gone], np.r_[~gone, True]
    variances = np.full(len(theirs), prior)
    half = Weights(theirs[:, ~kept], theirs[:, -1], variances).whitened(theirs[:, kept]).numpy()
    return normal[~gone][:, kept] - (half.T @ half)[:-1]


def _fitted(normal: np.ndarray, group: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The variance of each group of weights, by MacKay's updates."""
    each = np.arange(len(variances))
    found = tuned(normal[:, :-1], normal[:, -1], variances, group, each, _UPDATES)[1]
    return found.clip(None, VAGUE)
