"""The model that zones summarise: one region, and a spatial effect that is fit to be mapped."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.kriging import Kriging
from geospclust.model.network import Network
from geospclust.model.problem import Problem
from geospclust.model.weights import Weights
from geospclust.solvers.final_fit import fit_network
from geospclust.solvers.steps.solution import Solution

_NO_RANGE = 1e-5  # a part of the rough field with less, on the standard map, is a place's own level
_BROAD = 42  # of the drift's functions, which make a covariate's broad pattern
# The prior variance of the gap between a covariate's effect among neighbours and across the map.
# More would let a covariate that hardly varies among neighbours lose its effect by chance.
_GAP_VARIANCE = 0.01


def _without_own_levels(kriging: Kriging) -> Kriging | None:
    """The rough field, with each place's own level counted as noise."""
    is_shared = np.greater(kriging.ranges, _NO_RANGE)
    shares = np.array(kriging.shares)[is_shared]
    kept = float(shares.sum())
    if not kept:
        return None
    return replace(
        kriging,
        nugget=(kriging.nugget + 1 - kept) / kept,
        variance=kriging.variance * kept,
        shares=tuple(shares / kept),
        ranges=tuple(np.array(kriging.ranges)[is_shared]),
    )


def _among_neighbours(problem: Problem, network: Network, rough: Tensor) -> Network:
    """The model with the slopes that hold among neighbours, by Mundlak's correction.

    The drift's prior takes it to be unrelated to the covariates, so a covariate that follows the
    level takes up part of it. What each covariate has beyond its broad pattern is free of that.
    The residuals' slope on it is added to the covariate's, and the pattern's share to the level.
    """
    assert network.field is not None
    eta = network.eta(problem.x, problem.s, rough)[0] + problem.offset
    score, weight = problem.likelihood.slope(eta, network.noise[0])
    sites = problem.sites
    lines = problem.x.T
    basis = network.field.basis(sites.places, _BROAD)
    gram = basis * sites.total(weight) @ basis.T
    patterns = sites.total(lines * weight) @ basis.T @ torch.linalg.pinv(gram, hermitian=True)
    local = lines - (patterns @ basis)[:, sites.index]
    dispersion = (score.square() / weight.clamp_min(1e-300)).mean().clamp_min(1e-9)
    prior = torch.ones_like(lines[:, 0]) * _GAP_VARIANCE / dispersion
    gap = Weights(local * weight @ local.T, local @ score, prior).mean
    experts = network.posterior.weight.clone()
    experts[0, 1 : 1 + len(gap)] += gap
    shared = network.posterior.shared.clone()
    shared[: len(basis)] -= gap @ patterns
    return replace(network, posterior=replace(network.posterior, weight=experts, shared=shared))


def smooth_model(problem: Problem, plain: Solution, is_crowded: bool) -> tuple[Network, Tensor]:
    """The whole model, from a ``plain`` expert for one region, and its rough field at the rows.

    Unless places are crowded with rows, a place's own level is that of one house or so. It is then
    left out, or zones would follow single responses.
    """
    labels = torch.zeros_like(problem.y).long()
    network = fit_network(problem, plain, labels, insist=True)[0]
    if network.kriging is not None and not is_crowded:
        network = replace(network, kriging=_without_own_levels(network.kriging))
    rough = network.rough(problem.s)[0]
    return _among_neighbours(problem, network, rough), rough
