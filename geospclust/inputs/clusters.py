"""Rows that share noise: the user's ``groups``, and the signs that some were left unsaid."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from geospclust.errors import InputError, counted, listing, report_gaps, warn
from geospclust.inputs import frames, spellings
from geospclust.spatial.locations import Locations
from geospclust.spatial.nearest import nearest_others

_LONG, _SEVERAL = 15, 6  # rows in a run, and such runs
_IN_STEP = 3.0  # distances between neighbours within which rows follow one another along a path


def read_clusters(
    given: Any, table: pd.DataFrame, used: np.ndarray, missing: str
) -> np.ndarray | None:
    """A number for each row's group. A row with none is a group of its own."""
    if given is None:
        return None
    code = pd.factorize(spellings.labels(frames.column(given, table, "groups")[0]), sort=True)[0]
    if (gap := used & (code < 0)).any():
        found = (
            f"groups is empty in {counted(int(gap.sum()), 'row')} ({listing(table.index[gap])})."
        )
        report_gaps(found, missing, "Each counts as a group of its own.")
    code[code < 0] = code.max() + 1 + np.arange((code < 0).sum())
    if not np.ptp(code[used]):
        raise InputError(
            "groups has one value in every row. Name a column that has many, or drop it."
        )
    return code.astype(np.int64)


def check_runs(names: list[str], raw: np.ndarray, locations: Locations, used: np.ndarray) -> None:
    """Warn of a covariate that is set strip by strip, in rows that were logged along the strips."""
    found = []
    for name, values in zip(names, raw.T, strict=True):
        starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
        length = np.diff(starts, append=len(values))
        long = length[length >= _LONG]
        if len(long) < _SEVERAL or long.sum() <= 0.9 * len(values):
            continue
        # A rare mark, such as a waterfront, leaves long runs of its absence.
        if pd.Series(length).groupby(values[starts]).sum().max() < 0.7 * len(values):
            found.append(name)
    if not found:
        return
    points = locations.plane.place(locations.xy[used[locations.located]][:20_000])
    step = np.median(np.linalg.norm(np.diff(points, axis=0), axis=1))
    if 0 < step <= _IN_STEP * np.median(nearest_others(points, 1)[0]):
        warn(
            "runs",
            f"Constant along long runs of neighbours, as in a strip trial: {listing(found)}. "
            "The rows of a strip share their luck, so bounds on such an effect may be too narrow, "
            "and it may be said to vary when it does not. Name the strips' column as groups "
            "(--groups).",
        )
