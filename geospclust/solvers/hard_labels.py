"""The last step of both solvers: fix the labels and fit what depends on them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.hidden import Hidden
from geospclust.model.kriging import Kriging, fit_kriging
from geospclust.model.network import Network
from geospclust.model.posterior import Posterior
from geospclust.model.problem import Problem, one_hot
from geospclust.solvers.steps.experts import Design, Estimate, fit_experts, regional_noise
from geospclust.solvers.steps.solution import SHAPING_ROWS, Solution, on_all_rows, with_useful_field

_KNOTS = 900  # the cost of the last fit grows with the square of this
_FEW_ROWS = 5000  # with more, idle units cost too little to be worth testing
_USEFUL_UNITS = 4.0  # leave-one-out log-likelihood


def _own(values: Tensor, labels: Tensor) -> Tensor:
    """Each row's value under its own expert."""
    return values.expand(-1, len(labels)).gather(0, labels[None])[0]


def _simplest(solution: Solution, member: Tensor) -> Solution:
    """Refit the experts, and make them linear if their other units add next to nothing."""
    design, problem = solution.design, solution.design.problem
    estimate = fit_experts(design, member, solution.estimate, rounds=2)
    linear = Design(problem, Hidden.linear(problem.x), design.field)
    straight = fit_experts(linear, member, estimate.restarted(linear, len(member)), rounds=2)
    gain = (member * (estimate.log_density(problem) - straight.log_density(problem))).sum()
    if gain > _USEFUL_UNITS:
        return replace(solution, estimate=estimate)
    return replace(solution, design=linear, estimate=straight)


def _with_broad_field(
    problem: Problem, solution: Solution, member: Tensor, rng: np.random.Generator
) -> tuple[Estimate, Posterior, Field | None]:
    """Fit the experts jointly with the broad spatial effect, at its full resolution."""
    rows, start = problem.draw(SHAPING_ROWS, rng), solution.estimate
    sample = problem.take(rows)
    field = Field.of(sample, _KNOTS, rng)
    assert field is not None
    design = Design(sample, solution.design.hidden, None)
    start = replace(
        start,
        eta=start.eta[:, rows],
        held_out=start.held_out[:, rows],
        eta_var=start.eta_var[:, rows],
    )
    plain = fit_experts(design, member[:, rows], start.with_shared(design.field_group), 2)
    design, estimate = with_useful_field(design, plain, member[:, rows], field)
    posterior, kept = estimate.posterior, design.field
    if len(sample) < len(problem):
        design, start = on_all_rows(problem, design, estimate)
        estimate = fit_experts(design, member, start)
        posterior = replace(posterior, weight=estimate.posterior.weight)
    return estimate, posterior, kept


def _local_field(
    problem: Problem, estimate: Estimate, labels: Tensor, rng: np.random.Generator
) -> Kriging | None:
    noise = estimate.noise
    score, information = problem.likelihood.slope(estimate.eta, noise)
    robust_weight = problem.likelihood.robust_weight(estimate.held_out, estimate.eta_var, noise)
    residual, variance = score / information, 1 / (information * robust_weight)
    return fit_kriging(problem.s, _own(residual, labels), _own(variance, labels), rng)


def refit_hard_labels(
    problem: Problem, solution: Solution, labels: Tensor, rng: np.random.Generator
) -> Network:
    """Fit each expert to exactly the rows that it will predict, and measure the noise."""
    member = one_hot(labels, solution.gate.n_regions)
    field, kriging = None, None
    if len(problem) <= _FEW_ROWS and solution.trained is None:
        solution = _simplest(solution, member)
    if problem.spatial_effect:
        estimate, posterior, field = _with_broad_field(problem, solution, member, rng)
        kriging = _local_field(problem, estimate, labels, rng)
    else:
        estimate = fit_experts(solution.design, member, solution.estimate)
        posterior = estimate.posterior
        if solution.trained is not None:
            posterior = replace(posterior, weight=solution.trained)
    low, high = (float(v) for v in torch.aminmax(_own(estimate.eta, labels) - problem.offset))

    rows = problem.draw(SHAPING_ROWS, rng)
    sample, labels = problem.take(rows), labels[rows]
    held_out, eta_var, noise = estimate.held_out[:, rows], estimate.eta_var[:, rows], estimate.noise
    if kriging is not None:
        local, local_var = kriging(sample.s, skip=rows)
        held_out, eta_var = held_out + local, eta_var + local_var
        for _ in range(8):
            noise = regional_noise(sample, member[:, rows], held_out, eta_var, noise)
    return Network(
        gate=solution.gate,
        hidden=solution.design.hidden,
        posterior=posterior,
        field=field,
        kriging=kriging,
        noise=noise,
        tails=sample.likelihood.tails(*(_own(v, labels) for v in (held_out, eta_var, noise))),
        bounds=(low - (high - low) / 2, high + (high - low) / 2),
        dof=estimate.dof,
        history=solution.history,
    )
