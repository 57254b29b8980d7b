"""The companion fit: a fit's regions and experts again, beside a smooth level and slopes.

It says what changes smoothly within the regions, whether or not the user's model allows for that.
The maps of effects, the bounds and the verdict's list of covariates all come from it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from geospclust.diagnostics.sandwich import blocks_of, groups_of, restored
from geospclust.model.fields import MOST_OCTAVES, Field
from geospclust.model.hidden import CONSTANT, Hidden
from geospclust.model.posterior import NONE, Prior, log_evidence, solve
from geospclust.model.problem import Problem, Sites, one_hot
from geospclust.runtime import search_rng
from geospclust.solvers.hard_labels import own
from geospclust.solvers.steps.design import Design
from geospclust.solvers.steps.experts import Estimate, fit_experts
from geospclust.solvers.steps.neighbours import Averager
from geospclust.solvers.steps.smooth_terms import with_useful_field
from geospclust.solvers.steps.solution import SHAPING_ROWS, field_rows

_KNOTS = 300
_CONVINCING = 6.0  # log Bayes factor. Terms are picked and variances fitted, so chance gives 2 or 3
_NEAR, _LOCALLY_ALIKE = (8, 48), 10.0  # neighbours, and the log-likelihood that theirs must add
_AGREEING = 3.5  # standard deviations by which clusters must agree on a pattern
_MOST_TESTED = 40  # covariates; each costs a solve


def _shown_by_several(totals: Tensor) -> bool:
    """Whether clusters' scores, ``(columns, clusters)``, agree more than independent ones would.

    The statistic is the sum of the products of different clusters' scores, over its spread when
    their signs are flipped at random.
    """
    own, count = totals.square().sum(0), totals.shape[1]
    spread = 2 * ((totals @ totals.T).square().sum() - own.square().sum()).clamp_min(0)
    bar = min(_AGREEING, 0.7 * (count * (count - 1) / 2) ** 0.5)  # the most that so few can reach
    return bool(totals.sum(1).square().sum() - own.sum() > bar * spread.sqrt())


def _fitted(problem: Problem, hidden: Hidden, member: Tensor) -> tuple[Design, Estimate]:
    rng, design = search_rng("companion"), Design(problem, hidden, None)
    plain = fit_experts(design, member, rounds=3)
    return with_useful_field(design, plain, member, Field.over(problem.s, _KNOTS, rng), rng)


@dataclass(frozen=True)
class Companion:
    """The fit, on a sample if there are many rows. Its design has no field if none is of use."""

    design: Design
    estimate: Estimate
    labels: Tensor

    @classmethod
    def fit(cls, problem: Problem, hidden: Hidden, labels: Tensor, count: int) -> Companion:
        sloped, level = (replace(problem, spatial_slopes=slopes) for slopes in (True, False))
        rows = problem.draw(SHAPING_ROWS, search_rng("rows to shape"))
        design, estimate = _fitted(sloped.take(rows), hidden, one_hot(labels[rows], count))
        more = field_rows(level, search_rng("rows to shape"))
        if len(more) > len(rows) and not (design.field and len(design.field.sizes)):
            rows, (design, estimate) = (
                more,
                _fitted(level.take(more), hidden, one_hot(labels[more], count)),
            )
        return cls(design, estimate, labels[rows])

    @property
    def has_slopes(self) -> bool:
        return self.design.field is not None and len(self.design.field.sizes) > 0

    @cached_property
    def pull_and_weight(self) -> tuple[Tensor, Tensor]:
        """Each row's score, had it been left out, and its information."""
        estimate, likelihood = self.estimate, self.design.problem.likelihood
        robust_weight = likelihood.robust_weight(
            estimate.held_out, estimate.eta_var, estimate.noise
        )
        pull, weight = likelihood.slope(estimate.eta, estimate.noise)
        # Fitting shrinks a residual by the root of one less its leverage.
        pull = pull * (1 + robust_weight * weight * estimate.eta_var).sqrt()
        return own(robust_weight * pull, self.labels), own(robust_weight * weight, self.labels)

    @cached_property
    def _columns(self) -> tuple[Tensor, Tensor]:
        return self.design.columns()

    def _restored(self, region: int, score: Tensor, groups: Sites) -> Tensor:
        rows, weight = (self.labels == region).nonzero()[:, 0], self.pull_and_weight[1]
        factor = self.estimate.posterior.joint_root(region)

        def whitened(some: Tensor) -> Tensor:
            return torch.cat([v[:, rows[some]].double() for v in self._columns]).T @ factor

        return restored(score[rows], weight[rows], groups.index[rows], whitened)

    @cached_property
    def _sandwiches(self) -> list[tuple[Sites, Tensor]]:
        """Each way of grouping the rows, and the rows' scores for it."""
        problem, (pull, weight) = self.design.problem, self.pull_and_weight
        found = [(blocks_of(problem), pull)]
        if (groups := groups_of(problem)) is not None:
            score = pull / (1 + weight * own(self.estimate.eta_var, self.labels)).sqrt()
            for region in self.labels.unique().tolist():
                score[self.labels == region] = self._restored(region, score, groups)
            found.append((groups, score))
        return found

    def inflation(self, region: int, own_contrast: Tensor, shared_contrast: Tensor) -> Tensor:
        """How far the variances of these contrasts, ``(D, c)`` and ``(m, c)``, are understated.

        Errors that are alike among close neighbours, or uneven in size, show in a sandwich estimate
        over blocks. Only what it adds beyond its own standard error counts.
        """
        posterior, weight = self.estimate.posterior, self.pull_and_weight[1]
        rows, cross = (self.labels == region).nonzero()[:, 0], posterior.cross_covariance[region]
        by_own = posterior.covariance[region] @ own_contrast + cross @ shared_contrast
        by_shared = cross.T @ own_contrast + posterior.shared_covariance @ shared_contrast
        columns, shared = (v[:, rows] for v in self._columns)
        influence = by_own.T @ columns + by_shared.T.to(shared) @ shared
        expected = (influence.square() @ weight[rows]).clamp_min(1e-300)
        found = torch.ones_like(expected)
        for blocks, pull in self._sandwiches:
            totals = influence.new_zeros(len(influence), len(blocks))
            squares = totals.index_add_(1, blocks.index[rows], influence * pull[rows]).square()
            held = max(len(blocks.index[rows].unique()), 1)
            found = found.maximum(squares.sum(1) / expected - (2 / held) ** 0.5)
        return found

    def _needs(self, prior: Prior) -> bool:
        """Whether the data is far less likely under this prior, which switches something off."""
        loss = self._evidence - log_evidence(self.estimate.normal, prior)
        return loss > _CONVINCING and self._beyond_shared_noise(prior)

    def _beyond_shared_noise(self, prior: Prior) -> bool:
        """Whether what this prior switches off shows across the clusters, and not only within."""
        problem, full = self.design.problem, self.estimate.prior
        if not problem.clusterings:
            return True
        (hidden, shared), member = self._columns, one_hot(self.labels, len(prior.deviation))
        off = (prior.shared < full.shared)[prior.field_group]
        region, unit = (prior.deviation < full.deviation)[:, prior.group].nonzero().T
        columns = torch.cat([shared[off].double(), hidden[unit] * member[region]])
        variance = torch.cat(
            [full.shared[prior.field_group][off], full.deviation[region, prior.group[unit]]]
        )
        eta = self.design.map(solve(self.estimate.normal, prior)[0].predict)
        eta, noise = own(eta, self.labels) + problem.offset, self.estimate.row_noise
        score, weight = problem.likelihood.slope(eta, noise)
        robust = problem.likelihood.robust_weight(eta, 0 * eta, noise)
        score, weight = robust * score, robust * weight
        columns *= (columns.square() @ weight + 1 / variance).rsqrt()[:, None] * score
        return all(_shown_by_several(each.total(columns)) for each in problem.clusterings)

    @cached_property
    def _evidence(self) -> float:
        return log_evidence(self.estimate.normal, self.estimate.prior)

    def _without_surfaces(self, off: Tensor) -> Prior:
        prior = self.estimate.prior
        return replace(
            prior, shared=prior.shared.masked_fill(off.repeat_interleave(MOST_OCTAVES), NONE)
        )

    def level_drifts(self) -> bool:
        problem, (pull, weight) = self.design.problem, self.pull_and_weight
        if (field := self.design.field) is not None:
            level = torch.arange(1 + len(field.sizes), device=field.sizes.device) == 0
            test = self._needs if self.has_slopes else self._beyond_shared_noise
            if test(self._without_surfaces(level)):
                return True
            pull = pull + weight * field.surfaces(self.estimate.posterior.shared, problem.s)[0]
        # Change that the field does not prove may yet make neighbours' residuals alike.
        together = (problem.clusterings or [problem.sites])[0]
        pull, weight = together.total(pull), together.total(weight)
        residual = pull / weight.sqrt().clamp_min(1e-12)
        if len(residual) < 3:
            return False
        near = [average(residual) for average in Averager.nested(together.places, *_NEAR)]
        alike = max(float(torch.cosine_similarity(residual, v, dim=0)) for v in near)
        return max(alike, 0) ** 2 * len(residual) / 2 > _LOCALLY_ALIKE

    def drifts(self, columns: Tensor) -> bool:
        """Whether the effect of these columns, a mask, changes smoothly over the map."""
        if self.design.field is None or not self.has_slopes:
            return False
        covariate, _, partner = self.design.field.terms
        involved = columns[covariate] | (columns[partner] & (partner >= 0))
        return bool(involved.any()) and self._needs(
            self._without_surfaces(torch.cat([involved[:1] & False, involved]))
        )

    @cached_property
    def _largest_differences(self) -> Tensor:
        """The columns whose weights differ most among the regions, as a mask."""
        prior, reads = self.estimate.prior, self.design.hidden.reads()
        spread = self.estimate.posterior.weight.var(0) @ reads[prior.group].double()
        return spread >= spread.sort(descending=True).values[:_MOST_TESTED][-1]

    def level_jumps(self) -> bool:
        """Whether the level differs among the regions."""
        prior = self.estimate.prior
        deviation = prior.deviation.masked_fill(prior.kind == CONSTANT, NONE)
        return len(deviation) > 1 and self._needs(replace(prior, deviation=deviation))

    def jumps(self, columns: Tensor) -> bool:
        """Whether it differs among the regions."""
        prior = self.estimate.prior
        if len(prior.deviation) == 1 or not (self._largest_differences & columns).any():
            return False
        involved = (self.design.hidden.reads() & columns).any(1)
        return self._needs(replace(prior, deviation=prior.deviation.masked_fill(involved, NONE)))
