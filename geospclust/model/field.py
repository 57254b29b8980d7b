"""The spatial effect: a smooth function of location shared by all regions.

It has two scales, both linear in the number of rows. The broad one is a set of columns
fitted with the experts. The local one kriges what they leave from the nearest rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.model.neighbours import kmeans
from geospclust.spatial.nearest import nearest_others

_ROWS_PER_KNOT = 6
_NEIGHBOURS = 24
_CHUNK = 2048
_REAL_GAIN = 8.0  # log-likelihood that local kriging must add to be kept
# The kernel that the waves come from reaches across the whole map. A shorter one falls back
# to the mean inside gaps in the data, where predictions are most needed.
_REACH, _SMOOTHNESS = 6.0, 1.4


def _distance(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def _kernel(a: Tensor, b: Tensor) -> Tensor:
    return (
        _distance(a, b).div_(_REACH).clamp_min_(1e-30).log_().mul_(_SMOOTHNESS).exp_().neg_().exp_()
    )


@dataclass(frozen=True)
class Waves:
    """Eigenfunctions of a powered exponential kernel on knots, longest wave first.

    They fall into octave bands, each with a variance learned from the data. That amounts to
    learning the field's spectrum: its variance, its range and its smoothness.
    """

    knots: Tensor
    mixing: Tensor

    @classmethod
    def over(cls, s: Tensor, most: int, rng: np.random.Generator) -> Waves:
        """Place up to ``most`` knots where the rows are."""
        count = max(min(most, len(s) // _ROWS_PER_KNOT), 2)
        sample = s[rng.permutation(len(s))[:20_000]]
        knots = kmeans(sample, count, rng, careful=True)[0].unique(dim=0)
        size, shapes = torch.linalg.eigh(_kernel(knots, knots))
        return cls(knots, (shapes / size.clamp_min(1e-8).sqrt()).flip(1).T.contiguous())

    @property
    def band(self) -> Tensor:
        rank = torch.arange(len(self.knots), device=self.knots.device)
        return (rank / 6 + 1).log2().long()

    def __call__(self, s: Tensor) -> Tensor:
        return self.mixing @ _kernel(self.knots, s)

    def surface(self, weight: Tensor, s: Tensor) -> Tensor:
        """``weight @ self(s)``, in bounded memory and without forming the waves."""
        by_knot = weight @ self.mixing
        return torch.cat([by_knot @ _kernel(self.knots, part) for part in s.split(256)])

    def unresolved(self, waves: Tensor) -> Tensor:
        """The share of the kernel's variance that these values of the waves leave out."""
        return (1 - waves.square().sum(0)).clamp_min(0)

    def variance_and_range(self, weight: Tensor) -> tuple[float, float]:
        """The fitted surface's variance, and the distance at which its correlation is 1/e."""
        values = self.surface(weight, self.knots)
        distance, order = _distance(self.knots, self.knots).flatten().sort()
        gaps = (values[:, None] - values).square().flatten()[order] / 2
        variance = float(values.var(correction=0))
        for far, gap in zip(distance.chunk(100), gaps.chunk(100), strict=True):
            if gap.mean() >= (1 - 1 / math.e) * variance:
                return variance, float(far.mean())
        return variance, float(distance[-1])


def _krige(
    among: Tensor, towards: Tensor, values: Tensor, nugget: Tensor, reach: float
) -> tuple[Tensor, Tensor]:
    """Mean and variance of a unit exponential field, given noisy neighbours at these distances."""
    covariance = (among / -reach).exp_()
    covariance.diagonal(dim1=1, dim2=2).add_(nugget + 1e-6)
    factor = torch.linalg.cholesky(covariance)
    known = torch.stack([(towards / -reach).exp(), values], dim=2)
    link, value = torch.linalg.solve_triangular(factor, known, upper=False).unbind(2)
    return (link * value).sum(1), (1 - link.square().sum(1)).clamp_min(0)


@dataclass(frozen=True)
class Kriging:
    """An exponential field, predicted from the residuals of the nearest training rows.

    Attributes
    ----------
    nugget : Tensor
        Each row's noise variance over the field's variance.
    """

    places: Tensor
    residual: Tensor
    nugget: Tensor
    variance: float
    reach: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places.cpu().numpy())

    def __call__(self, s: Tensor, skip: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Mean and variance at ``s``; ``skip`` names a training row to ignore for each place."""
        count = min(_NEIGHBOURS, len(self.places))
        means, variances = [], []
        for start in range(0, len(s), _CHUNK):
            rows = slice(start, start + _CHUNK)
            distance, found = self._tree.query(s[rows].cpu().numpy(), count)
            index = torch.as_tensor(found, device=s.device)
            near, nugget = self.places[index], self.nugget[index]
            if skip is not None:
                nugget = torch.where(index == skip[rows, None], 1e12, nugget)
            mean, variance = _krige(
                _distance(near, near),
                s.new_tensor(distance),
                self.residual[index],
                nugget,
                self.reach,
            )
            means.append(mean)
            variances.append(variance * self.variance)
        return torch.cat(means), torch.cat(variances)


def fit_kriging(
    s: Tensor, residual: Tensor, noise: Tensor, rng: np.random.Generator
) -> Kriging | None:
    """Estimate the local field by predicting rows from their neighbours; None if there is none.

    ``noise`` is each residual's variance, up to a common factor.
    """
    rows = rng.permutation(len(s))[:3000]
    distance, found = nearest_others(s.cpu().numpy(), min(16, len(s) - 1), rows)
    index, towards = torch.as_tensor(found, device=s.device), s.new_tensor(distance)
    if not (towards > 0).any():
        return None
    among, spacing = _distance(s[index], s[index]), float(towards[towards > 0].median())
    noise = noise / noise.median()

    def misfit(log_settings: np.ndarray) -> tuple[float, float]:
        reach, nugget = np.exp(log_settings).tolist()
        mean, variance = _krige(
            among, towards, residual[index], nugget * noise[index], reach * spacing
        )
        variance = variance + nugget * noise[rows]
        scale = float(((residual[rows] - mean).square() / variance).mean()) + 1e-300
        return float(variance.log().sum() + len(rows) * math.log(scale)) / 2, scale

    best = minimize(
        lambda settings: misfit(settings)[0],
        [1.0, 1.0],
        method="Nelder-Mead",
        bounds=[(-2, 4), (-3, 6)],
        options={"initial_simplex": [[1, 1], [0, 1], [1, 2]], "xatol": 0.2, "fatol": 0.2},
    )
    if misfit(np.array([0.0, 30.0]))[0] - best.fun < _REAL_GAIN:
        return None
    reach, nugget = np.exp(best.x).tolist()
    return Kriging(s, residual, nugget * noise, misfit(best.x)[1], reach * spacing)
