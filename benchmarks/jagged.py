"""Worlds whose borders have real shapes, or whose regions are very many or very small."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd

from benchmarks import real
from benchmarks.shapes import Array, Random, cells, wave
from geospclust.datasets.simulated import UNIT_SQUARE, Simulation


def _world(places: gpd.GeoSeries, region: Array, n: int, rng: Random) -> Simulation:
    """Each region has a level and three slopes of its own, well apart from every other's."""
    count, x = region.max() + 1, rng.normal(size=(len(region), 3))
    tries = rng.normal(size=(300, count, 4))
    gaps = np.linalg.norm(tries[:, :, None] - tries[:, None], axis=-1) + 9 * np.eye(count)
    weights = tries[gaps.min(axis=(1, 2)).argmax()] * (0.7 if count < 10 else 1)
    mean = weights[region, 0] + (weights[region, 1:] * x).sum(axis=1)
    features = ["x1", "x2", "x3"]
    rows = gpd.GeoDataFrame(pd.DataFrame(x, places.index, features), geometry=places).assign(
        y=rng.normal(mean, 0.5), true_region=region, true_mean=mean
    )
    return Simulation(rows.iloc[:n].copy(), rows.iloc[n:].copy(), features, int(count))


def _points(s: Array) -> gpd.GeoSeries:
    return gpd.GeoSeries.from_xy(*s.T, crs=UNIT_SQUARE)


@cache
def _units(name: str) -> gpd.GeoDataFrame:
    if name == "states":
        return real.load("NCOVR").whole.rename(columns={"STATE_NAME": "unit"})
    sales = pd.read_csv(real.DATA / "kc_house_data.csv")
    places = gpd.points_from_xy(sales["long"], sales["lat"], crs=4326)
    return gpd.GeoDataFrame({"unit": sales["zipcode"]}, geometry=places)


def dealt(name: str, n: int, n_test: int) -> Callable[[Random], Simulation]:
    """Whole real units, dealt at random into four regions. Rows also carry their ``unit``."""

    def world(rng: Random) -> Simulation:
        rows = _units(name).sample(n + n_test, random_state=rng)
        unit = pd.factorize(rows["unit"], sort=True)[0]
        found = _world(rows.geometry, (rng.permutation(unit.max() + 1) % 4)[unit], n, rng)
        found.train["unit"], found.test["unit"] = rows["unit"].iloc[:n], rows["unit"].iloc[n:]
        return found

    return world


def city_core(rng: Random) -> Simulation:
    s, centre = rng.uniform(size=(9000, 2)), rng.uniform(0.25, 0.7, 2)
    urban = rng.uniform(size=len(s)) < 0.5
    s[urban] = centre + 0.04 * s[urban]
    inside = ((s >= centre) & (s <= centre + 0.04)).all(axis=1)
    region = np.where(inside, 2 + wave((s - centre) / 0.04, rng), wave(s, rng))
    return _world(_points(s), region, 6000, rng)


def far_apart(count: int, spacing: float) -> Callable[[Random], Simulation]:
    """Towns of 700 rows, each with its own border between the same two regions."""

    def world(rng: Random) -> Simulation:
        s, town = rng.uniform(size=(1400 * count, 2)), np.arange(1400 * count) % count
        region = np.choose(town, [wave(s, rng) for _ in range(count)])
        corners = spacing * np.array([[0, 0], [1, 0.3], [0.4, 1]])
        return _world(_points(s + corners[town]), region, 700 * count, rng)

    return world


def many(rng: Random) -> Simulation:
    s = rng.uniform(size=(23_000, 2))
    grid = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2), axis=-1).reshape(-1, 2)
    seeds = grid + rng.uniform(-0.07, 0.07, grid.shape)
    region = np.linalg.norm(s[:, None] - seeds, axis=-1).argmin(axis=1)
    return _world(_points(s), region, 20_000, rng)


def small_enclave(rng: Random) -> Simulation:
    s = rng.uniform(size=(120_000, 2))
    inside = np.linalg.norm(s - rng.uniform(0.1, 0.9, 2), axis=1) < np.sqrt(0.003 / np.pi)
    return _world(_points(s), np.where(inside, 2, cells(2)(s, rng)), 100_000, rng)


JAGGED = {
    "whole states": dealt("states", 3085, 0),
    "whole ZIP codes": dealt("ZIP codes", 8000, 4000),
    "city core": city_core,
    "two towns, side by side": far_apart(2, 1),
    "two towns, far apart": far_apart(2, 30),
    "three cities, far apart": far_apart(3, 200),
    "25 regions": many,
    "0.3% enclave": small_enclave,
}
