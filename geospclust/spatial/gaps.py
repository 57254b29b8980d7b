"""Closing the empty stretches between far-apart rows.

The gate and the fields resolve detail in proportion to the whole map. Two towns 100 km apart,
or one row geocoded to (0, 0), would leave each town a dot. So each axis is shortened where it
is nearly empty. Distances within a town stay as they are, and so does the order of places.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

# Each axis is cut into slices that hold equally many places.
_SLICES, _FEWEST_IN_SLICE = 40, 6
# A slice this many times wider than the typical one is nearly empty, and is narrowed to the
# second figure. Lower values would squash the thin outskirts of an ordinary town.
_EMPTY, _CLOSED = 16.0, 3.0
# Gaps are left open unless closing them cuts the places' spread to this share.
_WORTHWHILE = 0.75
_SPACING_ROWS = 20_000


def _spacing(points: np.ndarray) -> float:
    """The typical distance between neighbouring places."""
    distinct = np.unique(points[:: len(points) // _SPACING_ROWS + 1], axis=0)
    return float(np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]))


def _trimmed(steps: np.ndarray, total: float) -> np.ndarray:
    """Cut the longest steps down to one length, so that all add up to ``total``."""
    ordered = np.sort(steps)
    caps = (total - (ordered.cumsum() - ordered)) / np.arange(len(steps), 0, -1)
    return np.minimum(steps, caps[np.argmax(caps <= ordered)])


def _axis(values: np.ndarray, spacing: float) -> np.ndarray:
    """The two ends of each gap, before and after closing: ``(2, 2 * gaps)``."""
    values = np.unique(values)
    steps = np.diff(values)
    slices = np.array_split(steps, max(min(_SLICES, len(steps) // _FEWEST_IN_SLICE), 1))
    # On a regular grid most slices have no width at all; the spacing keeps its lines apart.
    typical = max(float(np.median([part.sum() for part in slices])), spacing)
    closed = np.concatenate(
        [_trimmed(s, _CLOSED * typical) if s.sum() > _EMPTY * typical else s for s in slices]
    )
    gaps = np.flatnonzero(closed < steps)
    ends = np.column_stack([gaps, gaps + 1]).ravel()
    return np.stack([values, values - np.r_[0, (steps - closed).cumsum()]])[:, ends]


def _shifted(values: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return values + np.interp(values, before, after - before) if len(before) else values


@dataclass(frozen=True)
class Gaps:
    """For each axis, where its gaps begin and end, before and after closing. May be empty."""

    axes: tuple[np.ndarray, ...] = ()

    @classmethod
    def among(cls, points: np.ndarray) -> Gaps:
        spacing = _spacing(points)
        gaps = cls(tuple(_axis(values, spacing) for values in points.T))
        spread = gaps.close(points).var(axis=0).sum()
        return gaps if spread < _WORTHWHILE**2 * points.var(axis=0).sum() else cls()

    def close(self, points: np.ndarray) -> np.ndarray:
        """The points, with the gaps closed."""
        if not self.axes:
            return points
        return np.column_stack([_shifted(v, *e) for v, e in zip(points.T, self.axes, strict=True)])

    def reopen(self, points: np.ndarray) -> np.ndarray:
        """The inverse of ``close``."""
        return Gaps(tuple(ends[::-1] for ends in self.axes)).close(points)

    def groups(self, points: np.ndarray) -> np.ndarray:
        """Number the sets of points that gaps wider than the closed-up map keep apart."""
        if not self.axes:
            return np.zeros(len(points), dtype=int)
        size, group = np.ptp(self.close(points), axis=0).max(), np.zeros(len(points), dtype=int)
        for values, (ends, _) in zip(points.T, self.axes, strict=True):
            cuts = ends[1::2][ends[1::2] - ends[::2] > size]
            side = np.searchsorted(cuts, values, side="right")
            group = np.unique(group * (len(cuts) + 1) + side, return_inverse=True)[1]
        return group
