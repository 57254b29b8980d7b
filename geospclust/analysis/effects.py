"""How the response depends on each covariate, region by region.

An expert is linear in its output weights, so every figure here is a contrast of those
weights, with an exact posterior variance. That variance takes the regions as given.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats

from geospclust.errors import InputError, suggest
from geospclust.inputs.encoding import Categorical, Numeric
from geospclust.result import Result

_MOST_ROWS = 1500
_CURVE_POINTS = 50
LEVEL = "overall level"


def _z(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(stats.norm.ppf((1 + level) / 2))


def _spread_over(rows: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]


def _members(result: Result, region: int) -> np.ndarray:
    return np.flatnonzero(result.rows.used & (result.labels == region))


def _columns(
    result: Result, raw: np.ndarray, j: int | None = None, value: Any = None
) -> torch.Tensor:
    """The hidden layer at these rows, with covariate ``j`` set to ``value``."""
    if j is not None:
        raw = raw.copy()
        raw[:, j] = value
    predictor = result.predictor
    return predictor.network.hidden(predictor.tensor(predictor.encoder.encode(raw)))


def _typical(coding: Numeric | Categorical, values: np.ndarray) -> float:
    """The median, or the commonest category."""
    known = values[np.isfinite(values)]
    if not len(known):
        return np.nan
    if isinstance(coding, Categorical):
        return float(stats.mode(known).mode)
    return float(np.median(known))


def _steps(
    coding: Numeric | Categorical, everywhere: np.ndarray, values: np.ndarray
) -> Iterator[tuple[str | None, Any, Any, np.ndarray]]:
    """For each effect: its contrast's name, from where, to where, and one SD at each row."""
    if isinstance(coding, Categorical):
        for code, level in enumerate(coding.levels[1:], start=1):
            yield f"{level} vs {coding.levels[0]}", 0.0, float(code), np.full(len(values), np.nan)
        return
    values = np.nan_to_num(values, nan=coding.fill)
    sd, distinct = coding.one_sd(everywhere, values), np.unique(everywhere[np.isfinite(everywhere)])
    low, high = distinct if len(distinct) == 2 else (values - 1e-4 * sd, values + 1e-4 * sd)
    yield None, low, high, sd


def sensitivities(result: Result, level: float = 0.95) -> pd.DataFrame:
    """Average derivatives over each region's own rows, and contrasts for categories.

    Both are on the scale of the linear predictor. ``per_unit`` is for one original unit (a
    day, for a date). ``per_sd`` is for one standard deviation over all regions, measured
    after the logarithm that a strongly skewed covariate is given.
    """
    predictor, z, rows = result.predictor, _z(level), []
    weight, covariance = (
        v.cpu().numpy()
        for v in (predictor.network.posterior.weight, predictor.network.posterior.covariance)
    )
    everywhere = result.rows.raw[result.rows.used]
    for k in range(predictor.n_regions):
        raw = result.rows.raw[_spread_over(_members(result, k))]
        for j, coding in enumerate(predictor.encoder.codings if len(raw) else []):
            for contrast, low, high, sd in _steps(coding, everywhere[:, j], raw[:, j]):
                change = (
                    (_columns(result, raw, j, high) - _columns(result, raw, j, low)).cpu().numpy()
                )
                row = [k, coding.name, contrast]
                for unit in (1, sd):
                    mean = (change * (unit / (high - low))).mean(axis=1) * predictor.response.scale
                    slope, error = weight[k] @ mean, np.sqrt(np.abs(mean @ covariance[k] @ mean))
                    row += [slope, error, slope - z * error, slope + z * error]
                rows.append(row)
    kinds = ("", "_se", "_lower", "_upper")
    names = [unit + kind for unit in ("per_unit", "per_sd") for kind in kinds]
    return pd.DataFrame(rows, columns=["region", "feature", "contrast", *names])


def _grid(coding: Numeric | Categorical, values: np.ndarray) -> tuple[np.ndarray, Any]:
    """The values that a region really holds, raw and as the user knows them."""
    grid = np.unique(values[np.isfinite(values)])
    if isinstance(coding, Categorical):
        grid = grid[grid >= 0]
        return grid, [coding.levels[int(code)] for code in grid]
    if len(grid) > 12:
        low, high = np.nanquantile(values, [0.01, 0.99])
        grid = np.linspace(low, high, _CURVE_POINTS)
    return grid, pd.to_datetime((grid * 86400).round(), unit="s") if coding.is_date else grid


def response_curves(result: Result, feature: str, level: float = 0.95) -> pd.DataFrame:
    """The mean along one covariate, from each region's 1st to its 99th percentile.

    Other covariates sit at the region's medians, the spatial effect at the region's
    average, and the offset at zero.
    """
    predictor, z, parts = result.predictor, _z(level), []
    network, response, codings = predictor.network, predictor.response, predictor.encoder.codings
    if str(feature) not in predictor.encoder.names:
        raise InputError(
            f"{feature!r} is not a covariate of this model. "
            f"{suggest(feature, predictor.encoder.names)}"
        )
    j, position = predictor.encoder.names.index(str(feature)), np.cumsum(result.labels >= 0) - 1
    for k in range(predictor.n_regions):
        members = _members(result, k)
        raw = result.rows.raw[members]
        grid, shown = _grid(codings[j], raw[:, j])
        if not len(grid):
            continue
        typical = np.array([_typical(coding, raw[:, i]) for i, coding in enumerate(codings)])
        own = _columns(result, np.tile(typical, (len(grid), 1)), j, grid)
        shared = own[:0]
        if network.waves is not None:
            xy = result.ground.xy[position[_spread_over(members)]]
            s = predictor.tensor(predictor.projection.standard(xy))
            shared = network.waves(s).mean(1, keepdim=True).expand(-1, len(grid))
        eta, error = (
            network.posterior.predict(own, shared)[k],
            network.posterior.doubt(own, shared)[k].sqrt(),
        )
        curves = {
            name: predictor.family.mean(eta + side * z * error).cpu().numpy() * response.scale
            + response.centre
            for name, side in (("predicted", 0), ("lower", -1), ("upper", 1))
        }
        parts.append(pd.DataFrame({"region": k, "value": shown} | curves))
    return pd.concat(parts, ignore_index=True)


def distinctions(result: Result) -> pd.Series:
    """How much each covariate, and the overall level, sets the regions apart; largest first.

    A covariate's part in a prediction is what changes when it is moved to its median. This
    is the standard deviation of that part between regions, less what uncertainty alone would
    give, on the scale of the linear predictor. Unlike a slope, it sees curvature too.
    """
    predictor, used = result.predictor, np.flatnonzero(result.rows.used)
    posterior, raw = predictor.network.posterior, result.rows.raw[_spread_over(used)]
    share = predictor.tensor(
        np.bincount(result.labels[used], minlength=predictor.n_regions) / len(used)
    )
    apart, columns = posterior.weight - share @ posterior.weight, _columns(result, raw)
    doubt = ((share * (1 - share))[:, None, None] * posterior.covariance).sum(0)

    def between(part: torch.Tensor) -> float:
        variance = share @ (apart @ part).square() - (doubt @ part * part).sum(0)
        return float(variance.mean().clamp_min(0).sqrt()) * predictor.response.scale

    sizes = {LEVEL: between(columns.mean(1, keepdim=True))}
    for j, coding in enumerate(predictor.encoder.codings):
        part = columns - _columns(result, raw, j, _typical(coding, raw[:, j]))
        sizes[coding.name] = between(part - part.mean(1, keepdim=True))
    return pd.Series(sizes).sort_values(ascending=False, kind="stable")


def poor_overlap(result: Result) -> list[tuple[str, int]]:
    """Covariates on which most of a region lies outside the range of all the other regions."""
    raw, labels, found = result.rows.raw[result.rows.used], result.labels[result.rows.used], []
    for j, coding in enumerate(result.predictor.encoder.codings):
        known = np.isfinite(raw[:, j])
        for k in np.unique(labels):
            inside, others = raw[known & (labels == k), j], raw[known & (labels != k), j]
            if not (len(inside) and len(others)):
                continue
            low, high = np.quantile(others, [0.01, 0.99])
            shared = (
                np.isin(inside, others)
                if isinstance(coding, Categorical)
                else (low <= inside) & (inside <= high)
            )
            if shared.mean() < 0.5:
                found.append((coding.name, int(k)))
    return found
