"""Worlds whose borders have real shapes, or whose regions are very many."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import pandas as pd

from benchmarks import real
from benchmarks.shapes import Array, Random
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


def states(rng: Random) -> Simulation:
    """The US counties, whose states are dealt at random into four regions."""
    counties = real.load("NCOVR").whole.sample(frac=1, random_state=rng)
    state = pd.factorize(counties["STATE_NAME"], sort=True)[0]
    region = (rng.permutation(state.max() + 1) % 4)[state]
    return _world(counties.geometry, region, len(counties), rng)


def many(rng: Random) -> Simulation:
    s = rng.uniform(size=(23_000, 2))
    grid = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2), axis=-1).reshape(-1, 2)
    seeds = grid + rng.uniform(-0.07, 0.07, grid.shape)
    region = np.linalg.norm(s[:, None] - seeds, axis=-1).argmin(axis=1)
    return _world(_points(s), region, 20_000, rng)


JAGGED = {"whole states": states, "25 regions": many}
