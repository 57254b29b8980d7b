"""A fitted model, free of the rows it was fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from geospclust.model.evidence import Posterior
from geospclust.model.field import Kriging, Waves
from geospclust.model.gate import Gate
from geospclust.model.hidden import Hidden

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
    waves: Waves | None
    kriging: Kriging | None
    noise: Tensor
    tails: tuple[float, float]
    bounds: tuple[float, float]
    freedom: float
    history: tuple[float, ...]

    def expert_eta(self, x: Tensor) -> Tensor:
        """Every expert's linear predictor, ``(K, n)``, without the spatial effect."""
        return torch.cat([self.posterior.weight @ self.hidden(c) for c in x.split(_CHUNK)], dim=1)

    def spatial_effect(self, s: Tensor) -> Tensor:
        """Both scales of the spatial effect; zero where there is none."""
        effect = s.new_zeros(len(s))
        if self.waves is not None:
            effect += self.waves.surface(self.posterior.shared, s)
        return effect if self.kriging is None else effect + self.kriging(s)[0]

    def eta(self, x: Tensor, s: Tensor) -> Tensor:
        """The whole linear predictor but for the offset, ``(K, n)``."""
        return (self.expert_eta(x) + self.spatial_effect(s)).clamp_(*self.bounds)

    def _doubt(self, x: Tensor, s: Tensor) -> Tensor:
        if self.waves is None:
            return self.posterior.doubt(self.hidden(x), x.new_zeros(0, len(x)))
        waves = self.waves(s)
        # Between and beyond the knots the field has detail that no wave carries. It is given
        # the variance of the shortest waves.
        finest = (self.posterior.shared**2 + self.posterior.shared_covariance.diagonal())[
            len(waves) // 2 :
        ]
        return self.posterior.doubt(self.hidden(x), waves) + finest.mean() * self.waves.unresolved(
            waves
        )

    def doubt(self, x: Tensor, s: Tensor) -> Tensor:
        """The variance of ``eta``."""
        doubt = torch.cat(
            [self._doubt(*c) for c in zip(x.split(_CHUNK), s.split(_CHUNK), strict=True)], dim=1
        )
        return doubt if self.kriging is None else doubt + self.kriging(s)[1]
