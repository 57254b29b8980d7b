"""Do the user's zones differ by more than smooth change explains?

A Chow test compares them with one relationship for the whole map, so any drift or correlated noise
makes it reject. Here the null hypothesis is one region with a smooth level and smooth slopes, and a
score test asks whether jumps at the zones' borders are needed as well.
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
from geospclust.model.fields import Field, octaves_size
from geospclust.model.hidden import soft_clip
from geospclust.model.problem import Problem, one_hot
from geospclust.pipeline.problems import problem_of
from geospclust.pipeline.result import Result
from geospclust.solvers.em.search import WIDE_ROWS, search_rng
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import fit_experts
from geospclust.solvers.steps.screening import row_scores, varying_over_map
from geospclust.solvers.steps.solution import grow_experts

_KNOTS, _OCTAVES = 300, 4
_MOST_SLOPES = 8  # that drift under the null; the likeliest are taken
_MOST_JUMPS = 1500  # tested together; the cost grows with the cube
_RANK = 1e-4  # a jump that smooth change imitates all but this share of cannot be tested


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


def _null(problem: Problem) -> Companion:
    """One region, whose every slope may drift: a faint drift left out would pass for a jump."""
    rng, everyone = search_rng(16), torch.ones_like(problem.y)[None]
    design, plain = grow_experts(problem, everyone, everyone[0])
    significance = varying_over_map(
        problem.x.T, row_scores(problem, plain, everyone), problem.s, rng
    )
    drifting = significance.argsort(descending=True)[:_MOST_SLOPES]
    terms = torch.stack([drifting, torch.ones_like(drifting), torch.full_like(drifting, -1)])
    field = Field.over(problem.s, _KNOTS, rng).with_terms(
        terms, torch.full_like(drifting, octaves_size(_OCTAVES))
    )
    design = Design(problem, design.hidden, field)
    estimate = fit_experts(design, everyone, plain.with_shared(field.group), rounds=3)
    return Companion(design, estimate, torch.zeros_like(problem.y).long())


def _score_and_variance(null: Companion, jumps: Tensor) -> tuple[Tensor, Tensor]:
    """Of the columns ``jumps (q, n)``, each scaled to unit information."""
    (pull, weight), posterior = null.pull_and_weight, null.estimate.posterior
    jumps = jumps / (jumps.square() @ weight).sqrt().clamp_min(1e-12)[:, None]
    columns = torch.cat([v.double() for v in null.design.columns()])
    cross = posterior.cross_covariance[0]
    covariance = torch.cat(
        [
            torch.cat([posterior.covariance[0], cross], 1),
            torch.cat([cross.T, posterior.shared_covariance], 1),
        ]
    )
    left = jumps - (jumps * weight) @ columns.T @ covariance @ columns
    variance = (left * weight) @ jumps.T
    # Noise that is alike among close neighbours, or uneven, adds what a sandwich over blocks shows.
    sandwich = null.blocks.total(left * pull)
    excess = (
        (sandwich.square().sum(1) / (left.square() @ weight).clamp_min(1e-12)).clamp_min(1).sqrt()
    )
    estimate, likelihood = null.estimate, null.design.problem.likelihood
    robust_weight = likelihood.robust_weight(estimate.held_out, estimate.eta_var, estimate.noise)
    score = jumps @ (robust_weight * likelihood.slope(estimate.eta, estimate.noise)[0])[0]
    return score / excess, (variance + variance.T) / 2


def _chi_squared(score: Tensor, variance: Tensor) -> tuple[float, int]:
    size, axes = torch.linalg.eigh(variance)
    testable = size > _RANK
    return float(((score @ axes).square() / size)[testable].sum()), int(testable.sum())


def zone_test(result: Result) -> ZoneTest:
    problem, rows = problem_of(result, penalised=False)
    drawn, count = problem.draw(2 * WIDE_ROWS, search_rng(5)), result.predictor.n_regions
    member = one_hot(drawn.new_tensor(result.labels[rows])[drawn], count)[1:]
    problem, codings = problem.take(drawn), result.predictor.encoder.codings
    names = np.array(
        [LEVEL] + [coding.name for coding in codings for _ in range(coding.width)], dtype=object
    )
    terms = torch.cat([torch.ones_like(problem.y)[None], soft_clip(problem.x.T)])[: len(names)]
    free = np.r_[
        True,
        np.ones(len(names) - 1, bool) if problem.varying is None else problem.varying.cpu().numpy(),
    ]
    free &= free.cumsum() <= max(_MOST_JUMPS // max(count - 1, 1), 1)
    null = _null(replace(problem, varying=None))
    score, variance = _score_and_variance(
        null, (terms[free.tolist()][:, None] * member).flatten(0, 1)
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
