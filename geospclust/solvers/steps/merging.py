"""Joining regions whose experts hardly differ."""

from __future__ import annotations

import torch
from torch import Tensor

from geospclust.model.problem import one_hot
from geospclust.solvers.steps.experts import Estimate
from geospclust.solvers.steps.scoring import region_price


def _losses(estimate: Estimate, share: Tensor) -> Tensor:
    """The log evidence that each pair would lose as one region, with any field held still."""
    normal, posterior, prior = estimate.normal, estimate.posterior, estimate.prior
    precision = (share @ prior.deviation)[prior.group].reciprocal()
    target = (
        normal.target - normal.gram @ (share @ posterior.weight) - normal.cross @ posterior.shared
    )

    def evidence(gram: Tensor, target: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(
            gram * (1 + 1e-9 * torch.eye(len(precision), device=gram.device)) + precision.diag()
        )
        half = torch.linalg.solve_triangular(factor, target[..., None], upper=False)
        volume = factor.diagonal(dim1=1, dim2=2).log() - precision.log() / 2
        return half.square().sum((1, 2)) / 2 - volume.sum(1)

    alone, losses = evidence(normal.gram, target), share.new_full((len(share),) * 2, torch.inf)
    for k in range(1, len(share)):
        together = evidence(normal.gram[:k] + normal.gram[k], target[:k] + target[k])
        losses[k, :k] = alone[:k] + alone[k] - together
    return losses


def merged(
    member: Tensor, estimate: Estimate, doomed: Tensor | None = None, keep: int | None = None
) -> Tensor:
    """Join the pairs that do not earn their border, or else the cheapest until ``keep`` are left.

    The ``doomed`` regions are joined first, each to the one most like it. No region is joined twice
    in one call.
    """
    sizes = member.sum(1)
    smaller = torch.minimum(sizes, sizes[:, None])
    surplus = _losses(estimate, sizes / sizes.sum()) - region_price(smaller)
    if doomed is not None:
        both = torch.minimum(surplus, surplus.T)
        nearest = doomed[:, None] & (both == both.amin(1, keepdim=True))
        surplus -= 1e9 * (nearest | nearest.T)
    into = torch.arange(len(member), device=member.device)
    for _ in range(len(member) - (keep or 1)):
        a, b = divmod(int(surplus.argmin()), len(member))
        if surplus[a, b] >= (0 if keep is None else torch.inf):
            break
        into[a] = b
        surplus[[a, b]], surplus[:, [a, b]] = torch.inf, torch.inf
    kept, into = into.unique(return_inverse=True)
    return one_hot(into, len(kept)) @ member


def least_loss(member: Tensor, estimate: Estimate) -> float:
    """The log evidence that joining the most alike pair would lose."""
    return float(_losses(estimate, member.mean(1)).min())
