"""Finding partitions on a sample of the rows, and judging them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.kmeans import clusters
from geospclust.model.problem import Problem, one_hot
from geospclust.solvers.em.starts import distinct, find_starts
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.dense_units import dense_units
from geospclust.solvers.steps.experts import Design, Estimate, fit_experts
from geospclust.solvers.steps.gate import complexity
from geospclust.solvers.steps.neighbours import Averager, nearest
from geospclust.solvers.steps.solution import (
    Solution,
    alternate,
    grow_experts,
    new_gate,
)

SEARCH_ROWS, _WIDE_ROWS = 4000, 12_000
_KNOTS = (120, 300)
# The charge on each effective degree of freedom. It is what makes one sharp step cheaper
# than the many basis functions that could imitate it.
_PER_DOF = 0.75
_SHARPENING = 4  # the power of the gate's probabilities in a scored prediction
# A row's noise is that of this many neighbours, drawn this far towards the overall level.
_NOISE_NEIGHBOURS, _NOISE_POOLING = 60, 0.1
# The finer field is tried if the coarse one uses this share of its degrees of freedom, and is
# kept if it adds this log-likelihood a row. It costs time, and can imitate a faint border.
_SATURATED, _FINER_GAIN = 0.6, 0.04


def penalised_likelihood(solution: Solution) -> float:
    """Leave-one-out log-likelihood of the predicted mean, less a charge for complexity.

    A border should earn credit for changing the relationship and for nothing else. So this
    scores one prediction a row, since a mixture would also gain from skewed noise; sharpens
    the gate, since a soft one could pass for a smooth field; and takes the noise level from
    each row's neighbours, whatever their region.
    """
    problem, estimate = solution.design.problem, solution.estimate
    prob, family = (_SHARPENING * solution.gate.log_prob(problem.s)).softmax(0), problem.family
    eta, eta_var, noise = (
        (prob * v).sum(0) for v in (estimate.held_out, estimate.eta_var, estimate.noise)
    )
    average = Averager(problem.s, _NOISE_NEIGHBOURS)
    for _ in range(2):
        value, weight = problem.likelihood.noise_terms(eta, eta_var, noise)
        sums = torch.stack([value * weight, weight])
        total, weight = average(sums) + _NOISE_POOLING * sums.mean(1, keepdim=True)
        noise = (total / weight).clamp_min(family.least_noise)
    fit = float(problem.likelihood.log_density(eta, eta_var, noise).sum())
    return fit - _PER_DOF * estimate.dof - (complexity(solution.gate) if len(prob) > 1 else 0.0)


def _with_field(
    design: Design, pooled: Estimate, rng: np.random.Generator
) -> tuple[Design, Estimate]:
    """The one-region fit with a smooth field: a coarse one, unless a fine one is far better."""
    problem, fits = design.problem, []
    for knots in _KNOTS:
        design = Design(problem, design.hidden, Field.of(problem, knots, rng))
        fit = fit_experts(
            design, torch.ones_like(pooled.eta), pooled.restarted(design, 1), rounds=2
        )
        fits.append((design, fit))
        if fit.dof - pooled.dof < _SATURATED * knots:
            break
    gain = (fits[-1][1].log_density(problem) - fits[0][1].log_density(problem)).mean()
    return fits[-1] if gain > _FINER_GAIN else fits[0]


@dataclass(frozen=True)
class Candidate:
    """A partition of the search rows, as memberships ``(K, n)``, and its score."""

    member: Tensor
    score: float


@dataclass(frozen=True)
class Search:
    """Starting partitions of a sample of the rows, for several numbers of regions."""

    design: Design
    pooled: Estimate
    starts: dict[int, list[Tensor]]

    @classmethod
    def run(cls, problem: Problem, wanted: list[int], rng: np.random.Generator) -> Search:
        """With a spatial effect, partitions are judged beside a field, not in place of one."""
        sample = problem.sample(SEARCH_ROWS, rng)
        everyone = torch.ones_like(sample.y)[None]
        patches = clusters(sample.s, min(10, len(sample) // 30 + 1), rng)
        design, pooled = grow_experts(sample, everyone, patches, None)
        several = [count for count in wanted if count > 1]
        bases = [pooled]
        if problem.spatial_effect:
            design, pooled = _with_field(design, pooled, rng)
            bases.append(pooled)
        found = [find_starts(design, base, several, rng) for base in bases] if several else []
        # The best of each sweep comes first: their pseudo-likelihoods are not comparable.
        starts = {
            count: [m for rank in zip(*(f[count] for f in found), strict=True) for m in rank]
            for count in several
        }
        return cls(design, pooled, starts | {1: [everyone]})

    def enriched(self, member: Tensor, settings: EM, rng: np.random.Generator) -> Search:
        """Add the dense units that this partition's experts need; ``self`` if they need none.

        Without them, borders would be drawn to patch up a function too rich for one expert.
        """
        design, hidden = self.design, self.design.hidden
        estimate = fit_experts(design, member, self.pooled.restarted(design, len(member)), rounds=2)
        units = dense_units(design, estimate, member, settings.expert_width, rng)
        if not len(units):
            return self
        design = Design(
            design.problem, replace(hidden, dense=torch.cat([hidden.dense, units])), design.field
        )
        return replace(self, design=design)

    def widened(self, problem: Problem, members: list[Tensor], rng: np.random.Generator) -> Search:
        """The same columns on more rows, starting from these partitions."""
        design = Design(problem.sample(_WIDE_ROWS, rng), self.design.hidden, self.design.field)
        source = nearest(self.design.problem.s, design.problem.s)
        pooled = fit_experts(design, torch.ones_like(design.problem.y)[None], rounds=2)
        return Search(design, pooled, {len(member): [member[:, source]] for member in members})

    def refine(self, member: Tensor, settings: EM, rng: np.random.Generator) -> Candidate:
        """Give a start full experts and a small gate, and see how good it is."""
        design = self.design
        estimate = fit_experts(design, member, self.pooled.restarted(design, len(member)), rounds=2)
        gate = new_gate(design.problem, member, 1, settings, rng)
        solution = alternate(Solution(design, gate, estimate), 2, rng)
        member = solution.joint().softmax(0)
        hard = one_hot(solution.gate.log_prob(design.problem.s).argmax(0), len(member))
        solution = replace(solution, estimate=fit_experts(design, hard, solution.estimate))
        return Candidate(member, penalised_likelihood(solution))

    def best(self, count: int, settings: EM, tries: int, rng: np.random.Generator) -> Candidate:
        """Refine up to ``tries`` distinct starts and keep the best."""
        starts = distinct(self.starts[count])[:tries]
        return max((self.refine(m, settings, rng) for m in starts), key=lambda c: c.score)

    def partition(self, count: int, settings: EM, rng: np.random.Generator) -> Tensor:
        """The best start. When all the chains agree there is nothing to compare."""
        starts = distinct(self.starts[count])
        if len(starts) == 1 or settings.starts == 1:
            return starts[0]
        return self.best(count, settings, settings.starts, rng).member
