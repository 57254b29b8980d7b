"""Nearest neighbours that are safe for repeated locations."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from geospclust.parallel import cores

_MANY = 100_000  # points, from which a tree that is quicker to build pays


def nearest_others(
    points: np.ndarray, count: int, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Distances to, and positions of, each row's nearest other rows.

    Where locations repeat a row need not be its own first hit, so it is removed by position.
    """
    rows = np.arange(len(points)) if rows is None else rows
    tree = KDTree(points, balanced_tree=len(points) < _MANY)
    distance, index = tree.query(points[rows], count + 1, workers=cores())
    if (index[:, 0] == rows).all():
        return distance[:, 1:], index[:, 1:]
    drop = index == rows[:, None]
    drop[~drop.any(axis=1), -1] = True
    return distance[~drop].reshape(-1, count), index[~drop].reshape(-1, count)
