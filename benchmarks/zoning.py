"""Zones for assessors and actuaries, beside a smooth model and the trade's own recipe."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

import geospclust as gsc
from benchmarks import real
from benchmarks.runner import FIRST_SEED, Task, replications, run, seeds
from benchmarks.worlds import draw
from geospclust.model.families import FAMILIES
from geospclust.validation.stability import matched

_HELD_OUT = {"King County": 1 / 4, "Belgium": 1 / 3}
_ZONES = {"King County": 10, "Belgium": 5}
_RECIPE = "smooth level cut by k-means"
METHODS: dict[str, dict[str, Any]] = {
    "one region": {"n_regions": 1},
    "smooth level": {"n_regions": 1, "spatial_effect": True},
    _RECIPE: {"n_regions": 1, "spatial_effect": True},
    "zones, level only": {"varying": "level"},
    "zones, all varying": {},
    "contiguous, level only": {"varying": "level", "contiguous": True},
    "contiguous, all varying": {"contiguous": True},
}


def _banded(
    model: gsc.SpatialClusterRegressor, rows: real.Real, held: np.ndarray, count: int
) -> np.ndarray:
    """Predictions at all rows, with the model's smooth level replaced by its band's mean."""
    typical = rows.X.assign(**rows.X.drop(columns="geometry").iloc[0])
    level = model.predict(typical, **dict.fromkeys(rows.arguments, 0))
    level = np.log(level) if rows.family == "poisson" else level
    bands = KMeans(count, n_init=5, random_state=0).fit(level[~held, None])
    change = bands.cluster_centers_[bands.predict(level[:, None]), 0] - level
    smooth = model.predict(rows.X, **rows.arguments)
    return smooth * np.exp(change) if rows.family == "poisson" else smooth + change


def zoned(data: str, method: str) -> Task:
    rows = real.load(data)
    held = np.random.default_rng(FIRST_SEED).random(len(rows.y)) < _HELD_OUT[data]
    settings = {"n_regions": _ZONES[data], "family": rows.family, "random_state": FIRST_SEED}
    given = {name: values[~held] for name, values in rows.arguments.items()}
    if data == "Belgium" and "n_regions" not in METHODS[method]:
        given["units"] = rows.whole["postcode"][~held]
    model = gsc.SpatialClusterRegressor(**settings | METHODS[method]).fit(
        rows.X[~held], rows.y[~held], **given
    )
    if method == _RECIPE:
        predicted = _banded(model, rows, held, _ZONES[data])[held]
    else:
        predicted = model.predict(rows.X[held], **{k: v[held] for k, v in rows.arguments.items()})
    return {"loss": FAMILIES[rows.family].mean_deviance(rows.y[held].to_numpy(float), predicted)}


def planted_units(seed: int) -> Task:
    world = draw("whole ZIP codes", seed)
    model = gsc.SpatialClusterRegressor(4, random_state=seed)
    model.fit(world.train[[*world.features, "unit", "geometry"]], world.train["y"], units="unit")
    truth = world.test["true_region"].to_numpy()
    return {"share": np.mean(matched(model.predict_region(world.test), truth) != truth)}


def rejected(design: str, seed: int) -> Task:
    """The zones are the true regions or, where there is only one, those of another world."""
    world = draw(design, seed, 1000)
    zones = world.train["true_region"]
    if world.n_regions == 1:
        x, y = world.train.get_coordinates().to_numpy().T
        zones = x > 0.5 + 0.12 * np.sin(7 * y + seed)
    X = world.train[[*world.features, "geometry"]]
    model = gsc.SpatialClusterRegressor().fit(X, world.train["y"], zones=zones)
    return {"share": model.zone_test_.p_value < 0.05}


def claim_sizes() -> Task:
    rows = real.load("Belgium")
    claims = rows.y > 0
    model = gsc.SpatialClusterRegressor(3, family="gamma", varying="level", random_state=FIRST_SEED)
    model.fit(
        rows.X[claims],
        rows.whole["average"][claims],
        sample_weight=rows.y[claims],
        units=rows.whole["postcode"][claims],
    )
    return {"share": (model.regions_["mean_fit"] / model.regions_["mean_obs"] - 1).abs().max()}


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    loss = run(zoned, [{"data": d, "method": m} for d in _ZONES for m in METHODS], jobs)
    loss = loss.pivot(index="method", columns="data", values="loss").loc[list(METHODS)]
    gain = loss["Belgium"].iloc[0] - loss["Belgium"]
    columns = {
        "King County, 10 zones: RMSE": np.sqrt(loss["King County"]).map("{:.4f}".format),
        "Belgium, 5 zones: deviance": loss["Belgium"].map("{:.4f}".format),
        "Share of the smooth level's gain": (gain / gain["smooth level"]).map("{:.0%}".format),
    }
    yield "zoning", pd.DataFrame(columns).reset_index(names="Model")

    checks = {
        "Planted ZIP-code regions with `units`: new rows misclassified": run(
            planted_units, [{"seed": s} for s in seeds(replications(10, scale))], jobs
        )
    }
    for design in ("random slopes", "MGWR surfaces", "short-range noise", "drift, jump of 0.7"):
        tasks = [{"design": design, "seed": s} for s in seeds(replications(100, scale))]
        border = "the true" if "jump" in design else "a false"
        checks[f"`zone_test_` rejects at 5%: {border} border; {design}"] = run(
            rejected, tasks, jobs
        )
    checks["Belgian claim sizes, gamma, 3 zones: largest error in a zone's total"] = run(
        claim_sizes, [{}]
    )
    rows = [(name, len(found), f"{found['share'].mean():.1%}") for name, found in checks.items()]
    yield "zoning-checks", pd.DataFrame(rows, columns=["Check", "Replications", "Result"])
