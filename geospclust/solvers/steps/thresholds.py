"""Values of a covariate at which the response jumps, as a price does when a house is not yet built.

Curves are too smooth to follow such a jump, and its rows would be written off as outliers.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.consensus import consensus
from geospclust.model.hidden import SHAPES, Hidden
from geospclust.model.problem import Problem
from geospclust.parallel import in_parallel

# Score statistics that a step must reach: with rows taken as independent, and with only patches of
# the map. The second keeps out a value that merely marks one district.
_BY_ROWS, _BY_PATCHES = 25.0, 16.0
_STRIPS = 10  # each way, to make the patches
_MOST_STEPS = 3  # of one covariate
_NARROWEST = 0.02  # standard deviations over which a step rises


def _patches(s: np.ndarray) -> np.ndarray:
    def strip(values: np.ndarray) -> np.ndarray:
        return np.quantile(values, np.arange(1, _STRIPS) / _STRIPS).searchsorted(values)

    return strip(s[:, 0]) * _STRIPS + strip(s[:, 1])


def _best_cut(
    cuts: np.ndarray, scores: np.ndarray, known: np.ndarray, patch: np.ndarray
) -> int | None:
    """The one of ``cuts`` after which a step adds most to the ``known`` columns, beyond chance."""
    size, shapes = np.linalg.eigh(known @ known.T)
    kept = size > 1e-10 * size[-1]
    basis = (shapes[:, kept] / np.sqrt(size[kept])).T @ known
    scores = scores - (basis @ scores) @ basis
    squares, total = scores**2, scores.cumsum()[cuts]
    shared = basis.cumsum(axis=1)[:, cuts]
    best = (total**2 / (cuts + 1 - (shared**2).sum(axis=0)).clip(1)).argmax()
    terms = ((np.arange(len(scores)) <= cuts[best]) - shared[:, best] @ basis) * scores
    if terms.sum() ** 2 <= _BY_ROWS * (terms @ terms + squares.mean()):
        return None
    return int(cuts[best]) if consensus(patch, terms) ** 2 > _BY_PATCHES else None


def choose_steps(hidden: Hidden, problem: Problem, scores: Tensor) -> Hidden:
    """Add a step unit wherever the residuals jump in a way that a covariate's curves cannot."""
    x, patch, pulls = problem.x, _patches(problem.s.cpu().numpy()), scores.cpu().numpy()

    def steps(position: Tensor) -> list[tuple[int, float, float]]:
        one, found = hidden.keep_curves(position), []
        values = x[:, int(one.curved)].cpu().numpy()
        order = values.argsort(kind="stable")
        values = values[order]
        cuts = np.flatnonzero(np.diff(values) > 0)
        if len(cuts) <= SHAPES:  # the curves can take any value at each
            return []
        known = np.vstack([np.ones_like(values), values, one.curves(x[order])[0].cpu().numpy()])
        for _ in range(_MOST_STEPS):
            if (cut := _best_cut(cuts, pulls[order], known, patch[order])) is None:
                break
            low, high = values[cut : cut + 2]
            margin = max(_NARROWEST - (high - low), 0) / 2
            found.append((int(one.curved), low - margin, high + margin))
            known = np.vstack([known, values > low])
        return found

    each = in_parallel(steps, torch.arange(len(hidden.curved), device=x.device)[:, None])
    found = x.new_tensor([step for some in each for step in some]).view(-1, 3).T.contiguous()
    return replace(hidden, stepped=found[0].long(), edges=found[1:])
