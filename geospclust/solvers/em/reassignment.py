"""Reassigning rows by their neighbourhoods, with the gate set aside.

Where the response changes gradually, gate and experts each wait for the other, and where a
border stops depends on where it started. Here each row follows whichever expert suits its
neighbourhood, and the experts follow as cheap linear departures from one common function.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geospclust.model.hidden import Hidden
from geospclust.solvers.em.starts import distinct
from geospclust.solvers.steps.experts import Design, fit_experts
from geospclust.solvers.steps.gate import fit_to_memberships
from geospclust.solvers.steps.neighbours import Averager
from geospclust.solvers.steps.solution import (
    Solution,
    alternate,
)

_NEIGHBOURS, _CYCLES, _STEPS = 20, 2, 15
_MEMBERSHIP_ROWS, _MEMBERSHIP_STEPS = 8000, 50
_FIRMNESS = (3, 8)  # typical log-odds of the leading region, in the first step and in the last
_CLEAR_GAIN = 0.02  # log-likelihood per row


def reassigned(solution: Solution, rng: np.random.Generator) -> Solution:
    """The solution after reassignment, if that is the likelier one."""
    design, estimate, problem = solution.design, solution.estimate, solution.design.problem
    average, before = Averager(problem.s, _NEIGHBOURS), solution.joint()
    member = before.softmax(0)
    # Soft memberships first, so that the start is forgotten, then ever harder ones.
    for cycle in np.linspace(*_FIRMNESS, _CYCLES * _STEPS).reshape(_CYCLES, _STEPS):
        common = member.mean(1) @ estimate.held_out
        linear = Design(replace(problem, offset=common), Hidden.linear(problem.x), None)
        departure = estimate.restarted(linear, len(member))
        for firmness in cycle:
            departure = fit_experts(linear, member, departure, tuning=1)
            fit = average(departure.log_density(problem))
            best = fit.amax(0)
            lead = (best - fit.masked_fill(fit == best, -1e3).amax(0)).clamp_max(100).mean()
            member = (firmness * fit / lead.clamp_min(1e-9)).softmax(0)
        estimate = fit_experts(design, member, estimate, tuning=2)
    rows = problem.draw(_MEMBERSHIP_ROWS, rng)
    gate = fit_to_memberships(solution.gate, problem.take(rows), member[:, rows], _MEMBERSHIP_STEPS)
    moved = alternate(Solution(design, gate, estimate), 1, rng)
    after = moved.joint()
    gain = (after.logsumexp(0) - before.logsumexp(0)).mean()
    # Smoothing can wipe out a small or thin region, so a different partition must win clearly.
    alike = len(distinct([before.softmax(0), after.softmax(0)])) == 1
    return moved if gain > (0 if alike else _CLEAR_GAIN) else solution
