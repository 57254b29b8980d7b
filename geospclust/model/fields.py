"""The broad part of the spatial effect: smooth columns that all regions share.

Solvers know a field only by its columns, the groups that share a prior variance, and its
surface. So a new smooth term is added here alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from geospclust.model.kmeans import kmeans
from geospclust.model.problem import Problem

_ROWS_PER_KNOT = 6  # fewer would let the field follow single rows
_KNOT_ROWS = 20_000  # the most rows that knots are placed among
_FIRST_OCTAVE = 6  # basis functions in it; each later octave has twice as many
# The kernel reaches across the whole map. A shorter one falls back to the mean inside gaps in
# the data, where predictions are most needed.
_KERNEL_RANGE, _KERNEL_POWER = 6.0, 1.4


def distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def _kernel(a: Tensor, b: Tensor) -> Tensor:
    scaled = distances(a, b).div_(_KERNEL_RANGE).clamp_min_(1e-30)
    return scaled.log_().mul_(_KERNEL_POWER).exp_().neg_().exp_()


@dataclass(frozen=True)
class Field:
    """Eigenfunctions of a powered exponential kernel on knots, the smoothest first.

    They fall into octaves, each with a variance learned from the data. That amounts to
    learning the field's spectrum: its variance, its range and its smoothness.
    """

    knots: Tensor
    mixing: Tensor

    @classmethod
    def of(cls, problem: Problem, most: int, rng: np.random.Generator) -> Field | None:
        """The field that the problem asks for, on up to ``most`` knots where the rows are."""
        if not problem.spatial_effect:
            return None
        count = max(min(most, len(problem) // _ROWS_PER_KNOT), 2)
        sample = problem.s[rng.permutation(len(problem))[:_KNOT_ROWS]]
        knots = kmeans(sample, count, rng, careful=True)[0].unique(dim=0)
        size, shapes = torch.linalg.eigh(_kernel(knots, knots))
        return cls(knots, (shapes / size.clamp_min(1e-8).sqrt()).flip(1).T.contiguous())

    @property
    def group(self) -> Tensor:
        """For each column, the group whose prior variance it has."""
        rank = torch.arange(len(self.knots), device=self.knots.device)
        return (rank / _FIRST_OCTAVE + 1).log2().long()

    def basis(self, s: Tensor) -> Tensor:
        """The eigenfunctions, ``(knots, n)``."""
        return self.mixing @ _kernel(self.knots, s)

    def columns(self, x: Tensor, s: Tensor) -> Tensor:
        """The columns of rows with these covariates and places, ``(m, n)``."""
        return self.basis(s)

    def surface(self, weight: Tensor, x: Tensor, s: Tensor) -> Tensor:
        """``weight @ self.columns(x, s)``, in bounded memory and without forming the columns."""
        by_knot = weight @ self.mixing
        return torch.cat([by_knot @ _kernel(self.knots, part) for part in s.split(256)])

    def unresolved(self, basis: Tensor) -> Tensor:
        """The share of the kernel's variance that these values of the basis leave out."""
        return (1 - basis.square().sum(0)).clamp_min(0)

    def variance_and_range(self, weight: Tensor) -> tuple[float, float]:
        """The fitted level's variance, and the distance at which its correlation is 1/e."""
        values = weight[: len(self.knots)] @ self.basis(self.knots)
        distance, order = distances(self.knots, self.knots).flatten().sort()
        gaps = (values[:, None] - values).square().flatten()[order] / 2
        variance = float(values.var(correction=0))
        for far, gap in zip(distance.chunk(100), gaps.chunk(100), strict=True):
            if gap.mean() >= (1 - 1 / math.e) * variance:
                return variance, float(far.mean())
        return variance, float(distance[-1])
