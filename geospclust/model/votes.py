"""The gate's local part: scores kept at training places, and interpolated between them.

It follows a border of any shape, in as much detail as the rows allow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.parallel import cores

VOTERS = 10
# The networks' probabilities are taken to be at least this, so that votes can overrule them.
LEAST_PROBABILITY = 1e-3


def vote_weights(
    distance: np.ndarray, index: np.ndarray, count: int, softness: float
) -> sparse.csr_array:
    """Interpolation weights, ``(n, count)``, given each place's nearest voters in order.

    They fall to zero at the furthest voter, so nothing jumps where one voter replaces another.
    """
    ratio = (distance / (distance[:, -1:] * (1 + 1e-6) + 1e-12)) ** 2
    weight = (1 - ratio) ** 2 / (1 + ratio / softness**2)
    weight /= weight.sum(axis=1, keepdims=True)
    starts = np.arange(0, index.size + 1, index.shape[1])
    return sparse.csr_array((weight.ravel(), index.ravel(), starts), shape=(len(index), count))


def floored(log_prob: Tensor) -> Tensor:
    return (log_prob.exp() + LEAST_PROBABILITY).log()


@dataclass(frozen=True)
class Votes:
    """Log-odds for each region at distinct places.

    Attributes
    ----------
    scores : Tensor, (K, m)
        In single precision.
    network_weight : float
        What the networks' log probabilities count for beside the votes.
    softness : float
        The distance at which a voter has half its say, as a share of the furthest voter's.
    """

    places: Tensor
    scores: Tensor
    network_weight: float
    softness: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places.cpu().numpy())

    def weights(self, s: Tensor) -> sparse.csr_array:
        ranks = range(1, min(VOTERS + 1, len(self.places)) + 1)
        distance, index = self._tree.query(s.cpu().numpy(), list(ranks), workers=cores())
        return vote_weights(distance, index, len(self.places), self.softness)

    def __call__(self, s: Tensor) -> Tensor:
        """The interpolated scores, ``(K, n)``."""
        return torch.as_tensor(self.weights(s) @ self.scores.T.cpu().numpy(), device=s.device).T

    def select(self, regions: Tensor) -> Votes:
        """Keep these regions, in this order."""
        return replace(self, scores=self.scores[regions])
