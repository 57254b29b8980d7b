"""Kriging a field of exponential parts from a place's nearest neighbours.

The likelihood of the rough field and its predictions at new places both come from here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.model.problem import Sites
from geospclust.model.small_systems import backward, factorise
from geospclust.parallel import in_parallel, pieces

_NEIGHBOURS = 24  # more predict slightly better, at a cost that grows with the cube
_FAR = 100  # ranges; an exponential that underflows is slow
_CHUNK = 400  # places kriged at once, so that their matrices stay in the processor's cache


def correlations(places: np.ndarray, ranges: Sequence[float]) -> list[np.ndarray]:
    """At each range, those ``(k, k, n)`` within each of n sets of k places ``(axes, k, n)``."""
    apart = torch.from_numpy(sum((axis[:, None] - axis) ** 2 for axis in places)).sqrt_()
    return [(apart / -reach).clamp_min_(-_FAR).exp_().numpy() for reach in ranges]


def krige(covariance: np.ndarray, nugget: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last of each set of k + 1 places from the others. The ``covariance`` is overwritten.

    Returns
    -------
    weights, variance : ndarray, (k, n) and (n,)
    factor : ndarray, (k, k, n)
        The Cholesky factors of the others' covariance.
    """
    np.einsum("iin->in", covariance)[:] += nugget
    factor = factorise(covariance)
    among = factor[:-1, :-1]
    return backward(among, factor[-1, :-1]), factor[-1, -1] ** 2, among


@dataclass(frozen=True)
class Kriging:
    """The rough field's posterior: the residuals at the training places, and their covariance.

    Attributes
    ----------
    nugget : Tensor
        Each place's noise variance over the field's ``variance``.
    shares, ranges : tuple
        Of each exponential part.
    """

    places: Tensor
    residual: Tensor
    nugget: Tensor
    variance: float
    shares: tuple[float, ...]
    ranges: tuple[float, ...]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places.cpu().numpy())

    def _at(self, s: np.ndarray) -> np.ndarray:
        index = self._tree.query(s, min(_NEIGHBOURS, self._tree.n))[1].T
        places = np.concatenate([self._tree.data.T[:, index], s.T[:, None]], axis=1)
        covariance = np.tensordot(self.shares, correlations(places, self.ranges), 1)
        nugget = np.pad(self.nugget.cpu().numpy()[index], [(0, 1), (0, 0)]) + 1e-6
        weights, variance, _ = krige(covariance, nugget)
        mean = (weights * self.residual.cpu().numpy()[index]).sum(axis=0)
        return np.stack([mean, (variance - 1e-6).clip(0) * self.variance, weights.sum(axis=0)])

    def __call__(self, s: Tensor) -> Tensor:
        """``(3, n)``: the field's mean and variance at ``s``, and the neighbours' total weight."""
        sites = Sites.of(s)
        places = sites.places.cpu().numpy()
        found = in_parallel(lambda some: self._at(places[some]), pieces(len(places), _CHUNK))
        return torch.as_tensor(np.hstack(found), device=s.device)[:, sites.index]
