"""Measures of prediction error."""

from __future__ import annotations

import numpy as np
from sklearn.metrics import roc_auc_score

from geospclust.model.families import Family


def errors(
    observed: np.ndarray, predicted: np.ndarray, family: Family, log_target: bool = False
) -> dict[str, float]:
    """The measures that suit the family. MAPE leaves out rows whose response is zero."""
    error, spread = observed - predicted, observed.var()
    found = {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.mean(np.abs(error)),
        "r2": 1 - np.mean(error**2) / spread if spread > 0 else np.nan,
    }
    if log_target:
        observed, error = np.exp(observed), np.exp(observed) - np.exp(predicted)
        found["mae_original"] = np.mean(np.abs(error))
    if "mape" in family.measures:
        known = observed != 0
        found["mape"] = np.mean(np.abs(error[known] / observed[known])) if known.any() else np.nan
    if "deviance" in family.measures:
        found["deviance"] = family.mean_deviance(observed, predicted)
    if "auc" in family.measures:
        found["auc"] = roc_auc_score(observed, predicted) if spread > 0 else np.nan
    return {name: float(value) for name, value in found.items()}
