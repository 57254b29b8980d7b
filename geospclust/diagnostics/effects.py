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
from geospclust.pipeline.result import Result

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
    """The median, or the commonest category, or a spike that most rows have."""
    known = values[np.isfinite(values)]
    if not len(known):
        return np.nan
    if isinstance(coding, Categorical):
        return float(stats.mode(known).mode)
    regular = coding.is_regular(known)
    if regular.mean() < 0.5:
        return float(stats.mode(known[~regular]).mode)
    return float(np.median(known[regular]))


def _shown(coding: Numeric, value: float) -> str:
    if coding.is_date:
        return str(np.datetime64(round(value * 86400), "s").astype("datetime64[D]"))
    return f"{value:.10g}"


def _contrasts(coding: Numeric | Categorical) -> list[tuple[str, float, float]]:
    """The name and two ends of each jump: to a category, or from the median to a spike."""
    if isinstance(coding, Categorical):
        first, *others = coding.levels
        return [(f"{level} vs {first}", 0, code) for code, level in enumerate(others, start=1)]
    middle = _shown(coding, coding.fill)
    return [(f"{_shown(coding, v)} vs {middle}", coding.fill, v) for v in coding.spikes]


def _changes(
    result: Result, members: np.ndarray, j: int
) -> Iterator[tuple[str | None, np.ndarray, np.ndarray]]:
    """Each effect of covariate ``j``: its contrast, and the hidden layer's change a unit and SD."""
    coding, every = result.predictor.encoder.codings[j], result.rows.raw

    def change(raw: np.ndarray, low: Any, high: Any) -> np.ndarray:
        return (_columns(result, raw, j, high) - _columns(result, raw, j, low)).cpu().numpy()

    if isinstance(coding, Numeric):
        sloped = members[~np.isin(every[members, j], coding.spikes)]
        raw = every[_spread_over(sloped if len(sloped) else members)]
        values = np.where(coding.is_regular(raw[:, j]), raw[:, j], coding.fill)
        everywhere = every[result.rows.used & coding.is_regular(every[:, j]), j]
        sd, distinct = coding.one_sd(everywhere, values), np.unique(everywhere)
        low, high = distinct if len(distinct) == 2 else (values - 1e-4 * sd, values + 1e-4 * sd)
        slope = change(raw, low, high) / (high - low)
        yield None, slope.mean(axis=1), (slope * sd).mean(axis=1)
    contrasts = _contrasts(coding)
    raw = every[_spread_over(members) if contrasts else []]
    for name, low, high in contrasts:
        jump = change(raw, low, high).mean(axis=1)
        yield name, jump, np.full_like(jump, np.nan)


def sensitivities(result: Result, level: float = 0.95) -> pd.DataFrame:
    """Average derivatives over each region's own rows, and contrasts for categories and spikes.

    Both are on the scale of the linear predictor. ``per_unit`` is for one original unit (a
    day, for a date). ``per_sd`` is for one standard deviation over all regions, measured
    after the logarithm that a strongly skewed covariate is given. Rows at a spike take no part
    in either.
    """
    predictor, z, rows = result.predictor, _z(level), []
    weight, covariance = (
        v.cpu().numpy()
        for v in (predictor.network.posterior.weight, predictor.network.posterior.covariance)
    )
    for k in range(predictor.n_regions):
        members = _members(result, k)
        for j, coding in enumerate(predictor.encoder.codings if len(members) else []):
            for contrast, *changes in _changes(result, members, j):
                row = [k, coding.name, contrast]
                for change in changes:
                    mean = change * predictor.response.scale
                    slope, error = weight[k] @ mean, np.sqrt(np.abs(mean @ covariance[k] @ mean))
                    row += [slope, error, slope - z * error, slope + z * error]
                rows.append(row)
    kinds = ("", "_se", "_lower", "_upper")
    names = [unit + kind for unit in ("per_unit", "per_sd") for kind in kinds]
    return pd.DataFrame(rows, columns=["region", "feature", "contrast", *names])


def _grid(coding: Numeric | Categorical, values: np.ndarray) -> tuple[np.ndarray, Any]:
    """The values that a region really holds, raw and as the user knows them."""
    values = values[coding.is_regular(values)]
    grid = np.unique(values)
    if isinstance(coding, Categorical):
        return grid, [coding.levels[int(code)] for code in grid]
    if len(grid) > 12:
        low, high = np.nanquantile(values, [0.01, 0.99])
        grid = np.linspace(low, high, _CURVE_POINTS)
    return grid, pd.to_datetime((grid * 86400).round(), unit="s") if coding.is_date else grid


def response_curves(result: Result, feature: str, level: float = 0.95) -> pd.DataFrame:
    """The mean along one covariate, from each region's 1st to its 99th percentile.

    Other covariates sit at the region's medians, the spatial effect at the region's
    average, and the offset at zero. A spike is no part of the curve.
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
        if network.field is not None:
            xy = result.locations.xy[position[_spread_over(members)]]
            s = predictor.tensor(predictor.projection.standard(xy))
            shared = network.field.basis(s).mean(1, keepdim=True).expand(-1, len(grid))
        eta, error = (
            network.posterior.predict(own, shared)[k],
            network.posterior.eta_var(own, shared)[k].sqrt(),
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
    eta_var = ((share * (1 - share))[:, None, None] * posterior.covariance).sum(0)

    def between(part: torch.Tensor) -> float:
        variance = share @ (apart @ part).square() - (eta_var @ part * part).sum(0)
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
