"""Measures of prediction error."""

from __future__ import annotations

import numpy as np
from sklearn.metrics import roc_auc_score

from geospclust.model.families import Family


def assessment(
    price: np.ndarray, estimate: np.ndarray, weight: np.ndarray
) -> dict[str, np.ndarray]:
    """The ratio statistics of the International Association of Assessing Officers.

    COD is the ratios' mean deviation from their median, in per cent of it. PRD is their mean over
    their value-weighted mean. PRB is their relative change for each doubling of value. ``weight``
    may have a row for each of several resamples.
    """
    order = np.argsort(estimate / price)
    price, estimate, share = price[order], estimate[order], weight[..., order]
    ratio, share = estimate / price, share / share.sum(axis=-1, keepdims=True)
    below = share.cumsum(axis=-1)
    median = np.mean([ratio[(below < 0.5 + side).sum(axis=-1)] for side in (-1e-9, 1e-9)], axis=0)
    relative = ratio / median[..., None]
    value = np.log2(price * (relative + 1) / 2)
    value -= np.vecdot(share, value)[..., None]
    spread = np.vecdot(share, value**2)
    return {
        "median_ratio": median,
        "cod": 100 * np.vecdot(share, np.abs(relative - 1)),
        "prd": share @ ratio * (share @ price) / (share @ estimate),
        "prb": np.vecdot(share, value * relative) / np.where(spread > 1e-20, spread, np.nan),
    }


def lorenz(rate: np.ndarray, exposure: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """Running totals of exposure, amount and predicted amount ``(3, m)``, by rising rate."""
    tied = np.unique(rate.astype(np.float32), return_inverse=True)[1]
    totals = [np.bincount(tied, v) for v in (exposure, amount, rate * exposure)]
    return np.pad(np.cumsum(totals, axis=1), [(0, 0), (1, 0)])


def gini(totals: np.ndarray) -> float:
    """Twice the area between a Lorenz curve and the diagonal."""
    exposure, amount, _ = totals
    return (
        float(1 - 2 * np.trapezoid(amount, exposure) / exposure[-1] / amount[-1])
        if amount[-1]
        else np.nan
    )


def _auc(share: np.ndarray, predicted: np.ndarray, weight: np.ndarray) -> float:
    """A row that is a share stands for its successes and its failures."""
    outcome, counts = np.repeat([1, 0], len(share)), np.r_[share * weight, (1 - share) * weight]
    return roc_auc_score(outcome, np.tile(predicted, 2), sample_weight=counts)


def errors(
    observed: np.ndarray,
    predicted: np.ndarray,
    family: Family,
    weight: np.ndarray | None = None,
    log_target: bool = False,
) -> dict[str, float]:
    """The measures that suit the family. MAPE leaves out rows whose response is zero."""
    weight = np.ones(len(observed)) if weight is None else weight

    def mean(values: np.ndarray) -> float:
        return np.average(values, weights=weight)

    error, spread = (
        observed - predicted,
        mean((observed - mean(observed)) ** 2) * (np.ptp(observed) > 0),
    )
    found = {
        "rmse": np.sqrt(mean(error**2)),
        "mae": mean(np.abs(error)),
        "r2": 1 - mean(error**2) / spread if spread > 0 else np.nan,
    }
    if log_target:
        observed, predicted = np.exp(observed), np.exp(predicted)
        error = observed - predicted
        found["mae_original"] = mean(np.abs(error))
    if "mape" in family.measures:
        known = observed != 0
        relative = np.abs(error[known] / observed[known])
        found["mape"] = np.average(relative, weights=weight[known]) if known.any() else np.nan
    if log_target:
        found |= assessment(observed, predicted, weight)
    if "deviance" in family.measures:
        found["deviance"] = family.mean_deviance(observed, predicted, weight)
    if "auc" in family.measures:
        found["auc"] = _auc(observed, predicted, weight) if spread > 0 else np.nan
    return {name: float(value) for name, value in found.items()}
