"""The default solver: experts and gate fitted in turn, on the mixture likelihood.

The structure is found on a few thousand rows, shaped on a few tens of thousands, and then
refined by all of them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.problem import Problem
from geospclust.parallel import together
from geospclust.runtime import Progress, search_rng
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.dense_units import dense_units
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import Estimate, fit_experts
from geospclust.solvers.steps.smooth_terms import with_useful_field, without_idle_terms
from geospclust.solvers.steps.solution import (
    SHAPING_ROWS,
    Solution,
    alternate,
    field_as_offset,
    gate_log_prob,
    grow_experts,
    new_gate,
)
from geospclust.solvers.steps.voting import carried

_KNOTS = 120  # of the field beside which borders are drawn; the final one is finer
_VOTING_ROWS = 150_000  # with more, a gate keeps the votes of the sample
_REFINING_ROWS = 2_000_000  # the most that borders are refined on; the final experts see all


def shaped_experts(
    sample: Problem, member: Tensor, field: Field | None, rng: np.random.Generator
) -> tuple[Design, Estimate]:
    """Experts with the curves and products that they need, and the field if it is of use."""
    design, estimate = grow_experts(sample, member, member.argmax(0))
    if field is None:
        return design, estimate
    return with_useful_field(design, estimate, member, field, rng)


def with_dense_units(
    design: Design, estimate: Estimate, member: Tensor, settings: EM, rng: np.random.Generator
) -> tuple[Design, Estimate]:
    """The experts with dense units too, if any region gains by them."""
    units = dense_units(design, estimate, member, settings.expert_width, rng)
    if not len(units):
        return design, estimate
    design = Design(design.problem, replace(design.hidden, dense=units), design.field)
    return design, fit_experts(design, member, estimate.regrouped(design, member, len(member)), 2)


def _moved(problem: Problem, solution: Solution) -> Solution:
    design = Design(problem, solution.design.hidden, None)
    estimate = solution.estimate.moved(design).with_shared(design.field_group)
    log_prob = gate_log_prob(solution.gate, problem, estimate)
    return replace(solution, design=design, estimate=estimate, log_prob=log_prob)


def _on_all_rows(
    problem: Problem, solution: Solution, rounds: int, rng: np.random.Generator, progress: Progress
) -> Solution:
    problem = field_as_offset(problem, solution.design, solution.estimate)
    progress("refining on all rows", 0.6)
    if solution.gate.votes is None:
        most = problem.sample(_REFINING_ROWS, search_rng("further rows"))
        solution = alternate(_moved(most, solution), rounds, rng)
        return solution if len(most) == len(problem) else _moved(problem, solution)
    solution = _moved(problem, solution)
    if len(problem) <= _VOTING_ROWS:
        return alternate(solution, 1, rng, votes=True)
    return solution


def finish(
    problem: Problem,
    rows: Problem,
    member: Tensor,
    settings: EM,
    rng: np.random.Generator,
    progress: Progress,
) -> Solution:
    """From a partition of some ``rows`` to a fit on all, beside any spatial effect."""
    progress("fitting regions and experts", 0)
    start, field = member, None
    sample = problem.sample(SHAPING_ROWS, search_rng("rows to shape"))
    if len(member) == 1:
        member = torch.ones_like(sample.y)[None]
    elif len(rows) < len(problem):
        member = carried(member, rows, sample.s)
    if problem.spatial_effect:
        field = Field.over(sample.s, _KNOTS, search_rng("knots beside the experts"))
    (design, estimate), gate = together(
        lambda: without_idle_terms(
            *shaped_experts(sample, member, field, search_rng("field beside the experts"))
        ),
        lambda: new_gate(rows, start, settings.gate_members, settings, rng),
    )
    early = (settings.rounds + 1) // 2
    solution = alternate(Solution(design, gate, estimate, member.log()), early, rng, votes=True)

    progress("refining the experts", 0.4)
    design, estimate = with_dense_units(
        design, solution.estimate, solution.joint().softmax(0), settings, rng
    )
    solution = replace(solution, design=design, estimate=estimate)
    solution = alternate(solution, settings.rounds - early, rng, bool(solution.gate.votes))
    if len(sample) < len(problem):
        solution = replace(
            _on_all_rows(problem, solution, early, rng, progress), field=design.field
        )
    return solution
