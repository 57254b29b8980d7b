"""k-means on tensors, through scikit-learn and scipy."""

from __future__ import annotations

import warnings
from threading import Lock

import numpy as np
import torch
from torch import Tensor

_SEEDING_ROWS = 8  # for each centre
_FILTERS = Lock()  # all threads share the warning filters


def kmeans(
    points: Tensor, count: int, rng: np.random.Generator, careful: bool = False
) -> tuple[Tensor, Tensor]:
    """Centres and labels. With fewer distinct rows than clusters, some stay empty.

    A quick, rough clustering serves for patches; ``careful`` seeds well, from the first rows.
    """
    from scipy.cluster.vq import kmeans2  # predicting needs neither library
    from sklearn.cluster import KMeans, kmeans_plusplus

    values, count = points.cpu().numpy(), min(count, len(points))
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Number of distinct clusters|One of the clusters is empty"
        )
        if careful:
            some, seed = values[: _SEEDING_ROWS * count], int(rng.integers(2**31))
            start = kmeans_plusplus(some, count, random_state=seed, n_local_trials=3)[0]
            found = KMeans(count, init=start, n_init=1, max_iter=10).fit(values)
            centres, labels = found.cluster_centers_, found.labels_
        else:
            centres, labels = kmeans2(
                values, values[rng.permutation(len(values))[:count]], minit="matrix"
            )
    return points.new_tensor(centres), torch.as_tensor(labels, device=points.device).long()


def clusters(points: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """A rough k-means label for each row."""
    return kmeans(points, count, rng)[1]
