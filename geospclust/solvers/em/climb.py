"""Our rule for the number of regions: each must beat smooth change in level and slopes."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geospclust.errors import counted
from geospclust.model.problem import Problem
from geospclust.runtime import Progress, portion
from geospclust.solvers.em.growth import grown
from geospclust.solvers.em.search import SEARCH_ROWS, Candidate, Search, search_rng
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import fit_experts
from geospclust.solvers.steps.merging import least_loss
from geospclust.solvers.steps.scoring import ROUGH, markup, price
from geospclust.solvers.steps.voting import carried

SEARCH_LIMIT = 10  # the most regions that the search offers; more must be grown
_RETRIES, _PROGRESS = 3, 8.0  # further fits of one candidate, while each gains this much
_PATCH = 3.0  # a region that gains this many times its price is no mere patch
_MANY = 4  # with this many regions established, there may be any number
# Shares of its price that a further region must earn to be looked for in more rows, and to
# leave the answer in doubt.
_HINT, _DOUBT = 0.33, 0.8


@dataclass(frozen=True)
class Climb:
    """Candidates, scored on the same rows.

    Attributes
    ----------
    least_share : float
        A candidate with a region that holds less of the rows cannot win, nor one that is not sharp.
    """

    candidates: dict[int, Candidate]
    least_share: float

    def price(self, found: Candidate) -> float:
        return markup(min(c.missed for c in self.candidates.values())) * price(found.sizes)

    def worth(self, count: int) -> float:
        found = self.candidates[count]
        allowed = found.sharp and found.sizes.min() >= self.least_share * found.sizes.sum()
        return (
            found.score - self.price(found) if allowed or count == min(self.candidates) else -np.inf
        )

    @property
    def best(self) -> int:
        return max(sorted(self.candidates), key=self.worth)

    @property
    def winner(self) -> Candidate:
        return self.candidates[self.best]

    @property
    def runner_up(self) -> tuple[float, int]:
        """The larger candidate that comes closest: the share of its price that it gains, and K."""
        won, shares = self.winner, [(0.0, 0)]
        for count, other in self.candidates.items():
            if count > self.best and self.worth(count) > -np.inf:
                owed = max(self.price(other) - self.price(won), self.price(other) / count)
                shares.append(((other.score - won.score) / owed, count))
        return max(shares)

    def unsettled(self) -> list[int]:
        """The candidates, smallest first, that a better border could still make the winner.

        Beside a field a border moves slowly, and a further region gains by patching it.
        """
        won, close = self.worth(self.best), []
        for count in sorted(self.candidates):
            found, more = self.candidates[count], self.candidates.get(count + 1)
            worth, bar = found.score - self.price(found), self.price(found) / max(count - 1, 1)
            patched = more is not None and more.score > found.score + _PROGRESS
            if more is not None and patched:
                gain = min(more.score - found.score, least_loss(more.member, more.estimate))
                patched = gain < _PATCH * bar
            hinted = count > self.best and worth > won - (1 - _HINT) * bar
            if count > 1 and abs(count - self.best) <= 1 and (patched or hinted):
                close.append(count)
        return close

    def table(self) -> pd.DataFrame:
        counts = sorted(self.candidates)
        return pd.DataFrame(
            {
                "n_regions": counts,
                "log_likelihood": [self.candidates[k].score for k in counts],
                "score": [self.worth(k) for k in counts],
                "chosen": [k == self.best for k in counts],
            }
        )


def climb(
    search: Search, counts: list[int], settings: EM, least: float, patient: bool, progress: Progress
) -> Climb:
    """Score candidates, from the fewest regions up. If ``patient``, only those near the best."""
    found, tries = Climb({}, least), Counter[int]()
    while True:
        wanted = counts
        if patient and found.candidates:
            best, worth = found.best, search.chain_worth
            # The chains have no field, so their favourite is trusted only once borders abound.
            leap = [max(worth, key=worth.__getitem__)] if worth and best >= _MANY else []
            if [best] == leap == [SEARCH_LIMIT]:
                return found
            further = 2 if best == 1 or found.runner_up[0] > _HINT else 1
            wanted = [k for k in (*leap, *range(best - 1, best + further + 1)) if k in counts]
        count = next((k for k in wanted if k not in found.candidates), None)
        if count is None:
            doubtful = [k for k in found.unsettled() if tries[k] < _RETRIES]
            if not doubtful:
                return found
            count = doubtful[0]
            before, more = found.candidates[count], found.candidates.get(count + 1)
            found.candidates[count] = after = search.retried(before, more, settings)
            tries[count] += 1 if after.score > before.score + _PROGRESS else _RETRIES
            continue
        progress(f"trying {counted(count, 'region')}", 1 - 0.75 ** len(found.candidates))
        found.candidates[count] = search.candidate(count, settings, found.candidates)


@dataclass(frozen=True)
class Choice:
    """The winning partition, every candidate's score, and whether a further region came close."""

    winner: Candidate
    table: pd.DataFrame
    in_doubt: bool


def _widened(problem: Problem, search: Search, found: Climb, settings: EM) -> Choice:
    """Compare the winner and the runner-up again on more rows."""
    pair = [found.best, found.runner_up[1]]
    wide = search.widened(problem, [found.candidates[k].member for k in pair])
    again = Climb({k: wide.candidate(k, settings, {}) for k in pair}, found.least_share)
    table, second = found.table().set_index("n_regions"), again.table().set_index("n_regions")
    # The other candidates keep their distance from the first winner.
    scores = ["log_likelihood", "score"]
    table[scores] += second.loc[pair[0], scores].astype(float) - table.loc[pair[0], scores].astype(
        float
    )
    table.loc[pair] = second.loc[pair]
    return Choice(again.winner, table.reset_index(), again.runner_up[0] > _DOUBT)


def _with_growth(choice: Choice, winner: Candidate, surplus: float, gain: float) -> Choice:
    table, count = choice.table, len(winner.member)
    last = table[table["chosen"]].iloc[0]
    row = [count, last["log_likelihood"] + gain, last["score"] + surplus, True]
    table = table.assign(chosen=False)[table["n_regions"] != count]
    table = pd.concat([table, pd.DataFrame([row], columns=table.columns)])
    return Choice(winner, table.sort_values("n_regions", ignore_index=True), False)


def _many(problem: Problem, search: Search, found: Climb, most: int, settings: EM) -> Choice:
    """Grow the largest candidate with no field, which would hide the borders still to be found.

    The result must then win beside the field like any other.
    """
    winner, rows = found.winner, search.design.problem
    design = Design(rows, winner.design.hidden, None)
    start = Candidate(design, winner.member, fit_experts(design, winner.member, rounds=2), 0.0)
    larger = grown(problem, start, most, found.least_share)[0]
    count = len(larger.member)
    if count != found.best:
        member = carried(larger.member, larger.design.problem, rows.s)
        found.candidates[count] = replace(
            search.refine(member, settings, search_rng(8)), sharp=True
        )
    return Choice(larger if found.best == count else winner, found.table(), False)


def weigh(
    problem: Problem,
    counts: list[int],
    settings: EM,
    least: float,
    automatic: bool,
    progress: Progress,
) -> Choice:
    """Choose among ``counts``. If ``automatic`` they follow one another, and few need be tried."""
    progress("searching for regions", 0)
    offered = [k for k in counts if k <= SEARCH_LIMIT or not automatic] or counts[:1]
    search = Search.run(problem, offered, slopes=True)
    richer = search.enriched(search.starts[1][0], search.pooled, settings)
    if richer is not search:
        search = richer.with_fresh_field()
    found = climb(search, offered, settings, least, automatic, portion(progress, 0.2, 0.5))
    if automatic and found.best == offered[-1] < counts[-1]:
        progress("looking for more regions", 0.5)
        return _many(problem, search, found, counts[-1], settings)
    if offered[0] < found.best:
        winner = found.winner
        richer = search.enriched(winner.member, winner.estimate, settings, winner.design)
        if richer is not search:
            search = richer.starting_from([c.member for c in found.candidates.values()])
            found = climb(search, offered, settings, least, automatic, portion(progress, 0.5, 0.6))
    choice = Choice(found.winner, found.table(), found.runner_up[0] > _DOUBT)
    # A region that the sample only hints at may be plain in more rows. But if the field is too
    # coarse already, more rows would only show more of what it misses.
    rough = found.winner.missed > ROUGH
    if len(problem) > 1.5 * SEARCH_ROWS and found.runner_up[0] > _HINT and not rough:
        progress("looking again in more rows", 0.6)
        choice = _widened(problem, search, found, settings)
    if not automatic:
        return choice
    progress("looking for small regions", 0.75)
    winner, gain, surplus = grown(problem, choice.winner, counts[-1], least)
    return _with_growth(choice, winner, surplus, gain) if surplus else choice
