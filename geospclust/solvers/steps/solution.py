"""A gate with its experts, and the steps that improve one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.gate import Gate
from geospclust.model.hidden import Hidden
from geospclust.model.problem import Problem
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.experts import Design, Estimate, fit_experts
from geospclust.solvers.steps.gate import fit_gate, fit_to_memberships
from geospclust.solvers.steps.screening import choose_curves, choose_pairs, row_scores

SHAPING_ROWS = 30_000  # the most rows that the experts' units and the broad field are learned on
_MEMBERSHIP_STEPS, _GATE_STEPS = 40, 60
_USEFUL_FIELD = 5.0  # leave-one-out log-likelihood
_CONVERGED = 0.002  # share of the rows that may still be changing region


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
    problem: Problem, member: Tensor, parts: Tensor, field: Field | None
) -> tuple[Design, Estimate]:
    """Fit linear experts, then add curves, then products, each chosen on the last residuals."""
    design = Design(problem, Hidden.linear(problem.x), None)
    estimate = fit_experts(design, member, rounds=2, tuning=1)
    hidden = choose_curves(design.hidden, problem.x, row_scores(problem, estimate, member), parts)
    design = Design(problem, hidden, None)
    estimate = fit_experts(design, member, estimate.restarted(design, len(member)), tuning=2)
    hidden = choose_pairs(hidden, problem.x, row_scores(problem, estimate, member), parts)
    design = Design(problem, hidden, None)
    estimate = fit_experts(design, member, estimate.restarted(design, len(member)), rounds=2)
    return (
        (design, estimate) if field is None else with_useful_field(design, estimate, member, field)
    )


def with_useful_field(
    design: Design, estimate: Estimate, member: Tensor, field: Field
) -> tuple[Design, Estimate]:
    """Add the broad spatial effect, unless rows left out are predicted as well without it."""
    wider = Design(design.problem, design.hidden, field)
    smooth = fit_experts(wider, member, estimate.with_shared(field.group), rounds=2)
    gain = (
        member * (smooth.log_density(design.problem) - estimate.log_density(design.problem))
    ).sum()
    return (wider, smooth) if gain > _USEFUL_FIELD else (design, estimate)


def alternate(solution: Solution, rounds: int, rng: np.random.Generator) -> Solution:
    """Refit the gate and then the experts, until hardly a row changes region."""
    design, problem = solution.design, solution.design.problem
    log_prob = solution.gate.log_prob(problem.s)
    member = (log_prob + solution.estimate.log_density(problem)).softmax(0)
    for _ in range(rounds):
        gate, density = solution.gate, solution.estimate.log_density(problem)
        if gate.n_regions > 1:
            gate = fit_gate(gate, problem, log_prob, density, _GATE_STEPS, rng)
            log_prob = gate.log_prob(problem.s)
        joint = log_prob + density
        previous, member = member, joint.softmax(0)
        history = (*solution.history, -float(joint.logsumexp(0).mean()))
        solution = Solution(design, gate, fit_experts(design, member, solution.estimate), history)
        if (member - previous).abs().sum(0).mean() / 2 < _CONVERGED:
            break
    return solution


def new_gate(
    problem: Problem, member: Tensor, members: int, settings: EM, rng: np.random.Generator
) -> Gate:
    """A gate that roughly draws these memberships."""
    width = settings.gate_width or 6 + 4 * len(member)
    gate = Gate.random(problem.s, len(member), members, width, rng)
    return fit_to_memberships(gate, problem, member, _MEMBERSHIP_STEPS) if len(member) > 1 else gate


def on_all_rows(problem: Problem, design: Design, estimate: Estimate) -> tuple[Design, Estimate]:
    """Carry experts from a sample to the whole problem.

    The broad spatial effect has few weights, which the sample has determined. It becomes part
    of the offset, which saves its columns' cost on every further row.
    """
    if design.field is not None:
        surface = design.field.surface(estimate.posterior.shared, problem.x, problem.s)
        problem = replace(problem, offset=problem.offset + surface)
    design = Design(problem, design.hidden, None)
    return design, estimate.moved(design).with_shared(design.field_group)
