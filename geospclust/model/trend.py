"""Time in the model: the hidden units of a trend, and what is assumed where there were no rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from scipy import linalg, special
from torch import Tensor

TIME_COLUMNS = 2  # the last of a problem's ``x``: the position in time, and the share of the year
_MOST_HARMONICS = 6
_HORIZON = 2.0  # spans of the data for which the trend is carried on
_SHARES = (0.0, 0.1, 1.0, 10.0)  # of each part of a forecast's kernel, against the random walk
_MEMORIES = (0.07, 0.25)  # spans of the data for which a rate of change lasts
_GAP = 2.5  # usual intervals between knots, from which the trend is in doubt between them


@dataclass(frozen=True)
class Trend:
    """A curve that is straight between knots, and any season.

    The curve's units are the principal components of a random walk, the smoothest first. They fall
    into octaves with a variance each, so the data decides how closely the curve follows it.

    Attributes
    ----------
    values : Tensor, (knots - 1, knots)
        Each unit at each knot. Its mean over the training rows is zero.
    harmonics : int
        Of the season, each a sine and a cosine.
    """

    knots: Tensor
    values: Tensor
    harmonics: int

    @classmethod
    def over(cls, knots: Tensor, time: Tensor, years: float) -> Trend:
        """For rows with these time columns, which span so many ``years``."""
        hats = cls(knots, torch.eye(len(knots)).to(knots), 0)
        centring = hats.values - hats(time[:: len(time) // 20_000 + 1]).mean(1)
        walk = centring @ torch.minimum(knots[:, None], knots).sub(knots[0]) @ centring.T
        size, shapes = (v.flip(-1)[..., :-1] for v in torch.linalg.eigh(walk))
        values = (shapes * (len(knots) * size.clamp_min(0) / size[0]).sqrt()).T.contiguous()
        # A season can be told from the curve only once it has come round again.
        months = len((time[:, 1] * 12).round().remainder(12).unique()) if years >= 1.9 else 0
        return cls(knots, values, min(months // 2, _MOST_HARMONICS))

    @property
    def width(self) -> int:
        return len(self.values) + 2 * self.harmonics

    def octaves(self) -> list[int]:
        """How many of the curve's units are in each."""
        rank = np.arange(len(self.values))
        return np.bincount(np.log2(rank / 2 + 1).astype(int)).tolist()

    def __call__(self, time: Tensor) -> Tensor:
        """The units, ``(width, n)``."""
        knots, values, position = self.knots.to(time), self.values.to(time), time[:, 0]
        after = torch.searchsorted(knots, position.contiguous()).clamp_(1, len(knots) - 1)
        share = ((position - knots[after - 1]) / (knots[after] - knots[after - 1])).clamp_(0, 1)
        angle = 2 * math.pi * torch.arange(1, self.harmonics + 1).to(time)[:, None] * time[:, 1]
        season = torch.stack([angle.sin(), angle.cos()], dim=1).flatten(0, 1)
        return torch.cat([values[:, after - 1].lerp_(values[:, after], share), season])


def _kernels(t: np.ndarray) -> list[np.ndarray]:
    """Mixtures of a random walk, a steady rate, a rate that fades, and shocks that do not last."""
    apart, usual = np.abs(t[:, None] - t), np.median(np.abs(np.diff(t)))
    found = []
    for steady, fading, shock, memory in product(_SHARES, _SHARES, _SHARES[:3], _MEMORIES):
        rate = -(apart + memory * np.exp(-apart / memory)) * memory / usual
        parts = steady * np.outer(t, t) / usual + fading * rate + shock * usual * (apart == 0)
        found.append(parts - apart / 2)
    return found


def _carried(
    known: np.ndarray, level: np.ndarray, covariance: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A series' mean and variance at other times, averaged over kernels by their evidence."""
    count, times = len(known) - 1, np.r_[known, wanted]
    change = np.diff(np.eye(len(times))[: count + 1], axis=0)
    ahead = np.eye(len(times))[count + 1 :] - np.eye(len(times))[count]
    steps = np.diff(level)
    # The fitted curve is smoother than the true one by as much as it is uncertain.
    moment = np.outer(steps, steps) + np.diff(np.diff(covariance, axis=0), axis=1)
    found = []
    for kernel in _kernels(times):
        factor = linalg.cho_factor(change @ kernel @ change.T + 1e-9 * np.eye(count))
        scale = np.trace(linalg.cho_solve(factor, moment)) / count + 1e-300
        cross = change @ kernel @ ahead.T
        weights = linalg.cho_solve(factor, cross)
        variance = (np.vecdot(ahead @ kernel, ahead) - (cross * weights).sum(0)).clip(0)
        evidence = -np.log(factor[0].diagonal()).sum() - count * np.log(scale) / 2
        found.append((evidence, level[-1] + steps @ weights, variance * scale * (1 + 2 / count)))
    evidences, means, variances = map(np.array, zip(*found, strict=True))
    chance = special.softmax(evidences)
    return chance @ means, chance @ (variances + (means - chance @ means) ** 2)


@dataclass(frozen=True)
class Outlook:
    """What is added to the linear predictor, and to its variance, at times that had no rows."""

    times: np.ndarray
    shift: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(
        cls,
        knots: np.ndarray,
        ends: tuple[float, float],
        levels: np.ndarray,
        covariance: np.ndarray,
        shares: np.ndarray,
    ) -> Outlook:
        """From each region's curve at the knots, ``(K, knots)``, and its share of the rows.

        The common curve is carried on. The regions keep the differences that they last had.
        """
        span, gaps, level = np.ptp(knots), np.diff(knots), shares @ levels
        usual = np.median(gaps)
        ahead = np.unique(np.r_[usual * np.arange(1, 4), span * np.linspace(0, _HORIZON, 17)])
        ahead = ahead[(ahead >= usual) & (np.diff(ahead, prepend=0) > usual / 100)]
        wide = gaps > _GAP * usual
        inside = (knots[:-1][wide, None] + gaps[wide, None] * [0.25, 0.5, 0.75]).ravel()
        wanted = np.r_[knots[0] - ahead, inside, knots[-1] + ahead]
        mean, variance = _carried(
            (knots - knots[0]) / span, level, covariance, (wanted - knots[0]) / span
        )
        wander = shares @ np.square(np.diff(levels - level)).sum(axis=1) / span
        variance += wander * np.abs(wanted[:, None] - knots).min(axis=1)
        fitted = np.unique(np.r_[ends, knots])
        times = np.r_[ends[0] - ahead, inside, ends[1] + ahead, fitted]
        shift = mean - np.interp(wanted, knots, level)
        added = shift, variance + (shift / 2) ** 2  # however steady a trend has been, it may stop
        order = np.argsort(times)
        return cls(times[order], *(np.r_[v, 0 * fitted][order] for v in added))

    def at(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Past its table the shift is held, and the variance goes on growing."""
        middle, half = self.times[[0, -1]].mean(), np.ptp(self.times) / 2
        growth = np.square(np.abs(time - middle) / half).clip(1)
        shift, variance = (np.interp(time, self.times, v) for v in (self.shift, self.variance))
        return shift, variance * growth
