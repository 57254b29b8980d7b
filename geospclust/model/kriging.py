"""The local part of the spatial effect: what the broad field leaves, kriged from nearby rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import torch
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.model.fields import distances
from geospclust.model.problem import Sites
from geospclust.parallel import in_parallel, pieces
from geospclust.spatial.nearest import nearest_others

_NEIGHBOURS = 24  # more predict slightly better, at a cost that grows with the cube
_CHUNK = 1500
_REAL_GAIN = 5.0  # log-likelihood that local kriging must add to be kept
_FELT_NEARBY = 0.5  # the share of a row's pull on the broad field that reaches its neighbours
_TUNING_ROWS, _TUNING_NEIGHBOURS = 3000, 16  # enough to estimate a range and a nugget


def _krige(
    among: Tensor, towards: Tensor, values: Tensor, nugget: Tensor, length_scale: float
) -> tuple[Tensor, Tensor]:
    """Mean and variance of a unit exponential field, given noisy neighbours at these distances."""
    covariance = (among / -length_scale).exp_()
    covariance.diagonal(dim1=1, dim2=2).add_(nugget + 1e-6)
    factor = torch.linalg.cholesky(covariance)
    known = torch.stack([(towards / -length_scale).exp(), values], dim=2)
    link, value = torch.linalg.solve_triangular(factor, known, upper=False).unbind(2)
    return (link * value).sum(1), (1 - link.square().sum(1)).clamp_min(0)


@dataclass(frozen=True)
class Kriging:
    """An exponential field, predicted from the residuals of the nearest training places.

    Attributes
    ----------
    nugget : Tensor
        Each place's noise variance over the field's variance.
    """

    places: Tensor
    residual: Tensor
    nugget: Tensor
    variance: float
    length_scale: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places.cpu().numpy())

    def __call__(self, s: Tensor, skip: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Mean and variance at ``s``; ``skip`` names a training place to ignore for each."""
        if skip is None and 2 * len(sites := Sites.of(s)) <= len(s):
            mean, variance = self(sites.places)
            return mean[sites.index], variance[sites.index]
        count = min(_NEIGHBOURS, len(self.places))

        def at(rows: slice) -> Tensor:
            distance, found = self._tree.query(s[rows].cpu().numpy(), count)
            index = torch.as_tensor(found, device=s.device)
            near, nugget = self.places[index], self.nugget[index]
            if skip is not None:
                nugget = torch.where(index == skip[rows, None], 1e12, nugget)
            known = distances(near, near), s.new_tensor(distance), self.residual[index], nugget
            return torch.stack(_krige(*known, self.length_scale))

        mean, variance = torch.cat(in_parallel(at, pieces(len(s), _CHUNK)), dim=1)
        return mean, variance * self.variance


def fit_kriging(
    s: Tensor,
    residual: Tensor,
    noise: Tensor,
    absorbed: Tensor,
    least: float,
    rng: np.random.Generator,
) -> Kriging | None:
    """Estimate the local field by predicting rows from their neighbours; None if there is none.

    ``noise`` is each residual's variance, up to a common factor of at least ``least``.

    Each row has drawn the broad field towards itself by ``absorbed``, and so pushed its neighbours'
    residuals the other way. That would hide the local field, so it is undone for the row predicted.
    """
    if len(s) < 3:
        return None
    rows = rng.permutation(len(s))[:_TUNING_ROWS]
    distance, found = nearest_others(s.cpu().numpy(), min(_TUNING_NEIGHBOURS, len(s) - 1), rows)
    index, towards = torch.as_tensor(found, device=s.device), s.new_tensor(distance)
    if not (towards > 0).any():
        return None
    among, spacing = distances(s[index], s[index]), float(towards[towards > 0].median())
    noise, least = noise / noise.median(), least * float(noise.median())
    target, noises = (residual + absorbed)[rows], noise[index]
    values = residual[index] + _FELT_NEARBY * absorbed[rows, None]

    def misfit(log_settings: np.ndarray) -> tuple[float, float]:
        length_scale, nugget = np.exp(log_settings).tolist()

        def at(some: slice) -> Tensor:
            known = among[some], towards[some], values[some], nugget * noises[some]
            return torch.stack(_krige(*known, length_scale * spacing))

        mean, variance = torch.cat(in_parallel(at, pieces(len(rows), _CHUNK)), dim=1)
        variance = variance + nugget * noise[rows]
        seen = float(((target - mean).square() / variance).mean())
        scale = max(seen, least / nugget) + 1e-300
        return float(variance.log().sum() + len(rows) * (math.log(scale) + seen / scale)) / 2, scale

    best = scipy.optimize.minimize(
        lambda settings: misfit(settings)[0],
        [1.0, 1.0],
        method="Nelder-Mead",
        bounds=[(-2, 4), (-3, 6)],
        options={"initial_simplex": [[1, 1], [0, 1], [1, 2]], "xatol": 0.2, "fatol": 0.2},
    )
    if misfit(np.array([0.0, 30.0]))[0] - best.fun < _REAL_GAIN:
        return None
    length_scale, nugget = np.exp(best.x).tolist()
    return Kriging(s, residual, nugget * noise, misfit(best.x)[1], length_scale * spacing)
