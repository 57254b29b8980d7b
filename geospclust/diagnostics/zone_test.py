"""Do the user's zones differ by more than smooth or patchy change explains?

A Chow test compares them with one relationship for the whole map, so any drift or correlated noise
makes it reject. Here the null hypothesis has both, and the test asks whether jumps at the zones'
borders are needed as well.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

CHANCE = 0.05


@dataclass(frozen=True)
class ZoneTest:
    """A chi-squared test that the zones differ.

    It is Fisher's combination of a Wald test of the levels and one of the slopes.

    Attributes
    ----------
    table : DataFrame
        ``statistic``, ``dof`` and ``p_value`` for the level and for each covariate that may vary,
        each allowing for the others' jumps.
    """

    statistic: float
    p_value: float
    table: pd.DataFrame


def holm(p_values: np.ndarray) -> list[bool]:
    """Which tests pass, with a chance of 5% that any does by luck. NaN never passes."""
    order = np.argsort(p_values)
    passed = np.minimum.accumulate(p_values[order] * np.arange(len(order), 0, -1) < CHANCE)
    return passed[order.argsort()].tolist()
