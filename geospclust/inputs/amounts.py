"""What each row counts for: its weight in the fit, and its size under the limits."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geospclust.errors import InputError, counted, listing, report_gaps
from geospclust.inputs import frames
from geospclust.inputs.response import finite

AREA = "area"


def _amounts(given: Any, table: pd.DataFrame, role: str) -> np.ndarray:
    if isinstance(given, Real):
        given = np.full(len(table), float(given))
    values = finite(frames.column(given, table, role)[0], role)
    if (values < 0).any():
        raise InputError(
            f"{role} is negative in {counted(int((values < 0).sum()), 'row')} "
            f"({listing(table.index[values < 0])}). Correct those, or give them 0."
        )
    if not (values > 0).any():
        raise InputError(f"{role} is zero or missing in every row. Give some rows more than 0.")
    return values


def read_weights(given: Any, table: pd.DataFrame) -> np.ndarray | None:
    """Each row's weight, with NaN for a gap."""
    return None if given is None else _amounts(given, table, "sample_weight")


def is_area(size: Any) -> bool:
    """The word means the regions' own area, even where a covariate has that name."""
    return isinstance(size, str) and size == AREA


def read_sizes(given: Any, table: pd.DataFrame, missing: str) -> np.ndarray | None:
    """Each row's size; None if the limits count area."""
    if is_area(given):
        return None
    values = _amounts(given, table, "size")
    gap = np.isnan(values)
    if gap.any():
        found = f"No usable size in {counted(int(gap.sum()), 'row')} ({listing(table.index[gap])})."
        report_gaps(found, missing, "They count for nothing under the size limits.")
    return np.nan_to_num(values)
