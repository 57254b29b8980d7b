"""k-means on tensors, through scikit-learn and scipy."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from sklearn.cluster import KMeans
from torch import Tensor


def kmeans(
    points: Tensor, count: int, rng: np.random.Generator, careful: bool = False
) -> tuple[Tensor, Tensor]:
    """Centres and labels. With fewer distinct rows than clusters, some stay empty.

    A quick, rough clustering serves for patches; ``careful`` seeds well and converges.
    """
    values, count = points.cpu().numpy(), min(count, len(points))
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Number of distinct clusters|One of the clusters is empty"
        )
        if careful:
            found = KMeans(count, max_iter=30, random_state=rng.integers(2**31)).fit(values)
            centres, labels = found.cluster_centers_, found.labels_
        else:
            centres, labels = kmeans2(
                values, values[rng.permutation(len(values))[:count]], minit="matrix"
            )
    return points.new_tensor(centres), torch.as_tensor(labels, device=points.device).long()


def clusters(points: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """A rough k-means label for each row."""
    return kmeans(points, count, rng)[1]
