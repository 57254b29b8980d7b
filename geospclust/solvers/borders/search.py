"""Scoring partitions, and climbing from one to a better one nearby.

    score = log evidence(partition) - log evidence(one region) - cost of describing the partition

Nothing else decides whether a region is real. So the search may be as greedy as it likes, and its
constants trade only time against the chance of missing a better partition.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from geospclust.model.problem import one_hot
from geospclust.runtime import search_rng
from geospclust.solvers.borders import moves
from geospclust.solvers.borders.codes import (
    border_cost,
    cheapest_cost,
    gate_cost,
    link_prices,
    piece_cost,
    prior_odds,
)
from geospclust.solvers.borders.sample import Sample
from geospclust.solvers.latent.evidence import (
    SETTLED,
    Fit,
    Linearised,
    settled,
    with_latent_response,
)
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.gate import fit_gate
from geospclust.solvers.steps.solution import by_unit, new_gate
from geospclust.solvers.steps.voting import bounded
from geospclust.spatial.links import pieces, shared_pieces

_FEWEST_ROWS = 10  # in a region
# One odd place is no region, however often it was measured. With few places, a tenth will do.
_FEWEST_PLACES = 3
SMOOTH = 0.3  # what a link is expected to cost on a border that a gate can draw
# A border seems worth this much more with the variances held still than once they are refitted.
_HELD_STILL = 1.2
# What rows must gain for each link that they add: at first, and then to straighten the border.
_TENSIONS = (0.6, 1.1)
_ROUNDS = 4  # the most rounds of moves, and then of passes that settle a score
_GATE_ROUNDS, _GATE_STEPS = 3, 50
# A layer gets credit for a border that has this share of its length on it. With the second share,
# the border is said to follow known lines.
_MOSTLY, ALL_ALONG = 0.5, 0.85
HOPELESS = -20.0  # a shortfall that further work on a partition seldom makes up


@dataclass(frozen=True)
class Candidate:
    """A fitted partition and its score.

    Attributes
    ----------
    drawn : bool
        Whether a gate describes it most cheaply.
    followed : dict
        If known lines do, the share of its borders on each layer that it follows, most first.
    """

    fit: Fit
    score: float
    drawn: bool = False
    followed: dict[int, float] = field(default_factory=dict)

    @property
    def is_on_lines(self) -> bool:
        return sum(self.followed.values()) >= ALL_ALONG


class Search:
    """Scores partitions of a sample, and keeps the best that it finds for each number of regions.

    Parameters
    ----------
    least_share : float
        Of the rows, that a region must hold.
    surcharge : float
        What every partition pays for the choice of these rows.

    Attributes
    ----------
    null, one_region : Fit and Linearised
        The fit with one region, and the model round it.
    allowed : collection of int
        The numbers of regions now being looked for.
    along : ndarray
        For each layer of known lines, the best score of a partition that mostly follows it.
    """

    def __init__(self, sample: Sample, least_share: float = 0.0, surcharge: float = 0.0) -> None:
        sample, first = with_latent_response(sample)
        self.null = settled(sample, first, 2 * _ROUNDS)
        self.one_region = Linearised(sample, self.null)
        self.sample = sample
        self.surcharge = surcharge
        rows = np.bincount(sample.part) / max(_FEWEST_ROWS, least_share * len(sample.part))
        places = min(_FEWEST_PLACES, sample.parts / 10) if sample.problem.unit is None else 1
        self._fill = np.stack([rows, np.full(len(rows), 1 / places)])
        self.found = {1: Candidate(self.null, 0.0)}
        self.allowed: Collection[int] = ()
        self.along = np.full(len(sample.guides or ()), -np.inf)
        self.terms, self._parts = sample.terms.shape[1], np.arange(sample.parts)

    @property
    def best(self) -> Candidate | None:
        """The best of those allowed that has a border."""
        found = [self.found[k] for k in sorted(self.found) if k in self.allowed and k > 1]
        return max(found, key=lambda c: c.score, default=None)

    @property
    def floor(self) -> float:
        """About what the cheapest border scores with no jump at all. The best scores no less."""
        return -cheapest_cost(self.sample, _FEWEST_ROWS) - self.surcharge

    @property
    def evidence(self) -> float:
        """The best score of any border, whether or not the search has come upon the cheapest."""
        return max(self.best.score, self.floor) if self.best else self.floor

    def keep(self, *candidates: Candidate | None) -> None:
        for new in filter(None, candidates):
            if new.fit.count not in self.found or new.score > self.found[new.fit.count].score:
                self.found[new.fit.count] = new
            for layer, share in new.followed.items():
                if share > _MOSTLY:
                    self.along[layer] = max(self.along[layer], new.score)

    def charge(self, amount: float) -> None:
        """Take this off the score of every partition found that has a border."""
        self.along -= amount
        for count, found in self.found.items():
            self.found[count] = replace(found, score=found.score - amount * (count > 1))

    def _rival(self, fit: Fit) -> Fit:
        """One region, fitted from this partition's variances if those suit it better.

        The variances have local optima, and a partition must not win by having found a better one.
        """
        other = self.one_region.refitted(replace(self.null, shared=fit.shared))
        if other.evidence < self.null.evidence + SETTLED:
            return self.null
        return settled(self.sample, other, _ROUNDS)

    def _scored(self, fit: Fit | None, gate: float = np.inf) -> Candidate | None:
        """Settle a fit's evidence and take off its cost, which is ``gate`` if that is less."""
        if fit is None:
            return None
        traced, followed = border_cost(self.sample, fit.labels)
        owed = self.null.evidence + min(traced, gate) + prior_odds(self.sample, fit.labels)
        owed, best = owed + self.surcharge, self.best
        wanted = owed + max(best.score if best else 0, 0) + HOPELESS
        fit = settled(self.sample, fit, _ROUNDS, wanted)
        if fit.evidence - owed > self.floor:
            owed += max(self._rival(fit).evidence - self.null.evidence, 0)
        return Candidate(fit, fit.evidence - owed, gate < traced, {} if gate < traced else followed)

    def beside(self, fit: Fit, share: float, terms: int) -> Linearised:
        """The model round a fit, whose first terms' fields keep this share of their variance."""
        shared = np.where(self.sample.columns.term < terms, share * fit.shared, fit.shared)
        roughness = fit.roughness.weakened(share, slopes=terms > 1)
        return Linearised(self.sample, replace(fit, roughness=roughness, shared=shared))

    def _large_enough(self, labels: np.ndarray, count: int) -> bool:
        return not moves.too_small(self._fill, labels, count).any()

    def _if_allowed(self, new: Fit, old: Fit) -> Fit:
        is_allowed = 1 < new.count in self.allowed and self._large_enough(new.labels, new.count)
        return new if is_allowed else old

    def _joined(
        self,
        model: Linearised,
        labels: np.ndarray,
        terms: int,
        prices: np.ndarray,
        allowed: Collection[int],
    ) -> Fit | None:
        """The best stage of the descent from these labels, at these prices for the links."""
        links = self.sample.links

        def worth(stage: moves.Stage) -> float:
            cost = prices @ (stage.labels[links[0]] != stage.labels[links[1]])
            return stage.gain - cost - piece_cost(self.sample) * pieces(links, stage.labels).max()

        stages = moves.descent(model, labels, terms, prices, self._fill)
        best = max((s for s in stages if len(s.effects) in allowed), key=worth, default=None)
        return None if best is None else model.with_effects(best.labels, best.effects)

    def _moved(self, model: Linearised, fit: Fit, cells: np.ndarray | None = None) -> Fit:
        """Move any cells, and then single parts, unless that leaves a partition not allowed."""
        steps = [(self._parts, tension) for tension in _TENSIONS]
        if cells is not None:
            steps.insert(0, (shared_pieces(self.sample.links, fit.labels, cells), _TENSIONS[0]))
        for block, tension in steps:
            fit = self._if_allowed(moves.moved(model, fit, block, tension), fit)
        return fit

    def spread_out(self, model: Linearised, labels: np.ndarray, rounds: int) -> np.ndarray:
        """Let rough regions find their borders, before any is judged."""
        for _ in range(rounds):
            fit = model.with_regions(labels, self.terms)
            labels = moves.moved(model, fit, self._parts, _TENSIONS[0]).labels
        return labels

    def pursued(
        self, model: Linearised, labels: np.ndarray, terms: int, smooth: bool = False
    ) -> Candidate | None:
        """Join regions, move borders and refit the variances, in turn, until the regions hold.

        With ``smooth``, links are priced as if a gate will draw them, which spares faint borders.
        """
        sample, fit, cells = self.sample, None, labels if terms == 1 else None
        for _ in range(_ROUNDS):
            model = model if fit is None else Linearised(sample, fit)
            if smooth:
                prices = np.full(sample.links.shape[1], SMOOTH)
            else:
                prices = link_prices(sample, model.fit.labels) * (_HELD_STILL if fit else 1)
            if (new := self._joined(model, labels, terms, prices, self.allowed)) is None:
                break
            before, fit = fit, model.refitted(self._moved(model, new, cells))
            labels = pieces(sample.links, fit.labels)
            if before is not None and before.count == fit.count:
                break
        return self._scored(fit)

    def of_cells(
        self, model: Linearised, cells: np.ndarray, terms: int, prices: np.ndarray, rounds: int
    ) -> Candidate | None:
        """As ``pursued``, but these cells are kept whole, and each link has a price of its own."""
        fit, labels = None, cells
        for _ in range(rounds):
            model = model if fit is None else Linearised(self.sample, fit)
            if (new := self._joined(model, labels, terms, prices, self.allowed)) is None:
                break
            new = self._if_allowed(moves.moved(model, new, cells, prices), new)
            before, fit = fit, model.refitted(new)
            labels = pieces(self.sample.links, fit.labels)
            if before is not None and before.count == fit.count:
                break
        return self._scored(fit)

    def with_one_fewer(self, fit: Fit) -> Candidate | None:
        """The partition with its two most alike regions joined, whether or not that seems to pay.

        Only once the variances are refitted can a drift take over what a false border did.
        """
        if fit.count == 2 or fit.count - 1 not in self.allowed:
            return None
        model, prices = Linearised(self.sample, fit), link_prices(self.sample, fit.labels)
        new = self._joined(model, fit.labels, fit.terms, prices, [fit.count - 1])
        return self._scored(new and model.refitted(self._moved(model, new)))

    def drawn(self, model: Linearised) -> Candidate | None:
        """The model's partition as one small network draws it."""
        sample, problem = self.sample, self.sample.problem
        rng = search_rng("smooth borders", sample.draw)
        fit, labels = model.fit, model.fit.labels
        member = one_hot(torch.as_tensor(labels[sample.part], device=problem.y.device), fit.count)
        gate = new_gate(problem, member, 1, EM(), rng, exact=True)
        seen = problem if problem.unit is None else by_unit(problem)
        for _ in range(_GATE_ROUNDS):
            fit = model.with_regions(labels, fit.terms)
            density = bounded(problem.y.new_tensor(model.log_density(fit)))
            density = density if problem.unit is None else problem.parts.total(density)
            gate = fit_gate(gate, seen, density, _GATE_STEPS, rng)
            labels = gate.log_prob(problem.parts.places).argmax(0).cpu().numpy()
            if not self._large_enough(labels, fit.count):
                return None
        return self._scored(replace(fit, labels=labels), gate_cost(gate, seen.s, density))
