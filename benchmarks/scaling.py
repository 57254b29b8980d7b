"""Time and memory on large data. Run this on a quiet machine."""

from __future__ import annotations

import multiprocessing
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import geopandas as gpd
import pandas as pd
import shapely

from benchmarks import peers
from benchmarks.runner import FIRST_SEED, Task, fit, model_accuracy, run
from benchmarks.shapes import World, cells
from benchmarks.speed import CORES, seconds
from benchmarks.worlds import draw

_MILLION = 1_000_000


def _whole_job(n: int, variant: str) -> Task:
    spatial = variant == "spatial effect"
    world = World(
        cells(3), covariates=200 if variant == "200 covariates" else 5, field=0.7 * spatial
    )
    data = world.draw(FIRST_SEED, n, 20_000)
    settings: Task = {"spatial_effect": spatial}
    points = data.train.geometry
    if variant == "auto":
        settings = {"n_regions": "auto"}
    if variant == "polygons, queen":
        cloud = shapely.multipoints(points.array)
        tiles = shapely.get_parts(shapely.voronoi_polygons(cloud, ordered=True))
        data.train["geometry"] = gpd.GeoSeries(
            shapely.clip_by_rect(tiles, 0, 0, 1, 1), crs=points.crs
        )
        settings["neighbors"] = "queen"
    fit(draw("nl-iid", 0, 300), 0).diagnostics()  # warm-up: imports
    start = time.perf_counter()
    model = fit(data, FIRST_SEED, n_jobs=CORES, **settings)
    times = {"Fit": time.perf_counter() - start}
    times["Polygons"] = seconds(lambda: model._findings.result.polygons)
    times["Moran's I"] = seconds(model.diagnostics)
    found = times | {"Total": sum(times.values())}
    found["GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    found["Predict"] = seconds(model.predict, data.train)
    table = peers.with_coordinates(data.train[data.features].set_geometry(points))
    found["LightGBM"] = seconds(peers.lightgbm(CORES).fit, table, data.train["y"])
    return found | model_accuracy(data, model)


def whole_job(n: int, variant: str) -> Task:
    """In a new process, so that peak memory belongs to this job alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_whole_job, n, variant).result()


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    sizes = {
        "plain": (100_000, _MILLION),
        "spatial effect": (_MILLION,),
        "auto": (_MILLION,),
        "200 covariates": (20_000,),
        "polygons, queen": (50_000,),
    }
    found = run(whole_job, [{"n": n, "variant": v} for v, each in sizes.items() for n in each])
    found["Ratio"] = found["Total"] / found["LightGBM"]
    names = ["Total", "LightGBM", "Ratio", "GB", "Predict"]
    table = found[names].map("{:.1f}".format)
    table.insert(0, "Rows", found["n"].map("{:,}".format))
    table.insert(0, "Job", found["variant"])
    yield "scale", table.assign(Misclassified=found["misclassified"].map("{:.2%}".format))
