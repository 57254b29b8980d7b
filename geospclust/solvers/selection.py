"""Choosing the number of regions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from joblib import effective_n_jobs
from torch import Tensor

from geospclust.errors import counted, warn
from geospclust.model.network import Network
from geospclust.model.problem import Problem
from geospclust.runtime import Progress, portion, run_jobs
from geospclust.solvers.em.full_fit import finish
from geospclust.solvers.em.search import SEARCH_ROWS, Candidate, Search
from geospclust.solvers.hard_labels import refit_hard_labels
from geospclust.solvers.settings import EM, Annealed
from geospclust.solvers.solve import solve
from geospclust.solvers.steps.solution import Solution

AUTO_LIMIT = 10
REFITTING_LIMIT = 6  # "cv" and "bic" pay for whole fits of every candidate
_PATIENCE = 2  # larger candidates tried after the best so far
_FOLDS = 3
_BORDER_DOF = 9  # the gate's weights are heavily shrunk, so BIC counts a border as a cubic curve


@dataclass(frozen=True)
class Job:
    """What every candidate is fitted with. Each has its own seed, so order does not matter."""

    problem: Problem
    settings: EM | Annealed
    seed: int
    n_jobs: int | None

    @property
    def em(self) -> EM:
        """Our rule compares EM fits, whichever solver then fits the winner."""
        return self.settings if isinstance(self.settings, EM) else EM()

    def rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *key])

    def solve(self, count: int, progress: Progress) -> Solution:
        return solve(self.problem, count, self.settings, self.rng(count), progress)


def price_of_a_region(n: int) -> float:
    """The log-likelihood that a further region must earn.

    A free border gains something from noise and from a smooth field alone, and that gain
    grows with the number of rows along it, which is about the root of n.
    """
    return 10 + 0.6 * n**0.5


def _climb(
    job: Job, search: Search, counts: list[int], least: int, patient: bool, progress: Progress
) -> tuple[pd.DataFrame, dict[int, Tensor]]:
    """Score candidates in rising order. If ``patient``, stop once they have ceased to improve."""
    n, batch = len(search.design.problem), effective_n_jobs(job.n_jobs)
    candidates: dict[int, Candidate] = {}
    scores: dict[int, float] = {}
    for position, count in enumerate(counts):
        if count not in candidates:
            progress(f"trying {counted(count, 'region')}", position / len(counts))
            some = counts[position : position + batch]
            jobs = [(k, job.em, 2, job.rng(k)) for k in some]
            candidates.update(zip(some, run_jobs(search.best, jobs, job.n_jobs), strict=True))
        scores[count] = candidates[count].score - price_of_a_region(n) * (count - 1)
        if position and candidates[count].member.sum(1).min() < least * n / len(job.problem):
            scores[count] = -np.inf
        best = max(scores, key=scores.__getitem__)
        if patient and count >= best + _PATIENCE:
            break
    table = {
        "n_regions": list(scores),
        "log_likelihood": [candidates[k].score for k in scores],
        "score": list(scores.values()),
        "chosen": [k == best for k in scores],
    }
    return pd.DataFrame(table), {k: candidates[k].member for k in scores}


def _chosen(table: pd.DataFrame) -> int:
    return int(table["n_regions"][table["chosen"]].iloc[0])


def _by_score(
    job: Job, counts: list[int], least: int, patient: bool, progress: Progress
) -> tuple[pd.DataFrame, Solution]:
    """Our rule: penalised leave-one-out likelihood, with a smooth field in every candidate."""
    progress("searching for regions", 0)
    rng = job.rng(0)
    search = Search.run(replace(job.problem, spatial_effect=True), counts, rng)
    search = search.enriched(search.starts[1][0], job.em, rng)
    table, members = _climb(job, search, counts, least, patient, portion(progress, 0.15, 0.4))
    if _chosen(table) > counts[0]:
        richer = search.enriched(members[_chosen(table)], job.em, rng)
        if richer is not search:
            search = richer
            table, members = _climb(
                job, search, counts, least, patient, portion(progress, 0.4, 0.5)
            )
    # A region that the sample only hints at may be plain in more rows.
    gains = table["log_likelihood"].diff()[table["n_regions"] > _chosen(table)]
    if len(job.problem) > 1.5 * SEARCH_ROWS and gains.max() > price_of_a_region(SEARCH_ROWS) / 3:
        search = search.widened(
            job.problem, [members.get(k, search.starts[k][0]) for k in counts], rng
        )
        table, members = _climb(job, search, counts, least, patient, portion(progress, 0.5, 0.6))
    count, rest = _chosen(table), portion(progress, 0.6, 1)
    if isinstance(job.settings, Annealed):
        return table, job.solve(count, rest)
    return table, finish(job.problem, search, members[count], job.em, job.rng(count, 1), rest)


def _network(job: Job, problem: Problem, count: int, key: int) -> Network:
    rng = job.rng(count, key)
    solution = solve(problem, count, job.settings, rng)
    return refit_hard_labels(problem, solution, solution.gate.log_prob(problem.s).argmax(0), rng)


def _loss(network: Network, problem: Problem) -> float:
    """Mean deviance of the hard prediction."""
    labels = network.gate.log_prob(problem.s).argmax(0, keepdim=True)
    eta = network.eta(problem.x, problem.s).gather(0, labels)[0] + problem.offset
    return float(problem.likelihood.deviance(eta).mean())


def _fold_loss(job: Job, count: int, fold: int) -> float:
    held = torch.as_tensor(job.rng(0).permutation(len(job.problem)) % _FOLDS == fold)
    train, test = (
        job.problem.take(rows.nonzero()[:, 0].to(job.problem.y.device)) for rows in (~held, held)
    )
    return _loss(_network(job, train, count, fold + 1), test)


def one_standard_error(losses: np.ndarray) -> int:
    """The first row of ``(candidates, folds)`` within a standard error of the best row."""
    mean = losses.mean(axis=1)
    error = losses[mean.argmin()].std(ddof=1) / np.sqrt(losses.shape[1])
    return int(np.argmax(mean <= mean.min() + error))


def _by_cv(job: Job, counts: list[int], progress: Progress) -> pd.DataFrame:
    jobs = [(job, count, fold) for count in counts for fold in range(_FOLDS)]
    losses = np.reshape(
        run_jobs(_fold_loss, jobs, job.n_jobs, progress, "cross-validating"), (-1, _FOLDS)
    )
    return pd.DataFrame(
        {
            "n_regions": counts,
            "score": losses.mean(axis=1),
            "standard_error": losses.std(axis=1, ddof=1) / np.sqrt(_FOLDS),
            "chosen": np.arange(len(counts)) == one_standard_error(losses),
        }
    )


def _bic(job: Job, count: int) -> tuple[float, float]:
    network, n = _network(job, job.problem, count, 0), len(job.problem)
    dof = network.dof + _BORDER_DOF * (count - 1)
    return dof, job.problem.family.misfit(_loss(network, job.problem), n) + dof * np.log(n)


def _by_bic(job: Job, counts: list[int], progress: Progress) -> pd.DataFrame:
    found = run_jobs(
        _bic, [(job, count) for count in counts], job.n_jobs, progress, "scoring by BIC"
    )
    table = pd.DataFrame(found, columns=["degrees_of_freedom", "score"])
    table.insert(0, "n_regions", counts)
    return table.assign(chosen=table.index == table["score"].idxmin())


def choose(
    job: Job, counts: list[int], rule: str, least: int, automatic: bool, progress: Progress
) -> tuple[pd.DataFrame, Solution]:
    """Score the candidates, in rising order, and fit the best."""
    if len(counts) == 1:
        table = pd.DataFrame({"n_regions": counts, "score": np.nan, "chosen": True})
        return table, job.solve(counts[0], progress)
    if rule == "auto":
        table, solution = _by_score(job, counts, least, automatic, progress)
    else:
        table = (_by_cv if rule == "cv" else _by_bic)(job, counts, portion(progress, 0, 0.85))
        solution = job.solve(_chosen(table), portion(progress, 0.85, 1))
    if solution.gate.n_regions == counts[-1] and not least:
        warn(
            f"The largest number of regions tried, {counts[-1]}, scored best. There may be more "
            "(pass larger candidates as n_regions=[...]), or the relationship may drift smoothly "
            "rather than change at borders (try spatial_effect=True, and compare())."
        )
    return table, solution
