"""The default solver: experts and gate fitted in turn, on the mixture likelihood.

The structure is found on a few thousand rows, shaped on a few tens of thousands, and then
refined by all of them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.problem import Problem
from geospclust.runtime import Progress
from geospclust.solvers.em.reassignment import reassigned
from geospclust.solvers.em.search import SEARCH_ROWS, Search
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.dense_units import dense_units
from geospclust.solvers.steps.experts import Design, fit_experts
from geospclust.solvers.steps.solution import (
    SHAPING_ROWS,
    Solution,
    alternate,
    grow_experts,
    new_gate,
    on_all_rows,
)

_KNOTS = 300  # enough to keep the field out of the borders; the final refit has more


def finish(
    problem: Problem,
    search: Search,
    member: Tensor,
    settings: EM,
    rng: np.random.Generator,
    progress: Progress,
) -> Solution:
    """Go from a partition of the search rows to a full fit on all rows."""
    progress("fitting regions and experts", 0)
    gate = new_gate(search.design.problem, member, settings.gate_members, settings, rng)
    sample = problem.sample(SHAPING_ROWS, rng)
    if len(sample) > len(search.design.problem):
        member = gate.log_prob(sample.s).exp()
    field = Field.of(sample, _KNOTS, rng)
    design, estimate = grow_experts(sample, member, member.argmax(0), field)
    solution = Solution(design, gate, estimate)
    if len(sample) > SEARCH_ROWS and len(member) > 1:
        solution = reassigned(solution, rng)
    early = (settings.rounds + 1) // 2
    solution = alternate(solution, early, rng)

    progress("refining the experts", 0.4)
    member = solution.joint().softmax(0)
    units = dense_units(design, solution.estimate, member, settings.expert_width, rng)
    hidden = replace(design.hidden, dense=units)
    if len(units):
        design = Design(sample, hidden, design.field)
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
