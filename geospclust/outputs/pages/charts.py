"""The report's small charts. No imprecise estimate sets an axis: it is cut off at the edge."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geospclust.outputs.templating import TEMPLATES

_LOOSE = 4.0  # bounds this many times as wide as is usual in their chart are imprecise
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 346, 10, 178  # the plot's edges, in a picture of 360 by 222


@dataclass(frozen=True)
class Bar:
    """One estimate and its bounds. Positions are percentages of the axis."""

    label: str
    text: str
    colour: str
    zero: float
    at: float | None
    start: float
    end: float
    precise: bool


def precise(estimate: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Which estimates are well clear of zero, or have bounds no wider than is usual among them."""
    usual = np.nanquantile(half, 0.5, method="lower")
    return (half < np.abs(estimate) / 2) | (half <= _LOOSE * usual)


def bars(labels: list[str], texts: list[str], colours: list[str], values: np.ndarray) -> list[Bar]:
    """``values`` has a row of estimate, lower and upper bound for each bar."""
    sure = precise(values[:, 0], (values[:, 2] - values[:, 1]) / 2)
    low, high = values[sure].min(initial=0), values[sure].max(initial=0)
    position = 3 + 94 * (np.vstack([values, np.zeros(3)]) - low) / (high - low or 1)
    zero, ends = round(position[-1, 0], 1), position[:-1, 1:].clip(0, 100).round(1).tolist()
    marks = [round(at, 1) if 0 <= at <= 100 else None for at in position[:-1, 0].tolist()]
    rows = zip(labels, texts, colours, marks, ends, sure.tolist(), strict=True)
    return [Bar(label, text, c, zero, at, a, b, ok) for label, text, c, at, (a, b), ok in rows]


@dataclass(frozen=True)
class Line:
    colour: str
    x: np.ndarray
    y: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


def _ticks(low: float, high: float, whole: bool = False) -> np.ndarray:
    power = 10.0 ** math.floor(math.log10((high - low) / 4))
    step = max(next(n * power for n in (1, 2, 5, 10) if (high - low) / (n * power) <= 5.5), whole)
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1) + 0.0


def _tick(value: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= 10 * size or (size > 1e3 and abs(value) >= size):
            return f"{value / size:.6g}{suffix}".replace("-", "−")
    return f"{value:.6g}".replace("-", "−")


def _range(values: np.ndarray) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 1
    return low - margin, high + margin


def line_chart(
    lines: list[Line],
    across: str,
    up: str,
    chosen: int | None = None,
    dates: bool = False,
    marked: float | None = None,
) -> str:
    """Lines with their bands. Dates are in days.

    ``chosen`` is the position of a point to ring, and ``marked`` a value of x to draw a rule at.
    """
    x, y = (np.concatenate([getattr(line, axis) for line in lines]) for axis in "xy")
    halves = [
        0 * v.y if v.lower is None or v.upper is None else (v.upper - v.lower) / 2 for v in lines
    ]
    half = np.concatenate(halves)
    sure = precise(0 * y, half)
    sure |= half < np.ptp(y[sure]) / _LOOSE
    (left, right), (bottom, top) = _range(x), _range(np.r_[(y - half)[sure], (y + half)[sure]])

    def point(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        across = np.interp(x, (left, right), (_LEFT, _RIGHT))
        up = _BOTTOM + (_TOP - _BOTTOM) * ((y - bottom) / (top - bottom)).clip(-9, 9)
        return np.column_stack([across, up]).round(1)

    def path(x: np.ndarray, y: np.ndarray) -> str:
        return "M" + " ".join(f"{a:g} {b:g}" for a, b in point(x, y).tolist())

    drawn = [
        {
            "colour": line.colour,
            "line": path(line.x, line.y),
            "band": line.lower is not None
            and line.upper is not None
            and path(np.r_[line.x, line.x[::-1]], np.r_[line.lower, line.upper[::-1]]),
            "dots": point(line.x, line.y).tolist() if len(line.x) <= 20 else [],
        }
        for line in lines
    ]
    columns, levels = _ticks(left, right, bool((x % 1 == 0).all())), _ticks(bottom, top)
    names = [_tick(value) for value in columns]
    if dates:
        columns = np.linspace(left, right, 7)[1::2]
        names = pd.to_datetime(columns.round() * 86400, unit="s").strftime("%Y-%m-%d").tolist()
    return TEMPLATES.get_template("chart.svg").render(
        box=(_LEFT, _TOP, _RIGHT - _LEFT, _BOTTOM - _TOP),
        lines=drawn,
        columns=zip(point(columns, 0 * columns)[:, 0].tolist(), names, strict=True),
        levels=zip(point(0 * levels, levels)[:, 1].tolist(), map(_tick, levels), strict=True),
        ring=None if chosen is None else point(x, y)[chosen].tolist(),
        rule=None if marked is None else point(np.array([marked]), y[:1])[0, 0],
        across=across,
        up=up,
    )
