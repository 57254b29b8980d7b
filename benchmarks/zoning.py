"""Zones for assessors and actuaries, beside a smooth model and the trade's own recipe."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

import geospclust as gsc
from benchmarks import real
from benchmarks.runner import FIRST_SEED, Task, replications, run, seeds
from geospclust.model.families import FAMILIES
from geospclust.spatial.links import jittered, links_of, triangulated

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


def shape(data: str, contiguous: bool, seed: int) -> Task:
    """Ten zones of level, with a quarter of the rows held out."""
    rows = real.load(data)
    held = np.random.default_rng(seed).random(len(rows.y)) < 0.25
    some = replace(rows, X=rows.X[~held], y=rows.y[~held])
    zones = some.fit(seed, n_regions=10, varying="level", contiguous=contiguous)
    others = (some.fit(seed, n_regions=1, spatial_effect=smooth) for smooth in (False, True))
    ours, one, smooth = (
        np.mean((model.predict(rows.X[held]) - rows.y[held]) ** 2) for model in (zones, *others)
    )
    places, first = np.unique(zones._findings.result.used_metres, axis=0, return_index=True)
    links = links_of(triangulated(jittered(places)), len(places))
    return {
        "pieces": zones.regions_["n_pieces"].sum(),
        "cut": np.not_equal(*zones.labels_[first][links]).mean(),
        "gain": one - ours,
        "most": one - smooth,
    }


def other_half(seed: int) -> Task:
    """Zones from half of Belgium's claim counts, beside the other half's actual over expected."""
    rows = real.load("Belgium")
    first, offset = np.random.default_rng(seed).random(len(rows.y)) < 0.5, rows.arguments["offset"]
    settings = {"family": "poisson", "varying": "level", "random_state": seed}
    drawn = gsc.SpatialClusterRegressor(5, **settings).fit(
        rows.X[first], rows.y[first], offset=offset[first], units=rows.whole["postcode"][first]
    )
    zones = drawn.predict_region(rows.X[~first])
    plain = gsc.SpatialClusterRegressor(1, family="poisson").fit(
        rows.X[~first], rows.y[~first], offset=offset[~first]
    )
    expected = np.bincount(zones, plain.observations_["fitted"])
    seen = np.log(np.bincount(zones, rows.y[~first]) / expected)
    table = drawn.regions_
    claimed, weight = np.log(table["relativity"]), table["n_obs"]
    return {"slope": (weight * seen) @ claimed / (weight @ claimed**2)}


def covered(learned: bool, follows: bool, seed: int) -> Task:
    """Bounds on five zones' levels. A covariate may follow the zones, or the level."""
    rng = np.random.default_rng(seed)
    s = rng.uniform(size=(1500, 2))
    band = (5 * s[:, 0]).astype(int)
    level = 0.3 * np.sin(5 * s[:, 0] + seed) + 0.3 * np.cos(4 * s[:, 1]) if learned else 0.1 * band
    x = rng.normal(size=(len(s), 2)) + follows * 3 * np.c_[level / level.std(), 0 * level]
    model = gsc.SpatialClusterRegressor(5 if learned else "auto", varying="level", random_state=0)
    y = level + x @ [0.5, 1] + rng.normal(size=len(s))
    table = model.fit(x, y, geometry=s, zones=None if learned else band).regions_
    truth = np.bincount(model.labels_, level) / table["n_obs"] - level.mean()
    return {"share": truth.between(table["rel_lower"], table["rel_upper"]).mean()}


def refits(count: int) -> Task:
    rows, model = real.load("King County"), gsc.SpatialClusterRegressor(3)
    found = gsc.stability(model, rows.X, rows.y, n_refits=count, random_state=FIRST_SEED, n_jobs=-1)
    return {"ari": found.mean_ari}


def _losses(jobs: int) -> pd.DataFrame:
    loss = run(zoned, [{"data": d, "method": m} for d in _ZONES for m in METHODS], jobs)
    loss = loss.pivot(index="method", columns="data", values="loss").loc[list(METHODS)]
    gain = loss["Belgium"].iloc[0] - loss["Belgium"]
    columns = {
        "King County, 10 zones: RMSE": np.sqrt(loss["King County"]).map("{:.4f}".format),
        "Belgium, 5 zones: deviance": loss["Belgium"].map("{:.4f}".format),
        "Belgium: share of the smooth level's gain": (gain / gain["smooth level"]).map(
            "{:.0%}".format
        ),
    }
    return pd.DataFrame(columns).reset_index(names="Model")


def _shapes(scale: float, jobs: int) -> pd.DataFrame:
    tasks = [
        {"data": data, "contiguous": contiguous, "seed": s}
        for contiguous in (False, True)
        for data, usual in (("Ames", 6), ("King County", 2))
        for s in seeds(replications(usual, scale))
    ]
    means = run(shape, tasks, jobs).groupby(["data", "contiguous"], sort=False).mean().reset_index()
    columns = {
        "Data": means["data"],
        "Contiguous": means["contiguous"].map({True: "yes", False: "no"}),
        "Pieces": means["pieces"].map("{:.0f}".format),
        "Links cut": means["cut"].map("{:.3f}".format),
        "Captured": (means["gain"] / means["most"]).map("{:.2f}".format),
    }
    return pd.DataFrame(columns)


def _checks(scale: float, jobs: int) -> pd.DataFrame:
    slopes = run(other_half, [{"seed": s} for s in seeds(replications(6, scale))], jobs)
    mean = f"{slopes['slope'].mean():.2f}"
    rows = [("Slope of held-out actual over expected on `relativity`", len(slopes), mean)]
    for learned, follows in ((False, False), (False, True), (True, False), (True, True)):
        some = seeds(replications(30, scale))
        found = run(
            covered, [{"learned": learned, "follows": follows, "seed": s} for s in some], jobs
        )
        zones = (
            f"{'learned' if learned else 'given'} zones{', correlated with a covariate' * follows}"
        )
        rows.append((f"95% bounds cover: {zones}", len(found), f"{found['share'].mean():.0%}"))
    count = replications(10, scale)
    ari = run(refits, [{"count": count}])["ari"].item()
    rows.append(("Three zones of King County: ARI with refits on 85% of it", count, f"{ari:.2f}"))
    return pd.DataFrame(rows, columns=["Check", "Replications", "Result"])


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "zone-losses", _losses(jobs)
    yield "zone-shapes", _shapes(scale, jobs)
    yield "zone-checks", _checks(scale, jobs)
