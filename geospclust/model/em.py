"""The default solver: experts and gate fitted in turn, on the mixture likelihood.

The structure is found on a few thousand rows, shaped on a few tens of thousands, and then
refined by all of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.borders import complexity, fit_gate, imitate
from geospclust.model.dense import dense_units
from geospclust.model.experts import Design, Estimate, fit_experts
from geospclust.model.field import Waves
from geospclust.model.gate import Gate
from geospclust.model.hidden import Hidden
from geospclust.model.neighbours import Averager, clusters
from geospclust.model.problem import Problem, one_hot
from geospclust.model.screening import choose_curves, choose_pairs, row_scores
from geospclust.model.settings import EM
from geospclust.model.starts import distinct, find_starts
from geospclust.runtime import Progress

_SEARCH_ROWS = 4000
T=dict(k=20,it=15,cy=2,c0=3,c=8,im=50,pick=0)
SHAPING_ROWS = 30_000
_SEARCH_KNOTS, _SHAPING_KNOTS = 120, 300
# The charge on each effective degree of freedom. It is what makes one sharp step cheaper
# than the many waves that could imitate it.
_PER_FREEDOM = 0.75
_IMITATION_STEPS, _GATE_STEPS = 40, 60
_SETTLED = 0.002  # share of the rows that may still be changing region


@dataclass(frozen=True)
class Solution:
    """A gate and experts, fitted to a design's rows."""

    design: Design
    gate: Gate
    estimate: Estimate
    history: tuple[float, ...] = ()
    # Output weights that a solver trained itself, to be kept in place of the posterior mean.
    trained: Tensor | None = None

    def select(self, regions: Tensor) -> Solution:
        """Keep these regions, in this order."""
        return replace(
            self,
            gate=self.gate.select(regions),
            estimate=self.estimate.select(regions),
            trained=None if self.trained is None else self.trained[regions],
        )

    def joint(self) -> Tensor:
        """Log of gate probability times leave-one-out likelihood, ``(K, n)``."""
        problem = self.design.problem
        return self.gate.log_prob(problem.s) + self.estimate.log_density(problem)


def grow_experts(
    problem: Problem, member: Tensor, parts: Tensor, waves: Waves | None
) -> tuple[Design, Estimate]:
    """Fit linear experts, then add curves, then products, each chosen on the last residuals."""
    design = Design(problem, Hidden.linear(problem.x), None)
    estimate = fit_experts(design, member, rounds=2, tuning=1)
    hidden = choose_curves(design.hidden, problem.x, row_scores(problem, estimate, member), parts)
    design = Design(problem, hidden, None)
    estimate = fit_experts(design, member, estimate.restarted(design, len(member)), tuning=2)
    hidden = choose_pairs(hidden, problem.x, row_scores(problem, estimate, member), parts)
    design = Design(problem, hidden, waves)
    return design, fit_experts(design, member, estimate.restarted(design, len(member)), rounds=2)


def alternate(solution: Solution, rounds: int, rng: np.random.Generator) -> Solution:
    """Refit the gate and then the experts, until hardly a row changes region."""
    design, problem = solution.design, solution.design.problem
    member = solution.joint().softmax(0)
    for _ in range(rounds):
        gate, density = solution.gate, solution.estimate.log_density(problem)
        if gate.n_regions > 1:
            gate = fit_gate(gate, problem, density, _GATE_STEPS, rng)
        joint = gate.log_prob(problem.s) + density
        previous, member = member, joint.softmax(0)
        history = (*solution.history, -float(joint.logsumexp(0).mean()))
        solution = Solution(design, gate, fit_experts(design, member, solution.estimate), history)
        if (member - previous).abs().sum(0).mean() / 2 < _SETTLED:
            break
    return solution


def _drifted(solution: Solution, rng: np.random.Generator) -> Solution:
    """Let the borders slide freely, and keep the outcome if it is the likelier.

    Where the response changes gradually, gate and experts each wait for the other, and
    where a border stops depends on where it started. Here rows follow whichever expert
    suits their neighbourhood, and experts follow by cheap linear corrections.
    """
    design, estimate, problem = solution.design, solution.estimate, solution.design.problem
    average = Averager(problem.s, T["k"])

    member = solution.joint().softmax(0)
    for cycle in range(T["cy"]):
        common = member.mean(1) @ estimate.held_out
        linear = Design(replace(problem, offset=common), Hidden.linear(problem.x), None)
        correction = estimate.restarted(linear, len(member))
        for step in range(T["it"]):
            correction = fit_experts(linear, member, correction, tuning=1)
            fit = average(correction.log_density(problem))
            best, second = fit.topk(2, dim=0).values
            c = T["c0"] + (T["c"] - T["c0"]) * (cycle * T["it"] + step) / (T["cy"] * T["it"])
            member = (c * fit / (best - second).mean().clamp_min(1e-9)).softmax(0)
        estimate = fit_experts(design, member, estimate, tuning=2)
    rows = problem.draw(2 * _SEARCH_ROWS, rng)
    gate = imitate(solution.gate, problem.take(rows), member[:, rows], T["im"])
    moved = alternate(Solution(design, gate, estimate), 1, rng)
    before, after = solution.joint(), moved.joint()
    gain = (after.logsumexp(0) - before.logsumexp(0)).mean()
    # Smoothing can wipe out a small or thin region, so a different partition must win clearly.
    alike = len(distinct([before.softmax(0), after.softmax(0)])) == 1
    if T.get("v"): print(float(gain), alike, before.argmax(0).bincount().sort().values, after.argmax(0).bincount().sort().values, moved.history, flush=True)
    return moved if gain > (0 if alike else 0.02) else solution


def _new_gate(
    problem: Problem, member: Tensor, members: int, settings: EM, rng: np.random.Generator
) -> Gate:
    width = settings.gate_width or 6 + 4 * len(member)
    gate = Gate.random(problem.s, len(member), members, width, rng)
    return imitate(gate, problem, member, _IMITATION_STEPS) if len(member) > 1 else gate


def merit(solution: Solution) -> float:
    """Leave-one-out log-likelihood of the predicted mean, less a charge for complexity.

    A border should earn credit for changing the relationship and for nothing else. So this
    scores one prediction a row, since a mixture would also gain from skewed noise; sharpens
    the gate, since a soft one could pass for a smooth field; and takes the noise level from
    each row's neighbours, whatever their region.
    """
    problem, estimate = solution.design.problem, solution.estimate
    prob, family = (4 * solution.gate.log_prob(problem.s)).softmax(0), problem.family
    eta, doubt, noise = ((prob * v).sum(0) for v in (estimate.held_out, estimate.doubt, estimate.noise))
    average = Averager(problem.s, 60)
    for _ in range(2):
        value, weight = family.noise_terms(problem.y, eta, doubt, noise)
        sums = torch.stack([value * weight, weight])
        total, weight = average(sums) + 0.1 * sums.mean(1, keepdim=True)
        noise = (total / weight).clamp_min(family.least_noise)
    fit = float(family.log_density(problem.y, eta, doubt, noise).sum())
    return fit - _PER_FREEDOM * estimate.freedom - (complexity(solution.gate) if len(prob) > 1 else 0.0)


def _with_field(design: Design, pooled: Estimate, rng: np.random.Generator) -> tuple[Design, Estimate]:
    """The one-region fit with a smooth field: a coarse one, unless a fine one is far better."""
    problem, fits = design.problem, []
    for knots in (_SEARCH_KNOTS, _SHAPING_KNOTS):
        design = Design(problem, design.hidden, Waves.over(problem.s, knots, rng))
        fit = fit_experts(design, torch.ones_like(pooled.eta), pooled.restarted(design, 1), rounds=2)
        fits.append((design, fit))
        if fit.freedom - pooled.freedom < 0.6 * knots:
            break
    gain = (fits[-1][1].log_density(problem) - fits[0][1].log_density(problem)).mean()
    return fits[-1] if gain > 0.04 else fits[0]


@dataclass(frozen=True)
class Candidate:
    """A partition of the search rows, as memberships ``(K, n)``, and its merit."""

    member: Tensor
    merit: float


@dataclass(frozen=True)
class Search:
    """Starting partitions of a sample of the rows, for several numbers of regions."""

    design: Design
    pooled: Estimate
    starts: dict[int, list[Tensor]]

    @classmethod
    def run(
        cls, problem: Problem, wanted: list[int], smooth: bool, rng: np.random.Generator
    ) -> Search:
        """With ``smooth``, partitions are judged beside a smooth field, not in place of one."""
        sample = problem.sample(_SEARCH_ROWS, rng)
        everyone = torch.ones_like(sample.y)[None]
        patches = clusters(sample.s, min(10, len(sample) // 30 + 1), rng)
        design, pooled = grow_experts(sample, everyone, patches, None)
        several = [count for count in wanted if count > 1]
        bases = [pooled]
        if smooth:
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
        design = Design(design.problem, replace(hidden, dense=torch.cat([hidden.dense, units])), design.shared)
        return replace(self, design=design)

    def refine(self, member: Tensor, settings: EM, rng: np.random.Generator) -> Candidate:
        """Give a start full experts and a small gate, and see how good it is."""
        design = self.design
        estimate = fit_experts(design, member, self.pooled.restarted(design, len(member)), rounds=2)
        gate = _new_gate(design.problem, member, 1, settings, rng)
        solution = alternate(Solution(design, gate, estimate), 2, rng)
        member = solution.joint().softmax(0)
        hard = one_hot(solution.gate.log_prob(design.problem.s).argmax(0), len(member))
        solution = replace(solution, estimate=fit_experts(design, hard, solution.estimate))
        return Candidate(member, merit(solution))

    def best(self, count: int, settings: EM, tries: int, rng: np.random.Generator) -> Candidate:
        """Refine up to ``tries`` distinct starts and keep the best."""
        starts = distinct(self.starts[count])[:tries]
        return max((self.refine(m, settings, rng) for m in starts), key=lambda c: c.merit)

    def partition(self, count: int, settings: EM, rng: np.random.Generator) -> Tensor:
        """The best start. When all the chains agree there is nothing to compare."""
        starts = distinct(self.starts[count])
        if len(starts) == 1 or settings.starts == 1 or T['pick']==0:
            return starts[0]
        return self.best(count, settings, settings.starts, rng).member


def finish(
    problem: Problem,
    search: Search,
    member: Tensor,
    settings: EM,
    smooth: bool,
    rng: np.random.Generator,
    progress: Progress,
) -> Solution:
    """Go from a partition of the search rows to a full fit on all rows."""
    progress("fitting regions and experts", 0)
    gate = _new_gate(search.design.problem, member, settings.gate_members, settings, rng)
    sample = problem.sample(SHAPING_ROWS, rng)
    if len(sample) > member.shape[1]:
        member = gate.log_prob(sample.s).exp()
    waves = Waves.over(sample.s, _SHAPING_KNOTS, rng) if smooth else None
    design, estimate = grow_experts(sample, member, member.argmax(0), waves)
    solution = Solution(design, gate, estimate)
    if len(sample) > _SEARCH_ROWS and len(member) > 1:
        solution = _drifted(solution, rng)
    early = (settings.rounds + 1) // 2
    solution = alternate(solution, early, rng)

    progress("refining the experts", 0.4)
    member = solution.joint().softmax(0)
    units = dense_units(design, solution.estimate, member, settings.expert_width, rng)
    hidden = replace(design.hidden, dense=units)
    if len(units):
        design = Design(sample, hidden, waves)
        start = solution.estimate.restarted(design, len(member))
        solution = replace(solution, design=design, estimate=fit_experts(design, member, start, 2))
    solution = alternate(solution, settings.rounds - early, rng)

    if len(sample) < len(problem):
        design, estimate = on_all_rows(problem, solution.design, solution.estimate)
        solution = replace(solution, design=design, estimate=estimate)
        for done in range(early):
            progress("refining on all rows", 0.6 + 0.4 * done / early)
            solution = alternate(solution, 1, rng)
    return solution


def on_all_rows(problem: Problem, design: Design, estimate: Estimate) -> tuple[Design, Estimate]:
    """Carry experts from a sample to the whole problem.

    The broad spatial effect has few weights, which the sample has settled. It becomes part
    of the offset, which saves its columns' cost on every further row.
    """
    if design.shared is not None:
        surface = design.shared.surface(estimate.posterior.shared, problem.s)
        problem = replace(problem, offset=problem.offset + surface)
    design = Design(problem, design.hidden, None)
    return design, estimate.moved(design).with_shared(design.band)
