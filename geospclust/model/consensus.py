"""Whether evidence comes from all over the map, or from a few districts."""

from __future__ import annotations

import numpy as np


def consensus(block: np.ndarray, terms: np.ndarray) -> float:
    """A z-score for the sum of ``terms``, with each block of rows as one observation.

    A block counts by the root of its total, so that no few blocks decide.
    """
    totals = np.bincount(block, terms)
    votes = np.sign(totals) * np.abs(totals) ** 0.5
    return float(votes.sum() / (np.linalg.norm(votes) + 1e-300))
