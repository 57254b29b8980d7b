"""Do the user's zones differ by more than smooth change explains?

A Chow test compares them with one relationship for the whole map, so any drift or correlated noise
makes it reject. Here the null hypothesis is one region with a smooth level and smooth slopes, and a
Wald test asks whether jumps at the zones' borders are needed as well.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from geospclust.diagnostics.companion import Companion
from geospclust.diagnostics.effects import LEVEL
from geospclust.errors import InputError
from geospclust.model.fields import Field, octaves_size
from geospclust.model.hidden import Hidden
from geospclust.model.network import Network
from geospclust.model.problem import Problem, one_hot
from geospclust.pipeline.problems import problem_of
from geospclust.pipeline.result import Result
from geospclust.runtime import search_rng
from geospclust.solvers.hard_labels import own
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import fit_experts
from geospclust.solvers.steps.screening import row_scores, varying_over_map

_MOST_ROWS = 24_000
_KNOTS, _OCTAVES = 300, 4
_MOST_SLOPES = 8  # that drift under the null; the likeliest are taken
_MOST_JUMPS = 1500  # tested together; the cost grows with the cube
_VAGUE = 100.0  # the prior variance of a common effect
_RANK = 1e-6  # a jump that smooth change imitates all but this share of cannot be tested


@dataclass(frozen=True)
class ZoneTest:
    """A chi-squared test that the zones differ.

    Attributes
    ----------
    table : DataFrame
        ``statistic``, ``dof`` and ``p_value`` for the level and for each covariate that may vary,
        each allowing for the others' jumps.
    """

    statistic: float
    p_value: float
    table: pd.DataFrame


def _alternative(problem: Problem, network: Network, labels: Tensor) -> Companion:
    """Linear zones whose every slope may drift: a faint drift left out would pass for a jump.

    The curves of the zones' average expert are an offset.
    """
    rng, member = search_rng("zone test"), one_hot(labels, network.gate.n_regions)
    curves = member.mean(1) @ network.posterior.weight
    curves[: 1 + problem.x.shape[1]] = 0
    problem = replace(
        problem, offset=problem.offset + curves @ network.hidden(problem.x), varying=None
    )
    design = Design(problem, Hidden.linear(problem.x), None)
    plain = fit_experts(design, member, rounds=2)
    significance = varying_over_map(problem.x.T, row_scores(problem, plain, member), problem.s, rng)
    drifting = significance.argsort(descending=True)[:_MOST_SLOPES]
    terms = torch.stack([drifting, torch.ones_like(drifting), torch.full_like(drifting, -1)])
    sizes = torch.full_like(drifting, octaves_size(_OCTAVES))
    design = Design(
        problem, design.hidden, Field.over(problem.s, _KNOTS, rng).with_terms(terms, sizes)
    )
    return Companion(
        design, fit_experts(design, member, plain.with_shared(design.field_group), 3), labels
    )


def _score_and_variance(fit: Companion, jumps: Tensor) -> tuple[Tensor, Tensor]:
    """Of the columns ``jumps (q, n)``, with the common effects and the field integrated out.

    The noise and the field's variances are those of the fit with jumps. Without them, a real jump
    would swell both, and hide itself.
    """
    (pull, weight), estimate, problem = fit.pull_and_weight, fit.estimate, fit.design.problem
    score, information = (
        own(v, fit.labels) for v in problem.likelihood.slope(estimate.eta, estimate.noise)
    )
    response = own(estimate.eta, fit.labels) - problem.offset + score / information
    jumps = jumps / (jumps.square() @ weight).sqrt().clamp_min(1e-12)[:, None]
    lines, smooth = fit.design.columns()
    columns = torch.cat([lines, smooth.double()])
    prior = torch.cat(
        [lines.new_full((len(lines),), _VAGUE), estimate.prior.shared[fit.design.field_group]]
    )
    precision = (columns * weight) @ columns.T + prior.reciprocal().diag()
    left = jumps - torch.linalg.solve(precision, columns @ (jumps * weight).T).T @ columns
    variance = (left * weight) @ jumps.T
    # Noise that is alike among close neighbours, or uneven, adds what a sandwich over blocks shows.
    sandwich = fit.blocks.total(left * pull).square().sum(1) - left.square() @ weight
    excess = 1 + (sandwich / variance.diagonal().clamp_min(1e-12)).clamp_min(0)
    return left @ (weight * response) / excess.sqrt(), (variance + variance.T) / 2


def _chi_squared(score: Tensor, variance: Tensor) -> tuple[float, int]:
    size, axes = torch.linalg.eigh(variance)
    testable = size > _RANK
    return float(((score @ axes).square() / size)[testable].sum()), int(testable.sum())


def zone_test(result: Result) -> ZoneTest:
    if result.predictor.n_regions == 1:
        raise InputError(
            "zones has only one zone, so there is nothing to compare. Give two or more."
        )
    problem, rows = problem_of(result, penalised=False)
    drawn, count = problem.draw(_MOST_ROWS, search_rng("rows to shape")), result.predictor.n_regions
    labels = drawn.new_tensor(result.labels[rows])[drawn]
    problem, codings = problem.take(drawn), result.predictor.encoder.codings
    names = np.array(
        [LEVEL] + [coding.name for coding in codings for _ in range(coding.width)], dtype=object
    )
    terms = torch.cat([torch.ones_like(problem.y)[None], problem.x.T])[: len(names)]
    free = np.r_[
        True,
        np.ones(len(names) - 1, bool) if problem.varying is None else problem.varying.cpu().numpy(),
    ]
    free &= free.cumsum() <= max(_MOST_JUMPS // max(count - 1, 1), 1)
    jumps = (terms[free.tolist()][:, None] * one_hot(labels, count)[1:]).flatten(0, 1)
    score, variance = _score_and_variance(
        _alternative(problem, result.predictor.network, labels), jumps
    )
    statistic, dof = _chi_squared(score, variance)
    table, owner = {}, names[free].repeat(count - 1)
    for name in dict.fromkeys(names[free]):
        others = torch.as_tensor(owner != name, device=score.device)
        rest, fewer = _chi_squared(score[others], variance[others][:, others])
        table[name] = (max(statistic - rest, 0.0), dof - fewer)
    found = pd.DataFrame.from_dict(table, "index", columns=["statistic", "dof"]).rename_axis(
        "feature"
    )
    found["p_value"] = stats.chi2.sf(found["statistic"], found["dof"])
    return ZoneTest(statistic, float(stats.chi2.sf(statistic, dof)), found)
