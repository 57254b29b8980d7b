"""Response distributions: all that the solvers know about the kind of response.

``eta`` is the linear predictor, ``eta_var`` its variance, and ``noise`` the family's own
spread: a variance for Gaussian data, the negative binomial's alpha for counts.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.nn.functional import softplus

_TAIL = 12.0  # degrees of freedom of the density that judges which region a row fits
_OUTLIER = 3.0  # standard deviations beyond which a row loses weight


class Family(ABC):
    """A link function and a distribution."""

    name: str
    # What is reported for this family, beyond RMSE, MAE and R².
    measures: tuple[str, ...]
    # What a slope of the linear predictor is a slope of.
    effect_scale: str
    residual_name = "Pearson residual"
    initial_noise = 1.0
    least_noise = 1e-6
    # The noise at which ``slope`` is the gradient of half the deviance.
    plain_noise = 1.0
    # How far eta may move between two linearisations; this is what stops divergence.
    max_step = 1.5
    # Reweighting steps that one expert update needs.
    passes = 2
    discrete = False

    def standardisation(self, y: np.ndarray) -> tuple[float, float]:
        """The centre and scale to take out of the response before fitting."""
        return 0.0, 1.0

    @abstractmethod
    def mean(self, eta: Tensor) -> Tensor:
        """The inverse link."""

    @abstractmethod
    def intercept(self, y: Tensor, offset: Tensor) -> Tensor:
        """The linear predictor of a model with no covariates."""

    @abstractmethod
    def slope(self, y: Tensor, eta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood's derivative in eta, and the Fisher information."""

    @abstractmethod
    def log_density(self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        """The predictive log density."""

    @abstractmethod
    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        """Each row's deviance, which for Gaussian data is the squared error."""

    @abstractmethod
    def link(self, mean: Tensor) -> Tensor:
        """The linear predictor that gives this mean."""

    @abstractmethod
    def variance(self, mean: np.ndarray) -> np.ndarray:
        """The variance function, at a dispersion of one."""

    def pearson(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Residuals over the root of the variance function."""
        return (y - mean) / np.sqrt(np.maximum(self.variance(mean), 1e-12))

    def mean_deviance(self, y: np.ndarray, mean: np.ndarray) -> float:
        """The mean deviance of predictions on the response's scale."""
        return float(self.deviance(torch.tensor(y), self.link(torch.tensor(mean))).mean())

    def misfit(self, mean_deviance: float, n: int) -> float:
        """Minus twice the log-likelihood, up to a constant."""
        return n * mean_deviance

    def noise_terms(
        self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each row's estimate of the noise, and the weight that estimate deserves."""
        return torch.ones_like(eta), torch.ones_like(eta)

    def robust_weight(self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        """A weight below one for gross outliers."""
        return torch.ones_like(eta)

    def tails(self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor) -> tuple[float, float]:
        """Degrees of freedom and scale of standardised errors, where the family has them."""
        return math.inf, 1.0

    @abstractmethod
    def predictive(
        self, eta: np.ndarray, eta_var: np.ndarray, noise: np.ndarray, tails: tuple[float, float]
    ) -> stats.distributions.rv_frozen:
        """The distribution that prediction intervals are taken from."""

    def interval_scale(self, bound: np.ndarray) -> np.ndarray:
        """Carry a quantile of ``predictive`` to the scale of the response."""
        return bound

    def quantile(
        self,
        level: float,
        prob: np.ndarray,
        eta: np.ndarray,
        eta_var: np.ndarray,
        noise: np.ndarray,
        tails: tuple[float, float],
    ) -> np.ndarray:
        """A quantile of each row's mixture over regions, with weights ``prob (K, n)``."""
        each = self.predictive(eta, eta_var, noise, tails).ppf(level)
        # The mixture's quantile lies between those of the regions that matter.
        matters = prob > 1e-4
        low = np.where(matters, each, np.inf).min(axis=0)
        high = np.where(matters, each, -np.inf).max(axis=0)
        rows = np.flatnonzero(low < high)
        mixture = self.predictive(eta[:, rows], eta_var[:, rows], noise, tails)
        low, prob = low[rows] - self.discrete, prob[:, rows]
        for _ in range(30):
            middle = (low + high[rows]) / 2
            middle = np.ceil(middle) if self.discrete else middle
            enough = (prob * mixture.cdf(middle)).sum(axis=0) >= level
            low, high[rows] = np.where(enough, low, middle), np.where(enough, middle, high[rows])
        return self.interval_scale(high)


class Gaussian(Family):
    """A continuous response, with protection from outliers."""

    name = "gaussian"
    measures = ("mape", "noise_sd")
    effect_scale = "{}"
    residual_name = "Observed minus fitted"
    max_step = math.inf
    passes = 1

    def standardisation(self, y: np.ndarray) -> tuple[float, float]:
        low, centre, high = np.quantile(y, [0.05, 0.5, 0.95])
        return float(centre), float(np.clip(y, low, high).std() or y.std())

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def intercept(self, y: Tensor, offset: Tensor) -> Tensor:
        return (y - offset).median()

    def slope(self, y: Tensor, eta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return (y - eta) / noise, noise.reciprocal().expand_as(eta)

    def log_density(self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        spread = (noise + eta_var) * (_TAIL - 1)
        constant = math.lgamma((_TAIL + 1) / 2) - math.lgamma(_TAIL / 2) - math.log(math.pi) / 2
        return constant - spread.log() / 2 - (_TAIL + 1) / 2 * (1 + (y - eta) ** 2 / spread).log()

    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        return (y - eta) ** 2

    def link(self, mean: Tensor) -> Tensor:
        return mean

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def misfit(self, mean_deviance: float, n: int) -> float:
        return n * math.log(max(mean_deviance, 1e-300))

    def noise_terms(
        self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        squared = ((y - eta) ** 2 / (noise + eta_var)).clamp_max(_OUTLIER**2)
        return squared * noise, torch.ones_like(eta)

    def robust_weight(self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        return (_OUTLIER**2 * (noise + eta_var) / (y - eta) ** 2).clamp_max(1)

    def tails(self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor) -> tuple[float, float]:
        size = ((y - eta).abs() / (noise + eta_var).sqrt()).cpu().numpy()[:: len(y) // 20_000 + 1]
        size = np.maximum(size, 1e-3)
        fits = []
        for dof in (3.0, 4.0, 6.0, 10.0, 20.0, 100.0):
            scale = 1.0
            for _ in range(15):
                scale = np.sqrt(np.mean(size**2 * (dof + 1) / (dof + (size / scale) ** 2)))
            fits.append((stats.t.logpdf(size, dof, scale=scale).sum(), dof, float(scale)))
        return max(fits)[1:]

    def predictive(
        self, eta: np.ndarray, eta_var: np.ndarray, noise: np.ndarray, tails: tuple[float, float]
    ) -> stats.distributions.rv_frozen:
        return stats.t(tails[0], eta, tails[1] * np.sqrt(noise + eta_var))


class Binomial(Family):
    """A yes/no response with a logit link."""

    name = "binomial"
    measures = ("deviance", "auc")
    effect_scale = "log-odds of {}"

    def mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def intercept(self, y: Tensor, offset: Tensor) -> Tensor:
        return ((y.sum() + 0.5) / (len(y) + 1)).logit() - offset.mean()

    def slope(self, y: Tensor, eta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        mean = eta.sigmoid()
        return y - mean, (mean * (1 - mean)).clamp_min(1e-4)

    def log_density(self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        return -self.deviance(y, eta / (1 + math.pi / 8 * eta_var).sqrt()) / 2

    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        return 2 * softplus((1 - 2 * y) * eta)

    def link(self, mean: Tensor) -> Tensor:
        return mean.logit(1e-12)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def predictive(
        self, eta: np.ndarray, eta_var: np.ndarray, noise: np.ndarray, tails: tuple[float, float]
    ) -> stats.distributions.rv_frozen:
        return stats.norm(eta, np.sqrt(eta_var))

    def interval_scale(self, bound: np.ndarray) -> np.ndarray:
        return special.expit(bound)


class Poisson(Family):
    """Counts with a log link. Excess variance is absorbed as in a negative binomial."""

    name = "poisson"
    measures = ("deviance", "dispersion")
    effect_scale = "log of expected {}"
    initial_noise = 0.3
    least_noise = 1e-4
    plain_noise = 0.0
    discrete = True

    def mean(self, eta: Tensor) -> Tensor:
        return eta.clamp(-30, 30).exp()

    def intercept(self, y: Tensor, offset: Tensor) -> Tensor:
        return (y.sum() + 0.5).log() - offset.logsumexp(0)

    def slope(self, y: Tensor, eta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.mean(eta)
        excess = 1 + noise * mean
        # The observed information: the expected one lets a huge count throw the step.
        return (y - mean) / excess, (mean * (1 + noise * y) / excess**2).clamp_min(1e-6)

    def log_density(self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor) -> Tensor:
        mean, size = self.mean(eta).double(), (noise + eta_var).double().reciprocal()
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
        self, y: Tensor, eta: Tensor, eta_var: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        mean = self.mean(eta).clamp_min(1e-6)
        relative = 1 / mean + noise + eta_var
        squared = torch.minimum((y / mean - 1) ** 2, 25 * relative + 4 / mean**2)
        return squared - 1 / mean - eta_var, relative**-2

    def predictive(
        self, eta: np.ndarray, eta_var: np.ndarray, noise: np.ndarray, tails: tuple[float, float]
    ) -> stats.distributions.rv_frozen:
        size = 1 / (noise + eta_var)
        return stats.nbinom(size, size / (size + np.exp(eta.clip(-30, 30))))


FAMILIES: dict[str, Family] = {f.name: f for f in (Gaussian(), Binomial(), Poisson())}
