"""k-means on tensors, through scikit-learn and scipy."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.errors import ignoring
from geospclust.parallel import cores

_SEEDING_ROWS = 8  # for each centre
_STEPS = 10


def _lloyd(values: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With 900 centres on a map, a k-d tree takes a fifth of the time of scikit-learn's KMeans."""
    for _ in range(_STEPS):
        labels = KDTree(centres).query(values, workers=cores())[1]
        size = np.bincount(labels, minlength=len(centres))[:, None]
        totals = np.column_stack([np.bincount(labels, v, len(centres)) for v in values.T])
        centres = np.where(size > 0, totals / size.clip(1), centres)
    return centres, labels


def kmeans(
    points: Tensor, count: int, rng: np.random.Generator, careful: bool = False
) -> tuple[Tensor, Tensor]:
    """Centres and labels. With fewer distinct rows than clusters, some stay empty.

    A quick, rough clustering serves for patches; ``careful`` seeds well, from the first rows.
    """
    from scipy.cluster.vq import kmeans2  # predicting needs neither library
    from sklearn.cluster import kmeans_plusplus

    values, count = points.cpu().numpy(), min(count, len(points))
    if careful:
        some, seed = values[: _SEEDING_ROWS * count], int(rng.integers(2**31))
        start = kmeans_plusplus(some, count, random_state=seed, n_local_trials=3)[0]
        centres, labels = _lloyd(values, start)
    else:
        with ignoring("One of the clusters is empty"):
            start = values[rng.permutation(len(values))[:count]]
            centres, labels = kmeans2(values, start, minit="matrix")
    return points.new_tensor(centres), torch.as_tensor(labels, device=points.device).long()


def clusters(points: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """A rough k-means label for each row."""
    return kmeans(points, count, rng)[1]
