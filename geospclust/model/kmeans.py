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


def kmeans(points: Tensor, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Centres and labels, well seeded and converged. Clusters stay empty if places are too few."""
    from sklearn.cluster import KMeans  # predicting needs neither library

    model = KMeans(min(count, len(points)), max_iter=30, random_state=int(rng.integers(2**31)))
    with ignoring("Number of distinct clusters"):
        model.fit(points.cpu().numpy())
    labels = torch.as_tensor(model.labels_, device=points.device).long()
    return points.new_tensor(model.cluster_centers_), labels


def many_centres(shuffled: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Centres spread over rows that are in random order, since the first of them give the seeds.

    With 900 centres on a map, a k-d tree takes a fifth of the time of scikit-learn's KMeans.
    """
    from sklearn.cluster import kmeans_plusplus

    values, seed = shuffled.cpu().numpy(), int(rng.integers(2**31))
    some = values[: _SEEDING_ROWS * count]
    centres = kmeans_plusplus(some, count, random_state=seed, n_local_trials=3)[0]
    for _ in range(_STEPS):
        labels = KDTree(centres).query(values, workers=cores())[1]
        size = np.bincount(labels, minlength=count)[:, None]
        totals = np.column_stack([np.bincount(labels, v, count) for v in values.T])
        centres = np.where(size > 0, totals / size.clip(1), centres)
    return shuffled.new_tensor(centres)


def clusters(points: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """A quick, rough k-means label for each row, which serves for patches."""
    from scipy.cluster.vq import kmeans2

    values = points.cpu().numpy()
    with ignoring("One of the clusters is empty"):
        labels = kmeans2(values, values[rng.permutation(len(values))[:count]], minit="matrix")[1]
    return torch.as_tensor(labels, device=points.device).long()
