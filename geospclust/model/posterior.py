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

from geospclust.model.fields import MOST_OCTAVES
from geospclust.model.hidden import CONSTANT, KINDS, Hidden

# The first prior variance of each kind of column.
_TYPICAL = (1.0, 0.1, 0.05, 0.05, 0.3, 0.01, 0.05, 0.05, 0.01)
_POOLING = 1.5  # how many well-measured weights a kind's typical variance counts for
_LEVEL_POOLING, _SLOPE_POOLING = 2.0, 0.3  # the same, for a surface's typical variance
_SMALLEST, _LARGEST = 1e-7, 1e4
_BLOCK = 160  # rows of a triangular matrix that are multiplied at once
NONE = 1e-10  # the prior variance of a weight that is switched off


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
    free: Tensor  # (G,) whether a group's weights may differ among regions
    field_group: Tensor  # (m,) the group of each shared column
    shared: Tensor  # (B,)

    @classmethod
    def initial(
        cls, hidden: Hidden, n_regions: int, field_group: Tensor, varying: Tensor | None = None
    ) -> Prior:
        group, kind = hidden.layout()
        typical = hidden.dense.new_tensor(_TYPICAL)[kind]
        free = kind >= 0 if varying is None else ~(hidden.reads() & ~varying).any(1)
        deviation = torch.where(free, typical, NONE).repeat(n_regions, 1)
        prior = cls(group, kind, typical, deviation, free, field_group[:0], typical[:0])
        return prior.with_shared(field_group)

    def with_shared(self, field_group: Tensor, extends: bool = False) -> Prior:
        """The same prior for the experts, and a fresh one for these shared columns.

        If their field ``extends`` this prior's, the groups that it had keep their variances.
        """
        surfaces = int(field_group.max()) // MOST_OCTAVES + 1 if len(field_group) else 0
        shared = self.common.new_ones(surfaces * MOST_OCTAVES)
        if extends:
            shared[: len(self.shared)] = self.shared
        return replace(self, field_group=field_group, shared=shared)


@dataclass(frozen=True)
class Posterior:
    """Posterior means and covariances of the weights."""

    weight: Tensor  # (K, D)
    covariance: Tensor  # (K, D, D)
    shared: Tensor  # (m,)
    shared_covariance: Tensor  # (m, m)
    cross_covariance: Tensor  # (K, D, m)

    def predict(self, own: Tensor, shared: Tensor, site: Tensor | None = None) -> Tensor:
        """Every expert's linear predictor, ``(K, n)``.

        With ``site``, which gives each row's place, ``shared`` has a column for each place.
        """
        smooth = self.shared.to(shared) @ shared
        return self.weight.to(own) @ own + (smooth if site is None else smooth[site])

    def dof(self, normal: NormalEquations) -> float:
        """The effective degrees of freedom of the fit to these equations."""
        parts = (
            (self.covariance, normal.gram, 1),
            (self.cross_covariance, normal.cross, 2),
            (self.shared_covariance, normal.shared_gram, 1),
        )
        return max(sum(times * float((a * b).sum()) for a, b, times in parts), 0.0)

    def joint_root(self, region: int) -> Tensor:
        """The Cholesky factor of the covariance of a region's weights and then the shared ones."""
        cross = self.cross_covariance[region]
        upper = torch.cat([self.covariance[region], cross], 1)
        return cholesky_factor(torch.cat([upper, torch.cat([cross.T, self.shared_covariance], 1)]))

    @cached_property
    def _root(self) -> Tensor:
        return cholesky_factor(self.covariance).mT.contiguous()

    @cached_property
    def _folded(self) -> Tensor:
        """The triangular matrix with the quadratic form of the field's covariance."""
        return self.shared_covariance.tril() + self.shared_covariance.tril(-1)

    def _field_variance(self, shared: Tensor) -> Tensor:
        total = shared.new_zeros(shared.shape[1])
        for start in range(0, len(shared), _BLOCK):
            end = start + _BLOCK
            part = self._folded[start:end, :end].to(shared) @ shared[:end]
            total += part.mul_(shared[start:end]).sum(0)
        return total

    def eta_var(self, own: Tensor, shared: Tensor, site: Tensor | None = None) -> Tensor:
        """The posterior variance of ``predict``, worked out in the precision of ``shared``."""
        if not len(shared):
            # As a sum of squares this is safe in single precision too.
            return (self._root.to(own) @ own).square_().sum(1).clamp_min(1e-12)
        cross, smooth = self.cross_covariance.to(shared) @ shared, self._field_variance(shared)
        if site is not None:
            cross, smooth = cross[..., site], smooth[site]
        columns = own.to(shared)
        spread = (self.covariance.to(shared) @ columns).add_(cross, alpha=2)
        return (spread.mul_(columns).sum(1) + smooth).to(own).clamp_min(1e-12)

    def with_columns(self, kept: Tensor) -> Posterior:
        """Keep these of the shared columns."""
        return replace(
            self,
            shared=self.shared[kept],
            shared_covariance=self.shared_covariance[kept][:, kept],
            cross_covariance=self.cross_covariance[..., kept],
        )

    def select(self, regions: Tensor) -> Posterior:
        """Keep these regions, in this order."""
        return replace(
            self,
            weight=self.weight[regions],
            covariance=self.covariance[regions],
            cross_covariance=self.cross_covariance[regions],
        )


def cholesky_factor(matrix: Tensor) -> Tensor:
    """Cholesky factors, with a ridge where rounding has spoilt positive definiteness."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    ridge = 1e-12
    while failed.any() and ridge < 1:
        diagonal = torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1).abs() + 1e-6)
        factor, failed = torch.linalg.cholesky_ex(matrix + ridge * diagonal)
        ridge *= 100
    return factor


def _log_determinant(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum()


def _eliminate(normal: NormalEquations, prior: Prior) -> tuple[Tensor, ...]:
    """Reduce the equations to those of the common and shared weights, which tie the regions.

    The regions are eliminated one block at a time, so the cost is linear in K.
    """
    width = normal.target.shape[1]
    own = prior.deviation[:, prior.group].reciprocal()
    common = prior.common[prior.group].reciprocal()
    shared = prior.shared[prior.field_group].reciprocal()
    own_factor = cholesky_factor(normal.gram + torch.diag_embed(own))
    alone = torch.cholesky_inverse(own_factor)
    # How a region's weights follow the tied weights.
    follow = torch.cat([alone * own[:, None], -alone @ normal.cross], dim=2)
    # own - own @ alone @ own, without its cancellation where a deviation is switched off.
    pooled = (normal.gram @ follow[..., :width]).sum(0)
    tied_precision = torch.block_diag(pooled, normal.shared_gram)
    tied_precision.diagonal().add_(torch.cat([common, shared]))
    tied_precision[width:] += normal.cross.flatten(0, 1).T @ follow.flatten(0, 1)
    tied_target = normal.target.flatten() @ follow.flatten(0, 1)
    tied_target[width:] += normal.shared_target
    tied_factor = cholesky_factor(tied_precision)  # which reads the lower triangle alone
    volume = _log_determinant(own_factor) + _log_determinant(tied_factor)
    volume -= own.log().sum() + common.log().sum() + shared.log().sum()
    return own, common, shared, alone, follow, tied_factor, tied_target, volume


def log_evidence(normal: NormalEquations, prior: Prior) -> float:
    """The log marginal likelihood, up to a constant that no prior changes."""
    *_, alone, _, factor, target, volume = _eliminate(normal, prior)
    half = torch.linalg.solve_triangular(factor, target[:, None], upper=False)
    apart = (normal.target[:, None] @ alone @ normal.target[..., None]).sum()
    return float(half.square().sum() + apart - volume) / 2


def solve(normal: NormalEquations, prior: Prior) -> tuple[Posterior, Prior]:
    """The posterior under ``prior``, and the prior after one of MacKay's evidence updates."""
    width = normal.target.shape[1]
    own, common, shared, alone, follow, factor, tied_target, _ = _eliminate(normal, prior)
    tied_covariance = torch.cholesky_inverse(factor)
    tied = tied_covariance @ tied_target
    weight = (alone @ normal.target[..., None])[..., 0] + follow @ tied
    weight = torch.where(prior.free[prior.group], weight, tied[:width])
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
            prior,
            prior.deviation,
            weight - tied[:width],
            (1 - deviation_variance * own) * prior.free[prior.group],
        ).where(prior.free, NONE),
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
    reliance = (previous > NONE) / (size / count + previous).clamp_min(_SMALLEST)
    typical = _sum_by((size * reliance).sum(0), prior.kind, len(KINDS)) / _sum_by(
        (count * reliance).sum(0), prior.kind, len(KINDS)
    ).clamp_min(1e-12)
    variance = (size + _POOLING * typical[prior.kind]) / (count + _POOLING)
    variance[:, prior.kind == CONSTANT] = variance[:, prior.kind == CONSTANT].clamp_min(0.01)
    return variance.clamp(_SMALLEST, _LARGEST)


def _field_variances(prior: Prior, weight: Tensor, measured: Tensor) -> Tensor:
    """Each octave's variance, drawn towards what is typical of its surface."""
    size, count = (
        _sum_by(values, prior.field_group, len(prior.shared)).view(-1, MOST_OCTAVES)
        for values in (weight.square(), measured.clamp_min(1e-9))
    )
    typical = size.sum(1, keepdim=True) / count.sum(1, keepdim=True).clamp_min(1e-12)
    pooling = torch.full_like(typical, _SLOPE_POOLING)
    pooling[:1] = _LEVEL_POOLING
    return ((size + pooling * typical) / (count + pooling)).clamp(_SMALLEST, _LARGEST).flatten()
