"""Nearest neighbours that are safe for repeated locations."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree


def nearest_others(
    points: np.ndarray, count: int, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Distances to, and positions of, each row's nearest other rows.

    Where locations repeat a row need not be its own first hit, so it is removed by position.
    """
    rows = np.arange(len(points)) if rows is None else rows
    distance, index = KDTree(points).query(points[rows], count + 1)
    drop = index == rows[:, None]
    drop[~drop.any(axis=1), -1] = True
    return distance[~drop].reshape(-1, count), index[~drop].reshape(-1, count)
