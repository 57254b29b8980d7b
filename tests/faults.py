"""Tidy samples for the tests of untidy input, and ways to see what the package said of one.

Such a test first checks the tidy input, then asks for the same result from the untidy one.
"""

import re
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geospclust as gsc
from geospclust.cli import main

N = 300
CORNER = np.array([500_000, 4_500_000])
UTM = "EPSG:32610"


def sample(shapes, region, crs=UTM):
    """Rows whose slope on ``a`` is 2 in one region and -2 in the other."""
    a, b, noise = np.random.default_rng(1).normal(size=(3, len(shapes)))
    value = np.where(region, 2, -2) * a + b + 0.3 * noise
    return gpd.GeoDataFrame({"a": a, "b": b, "value": value}, geometry=shapes, crs=crs)


def scatter(n):
    """Places in the unit square, and which of them lie in its central district."""
    u, v = np.random.default_rng(0).uniform(size=(2, n))
    return u, v, np.hypot(u - 0.5, v - 0.5) < 0.35


def town(n=300):
    """Points in degrees, and their true regions."""
    u, v, central = scatter(n)
    return sample(shapely.points(-122.4 + 0.2 * u, 47.5 + 0.15 * v), central, 4326), central


def parcels(side=100):
    """Squares on a 20 by 20 grid of 100 m, and their true regions, split along a diagonal."""
    i, j = np.divmod(np.arange(400), 20)
    x, y = 500_000 + 100 * i, 5_200_000 + 100 * j
    return sample(shapely.box(x, y, x + side, y + side), i + j >= 20), i + j >= 20


def attributes(rows):
    return pd.DataFrame(rows.drop(columns="geometry"))


def flat(rows):
    return attributes(rows).assign(lon=rows.geometry.x, lat=rows.geometry.y)


def fit(rows, y="value", *, geometry=None, graph=None, offset=None, **settings):
    model = gsc.SpatialClusterRegressor(2, random_state=0, **settings)
    return model.fit(rows, y, geometry=geometry, graph=graph, offset=offset)


def fit_command(source, out, *options):
    usual = ["--target", "value", "--regions", "2", "--quiet", "--out", str(out)]
    assert main(["fit", str(source), *usual, *options]) == 0
    return gsc.load(out / "model.gsc")


def read_back(table, path, **options):
    if path.suffix == ".xlsx":
        table.to_excel(path, index=False)
    else:
        table.to_csv(path, index=False)
    return gsc.read_table(path, **options)


def attempt(action, cause):
    """The result, and whether an error or a warning of ours matched the pattern ``cause``."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gsc.GeospclustWarning)
        try:
            result = action()
        except gsc.InputError as error:
            if re.search(cause, str(error), re.IGNORECASE):
                return None, True
            raise
    said = [str(w.message) for w in caught if issubclass(w.category, gsc.GeospclustWarning)]
    return result, any(re.search(cause, text, re.IGNORECASE) for text in said)


def unremarked(action, cause):
    """The result for a tidy input, which must draw no such remark."""
    result, told = attempt(action, cause)
    assert not told
    return result


def covariates(model):
    return set(model.sensitivities()["feature"])


def assert_same_fit(model, clean):
    np.testing.assert_allclose(
        model.observations_["fitted"], clean.observations_["fitted"], atol=0.01
    )


def assert_same_rows(found, rows):
    assert found.crs is not None and found.crs.equals(rows.crs, ignore_axis_order=True)
    np.testing.assert_allclose(found.get_coordinates(), rows.get_coordinates(), rtol=0, atol=1e-5)
    np.testing.assert_allclose(found[["a", "b", "value"]], rows[["a", "b", "value"]])


def sales(n=N, seed=0):
    """Points in a 10 km square. The slope of ``a`` is 3 in its west half and -3 in its east."""
    rng = np.random.default_rng(seed)
    xy, (a, b, noise) = rng.uniform(0, 10_000, (n, 2)), rng.normal(size=(3, n))
    value = np.where(xy[:, 0] < 5000, 3, -3) * a + b + 0.3 * noise
    table = {"a": a, "b": b, "value": value}
    return gpd.GeoDataFrame(table, geometry=shapely.points(CORNER + xy), crs=32615)


def regressor(n_regions=2, **settings):
    return gsc.SpatialClusterRegressor(n_regions, random_state=0, **settings)
