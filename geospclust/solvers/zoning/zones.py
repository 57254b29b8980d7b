"""Cutting a smooth model into zones.

Zones minimise their squared distance from the smooth model, plus a price for the length of their
borders. The smooth model has averaged the noise away, so no row's own response has much say in its
zone. The experts are then fitted to the real responses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from geospclust.errors import InputError
from geospclust.model.fields import term_values
from geospclust.model.gate import Gate
from geospclust.model.hidden import Hidden
from geospclust.model.problem import Problem, one_hot
from geospclust.model.votes import Votes
from geospclust.runtime import search_rng
from geospclust.solvers.settings import EM
from geospclust.solvers.settled_regions import given_regions
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import fit_experts
from geospclust.solvers.steps.neighbours import Averager, nearest
from geospclust.solvers.steps.solution import SHAPING_ROWS, Solution, Summarised
from geospclust.solvers.zoning.smooth import smooth_model
from geospclust.spatial.agglomeration import Clusters
from geospclust.spatial.constraints import Cells, Limits
from geospclust.spatial.links import links_among, without_gaps

_NEIGHBOURS = 16
_REPEATS = 10  # times as many rows are used where they share places
# A link costs this times spatial_penalty, in variances of what location adds to one place. Maps
# with fewer or more places than the second pair are priced as if they had so many.
_PRICE, _PLACES = 3.0, (2500, 20_000)
_COMPACT = 0.3  # times spatial_penalty: what distance from a contiguous zone's centre counts for
_SURE = 6.0  # log-odds of a place's own zone
_SOFT, _SHARP = 0.4, 0.1  # the votes' softness for lone rows, and for places with many


@dataclass(frozen=True)
class Zones:
    """A partition of a smooth model's rows.

    Attributes
    ----------
    cell_labels : ndarray, optional
        Each cell's zone, if the zones are made of cells.
    """

    labels: Tensor
    votes: Votes
    cell_labels: np.ndarray | None = None


class Zoner:
    """Makes any number of zones from one smooth model.

    Parameters
    ----------
    cells : callable, optional
        Gives the cells and the rules that zones must obey, for the whole problem's rows.

    Attributes
    ----------
    problem, rows
        The rows that the model was fitted to, and their positions in the whole problem.
    network : Network
        The whole model with one region. Its slopes drift if those of the zones may differ.
    """

    def __init__(self, whole: Problem, settings: EM, cells: Callable[[], Cells] | None) -> None:
        self.whole = whole
        self._cells = cells
        is_crowded = 2 * len(whole.sites) <= len(whole)  # so that further rows cost little
        self.rows = whole.draw(SHAPING_ROWS * (_REPEATS if is_crowded else 1), search_rng("zones"))
        self._softness = _SOFT if whole.unit is None and not is_crowded else _SHARP
        problem = whole.capped().take(self.rows)
        problem = replace(problem, spatial_effect=True, spatial_slopes=not whole.is_level_only)
        labels = torch.zeros_like(self.rows)
        self.problem = problem
        self.plain = given_regions(problem, labels, 1, settings)
        self.network, rough = smooth_model(problem, self.plain, is_crowded)
        self._coefficients, self._terms = self._located(problem, rough)
        self.eta = self.network.eta(problem.x, problem.s, rough)[0] + problem.offset
        self.information = problem.likelihood.information(self.eta, self.network.noise[0])

    def _located(self, rows: Problem, rough: Tensor) -> tuple[Tensor, Tensor]:
        """The local coefficients that zones are to summarise, and their terms: both ``(q, n)``."""
        field = self.network.field
        assert field is not None
        coefficients = field.surfaces(self.network.posterior.shared, rows.s)
        coefficients[0] += rough
        terms = torch.cat([torch.ones_like(rows.y)[None], term_values(field.terms, rows.x)])
        free = torch.ones_like(terms[:, 0], dtype=torch.bool)
        free[0] = not rows.by_response
        if rows.varying is not None:
            free[1:] = rows.varying[field.terms[0]]
        return coefficients[free], terms[free]

    def common(self, rows: Problem) -> tuple[Tensor, Tensor]:
        """At any rows, the linear predictor without what the zones summarise, and with it."""
        rough = self.network.rough(rows.s)[0]
        eta = self.network.eta(rows.x, rows.s, rough)[0] + rows.offset
        coefficients, terms = self._located(rows, rough)
        return eta - (coefficients * terms).sum(0), eta

    def departures(self, labels: Tensor, count: int, are_learned: bool) -> Tensor:
        """Each zone's level and slopes beyond the model's common function, ``(K, 1 + p)``."""
        member = one_hot(labels, count)
        if are_learned and self.problem.is_level_only:
            weight = member * self.information
            level = weight @ self._coefficients[0] / weight.sum(1).clamp_min(1e-300)
            return torch.nn.functional.pad(level[:, None], (0, self.problem.x.shape[1]))
        common = self.eta - (self._coefficients * self._terms).sum(0)
        linear = Design(replace(self.problem, offset=common), Hidden.linear(self.problem.x))
        start = self.plain.estimate.restarted(linear, count)
        return fit_experts(linear, member, start, rounds=2, tuning=2).posterior.weight

    def _around(self, values: Tensor) -> Tensor:
        """Values ``(..., n)`` averaged over the places round each row, whose own are chance."""
        sites = self.problem.sites
        return Averager(sites.places, _NEIGHBOURS)(sites.mean(values))[..., sites.index]

    @cached_property
    def _equations(self) -> tuple[Tensor, Tensor]:
        """Each row's normal equations for its local coefficients, scaled to a variance of one.

        The level is taken at the covariates that are usual nearby, and slopes act on departures
        from those. Else slopes could stand in for levels, in many ways that fit about as well.
        """
        coefficients = self._coefficients.clone()
        weight = self.information
        gram = self._terms[:, None] * self._terms
        if len(gram) > 1 or self.problem.by_response:
            gram = self._around(gram)
        if not self.problem.by_response:
            usual = gram[0]
            coefficients[0] = (coefficients * usual).sum(0)
            gram = gram - usual[:, None] * usual
            gram[0, 0] = 1
        gram = (gram * weight / weight.sum()).permute(2, 0, 1)
        along = (gram @ coefficients.T[..., None])[..., 0]
        coefficients = coefficients.T - torch.linalg.lstsq(gram.sum(0), along.sum(0)).solution
        along = (gram @ coefficients[..., None])[..., 0]
        return gram, along / (along * coefficients).sum().clamp_min(1e-300).sqrt()

    def _clusters_of(self, cells: Cells) -> Clusters:
        problem = self.problem
        count, index = len(cells.size), self.rows.new_tensor(cells.of_row)

        def total(values: Tensor) -> np.ndarray:
            return (
                values.new_zeros(count, *values.shape[1:])
                .index_add_(0, index, values)
                .cpu()
                .numpy()
            )

        weight = self.information / self.information.sum()
        gram, along, held, moment = map(
            total, (*self._equations, weight, weight[:, None] * problem.s)
        )
        places = moment / np.where(held > 0, held, np.nan)[:, None]
        links = without_gaps(np.array(sparse.triu(cells.adjacency, 1).nonzero()), places)
        adjacency = sparse.csr_array((np.ones(links.shape[1]), tuple(links)), (count, count))
        dial = problem.penalties.spatial
        if cells.limits.contiguous and dial:
            terms, axes, pull = along.shape[1], moment.shape[1], _COMPACT * dial
            gram, along = np.pad(gram, [(0, 0), (0, axes), (0, axes)]), np.c_[along, pull * moment]
            gram[:, terms:, terms:] = pull * held[:, None, None] * np.eye(axes)
        price = _PRICE * dial / np.sqrt(np.clip(len(problem.sites), *_PLACES) * (held > 0).sum())
        # With no price at all, a cell with no rows would have no reason to join its neighbours.
        return Clusters(
            replace(cells, adjacency=adjacency + adjacency.T), gram, along, price + 1e-12
        )

    @cached_property
    def _of_parts(self) -> Clusters:
        problem = self.problem
        site, part = (groups.index.cpu().numpy() for groups in (problem.sites, problem.parts))
        links = links_among(problem.plane, site, part)
        adjacency = sparse.csr_array((np.ones(links.shape[1]), tuple(links)), (part.max() + 1,) * 2)
        return self._clusters_of(Cells(adjacency, np.bincount(part) * 1.0, part, Limits()))

    @cached_property
    def _of_cells(self) -> tuple[Clusters, np.ndarray]:
        """The clusters of the map's cells, and the cell of each of the whole problem's rows."""
        assert self._cells is not None
        cells = self._cells()
        fitted = replace(cells, of_row=cells.of_row[self.rows.cpu().numpy()])
        return self._clusters_of(fitted), cells.of_row

    def _votes(self, labels: Tensor, count: int) -> Votes:
        sites = self.problem.sites
        scores = _SURE * sites.mean(one_hot(labels, count)).float()
        return Votes(sites.places, scores, 0.0, self._softness)

    def zones(self, count: int, contiguous: bool, obeyed: Callable[[Tensor], bool]) -> Zones:
        """``obeyed`` says whether labels of the smooth model's rows keep the size limits."""
        rows, parts = self.rows, self.problem.parts
        if count > len(parts):
            raise InputError(f"There are too few places or units for {count} zones. Ask for fewer.")
        if not contiguous:
            labels = rows.new_tensor(self._of_parts.of_count(count))[parts.index]
            if self._cells is None or obeyed(labels):
                return Zones(labels, self._votes(labels, count))
        clusters, cell = self._of_cells
        owner = clusters.within_limits(clusters.of_count(count))
        labels = rows.new_tensor(owner[cell])[rows]
        return Zones(labels, self._votes(labels, count), owner)

    def solution(self, zones: Zones) -> Solution:
        """Full experts for these zones, on all the rows."""
        problem, gate, count = self.whole, Gate.of_votes(zones.votes), len(zones.votes.scores)
        log_prob = gate.log_prob(problem.sites.places)[:, problem.sites.index]
        labels = log_prob.argmax(0)
        if zones.cell_labels is not None:
            labels = labels.new_tensor(zones.cell_labels[self._of_cells[1]])
        elif problem.unit is not None:
            labels = problem.parts.total(log_prob).argmax(0)[problem.parts.index]
        design = Design(problem, self.network.hidden)
        estimate = fit_experts(design, one_hot(labels, count), rounds=3)
        summarised = None
        if not problem.by_response:
            is_seen = torch.zeros_like(problem.y).index_fill_(0, self.rows, 1)
            level = self._coefficients[0, nearest(self.problem.s, problem.s)]
            summarised = Summarised(level, is_seen)
        return Solution(
            design,
            gate,
            estimate,
            log_prob,
            summarised=summarised,
            labels=labels,
            cell_labels=zones.cell_labels,
        )
