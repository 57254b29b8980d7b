"""Measures of prediction error."""

from __future__ import annotations

import numpy as np
from sklearn.metrics import roc_auc_score

from geospclust.model.families import Family


def assessment(price: np.ndarray, estimate: np.ndarray, weight: np.ndarray) -> dict[str, float]:
    """The ratio statistics of the International Association of Assessing Officers.

    COD is the ratios' mean deviation from their median, in per cent of it. PRD is their mean over
    their value-weighted mean. PRB is their relative change for each doubling of value.
    """
    ratio = estimate / price
    order = np.argsort(ratio)
    below = weight[order].cumsum() / weight.sum()
    median = ratio[order][[np.searchsorted(below, 0.5 + side) for side in (-1e-12, 1e-12)]].mean()
    value = np.log2((estimate / median + price) / 2)
    value -= np.average(value, weights=weight)
    spread = weight @ value**2
    return {
        "cod": 100 * np.average(np.abs(ratio / median - 1), weights=weight),
        "prd": np.average(ratio, weights=weight) / np.average(ratio, weights=weight * price),
        "prb": weight @ (value * ratio) / median / spread if spread > 0 else np.nan,
    }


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
