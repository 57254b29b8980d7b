"""The spatial effect in a gap of the data, as a row's own covariates suggest it.

Old, small houses mostly stand in one kind of district. Among training rows that is of no use, since
the neighbours say what the place is worth. Far from any it is the best evidence there is.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.model.consensus import consensus
from geospclust.model.kmeans import clusters
from geospclust.parallel import in_parallel, pieces

_NEIGHBOURS, _CHUNK = 48, 10_000
_RIDGE = 30.0
_BLOCKS, _FOLDS = 80, 4  # the gaps that are tried out
_TRIED_ROWS = 2000  # in each fold
# The trial fills its gaps with a plain average. The real field does better, and leaves less to add.
_CAUTION = 0.5
_CONVINCING = 3.0  # standard errors, with each block as one observation


def _around(tree: KDTree, s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest place, and the inverse-distance mean of ``values (..., m)``."""
    distance, index = tree.query(s, min(_NEIGHBOURS, tree.n))
    weight = (distance + 1e-9) ** -2.0
    return distance[:, 0], (values[..., index] * weight).sum(-1) / weight.sum(-1)


@dataclass(frozen=True)
class Likeness:
    """A correction that is zero at the training places, and grows with the distance from them.

    Attributes
    ----------
    weight : Tensor, (D,)
        Of the hidden layer's columns. They give a row's *index*: the effect that location usually
        has where such rows are.
    places, index : Tensor
        The training places, and the mean index at each.
    share, reach : float
        How much of a row's index, less that of the nearest places, is added far from them; and the
        distance at which half as much is.
    """

    weight: Tensor
    places: Tensor
    index: Tensor
    share: float
    reach: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places.cpu().numpy())

    def __call__(self, index: Tensor, s: Tensor) -> Tensor:
        """The correction for rows with this index at ``s``."""
        known, places = self.index.cpu().numpy(), s.cpu().numpy()
        own = index.cpu().numpy().clip(known.min(), known.max())

        def at(some: slice) -> np.ndarray:
            found = np.zeros(len(own[some]))
            new = self._tree.query(places[some])[0] > 0
            distance, usual = _around(self._tree, places[some][new], known)
            found[new] = self.share * distance / (distance + self.reach) * (own[some][new] - usual)
            return found

        return s.new_tensor(np.concatenate(in_parallel(at, pieces(len(s), _CHUNK))))


def _index_weights(columns: np.ndarray, effect: np.ndarray) -> np.ndarray:
    return np.linalg.solve(columns @ columns.T + _RIDGE * np.eye(len(columns)), columns @ effect)


def fit_likeness(
    s: Tensor, columns: Tensor, effect: Tensor, rng: np.random.Generator
) -> tuple[Tensor, float, float] | None:
    """``weight``, ``share`` and ``reach``, from gaps cut into these rows; None if it does not help.

    ``effect`` is what location adds at each row.
    """
    places, known, added = (v.cpu().numpy() for v in (s, columns, effect))
    if len(np.unique(places, axis=0)) < 2 * _BLOCKS:
        return None
    block = clusters(s, _BLOCKS, rng).cpu().numpy()
    shuffled = rng.permutation(len(block))

    def gaps(fold: int) -> np.ndarray:
        kept = block % _FOLDS != fold
        held = shuffled[~kept[shuffled]][:_TRIED_ROWS]
        both = np.stack([added, _index_weights(known[:, kept], added[kept]) @ known])
        distance, usual = _around(KDTree(places[kept]), places[held], both[:, kept])
        return np.vstack([both[:, held] - usual, distance, block[held]])

    missed, hint, distance, gap = np.hstack(in_parallel(gaps, range(_FOLDS)))
    reaches = np.median(distance) * np.array([0.5, 1, 2]) + 1e-9
    guesses = hint * distance / (distance + reaches[:, None])
    shares = guesses @ missed / (np.square(guesses).sum(axis=1) + 1e-300)
    best = int((shares * (guesses @ missed)).argmax())
    if consensus(gap.astype(int), guesses[best] * missed) <= _CONVINCING:
        return None
    weight = torch.as_tensor(_index_weights(known, added), device=s.device)
    return weight, _CAUTION * min(float(shares[best]), 1.0), float(reaches[best])
