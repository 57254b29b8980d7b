"""Effects in the reader's units: round steps of a covariate, and percentages for logarithms."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np
from scipy import stats

from geospclust.inputs.encoding import Numeric
from geospclust.pipeline.result import Result

_LOGGED = re.compile(r"(?:log|ln)(?:\((.+)\)|[_ .](.+))|(.+)[_ .](?:log|ln)", re.IGNORECASE)
_LARGEST_LOG = 40  # a column that runs past this is no logarithm, whatever it is called
_GENEROUS = 1.18  # so that a standardised covariate has steps of one
_MOST_VALUES = 100
_PERIODS = ((3652.5, "ten years"), (365.25, "a year"), (30, "30 days"), (1, "a day"))


def plain(value: float, like: float | None = None) -> str:
    """Two or three figures, to the decimal place that ``like`` needs, with a true minus sign."""
    size = abs(value if like is None else like)
    if not math.isfinite(value) or not math.isfinite(size):
        return "n/a"
    if size and not 1e-6 <= size < 1e12:
        return f"{value:.1e}".replace("-", "−")
    places = 1 - math.floor(math.log10(size)) if size else 0
    value = round(value, places + (places < 0)) + 0.0
    return f"{value:,.{max(places, 0)}f}".replace("-", "−")


@dataclass(frozen=True)
class Scale:
    """How a change in the linear predictor reads.

    Attributes
    ----------
    name, subject : str
        The response with any logarithm undone, and what an effect changes.
    relative : bool
        Whether changes are percentages.
    logged, assumed : bool
        Whether the response is a natural logarithm, and whether only its name says so.
    """

    name: str
    subject: str
    relative: bool
    logged: bool = False
    assumed: bool = False

    @classmethod
    def of(cls, result: Result) -> Scale:
        response = result.predictor.response
        name = response.name
        if response.family == "binomial":
            yes = response.classes[1:] if response.classes not in ([], ["0", "1"]) else []
            return cls(name, " being ".join([f"the odds of {name}", *yes]), True)
        if response.family != "gaussian":
            return cls(name, name if response.offset is None else f"the rate of {name}", True)
        found, told = _LOGGED.fullmatch(name), bool(result.source.get("log_target"))
        if found and (told or np.abs(result.rows.observed[result.rows.used]).max() < _LARGEST_LOG):
            inner = next(filter(None, found.groups()))
            return cls(inner, inner, True, True, not told)
        return cls(name, name, False)

    def shown(self, change: float) -> float:
        return 100 * math.expm1(min(change, _LARGEST_LOG)) if self.relative else float(change)

    def signed(self, value: float, like: float | None = None) -> str:
        """A value that ``shown`` gave."""
        text = plain(value, like)
        return "+" * (value > 0 and bool(text.strip("0."))) + text + "%" * self.relative

    def text(self, change: float, like: float | None = None) -> str:
        return self.signed(self.shown(change), like and self.shown(like))

    def bounded(self, change: float, lower: float, upper: float) -> str:
        """Such as ``+4.1% (3.6 to 4.6)``."""
        value, low, high = map(self.shown, (change, lower, upper))
        width = abs(high - low)
        like = max(min(max(abs(value), width / 2), 5 * width), abs(value) / 10)
        return f"{self.signed(value, like)} ({plain(low, like)} to {plain(high, like)})"


def round_values(levels: np.ndarray, skewed: bool) -> np.ndarray:
    """The least and greatest of these sorted values, and up to about a hundred round ones between.

    Values that are few and round already are all kept. For ``skewed`` values the others have two
    figures, and follow the values' own spacing.
    """
    low, high, is_whole = levels[0], levels[-1], not (levels % 1).any()
    power = 10.0 ** math.floor(math.log10((high - low) / _MOST_VALUES))
    step = max(
        next(n * power for n in (1, 2, 5, 10) if high - low <= _MOST_VALUES * n * power), is_whole
    )
    grid = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
    if len(levels) <= 2 * _MOST_VALUES and all(float(f"{v:.3g}") == v for v in levels):
        return levels if not is_whole or high - low > 2 * _MOST_VALUES else np.arange(low, high + 1)
    if skewed and not (is_whole and step == 1):
        dense = [
            float(f"{v:.2g}") for v in np.quantile(levels, np.linspace(0, 1, 40), method="nearest")
        ]
        grid = np.r_[grid[grid % (5 * step) == 0], dense]
    grid = np.array([float(f"{v:.12g}") for v in grid])
    return np.unique(np.r_[low, grid[(low < grid) & (grid < high)], high])


def round_step(coding: Numeric, values: np.ndarray) -> tuple[float, str]:
    """A round step of about the covariate's usual spread or less, and its name."""
    values = values[coding.is_regular(values)]
    levels = np.unique(values)
    spread = float(stats.iqr(values, scale="normal") or values.std()) or 1.0
    if coding.is_date:
        days, period = next((each for each in _PERIODS if each[0] <= spread), _PERIODS[-1])
        return days, f"{coding.name} {period} later"
    if len(levels) == 2:
        return float(np.ptp(levels)), (
            f"{coding.name} = {levels[1]:.10g} instead of {levels[0]:.10g}"
        )
    finest = math.log10(np.diff(levels).min(initial=spread))  # such as one, for a count
    size = 10.0 ** max(math.floor(math.log10(_GENEROUS * spread)), math.ceil(finest - 1e-6))
    return size, f"{size:,.10g} more {coding.name}"
