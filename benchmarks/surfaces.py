"""Rasters: the Meuse soil samples beside regression kriging, and a large surface."""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

import geospclust as gsc
from benchmarks import real
from benchmarks.runner import FIRST_SEED, Task, replications, run, seeds, with_error
from benchmarks.speed import CORES, seconds

RASTERS = {name: real.DATA / f"meuse_{name}.tif" for name in ("river", "flooding")}


def meuse(seed: int) -> Task:
    """The peer is a linear model, and an exponential Gaussian process on its residuals."""
    import rasterio

    rows, folds = (
        gpd.read_file(real.DATA / "meuse.gpkg"),
        KFold(10, shuffle=True, random_state=seed),
    )
    y, xy = np.log(rows.pop("zinc")), rows.to_crs(28992).get_coordinates().to_numpy()
    model = gsc.SpatialClusterRegressor(spatial_effect=True)
    found = (
        gsc.evaluate(model, rows, y, rasters=RASTERS, cv=folds).metrics["value"][["rmse"]].to_dict()
    )
    values = []
    for path in RASTERS.values():
        with rasterio.open(path) as raster:
            values.append(np.ravel([*raster.sample(xy)]))
    kernel = 0.1 * kernels.Matern(0.3, nu=0.5) + kernels.WhiteKernel(0.05)
    for form, distance in (("linear", values[0]), ("root", np.sqrt(values[0]))):
        x, predicted = np.c_[distance, pd.get_dummies(values[1])], np.zeros(len(y))
        for train, test in folds.split(x):
            line = LinearRegression().fit(x[train], y[train])
            process = GaussianProcessRegressor(kernel).fit(
                xy[train] / 1000, y[train] - line.predict(x[train])
            )
            predicted[test] = line.predict(x[test]) + process.predict(xy[test] / 1000)
        found[form] = float(np.sqrt(np.mean((y - predicted) ** 2)))
    return found


def _large(side: int) -> Task:
    import rasterio
    import shapely

    rng, corner = np.random.default_rng(FIRST_SEED), np.array([5e5, 5e6])
    grid = rasterio.transform.from_origin(corner[0], corner[1] + side, 1, 1)

    def places(count: int) -> gpd.GeoDataFrame:
        xy = corner + rng.uniform(0, side, (count, 2))
        return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*xy.T, crs=32633))

    with tempfile.TemporaryDirectory() as folder, rasterio.Env(GDAL_CACHEMAX=64_000_000):
        files = {name: Path(folder, f"{name}.tif") for name in "ab"}
        for path in files.values():
            with rasterio.open(
                path, "w", "GTiff", side, side, 1, 32633, grid, "float32", tiled=True
            ) as raster:
                for top in range(0, side, 500):
                    cells = rng.normal(size=(min(500, side - top), side))
                    raster.write(cells, 1, window=((top, top + len(cells)), (0, side)))
        rows, new = places(3000), places(1_000_000).assign(a=rng.normal(size=10**6), b=0.0)
        with rasterio.open(files["a"]) as raster:
            a = np.ravel([*raster.sample(rows.get_coordinates().to_numpy())])
        y = a * np.sign(rows.geometry.x - corner[0] - side / 2) + rng.normal(size=len(a)) / 2
        whole = gpd.GeoSeries([shapely.box(*corner, *corner + side)], crs=32633)
        model = gsc.SpatialClusterRegressor(2, n_jobs=CORES, random_state=0)
        model.fit(rows, y, rasters=files, boundary=whole)
        rate = len(new) / seconds(model.predict, new)
        taken = seconds(model.to_raster, Path(folder, "out.tif"))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"seconds": taken, "ratio": side**2 / taken / rate, "GB": memory}


def large(side: int) -> Task:
    """In a new process, so that peak memory belongs to this job alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_large, side).result()


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    found = run(meuse, [{"seed": seed} for seed in seeds(replications(6, scale))], jobs)
    names = {
        "rmse": "with the spatial effect",
        "linear": "regression kriging",
        "root": "the same, on the root of the distance",
    }
    yield (
        "meuse",
        pd.DataFrame({"Method": names.values(), "RMSE": [with_error(found[n]) for n in names]}),
    )


def costs(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    row = run(large, [{"side": 10_000}]).iloc[0]
    cells = [
        f"{row['side'] ** 2:,.0f}",
        *(f"{row[name]:.1f}" for name in ("seconds", "ratio", "GB")),
    ]
    yield (
        "surface-cost",
        pd.DataFrame([cells], columns=["Cells", "Seconds", "Times as fast as `predict`", "GB"]),
    )
