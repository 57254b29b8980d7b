"""Made-up sales and policies, and ways to hear what a fit says of them."""

import io
import json
import re
import warnings
from contextlib import redirect_stderr

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geospclust as gsc
from geospclust.cli import main

WEST, SOUTH, SIDE, CRS = 500_000, 4_600_000, 8_000, 32616


def model(n_regions="auto", **settings):
    return gsc.SpatialClusterRegressor(n_regions, random_state=0, **settings)


def draws(seed=0):
    """Random numbers that have nothing to do with those behind the places."""
    return np.random.default_rng(1000 + seed)


def placed(columns, u, v):
    points = gpd.points_from_xy(WEST + SIDE * u, SOUTH + SIDE * v)
    return gpd.GeoDataFrame(columns, geometry=points, crs=CRS)


def across(rows):
    """Each row's place, from 0 to 1 eastward and northward."""
    return (rows.geometry.x.to_numpy() - WEST) / SIDE, (rows.geometry.y.to_numpy() - SOUTH) / SIDE


def east(rows):
    return across(rows)[0] > 0.5


def cell(rows):
    """Each row's square in a grid of 6 by 6; the first 18 are the western half."""
    u, v = across(rows)
    return pd.Series((u * 6).astype(int) * 6 + (v * 6).astype(int), rows.index)


def squares(k):
    step = SIDE / k
    corners = [(WEST + step * i, SOUTH + step * j) for i in range(k) for j in range(k)]
    return gpd.GeoSeries([shapely.box(x, y, x + step, y + step) for x, y in corners], crs=CRS)


def sales(n=400, seed=0, jump=0.4):
    """House sales whose log price is higher by ``jump`` in the eastern half."""
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(size=(2, n))
    sqm, age = np.round(rng.lognormal(4.9, 0.3, n)), rng.integers(0, 80, n)
    log_price = 7.8 + 0.9 * np.log(sqm) - 0.004 * age + jump * (u > 0.5) + rng.normal(0, 0.1, n)
    return placed({"sqm": sqm, "age": age, "log_price": log_price}, u, v)


def in_money(rows):
    return rows.assign(price=np.exp(rows["log_price"]).round(-2)).drop(columns="log_price")


def policies(n=800):
    """Motor policies that claim twice as often in the eastern half."""
    rng = np.random.default_rng(0)
    u, v = rng.uniform(size=(2, n))
    years, age = rng.uniform(0.1, 1, n).round(2), rng.integers(18, 80, n)
    claims = rng.poisson(years * 0.8 * np.exp(0.7 * (u > 0.5) - 0.01 * (age - 40)))
    cost = np.round(rng.gamma(2 * claims, 400), 2)
    return placed({"age": age, "years": years, "claims": claims, "cost": cost}, u, v)


def agreement(labels, side):
    """The share of rows on which two regions match a yes/no division."""
    same = np.mean((labels == 0) == side)
    return max(same, 1 - same)


def attempt(action):
    """The result, or None if it was refused; and each warning and refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, said = action(), []
        except gsc.InputError as error:
            result, said = None, [str(error)]
    ours = [w for w in caught if issubclass(w.category, gsc.GeospclustWarning)]
    return result, said + [str(w.message) for w in ours]


def command(*words):
    """Whether the command succeeded; and each warning and refusal."""
    with redirect_stderr(heard := io.StringIO()):
        status = main([*map(str, words), "--progress=json"])
    events = [json.loads(text) for text in heard.getvalue().splitlines()]
    assert status in (0, 2), events[-1]
    return status == 0, [e["message"] for e in events if e["event"] in ("warning", "error")]


def fit_file(rows, folder, *flags):
    """The summary of ``geospclust fit``, or None if it was refused; and what it said."""
    rows.to_file(folder / "rows.gpkg")
    out = folder / "out"
    worked, said = command(
        "fit", folder / "rows.gpkg", *flags, "--jobs=1", "--outputs=model", "--out", out
    )
    return json.loads((out / "summary.json").read_text()) if worked else None, said


def told(said, cause):
    """Whether a warning or a refusal names the cause."""
    return any(re.search(cause, text, re.IGNORECASE) for text in said)


def pieces(fitted):
    return int(shapely.get_num_geometries(fitted.regions_.geometry.array).sum())


def slanted(n=600):
    """Sales whose border cuts across postcodes, and each one's postcode as a number."""
    rows = sales(n, jump=0)
    u, v = across(rows)
    rows["log_price"] += 0.4 * (u + 0.3 * v > 0.6)
    return rows, 2101 + cell(rows)


def whole(labels, postcode):
    return (pd.Series(labels).groupby(postcode.to_numpy()).nunique() == 1).all()


def square(n=200, seed=0):
    """Rows on a 10 km square, where the slope of ``a`` changes sign in the east."""
    rng = np.random.default_rng(seed)
    xy, a = rng.uniform(0, 10_000, (n, 2)), rng.normal(size=n)
    east = xy[:, 0] > 5000
    y = np.where(east, -2, 2) * a + 0.2 * rng.normal(size=n)
    points = gpd.points_from_xy(*(xy + np.array([500_000, 4_000_000])).T, crs=32633)
    return gpd.GeoDataFrame({"a": a, "y": y}, geometry=points), east, rng
