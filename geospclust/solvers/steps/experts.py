"""Fitting the experts to given region memberships."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.hidden import Hidden
from geospclust.model.posterior import NormalEquations, Posterior, Prior, solve
from geospclust.model.problem import Problem

_CHUNK = 4096
_CACHED_VALUES = 80_000_000  # 640 MB; a larger design is worked out again on each pass
_LEAST_MEMBERSHIP = 0.01  # below this a row is left out of a region, which saves its cost
_MOST_LEVERAGE = 0.98  # keeps the leave-one-out formula finite for a row that stands alone
_NOISE_POOLING = 20.0  # rows' worth of weight that the common noise level has in each region


class Design:
    """The columns of a problem's rows, a chunk at a time."""

    def __init__(self, problem: Problem, hidden: Hidden, field: Field | None) -> None:
        self.problem, self.hidden, self.field = problem, hidden, field
        self.field_group = hidden.curved[:0] if field is None else field.group
        width = len(hidden.layout()[0]) + len(self.field_group)
        self._cache = list(self._chunks()) if width * len(problem) <= _CACHED_VALUES else None

    def _chunks(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        for start in range(0, len(self.problem), _CHUNK):
            rows = slice(start, start + _CHUNK)
            x, s = self.problem.x[rows], self.problem.s[rows]
            shared = s.new_zeros(0, len(s)) if self.field is None else self.field.columns(x, s)
            yield rows, self.hidden(x), shared

    def __iter__(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        return self._chunks() if self._cache is None else iter(self._cache)

    def map(self, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Apply a function of the own and the shared columns to every row."""
        return torch.cat([function(own, shared) for _, own, shared in self], dim=-1)

    def normal(self, weight: Tensor, pull: Tensor) -> NormalEquations:
        """Sum the normal equations; ``pull`` is the weighted working response, ``(K, n)``."""
        totals: list[Tensor] = []
        for rows, own, shared in self:
            grams, crosses = [], []
            for region_weight in weight[:, rows]:
                # Most rows lie firmly in one region, so K regions cost little more than one.
                held = region_weight.nonzero()[:, 0]
                columns = own.index_select(1, held)
                weighted = columns * region_weight[held]
                grams.append(weighted @ columns.T)
                crosses.append(weighted @ shared.index_select(1, held).T)
            parts = [
                torch.stack(grams),
                pull[:, rows] @ own.T,
                torch.stack(crosses),
                (shared * weight[:, rows].sum(0)) @ shared.T,
                shared @ pull[:, rows].sum(0),
            ]
            totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
        return NormalEquations(*totals)


@dataclass(frozen=True)
class Estimate:
    """Fitted experts, and what each says of each training row, ``(K, n)``.

    Attributes
    ----------
    eta : Tensor
        The linear predictor, offset included.
    held_out, eta_var : Tensor
        Its mean and variance had the row been left out. Judging rows by these stops an
        expert from keeping whatever it has memorised.
    noise : Tensor, (K, 1)
    freedom : float
        Effective degrees of freedom.
    """

    posterior: Posterior
    prior: Prior
    noise: Tensor
    common_noise: Tensor
    eta: Tensor
    held_out: Tensor
    eta_var: Tensor
    dof: float

    def log_density(self, problem: Problem) -> Tensor:
        """Each row's leave-one-out log-likelihood under each expert.

        All experts are given one noise level here. With their own, a noisy region would
        collect whatever rows fit badly, and borders would follow noise, not relationships.
        """
        return problem.likelihood.log_density(self.held_out, self.eta_var, self.common_noise)

    def select(self, regions: Tensor) -> Estimate:
        """Keep these regions, in this order."""
        return replace(
            self,
            posterior=self.posterior.select(regions),
            prior=replace(self.prior, deviation=self.prior.deviation[regions]),
            noise=self.noise[regions],
            eta=self.eta[regions],
            held_out=self.held_out[regions],
            eta_var=self.eta_var[regions],
        )

    def moved(self, design: Design) -> Estimate:
        """The same experts on other rows, where any spatial effect is part of the offset."""
        eta = design.map(lambda own, _: self.posterior.weight @ own) + design.problem.offset
        return replace(self, eta=eta, held_out=eta, eta_var=self.eta_var.median().expand_as(eta))

    def with_shared(self, field_group: Tensor) -> Estimate:
        """These experts and priors, as a start for a design with other shared columns."""
        return replace(self, prior=self.prior.with_shared(field_group))

    def restarted(self, design: Design, n_regions: int) -> Estimate:
        """These predictions with a fresh prior, as a start for other columns or regions."""
        return replace(
            self,
            prior=Prior.initial(design.hidden, n_regions, design.field_group),
            noise=self.noise.expand(n_regions, 1),
            eta=self.eta.expand(n_regions, -1),
            held_out=self.held_out.expand(n_regions, -1),
            eta_var=self.eta_var.expand(n_regions, -1),
        )


def leave_one_out(
    eta: Tensor, variance: Tensor, weight: Tensor, pull: Tensor
) -> tuple[Tensor, Tensor]:
    """Mean and variance of a weighted linear fit at each row, had that row been left out."""
    rest = (1 - weight * variance).clamp_min(1 - _MOST_LEVERAGE)
    return eta - variance * (pull - weight * eta) / rest, variance / rest


def regional_noise(
    problem: Problem, member: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor
) -> Tensor:
    """Each region's noise, shrunk towards the common level."""
    value, weight = problem.likelihood.noise_terms(eta, eta_var, noise)
    weight = weight * member
    total, count = (value * weight).sum(1, keepdim=True), weight.sum(1, keepdim=True)
    pooling = _NOISE_POOLING / len(problem)
    shrunk = (total + pooling * total.sum()) / (count + pooling * count.sum())
    return shrunk.clamp_min(problem.family.least_noise)


def fit_experts(
    design: Design, member: Tensor, start: Estimate | None = None, rounds: int = 1, tuning: int = 3
) -> Estimate:
    """Fit every region's expert by reweighted least squares.

    Parameters
    ----------
    member : Tensor, (K, n)
        How far each row belongs to each region.
    rounds, tuning : int
        Reweighting steps, and evidence updates of the prior within each.
    """
    problem, family = design.problem, design.problem.family
    member = member * (member > _LEAST_MEMBERSHIP)
    if start is None:
        prior = Prior.initial(design.hidden, len(member), design.field_group)
        noise = member.new_full((len(member), 1), family.initial_noise)
        eta = (problem.likelihood.intercept(problem.offset) + problem.offset).expand_as(member)
        held_out, eta_var = eta, torch.ones_like(member)
    else:
        prior, noise = start.prior, start.noise
        eta, held_out, eta_var = start.eta, start.held_out, start.eta_var
    for _ in range(rounds * family.passes):
        robust_weight = member * problem.likelihood.robust_weight(held_out, eta_var, noise)
        score, information = problem.likelihood.slope(eta, noise)
        weight = robust_weight * information
        pull = weight * (eta - problem.offset) + robust_weight * score
        normal = design.normal(weight, pull)
        for _ in range(tuning):
            posterior, prior = solve(normal, prior)
        fitted, variance = design.map(posterior.predict), design.map(posterior.eta_var)
        held_out, eta_var = leave_one_out(fitted, variance, weight, pull)
        held_out = held_out + problem.offset
        eta = eta + (fitted + problem.offset - eta).clamp(-family.max_step, family.max_step)
        for _ in range(2):
            noise = regional_noise(problem, member, held_out, eta_var, noise)
    dof = float((weight * variance).sum())
    common_noise = member.sum(1) @ noise / member.sum()
    return Estimate(posterior, prior, noise, common_noise, eta, held_out, eta_var, dof)
