"""The Poisson family. Its noise is the negative binomial's alpha."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from geospclust.model.families.base import Family, Weight


class Poisson(Family):
    """Counts, or rates weighted by exposure, with a log link.

    Excess variance is absorbed as in a negative binomial.
    """

    name = "poisson"
    measures = ("deviance", "dispersion")
    effect_scale = "log of expected {}"
    initial_noise = 0.3
    least_noise = 1e-4
    plain_noise = 0.0
    discrete = True
    log_link = True

    def split_weights(self, y: Tensor, weight: Tensor) -> tuple[Weight, Weight]:
        is_rate = bool(((y - y.round()).abs() > 1e-9).any())
        return (weight, 1.0) if is_rate else (1.0, weight / weight.mean())

    def mean(self, eta: Tensor) -> Tensor:
        return eta.clamp(-30, 30).exp()

    def intercept(self, y: Tensor, offset: Tensor, weight: Tensor) -> Tensor:
        return (y @ weight + 0.5).log() - (offset + weight.log()).logsumexp(0)

    def slope(
        self, y: Tensor, eta: Tensor, noise: Tensor, weight: Weight = 1.0
    ) -> tuple[Tensor, Tensor]:
        y, mean = weight * y, weight * self.mean(eta)
        excess = 1 + noise * mean
        # The observed information: the expected one lets a huge count throw the step.
        return (y - mean) / excess, (mean * (1 + noise * y) / excess**2).clamp_min(1e-6)

    def log_density(
        self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor, weight: Weight = 1.0
    ) -> Tensor:
        y, mean = weight * y, weight * self.mean(eta).double()
        size = (noise + eta_var).double().reciprocal()
        ways = (y + size).lgamma() - size.lgamma() - (y.double() + 1).lgamma()
        both = (mean + size).log()
        return (ways + size * (size.log() - both) + y * (mean.log() - both)).to(eta.dtype)

    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        return 2 * (torch.xlogy(y, y) - y * eta.clamp(-30, 30) - y + self.mean(eta))

    def link(self, mean: Tensor) -> Tensor:
        return mean.clamp_min(1e-12).log()

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def noise_terms(
        self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor, weight: Weight
    ) -> tuple[Tensor, Tensor]:
        y, mean = weight * y, (weight * self.mean(eta)).clamp_min(1e-6)
        relative = 1 / mean + noise + eta_var
        squared = torch.minimum((y / mean - 1) ** 2, 25 * relative + 4 / mean**2)
        return squared - 1 / mean - eta_var, relative**-2

    def predictive(
        self, eta: np.ndarray, eta_var: np.ndarray, noise: np.ndarray, tails: tuple[float, float]
    ) -> Any:
        size = 1 / (noise + eta_var)
        return scipy.stats.nbinom(size, size / (size + np.exp(eta.clip(-30, 30))))
