"""Nearest neighbours on tensors."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor

from geospclust.model.penalties import sparse_tensor
from geospclust.parallel import cores
from geospclust.spatial.nearest import nearest_others

_LOCAL_RIDGE = 0.1


class Averager:
    """Averages values over each row's nearest other rows."""

    def __init__(self, s: Tensor, count: int, index: np.ndarray | None = None) -> None:
        if index is None:
            index = nearest_others(s.cpu().numpy(), min(count, len(s) - 1))[1]
        index = index[:, :count]
        starts = np.arange(0, index.size + 1, index.shape[1])
        values = np.full(index.size, 1 / index.shape[1])
        matrix = sparse.csr_array((values, index.ravel(), starts), shape=(len(s), len(s)))
        self._matrix = sparse_tensor(matrix, s[:1])

    @classmethod
    def nested(cls, s: Tensor, *counts: int) -> list[Averager]:
        """One for each count, from one search."""
        index = nearest_others(s.cpu().numpy(), min(max(counts), len(s) - 1))[1]
        return [cls(s, count, index) for count in counts]

    def __call__(self, values: Tensor) -> Tensor:
        """Average ``(..., n)`` along its last axis."""
        flat = values.reshape(-1, values.shape[-1]).to(self._matrix.dtype).T.contiguous()
        return (self._matrix @ flat).T.contiguous().reshape(values.shape).to(values.dtype)


def local_slopes(s: Tensor, columns: Tensor, values: Tensor, count: int) -> Tensor:
    """Ridge coefficients of ``values`` on ``columns`` around every row, ``(n, d)``."""
    average, d = Averager(s, count), len(columns)
    gram = average(columns[:, None] * columns).permute(2, 0, 1)
    ridge = _LOCAL_RIDGE * torch.eye(d, device=gram.device).to(gram)
    return torch.linalg.solve(gram + ridge, average(columns * values).T)


def nearest(known: Tensor, wanted: Tensor) -> Tensor:
    """The position of the known place nearest to each wanted one."""
    index = KDTree(known.cpu().numpy()).query(wanted.cpu().numpy(), workers=cores())[1]
    return torch.as_tensor(index, device=known.device)
