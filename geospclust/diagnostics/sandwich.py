"""The sets of rows over which sandwich estimates of variance add their scores up."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from geospclust.model.kmeans import clusters
from geospclust.model.problem import Problem, Sites
from geospclust.runtime import search_rng

_ROWS_PER_BLOCK, _MOST_BLOCKS = 16, 1000


def blocks_of(problem: Problem) -> Sites:
    """Small sets of neighbours, which may share noise. Rows at one place are never parted."""
    count = max(min(len(problem) // _ROWS_PER_BLOCK, _MOST_BLOCKS), 2)
    block = clusters(problem.sites.places, count, search_rng("blocks"))
    return Sites.of(problem.s, block[problem.sites.index])


def groups_of(problem: Problem) -> Sites | None:
    """The user's groups, if there are any."""
    return None if problem.cluster is None else Sites.of(problem.s, problem.cluster)


def restored(
    score: Tensor, weight: Tensor, group: Tensor, whitened: Callable[[Tensor], Tensor]
) -> Tensor:
    """The rows' scores, with what the fit took up of each large group's noise put back.

    A covariate or a zone that is set group by group lets the fit follow that noise, which then
    hardly shows in the residuals. The correction is Bell and McCaffrey's (2002). ``whitened`` gives
    some rows' columns, ``(n, D)``, times a Cholesky factor of the weights' covariance.
    """
    root, score = weight.sqrt().clamp_min(1e-150), score.clone()
    for rows in group.argsort(stable=True).split(group.bincount().tolist()):
        if len(rows) >= _ROWS_PER_BLOCK:
            axes, size, _ = torch.linalg.svd(whitened(rows) * root[rows, None], full_matrices=False)
            lost = (1 - size.square()).clamp_min(1e-4).rsqrt() - 1
            score[rows] += root[rows] * (axes @ ((score[rows] / root[rows]) @ axes * lost))
    return score
