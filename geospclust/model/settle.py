"""The last step of both solvers: fix the labels and fit what depends on them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.evidence import Posterior
from geospclust.model.experts import Design, Estimate, fit_experts, regional_noise
from geospclust.model.field import Kriging, Waves, fit_kriging
from geospclust.model.hidden import Hidden
from geospclust.model.network import Network
from geospclust.model.problem import Problem, one_hot
from geospclust.model.solution import SHAPING_ROWS, Solution, on_all_rows, with_useful_waves

_KNOTS = 900
_FEW_ROWS = 5000
_USEFUL_UNITS = 4.0  # leave-one-out log-likelihood


def _own(values: Tensor, labels: Tensor) -> Tensor:
    """Each row's value under its own expert."""
    return values.expand(-1, len(labels)).gather(0, labels[None])[0]


def _simplest(solution: Solution, member: Tensor) -> Solution:
    """Refit the experts, and make them linear if their other units add next to nothing."""
    design, problem = solution.design, solution.design.problem
    estimate = fit_experts(design, member, solution.estimate, rounds=2)
    linear = Design(problem, Hidden.linear(problem.x), design.shared)
    straight = fit_experts(linear, member, estimate.restarted(linear, len(member)), rounds=2)
    gain = (member * (estimate.log_density(problem) - straight.log_density(problem))).sum()
    if gain > _USEFUL_UNITS:
        return replace(solution, estimate=estimate)
    return replace(solution, design=linear, estimate=straight)


def _with_waves(
    problem: Problem, solution: Solution, member: Tensor, rng: np.random.Generator
) -> tuple[Estimate, Posterior, Waves | None]:
    """Fit the experts jointly with the broad spatial effect, at its full resolution."""
    rows, start = problem.draw(SHAPING_ROWS, rng), solution.estimate
    sample = problem.take(rows)
    waves = Waves.over(sample.s, _KNOTS, rng)
    design = Design(sample, solution.design.hidden, None)
    start = replace(
        start, eta=start.eta[:, rows], held_out=start.held_out[:, rows], doubt=start.doubt[:, rows]
    )
    plain = fit_experts(design, member[:, rows], start.with_shared(design.band), 2)
    design, estimate = with_useful_waves(design, plain, member[:, rows], waves)
    posterior, kept = estimate.posterior, design.shared
    if len(sample) < len(problem):
        design, start = on_all_rows(problem, design, estimate)
        estimate = fit_experts(design, member, start)
        posterior = replace(posterior, weight=estimate.posterior.weight)
    return estimate, posterior, kept


def _local_field(
    problem: Problem, estimate: Estimate, labels: Tensor, rng: np.random.Generator
) -> Kriging | None:
    family, noise = problem.family, estimate.noise
    score, information = family.slope(problem.y, estimate.eta, noise)
    trust = family.trust(problem.y, estimate.held_out, estimate.doubt, noise)
    residual, variance = score / information, 1 / (information * trust)
    return fit_kriging(problem.s, _own(residual, labels), _own(variance, labels), rng)


def settle(
    problem: Problem, solution: Solution, labels: Tensor, smooth: bool, rng: np.random.Generator
) -> Network:
    """Fit each expert to exactly the rows that it will predict, and measure the noise."""
    member = one_hot(labels, solution.gate.n_regions)
    waves, kriging = None, None
    if len(problem) <= _FEW_ROWS and solution.trained is None:
        solution = _simplest(solution, member)
    if smooth:
        estimate, posterior, waves = _with_waves(problem, solution, member, rng)
        kriging = _local_field(problem, estimate, labels, rng)
    else:
        estimate = fit_experts(solution.design, member, solution.estimate)
        posterior = estimate.posterior
        if solution.trained is not None:
            posterior = replace(posterior, weight=solution.trained)
    low, high = (float(v) for v in torch.aminmax(_own(estimate.eta, labels) - problem.offset))

    rows = problem.draw(SHAPING_ROWS, rng)
    sample, labels = problem.take(rows), labels[rows]
    held_out, doubt, noise = estimate.held_out[:, rows], estimate.doubt[:, rows], estimate.noise
    if kriging is not None:
        local, local_doubt = kriging(sample.s, skip=rows)
        held_out, doubt = held_out + local, doubt + local_doubt
        for _ in range(8):
            noise = regional_noise(sample, member[:, rows], held_out, doubt, noise)
    return Network(
        gate=solution.gate,
        hidden=solution.design.hidden,
        posterior=posterior,
        waves=waves,
        kriging=kriging,
        noise=noise,
        tails=problem.family.tails(sample.y, *(_own(v, labels) for v in (held_out, doubt, noise))),
        bounds=(low - (high - low) / 2, high + (high - low) / 2),
        freedom=estimate.freedom,
        history=solution.history,
    )
