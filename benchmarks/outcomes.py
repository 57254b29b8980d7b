"""Prediction intervals, and predictions of real counts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

import geospclust as gsc
from benchmarks import real
from benchmarks.runner import FIRST_SEED, Task, fit, replications, run, seeds
from benchmarks.worlds import draw, family_of

_DESIGNS = ("balanced-weak", "nl-iid", "unequal noise", "poisson")


def interval_cover(design: str, seed: int) -> Task:
    world = draw(design, seed)
    lower, upper = fit(world, seed, family=family_of(design)).predict_interval(world.test).T
    inside = world.test["y"].between(lower, upper)
    by_region = inside.groupby(world.test["true_region"]).mean()
    return {"All": inside.mean()} | {f"Region {k}": share for k, share in by_region.items()}


def real_counts(data: str, seed: int) -> Task:
    """Held-out deviance, beside that of a GLM on the same folds."""
    rows, folds = real.load(data), gsc.SpatialBlockKFold(random_state=seed)
    model = gsc.SpatialClusterRegressor(family="poisson", random_state=FIRST_SEED)
    ours = gsc.evaluate(model, rows.X, rows.y, **rows.arguments, cv=folds).metrics
    x, exposure = rows.X.drop(columns="geometry").to_numpy(), np.exp(rows.arguments["offset"])
    x, mean = (x - x.mean(axis=0)) / x.std(axis=0), np.empty(len(x))
    for train, test in folds.split(rows.X):
        glm = PoissonRegressor(alpha=0, solver="newton-cholesky")
        glm.fit(x[train], (rows.y / exposure).iloc[train], sample_weight=exposure.iloc[train])
        mean[test] = glm.predict(x[test]) * exposure.iloc[test]
    theirs = mean_poisson_deviance(rows.y, mean)
    return {"Default": ours.loc["deviance", "value"], "Poisson GLM": theirs}


def _means(found: pd.DataFrame, by: str, style: str) -> pd.DataFrame:
    means = found.drop(columns="seed").groupby(by, sort=False).mean()
    return means.map(style.format, na_action="ignore").reset_index(names=by.capitalize())


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    tasks = [{"design": d, "seed": s} for d in _DESIGNS for s in seeds(replications(5, scale))]
    yield "intervals", _means(run(interval_cover, tasks, jobs), "design", "{:.0%}")

    some = seeds(replications(4, scale))
    tasks = [{"data": d, "seed": s} for d in ("Tokyo", "NC SIDS") for s in some]
    yield "real-counts", _means(run(real_counts, tasks, jobs), "data", "{:.2f}")
