"""Regions too small or too many for the search: split, test and merge, on all the rows.

New regions start where the residuals say that something is left. A vote among neighbours stands
in for the gate, so they may take any shape and size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.problem import Problem, one_hot
from geospclust.parallel import together
from geospclust.solvers.em.scan import cell_orders, hot_cells
from geospclust.solvers.em.search import Candidate, search_rng
from geospclust.solvers.em.starts import distinct
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import Estimate, fit_experts
from geospclust.solvers.steps.merging import merged
from geospclust.solvers.steps.neighbours import nearest
from geospclust.solvers.steps.scoring import (
    PER_DOF,
    Surroundings,
    has_core,
    markup,
    price,
    region_price,
)
from geospclust.solvers.steps.smooth_terms import without_idle_terms
from geospclust.solvers.steps.solution import SHAPING_ROWS, on_all_rows
from geospclust.solvers.steps.voting import VOTE_LOG_ODDS, bounded, carried, neighbour_log_prob

_ROUNDS = 8
_SEEDS = 4  # new regions tried at once, or as many as there are regions already
_SWAPS = 2  # the same, when the number of regions is fixed
_CLEAR_GAIN = 5.0  # log-likelihood, beyond the price
# The search would have seen a region with this share of the rows, unless it is a faint drift that
# its field has no term for. So such a region must earn this many times its price.
_LARGE, _LARGE_PRICE = 0.05, 3.0
_STEPS = 4  # of reassignment, each of which moves a border by about one row
_SURROUNDING = 6  # times its own rows, that a new region brings into a sample
# Among all the rows, neighbours stand closer than in the search's sample, and on real maps find at
# least this many times as much that the field has missed.
_CLOSER = 10.0
_FEWEST_ROWS = 10
_OUTLIER = 3.0
_STRONGEST = (
    3.5  # log-odds from one row: less than a unanimous vote, so outliers stay where they are
)


@dataclass(frozen=True)
class _Trial:
    """Memberships, the experts fitted to them, each row's score, and what the field misses."""

    design: Design
    around: Surroundings
    member: Tensor
    estimate: Estimate
    scores: Tensor
    missed: float

    @property
    def candidate(self) -> Candidate:
        score = float(self.scores.sum()) - PER_DOF * self.estimate.dof
        return Candidate(self.design, self.member, self.estimate, score)

    def surplus_over(self, old: _Trial) -> float:
        owed = price(self.member.sum(1)) - price(old.member.sum(1))
        gain = self.candidate.score - old.candidate.score
        return gain - markup(min(self.missed, old.missed)) * owed


def _scored(design: Design, around: Surroundings, member: Tensor, start: Estimate) -> _Trial:
    estimate = around.refit(design, member, start)
    density = estimate.log_density(design.problem)
    log_prob = neighbour_log_prob(around, member, density)
    scores = plain = around.scores(estimate, log_prob, corrected=False)
    if design.field is not None:
        scores = around.scores(estimate, log_prob)
    member = (log_prob + bounded(density, _STRONGEST)).softmax(0)
    return _Trial(design, around, member, estimate, scores, float((scores - plain).sum()) / _CLOSER)


def _improved(trial: _Trial, member: Tensor, least: float, keep: int | None, steps: int) -> _Trial:
    """Reassign and merge from these memberships with the field held still, and then refit it."""
    design, estimate, before = trial.design, trial.estimate, trial.member
    plain = on_all_rows(design.problem, design, estimate)[0]
    for step in range(steps + len(member)):
        if not step or len(member) != len(before):
            estimate = fit_experts(plain, member, estimate.regrouped(plain, before, len(member)))
        estimate = fit_experts(plain, member, estimate, tuning=1)
        # With each expert's own noise, quiet rows soon leave a noisy seed. Scoring gives no credit
        # for a border that follows noise alone.
        density = replace(estimate, row_noise=estimate.noise).log_density(plain.problem)
        log_prob = neighbour_log_prob(trial.around, member, density)
        before = member = (log_prob + bounded(density, _STRONGEST)).softmax(0)
        if step >= steps - 1 and len(member) == 1:
            break
        if step >= steps - 1:
            # A plain vote is less sure than a fitted gate would be, the more so among many regions.
            doomed = (member.sum(1) < least) | ~has_core((2 * log_prob).log_softmax(0))
            member = merged(member, estimate, doomed, keep)
            if len(member) == len(before):
                break
    smooth = trial.estimate.prior
    prior = replace(estimate.prior, field_group=smooth.field_group, shared=smooth.shared)
    return _scored(design, trial.around, member, replace(estimate, prior=prior))


def _seeds(problem: Problem, orders: list[np.ndarray], trial: _Trial, most: int) -> list[Tensor]:
    """Where the residuals of all the problem's rows are worst explained."""
    known, estimate, member = trial.design.problem, trial.estimate, trial.member
    if len(known) < len(problem):
        estimate = on_all_rows(problem, trial.design, estimate)[1]
        vote = (VOTE_LOG_ODDS * (member + trial.around.near(member)) / 2).log_softmax(0)
        member = (vote[:, nearest(known.s, problem.s)] + estimate.log_density(problem)).softmax(0)
    score, information = problem.likelihood.slope(estimate.held_out, estimate.row_noise)
    residual = (member * (score / information.sqrt()).clamp(-_OUTLIER, _OUTLIER)).sum(0)
    free = slice(None) if problem.varying is None else problem.varying
    x = torch.cat([problem.x[:, free], torch.zeros_like(problem.y)[:, None]], dim=1)
    x = x[:, : max(x.shape[1] - 1, 1)]
    cells = hot_cells(orders, x.cpu().numpy(), residual.cpu().numpy(), most)
    return [torch.as_tensor(cell, device=residual.device) for cell in cells]


def _on_rows(problem: Problem, rows: Tensor, found: Candidate) -> _Trial:
    known, (design, estimate) = (
        found.design.problem,
        without_idle_terms(found.design, found.estimate),
    )
    sample = replace(problem.take(rows), spatial_slopes=known.spatial_slopes)
    design = Design(sample, design.hidden, design.field)
    member = found.member if len(known) == len(sample) else carried(found.member, known, sample.s)
    return _scored(design, Surroundings(sample), member, estimate.moved(design, found.design.field))


def _surrounding(problem: Problem, seed: Tensor) -> Tensor:
    distance = (problem.s - problem.s[seed].mean(0)).square().sum(1)
    return distance.topk(min(_SURROUNDING * len(seed), len(problem)), largest=False).indices


def _without_weak_regions(old: _Trial, new: _Trial, least: float) -> _Trial | None:
    """Give back the rows of each new region that does not earn its price on them.

    If none does, the best stays if it earns half, since it may have freed the others' experts.
    """
    heirs = (old.member @ new.member.T).argmax(1)
    support = torch.maximum(new.member, new.around.near(new.member))
    earned = (support @ (new.scores - old.scores) / region_price(new.member.sum(1))).index_fill(
        0, heirs, 0
    )
    usual = markup(min(old.missed, new.missed))
    earned /= torch.where(new.member.mean(1) > _LARGE, _LARGE_PRICE, usual)
    if earned.max() < 0.5:
        return None
    kept = (earned >= min(1.0, float(earned.max()))).index_fill(0, heirs, True)
    if kept.all():
        return new
    returned = one_hot(heirs, len(kept)) @ old.member * new.member[~kept].sum(0)
    return _improved(old, (new.member + returned)[kept], least, None, 2)


def grown(
    problem: Problem, found: Candidate, most: int, least_share: float, keep: int | None = None
) -> tuple[Candidate, float, float]:
    """The partition after as many rounds as improve it, and its gain before and after its price.

    With ``keep``, each new region must take the place of an old one.
    """
    rows, gain, surplus = problem.draw(SHAPING_ROWS, search_rng(5)), 0.0, 0.0
    trial, orders = together(
        lambda: _on_rows(problem, rows, found), lambda: cell_orders(problem.s.cpu().numpy())
    )
    best = found, gain, surplus
    patient = not keep and trial.design.field is None
    for _ in range(_ROUNDS):
        count = len(trial.member)
        room = min(max(_SEEDS, count), most - count) if keep is None else _SWAPS
        seeds = _seeds(problem, orders, trial, room) if room > 0 else []
        if not seeds:
            break
        if len(rows) < len(problem):
            rows = torch.cat([rows, *seeds, *(_surrounding(problem, s) for s in seeds)]).unique()
            trial = _on_rows(problem, rows, trial.candidate)
        least = max(least_share * len(rows), _FEWEST_ROWS)
        if not surplus:  # or the new regions would be credited with its benefit
            trial = _improved(trial, trial.member, 0, count, _STEPS)
        seeded = torch.stack([torch.isin(rows, seed) for seed in seeds]).double()
        member = torch.cat([trial.member * (1 - seeded.sum(0)), seeded])
        new = _improved(trial, member, least, keep, 2 * _STEPS)
        kept = new if keep or new.design.field is None else _without_weak_regions(trial, new, least)
        if kept is None:
            break
        gain += kept.candidate.score - trial.candidate.score
        unchanged = keep and len(distinct([trial.member, kept.member])) == 1
        surplus, trial = surplus + kept.surplus_over(trial), kept
        if surplus > best[2] + _CLEAR_GAIN:
            best, patient = (
                (trial.candidate, gain, surplus),
                not keep and trial.design.field is None,
            )
        elif patient:  # among many regions, those half found may score worse than before
            patient = False
        else:
            break
        if unchanged:
            break
    return best
