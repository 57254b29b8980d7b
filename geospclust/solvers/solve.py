"""One fit for one number of regions, by whichever route suits the data."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from geospclust.model.gate import Gate
from geospclust.model.problem import Problem, one_hot
from geospclust.model.votes import Votes
from geospclust.parallel import together
from geospclust.runtime import Progress, portion, silent
from geospclust.solvers.annealed import anneal
from geospclust.solvers.em.climb import Climb
from geospclust.solvers.em.full_fit import finish, shaped_experts, with_dense_units
from geospclust.solvers.em.growth import grown
from geospclust.solvers.em.search import SEARCH_ROWS, Candidate, Search, search_rng
from geospclust.solvers.job import Job
from geospclust.solvers.settings import Annealed
from geospclust.solvers.steps.scoring import ROUGH
from geospclust.solvers.steps.solution import SHAPING_ROWS, Solution, on_all_rows
from geospclust.solvers.zoning.zones import Zoner

_KNOWN, _EXACT = 10.0, 0.03  # the log-odds of a region that is given, and its votes' softness


def _partition(search: Search, count: int, job: Job) -> tuple[Tensor, bool]:
    """The best start, and whether its borders are worth refining.

    They are not if all they do is patch a map too rough for this field, as the final one will.
    """
    if search.design.field is None or count == 1:
        return search.partition(count, job.em), True
    first, known = search, dict[int, Candidate]()

    def fewer() -> None:
        known.update({k: first.candidate(k, job.em, {}) for k in sorted({1, count - 1})})

    # A border that the field has smoothed over may have escaped the chains.
    search = together(lambda: first.restarted(count), fewer)[0]
    known[count] = split = search.candidate(count, job.em, known)
    if split.missed > ROUGH / 2 and Climb(known, 0).best == 1:
        return split.member, False
    starts = {count: [split.member, *search.starts[count][1:]]}
    return replace(search, starts=starts).partition(count, job.em), True


def solve(
    job: Job, count: int, key: int = 0, progress: Progress = silent, zoning: bool = False
) -> Solution:
    """Fit a gate and ``count`` experts.

    If the map shows no such borders, the regions are zones that summarise a smooth model. With a
    spatial effect that model is there already, so they are only if ``zoning`` was asked for.
    """
    problem, rng = job.problem, job.rng(count, key)
    if isinstance(job.settings, Annealed):
        return anneal(problem, count, job.settings, rng, progress)
    progress("searching for regions", 0)
    wanted = sorted({max(count - problem.spatial_effect, 1), count})
    may_zone = count > 1 and (zoning or not problem.spatial_effect)
    smooth = problem.spatial_effect and not may_zone
    search = Search.run(problem, wanted, problem.spatial_slopes if smooth else None)
    if may_zone and not search.shows_borders(count):
        progress("fitting a smooth model", 0.25)
        zoner = Zoner(problem, count, job.em, job.cells)
        progress("cutting it into zones", 0.7)
        return zoner.solution(job.zones(zoner, count))
    if problem.spatial_effect and not smooth:
        search = search.beside_field(problem.spatial_slopes)
    design, (member, promising) = search.design, _partition(search, count, job)
    light = replace(job.em, rounds=1, gate_members=min(job.em.gate_members, 2))
    settings = job.em if promising else light
    if count > 1 and len(problem) > SEARCH_ROWS and design.field is None:
        found = Candidate(design, member, search.experts(member), 0.0)
        found = grown(problem, found, count, 0, keep=count)[0]
        design, member = found.design, found.member
    return finish(
        problem, design.problem, member, design.field, settings, rng, portion(progress, 0.25, 1)
    )


def labelled_gate(problem: Problem, log_prob: Tensor) -> Gate:
    """A gate that gives each place the probabilities of its rows."""
    sites = problem.sites
    scores = sites.mean(log_prob.clamp_min(-_KNOWN)).float()
    return Gate.of_votes(Votes(sites.places, scores, 0.0, _EXACT))


def given_regions(job: Job, labels: Tensor, count: int) -> Solution:
    """Experts for the user's own regions."""
    problem, rng, member = job.problem, search_rng(12), one_hot(labels, count)
    rows = problem.draw(SHAPING_ROWS, rng)
    fit = shaped_experts(problem.take(rows), member[:, rows], None, rng)
    design, estimate = on_all_rows(problem, *with_dense_units(*fit, member[:, rows], job.em, rng))
    log_prob = torch.where(member > 0, 0.0, -_KNOWN).to(member)
    return Solution(design, labelled_gate(problem, log_prob), estimate, log_prob, labels=labels)
