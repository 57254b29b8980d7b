"""The ``time`` of ``fit`` and ``predict``: dates or numbers, and the periods that they fall in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geospclust.errors import InputError, counted, listing, warn
from geospclust.inputs import frames, text
from geospclust.inputs.response import finite

YEAR = 365.2425
_MONTH_OR_QUARTER = r"(?i)\d{4}[-/ ]?(?:[-/m]\d\d?|q[1-4])|q[1-4][-/ ]?\d{4}|[a-z]{3,9}\.? \d{4}"
_KNOTS, _ROWS_PER_KNOT = (12, 150), 25
_MOST_PERIODS, _ROWS_PER_TIME, _ROWS_PER_SPELL = 30, 50, 250
_MOST_BINS = 48  # for numbers, which have no calendar
_FEW = 0.05  # the share of the rows that may have a placeholder
_STRAY = 4.0  # times the span of all the others, that a placeholder lies from them


def _packed_dates(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Numbers such as 20140531, 201405 or, for a week, 201452 as dates. A few may be no date."""
    known = values[np.isfinite(values)]
    if not len(known) or (known % 1).any() or np.abs(known).max() > 1e9:
        return None
    digits = pd.Series(values).astype("Int64").astype("string")
    for form, size, day in (("%Y%m%d", 10**4, ""), ("%Y%m", 100, ""), ("%G%V%u", 100, "1")):
        plausible = digits.where(abs(values // size - 2000) <= 200) + day
        dates = pd.DatetimeIndex(pd.to_datetime(plausible, format=form, errors="coerce"))
        if dates.notna().sum() > (1 - _FEW) * len(known):
            return dates
    return None


def _from_text(column: pd.Series, name: str, may_be_date: bool) -> pd.Series:
    values = text.without_gaps(text.trimmed(column))
    if (dates := text.to_dates(values, name)) is not None:
        return dates
    distinct = values.dropna().drop_duplicates()
    start, end = distinct.str.extract(r"^(\d{4})[-/](\d\d|\d{4})$").astype(float).to_numpy().T
    if len(distinct) > may_be_date and ((end - start) % 100 == 1).all():  # 2008-09, a fiscal year
        return values.str[:4].astype(float)
    if len(distinct) and distinct.str.fullmatch(_MONTH_OR_QUARTER).all():
        plain = distinct.str.replace(r"(?i)(?<=\d)m(?=\d)", "-", regex=True)
        plain = plain.str.replace(r"(?i)(q\d)\W?(\d{4})|(\d{4})\W?(q\d)", r"\2\3\1\4", regex=True)
        try:
            starts = [pd.Period(value).start_time for value in plain]
            return pd.to_datetime(values.map(dict(zip(distinct, starts, strict=True))))
        except ValueError:
            pass
    if (numbers := text.to_numbers(values, name, text.point_unless_commas(values))) is None:
        raise InputError(
            f"{name} must be dates or numbers, but has {listing(distinct, 3)}. Write dates as "
            "YYYY-MM-DD, or number the periods in their order."
        )
    return numbers


def _parsed(column: pd.Series, name: str, unpack: bool) -> tuple[np.ndarray, bool]:
    """The times as numbers, with dates in days; and whether they are dates."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind not in "biufM":
        column = _from_text(column, name, unpack)
    if column.dtype.kind != "M":
        values = finite(column, name)
        if not unpack or (dates := _packed_dates(values)) is None:
            return values, False
        column = pd.Series(dates)
    # By the local clock, so that New Year's Day in Berlin is not in the year before.
    moments = pd.to_datetime(column).dt.tz_localize(None).to_numpy("datetime64[ms]")
    return (moments - np.datetime64(0, "ms")) / np.timedelta64(1, "D"), True


def _placeholders(values: np.ndarray) -> np.ndarray:
    """A few times far from all the rest, such as year 0 or 1900-01-01."""
    low, high = np.nanquantile(values, [_FEW, 1 - _FEW], method="nearest")
    reach = _STRAY * (high - low)
    far = (values < low - reach) | (values > high + reach)
    return far & (len(np.unique(values[far])) <= 2 and reach > 0)


@dataclass(frozen=True)
class Clock:
    """What was learned of the training rows' times. Dates are in days since 1970.

    Attributes
    ----------
    column : str or None
        By which new rows may give theirs.
    """

    column: str | None
    is_date: bool
    first: float
    last: float

    @property
    def name(self) -> str:
        return self.column or "time"

    @property
    def year(self) -> float | None:
        """The length of a year, if the times have a calendar."""
        return YEAR if self.is_date else 1.0 if 1500 < self.first < self.last < 2500 else None

    def position(self, raw: np.ndarray) -> np.ndarray:
        """Within the training times, with a spread of about one."""
        share = (np.nan_to_num(raw, nan=self.last) - self.first) / (self.last - self.first)
        return (2 * share.clip(0, 1) - 1) * 3**0.5

    def encode(self, raw: np.ndarray) -> np.ndarray:
        """The model's two columns: the position, and the share of the year that has passed."""
        return np.column_stack([self.position(raw), np.nan_to_num(raw) / (self.year or np.inf) % 1])

    def labels(self, raw: np.ndarray) -> pd.Index:
        """Times as the user knows them."""
        if self.is_date:
            return pd.to_datetime(np.round(raw * 86400), unit="s")
        return pd.Index(raw if (raw % 1).any() else raw.astype(np.int64))

    def shown(self, value: float) -> str:
        if self.is_date:
            return str(np.datetime64(round(value * 86400), "s").astype("datetime64[D]"))
        return f"{value:.7g}"

    def _grouped(self, raw: np.ndarray, most: int, spells: int) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times if there are ``most`` or fewer, and else so many ``spells``."""
        times, index = np.unique(raw, return_inverse=True)
        if len(times) <= most:
            return index, times
        bins = min(spells, _MOST_BINS)
        spell = ((times - times[0]) / np.ptp(times) * bins).astype(int).clip(0, bins - 1)
        if self.is_date:
            dates = self.labels(times)
            # Weeks are too fine for a year or more.
            for unit in "DWMQY"[2 * bool(np.ptp(times) > 0.9 * YEAR) :]:
                ordinal = dates.to_period(unit).asi8
                if 1 < len(np.unique(ordinal)) <= spells:
                    spell = ordinal
                    break
        index = np.unique(spell, return_inverse=True)[1][index]
        middles = np.bincount(index, raw) / np.bincount(index)
        return index, np.floor(middles) if self.is_date and not (times % 1).any() else middles

    def knots(self, raw: np.ndarray) -> np.ndarray:
        """The times at which the trend may bend."""
        most = int(np.clip(len(raw) // _ROWS_PER_KNOT, *_KNOTS))
        return self._grouped(raw, most, most)[1]

    def periods(self, raw: np.ndarray, most: int = _MOST_PERIODS) -> tuple[np.ndarray, np.ndarray]:
        """Each row's period, and each period's mean time. A period has rows enough for a map."""
        sizes = np.clip([len(raw) // _ROWS_PER_TIME, len(raw) // _ROWS_PER_SPELL], (8, 4), most)
        return self._grouped(raw, *sizes.tolist())

    def read(self, given: Any, table: pd.DataFrame) -> np.ndarray:
        """New rows' times: one for all, one each, a column's name, or None for the usual column."""
        if given is None:
            given = self.column if _has_column(table, self.column) else None
        if given is None:
            lacks = f", and there is no column {self.column!r}" * (self.column is not None)
            raise InputError(
                f"The model was fitted with time, so it needs one to predict{lacks}. Pass the time "
                f"to predict for, such as time={self.shown(self.last)!r} (--at)."
            )
        is_one = np.ndim(given) == 0 and not _has_column(table, given)
        column = pd.Series([given]) if is_one else frames.column(given, table, "time")[0]
        values, is_date = _parsed(column, "time", self.is_date)
        if is_date != self.is_date and np.isfinite(values).any():
            raise InputError(
                f"The model's times are {'dates' if self.is_date else 'numbers'}, and these are "
                f"not. Give them in the form of {self.shown(self.last)}."
            )
        return np.full(len(table), values[0]) if is_one else values


def _has_column(table: pd.DataFrame, name: Any) -> bool:
    try:
        return isinstance(name, str) and frames.column(name, table, "time") is not None
    except InputError:
        return False


def read_times(column: pd.Series) -> tuple[np.ndarray, bool]:
    """The training rows' times, with NaN for a gap; and whether they are dates."""
    values, is_date = _parsed(column, "time", True)
    if np.isnan(values).all():
        raise InputError("time is empty in every row. Name a column of dates or years.")
    if (stray := _placeholders(values)).any():
        warn(
            "no-data",
            f"time is {listing(column[stray].astype(str).unique())} in "
            f"{counted(int(stray.sum()), 'row')} ({listing(column.index[stray])}), far from all "
            "other times, and is taken as missing there. Correct those rows.",
        )
    return np.where(stray, np.nan, values), is_date


def clock_of(column: pd.Series, used: np.ndarray, is_date: bool) -> Clock:
    """From the times of the rows that are fitted."""
    if not np.ptp(used):
        raise InputError("time has one value in every row, so there is no trend. Drop it.")
    name = None if column.name is None else str(column.name)
    return Clock(name, is_date, float(used.min()), float(used.max()))


def check_against_time(times: np.ndarray, y: np.ndarray, columns: dict[str, np.ndarray]) -> None:
    """Object to a response that is the time, and to covariates that say nothing but the time."""
    if np.array_equal(times, y):
        raise InputError("time is the response itself. Name the column of dates or years.")
    order, found = np.argsort(times, kind="stable"), []
    same = np.diff(times[order]) == 0
    for name, values in columns.items():
        steps = np.diff(values[order])
        is_steady = (steps >= 0).all() or (steps <= 0).all()
        found += [name] * bool(not steps[same].any() and (is_steady or same.mean() > 0.5))
    if found:
        warn(
            "time",
            f"The time alone fixes {listing(found)}, so no data can tell that effect from the "
            "trend. Leave it out of the covariates, or the index will lack what it takes.",
        )
