"""The size of the jumps between known regions, in the model that scores borders.

The drift and the rough field are integrated out. So a jump is read mostly from the rows beside a
border, and its error includes what a patchy map could do by chance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse, stats
from scipy.spatial import KDTree

from geospclust.model.problem import Problem
from geospclust.runtime import search_rng
from geospclust.solvers.borders.patches import Patches, marginalised
from geospclust.solvers.borders.sample import Sample
from geospclust.solvers.latent.columns import by_region
from geospclust.solvers.latent.evidence import (
    Fit,
    Linearised,
    settled,
)
from geospclust.solvers.latent.innovations import Innovations, Noise, first_roughness
from geospclust.solvers.latent.places import Places
from geospclust.spatial.links import jittered
from geospclust.spatial.nearest import nearest_others

MOST_ROWS = 20_000  # half of them are the nearest to a border
_BALANCE_ROWS, _BALANCE_COLUMNS = 4000, 60  # on which the covariates' own jumps are tested
_SHOWN = 2.0  # log evidence that the fields must add
_PASSES = 6
_MOST_TESTED = 1500  # regional weights; the cost grows with the cube
_RANK = 1e-6  # a jump that smooth change imitates all but this share of cannot be tested


def rows_to_measure(problem: Problem, labels: np.ndarray, most: int = MOST_ROWS) -> np.ndarray:
    """The positions of at most so many rows: those nearest to the borders, and others at random."""
    if len(problem) <= most:
        return np.arange(len(problem))
    places, site = problem.sites.places.cpu().numpy(), problem.sites.index.cpu().numpy()
    of_site = np.zeros(len(places), dtype=np.int64)
    of_site[site] = labels
    near = nearest_others(places, min(4, len(places) - 1))[1]
    edge = (of_site[near] != of_site[:, None]).any(axis=1)
    order = search_rng("rows to measure").permutation(len(problem))
    if edge.any():
        distance = KDTree(places[edge]).query(places)[0][site]
        nearest = order[np.argsort(distance[order], kind="stable")[: most // 2]]
        order = np.r_[nearest, order[~np.isin(order, nearest)]]
    return np.sort(order[:most])


@dataclass(frozen=True)
class Wald:
    """A chi-squared test."""

    statistic: float
    dof: int

    @property
    def log_p(self) -> float:
        """Finite however large the statistic is, so that tests can be combined."""
        if not self.dof:
            return 0.0
        exact, size = stats.chi2.logsf(self.statistic, self.dof), self.statistic / self.dof
        return float(exact if np.isfinite(exact) else self.dof * (1 - size + np.log(size)) / 2)

    @classmethod
    def of(cls, score: np.ndarray, variance: np.ndarray) -> Wald:
        size, axes = np.linalg.eigh(variance)
        testable = size > _RANK
        return cls(
            float(((score @ axes)[testable] ** 2 / size[testable]).sum()), int(testable.sum())
        )

    def without(self, part: Wald) -> Wald:
        return Wald(max(self.statistic - part.statistic, 0.0), self.dof - part.dof)

    def beside(self, other: Wald) -> Wald:
        """Fisher's combination of two independent tests, so that neither drowns the other."""
        if not (self.dof and other.dof):
            return self if self.dof else other
        return Wald(-2 * (self.log_p + other.log_p), 4)


def reduced(
    model: Linearised,
    columns: sparse.csr_array,
    patches: Patches | None,
    doubted: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Normal equations of jumps, beside any patches, whose inverse is a covariance.

    A t's least squares overstate the information. So they are scaled to Fisher's, round the jumps
    that the model has fitted.
    """
    doubted = np.zeros(columns.shape[1], dtype=bool) if doubted is None else doubted
    fitted = sparse.csr_array(model.fit.regional(model.sample)[:, None])
    every = sparse.hstack([columns, *([patches.columns] if patches else []), fitted], format="csr")
    gram, along = model.reduced_columns(every)
    share = model.spread.efficiency
    gram, along = share * gram[:-1, :-1], (along - (1 - share) * gram[-1])[:-1]
    return patches.integrated_out(gram, along, doubted) if patches else (gram, along)


def plainest(sample: Sample, fit: Fit) -> Linearised:
    """The model round a fit, or one with no fields at all if the data is as likely under that.

    Variances cannot fall below zero, so on plain noise they err upwards, and would blunt a test.
    """
    model = Linearised(sample, fit)
    is_drift = sample.columns.term < sample.terms.shape[1]
    roughness = fit.roughness.without_field()
    bare = replace(fit, roughness=roughness, shared=np.where(is_drift, 1e-8, fit.shared))
    found = Linearised(sample, replace(bare, rough=0 * fit.rough)).refitted(bare)
    if found.evidence < fit.evidence - _SHOWN:
        return model
    return Linearised(sample, replace(found, roughness=roughness, shared=bare.shared))


class Gauge:
    """The model fitted beside these regions, of which each row has a label.

    Attributes
    ----------
    labels : ndarray
        Each row's position among the ``regions`` that have rows.
    """

    def __init__(self, problem: Problem, labels: np.ndarray) -> None:
        self.regions, self.labels = np.unique(labels, return_inverse=True)
        unit = torch.as_tensor(self.labels, device=problem.y.device)
        self.problem, self.sample = problem, Sample(replace(problem, unit=unit), ties=False)
        sample, each = self.sample, np.arange(len(self.regions))
        # Slopes have no jumps here. Else a jump would take the place of a drift, and seem needed.
        start = Linearised(sample, Fit.initial(sample)).with_regions(each, 1)
        self.model = plainest(sample, settled(sample, start, _PASSES))

    @cached_property
    def _jumps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Scores and their variance for jumps in the level and in each free covariate's line.

        Also each one's covariate (-1 for the level) and its length before it was scaled to one.
        """
        problem, count = self.problem, len(self.regions)
        free = np.arange(problem.x.shape[1])
        free = free if problem.varying is None else free[problem.varying.cpu().numpy()]
        free = free[: max(_MOST_TESTED // count - 1, 0)]
        values = np.column_stack([np.ones(len(problem)), problem.x.cpu().numpy()[:, free]])
        gram, along = reduced(
            self.model,
            by_region(values, self.labels, count),
            Patches.within(problem, self.labels, values),
            np.tile(np.arange(values.shape[1]) > 0, count),
        )
        length = np.sqrt(gram.diagonal().clip(1e-12))
        return along / length, gram / length / length[:, None], np.r_[-1, free], length

    def _differences(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores and their variance for each other region's jumps from the first.

        A line that all regions share is integrated out. Else the common function's own misfit
        would count as a difference, by an amount that depends on which region is first.
        """
        score, variance, columns, length = self._jumps
        common = np.tile(np.eye(len(columns)), (len(self.regions), 1)) * length[:, None]
        basis = np.eye(len(score))
        basis[:, : len(columns)] = common / np.linalg.norm(common, axis=0)
        normal = basis.T @ np.c_[variance @ basis, score]
        normal = marginalised(normal, np.arange(len(score)) < len(columns), 10 / _RANK)
        return normal[:, -1], normal[:, :-1]

    def _tests(
        self, score: np.ndarray, variance: np.ndarray, owner: np.ndarray
    ) -> tuple[Wald, Wald]:
        """The level and the slopes together, and all the jumps as one."""
        whole, level = Wald.of(score, variance), owner < 0
        alone = Wald.of(score[level], variance[np.ix_(level, level)])
        return alone.beside(whole.without(alone)), whole

    def test(self, covariates: np.ndarray) -> tuple[Wald, dict[int, Wald]]:
        """That the regions differ at all; and that each covariate does, given the others' jumps.

        ``covariates`` numbers the covariate of each column. The level is -1.
        """
        (score, variance), columns = self._differences(), self._jumps[2]
        owner = np.tile(np.r_[covariates, -1][columns], len(self.regions) - 1)
        overall, whole = self._tests(score, variance, owner)
        return overall, {
            j: whole.without(Wald.of(score[owner != j], variance[np.ix_(owner != j, owner != j)]))
            for j in dict.fromkeys(owner.tolist())
        }

    def test_pair(self, a: int, b: int) -> Wald:
        """That two regions differ, whatever the others do."""
        columns, length = self._jumps[2:]
        mean, covariance = self._unshrunk
        first, second = (k * len(columns) + np.arange(len(columns)) for k in (a, b))
        apart = np.zeros((len(columns), len(mean)))
        apart[range(len(columns)), first], apart[range(len(columns)), second] = (
            -1 / length[first],
            1 / length[second],
        )
        precision = np.linalg.inv(apart @ covariance @ apart.T)
        scale = 1 / np.hypot(1 / length[first], 1 / length[second])
        variance = precision / scale / scale[:, None]
        return self._tests(precision @ apart @ mean / scale, variance, columns)[0]

    @cached_property
    def _unshrunk(self) -> tuple[np.ndarray, np.ndarray]:
        score, variance = self._jumps[:2]
        covariance = np.linalg.inv(variance + _RANK / 10 * np.eye(len(score)))
        return covariance @ score, covariance


def covariate_jumps(problem: Problem, labels: np.ndarray, count: int) -> np.ndarray:
    """For each of the first columns, the p-value of a jump in its own values between regions."""
    some = rows_to_measure(problem, labels, _BALANCE_ROWS)
    problem, labels = problem.take(torch.as_tensor(some, device=problem.y.device)), labels[some]
    points, site = jittered(problem.sites.places.cpu().numpy()), problem.sites.index.cpu().numpy()
    noise, found = Noise(np.zeros(len(site)), np.ones(len(site))), []
    places = Places(points, site, np.zeros((len(site), 0)), 0, 1, search_rng("order of places"))
    sides = (labels[:, None] == np.unique(labels)) * 1.0
    for values in problem.x.T[: min(count, _BALANCE_COLUMNS)].cpu().numpy():
        residual = values - sides @ (values @ sides / sides.sum(axis=0))
        roughness = first_roughness(places, residual, noise, residual.var() + 1e-6)
        innovations = Innovations(places, roughness, noise)
        scale = innovations.spread.variance**-0.5
        columns, target = innovations(sides) * scale[:, None], innovations(values) * scale
        solver = np.linalg.pinv(columns)
        # A sandwich, since a covariate may be far from normal.
        influence = np.diff(solver, axis=0) * (target - columns @ (solver @ target))
        steps, covariance = np.diff(solver @ target), influence @ influence.T
        statistic = steps @ np.linalg.solve(covariance + 1e-6 * np.eye(len(steps)), steps)
        found.append(stats.chi2.sf(statistic, len(steps)))
    return np.array(found)
