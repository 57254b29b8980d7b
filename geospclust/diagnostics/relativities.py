"""How the levels of regions that differ in nothing else stand to the average."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from geospclust.diagnostics.sandwich import blocks_of, groups_of, restored
from geospclust.model.network import Network
from geospclust.model.posterior import cholesky_factor
from geospclust.model.problem import Problem, one_hot
from geospclust.pipeline.problems import problem_of
from geospclust.pipeline.result import Result
from geospclust.runtime import search_rng
from geospclust.solvers.hard_labels import own
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.solution import field_rows
from geospclust.solvers.trends import detrended
from geospclust.solvers.zoning.smooth_model import SmoothModel

_Z = stats.norm.ppf(0.975)


def _variances(network: Network, whole: Problem, labels: Tensor, apart: Tensor) -> Tensor:
    """Of these contrasts of the levels, allowing for the other coefficients and for noise that
    neighbours share."""
    rows = field_rows(whole, search_rng("rows to shape"))
    problem, labels, posterior = whole.take(rows), labels[rows], network.posterior
    eta = own(network.eta(problem.x, problem.s), labels) + problem.offset
    noise = network.noise[labels, 0]
    score = problem.likelihood.slope(eta, noise)[0]
    weight = replace(problem.likelihood, y=problem.family.mean(eta)).slope(eta, noise)[1]
    hidden, shared = Design(problem, network.hidden, network.field).columns()
    columns = torch.cat([one_hot(labels, len(apart)), hidden[1:], shared.double()])
    # A weight's prior variance is about its posterior mean square.
    prior = torch.cat(
        [
            apart.new_full((len(apart),), 1e4),
            (posterior.weight[0].square() + posterior.covariance[0].diagonal())[1:],
            posterior.shared.square() + posterior.shared_covariance.diagonal(),
        ]
    )
    precision = (columns * weight) @ columns.T + torch.diag(1 / prior.clamp_min(1e-12))
    inverse = torch.linalg.inv(precision)
    covariance = apart @ inverse[: len(apart)]
    dispersion = (score.square() / weight.clamp_min(1e-300)).sum()
    dispersion /= max(len(rows) - network.dof, 1)
    plain = (covariance[:, : len(apart)] * apart).sum(1) * dispersion
    influence = covariance @ columns
    totals = [blocks_of(problem).total(influence * score)]
    if (groups := groups_of(problem)) is not None:
        factor = cholesky_factor(inverse)
        score = restored(score, weight, groups.index, lambda some: columns[:, some].T @ factor)
        totals.append(groups.total(influence * score))
    sandwiches = [each.square().sum(1) for each in totals]
    return torch.stack([plain, *sandwiches]).amax(0) * len(rows) / len(whole)


def _smooth_levels(
    whole: Problem, labels: Tensor, apart: Tensor, level: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The same contrasts of a smooth level's averages over the regions, and their variances.

    Being a posterior, this is not flattered by the regions' having been drawn on these rows.
    """
    model = SmoothModel.fit(detrended(whole), len(apart), EM())
    member = one_hot(labels[model.rows], len(apart)) * model.information
    contrast = apart @ (member / member.sum(1, keepdim=True).clamp_min(1e-300))
    sites = model.problem.sites
    along = sites.total(contrast) @ model.field.basis(sites.places).T
    mean, spread = (
        contrast @ model.located,
        (along @ model.posterior.shared_covariance * along).sum(1),
    )
    # Rows that the smooth model did not see had no say in the zones, and count in full.
    unseen = 1 - len(model.rows) / len(whole)
    trust = unseen * spread / (unseen * spread + variance).clamp_min(1e-300)
    return torch.lerp(mean, level, trust), spread * (1 - trust)


def relativities(result: Result, learned: bool) -> pd.DataFrame:
    """Each ``relativity``, its 95% bounds, and ``rel_cred``, which is what new rows should show.

    They are factors under a log or logit link, or if the command line took the response's log, and
    otherwise differences. ``learned`` says that the regions were drawn on these rows.
    """
    predictor, (problem, rows) = result.predictor, problem_of(result, timed=True)
    network, family = predictor.network, predictor.family
    labels = torch.as_tensor(result.labels[rows], device=problem.y.device)
    member = one_hot(labels, predictor.n_regions)
    share = member @ (problem.likelihood.mass * (problem.offset * family.log_link).exp())
    apart = torch.eye(len(share)).to(share) - share / share.sum()
    level = apart @ network.posterior.weight[:, 0]
    variance = _variances(network, problem, labels, apart)
    lower, upper = level - _Z * variance.sqrt(), level + _Z * variance.sqrt()
    if learned and len(share) > 1 and not problem.spatial_effect:
        credible, spread = _smooth_levels(problem, labels, apart, level, variance)
        lower = torch.minimum(lower, credible - _Z * spread.sqrt())
        upper = torch.maximum(upper, credible + _Z * spread.sqrt())
    else:  # Bühlmann's credibility
        between = ((level.square() - variance) @ share / share.sum()).clamp_min(0)
        credible = level * between / (between + variance).clamp_min(1e-300)
    found = torch.stack([level, lower, upper, credible], 1).cpu().numpy() * predictor.response.scale
    is_factor = family.name != "gaussian" or result.source.get("log_target")
    names = ["relativity", "rel_lower", "rel_upper", "rel_cred"]
    return pd.DataFrame(np.exp(found) if is_factor else found, columns=names)
