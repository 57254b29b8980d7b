"""The rows that a search sees, and all that is worked out from them once."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from geospclust.model.fields import Field, octaves_size
from geospclust.model.hidden import LINEAR, Hidden
from geospclust.model.kmeans import clusters
from geospclust.model.problem import Problem, one_hot
from geospclust.parallel import together
from geospclust.runtime import search_rng
from geospclust.solvers.borders.guides import Guides
from geospclust.solvers.latent.columns import Columns, functions_for
from geospclust.solvers.latent.observed import Observed
from geospclust.solvers.latent.places import Places
from geospclust.solvers.latent.terms import choose_terms, patches_of
from geospclust.solvers.steps.dense_units import dense_units
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import Estimate, fit_experts
from geospclust.solvers.steps.solution import grow_experts
from geospclust.spatial.links import jittered, links_among, links_of, outermost, triangulated

_EXPERT_ROWS = 4000  # on which the common function's units are chosen
_IDLE = 0.3  # a hidden unit is left out if the data determines less than this share of its weight
_MOST_TERMS = 15  # beside the level
_REACH = 5.0  # standard deviations at which a term is clipped
# The drift in the first so many coefficients has three octaves, in the next two, and in others one.
_FINE_TERMS, _BROAD_TERMS = 4, 9
_FUNCTIONS = (42, 90)  # of the level's drift; a pass costs the square of the columns
# Each further order of the places steadies the score, and costs as much again. So a small map gets
# more of them, and so do the later draws, which are made only if the answer is close.
_FIRST_VISITS, _LATER_VISITS, _MOST_ORDERS = 2500, 13_000, 8


class Sample(Observed):
    """The model that scores borders: one expert, and a few terms that may jump or drift.

    Parameters
    ----------
    steady : bool
        Whether the score is to be reported, and so is worth several orders of the places.

    Attributes
    ----------
    site, points, triangles : ndarray
        Each row's place, the places, and their triangulation.
    true_points : ndarray
        The places with no gap closed. The fields use these, or a smooth change across a gap would
        look like a step.
    part : ndarray, (n,)
        Each row's unit, or else its place. Partitions label the ``parts``, which ``links`` join.
    outer : ndarray
        The parts at the edge of the map.
    guides : Guides or None
        Any known lines.
    """

    def __init__(
        self, problem: Problem, draw: int = 0, ties: bool = True, steady: bool = True
    ) -> None:
        self._most_orders = _MOST_ORDERS if steady else 1
        rng = search_rng("terms", draw)
        # The covariates are put in an order of their own, so that the user's cannot matter.
        self._order = (problem.x.T @ problem.y.new_tensor(rng.normal(size=len(problem)))).argsort()
        varying = None if problem.varying is None else problem.varying[self._order]
        self.problem = replace(problem, x=problem.x[:, self._order], varying=varying)
        together(lambda: self._fit_expert(rng), self._link_places)
        super().__init__(self.problem, self.pooled, self.noise, draw, ties)
        self._choose_terms(self._expert.posterior.weight)

    def _fit_expert(self, rng: np.random.Generator) -> None:
        some = self.problem.sample(_EXPERT_ROWS, rng)
        patches = clusters(some.s, min(10, len(some) // 30 + 1), rng)
        design, expert = grow_experts(some, torch.ones_like(some.y)[None], patches, True)
        self._use(design.hidden, expert)

    def _link_places(self) -> None:
        problem = self.problem
        self.site = problem.sites.index.cpu().numpy()
        self.points = problem.plane
        self.true_points = jittered(problem.true_places)
        self.triangles = triangulated(self.points)
        self.links = links_of(self.triangles, len(self.points))
        self._patches = patches_of(problem)
        self.part, self.parts = problem.parts.index.cpu().numpy(), len(problem.parts)
        self.outer = np.unique(self.part[np.isin(self.site, outermost(self.triangles))])
        if problem.unit is not None:
            self.links = links_among(self.points, self.site, self.part)
        self.guides = None if problem.lines is None else Guides(self, problem.lines)

    def _use(self, hidden: Hidden, expert: Estimate) -> None:
        self._hidden, self._expert, self._units = hidden, expert, hidden(self.problem.x)
        self.pooled = (expert.posterior.weight[0] @ self._units).cpu().numpy()
        self.noise = float(expert.noise)
        prior = expert.prior
        spread = (prior.common + prior.deviation[0])[prior.group]
        measured = 1 - expert.posterior.covariance[0].diagonal() / spread
        self._used = (measured > _IDLE) | (prior.kind[prior.group] <= LINEAR)

    def _choose_terms(self, weights: Tensor) -> None:
        """Among the hidden units and the functions with these weights, ``(F, D)``.

        The plain expert's function is on offer since much of it may be regions in disguise.
        """
        prior, self._functions = self._expert.prior, weights
        for name in ("places", "columns"):  # which depend on the terms
            vars(self).pop(name, None)
        free = prior.free[prior.group]
        each = torch.eye(len(free), dtype=weights.dtype, device=free.device)[1:][free[1:]]
        mixing = torch.cat([each, weights * free])
        values = mixing @ self._units
        spread = values.std(1)
        varies = spread > 1e-6
        mixing, values = mixing[varies], values[varies]
        mixing[:, 0] -= values.mean(1)
        mixing /= spread[varies, None]
        columns = self._terms_of(mixing, self._units)[:, 1:]
        lines = (mixing[:, 1 : 1 + self.problem.x.shape[1]] != 0).sum(1) == 1
        lines &= (mixing[:, 1:] != 0).sum(1) == 1
        response, noise = self.working(self.pooled, self.noise)
        weight = noise.precision(self.noise)
        chosen = choose_terms(
            columns, lines.cpu().numpy(), response - self.pooled, weight, self._patches, _MOST_TERMS
        )
        self._mixing = mixing[chosen]
        self.terms = self._terms_of(self._mixing, self._units)

    @staticmethod
    def _terms_of(mixing: Tensor, units: Tensor) -> np.ndarray:
        terms = torch.cat([units[:1], (mixing @ units).clamp_(-_REACH, _REACH)])
        return terms.T.contiguous().cpu().numpy()

    @cached_property
    def places(self) -> Places:  # type: ignore[override]
        cluster = None if self.problem.cluster is None else self.problem.cluster.cpu().numpy()
        rng = search_rng("order of places", self.draw)
        visits = _LATER_VISITS if self.draw else _FIRST_VISITS
        orders = int(np.clip(visits // len(self.points), 1 + bool(self.draw), self._most_orders))
        terms = self.terms[:, 1:]
        return Places(self.true_points, self.site, terms, _FINE_TERMS, orders, rng, cluster)

    def _common(self, units: Tensor, terms: np.ndarray) -> np.ndarray:
        """The common function's columns, for rows with these hidden units and terms."""
        return np.hstack([units[self._used].T.cpu().numpy(), terms])

    @cached_property
    def columns(self) -> Columns:  # type: ignore[override]
        rows, count = self.terms.shape
        functions = functions_for(rows, *_FUNCTIONS)
        places = torch.from_numpy(self.true_points)
        field = Field.over(places, functions, search_rng("knots of the drift", self.draw))
        basis = field.basis(places).T.contiguous().numpy()
        octaves = [1 + (j < _FINE_TERMS) + (j < _BROAD_TERMS) for j in range(count - 1)]
        sizes = np.array([octaves_size(each) for each in octaves], dtype=np.int64)

        prior = self._expert.prior
        spread = (prior.common + prior.deviation[0]).cpu().numpy()
        # Each term has a variance of its own, as its jump has. Otherwise any regions at all would
        # gain, by lending one to a coefficient that is much larger than the rest.
        kind = np.r_[prior.kind.cpu().numpy(), np.full(count, int(prior.kind.max()) + 1)]
        group = np.r_[prior.group[self._used].cpu().numpy(), len(spread) + np.arange(count)]
        grouping = np.r_[spread.clip(1e-4), np.full(count, 0.1)], group, kind
        common = self._common(self._units, self.terms)
        return Columns(common, grouping, basis, self.site, self.terms, sizes)

    def elsewhere(self, x: Tensor, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms of other rows, and their common function under these shared weights."""
        units = self._hidden(x[:, self._order])
        terms = self._terms_of(self._mixing, units)
        return terms, self._common(units, terms) @ self.columns.of_given(weights)

    def within(self, labels: np.ndarray) -> Sample:
        """The same rows, with terms chosen again with these regions as patches too.

        A curve that only a thin region has is lost in patches that straddle its borders.
        """
        other = copy(self)
        other._patches = [*self._patches, labels[self.part]]
        other._choose_terms(self._functions)
        return other

    def enriched(self, labels: np.ndarray, width: int) -> Sample | None:
        """The same rows with the dense units that these regions need; None if they need none.

        Without them, a function too rich for curves and products would pass for noise.
        """
        problem, rng = self.problem, search_rng("dense units of the search", self.draw)
        member = one_hot(
            torch.as_tensor(labels[self.part], device=problem.y.device), labels.max() + 1
        )
        design = Design(problem, self._hidden, exact=True)
        plain = fit_experts(design, member, rounds=2)
        dense = dense_units(design, plain, member, width, rng, exact=True)
        if not len(dense):
            return None
        design, other = Design(problem, replace(self._hidden, dense=dense), True), copy(self)
        each, one = (fit_experts(design, v, rounds=2) for v in (member, member.sum(0, True)))
        other._use(design.hidden, one)
        other._choose_terms(torch.cat([each.posterior.weight, one.posterior.weight]))
        return other
