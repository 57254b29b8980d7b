"""The two penalties on the gate, used by both solvers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from geospclust.errors import ignoring


def sparse_tensor(matrix: sparse.sparray, like: Tensor) -> Tensor:
    """Copy a scipy matrix to the device and precision of ``like``."""
    csr = sparse.csr_array(matrix).sorted_indices()
    with ignoring("Sparse CSR tensor support"):
        return torch.sparse_csr_tensor(
            torch.from_numpy(csr.indptr.astype(np.int32)),
            torch.from_numpy(csr.indices.astype(np.int32)),
            torch.from_numpy(csr.data),
            csr.shape,
            dtype=like.dtype,
            device=like.device,
            check_invariants=False,
        )


@dataclass(frozen=True)
class Penalties:
    """Graph smoothness and balance of region probabilities.

    Attributes
    ----------
    edges : sparse array, (n, n)
        Edge weights, already divided by the number of edges.
    spatial, balance : float
        The paper's lambda 1 and lambda 2.
    """

    edges: sparse.csr_array
    spatial: float
    balance: float

    @classmethod
    def on_graph(cls, weights: sparse.sparray, spatial: float, balance: float) -> Penalties:
        """Normalise a graph's weights by its number of edges."""
        graph = sparse.csr_array(weights)
        values = (graph.data / max(graph.nnz, 1)).astype(np.float32)
        edges = sparse.csr_array((values, graph.indices, graph.indptr), graph.shape)
        return cls(edges, spatial, balance)

    def take(self, rows: Tensor, stands_for: Tensor) -> Penalties:
        """Keep sampled rows, reweighting their edges so that the sum stays unbiased."""
        index = rows.cpu().numpy()
        weight = sparse.diags_array(stands_for.cpu().numpy())
        return replace(self, edges=sparse.csr_array(weight @ self.edges[index][:, index] @ weight))

    @cached_property
    def _laplacian(self) -> sparse.csr_array:
        both = self.edges + self.edges.T
        return sparse.csr_array(sparse.diags_array(both.sum(axis=1)) - both, dtype=np.float32)

    def with_gradient(self, prob: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sum of both penalties, and its gradient in ``prob (..., K, n)``.

        Smoothness is the mean over edges of ``w_ij |p_i - p_j|^2``. Balance is the
        Kullback-Leibler divergence of the regions' shares from equal shares, where each row
        counts for its ``share`` of the whole.
        """
        pull = np.ascontiguousarray(
            (self._laplacian @ prob.reshape(-1, prob.shape[-1]).T).T
        ).reshape(prob.shape)
        pull *= self.spatial
        excess = self.balance * np.log(np.maximum(prob @ share * prob.shape[-2], 1e-30))
        # Both penalties are inner products with prob: p'Lp, and the sum of p * share * log.
        slope = pull + excess[..., None] * share
        value = np.vecdot(prob, slope).sum(axis=-1)
        slope += pull
        slope += self.balance * share
        return value, slope

    def __call__(self, prob: Tensor) -> Tensor:
        """The penalties of equally weighted rows, differentiable by autograd."""
        values = prob.detach().cpu().numpy()
        share = np.full(prob.shape[-1], 1 / prob.shape[-1], values.dtype)
        value, gradient = map(prob.new_tensor, self.with_gradient(values, share))
        return value + ((prob - prob.detach()) * gradient).sum((-2, -1))
