"""Time and memory, as ratios to a peer in the same run. Run these on a quiet machine."""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geospclust as gsc
from benchmarks import houses, peers
from benchmarks.runner import FIRST_SEED, Task, fit, model_accuracy, run, seeds
from benchmarks.shapes import World, cells
from benchmarks.worlds import draw


def _seconds(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    start = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - start


def small(reps: int) -> Task:
    times = []
    for seed in seeds(reps + 1):
        world = draw("nl-iid", seed)
        times.append(
            {
                "fit": _seconds(fit, world, seed),
                "auto": _seconds(fit, world, seed, n_regions="auto"),
                "mgwr": min(_seconds(peers.mgwr_fit, world, jobs=jobs) for jobs in (1, -1)),
            }
        )
    return pd.DataFrame(times[1:]).mean().to_dict()  # the first is the warm-up


def county(folds: int) -> Task:
    X, y, fold = houses.load("King County")
    table, times = peers.with_coordinates(X), []
    for k in (0, *range(folds)):
        model, train = gsc.SpatialClusterRegressor(3, random_state=FIRST_SEED), fold != k
        times.append(
            {
                "fit": _seconds(model.fit, X[train], y[train]),
                "LightGBM": _seconds(peers.lightgbm().fit, table[train], y[train]),
            }
        )
    return pd.DataFrame(times[1:]).mean().to_dict()


def ratios(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    a, b = run(small, [{"reps": 5}]).iloc[0], run(county, [{"folds": 5}]).iloc[0]
    rows = [
        ("NL-IID, n=1200, K=3", a["fit"], "mgwr, search and fit", a["mgwr"]),
        ("the same, choosing K", a["auto"], "one fit with K=3", a["fit"]),
        ("a King County fold, K=3", b["fit"], "LightGBM", b["LightGBM"]),
    ]
    table = [
        [job, f"{ours:.2f}", peer, f"{theirs:.2f}", f"{ours / theirs:.2f}"]
        for job, ours, peer, theirs in rows
    ]
    yield (
        "speed",
        pd.DataFrame(
            table,
            columns=["Job", "Seconds", "Peer", "Its seconds", "Ratio"],
            dtype=object,
        ),
    )


def _whole_job(n: int, variant: str) -> Task:
    world = World(
        cells(3),
        covariates=200 if variant == "200 covariates" else 5,
        field=0.7 * (variant == "spatial effect"),
    )
    data, settings = (
        world.draw(FIRST_SEED, n, 20_000),
        {"spatial_effect": variant == "spatial effect"},
    )
    peer = peers.with_coordinates(data.train[[*data.features, "geometry"]])
    if variant == "polygons, queen":
        tiles = shapely.voronoi_polygons(
            shapely.multipoints(data.train.geometry.array), ordered=True
        )
        data.train["geometry"] = gpd.GeoSeries(
            shapely.clip_by_rect(shapely.get_parts(tiles), 0, 0, 1, 1), crs=data.train.crs
        )
        settings["neighbors"] = "queen"
    fit(draw("nl-iid", 0, 300), 0).explore()  # warm-up: imports
    start = time.perf_counter()
    model = fit(data, FIRST_SEED, **settings)
    times = {"Fit": time.perf_counter() - start}
    with tempfile.TemporaryDirectory() as name:
        times["Polygons"] = _seconds(lambda: model._findings.result.polygons)
        times["Moran's I"] = _seconds(model.diagnostics)
        times["Export"] = _seconds(model.to_file, Path(name) / "regions.shp")
        times["Map"] = _seconds(lambda: model.explore().save(Path(name) / "map.html"))
    found = times | {"Total": sum(times.values()), "Predict": _seconds(model.predict, data.train)}
    found["GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    found["LightGBM"] = _seconds(peers.lightgbm().fit, peer, data.train["y"])
    return found | model_accuracy(data, model)


def whole_job(n: int, variant: str) -> Task:
    """In a new process, so that peak memory belongs to this job alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_whole_job, n, variant).result()


def scaling(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    tasks = [
        {"n": n, "variant": v}
        for v in ("plain", "spatial effect")
        for n in (10_000, 100_000, 1_000_000)
    ]
    tasks += [
        {"n": 20_000, "variant": "200 covariates"},
        {"n": 50_000, "variant": "polygons, queen"},
    ]
    found = run(whole_job, tasks)
    stages = ["Fit", "Polygons", "Moran's I", "Export", "Map", "Total", "LightGBM"]
    table = found[stages].map("{:.1f}".format)
    table.insert(0, "Rows", found["n"].map("{:,}".format))
    table.insert(0, "Job", found["variant"])
    yield (
        "scale",
        table.assign(
            Ratio=np.round(found["Total"] / found["LightGBM"], 1),
            GB=found["GB"].round(1),
            Predict=found["Predict"].map("{:.1f}".format),
            Misclassified=found["misclassified"].map("{:.2%}".format),
        ),
    )
