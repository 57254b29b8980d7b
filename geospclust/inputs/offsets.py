"""The offset, which is too often given as an exposure in place of its logarithm."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from geospclust.errors import InputError, warn
from geospclust.inputs import frames
from geospclust.inputs.response import finite

_WIDEST = 40  # logs this far apart mean exposures 10¹⁷ times apart, which no data has
_NARROW = 3  # logs of populations differ by less than this, and by less than this factor
_CONVINCING = 2.5  # in standard errors; less would question sound offsets in small samples
_REMEDY = "An offset is on the log scale: pass np.log(exposure), not the exposure itself."


def read_offset(offset: Any, table: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """The offset of every row, and the table without it. One number stands for all rows."""
    if offset is None or isinstance(offset, Real):
        return np.full(len(table), float(offset or 0)), table
    values, table = frames.column(offset, table, "offset")
    return finite(values, "offset"), table


def _counts_follow_it_unlogged(offset: np.ndarray, counts: np.ndarray) -> bool:
    """Vuong's test of counts in proportion to the offset, against to its exponential."""
    offset, counts = offset[offset > 0], counts[offset > 0]
    if len(offset) < 2 or (np.ptp(offset) < _NARROW and offset.max() < _NARROW * offset.min()):
        return False
    unlogged, logged = log_softmax(np.log(offset)), log_softmax(offset)
    ratio = unlogged - logged
    total = counts.sum()
    if not total:
        return False
    gain = counts @ ratio / total
    return bool(gain * total > _CONVINCING * np.linalg.norm(counts * (ratio - gain)))


def _is_round(offset: np.ndarray) -> bool:
    """Whether it is whole numbers, or shares of a full period, as logarithms never are."""
    return len(np.unique(offset)) > 2 and (offset.max() == 1 or not (offset % 1).any())


def check_training(offset: np.ndarray, observed: np.ndarray, family: str) -> list[float]:
    """Object to an offset that is no logarithm. Returns its range, where it should be one."""
    if family == "gaussian":
        return []
    low, high = float(offset.min()), float(offset.max())
    if high - low > _WIDEST:
        raise InputError(
            f"The offset runs from {low:,.6g} to {high:,.6g}, which cannot be logarithms. {_REMEDY}"
        )
    may_be_exposure = family != "binomial" and 0 <= low < high
    if may_be_exposure and (_is_round(offset) or _counts_follow_it_unlogged(offset, observed)):
        warn(
            "offset",
            f"The offset, which runs from {low:.3g} to {high:.3g}, looks like an exposure that "
            f"was not logged. {_REMEDY}",
        )
    return [low, high]


def check_new(offset: np.ndarray, trained: list[float]) -> None:
    """Warn of offsets far above those of training, or that would match them only if logged."""
    known = offset[np.isfinite(offset)]
    if not (trained and len(known)):
        return
    (low, high), middle = trained, float(np.median(known))
    matches_if_logged = middle > max(high, 0) and np.ptp(known) and low <= np.log(middle) <= high
    if matches_if_logged or known.max() > max(high, 0) + _WIDEST / 2:
        warn(
            "offset",
            f"The offset reaches {known.max():,.6g}, but in training it ran from {low:.3g} to "
            f"{high:.3g}. {_REMEDY}",
        )
