"""The experts' output weights as a Bayesian linear model that sets its own priors.

Region k's weights are ``common + deviation_k``. Further *shared* columns (the spatial
effect) have one weight for all regions. Everything here works on normal equations, so its
cost does not depend on the number of rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from geospclust.model.hidden import CONSTANT, DENSE, Hidden

_TYPICAL = (1.0, 0.1, 0.05, 0.05, 0.01, 0.05)  # first prior variance of each kind of column
_POOLING = 1.5  # how many well-measured weights a kind's typical variance counts for
_SMALLEST, _LARGEST = 1e-7, 1e4


@dataclass(frozen=True)
class NormalEquations:
    """Normal equations of K regions with D own columns and m shared ones."""

    gram: Tensor  # (K, D, D)
    target: Tensor  # (K, D)
    cross: Tensor  # (K, D, m)
    shared_gram: Tensor  # (m, m)
    shared_target: Tensor  # (m,)


@dataclass(frozen=True)
class Prior:
    """Prior variances, one for each group of columns."""

    group: Tensor  # (D,) the group of each column
    kind: Tensor  # (G,) the kind of each group
    common: Tensor  # (G,)
    deviation: Tensor  # (K, G)
    field_group: Tensor  # (m,) the group of each shared column
    shared: Tensor  # (B,)

    @classmethod
    def initial(cls, hidden: Hidden, n_regions: int, field_group: Tensor) -> Prior:
        group, kind = hidden.layout()
        typical = hidden.dense.new_tensor(_TYPICAL)[kind]
        deviation = typical.repeat(n_regions, 1)
        return cls(group, kind, typical, deviation, field_group[:0], typical[:0]).with_shared(
            field_group
        )

    def with_shared(self, field_group: Tensor) -> Prior:
        """The same prior for the experts, and a fresh one for these shared columns."""
        return replace(
            self, field_group=field_group, shared=self.common.new_ones(len(field_group.unique()))
        )


@dataclass(frozen=True)
class Posterior:
    """Posterior means and covariances of the weights."""

    weight: Tensor  # (K, D)
    covariance: Tensor  # (K, D, D)
    shared: Tensor  # (m,)
    shared_covariance: Tensor  # (m, m)
    cross_covariance: Tensor  # (K, D, m)

    def predict(self, own: Tensor, shared: Tensor) -> Tensor:
        """Every expert's linear predictor, ``(K, n)``."""
        return self.weight @ own + self.shared @ shared

    @cached_property
    def _root(self) -> Tensor:
        return _factor(self.covariance).mT.float().contiguous()

    def eta_var(self, own: Tensor, shared: Tensor) -> Tensor:
        """The posterior variance of ``predict``."""
        if not len(shared):
            # As a sum of squares this is safe in single precision, at twice the speed.
            return (self._root @ own.float()).square_().sum(1).to(own).clamp_min(1e-12)
        spread = self.covariance @ own + 2 * self.cross_covariance @ shared
        variance = (spread * own).sum(1) + (self.shared_covariance @ shared * shared).sum(0)
        return variance.clamp_min(1e-12)

    def select(self, regions: Tensor) -> Posterior:
        """Keep these regions, in this order."""
        return replace(
            self,
            weight=self.weight[regions],
            covariance=self.covariance[regions],
            cross_covariance=self.cross_covariance[regions],
        )


def _factor(matrix: Tensor) -> Tensor:
    """Cholesky factors, with a ridge where rounding has spoilt positive definiteness."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    ridge = 1e-12
    while failed.any() and ridge < 1:
        diagonal = torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1).abs() + 1e-6)
        factor, failed = torch.linalg.cholesky_ex(matrix + ridge * diagonal)
        ridge *= 100
    return factor


def _invert(matrix: Tensor) -> Tensor:
    return torch.cholesky_inverse(_factor(matrix))


def solve(normal: NormalEquations, prior: Prior) -> tuple[Posterior, Prior]:
    """The posterior under ``prior``, and the prior after one of MacKay's evidence updates.

    Regions are tied only through the common and shared weights, so they are eliminated
    one block at a time: the cost is linear in K.
    """
    width = normal.target.shape[1]
    own = prior.deviation[:, prior.group].reciprocal()
    common = prior.common[prior.group].reciprocal()
    shared = prior.shared[prior.field_group].reciprocal()
    alone = _invert(normal.gram + torch.diag_embed(own))
    # How a region's weights follow the tied weights.
    follow = torch.cat([alone * own[:, None], -alone @ normal.cross], dim=2)
    tied_precision = torch.block_diag(torch.diag(common + own.sum(0)), normal.shared_gram)
    tied_precision.diagonal()[width:] += shared
    tied_precision[:width] -= (own[..., None] * follow).sum(0)
    tied_precision[width:] += normal.cross.flatten(0, 1).T @ follow.flatten(0, 1)
    tied_covariance = _invert(tied_precision)
    tied_target = normal.target.flatten() @ follow.flatten(0, 1)
    tied_target[width:] += normal.shared_target
    tied = tied_covariance @ tied_target
    weight = (alone @ normal.target[..., None])[..., 0] + follow @ tied
    with_tied = follow @ tied_covariance
    covariance = alone + with_tied @ follow.mT

    tied_variance = tied_covariance.diagonal()
    deviation_variance = (
        covariance.diagonal(dim1=1, dim2=2)
        - 2 * with_tied.diagonal(dim1=1, dim2=2)
        + tied_variance[:width]
    )
    updated = replace(
        prior,
        common=_pooled(
            prior, prior.common, tied[None, :width], 1 - (tied_variance[:width] * common)[None]
        )[0],
        deviation=_pooled(
            prior, prior.deviation, weight - tied[:width], 1 - deviation_variance * own
        ),
        shared=_field_variances(prior, tied[width:], 1 - tied_variance[width:] * shared),
    )
    posterior = Posterior(
        weight, covariance, tied[width:], tied_covariance[width:, width:], with_tied[..., width:]
    )
    return posterior, updated


def _sum_by(values: Tensor, index: Tensor, size: int) -> Tensor:
    return values.new_zeros(*values.shape[:-1], size).index_add_(-1, index, values)


def _pooled(prior: Prior, previous: Tensor, weight: Tensor, measured: Tensor) -> Tensor:
    """Each group's variance, drawn towards what is typical of its kind.

    ``measured`` is the share of each weight that the data, not the prior, has determined.
    Typical means the harmonic mean, which follows the many idle groups rather than the few
    strong ones. A group must then earn its variance, and noise seldom does.
    """
    size = _sum_by(weight.square(), prior.group, len(prior.kind))
    count = _sum_by(measured.clamp_min(1e-9), prior.group, len(prior.kind))
    reliance = 1 / (size / count + previous).clamp_min(_SMALLEST)
    typical = _sum_by((size * reliance).sum(0), prior.kind, DENSE + 1) / _sum_by(
        (count * reliance).sum(0), prior.kind, DENSE + 1
    ).clamp_min(1e-12)
    variance = (size + _POOLING * typical[prior.kind]) / (count + _POOLING)
    variance[:, prior.kind == CONSTANT] = variance[:, prior.kind == CONSTANT].clamp_min(0.01)
    return variance.clamp(_SMALLEST, _LARGEST)


def _field_variances(prior: Prior, weight: Tensor, measured: Tensor) -> Tensor:
    size = _sum_by(weight.square(), prior.field_group, len(prior.shared))
    count = _sum_by(measured.clamp_min(1e-9), prior.field_group, len(prior.shared))
    typical = size.sum() / count.sum()
    return ((size + 2 * typical) / (count + 2)).clamp(_SMALLEST, _LARGEST)
