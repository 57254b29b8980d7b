"""Small worlds and checks that many tests share."""

import os
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

import geospclust as gsc
from geospclust.validation.stability import matched

ROOT = Path(__file__).parent.parent
LEAFLET = Path(os.environ.get("GEOSPCLUST_LEAFLET", "/usr/share/javascript/leaflet"))
HOSTILE = "<img src=x onerror=alert(1)> \"q\" 'q' `b` {{ 6*7 }} ${6*7} $a_{$ \\ </script>"


def real_file(name):
    if "GEOSPCLUST_DATA" not in os.environ:
        pytest.skip("needs the real files: see make test-slow")
    return Path(os.environ["GEOSPCLUST_DATA"]).absolute() / name


def halves(n=300, seed=0, noise=0.2):
    """A 10 km square whose west has y = 2a + b and whose east has y = -2a + b. Also the truth."""
    rng = np.random.default_rng(seed)
    u, (a, b) = rng.uniform(size=(n, 2)), rng.normal(size=(2, n))
    east = (u[:, 0] > 0.4).astype(int)
    y = np.where(east, -2, 2) * a + b + noise * rng.normal(size=n)
    points = gpd.points_from_xy(*(u * 10_000 + (500_000, 5_000_000)).T, crs=32633)
    return gpd.GeoDataFrame({"a": a, "b": b, "y": y}, geometry=points), east


def squares(side=14, seed=0):
    """The same world on a grid of polygons."""
    rows, _ = halves(side**2, seed)
    i, j = np.divmod(np.arange(side**2), side)
    east = (i >= 0.4 * side).astype(int)
    rows["y"] = np.where(east, -2, 2) * rows["a"] + rows["b"] + np.sin(np.arange(side**2) * 7.7) / 4
    x, y = 500_000 + 100 * i, 5_000_000 + 100 * j
    return rows.set_geometry(shapely.box(x, y, x + 100, y + 100), crs=32633), east


def write_raster(path, cells, size=200, corner=(500_000, 5_010_000), crs=32633, **more):
    """By default, 50 by 50 cells cover the square of ``halves``."""
    cells = cells.reshape(-1, *cells.shape[-2:])
    count, height, width = cells.shape
    grid = rasterio.transform.from_origin(*corner, size, size)
    nodata = more.pop("nodata", None)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, grid, cells.dtype, nodata
    ) as f:
        f.write(cells)
        for name, value in more.items():
            setattr(f, name, value)
    return path


def fit(rows, n_regions=2, *, y="y", fit_arguments=None, **settings):
    model = gsc.SpatialClusterRegressor(n_regions, **{"random_state": 0} | settings)
    return model.fit(rows, y, **(fit_arguments or {}))


def fit_world(world, **settings):
    return fit(
        world.train[[*world.features, "y", "geometry"]], **{"n_regions": world.n_regions} | settings
    )


def wrong(labels, truth):
    truth = np.asarray(truth)
    return np.mean(matched(labels, truth) != truth)


def assert_partition(model, rows):
    """Valid polygons that do not overlap, in the input's CRS, each holding its own rows."""
    shapes = np.array(model.regions_.geometry.array)
    assert model.regions_.crs == rows.crs
    assert shapely.is_valid(shapes).all()
    assert set(model.regions_.geom_type) <= {"Polygon", "MultiPolygon"}
    assert shapely.union_all(shapes).area == pytest.approx(shapely.area(shapes).sum(), rel=1e-7)
    located = model.labels_ >= 0
    assert shapely.intersects(shapes[model.labels_[located]], rows.geometry.array[located]).all()


def assert_polygons_follow_predictions(model):
    regions = model.regions_
    west, south, east, north = regions.total_bounds
    xy = np.random.default_rng(0).uniform((west, south), (east, north), (6000, 2))
    inside = np.array([shapely.contains_xy(shape, *xy.T) for shape in regions.geometry])
    held = inside.any(axis=0)
    assert np.mean(model.predict_region(xy[held]) == inside.argmax(axis=0)[held]) >= 0.995


def slow(*values):
    """Cases of a test that ``make test`` leaves to ``make test-slow``."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]
