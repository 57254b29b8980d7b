"""The step at a given border: its bounds, its error beside a peer's, and the size of its test."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd

import geospclust as gsc
from benchmarks import real
from benchmarks.runner import Task, replications, run, seeds
from benchmarks.worlds import draw

WORLDS = ("rough, plain", "rough, uneven noise", "random slopes")
FILES = ("NCOVR", "Berlin", "Las Rosas", "Italy", "Ames", "Taxi", "Lucas", "King County")
_MEDICAID = ["poverty", "hispanic", "log_density"]
_FRESH = 1000  # added to the usual seeds, whose cuts were studied while the test was designed


def _rows(data: str, seed: int) -> real.Real:
    if data in FILES:
        return real.load(data)
    world = draw("rough, plain" if data == "noise" else data, seed, 1200)
    X, y = world.train[[*world.features, "geometry"]], world.train["y"]
    if data == "noise":
        y = X["x1"] + np.random.default_rng([seed, 1]).normal(size=len(y))
    return real.Real(X, y, world.train)


def _across(rows: real.Real, seed: int) -> np.ndarray:
    """Each row's signed distance from a random straight line through the middle half of them."""
    rng, shapes = np.random.default_rng([seed, 2]), rows.X.geometry
    places = shapes.to_crs(3857) if shapes.crs and shapes.crs.is_geographic else shapes
    angle = rng.uniform(0, 2 * np.pi)
    along = places.representative_point().get_coordinates().to_numpy() @ [
        np.cos(angle),
        np.sin(angle),
    ]
    return along - np.quantile(along, rng.uniform(0.25, 0.75), method="midpoint") - 1e-9


def signed_step(model: gsc.SpatialClusterRegressor) -> tuple[float, float]:
    """The step into the zone named True, and its standard error."""
    border = model.borders_.iloc[0]
    sign = 1 if model.regions_["zone"][border["region_b"]] == "True" else -1
    return sign * border["step"], border["step_se"]


def straight_cut(data: str, planted: float, seed: int, peer: bool = True) -> Task:
    """A step of ``planted`` standard deviations of the response, measured with its line given."""
    rows = _rows(data, seed)
    distance, truth = _across(rows, seed), planted * rows.y.std()
    y = rows.y + truth * (distance > 0)
    model = replace(rows, y=y, arguments={"zones": distance > 0}).fit(0)
    step, error = signed_step(model)
    found = {"error": step - truth, "z": (step - truth) / error, "p": model.zone_test_.p_value}
    if planted and peer:
        from rdrobust import rdrobust

        plain = rows.X.select_dtypes(exclude=["geometry", "datetime"])
        covariates = pd.get_dummies(plain, drop_first=True, dtype=float)
        running, covariates = distance / distance.std(), covariates.to_numpy(float)
        try:
            found["peer"] = rdrobust(y.to_numpy(), running, covs=covariates).coef.iloc[0, 0] - truth
        except ValueError:  # too few places near the line
            found["peer"] = np.nan
    return found


def _rdrobust_at_state_lines(counties: gpd.GeoDataFrame, y: pd.Series) -> Task:
    from rdrobust import rdrobust

    expanded = counties["expanded"] > 0
    line = counties[expanded].union_all().intersection(counties[~expanded].union_all())
    km = counties.centroid.distance(line) * np.where(expanded, 1e-3, -1e-3)
    found = rdrobust(y.to_numpy(), km.to_numpy(), covs=counties[_MEDICAID].to_numpy())
    return {"peer": float(found.coef.iloc[0, 0]), "peer_error": float(found.se.iloc[0, 0])}


def medicaid_change(peer: bool = False) -> Task:
    """The change in the uninsured from 2013 to 2016, between states that did and did not expand."""
    panel = gpd.read_parquet(real.DATA / "medicaid.parquet")
    before, after = (panel[panel["year"] == year].set_index("fips") for year in (2013, 2016))
    change = (after["uninsured"] - before["uninsured"]).dropna()
    after = after.loc[change.index]
    X = after[[*_MEDICAID, "geometry"]]
    step, error = signed_step(
        gsc.SpatialClusterRegressor().fit(X, change, zones=after["expanded"] > 0)
    )
    return {"step": step, "error": error} | (
        _rdrobust_at_state_lines(after, change) if peer else {}
    )


def sham(grouped: bool, seed: int) -> Task:
    """Each strip of the Las Rosas trial gets a treatment at random, which does nothing."""
    rows = real.load("Las Rosas")
    strip = (rows.X["nitro"].diff() != 0).cumsum()
    X = rows.X.assign(sham=np.random.default_rng(seed).normal(size=strip.max() + 1)[strip])
    model = gsc.SpatialClusterRegressor().fit(X, rows.y, groups=strip if grouped else None)
    effect = model.sensitivities().set_index("feature").loc["sham"]
    return {
        "varies": "sham" in model.verdict_.varying,
        "clear": bool(np.any(effect["per_unit_lower"] * effect["per_unit_upper"] > 0)),
    }


def _row(data: str, none: pd.DataFrame, one: pd.DataFrame) -> Task:
    both = one.dropna(subset="peer")
    ratio = np.sqrt(both["error"].pow(2).mean() / both["peer"].pow(2).mean())
    return {
        "Data": data,
        "Cuts": len(one),
        "95% bounds cover": f"{(one['z'].abs() < 1.96).mean():.0%}",
        "RMSE ÷ rdrobust's": f"{ratio:.2f}",
        "No step: rejected at 5%": f"{(none['p'] < 0.05).mean():.0%}",
        "Mean p": f"{none['p'].mean():.2f}",
        "Least p": f"{none['p'].min():.1g}",
    }


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    found = {}
    for data in ("noise", *WORLDS, *FILES):
        some = [_FRESH + s for s in seeds(replications(30 if data in FILES else 40, scale))]
        found[data] = [
            run(straight_cut, [{"data": data, "planted": k, "seed": s} for s in some], jobs)
            for k in (0, 1)
        ]
    rows = [_row(data, *pair) for data, pair in found.items()]
    together = (pd.concat([found[data][k] for data in FILES]) for k in (0, 1))
    rows.append(_row("All the real files", *together) | {"RMSE ÷ rdrobust's": ""})
    yield "steps", pd.DataFrame(rows)

    change = run(medicaid_change, [{"peer": True}]).iloc[0]
    checks = {
        "Medicaid, from 2013 to 2016": f"{change['step']:.1f} ± {1.96 * change['error']:.1f}",
        "The same by `rdrobust`": f"{change['peer']:.1f} ± {1.96 * change['peer_error']:.1f}",
    }
    for grouped in (False, True):
        found = run(
            sham, [{"grouped": grouped, "seed": s} for s in seeds(replications(16, scale))], jobs
        )
        how = "with" if grouped else "without"
        checks[f"Sham treatment said to vary, {how} `groups`"] = (
            f"{found['varies'].sum()} of {len(found)}"
        )
        checks[f"Its bounds leave out zero, {how} `groups`"] = (
            f"{found['clear'].sum()} of {len(found)}"
        )
    yield "step-checks", pd.DataFrame(checks.items(), columns=["Check", "Result"])
