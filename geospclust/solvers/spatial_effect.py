"""Fitting the experts jointly with the drift and the rough field, and keeping what is needed.

The variances are learned on a sample. The weights then come from all the rows, a strip at a time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.hidden import DENSE, Hidden
from geospclust.model.kriging import Kriging
from geospclust.model.monotone import monotone
from geospclust.model.posterior import Posterior
from geospclust.model.problem import Problem, own
from geospclust.model.weights import Weights, tuned
from geospclust.parallel import pieces
from geospclust.runtime import search_rng
from geospclust.solvers.borders.outcome import LEVEL, Changes
from geospclust.solvers.latent.evidence import Fit, Linearised, Residuals, settled
from geospclust.solvers.latent.places import RANGES
from geospclust.solvers.latent.whole_model import Terms, Whole
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.neighbours import nearest
from geospclust.solvers.steps.solution import SHAPING_ROWS, Solution
from geospclust.spatial.links import links_of, triangulated

_SAMPLE_ROWS = (5000, 10_000)  # between these, a third of the rows; more do not predict better
_PASSES = 4  # over the sample, or half as many if the other rows are to follow
_UPDATES = 3  # of the variances, once all rows are in
_CONVINCING = 6.0  # log evidence. Terms are picked and variances fitted, so chance gives 2 or 3
_WORTH_KEEPING = 1.0  # log evidence that a slope's drift must add
_SLIGHT = 0.25  # a difference in level that is under this share of that in the slopes is not named
_READ = 0.2  # a dense unit reads the covariates that have this share of its largest weight
_AT_ONE_PLACE = 1e-6  # the range of a place's own level, in distances between neighbours
_LEAST_NUGGET = 1e-3  # of the rough field's variance


@dataclass(frozen=True)
class SpatialEffect:
    """The posterior of the experts, the drift and the rough field.

    Attributes
    ----------
    response, precision : Tensor, (n,)
        Each row's working response, without the offset, and the precision of its noise.
    noise : float
        In the family's own terms.
    """

    posterior: Posterior
    field: Field | None
    kriging: Kriging | None
    response: Tensor
    precision: Tensor
    noise: float
    dof: float


@dataclass(frozen=True)
class _Equations:
    """The normal equations of some rows.

    Attributes
    ----------
    response, precision, noise
        As for ``SpatialEffect``.
    variances, spacing
        The rough field's, as in ``Roughness`` and ``Places``.
    has_fields : bool
        Whether the drift and the rough field are to be kept.
    """

    gram: np.ndarray
    target: np.ndarray
    response: np.ndarray
    precision: np.ndarray
    variances: np.ndarray
    noise: float
    spacing: float
    has_fields: bool = True

    @classmethod
    def of(cls, model: Linearised) -> _Equations:
        share = model.spread.efficiency
        variances = model.fit.roughness.variances
        precision = model.innovations.weight
        problem = model.sample.problem
        is_weighted = isinstance(problem.likelihood.weight, Tensor)
        if not (model.sample.known_noise or problem.repeats_places or is_weighted):
            # Nothing tells a place's own level from noise. As a level it would copy the response.
            precision = 1 / (1 / precision + variances[-2])
            variances = np.r_[variances[:-2], 0, variances[-2:].sum()]
        noise = model.fit.noise if model.sample.known_noise else variances[-1]
        rows = model.response, precision
        return cls(
            share * model.gram,
            share * model.along,
            *rows,
            variances,
            noise,
            model.sample.places.spacing,
        )

    def __add__(self, other: _Equations) -> _Equations:
        share = len(other.response) / (len(self.response) + len(other.response))
        return _Equations(
            self.gram + other.gram,
            self.target + other.target,
            np.r_[self.response, other.response],
            np.r_[self.precision, other.precision],
            self.variances + share * (other.variances - self.variances),
            self.noise + share * (other.noise - self.noise),
            self.spacing,
        )

    def parts(self) -> dict[float, float]:
        """The rough field's variance at each range. A place's own level has the least of ranges."""
        parts = {_AT_ONE_PLACE: self.variances[-2]}
        if self.has_fields:
            parts |= dict(zip(RANGES, self.variances, strict=False))
        return {self.spacing * reach: float(size) for reach, size in parts.items() if size > 0}


def _has_rough_level(rows: Whole, fit: Fit) -> bool:
    """Whether the data is far less likely if the level neither drifts nor is rough."""
    shared = np.where(rows.columns.term == 0, 1e-12, fit.shared)
    roughness = fit.roughness.without_field()
    bare = replace(fit, roughness=roughness, shared=shared, rough=0 * fit.rough)
    for _ in range(_UPDATES):
        bare = Linearised(rows, bare).refitted(bare)
        if bare.evidence > fit.evidence - _CONVINCING:
            return False
        bare = replace(bare, roughness=bare.roughness.weakened(0, slopes=True), shared=shared)
    return True


def _neighbours_agree(problem: Problem, labels: Tensor, terms: Terms) -> bool:
    """Whether plain experts miss alike at neighbouring places, by a score test on all the rows.

    It shows a field that is too faint for the sample. A place's own level does not count.
    """
    problem, plain = problem.capped(), terms.plain
    eta = own(Design(problem, terms.hidden, exact=True).combined(plain.posterior.weight), labels)
    score, weight = problem.likelihood.slope(eta + problem.offset, own(plain.noise, labels))
    sites = problem.sites
    z = (sites.total(score) / sites.total(weight).clamp_min(1e-300).sqrt()).cpu().numpy()
    links = links_of(triangulated(problem.plane), len(sites))
    products = (z - z.mean())[links].prod(axis=0)
    return bool(products.sum() > math.sqrt(2 * _CONVINCING) * np.linalg.norm(products))


def _on_all_rows(
    problem: Problem, labels: Tensor, terms: Terms, sample: Whole, fit: Fit
) -> _Equations:
    """The rows are sorted by place, so runs of them are strips, which hardly share any field."""
    total = None
    for strip in pieces(len(problem), SHAPING_ROWS):
        part = problem.take(torch.arange(strip.start, strip.stop, device=labels.device))
        rows = Whole(part, labels[strip], terms, sample.places.spacing)
        start = replace(
            fit,
            smooth=rows.columns.values @ fit.weights,
            rough=fit.rough[nearest(sample.problem.s, part.s).cpu().numpy()],
            roughness=replace(fit.roughness, sizes=np.zeros((2, len(rows.places)))),
        )
        residuals = Residuals(rows, start)
        found = _Equations.of(
            Linearised(rows, residuals.improved(start, residuals.residual(start)))
        )
        total = found if total is None else total + found
    assert total is not None
    return total


def _read_by_units(hidden: Hidden) -> np.ndarray:
    """Which covariates, and any time, each hidden unit depends on much: ``(D, p)``."""
    group, kind = hidden.layout()
    reads = hidden.reads()
    size = hidden.dense[:, :-1].abs()
    reads[kind == DENSE, : hidden.covariates] = size > _READ * size.amax(1, keepdim=True)
    return reads[group, : hidden.covariates + 1].cpu().numpy()


def _changes(terms: Terms, weights: Weights) -> Changes:
    """What the data needs to drift, and to differ among the regions."""
    surface = terms.surface
    covariate, _, partner = terms.field.terms.cpu().numpy()
    reads = _read_by_units(terms.hidden)
    name = math.log(reads.shape[1])  # what it costs to name a covariate
    bar = _CONVINCING + name
    drifting = [LEVEL] * (weights.needed(surface == 0) > _CONVINCING)
    for j in range(reads.shape[1]):
        alone = 1 + np.flatnonzero((covariate == j) & (partner < 0))
        with_products = 1 + np.flatnonzero((covariate == j) | (partner == j))
        gains = [weights.needed(np.isin(surface, slopes)) for slopes in (alone, with_products)]
        drifting += [j] * (max(gains[0], gains[1] - name) > bar)  # a product names a partner too
    count = len(terms.means)
    if count == 1:
        return Changes(drifting, [])

    unit = terms.deviations[1]
    columns = len(reads) + np.arange(len(unit))
    is_deviation = np.isin(np.arange(len(surface)), columns)
    mean = weights.mean.numpy()[is_deviation]
    first = terms.departure(0)
    levels = []  # each on its region's own rows, unless it is slight beside the slopes' difference
    for k in range(1, count):
        difference = terms.departure(k) - first
        level = terms.means[k] @ difference
        levels.append(level * (abs(level @ mean) > _SLIGHT * np.linalg.norm(difference[1:] @ mean)))
    jumping = [LEVEL] * (weights.needed(is_deviation, np.array(levels)) > _CONVINCING)
    for j in np.flatnonzero(reads[unit].any(axis=0)).tolist():
        its = unit[reads[unit, j]]
        is_alike = its[:, None] == its  # regions that all depart alike in a unit do not differ
        apart = np.eye(len(its)) - is_alike * (is_alike.sum(axis=0) == count) / count
        gain = weights.needed(np.isin(np.arange(len(surface)), columns[reads[unit, j]]), apart)
        jumping += [j] * (gain > bar)
    return Changes(drifting, jumping)


def _kriging(
    problem: Problem, residual: Tensor, precision: Tensor, parts: dict[float, float]
) -> Kriging | None:
    """Rows at one place count as one residual. ``parts`` has the variance at each range."""
    sites, variance = problem.sites, sum(parts.values())
    if not parts or len(sites) < 2:
        return None
    total = sites.total(precision)
    mean = sites.total(precision * residual) / total
    shares = tuple(each / variance for each in parts.values())
    return Kriging(sites.places, mean, 1 / total / variance, variance, shares, tuple(parts))


def _kept(
    problem: Problem, labels: Tensor, terms: Terms, equations: _Equations, weights: Weights
) -> SpatialEffect:
    """The posterior with these terms, from the equations and the variances of all the terms."""
    surface = terms.surface
    slopes = [
        j
        for j in range(len(terms.field.sizes))
        if problem.by_response or weights.needed(surface == 1 + j) > _WORTH_KEEPING
    ]
    field = terms.field.with_terms(terms.field.terms[:, slopes], terms.field.sizes[slopes])
    has_drift = equations.has_fields and not problem.is_regimes
    kept = np.isin(surface, [-1, 0, *(1 + j for j in slopes)] if has_drift else [-1])
    weights = Weights(equations.gram[kept][:, kept], equations.target[kept], weights.prior[kept])
    posterior, levels = terms.posterior(weights)
    posterior, drift = monotone(
        posterior,
        partial(terms.times_covariance, weights),
        terms.hidden,
        problem.forms,
        field if has_drift else None,
        problem.sites.places,
    )

    smooth = own(Design(problem, terms.hidden, exact=True).combined(posterior.weight), labels)
    if drift is not None:
        smooth += drift.surface(posterior.shared, problem.x, problem.s)
    if problem.cluster is not None:
        of_group = np.zeros(int(problem.cluster.max()) + 1)
        of_group[terms.groups] = levels
        smooth += smooth.new_tensor(of_group)[problem.cluster]
    parts = equations.parts()
    response = smooth.new_tensor(equations.response)
    precision = 1 / smooth.new_tensor(1 / equations.precision + _LEAST_NUGGET * sum(parts.values()))
    return SpatialEffect(
        posterior,
        drift,
        _kriging(problem, response - smooth, precision, parts),
        response,
        precision,
        equations.noise,
        float(weights.measured.sum()),
    )


def fit_spatial_effect(
    problem: Problem, labels: Tensor, plain: Solution, insist: bool = False
) -> tuple[SpatialEffect | None, Changes]:
    """The whole model, from ``plain`` experts for these regions, and what it shows to change.

    If nothing drifts, the fields are dropped, unless the caller must ``insist`` on them. What is
    left is of use only where places repeat, and so may have levels of their own.
    """
    count = int(np.clip(len(problem) // 3, *_SAMPLE_ROWS))
    some = problem.draw(count, search_rng("rows to search"))
    sample = problem.take(some).capped()
    terms = Terms.of(sample, labels[some], plain)
    rows = Whole(sample, labels[some], terms)
    fit = settled(rows, Fit.initial(rows), _PASSES // (1 + (len(sample) < len(problem))))

    def tested(equations: _Equations) -> tuple[Weights, Changes]:
        columns = rows.columns
        grouping = fit.shared, columns.group, columns.kind
        weights = tuned(equations.gram, equations.target, *grouping, _UPDATES, columns.least)[0]
        return weights, _changes(terms, weights)

    equations = _Equations.of(Linearised(rows, fit))
    weights, changes = tested(equations)
    if LEVEL not in changes.drifting and _has_rough_level(rows, fit):
        changes.drifting.append(LEVEL)
    has_more = len(sample) < len(problem) and problem.cluster is None
    if LEVEL not in changes.drifting and has_more:
        changes.drifting.extend([LEVEL] * _neighbours_agree(problem, labels, terms))
    is_wanted = insist or changes.drifting or problem.repeats_places
    if not is_wanted and len(problem) > SHAPING_ROWS:  # too many to go through for a faint drift
        return None, changes
    if len(sample) < len(problem) or problem.family.has_long_tail:
        equations = _on_all_rows(problem, labels, terms, rows, fit)
        weights, more = tested(equations)
        if not problem.family.has_long_tail:  # where huge amounts fall is no evidence
            changes = Changes(sorted({*changes.drifting, *more.drifting}), more.jumping)
    equations = replace(equations, has_fields=insist or bool(changes.drifting))
    effect = _kept(problem, labels, terms, equations, weights)
    is_useful = equations.has_fields or (problem.repeats_places and effect.kriging is not None)
    return effect if is_useful else None, changes
