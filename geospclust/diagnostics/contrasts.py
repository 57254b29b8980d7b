"""Linear contrasts of a fit's weights, with bounds that allow for what the fit leaves out.

An expert is linear in its output weights, and so is the field, so every effect is such a contrast.
Its estimate is the user's model's. Its bounds come from the companion fit where that has a field:
they are the narrowest round the estimate that hold the companion's value with the chance asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from geospclust.diagnostics.companion import Companion
from geospclust.errors import InputError
from geospclust.model.fields import Field, has_slopes, term_values
from geospclust.model.network import Network
from geospclust.model.posterior import Posterior

_BATCH = 3000  # rows


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


@dataclass(frozen=True)
class Contrast:
    """The mean over places of ``factor`` times the prediction at ``x`` less that at ``base``.

    Attributes
    ----------
    x, base : Tensor, (n, p) or (1, p)
        Encoded covariates, for each place or for all. With no ``base`` nothing is subtracted.
    factor : Tensor, (n,) or (1,)
    """

    x: Tensor
    base: Tensor | None
    factor: Tensor


def changes(columns: Callable[[Tensor], Tensor], contrasts: list[Contrast]) -> Iterator[Tensor]:
    """Each contrast of these columns, place by place. Small ones are worked out together."""
    step = max(_BATCH // len(contrasts[0].x), 1) if contrasts else 1
    for start in range(0, len(contrasts), step):
        some = contrasts[start : start + step]
        inputs = {id(x): x for c in some for x in (c.x, c.base) if x is not None}
        parts = columns(torch.cat([*inputs.values()])).split([*map(len, inputs.values())], dim=1)
        found = dict(zip(inputs, parts, strict=True))
        yield from ((found[id(c.x)] - found.get(id(c.base), 0)) * c.factor for c in some)


def of_terms(field: Field, contrasts: list[Contrast]) -> Iterator[Tensor]:
    """For each contrast, what multiplies the level and each slope at each place, ``(1 + q, n)``."""
    return changes(
        lambda x: torch.cat([torch.ones_like(x[:, :1].T), term_values(field.terms, x)]), contrasts
    )


@dataclass(frozen=True)
class Bounded:
    """Estimates, the companion's difference from them, and its standard errors."""

    estimate: np.ndarray
    bias: np.ndarray
    error: np.ndarray

    @property
    def standard_error(self) -> np.ndarray:
        return np.hypot(self.bias, self.error)

    def adjusted(self) -> Bounded:
        """The companion's own estimates, which location does not confound."""
        return Bounded(self.estimate + self.bias, 0 * self.bias, self.error)

    def half_width(self, level: float) -> np.ndarray:
        error = np.maximum(self.error, 1e-300)
        shift = np.minimum(np.abs(self.bias) / error, 1e6)
        low, high = shift + special.ndtri(level), shift + special.ndtri((1 + level) / 2)
        for _ in range(30):
            middle = (low + high) / 2
            enough = special.ndtr(middle - shift) - special.ndtr(-middle - shift) >= level
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return (high - shift) * self.error + np.abs(self.bias)


def _shared(field: Field | None, contrasts: list[Contrast], s: Tensor) -> Tensor:
    if field is None:
        return s.new_zeros(0, len(contrasts))
    basis = field.basis(s).T / len(s)
    total, values = basis.sum(0, keepdim=True), of_terms(field, contrasts)
    means = (each @ (total if each.shape[1] == 1 else basis) for each in values)
    return torch.stack(list(means), dim=2)[field.layout]


def moments(
    posterior: Posterior, region: int, own: Tensor, shared: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance of contrasts of one region's weights and the field's."""
    spread = posterior.covariance[region] @ own + 2 * posterior.cross_covariance[region] @ shared
    variance = (spread * own).sum(0) + (posterior.shared_covariance @ shared * shared).sum(0)
    return posterior.weight[region] @ own + posterior.shared @ shared, variance.abs()


def own_columns(network: Network, contrasts: list[Contrast]) -> Tensor:
    """The contrasts of the experts' columns, ``(D, c)``."""
    return torch.stack([change.mean(1) for change in changes(network.hidden, contrasts)], dim=1)


def bounded(
    network: Network,
    companion: Companion,
    region: int,
    contrasts: list[Contrast],
    s: Tensor,
    mixing: Tensor | None = None,
) -> Bounded:
    """These contrasts in one region, over the places ``s``, on the standardised scale.

    With ``mixing``, the sums of them that its columns give.
    """
    field = companion.design.field
    columns = [
        own_columns(network, contrasts),
        *(_shared(f, contrasts, s) for f in (network.field, field)),
    ]
    own, fitted, shared = columns if mixing is None else (v @ mixing for v in columns)
    estimate, variance = moments(network.posterior, region, own, fitted)
    bias = torch.zeros_like(estimate)
    # A model with a smooth level of its own has a finer one than the companion's.
    lacks_slopes = has_slopes(field, network.hidden) and not has_slopes(
        network.field, network.hidden
    )
    if lacks_slopes or (field is not None and network.field is None):
        other, variance = moments(companion.estimate.posterior, region, own, shared)
        bias = other - estimate
    error = (variance * companion.inflation(region, own, shared)).sqrt()
    return Bounded(*(v.cpu().numpy() for v in (estimate, bias, error)))


def correlation(
    network: Network, region: int, contrasts: list[Contrast], s: Tensor, mixing: Tensor
) -> np.ndarray:
    """Among the errors of what ``bounded`` gives for these."""
    own, shared = (
        own_columns(network, contrasts) @ mixing,
        _shared(network.field, contrasts, s) @ mixing,
    )
    posterior = network.posterior
    cross = own.T @ posterior.cross_covariance[region] @ shared
    covariance = own.T @ posterior.covariance[region] @ own + cross + cross.T
    covariance += shared.T @ posterior.shared_covariance @ shared
    error = covariance.diagonal().clamp_min(1e-300).sqrt()
    return (covariance / error / error[:, None]).cpu().numpy()
