"""Cutting a smooth model into zones.

Each place goes to the zone whose expert comes closest to the smooth model there, and the experts
are refitted to the real responses. The smooth model has averaged the noise away, so no row's own
response has much say in its zone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from sklearn.cluster import KMeans
from torch import Tensor

from geospclust.errors import InputError
from geospclust.model.gate import Gate
from geospclust.model.hidden import Hidden
from geospclust.model.problem import Problem, Sites, one_hot
from geospclust.model.votes import Votes
from geospclust.parallel import in_parallel
from geospclust.solvers.hard_labels import own
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.design import Design, repeats_places
from geospclust.solvers.steps.experts import Estimate, fit_experts
from geospclust.solvers.steps.neighbours import Averager
from geospclust.solvers.steps.solution import Solution
from geospclust.solvers.zoning.smooth_model import SmoothModel
from geospclust.spatial.agglomeration import Clusters
from geospclust.spatial.constraints import Cells, enforce, polish

_ROUNDS, _MOVING = 12, 0.001  # the most rounds, and the share of rows that may still be moving
_CELL_ROUNDS = 3
_CLUSTERED_ROWS = 10_000
_NEIGHBOURS, _MOST_PASSES = 16, 64
# Zones are smoothed for as long as that adds no more than this share to their misfit, less the
# second share of the noise. Few zones then have simple outlines, and many keep their detail.
_SMOOTHING_COST, _NOISE_SHARE = 0.15, 0.012
_SOFT, _SHARP = 0.5, 0.1  # the votes' softness for lone rows, and for places with many


@dataclass(frozen=True)
class Zones:
    """A partition of a smooth model's rows.

    Attributes
    ----------
    departures : Estimate
        Each zone's linear departure from the smooth model's common function.
    cell_labels : ndarray, optional
        Each cell's zone, if the zones are made of cells.
    """

    labels: Tensor
    votes: Votes
    departures: Estimate
    cell_labels: np.ndarray | None = None


class Zoner:
    """Makes any number of zones from one smooth model.

    Parameters
    ----------
    most : int
        The most zones that will be asked for.
    cells : callable, optional
        Gives the cells and the rules that zones must obey, for the whole problem's rows.
    """

    def __init__(
        self, problem: Problem, most: int, settings: EM, cells: Callable[[], Cells] | None
    ) -> None:
        self.whole, self.model, self._cells = (
            problem,
            SmoothModel.fit(problem, most, settings),
            cells,
        )
        rows = self.model.problem
        self._linear = Design(replace(rows, offset=self.model.common), Hidden.linear(rows.x), None)
        self._coefficients, self._weight = self.model.coefficients(), self.model.information
        self._lone = rows.unit is None and not repeats_places(rows)

    def _mean(self, parts: Sites, values: Tensor) -> Tensor:
        return parts.total(values * self._weight) / parts.total(self._weight)

    @cached_property
    def _row_average(self) -> Averager:
        return Averager(self.model.problem.s, _NEIGHBOURS)

    @cached_property
    def _average(self) -> Averager:
        return Averager(self.model.problem.sites.places, _NEIGHBOURS)

    def departures(
        self, labels: Tensor, count: int, start: Estimate | None = None
    ) -> tuple[Estimate, Tensor]:
        """The zones' departures, and how far each is from the smooth model at each row."""
        start = start or self.model.estimate.restarted(self._linear, count)
        found = fit_experts(self._linear, one_hot(labels, count), start, tuning=2)
        level = self._coefficients[0]
        apart = found.eta - self.model.common - self.model.located + level
        if not self._lone:
            return found, (apart - level).square()
        # A place is judged with its neighbours' covariates, since its own row's are a matter of
        # chance.
        mean, square = self._row_average(torch.stack([apart, apart.square()]))
        return found, (mean - level).square() + (square - mean.square()).clamp_min(0)

    def _clustered(self, count: int, values: Tensor) -> Tensor:
        parts = self.model.problem.parts
        points, weight = self._mean(parts, values).T, parts.total(self._weight)
        step = len(points) // _CLUSTERED_ROWS + 1
        spread = points.cpu().numpy() + 1e-9 * parts.places[:, :1].cpu().numpy()  # breaks ties
        means = KMeans(count, n_init=5, random_state=0).fit(
            spread[::step], None, weight[::step].cpu().numpy()
        )
        return torch.as_tensor(means.predict(spread), device=weight.device).long()[parts.index]

    def _start(self, count: int) -> Tensor:
        """Bands of the level, or clusters of level and slopes, whichever comes closer."""
        if len(self._coefficients) == 1:
            return self._clustered(count, self._coefficients)

        def tried(values: Tensor) -> tuple[float, Tensor]:
            labels = self._clustered(count, values)
            return float(own(self.departures(labels, count)[1], labels) @ self._weight), labels

        starts = in_parallel(tried, (self._coefficients[:1], self._coefficients))
        return min(starts, key=lambda start: start[0])[1]

    def _smoothed(self, cost: Tensor, passes: int) -> Tensor:
        for _ in range(passes):
            cost = self._average(cost)
        return cost

    def _affordable_passes(self, cost: Tensor) -> int:
        """How often the sites' costs may be averaged among neighbours."""
        weight, passes, smooth = (
            self.model.problem.sites.total(self._weight),
            0,
            self._average(cost),
        )
        allowed = (1 + _SMOOTHING_COST) * (cost.gather(0, smooth.argmin(0)[None]) @ weight)
        allowed -= _NOISE_SHARE * len(self._weight)
        while passes < _MOST_PASSES:
            smooth = self._smoothed(smooth, max(passes, 1))
            if cost.gather(0, smooth.argmin(0)[None]) @ weight > allowed:
                break
            passes = max(2 * passes, 1)
        return passes

    def _votes(self, cost: Tensor) -> Votes:
        """From each site's squared distance to each zone."""
        variance = float(self.model.estimate.eta_var.median() + cost.amin(0).median() / 2)
        scores = ((cost.amin(0) - cost) / (2 * variance)).float()
        return Votes(self.model.problem.sites.places, scores, 0.0, _SOFT if self._lone else _SHARP)

    def _free(self, count: int) -> Zones:
        problem, labels, departures = self.model.problem, self._start(count), None
        sites, parts, passes, interpolate = problem.sites, problem.parts, None, None
        for _ in range(_ROUNDS):
            departures, cost = self.departures(labels, count, departures)
            cost = self._mean(sites, self._mean(parts, cost)[:, parts.index])
            if self._lone:
                passes = self._affordable_passes(cost) if passes is None else passes
                cost = self._smoothed(cost, passes)
            votes, before = self._votes(cost), labels
            if problem.unit is None:
                interpolate = votes.weights(sites.places) if interpolate is None else interpolate
                cost = -cost.new_tensor(interpolate @ votes.scores.T.cpu().numpy()).T
            labels = cost.argmin(0)[sites.index]
            if len(labels.unique()) < count:  # keep every zone that was asked for
                return Zones(
                    before, self._votes(1 - sites.mean(one_hot(before, count))), departures
                )
            if (labels != before).double().mean() < _MOVING:
                break
        assert departures is not None
        return Zones(labels, votes, departures)

    @cached_property
    def _cell_of_row(self) -> tuple[Cells, Tensor]:
        assert self._cells is not None
        cells = self._cells()
        return cells, self.model.rows.new_tensor(cells.of_row)[self.model.rows]

    def _by_cell(self, values: Tensor) -> np.ndarray:
        cells, index = self._cell_of_row
        total = values.new_zeros(*values.shape[:-1], len(cells.size))
        return total.index_add_(-1, index, values * self._weight).cpu().numpy()

    @cached_property
    def _clusters(self) -> Clusters:
        weight = self._by_cell(torch.ones_like(self._weight))
        return Clusters(self._cell_of_row[0], self._by_cell(self._coefficients).T, weight)

    def _of_cells(self, count: int, free: Zones | None) -> Zones:
        cells, index = self._cell_of_row
        if free is None:
            owner = self._clusters.of_count(count)
        else:
            owner = self._by_cell(one_hot(free.labels, count)).argmax(axis=0)
        departures = None
        for _ in range(_CELL_ROUNDS):
            departures, cost = self.departures(index.new_tensor(owner)[index], count, departures)
            fit, before = -self._by_cell(cost), owner
            owner = polish(cells, enforce(cells, owner, fit, fit / (cells.size + 1e-9)), fit)
            if (owner == before).all():
                break
        assert departures is not None
        labels, sites = index.new_tensor(owner)[index], self.model.problem.sites
        # A zone's probability falls with the distance from it, not with its experts' misfit.
        scores = 6 * self._smoothed(sites.mean(one_hot(labels, count)), int(self._lone)).float()
        return Zones(
            labels,
            Votes(sites.places, scores, 0.0, _SOFT if self._lone else _SHARP),
            departures,
            owner,
        )

    def zones(self, count: int, contiguous: bool, obeyed: Callable[[Tensor], bool]) -> Zones:
        """``obeyed`` says whether labels of the smooth model's rows keep the size limits."""
        if count > len(self.model.problem.parts):
            raise InputError(f"There are too few places or units for {count} zones. Ask for fewer.")
        free = None if contiguous else self._free(count)
        if free is not None and (self._cells is None or obeyed(free.labels)):
            return free
        return self._of_cells(count, free)

    def solution(self, zones: Zones) -> Solution:
        """Full experts for these zones, on all the rows."""
        problem, gate, count = self.whole, Gate.of_votes(zones.votes), len(zones.votes.scores)
        log_prob = gate.log_prob(problem.sites.places)[:, problem.sites.index]
        labels = log_prob.argmax(0)
        if zones.cell_labels is not None:
            labels = labels.new_tensor(zones.cell_labels[self._cell_of_row[0].of_row])
        elif problem.unit is not None:
            labels = problem.parts.total(log_prob).argmax(0)[problem.parts.index]
        design = Design(problem, self.model.hidden, None)
        start = self.model.estimate.moved(design, self.model.field).restarted(design, count)
        estimate = fit_experts(design, one_hot(labels, count), start, rounds=2)
        return Solution(
            design, gate, estimate, log_prob, labels=labels, cell_labels=zones.cell_labels
        )
