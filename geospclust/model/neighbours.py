"""Nearest neighbours and k-means on tensors."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from scipy import sparse
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree
from sklearn.cluster import KMeans
from torch import Tensor

from geospclust.model.penalties import sparse_tensor
from geospclust.spatial.nearest import nearest_others


class Averager:
    """Averages values over each row's nearest other rows."""

    def __init__(self, s: Tensor, count: int) -> None:
        index = nearest_others(s.cpu().numpy(), min(count, len(s) - 1))[1]
        starts = np.arange(0, index.size + 1, index.shape[1])
        values = np.full(index.size, 1 / index.shape[1])
        matrix = sparse.csr_array((values, index.ravel(), starts), shape=(len(s), len(s)))
        self._matrix = sparse_tensor(matrix, s[:1].float())

    def __call__(self, values: Tensor) -> Tensor:
        """Average ``(..., n)`` along its last axis."""
        flat = values.reshape(-1, values.shape[-1]).float().T.contiguous()
        return (self._matrix @ flat).T.contiguous().reshape(values.shape).to(values.dtype)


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


def nearest(known: Tensor, wanted: Tensor) -> Tensor:
    """The position of the known place nearest to each wanted one."""
    index = KDTree(known.cpu().numpy()).query(wanted.cpu().numpy())[1]
    return torch.as_tensor(index, device=known.device)
