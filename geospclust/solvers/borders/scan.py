"""Scanning the residuals for compact sets of rows that the model misses."""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from geospclust.parallel import in_parallel, pieces

_SMALLEST, _LARGEST = 24, 2500  # rows in a cell
_MOST_COLUMNS = 24
_BATCH = 2000  # cells whose rows are held at once
_FALSE_ALARMS = 0.02  # expected in a whole scan
_SKEW = 1.5  # allows for the long tail of a sum of few squares
_OUTLIER = 3.0  # standard deviations at which a residual is clipped
_OVERLAP = 0.25  # the share of a cell that a better one may have taken


def _whitened(x: np.ndarray) -> np.ndarray:
    """Uncorrelated columns, each as like its original as can be."""
    some = x[:: len(x) // 20_000 + 1]
    size, axes = np.linalg.eigh(np.atleast_2d(np.cov(some.T)))
    return x @ (axes / np.sqrt(size + 0.05) @ axes.T)


def _cell_sums(
    z: np.ndarray, r: np.ndarray, order: np.ndarray, bounds: np.ndarray
) -> list[np.ndarray]:
    """Each cell's sums of r, r², z, z² and zr."""
    parts = []
    for cells in pieces(len(bounds) - 1, _BATCH):
        starts = bounds[cells]
        rows = order[starts[0] : bounds[cells.stop]]
        a, b = r.take(rows, 0), z.take(rows, 0)
        terms = (a, a**2, b, b**2, b * a)
        parts.append([np.add.reduceat(v, starts - starts[0], dtype=float) for v in terms])
    return [np.concatenate(sums) for sums in zip(*parts, strict=True)]


def _levels(
    z: np.ndarray, residual: np.ndarray, order: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The cells' bounds in a k-d ``order`` of the rows, and their significance, at each size."""
    n, depth = len(z), int(np.log2(len(z) / _SMALLEST))
    bounds = np.array([0, n])
    for _ in range(depth):
        bounds = np.union1d(bounds, bounds[:-1] + np.diff(bounds) // 2)
    sums = _cell_sums(z, residual[:, None], order, bounds)
    found, usual, scatter = [], np.mean(residual**2), np.std(residual**2)
    while len(bounds) > 4 and n / (len(bounds) - 1) <= _LARGEST:
        count, (total, squares, middle, spread, lean) = np.diff(bounds)[:, None], sums
        slopes = (lean - middle * total / count) ** 2 / (spread - middle**2 / count + 1)
        explained = total[:, 0] ** 2 / count[:, 0] + slopes.sum(axis=1)
        statistic = explained / (squares / count + 1e-12)[:, 0]
        tail = -stats.chi2.logsf(statistic, z.shape[1] + 1)
        # A miss that is no straight line shows as large residuals.
        excess = ((squares - count * usual) / (scatter * np.sqrt(count) + 1e-12))[:, 0]
        tail = np.maximum(np.minimum(tail, 700 + statistic), -stats.norm.logsf(excess / _SKEW))
        found.append((bounds, tail))
        bounds, sums = bounds[::2], [v[::2] + v[1::2] for v in sums]
    return found


def cell_orders(s: np.ndarray) -> list[np.ndarray]:
    """The rows in the orders of two k-d trees, one of them turned by 45°."""
    turned = s.copy()
    turned[:, :2] = s[:, :2] @ np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    return in_parallel(
        lambda places: KDTree(places, _SMALLEST // 2, compact_nodes=False).indices, (s, turned)
    )


def hot_cells(
    orders: list[np.ndarray], x: np.ndarray, residual: np.ndarray, most: int
) -> list[np.ndarray]:
    """The rows of up to ``most`` cells whose residuals have a level, slopes or size; worst first.

    The cells are those of the ``cell_orders``, so they are small where rows are dense.
    """
    if len(x) < 4 * _SMALLEST:
        return []
    z = _whitened(x[:, :_MOST_COLUMNS]) if x.shape[1] else x
    most_usual = _OUTLIER * np.quantile(np.abs(residual), 0.9) / 1.645
    residual = residual.clip(-most_usual, most_usual) / (most_usual + 1e-300)
    bar, cells = np.log(4 * len(x) / _SMALLEST / _FALSE_ALARMS), []
    scans = in_parallel(lambda order: _levels(z, residual, order), orders)
    for order, levels in zip(orders, scans, strict=True):
        for bounds, significance in levels:
            for cell in np.argsort(-significance)[: 4 * most]:
                if significance[cell] > bar:
                    cells.append((significance[cell], order[bounds[cell] : bounds[cell + 1]]))
    taken = np.zeros(len(x), dtype=bool)
    chosen: list[np.ndarray] = []
    for _, rows in sorted(cells, key=lambda cell: -cell[0]):
        if len(chosen) < most and taken[rows].mean() <= _OVERLAP:
            chosen.append(np.sort(rows[~taken[rows]]))
            taken[rows] = True
    return chosen
