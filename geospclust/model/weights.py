"""The Gaussian posterior of a linear model's weights, and the update of their prior variances.

Every fit ends here: the experts', the search's and the final model's. All of it works on normal
equations, so its cost does not depend on the number of rows.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from geospclust.parallel import in_parallel, pieces

_BLOCK = 128  # columns of a factor that are inverted at once
_VARIANCES = (1e-8, 1e4)
_POOLING = 1.5  # well-measured weights that its kind's typical variance counts for in a group


def _tensor(values: Tensor | np.ndarray) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.ascontiguousarray(values))


def cholesky_factor(matrix: Tensor) -> Tensor:
    """Cholesky factors, with a ridge where rounding has spoilt positive definiteness."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    ridge = 1e-12
    while failed.any() and ridge < 1:
        diagonal = torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1).abs() + 1e-6)
        factor, failed = torch.linalg.cholesky_ex(matrix + ridge * diagonal)
        ridge *= 100
    return factor


class Weights:
    """The posterior of weights whose priors are independent and normal, with a mean of zero.

    Parameters
    ----------
    gram, target : (..., m, m) and (..., m)
        The normal equations. Any leading axes run over separate problems.
    prior : (..., m)
        Each weight's prior variance.
    """

    def __init__(
        self, gram: Tensor | np.ndarray, target: Tensor | np.ndarray, prior: Tensor | np.ndarray
    ) -> None:
        self.target = _tensor(target)
        self.prior = _tensor(prior)
        precision = _tensor(gram).clone()
        precision.diagonal(dim1=-2, dim2=-1).add_(1 / self.prior)
        self.factor = cholesky_factor(precision)

    def whitened(self, columns: Tensor | np.ndarray) -> Tensor:
        """``A``, of the same shape ``(..., m, c)``, such that ``A'A`` is their covariance form."""
        return torch.linalg.solve_triangular(self.factor, _tensor(columns), upper=False)

    def coloured(self, white: Tensor | np.ndarray) -> Tensor:
        """Standard normals ``(..., m)`` as a draw of the weights' errors."""
        column = _tensor(white)[..., None]
        return torch.linalg.solve_triangular(self.factor.mT, column, upper=True)[..., 0]

    def solved(self, target: Tensor | np.ndarray) -> Tensor:
        """The mean, had the equations this other right-hand side."""
        return self.coloured(self.whitened(target[..., None])[..., 0])

    @cached_property
    def mean(self) -> Tensor:
        return self.solved(self.target)

    @cached_property
    def covariance(self) -> Tensor:
        return torch.cholesky_inverse(self.factor)

    @cached_property
    def measured(self) -> Tensor:
        """The share of each weight that the data, and not the prior, has determined.

        The variances need only the factor's inverse, whose upper half is known to be zero.
        """

        def variances(some: slice) -> Tensor:
            factor = self.factor[..., some.start :, some.start :]
            unit = factor.new_zeros(factor.shape[-1], some.stop - some.start).fill_diagonal_(1)
            return torch.linalg.solve_triangular(factor, unit, upper=False).square_().sum(-2)

        blocks = pieces(self.factor.shape[-1], _BLOCK)
        return 1 - torch.cat(in_parallel(variances, blocks), -1) / self.prior

    @property
    def occam(self) -> Tensor:
        """What the log marginal likelihood lacks of the log-likelihood at the mean."""
        volume = (self.factor.diagonal(dim1=-2, dim2=-1).square() * self.prior).log()
        return (self.mean.square() / self.prior + volume).sum(-1) / 2

    @property
    def evidence(self) -> Tensor:
        """The log marginal likelihood, less that with every weight at zero."""
        return (self.mean * (self.target + self.mean / self.prior)).sum(-1) / 2 - self.occam

    def needed(self, which: Tensor | np.ndarray, contrasts: np.ndarray | None = None) -> float:
        """The log evidence lost if a mask of the weights were zero: the Savage-Dickey ratio.

        With ``contrasts (c, r)`` of those r weights, only these need be zero.
        """
        which = _tensor(which)
        spread = self.prior[which].sqrt()
        mean = self.mean[which] / spread
        covariance = self.covariance[which][:, which] / spread / spread[:, None]
        if contrasts is not None:
            axes = _tensor(linalg.orth(contrasts.T * spread.numpy()[:, None]))
            mean = mean @ axes
            covariance = axes.T @ covariance @ axes
        factor = cholesky_factor(covariance)
        misfit = torch.linalg.solve_triangular(factor, mean[:, None], upper=False)
        return float(misfit.square().sum() / 2 + factor.diagonal().log().sum())


def mackay(
    old: np.ndarray,
    group: np.ndarray,
    kind: np.ndarray,
    mean: Tensor | np.ndarray,
    measured: Tensor | np.ndarray,
) -> np.ndarray:
    """Each group's variance after MacKay's update, drawn towards what is typical of its kind.

    Typical means a harmonic mean, which follows the many idle groups and not the few strong ones.
    A group must then earn its variance, and noise seldom does.

    Parameters
    ----------
    old, kind : (G,)
        Each group's variance, and a number that groups of like variance share.
    group, mean, measured : (m,)
        Each weight's group, its posterior mean, and the share of it that the data has determined.
    """
    size = np.bincount(group, _tensor(mean).numpy() ** 2, len(old))
    count = np.bincount(group, _tensor(measured).numpy().clip(1e-12), len(old))
    reliance = 1 / (size / count.clip(1e-12) + old)
    typical = np.bincount(kind, size * reliance) / np.bincount(kind, count * reliance).clip(1e-300)
    new = (size + _POOLING * typical[kind]) / (count + _POOLING)
    return np.where(count > 0, new.clip(*_VARIANCES), old)


def tuned(
    gram: np.ndarray,
    target: np.ndarray,
    variances: np.ndarray,
    group: np.ndarray,
    kind: np.ndarray,
    updates: int,
    least: np.ndarray | float = 0.0,
) -> tuple[Weights, np.ndarray]:
    """The last posterior of so many rounds of ``mackay``, and the variances that follow it."""
    for _ in range(updates):
        weights = Weights(gram, target, variances[group])
        variances = mackay(variances, group, kind, weights.mean, weights.measured).clip(least)
    return weights, variances
