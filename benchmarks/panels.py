"""Panels and series of sales: borders that come and go, and forecasts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import geospclust as gsc
from benchmarks import peers, real
from benchmarks.finding import neighbours
from benchmarks.runner import Task, replications, run, seeds

KINDS = ("panel", "new places", "rough panel", "growing drift")
PERIODS = 5


def panel(kind: str, seed: int, step: float, places: int = 400) -> gpd.GeoDataFrame:
    """Five years of a drifting map. In one, chosen by the seed, a wavy border has this step.

    The noise is 0.5. Each year has a field of its own beside a lasting one, and each place a level.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    s = rng.uniform(size=(places * (PERIODS if kind == "new places" else 1), 2))
    period, place = np.arange(PERIODS).repeat(places), np.arange(PERIODS * places) % len(s)
    apart = cdist(s, s)
    kernel = np.exp(-apart / 0.15) if kind == "rough panel" else np.exp(-((apart / 0.3) ** 2))
    fields = (np.linalg.cholesky(kernel + 1e-6 * np.eye(len(s))) @ rng.normal(size=(len(s), 6))).T
    own = fields[0, place] * (period - 2) if kind == "growing drift" else fields[period, place]
    angle, (a, b) = rng.uniform(0, 2 * np.pi), rng.normal(size=(2, len(place)))
    across, along = ((s[place] - 0.5) @ [np.cos(v), np.sin(v)] for v in (angle, angle + np.pi / 2))
    side = across > 0.1 * np.sin(7 * along) + rng.uniform(-0.15, 0.15)
    y = a + 0.5 * b + rng.normal(size=PERIODS)[period] / 2 + fields[-1, place] + own / 2
    y += step * side * (period == seed % PERIODS)
    y += 0.3 * rng.normal(size=len(s))[place] + 0.5 * rng.normal(size=len(y))
    table = {"a": a, "b": b, "year": 2010 + period, "y": y, "side": side}
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*(s[place] * 1e4).T, crs=3857))


def brief_border(kind: str, step: float, seed: int) -> Task:
    rows = panel(kind, seed, step)
    model = gsc.SpatialClusterRegressor().fit(rows.drop(columns="side"), "y", time="year")
    found = {"k": model.n_regions_, "ari": adjusted_rand_score(rows["side"], model.labels_)}
    if step and model.n_regions_ > 1:
        steps = model.border_steps("time")
        found["dated"] = bool(steps["time"][steps["step"].abs().idxmax()] == 2010 + seed % PERIODS)
    return {"dated": False} | found


def sales(name: str) -> tuple[real.Real, pd.Series]:
    """A real file with its time as such, and each row's period."""
    rows, column = real.load(name), {"Lucas": "syear", "King County": "date"}.get(name, "year")
    when = rows.whole[column]
    period = when.dt.to_period("M") if name == "King County" else when.astype(int)
    X = rows.X.drop(columns=column, errors="ignore")
    return replace(rows, X=X, arguments={"time": when}), period


def lucas_last_year() -> Task:
    """LightGBM fits the prices less a straight trend, which is then added back."""
    rows, year = sales("Lucas")
    early, late = year < year.max(), year == year.max()
    model = gsc.SpatialClusterRegressor(spatial_effect=True)
    model.fit(rows.X[early], rows.y[early], time=year[early])
    table, rate, ago = peers.with_coordinates(rows.X), 0.0, year - year.max()
    for _ in range(3):  # the trees take part of the trend for themselves, until it is known
        flat = (rows.y - rate * ago)[early]
        trees = peers.lightgbm(1).fit(table[early], flat)
        rate += np.polyfit(ago[early], flat - trees.predict(table[early]), 1)[0]
    found = {}
    predictions = model.predict(rows.X[late], time=year[late]), trees.predict(table[late])
    for name, predicted in zip(("ours", "peer"), predictions, strict=True):
        ratio = np.exp(predicted - rows.y[late])
        cod = 100 * (ratio / ratio.median() - 1).abs().mean()
        found[name] = f"{ratio.median():.3f}, {cod:.1f}"
    return found


def medicaid_panel() -> Task:
    rows, year = sales("Medicaid")
    model, last = rows.fit(0), (year == 2016).to_numpy()
    pairs, state = neighbours(replace(rows, X=rows.X[last])), rows.whole["state"]
    ours, lines = (np.not_equal(*v[last][pairs]) for v in (model.labels_, state.to_numpy()))
    first = state.isin(state[rows.whole["expanded"] & (year == 2014)])
    given = replace(rows, arguments=rows.arguments | {"zones": first}).fit(0)
    change = given.border_steps("time").set_index("time")["step"].diff().abs()
    return {
        "learned": f"{model.n_regions_} regions, {lines[ours].mean():.0%} of it on state lines",
        "given": f"by {change.max():.1f} points, into {change.idxmax()}",
    }


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    rows, some = [], seeds(replications(20, scale))
    for kind in KINDS:
        cells = [kind]
        for step in (0, 2):
            found = run(brief_border, [{"kind": kind, "step": step, "seed": s} for s in some], jobs)
            counted = (found["ari"] > 0.7) & found["dated"] if step else found["k"] > 1
            cells.append(f"{counted.sum()} of {len(some)}")
        rows.append(cells)
    headings = ["World", "False borders", "Step of 2: found and dated"]
    yield "panels", pd.DataFrame(rows, columns=headings)

    medicaid, lucas = run(medicaid_panel, [{}]).iloc[0], run(lucas_last_year, [{}]).iloc[0]
    checks = {
        "Medicaid, nine years: the border found": medicaid["learned"],
        "The states that expanded in 2014 as zones: the step changes most": medicaid["given"],
        "Lucas, 1998 from the earlier years: median ratio and COD": lucas["ours"],
        "The same for LightGBM, given a straight trend": lucas["peer"],
    }
    yield "time-checks", pd.DataFrame(checks.items(), columns=["Check", "Result"])
