"""Finding partitions on a sample of the rows, and judging them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.kmeans import clusters
from geospclust.model.problem import Problem, one_hot
from geospclust.parallel import in_parallel, together
from geospclust.solvers.em.starts import distinct, find_starts
from geospclust.solvers.em.steps_in_fields import split_at_step
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.dense_units import dense_units
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import Estimate, fit_experts
from geospclust.solvers.steps.gate import complexity
from geospclust.solvers.steps.merging import least_loss, merged
from geospclust.solvers.steps.scoring import PER_DOF, Surroundings, has_core, price
from geospclust.solvers.steps.smooth_terms import fit_field, without_idle_terms
from geospclust.solvers.steps.solution import Solution, alternate, grow_experts, new_gate
from geospclust.solvers.steps.voting import carried, neighbour_log_prob

SEARCH_ROWS, WIDE_ROWS = 4000, 12_000
_KNOTS = 120  # finer change is left to each row's neighbours, which cost far less
# What neighbours' residuals still explain, as a log-likelihood and as a share of the regions' gain.
_NOTHING_LEFT, _LITTLE_LEFT = 10.0, 0.03
_DISTINCT = 10.0  # log evidence that joining any two regions must lose
_MUCH = 0.3  # of what location explains


def search_rng(*key: int) -> np.random.Generator:
    """The search takes no seed from the user, so what it finds depends on the data alone."""
    return np.random.default_rng([0, *key])


@dataclass(frozen=True)
class Candidate:
    """A partition of a design's rows, as memberships ``(K, n)``, with its experts and its score.

    It is ``sharp`` if every region has a core and an expert unlike the others. ``missed`` is the
    log-likelihood that neighbours' residuals still explain: change too fine for its field.
    """

    design: Design
    member: Tensor
    estimate: Estimate
    score: float
    sharp: bool = True
    missed: float = 0.0

    @property
    def sizes(self) -> Tensor:
        return self.member.sum(1)


@dataclass(frozen=True)
class Search:
    """Starting partitions of a sample of the rows, for several numbers of regions.

    Attributes
    ----------
    pooled : Estimate
        The fit with one region.
    chain_worth : dict
        What the chains, which have no field, make of each number of regions.
    """

    design: Design
    pooled: Estimate
    starts: dict[int, list[Tensor]]
    chain_worth: dict[int, float]

    @classmethod
    def run(cls, problem: Problem, wanted: list[int], slopes: bool | None = None) -> Search:
        """With ``slopes`` True or False, the search is ``beside_field``."""
        rng = search_rng(0)
        sample = problem.sample(SEARCH_ROWS, rng)
        everyone = torch.ones_like(sample.y)[None]
        patches = clusters(sample.s, min(10, len(sample) // 30 + 1), rng)
        design, pooled = grow_experts(sample, everyone, patches)
        several = [count for count in wanted if count > 1]
        alone = cls(design, pooled, {1: [everyone]}, {})
        (starts, worth), search = together(
            lambda: find_starts(design, pooled, several, rng) if several else ({}, {}),
            lambda: alone if slopes is None else alone.beside_field(slopes),
        )
        return replace(search, starts=starts | alone.starts, chain_worth=worth)

    def beside_field(self, slopes: bool) -> Search:
        """Judge partitions beside a smooth field, not in place of one."""
        rng = search_rng(1)
        problem = replace(self.design.problem, spatial_effect=True, spatial_slopes=slopes)
        design, field = (
            Design(problem, self.design.hidden, None),
            Field.over(problem.s, _KNOTS, rng),
        )
        design, pooled = fit_field(design, self.pooled, self.starts[1][0], field, rng)
        return replace(self, design=design, pooled=pooled)

    def with_fresh_field(self) -> Search:
        """Choose the field's terms again, for a hidden layer that has grown since."""
        bare = replace(self, design=Design(self.design.problem, self.design.hidden, None))
        bare = replace(bare, pooled=bare.experts(self.starts[1][0]))
        return bare.beside_field(self.design.problem.spatial_slopes)

    def restarted(self, count: int) -> Search:
        """Run the chains again beside the field, since a strong smooth level misleads them."""
        found = find_starts(self.design, self.pooled, [count], search_rng(7))[0][count]
        mixed = [start for pair in zip(self.starts[count], found, strict=True) for start in pair]
        return replace(self, starts=self.starts | {count: mixed})

    @cached_property
    def around(self) -> Surroundings:
        return Surroundings(self.design.problem)

    def experts(self, member: Tensor) -> Estimate:
        start = self.pooled.regrouped(self.design, torch.ones_like(member[:1]), len(member))
        return fit_experts(self.design, member, start, rounds=2)

    def enriched(
        self, member: Tensor, estimate: Estimate, settings: EM, fitted: Design | None = None
    ) -> Search:
        """Add the dense units that these experts need; ``self`` if they need none.

        Without them, borders would be drawn to patch up a function too rich for one expert.
        """
        design, hidden = self.design, self.design.hidden
        units = dense_units(
            fitted or design, estimate, member, settings.expert_width, search_rng(2)
        )
        if not len(units):
            return self
        hidden = replace(hidden, dense=torch.cat([hidden.dense, units]))
        return replace(self, design=Design(design.problem, hidden, design.field))

    def starting_from(self, members: list[Tensor]) -> Search:
        """The same search, with these partitions tried first."""
        first = {len(m): [m] for m in members}
        return replace(self, starts=self.starts | first)

    def widened(self, problem: Problem, members: list[Tensor]) -> Search:
        """The same columns on more rows, starting from these partitions."""
        sample = problem.sample(WIDE_ROWS, search_rng(3))
        design = Design(sample, self.design.hidden, self.design.field)
        pooled = fit_experts(design, torch.ones_like(sample.y)[None], rounds=2)
        starts = {len(m): [carried(m, self.design.problem, sample.s)] for m in members}
        return Search(design, pooled, starts, {})

    def refine(self, member: Tensor, settings: EM, rng: np.random.Generator) -> Candidate:
        """Give a start full experts and a small gate, and see how good it is."""
        design, estimate, log_prob, charge = self.design, self.experts(member), member.log(), 0.0
        fitted = None
        if len(member) > 1:
            design, estimate = without_idle_terms(design, estimate)
            gate = new_gate(design.problem, member, 1, settings, rng)
            solution = alternate(Solution(design, gate, estimate, log_prob), 2, rng, self.around)
            member, log_prob = solution.joint().softmax(0), solution.log_prob
            estimate, charge = solution.estimate, complexity(solution.gate)
            if solution.gate.votes is None:
                fitted = one_hot(log_prob.argmax(0), len(member))
        estimate = self.around.refit(design, member if fitted is None else fitted, estimate)
        fit, plain = (float(self.around.scores(estimate, log_prob, v).sum()) for v in (True, False))
        # Two regions with one expert between them only lend the gate more units.
        sharp = bool(has_core(log_prob).all()) and least_loss(member, estimate) > _DISTINCT
        score = fit - PER_DOF * estimate.dof - charge
        return Candidate(design, member, estimate, score, sharp, max(fit - plain, 0))

    def _refined(self, starts: list[Tensor], settings: EM, key: int) -> list[Candidate]:
        return in_parallel(lambda m: self.refine(m, settings, search_rng(key, len(m))), starts)

    def candidate(self, count: int, settings: EM, known: dict[int, Candidate]) -> Candidate:
        """The best of the chains' start, a split of one region fewer and a merger of one more."""
        starts, fewer, more = (
            self.starts.get(count, [])[:1],
            known.get(count - 1),
            known.get(count + 1),
        )
        if more is not None:
            starts = distinct([merged(more.member, more.estimate, keep=count), *starts])
        elif fewer is not None and fewer.design.field is not None:
            split = split_at_step(fewer.design, fewer.estimate, fewer.member)
            starts = distinct(starts if split is None else [*starts, split])
        return max(self._refined(starts, settings, 4), key=lambda c: (c.sharp, c.score))

    def retried(self, found: Candidate, more: Candidate | None, settings: EM) -> Candidate:
        """The best of a candidate, its further refinement, and a merger of one region more."""
        count, starts = len(found.member), [found.member]
        if more is not None and more.score > found.score:
            starts = distinct([merged(more.member, more.estimate, keep=count), *starts])
        again = self._refined(starts, settings, 6)
        return max([found, *again], key=lambda c: (c.sharp, c.score))

    def shows_borders(self, count: int) -> bool:
        """Whether so many regions account for much of what location does, beyond a smooth level.

        They are given the benefit of the doubt when a sample of all the rows shows nothing else.
        """
        member, around, problem = self.starts[count][0], self.around, self.design.problem

        def score(member: Tensor, estimate: Estimate, corrected: bool) -> float:
            log_prob = neighbour_log_prob(around, member, estimate.log_density(problem))
            return (
                float(around.scores(estimate, log_prob, corrected).sum()) - PER_DOF * estimate.dof
            )

        everyone, estimate = self.starts[1][0], self.experts(member)
        pooled, plain = score(everyone, self.pooled, False), score(member, estimate, False)
        left = score(member, estimate, True) - plain
        if len(problem) < SEARCH_ROWS and left < _NOTHING_LEFT:
            return True
        bar = price(member.sum(1)) / 2
        if plain - pooled > bar and left < _LITTLE_LEFT * (plain - pooled):
            return True
        smooth = self.beside_field(slopes=False)
        both = score(member, smooth.experts(member), False)
        return both - score(everyone, smooth.pooled, False) > max(_MUCH * (both - pooled), bar)

    def partition(self, count: int, settings: EM) -> Tensor:
        """The best start. When all the chains agree there is nothing to compare."""
        starts = distinct(self.starts[count])[: settings.starts]
        if len(starts) == 1:
            return starts[0]
        return max(self._refined(starts, settings, 6), key=lambda c: c.score).member
