"""Global and local Moran's I, through esda.

P-values are analytic and two-sided. esda's permutation p-values are one-tailed, draw on
numpy's global generator, and are too coarse to correct for thousands of tests.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, stats

from geospclust.errors import InputError
from geospclust.parallel import pieces
from geospclust.spatial.graphs import SiteGraph

MATERIAL = 0.1  # a Moran's I worth acting on
_CHUNK_ROWS = 100_000
SPOTS = ("hot spot", "cold spot", "high outlier", "low outlier", "not significant")


@dataclass(frozen=True)
class Moran:
    """Moran's I, its expectation under no autocorrelation, and the randomisation test.

    All are NaN when the statistic is undefined: with constant values, or too few rows.
    """

    I: float  # noqa: E741
    expected: float
    z: float
    p_value: float


def row_standardised(neighbours: sparse.csr_array) -> sparse.csr_array:
    total = neighbours.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(total > 0, total, 1)) @ neighbours)


def _weights(neighbours: sparse.csr_array) -> object:
    """A row-standardised libpysal ``W`` that is only a sparse matrix.

    The usual ``W`` and ``Graph`` keep Python objects for every row, which at a million rows
    costs more time and memory than the fit.
    """
    from libpysal.weights import W

    class SparseW(W):
        transform = "R"

        def __init__(self, matrix: sparse.csr_array) -> None:
            self._n, self._sparse = matrix.shape[0], sparse.csr_matrix(matrix)
            self._cache = {"sparse": self._sparse, "n": self._n}

        @property
        def s1(self) -> float:
            """libpysal's own holds two more copies of the graph at once."""
            out, back = self._sparse, self._sparse.T.tocsr()
            both = (out[rows] + back[rows] for rows in pieces(self._n, _CHUNK_ROWS))
            return sum(float(np.square(part.data).sum()) for part in both) / 2

    return SparseW(row_standardised(neighbours))


def moran(values: np.ndarray, graph: SiteGraph) -> Moran:
    """Moran's I of each site's mean of ``values``, on the row-standardised graph."""
    values, neighbours = graph.means(values), graph.weights
    if len(values) < 5 or not neighbours.nnz or not np.ptp(values) > 0:
        return Moran(np.nan, np.nan, np.nan, np.nan)
    from esda import Moran as EsdaMoran

    with np.errstate(invalid="ignore", divide="ignore"):
        found = EsdaMoran(values / np.ptp(values), _weights(neighbours), permutations=0)
    z = float(found.z_rand) if found.VI_rand > 1e-14 else np.nan
    return Moran(float(found.I), float(found.EI), z, float(2 * stats.norm.sf(abs(z))))


def local_moran(values: np.ndarray, graph: SiteGraph, alpha: float) -> pd.DataFrame:
    """Local Moran's I, with Benjamini-Hochberg q-values and the kind of each row's spot.

    Values are replaced by their normal scores first. The normal approximation is then
    accurate for a handful of neighbours, and one wild residual cannot make a hot spot.
    """
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    from esda import Moran_Local

    values, neighbours = graph.means(values), graph.weights
    n = len(values)
    scores = stats.norm.ppf(stats.rankdata(values) / (n + 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        found = Moran_Local(scores, _weights(neighbours), permutations=0)
        # esda's statistic has n - 1 where its moments have n.
        z = (found.Is * n / (n - 1) - found.EIc) / np.sqrt(found.VIc)
    tested = np.isfinite(z) & (np.diff(neighbours.indptr) > 0)
    p, q = np.where(tested, 2 * stats.norm.sf(np.abs(z)), np.nan), np.full(n, np.nan)
    q[tested] = stats.false_discovery_control(p[tested])
    # esda's quadrants: high among high, low among high, low among low, high among low.
    spot = np.where(q <= alpha, np.array([4, 0, 3, 1, 2])[found.q], 4)
    return pd.DataFrame(
        {
            "local_i": np.where(tested, found.Is, np.nan),
            "p_value": p,
            "q_value": q,
            "spot": np.array(SPOTS, dtype=object)[spot],
        }
    ).take(graph.site)
