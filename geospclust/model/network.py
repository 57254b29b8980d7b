"""A fitted model, free of the rows it was fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from geospclust.model.fields import Field
from geospclust.model.gate import Gate
from geospclust.model.hidden import Hidden
from geospclust.model.kriging import Kriging
from geospclust.model.likeness import Likeness
from geospclust.model.posterior import Posterior
from geospclust.parallel import in_parallel

_CHUNK = 4096


@dataclass(frozen=True)
class Network:
    """The gate, the experts and the spatial effect, on the standardised scale.

    Attributes
    ----------
    noise : Tensor, (K, 1)
        Each region's noise, in the family's own terms.
    tails : tuple
        Degrees of freedom and scale of the standardised leave-one-out errors.
    bounds : tuple
        The linear predictor never leaves these, however far a covariate does.
    """

    gate: Gate
    hidden: Hidden
    posterior: Posterior
    field: Field | None
    kriging: Kriging | None
    noise: Tensor
    tails: tuple[float, float]
    bounds: tuple[float, float]
    dof: float
    history: tuple[float, ...]
    likeness: Likeness | None = None

    def combined(self, weight: Tensor, x: Tensor) -> Tensor:
        """``weight @`` the hidden layer's columns."""
        return torch.cat(in_parallel(lambda part: weight @ self.hidden(part), x.split(_CHUNK)), -1)

    def spatial_effect(self, x: Tensor, s: Tensor) -> Tensor:
        """Both scales of the spatial effect; zero where there is none."""
        effect = s.new_zeros(len(s))
        if self.field is not None:
            effect += self.field.surface(self.posterior.shared, x, s)
        return effect if self.kriging is None else effect + self.kriging(s)[0]

    def eta(self, x: Tensor, s: Tensor) -> Tensor:
        """The whole linear predictor but for the offset, ``(K, n)``."""
        weight = self.posterior.weight
        if self.likeness is None:
            eta = self.combined(weight, x)
        else:
            both = self.combined(torch.cat([weight, self.likeness.weight[None]]), x)
            eta = both[:-1] + self.likeness(both[-1], s)
        return (eta + self.spatial_effect(x, s)).clamp_(*self.bounds)

    def _eta_var(self, x: Tensor, s: Tensor) -> Tensor:
        if self.field is None:
            return self.posterior.eta_var(self.hidden(x).float(), x.new_zeros(0, len(x))).to(x)
        columns, count = self.field.columns(x, s), len(self.field.knots)
        # Between and beyond the knots the field has detail that no basis function carries. It
        # is given the variance of the finest ones.
        second_moment = self.posterior.shared**2 + self.posterior.shared_covariance.diagonal()
        detail = second_moment[count // 2 : count].mean() * self.field.unresolved(columns[:count])
        return self.posterior.eta_var(self.hidden(x), columns) + detail

    def eta_var(self, x: Tensor, s: Tensor) -> Tensor:
        """The variance of ``eta``."""
        eta_var = torch.cat(
            [self._eta_var(*c) for c in zip(x.split(_CHUNK), s.split(_CHUNK), strict=True)], dim=1
        )
        return eta_var if self.kriging is None else eta_var + self.kriging(s)[1]
