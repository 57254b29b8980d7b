"""A search on a sample of a problem's rows, and what it says of all of them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.model.penalties import Penalties
from geospclust.model.problem import Problem
from geospclust.parallel import cores, in_parallel, pieces
from geospclust.runtime import Progress, portion, search_rng, silent
from geospclust.solvers.borders.chains import CHAIN_REGIONS, Chained, run_chains
from geospclust.solvers.borders.codes import border_cost, piece_cost
from geospclust.solvers.borders.evidence import Fit, Linearised, Residuals, settled
from geospclust.solvers.borders.outcome import Outcome
from geospclust.solvers.borders.proposals import SEEDS, split_by
from geospclust.solvers.borders.sample import Sample, working_response
from geospclust.solvers.borders.scan import cell_orders, hot_cells
from geospclust.solvers.borders.search import HOPELESS, Candidate, Search
from geospclust.solvers.borders.strategy import improve, propose, resume
from geospclust.solvers.borders.windows import likeliest_window
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.dense_units import DENSE_ROWS
from geospclust.spatial.links import renumbered

SEARCH_ROWS = 10_000  # the time of a search grows with these, and its power with their root
_SPARSE = 3  # with this many rows for each one searched, a region may lie between those searched
_SURROUNDING = 5  # times its own rows, that such a region brings into the sample, up to
_MOST_ADDED = 1000
_UNCLEAR = 5.0  # log units short of a win, within which the answer is in doubt
_UNSEEN = 1.4  # a search must find the line too, so it needs a step so much larger than a known one
_WINDOW_ROWS = 6000
_AGREEING = 0.9  # of the rows, that one partition must leave whole of another's regions
_CHUNK = 20_000


def sample_of(problem: Problem, rows: Tensor) -> Sample:
    """These rows, without the user's penalties, which have no part in the score."""
    none = Penalties(sparse.csr_array((len(problem),) * 2), 0.0, 0.0)
    return Sample(replace(problem, penalties=none).take(rows).capped())


def _discounted(problem: Problem, residual: np.ndarray) -> Problem:
    """A place's repeats count only as far as their residuals differ: Kish's design effect."""
    site, likelihood = problem.sites.index.cpu().numpy(), problem.likelihood
    size, total = np.bincount(site), np.bincount(site, residual)
    shared = (total @ total - residual @ residual) / max(size @ (size - 1), 1)
    effect = 1 + (size[site] - 1) * np.clip(shared / (np.mean(residual**2) + 1e-300), 0, 1)
    repeats = likelihood.repeats / problem.y.new_tensor(effect)
    return replace(problem, likelihood=replace(likelihood, repeats=repeats))


@dataclass(frozen=True)
class Finding:
    """A search that was made on these ``rows`` of the problem.

    Attributes
    ----------
    whole : Problem, optional
        If the problem is one window in time, that of all the periods.
    has_rival : bool
        Whether other borders pay too, in other periods.
    """

    problem: Problem
    rows: Tensor
    search: Search
    whole: Problem | None = None
    has_rival: bool = False

    @property
    def winner(self) -> Candidate:
        """The best partition allowed; one region if that is allowed and no border pays."""
        best, allowed = self.search.best, self.search.allowed
        return best if best and (best.score > 0 or 1 not in allowed) else self.search.found[1]

    @property
    def evidence(self) -> float:
        """The best score of any border. If none was drawn, about what the least would cost."""
        best = self.search.best
        return best.score if best else -2 * piece_cost(self.search.sample)

    def outcome(self) -> Outcome:
        best, won = self.search.best, self.winner
        more = (c.score for k, c in self.search.found.items() if k > won.fit.count)
        in_doubt = max(more, default=-np.inf) > won.score - _UNCLEAR
        candidate = self.labels(best.fit) if best and best is not won and in_doubt else None
        step = least_step(self.search.sample, won.fit)
        return Outcome(bool(in_doubt) or self.has_rival, self.evidence, step, candidate)

    def table(self) -> pd.DataFrame:
        """The best partition that was scored for each number of regions allowed."""
        found = {k: c for k, c in sorted(self.search.found.items()) if k in self.search.allowed}
        return pd.DataFrame(
            {
                "n_regions": list(found),
                "log_likelihood": [c.fit.evidence for c in found.values()],
                "score": [c.score for c in found.values()],
                "chosen": [c is self.winner for c in found.values()],
            }
        )

    @cached_property
    def _nearest(self) -> np.ndarray:
        """For each of the problem's rows, the three nearest that were searched, itself first."""
        s, rows = self.problem.s.cpu().numpy(), self.rows.cpu().numpy()
        near = KDTree(s[rows]).query(s, [1, 2, 3], workers=cores())[1]
        near[rows, 0] = np.arange(len(rows))
        return near

    def labels(self, fit: Fit) -> np.ndarray:
        """Each of the problem's rows' region: that of the nearest row searched."""
        if self.whole is None:
            return fit.labels[self.search.sample.part][self._nearest[:, 0]]
        searched, wanted = (s.cpu().numpy() for s in (self.problem.s[self.rows], self.whole.s))
        return fit.labels[self.search.sample.part][KDTree(searched).query(wanted)[1]]

    @cached_property
    def _carried(self) -> np.ndarray:
        """The winner's drift, rough field and residual at each of the problem's rows.

        A row is not in the rough field that it is given. Its residual is the least that the regions
        round it leave, so rows beside a border do not stand out.
        """
        sample, fit, problem = self.search.sample, self.winner.fit, self.problem
        surfaces = sample.columns.surfaces(fit.weights)[sample.site]
        rough, labels = Residuals(sample, fit).from_others(fit)[0], fit.labels[sample.part]

        def at(some: slice) -> np.ndarray:
            (terms, common), near = (
                sample.elsewhere(problem.x[some], fit.weights),
                self._nearest[some],
            )
            drift = np.vecdot(surfaces[near[:, 0]], terms)
            regional = np.vecdot(fit.effects[labels[near]], terms[:, None, : fit.terms]).T
            eta = common + drift + rough[near[:, 0]] + regional
            likelihood = problem.likelihood.take(
                torch.arange(some.start, some.stop, device=self.rows.device)
            )
            part = replace(problem, likelihood=likelihood, offset=problem.offset[some])
            response, weight = working_response(part, eta, fit.noise)
            residual = (response - eta) * np.sqrt(weight)
            least = np.take_along_axis(residual, np.abs(residual).argmin(axis=0)[None], 0)[0]
            return np.stack([drift, rough[near[:, 0]], least])

        return np.hstack(in_parallel(at, pieces(len(problem), _CHUNK)))

    def beside_fields(self) -> Problem:
        """The problem with the winner's fields in its offset, so that only its borders are left.

        A drift stays out of the offset if the model is to have a spatial effect of its own.
        """
        problem, (drift, rough, residual) = self.problem, self._carried
        if problem.period is not None or self.whole is not None:
            problem = _discounted(problem, residual)
        field = problem.y.new_tensor(rough if problem.spatial_effect else rough + drift)
        return replace(problem, offset=problem.offset + field)

    def share_explained(self) -> float:
        """The winner's regions' share of all that location adds to the searched rows."""
        fit, sample = self.winner.fit, self.search.sample
        apart = fit.effects - fit.effects[fit.labels[sample.part]].mean(axis=0)
        regional = replace(fit, effects=apart).regional(sample).var()
        return float(regional / (regional + self._carried[:2].sum(axis=0).var() + 1e-300))

    def score_of_slopes(self) -> float:
        """The winner's score, less whatever its regions earn by their levels alone."""
        won, sample = self.winner, self.search.sample
        levels = settled(sample, Linearised(sample, won.fit).with_regions(won.fit.labels, 1), 4)
        return won.score - max(levels.evidence - self.search.null.evidence, 0)

    def with_small_regions(self, allowed: Collection[int], least_share: float = 0.0) -> Finding:
        """Scan all the rows for what the sample has missed, and search again with those rows."""
        problem, fit = self.problem, self.winner.fit
        if len(problem) < _SPARSE * len(self.rows):
            return self
        s, free = (
            problem.s.cpu().numpy(),
            slice(None) if problem.varying is None else problem.varying,
        )
        x = problem.x[:, free].cpu().numpy()
        seeds = hot_cells(cell_orders(s), x, self._carried[2], max(SEEDS, fit.count))
        # A cell with many searched rows in it has been looked at already.
        seeds = [seed for seed in seeds if len(seed) * _SURROUNDING <= _SPARSE * _MOST_ADDED]
        if not seeds:
            return self
        rows = [self.rows.cpu().numpy()]
        for seed in seeds:
            distance = np.square(s - s[seed].mean(axis=0)).sum(axis=1)
            count = min(_SURROUNDING * len(seed), _MOST_ADDED, len(s) - 1)
            rows += [seed, np.argpartition(distance, count)[:count]]
        chosen = np.unique(np.concatenate(rows))
        sample = sample_of(problem, self.rows.new_tensor(chosen))
        search, labels = Search(sample, least_share), np.zeros(sample.parts, dtype=np.int64)
        labels[sample.part] = self.labels(fit)[chosen]
        labels = split_by(sample, renumbered(labels), [chosen.searchsorted(v) for v in seeds])
        for more in (False, True):  # apart, since a small region may pay only once a gate draws it
            if counts := [k for k in allowed if k > 1 and (k > fit.count) == more]:
                resume(search, counts, labels)
        search.allowed = allowed
        if search.best is None or search.best.score < 0 < self.evidence:
            return self
        return Finding(problem, self.rows.new_tensor(chosen), search)


def least_step(sample: Sample, fit: Fit) -> float:
    """About the least step in level across the middle of the map that would score above zero.

    A step is planted, and the model refitted without a border there. What its evidence loses is
    what a border would gain. That grows about as the step to the power of 1.5.
    """
    places = sample.problem.parts.places.cpu().numpy()
    along = places[:, places.std(axis=0).argmax()]
    side = (along > np.median(along[sample.part])).astype(np.int64)
    if not side.any():
        return np.inf
    cost, model = border_cost(sample, side) + piece_cost(sample), Residuals(sample, fit)
    step = 2 * float(np.median(model.spread.variance[: len(sample.points)])) ** 0.5
    # A drift that was switched off would be slow to take the step up.
    ready = np.where(sample.columns.term == 0, fit.shared.clip(step**2 / 10), fit.shared)
    for _ in range(2):
        planted = step * (side[sample.part] - 0.5)
        start = replace(fit, shared=ready, rough=fit.rough + planted, evidence=-np.inf)
        lost = fit.evidence - settled(sample.with_step(planted), start, 2).evidence
        step *= float(np.clip(cost / max(lost, 1e-9), 0.1, 10)) ** (1 / 1.5)
    return _UNSEEN * step


def _searched(
    sample: Sample,
    allowed: list[Collection[int]],
    starts: int,
    least_share: float,
    surcharge: float,
    progress: Progress,
) -> Search:
    several = [some for some in allowed if max(some) > 1]
    wanted = {k for some in several for k in some if 1 < k <= max(CHAIN_REGIONS, min(some))}
    chains = run_chains(sample, wanted, starts)
    search = Search(
        sample.within(Chained.best([*chains.values()]).labels) if chains else sample,
        least_share,
        surcharge,
    )
    for done, some in enumerate(several):
        progress("proposing borders", (done + 0.2) / len(several))
        chained = Chained.best([chains[k] for k in some if k in chains])
        proposed = propose(search, some, chained.labels)
        progress("improving the borders", (done + 0.6) / len(several))
        improve(search, proposed)
    search.allowed = {k for some in allowed for k in some}
    return search


def _best_search(
    problem: Problem,
    rows: Tensor,
    allowed: list[Collection[int]],
    settings: EM,
    least_share: float,
    surcharge: float,
    progress: Progress,
) -> Search:
    sample, early = sample_of(problem, rows), portion(progress, 0, 0.8)
    search = _searched(sample, allowed, settings.starts, least_share, surcharge, early)
    if (best := search.best) and best.score > HOPELESS and best.fit.terms > 1:
        labels = best.fit.labels
        is_patch = best.score < 0 and np.sort(np.bincount(labels[sample.part]))[-2] < DENSE_ROWS
        if not is_patch and (richer := sample.enriched(labels, settings.expert_width)):
            late = portion(progress, 0.8, 1)
            search = _searched(richer, allowed, settings.starts, least_share, surcharge, late)
    return search


def find_in_window(
    problem: Problem, allowed: list[Collection[int]], settings: EM, least_share: float = 0.0
) -> Finding | None:
    """Search the periods that are likeliest to have borders of their own, if there are any."""
    if max(map(max, allowed)) == 1 or (window := likeliest_window(problem)) is None:
        return None
    rows = window.problem.draw(_WINDOW_ROWS, search_rng("rows to search"))
    search = _best_search(window.problem, rows, allowed, settings, least_share, window.cost, silent)
    return Finding(window.problem, rows, search, problem) if search.best else None


def stronger(lasting: Finding, brief: Finding | None) -> Finding:
    """The borders of all periods, unless those of one window pay more or come closer to paying."""
    if brief is None or brief.evidence < -_UNCLEAR:
        return lasting
    worse, better = sorted([lasting, brief], key=lambda found: found.evidence)
    if worse.evidence < 0:
        return better
    kept, other = (found.labels(found.winner.fit) for found in (better, worse))
    table = sparse.coo_array((np.ones(len(kept)), (kept, other))).toarray()
    return replace(better, has_rival=bool(table.max(axis=1).sum() < _AGREEING * len(kept)))


def find_borders(
    problem: Problem,
    allowed: list[Collection[int]],
    settings: EM,
    least_share: float = 0.0,
    progress: Progress = silent,
) -> Finding:
    """Search for each collection of ``allowed`` numbers of regions, and keep the best of all."""
    progress("searching for borders", 0)
    rows, early = problem.draw(SEARCH_ROWS, search_rng("rows to search")), portion(progress, 0, 0.8)
    found = Finding(
        problem, rows, _best_search(problem, rows, allowed, settings, least_share, 0, early)
    )
    progress("looking for small regions", 0.8)
    if len(allowed) == 1 < len(allowed[0]):
        found = found.with_small_regions(allowed[0], least_share)
    if problem.period is not None:
        progress("looking for borders that come and go", 0.85)
    return stronger(found, find_in_window(problem, allowed, settings, least_share))
