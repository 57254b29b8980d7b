"""The smooth model that zones are to summarise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geospclust.model.fields import Field, term_values
from geospclust.model.hidden import Hidden
from geospclust.model.kriging import Kriging
from geospclust.model.posterior import Posterior
from geospclust.model.problem import Problem
from geospclust.parallel import together
from geospclust.runtime import search_rng
from geospclust.solvers.full_fit import with_dense_units
from geospclust.solvers.hard_labels import local_field
from geospclust.solvers.settings import EM
from geospclust.solvers.steps.design import Design, repeats_places
from geospclust.solvers.steps.experts import Estimate
from geospclust.solvers.steps.smooth_terms import fit_field, with_free_terms
from geospclust.solvers.steps.solution import SHAPING_ROWS, field_rows, grow_experts

# Few zones cannot show what more knots, or finer slopes, would add.
_KNOTS_PER_ZONE, _KNOTS, _FEW_ZONES = 75, (200, 750), 4


def _drift(field: Field, posterior: Posterior, rows: Problem) -> Tensor:
    """What the smooth slopes add."""
    return (field.surfaces(posterior.shared, rows.s)[1:] * term_values(field.terms, rows.x)).sum(0)


@dataclass(frozen=True)
class SmoothModel:
    """One expert with a smooth level, and smooth slopes if zones may differ in theirs.

    Attributes
    ----------
    rows : Tensor
        The positions, in the whole problem, of the rows of ``problem``.
    plain, estimate : Estimate
        The expert without the field, and with it.
    common, located : Tensor, (n,)
        The linear predictor's two parts: the expert's with the offset, and the location's. If
        zones are to differ by their response, the smooth level is in the first.
    information : Tensor, (n,)
    """

    rows: Tensor
    problem: Problem
    hidden: Hidden
    plain_hidden: Hidden
    field: Field
    kriging: Kriging | None
    plain: Estimate
    estimate: Estimate
    common: Tensor
    located: Tensor
    information: Tensor

    @classmethod
    def fit(cls, whole: Problem, zones: int, settings: EM) -> SmoothModel:
        rng = search_rng("smooth model")
        # Where many rows share each place, a level from all of them is worth more than slopes
        # from a sample.
        crowded = repeats_places(whole) and len(whole) > SHAPING_ROWS
        slopes = not crowded and (whole.varying is None or bool(whole.varying.any()))
        slopes |= whole.by_response
        whole = replace(whole.capped(), spatial_effect=True, spatial_slopes=slopes)
        rows = field_rows(whole, rng)
        problem = whole.take(rows)
        everyone = torch.ones_like(problem.y)[None]
        knots = int(np.clip(_KNOTS_PER_ZONE * zones, *_KNOTS))
        (first, plain), field = together(
            lambda: grow_experts(problem, everyone, everyone[0]),
            lambda: Field.over(problem.s, knots, rng),
        )
        if whole.by_response:
            field = with_free_terms(field, problem, first.hidden)
        design, estimate = fit_field(first, plain, everyone, field, rng, zones > _FEW_ZONES)
        design, estimate = with_dense_units(design, estimate, everyone, settings, rng)
        assert design.field is not None
        kriging = local_field(problem, estimate, torch.zeros_like(rows), rng)
        common = design.combined(estimate.posterior.weight[0]) + problem.offset
        located = design.map(estimate.posterior.predict)[0] + problem.offset - common
        if kriging is not None:
            located += kriging(problem.s)[0]
        if whole.by_response:
            slopes_alone = _drift(design.field, estimate.posterior, problem)
            common, located = common + located - slopes_alone, slopes_alone
        # What a row tells of its place should not depend on how its response fell.
        mean = problem.family.mean(common + located)
        information = replace(problem.likelihood, y=mean).slope(
            common + located, estimate.noise[0]
        )[1]
        return cls(
            rows,
            problem,
            design.hidden,
            first.hidden,
            design.field,
            kriging,
            plain,
            estimate,
            common,
            located,
            information,
        )

    @property
    def posterior(self) -> Posterior:
        return self.estimate.posterior

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """Each row's local level and the slopes that may vary, and their terms: both ``(q, n)``."""
        problem, field = self.problem, self.field
        slopes = field.surfaces(self.posterior.shared, problem.s)[1:]
        values = term_values(field.terms, problem.x)
        if problem.by_response:
            return slopes, values
        level = (self.located - (slopes * values).sum(0))[None]
        free = slice(None) if problem.varying is None else problem.varying[field.terms[0]]
        return torch.cat([level, slopes[free]]), torch.cat([torch.ones_like(level), values[free]])

    def predict(self, other: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """At other rows: the plain fit, and this model's common part and whole prediction."""
        plain = self.plain.moved(Design(other, self.plain_hidden, None)).eta[0]
        common = self.estimate.moved(Design(other, self.hidden, None)).eta[0]
        whole = common + self.field.surface(self.posterior.shared, other.x, other.s)
        whole = whole if self.kriging is None else whole + self.kriging(other.s)[0]
        if other.by_response:
            plain = common = whole - _drift(self.field, self.posterior, other)
        return plain, common, whole
