"""Borders that hold in some periods only.

A *window* is a run of periods. Its rows make a map of their own, once what the other periods say of
each place is in the offset. Only the likeliest is searched, and its borders pay for naming it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree

from geospclust.model.problem import Problem
from geospclust.runtime import search_rng
from geospclust.solvers.trends import plain_expert
from geospclust.spatial.links import jittered
from geospclust.spatial.nearest import nearest_others

_MOST_ROWS, _FEWEST_ROWS = 60_000, 50  # that are screened, and that a window must hold
_PATCHES = (12, 1500)  # the fewest and the most; between these, one for each row of a period
_MOST_PERIODS, _MOST_SLOPES = 13, 2
_DISC, _DIRECTIONS = 24, 12  # patches, and the lines through their middle
_TILT = 12.0  # the ridge on a disc's plane, in patches
_ON_BORDER = 0.04  # the share of the discs that a border lies squarely in
_SLOPE_SHARE = 0.85  # slopes' scores have longer tails, so they count for less
_AROUND = (8, 32)  # places whose other periods speak for a row, beside its own


@dataclass(frozen=True)
class Window:
    """The problem of one window's rows, and the log of the number of windows it was picked from."""

    problem: Problem
    cost: float


def _runs(sizes: np.ndarray) -> np.ndarray:
    """Each run of periods that holds about half of the rows or fewer, as a mask ``(W, P)``."""
    spell = np.arange(len(sizes)) * min(len(sizes), _MOST_PERIODS) // len(sizes)
    first, last = np.triu_indices(spell[-1] + 1)
    inside = (first[:, None] <= spell) & (spell <= last[:, None])
    if len(sizes) > _MOST_PERIODS:  # long runs then start and end at every other period
        inside = np.unique(np.vstack([inside, np.eye(len(sizes), dtype=bool)]), axis=0)
    held = inside @ sizes
    return inside[(held >= _FEWEST_ROWS) & (held <= 0.55 * sizes.sum())]


class _Discs:
    """Round each patch, its nearest patches, and their two sides of a line in each direction."""

    def __init__(self, centres: np.ndarray) -> None:
        self.near = KDTree(centres).query(centres, min(_DISC, len(centres)))[1]
        apart = centres[self.near] - centres[:, None]
        flat = apart @ np.linalg.svd(apart, full_matrices=False)[2][:, :2].mT
        self.plane = np.dstack(
            [np.ones(self.near.shape), flat / flat.std(axis=(1, 2))[:, None, None]]
        )
        angle = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
        # An axis has no sign, so each line is tried with the centre on either side of it.
        self.sides = (flat @ [np.cos(angle), np.sin(angle)] > 1e-9) * 1.0

    def sharpness(self, values: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
        """The clearest steps in the discs and the usual ones, in standard errors."""
        values, weight = values[self.near][:, None], weight[self.near][:, None]
        weighted = self.plane.mT * weight
        cross, ridge = weighted @ self.sides, weight.mean() * np.diag([1e-6, _TILT, _TILT])
        solved = np.linalg.solve(weighted @ self.plane + ridge, cross)
        pull = (values * weight) @ self.sides - (values @ weighted.mT) @ solved
        size = (weight @ self.sides)[:, 0] - (cross * solved).sum(axis=1)
        z = np.abs(pull[:, 0]) / np.sqrt(size.clip(1e-3 * weight.mean()))
        clearest = np.sort(z.max(axis=1))[-int(_ON_BORDER * len(z)) - 1 :]
        return float(clearest.mean()), float(np.median(z)) + 1e-300


def _slope_scores(
    problem: Problem, period: np.ndarray, pull: np.ndarray, weight: np.ndarray
) -> list[np.ndarray]:
    """The rows' pull on, and weight for, the few slopes on which neighbours in one period agree."""
    s, x = problem.s.cpu().numpy(), problem.x.cpu().numpy()
    x = x if problem.varying is None else x[:, problem.varying.cpu().numpy()]
    near = nearest_others(np.column_stack([s, 1e3 * period]), _AROUND[0])[1]
    pull = pull - weight * pull[near].sum(axis=1) / weight[near].sum(axis=1)
    scores = [(pull * v, weight * v**2) for v in x.T if np.ptp(v)]
    agreement = [v @ v[near].sum(axis=1) / (v @ v + 1e-300) for v, _ in scores]
    return [np.array(scores[j]) for j in np.argsort(agreement)[-_MOST_SLOPES:]]


def _sharpest(
    problem: Problem, pull: np.ndarray, weight: np.ndarray, runs: np.ndarray
) -> np.ndarray:
    """The run that differs most sharply from the other periods, in level or in a slope."""
    assert problem.period is not None
    period, s, count = problem.period.cpu().numpy(), problem.s.cpu().numpy(), runs.shape[1]
    places = search_rng("patches in time").permutation(problem.sites.places.cpu().numpy())
    terms = [np.array([pull, weight]), *_slope_scores(problem, period, pull, weight)]
    found, finest = np.zeros((len(terms), len(runs), 2)), min(len(s) // count, _PATCHES[1])
    centres = jittered(places[: max(finest, _PATCHES[0])])
    discs, cell = _Discs(centres), period * len(centres) + KDTree(centres).query(s)[1]
    for j, term in enumerate(terms):
        along, size = (np.bincount(cell, v, count * len(centres)).reshape(count, -1) for v in term)
        for k, run in enumerate(runs):
            held, other = run @ size + 1e-9, ~run @ size + 1e-9
            change = run @ along / held - ~run @ along / other
            found[j, k] = discs.sharpness(change, held * other / (held + other))
    sharpness = found[..., 0] / found[..., 1]
    sharpness[1:] *= _SLOPE_SHARE
    best, longest = divmod(int(sharpness.argmax()), len(runs))
    # A large step looks as sharp in every run that holds it, but is clearest in its own.
    return runs[np.where((runs <= runs[longest]).all(axis=1), found[best, :, 0], 0).argmax()]


def _remembered(
    problem: Problem, inside: np.ndarray, pull: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The residuals of the rows ``inside``, as foretold by the others at and near them."""
    site, places = problem.sites.index.cpu().numpy(), problem.sites.places.cpu().numpy()
    totals = np.column_stack([np.bincount(site, v * ~inside) for v in (pull, weight)])
    known, site = np.flatnonzero(totals[:, 1] > 0), site[inside]
    wanted, back = np.unique(site, return_inverse=True)
    ranks = list(range(1, min(_AROUND[-1], len(known)) + 1))
    near = known[KDTree(places[known]).query(places[wanted], ranks)[1]]
    sums = [totals[site], *(totals[near[:, :count]].sum(axis=1)[back] for count in _AROUND)]
    means = np.column_stack([v[:, 0] / (v[:, 1] + np.median(weight)) for v in sums])
    root = np.sqrt(weight[inside])
    return means @ np.linalg.lstsq(means * root[:, None], pull[inside] / root, 1e-6)[0]


def likeliest_window(whole: Problem) -> Window | None:
    """None if there are no periods, or too few rows or places to show a border in one."""
    if whole.period is None or len(whole.sites) < _PATCHES[0]:
        return None
    problem = whole.sample(_MOST_ROWS, search_rng("rows in time"))
    assert problem.period is not None
    period = problem.period.cpu().numpy()
    if not len(runs := _runs(np.bincount(period))):
        return None
    capped = problem.capped()
    estimate, likelihood = plain_expert(capped)[1], capped.likelihood
    pull, weight = (v[0].cpu().numpy() for v in likelihood.slope(estimate.eta, estimate.noise))
    inside = _sharpest(problem, pull, weight, runs)[period]
    view = problem.take(torch.as_tensor(np.flatnonzero(inside), device=problem.y.device))
    offset = view.offset + view.y.new_tensor(_remembered(problem, inside, pull, weight))
    view = replace(view, offset=offset, period=None, spatial_effect=False, spatial_slopes=False)
    return Window(view, float(np.log(len(runs))))
