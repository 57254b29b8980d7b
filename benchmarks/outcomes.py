"""Counts, yes/no responses and prediction intervals."""

from __future__ import annotations

from collections.abc import Iterator

import geopandas as gpd
import numpy as np
import pandas as pd
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

import geospclust as gsc
from benchmarks import peers
from benchmarks.houses import DATA
from benchmarks.runner import FIRST_SEED, Task, fit, model_accuracy, run, seeds, with_error
from benchmarks.worlds import draw
from geospclust.model.families import FAMILIES


def family_fit(family: str, method: str, seed: int) -> Task:
    world = draw(family, seed)
    if method == "mgwr":
        mean, found = peers.mgwr_predict(world, family), {}
    else:
        model = fit(world, seed, family=family)
        mean, found = model.predict(world.test), model_accuracy(world, model)
    observed, deviance = world.test["y"].to_numpy(float), FAMILIES[family].mean_deviance
    return found | {
        "deviance": deviance(observed, mean),
        "best": deviance(observed, world.test["true_mean"].to_numpy()),
    }


def coverage(design: str, seed: int) -> Task:
    world = draw(design, seed)
    lower, upper = (
        fit(world, seed, family=design if design == "poisson" else "gaussian")
        .predict_interval(world.test)
        .T
    )
    inside = world.test["y"].between(lower, upper)
    return {"all": inside.mean()} | {
        f"region {k}": v for k, v in inside.groupby(world.test["true_region"]).mean().items()
    }


def real_counts(data: str) -> Task:
    rows = gpd.read_file(DATA / f"{data}.gpkg")
    if data == "nc_sids":
        X, y, exposure = (
            rows[["geometry"]].assign(non_white=rows["NWBIR74"] / rows["BIR74"]),
            rows["SID74"],
            rows["BIR74"],
        )
    else:
        X, y, exposure = (
            rows[["OCC_TEC", "OWNH", "POP65", "UNEMP", "geometry"]],
            rows["db2564"],
            rows["eb2564"],
        )
    cv, offset, found = gsc.SpatialBlockKFold(random_state=FIRST_SEED), np.log(exposure), {}
    for name, smooth in (("auto", False), ("auto, spatial effect", True)):
        model = gsc.SpatialClusterRegressor(
            family="poisson", spatial_effect=smooth, random_state=FIRST_SEED
        )
        found[name] = gsc.evaluate(model, X, y, offset=offset, cv=cv).metrics.loc[
            "deviance", "value"
        ]
    x, mean = X.drop(columns="geometry").to_numpy(), np.empty(len(y))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    for train, test in cv.split(X):
        glm = PoissonRegressor(alpha=0, solver="newton-cholesky")
        glm.fit(x[train], (y / exposure).iloc[train], sample_weight=exposure.iloc[train])
        mean[test] = glm.predict(x[test]) * exposure.iloc[test]
    whole = model.set_params(spatial_effect=False).fit(X, y, offset=offset)
    found |= {
        "Poisson GLM": mean_poisson_deviance(y, mean),
        "Dispersion": whole.diagnostics().loc["all", "dispersion"],
    }
    return {name: f"{value:.3f}" for name, value in found.items()} | {"Regions": whole.n_regions_}


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    many, few = seeds(max(round(20 * scale), 2)), seeds(max(round(2 * scale), 2))
    tasks = [
        {"family": family, "method": method, "seed": seed}
        for family in ("binomial", "poisson")
        for method, some in (("default", many), ("mgwr", few))
        for seed in some
    ]
    rows = []
    for family, part in run(family_fit, tasks, jobs).groupby("family"):
        ours, paired = part[part["method"] == "default"], part[part["seed"].isin(few)]
        deviance = paired.groupby("method")["deviance"].agg(with_error)
        wrong = ours["misclassified"]
        rows.append(
            [
                family,
                with_error(wrong),
                f"{wrong.max():.3f}",
                *deviance[["default", "mgwr"]],
                f"{paired['best'].mean():.3f}",
            ]
        )
    yield (
        "families",
        pd.DataFrame(
            rows,
            columns=[
                "Family",
                "Misclassified",
                "Worst",
                "Deviance",
                "mgwr's",
                "Deviance of the true model",
            ],
        ),
    )

    designs = [
        "balanced-strong",
        "unbalanced-strong",
        "balanced-weak",
        "l-iid",
        "nl-iid",
        "unequal noise",
        "poisson",
    ]
    found = run(
        coverage,
        [{"design": d, "seed": s} for d in designs for s in seeds(max(round(10 * scale), 2))],
        jobs,
    )
    yield (
        "intervals",
        found.drop(columns="seed")
        .groupby("design", sort=False)
        .agg(with_error)
        .reset_index(names="Design"),
    )

    yield (
        "real-counts",
        run(real_counts, [{"data": d} for d in ("tokyo_mortality", "nc_sids")], jobs).rename(
            columns={"data": "Data"}
        ),
    )
