"""Fitting a smooth field beside the experts, with slopes for the terms that need them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.fields import MOST_OCTAVES, Field, octaves_size, term_values
from geospclust.model.hidden import Hidden
from geospclust.model.problem import Problem
from geospclust.solvers.steps.design import Design, repeats_places
from geospclust.solvers.steps.experts import Estimate, fit_experts
from geospclust.solvers.steps.screening import SIGNIFICANT, row_scores, varying_over_map

# Leave-one-out log-likelihood that a field must add, and more for each term picked from among many.
_USEFUL_FIELD, _USEFUL_TERM = 5.0, 3.0
_FIRST_TERMS, _MOST_TERMS = 6, 9  # the cost grows with the square of their number
_IDLE = 4.0  # effective degrees of freedom
_OCTAVES = 3  # that a slope starts with
_SATURATED = 0.4  # a slope gets a further octave if the data determines this share of its last


def _lines(p: int, like: Tensor) -> Tensor:
    covariate = torch.arange(p, device=like.device)
    return torch.stack([covariate, torch.ones_like(covariate), torch.full_like(covariate, -1)])


def _bends(hidden: Hidden) -> Tensor:
    """The curves and products whose strength might drift."""
    curved, (first, second) = hidden.curved, hidden.pairs
    curves = [torch.stack([curved, 0 * curved + degree, 0 * curved - 1]) for degree in (2, 3)]
    return torch.cat([*curves, torch.stack([first, 0 * first + 1, second])], dim=1)


def _with_more_terms(
    field: Field,
    design: Design,
    estimate: Estimate,
    member: Tensor,
    first: bool,
    rng: np.random.Generator,
) -> Field:
    """Add the terms on which the residuals lean differently from place to place.

    Lines come first. Until they are fitted, their drift would pass for that of the bends.
    """
    problem, bar = design.problem, SIGNIFICANT
    terms = _lines(design.hidden.covariates, problem.x)
    if not first:
        terms = torch.cat([terms, _bends(design.hidden)], dim=1)
        terms = terms[:, ~(terms[..., None] == field.terms[:, None]).all(0).any(1)]
        bar += np.log(max(terms.shape[1], 1)) / 2
    scores = row_scores(problem, estimate, member)
    significance = varying_over_map(term_values(terms, problem.x), scores, problem.s, rng)
    room = (_FIRST_TERMS if first else _MOST_TERMS) - len(field.sizes)
    best = significance.argsort(descending=True)[: max(room, 0)]
    best = best[significance[best] > bar]
    sizes = torch.cat([field.sizes, torch.full_like(best, octaves_size(_OCTAVES))])
    return field.with_terms(torch.cat([field.terms, terms[:, best]], dim=1), sizes)


def with_free_terms(field: Field, problem: Problem, hidden: Hidden) -> Field:
    """With a drifting line and bend for each covariate that may vary, needed or not."""
    terms = torch.cat([_lines(hidden.covariates, problem.x), _bends(hidden)], dim=1)
    wanted = (terms[1] < 3) & (terms[2] < 0)
    terms = terms[:, wanted if problem.varying is None else wanted & problem.varying[terms[0]]]
    terms = terms[:, :_MOST_TERMS]
    return field.with_terms(terms, torch.full_like(terms[0], octaves_size(_OCTAVES + 1)))


def _with_local_trends(
    field: Field, design: Design, estimate: Estimate, member: Tensor, rng: np.random.Generator
) -> Field:
    """Add the line and the bends in time on which the residuals lean differently over the map."""
    problem, time = design.problem, design.hidden.covariates
    terms = field.terms.new_tensor([[time] * 3, [1, 2, 3], [-1] * 3])
    scores = row_scores(problem, estimate, member)
    if repeats_places(problem):  # what a place always has is no trend
        scores = scores - problem.sites.mean(scores)[problem.sites.index]
    needed = varying_over_map(term_values(terms, problem.x), scores, problem.s, rng) > SIGNIFICANT
    sizes = torch.cat([field.sizes, torch.full_like(terms[0, needed], octaves_size(_OCTAVES))])
    return field.with_terms(torch.cat([field.terms, terms[:, needed]], dim=1), sizes)


def _with_finer_slopes(field: Field, estimate: Estimate) -> Field:
    group, measured, sizes = field.group, estimate.field_dof, field.sizes.clone()
    for term in range(len(sizes)):
        last = measured[group == (term + 1) * MOST_OCTAVES + _OCTAVES - 1]
        if len(last) and last.mean() > _SATURATED:
            sizes[term] = octaves_size(_OCTAVES + 1)
    return field.with_terms(field.terms, sizes)


def with_richer_field(
    design: Design, estimate: Estimate, member: Tensor, rng: np.random.Generator
) -> tuple[Design, Estimate]:
    """Refit with finer slopes and further terms, if the residuals call for any."""
    field = design.field
    assert field is not None
    richer = _with_more_terms(
        _with_finer_slopes(field, estimate), design, estimate, member, False, rng
    )
    if len(richer.group) == len(field.group):
        return design, estimate
    design, start = (
        Design(design.problem, design.hidden, richer),
        estimate.with_shared(richer.group, extends=True),
    )
    return design, fit_experts(design, member, start, rounds=2, tuning=2)


def fit_field(
    design: Design,
    estimate: Estimate,
    member: Tensor,
    field: Field,
    rng: np.random.Generator,
    rich: bool = True,
) -> tuple[Design, Estimate]:
    """Refit experts that had no field jointly with this one.

    If the problem asks for slopes and the field has none, they are chosen here: in one round, or
    if it is to be ``rich``, in two.
    """
    problem = design.problem
    choose = problem.spatial_slopes and not len(field.sizes) and len(field.knots) > 2
    if choose:
        field = _with_more_terms(field, design, estimate, member, True, rng)
    if problem.trend is not None and len(field.knots) > 2:
        field = _with_local_trends(field, design, estimate, member, rng)
    design = Design(problem, design.hidden, field)
    estimate = fit_experts(design, member, estimate.with_shared(field.group), rounds=2)
    if choose and rich:
        return with_richer_field(design, estimate, member, rng)
    return design, estimate


def with_useful_field(
    design: Design, estimate: Estimate, member: Tensor, field: Field, rng: np.random.Generator
) -> tuple[Design, Estimate]:
    """Add the field, unless rows left out are predicted as well without it."""
    wider, smooth = fit_field(design, estimate, member, field, rng)
    gain = member * (smooth.log_density(design.problem) - estimate.log_density(design.problem))
    assert wider.field is not None
    useful = gain.sum() > _USEFUL_FIELD + _USEFUL_TERM * len(wider.field.sizes)
    return (wider, smooth) if useful else (design, estimate)


def without_idle_terms(design: Design, estimate: Estimate) -> tuple[Design, Estimate]:
    """The design less the slopes that this fit has all but switched off, and a start for it."""
    field = design.field
    if field is None:
        return design, estimate
    used = estimate.field_dof.new_zeros(1 + len(field.sizes))
    kept = used.index_add_(0, field.layout[0], estimate.field_dof) > _IDLE
    kept[0] = True
    if kept.all():
        return design, estimate
    field = field.with_terms(field.terms[:, kept[1:]], field.sizes[kept[1:]])
    shared = estimate.prior.shared.view(-1, MOST_OCTAVES)[kept].flatten()
    prior = replace(estimate.prior, field_group=field.group, shared=shared)
    return Design(design.problem, design.hidden, field), replace(estimate, prior=prior)
