"""The ratio study, as in the Standard on Ratio Studies of the IAAO (2013)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from geospclust.diagnostics.metrics import assessment
from geospclust.errors import InputError, counted, listing, warn
from geospclust.inputs import frames
from geospclust.inputs.response import finite
from geospclust.runtime import search_rng

# For homes. Other kinds of property are allowed a COD of up to 20 or 25.
RANGES = {"median_ratio": (0.9, 1.1), "cod": (5, 15), "prd": (0.98, 1.03), "prb": (-0.05, 0.05)}
_EXTREME = 3.0  # interquartile ranges beyond a quartile
_FEWEST, _MOST_RESAMPLED, _RESAMPLES = 5, 4000, 500


def _study(value: np.ndarray, price: np.ndarray) -> dict[str, Any]:
    ratio = value / price
    found: dict[str, Any] = {}
    low, high = np.quantile(ratio, [0.25, 0.75]) if len(ratio) >= _FEWEST else (0, 0)
    reach = _EXTREME * (high - low) or np.inf
    kept = np.flatnonzero((low - reach <= ratio) & (ratio <= high + reach))
    kept = kept[np.lexsort((price[kept], ratio[kept]))]
    count, some = len(kept), kept[:: len(kept) // _MOST_RESAMPLED + 1]
    whole = assessment(price[kept], value[kept], np.ones(count)) if count else {}
    if count >= _FEWEST:
        even = np.full(len(some), 1 / len(some))
        weight = np.vstack([even, search_rng("resamples").multinomial(len(some), even, _RESAMPLES)])
        resampled = assessment(price[some], value[some], weight)
    for name, (least, most) in RANGES.items():
        found[name], reaches = float(whole.get(name, np.nan)), np.full(2, np.nan)
        if count >= _FEWEST and np.isfinite(each := resampled[name]).any():
            reaches = (np.nanquantile(each, [0.025, 0.975]) - each[0]) * (len(some) / count) ** 0.5
        found[f"{name}_lower"], found[f"{name}_upper"] = found[name] + reaches.clip(
            [-np.inf, 0], [0, np.inf]
        )
        found[f"{name}_range"] = f"{least:g} to {most:g}"
    return {"n": count, **found, "n_trimmed": len(ratio) - count}


def ratio_study(value: Any, price: Any, by: Any = None) -> pd.DataFrame:
    """How well values agree with sale prices: in level, in uniformity, and from cheap to dear.

    Parameters
    ----------
    value, price : Series or array
        In money, and not logged. Series are matched by index.
    by : Series or array, optional
        Each sale's group, such as its neighbourhood.

    Returns
    -------
    DataFrame
        A row a group, or one named ``"all"``. ``median_ratio``, ``cod``, ``prd`` and ``prb`` each
        have 95% bounds (``_lower``, ``_upper``) and the IAAO's ``_range`` for homes. They come from
        ``n`` sales, after ``n_trimmed`` whose ratios lie over three interquartile ranges beyond
        their group's quartiles.
    """
    if np.ndim(value) == 0 or isinstance(price, str) or isinstance(by, str):
        raise InputError(
            "Pass the columns themselves, such as ratio_study(df['value'], df['price'])."
        )
    labelled = isinstance(value, pd.Series)
    rows = frames.blank_table(value.index if labelled else len(value))
    given = {"value": value, "price": price}
    value, price = (finite(frames.column(v, rows, role)[0], role) for role, v in given.items())
    usable = (value > 0) & (price > 0)
    if not usable.any():
        raise InputError("No row has both a value and a price above zero. Pass them in money.")
    if not usable.all():
        warn(
            "missing-values",
            f"The value or the price is missing or not above zero in "
            f"{counted(int((~usable).sum()), 'row')} ({listing(rows.index[~usable])}). They are "
            "left out of the ratio study.",
        )
    group = pd.Series("all", rows.index) if by is None else frames.column(by, rows, "by")[0]
    code, names = pd.factorize(group, sort=True, use_na_sentinel=False)
    found = [_study(*(v[usable & (code == k)] for v in (value, price))) for k in range(len(names))]
    return pd.DataFrame(found, pd.Index(names, name=group.name or "group"))


def standing(row: pd.Series, name: str) -> str:
    """Whether a statistic is "within" its range, clearly "outside" it, or "unclear"."""
    least, most = RANGES[name]
    if row[f"{name}_lower"] > most or row[f"{name}_upper"] < least:
        return "outside"
    return "within" if least <= row[name] <= most else "unclear"
