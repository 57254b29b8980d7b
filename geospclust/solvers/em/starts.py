"""First partitions for the EM solver: cut the map too finely, then merge.

Several chains run as one batch. Each has many small linear experts and, in place of the
gate, a vote among each row's neighbours, so a region can take any shape. Merging the most
alike pair again and again gives a partition for every number of regions in one sweep.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from geospclust.model.kmeans import clusters
from geospclust.model.problem import Problem, one_hot
from geospclust.parallel import in_parallel
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import Estimate, leave_one_out
from geospclust.solvers.steps.neighbours import Averager
from geospclust.solvers.steps.scoring import price
from geospclust.solvers.steps.screening import (
    ROWS_PER_PATCH,
    SIGNIFICANT,
    row_scores,
    varying_over_map,
)
from geospclust.solvers.steps.voting import VOTE_LOG_ODDS, unit_log_prob

_MOST_COLUMNS = 12
_PATCHES = 16
# A narrow vote keeps thin regions; a wide one finds faint ones.
_VOTERS = (10, 32)
_SAME = 0.75  # Dice overlap at which two regions count as the same
_SHARED_ROWS = 2500  # from here on, the chains of each vote can have a core
_FIRST_STEPS = 10
_FEW_COVARIATES = 6  # with no more than this, every linear term joins the search
_LOCAL_RIDGE = 0.1


def search_columns(design: Design, pooled: Estimate, rng: np.random.Generator) -> Tensor:
    """The few columns along which the one-region fit fails differently from place to place.

    They may be curves or products, so regions with equal slopes are still seen. The pooled
    fit's nonlinear part is a column too, since much of it may be regions in disguise.
    """
    problem, p = design.problem, design.problem.x.shape[1]
    columns = design.map(lambda own, *_: own)
    scores = row_scores(problem, pooled, torch.ones_like(pooled.eta))
    significance = varying_over_map(columns[1:], scores, problem.s, rng)
    significance[:p] += SIGNIFICANT if p <= _FEW_COVARIATES else 1.0
    free = pooled.prior.free[pooled.prior.group]
    best = significance.argsort(descending=True)
    best = best[(significance[best] > SIGNIFICANT) & free[1 + best]][:_MOST_COLUMNS]
    weight = pooled.posterior.weight[0]
    chosen = columns[1 + best]
    rest = weight * free
    rest[1 + best] = 0
    chosen = torch.cat([chosen, (rest @ columns)[None]])
    chosen = (chosen - chosen.mean(1, keepdim=True)) / chosen.std(1, keepdim=True).clamp_min(1e-3)
    return torch.cat([columns[:1], chosen.clamp(-5, 5)])


def local_slopes(s: Tensor, columns: Tensor, values: Tensor, count: int) -> Tensor:
    """Ridge coefficients of ``values`` on ``columns`` around every row, ``(n, d)``."""
    average, d = Averager(s, count), len(columns)
    gram = average(columns[:, None] * columns).permute(2, 0, 1)
    ridge = _LOCAL_RIDGE * torch.eye(d, device=gram.device).to(gram)
    return torch.linalg.solve(gram + ridge, average(columns * values).T)


class _Chains:
    """Mixtures of linear experts with a neighbour vote: ``(chains, K, n)``, single precision."""

    def __init__(
        self,
        problem: Problem,
        columns: Tensor,
        pooled: Estimate,
        member: Tensor,
        votes: list[Averager],
    ) -> None:
        self.family, self.likelihood = problem.family, problem.likelihood.single()
        self.columns, self.base = columns.float(), pooled.eta[0].float()
        self.products = (self.columns[:, None] * self.columns).flatten(0, 1)
        self.votes = votes
        self.units = None if problem.unit is None else problem.parts
        self.member = member.float()
        self.noise = pooled.noise.float().expand(len(member), 1, 1)
        self.variance = self.base.new_full((len(member), 1, len(columns)), 0.2)
        self.eta = self.base.expand_as(member)
        self.robust_weight = self.likelihood.robust_weight(
            self.eta, self.base.new_ones(1), self.noise
        )

    def _vote(self) -> Tensor:
        halves = self.member.chunk(len(self.votes))
        return torch.cat([vote(half) for vote, half in zip(self.votes, halves, strict=True)])

    def _normal(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        score, information = self.likelihood.slope(self.eta, self.noise)
        held = self.member * self.robust_weight
        weight = held * information
        pull = weight * (self.eta - self.base) + held * score
        gram = (weight @ self.products.T).unflatten(-1, (len(self.columns), -1))
        return weight, pull, gram.double(), (pull @ self.columns.T).double()

    def _precision(self, gram: Tensor) -> Tensor:
        rounding = 1e-5 * gram.diagonal(dim1=-2, dim2=-1)
        return gram + torch.diag_embed(1 / self.variance + rounding)

    def step(self) -> Tensor:
        """One EM step. Returns each chain's pseudo-likelihood."""
        family = self.family
        weight, pull, gram, target = self._normal()
        covariance = torch.linalg.inv(self._precision(gram))
        slopes = (covariance @ target[..., None])[..., 0].float()
        covariance = covariance.float()
        fitted = slopes @ self.columns
        variance = (covariance.flatten(-2) @ self.products).clamp_min(1e-9)
        held_out, eta_var = leave_one_out(fitted, variance, weight, pull)
        held_out += self.base
        self.eta = self.eta + (fitted + self.base - self.eta).clamp(
            -family.max_step, family.max_step
        )
        measured = 1 - covariance.diagonal(dim1=-2, dim2=-1) / self.variance
        self.variance = (slopes.square().sum(1, keepdim=True) + 0.02) / (
            measured.clamp_min(0).sum(1, keepdim=True) + 0.5
        )
        density = self.likelihood.log_density(held_out, eta_var, self.noise)
        prior = (VOTE_LOG_ODDS * self._vote()).log_softmax(1)
        if self.units is not None:
            prior = unit_log_prob(self.units, self.units.mean(prior), density)
        joint = prior + density
        total = joint.logsumexp(1, keepdim=True)
        # The floor keeps denormal numbers, which are very slow, out of the products.
        self.member = (joint - total).clamp_min(-20).exp()
        own = [(self.member * v).sum(1, keepdim=True) for v in (held_out, eta_var)]
        value, share = self.likelihood.noise_terms(own[0], own[1], self.noise)
        noise = (value * share).sum(-1, keepdim=True) / share.sum(-1, keepdim=True)
        self.noise = noise.clamp_min(max(family.least_noise, 1e-3))
        self.robust_weight = self.likelihood.robust_weight(own[0], own[1], self.noise)
        return total.sum((1, 2))

    def merge(self) -> None:
        """In each chain, join the two regions that lose least evidence by it."""
        _, _, gram, target = self._normal()

        def evidence(gram: Tensor, target: Tensor) -> Tensor:
            factor = torch.linalg.cholesky(self._precision(gram))
            half = torch.linalg.solve_triangular(factor, target[..., None], upper=False)
            volume = factor.diagonal(dim1=-2, dim2=-1).log() + self.variance.log() / 2
            return half.square().sum((-2, -1)) / 2 - volume.sum(-1)

        size = self.member.shape[1]
        a, b = torch.triu_indices(size, size, 1, device=gram.device)
        alone = evidence(gram, target)
        gain = evidence(gram[:, a] + gram[:, b], target[:, a] + target[:, b])
        # A merger also earns the border that it removes.
        border = self.member @ self._vote().mT
        gain += (border + border.mT)[:, a, b] - alone[:, a] - alone[:, b]
        chains, best = torch.arange(len(gain), device=gain.device), gain.argmax(1)
        first, second = self.member[chains, a[best]], self.member[chains, b[best]]
        self.eta[chains, a[best]] = torch.where(
            first > second, self.eta[chains, a[best]], self.eta[chains, b[best]]
        )
        self.member[chains, a[best]] = first + second
        kept = torch.arange(size, device=gain.device) != b[best, None]
        self.member = self.member[kept].unflatten(0, (-1, size - 1))
        self.eta = self.eta[kept].unflatten(0, (-1, size - 1))

    def sweep(self, wanted: list[int]) -> dict[int, tuple[Tensor, Tensor]]:
        """Merge down through the wanted numbers of regions: each one's scores and memberships."""
        size, found = self.member.shape[1], {}
        for count in range(size, min(wanted) - 1, -1):
            if count < size:
                self.merge()
            steps = 4 if count in wanted else 2 if count < 10 else 1
            for _ in range(_FIRST_STEPS if count == size else steps):
                score = self.step()
            if count in wanted:
                found[count] = score, self.member.clone()
        return found


def find_starts(
    design: Design, pooled: Estimate, wanted: list[int], rng: np.random.Generator
) -> tuple[dict[int, list[Tensor]], dict[int, float]]:
    """For each wanted number of regions, every chain's partition, best first, and its worth.

    That is its pseudo-likelihood less the price of its regions.
    """
    problem = design.problem
    columns = search_columns(design, pooled, rng)
    patches = max(_PATCHES, 3 * max(wanted) // 2)
    size = max(min(patches, len(problem) // ROWS_PER_PATCH), max(wanted) + 2)
    scores = row_scores(problem, pooled, torch.ones_like(pooled.eta))
    slopes = local_slopes(problem.s, columns, scores, int(len(problem) ** 0.5))
    slopes = slopes / slopes.var(0).sum().sqrt().clamp_min(1e-12)
    views = [problem.s, torch.cat([slopes, problem.s / 2], dim=1), slopes] * len(_VOTERS)
    member = one_hot(torch.stack([clusters(view, size, rng) for view in views]), size)
    votes = list(Averager.nested(problem.s, *(min(k, len(problem) // 8 + 2) for k in _VOTERS)))
    teams = [(member, votes)]
    if len(problem) >= _SHARED_ROWS:
        teams = [(some, [v]) for some, v in zip(member.chunk(len(votes)), votes, strict=True)]
    swept = in_parallel(lambda team: _Chains(problem, columns, pooled, *team).sweep(wanted), teams)
    starts: dict[int, list[Tensor]] = {}
    worth: dict[int, float] = {}
    for count in swept[0]:
        score, found = (torch.cat([team[count][part] for team in swept]) for part in (0, 1))
        starts[count] = list(found[score.argsort(descending=True)].double())
        worth[count] = float(score.max()) - price(starts[count][0].sum(1))
    return starts, worth


def distinct(starts: list[Tensor]) -> list[Tensor]:
    """Drop each partition whose every region is matched by a region of an earlier one."""
    kept: list[Tensor] = []
    for start in starts:
        sizes = start.square().sum(1, keepdim=True)
        overlaps = [2 * start @ other.T / (sizes + other.square().sum(1)) for other in kept]
        if all(overlap.amax(1).min() < _SAME for overlap in overlaps):
            kept.append(start)
    return kept
