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
_WIDE_CHUNK = 1024  # rows at once, of columns that include the drift's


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
    average_units : Tensor, (D,), optional
        The hidden layer's mean, if the weights were fitted jointly with the rough field.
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
    average_units: Tensor | None = None

    def combined(self, weight: Tensor, x: Tensor) -> Tensor:
        """``weight @`` the hidden layer's columns."""
        return torch.cat(in_parallel(lambda part: weight @ self.hidden(part), x.split(_CHUNK)), -1)

    def smooth(self, x: Tensor, s: Tensor) -> Tensor:
        """The experts and the drift, ``(K, n)``."""
        eta = self.combined(self.posterior.weight, x)
        return eta if self.field is None else eta + self.field.surface(self.posterior.shared, x, s)

    def eta(self, x: Tensor, s: Tensor, rough: Tensor | None = None) -> Tensor:
        """The linear predictor but for the offset, ``(K, n)``. ``rough`` may be known already."""
        eta = self.smooth(x, s) + (self.rough(s)[0] if rough is None else rough)
        if self.likeness is not None:
            eta += self.likeness(self.combined(self.likeness.weight, x), s)
        return eta.clamp_(*self.bounds)

    def weights_var(self, x: Tensor, s: Tensor, kriged: Tensor) -> Tensor:
        """The variance that the weights' errors give ``eta``, ``(K, n)``.

        An error that a row shares with its neighbours is in their residuals, so the share of those
        that is ``kriged`` puts it right. The neighbours are taken to have the average covariates.
        """
        chunks = zip(*(values.split(_WIDE_CHUNK) for values in (x, s, kriged)), strict=True)
        return torch.cat(in_parallel(lambda chunk: self._weights_var(*chunk), chunks), dim=1)

    def _weights_var(self, x: Tensor, s: Tensor, kriged: Tensor) -> Tensor:
        if self.field is None and self.kriging is None:
            return self.posterior.eta_var(self.hidden(x).float()).to(x)
        own, left = self.hidden(x), torch.ones_like(kriged)
        if self.average_units is not None:
            own -= kriged * self.average_units[:, None]
            left -= kriged
        if self.field is None:
            return self.posterior.eta_var(own)
        columns = self.field.columns(x, s)
        columns[: len(self.field.mixing)] *= left
        return self.posterior.eta_var(own, columns)

    def detail_var(self, s: Tensor, kriged: Tensor) -> Tensor:
        """The variance ``(n,)`` of the drift's detail, which no basis function carries.

        It has that of the finest functions. No weight was fitted for it, so it gives a row no
        leverage.
        """
        if self.field is None:
            return torch.zeros_like(kriged)
        count = len(self.field.mixing)
        second_moment = self.posterior.shared**2 + self.posterior.shared_covariance.diagonal()
        unresolved = torch.cat(
            [self.field.unresolved(self.field.basis(p)) for p in s.split(_CHUNK)]
        )
        left = 1 if self.average_units is None else 1 - kriged
        return second_moment[count // 2 : count].mean() * unresolved * left**2

    def rough(self, s: Tensor) -> Tensor:
        """What ``Kriging`` gives, or zeros if there is no rough field."""
        return s.new_zeros(3, len(s)) if self.kriging is None else self.kriging(s)

    def eta_var(self, x: Tensor, s: Tensor, with_detail: bool = True) -> Tensor:
        """The variance of ``eta``, ``(K, n)``."""
        _, variance, kriged = self.rough(s)
        if with_detail:
            variance = variance + self.detail_var(s, kriged)
        return self.weights_var(x, s, kriged) + variance
