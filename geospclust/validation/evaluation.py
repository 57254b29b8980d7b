"""Out-of-fold evaluation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geospclust.diagnostics.metrics import errors
from geospclust.diagnostics.moran import moran
from geospclust.errors import collected_warnings, warn
from geospclust.inputs.habits import logarithm_base
from geospclust.inputs.training import Given
from geospclust.parallel import run_jobs
from geospclust.pipeline.result import precision
from geospclust.runtime import progress_bar
from geospclust.spatial.graphs import nearest_sites
from geospclust.validation.study import Split, Study

LEVEL = 0.9


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Held-out results.

    Attributes
    ----------
    metrics : DataFrame
        A row a measure: ``value`` over all held-out rows together, and the ``fold_mean`` with
        its ``standard_error``.
    folds : DataFrame
        The measures in each fold, with its size and its number of regions.
    predictions : GeoDataFrame
        Each row's ``fold``, ``observed``, ``predicted``, ``residual`` and 90% interval.
    """

    metrics: pd.DataFrame
    folds: pd.DataFrame
    predictions: gpd.GeoDataFrame
    _study: Study
    _log_target: bool

    @cached_property
    def by_region(self) -> pd.DataFrame:
        """The held-out measures within each region of one further fit, to all the rows."""
        study, predicted = self._study, self.predictions["predicted"].to_numpy()
        used, table = np.flatnonzero(study.rows.used), {}
        labels = study.refit(used).labels_
        for k in np.unique(labels).tolist():
            rows = used[(labels == k) & np.isfinite(predicted[used])]
            if len(rows):
                found = errors(
                    study.rows.observed[rows],
                    predicted[rows],
                    study.family,
                    study.weight(rows),
                    self._log_target,
                )
                table[k] = {"n_obs": len(rows)} | found
        return pd.DataFrame.from_dict(table, orient="index").rename_axis("region")

    def __repr__(self) -> str:
        table = self.metrics.to_string(float_format="{:,.4f}".format)
        return f"Held-out results over {len(self.folds)} folds\n{table}"


def score(
    study: Study, splits: list[Split], predicted: list[np.ndarray], log_target: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of measures, and the same for each fold."""
    scaled = precision(study.family, study.rows)

    def measures(rows: np.ndarray, mean: np.ndarray) -> dict[str, float]:
        observed = study.rows.observed[rows]
        residual = study.family.pearson(observed, mean) * np.sqrt(scaled[rows])
        found = moran(residual, nearest_sites(study.points[rows])).I if len(rows) > 9 else np.nan
        return errors(observed, mean, study.family, study.weight(rows), log_target) | {
            "moran_i": found
        }

    tests = [test for _, test in splits]
    folds = pd.DataFrame([measures(*pair) for pair in zip(tests, predicted, strict=True)])
    pooled = pd.Series(measures(np.concatenate(tests), np.concatenate(predicted)))
    metrics = pd.DataFrame(
        {"value": pooled, "fold_mean": folds.mean(), "standard_error": folds.sem()}
    )
    return metrics, folds.rename_axis("fold")


def _fold(study: Study, train: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    model, new = study.refit(train), study.arguments(test)
    with collected_warnings():
        return model.predict(**new), model.predict_interval(**new, level=LEVEL), model.n_regions_


def evaluate(
    model: Any,
    X: Any,
    y: Any,
    *,
    geometry: Any = None,
    offset: Any = None,
    sample_weight: Any = None,
    units: Any = None,
    zones: Any = None,
    size: Any = None,
    groups: Any = None,
    time: Any = None,
    cv: Any = 5,
    log_target: bool = False,
    random_state: Any = 0,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Evaluation:
    """Cross-validate a model. Everything, scaling and K included, is learned anew in each fold.

    Parameters
    ----------
    model : SpatialClusterRegressor
        Its settings are used; it is not changed.
    X, y, geometry, offset, sample_weight, units, zones, size, groups, time
        As for ``fit``.
    cv : int, "forward", splitter or array
        A number of spatial block folds, a scikit-learn splitter, or each row's fold. "forward"
        scores each of the last periods, five at most, from a fit to all the earlier ones.
    log_target : bool
        Say that ``y`` is a natural log, to get MAE and MAPE on the original scale, and the
        assessors' COD, PRD and PRB.
    random_state : int
        Seeds the blocks, and the model if it has no seed.
    n_jobs : int, optional
        Folds fitted at once, through joblib.
    """
    study = Study.of(
        model,
        Given(X, y, geometry, None, offset, sample_weight, units, zones, size, groups, time),
        random_state,
    )
    if log_target and (base := logarithm_base(study.rows.observed, study.name)) not in (None, np.e):
        warn(
            "log-base",
            f"{study.name!r} looks like a logarithm to base {base:g}, but log_target=True needs a "
            "natural one, so the COD and the other ratios are wrong. Multiply it by "
            f"np.log({base:g}).",
        )
    splits = study.splits(cv)
    with progress_bar(verbose) as progress:
        found = run_jobs(_fold, [(study, *s) for s in splits], n_jobs, progress, "fitting folds")
    metrics, folds = score(study, splits, [mean for mean, _, _ in found], log_target)
    folds = folds.assign(n_obs=[len(test) for _, test in splits], n_regions=[k for *_, k in found])
    observed = study.rows.observed
    fold, values = np.full(len(observed), -1), np.full((len(observed), 3), np.nan)
    for k, ((_, test), (mean, bounds, _)) in enumerate(zip(splits, found, strict=True)):
        fold[test], values[test] = k, np.column_stack([mean, bounds])
    predicted, lower, upper = values.T
    columns = {
        "fold": fold,
        "observed": observed,
        "predicted": predicted,
        "residual": observed - predicted,
    }
    return Evaluation(
        metrics, folds, study.on_rows(columns | {"lower": lower, "upper": upper}), study, log_target
    )
