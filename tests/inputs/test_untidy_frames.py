"""Frames of other libraries, rows without labels, and covariates chosen by default."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely

import geospclust as gsc
from geospclust.inputs.features import choose_features
from geospclust.inputs.frames import split
from geospclust.inputs.training import Given, prepare
from geospclust.validation.study import Study
from tests.faults import (
    assert_same_fit,
    attributes,
    covariates,
    fit,
    fit_command,
    flat,
    parcels,
    regressor,
    sales,
    scatter,
    town,
)


@pytest.fixture(scope="module")
def clean():
    return fit(town()[0])


@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_a_polars_or_arrow_frame_keeps_its_column_names(clean, library):
    convert = pa.table if library == "arrow" else pytest.importorskip("polars").from_pandas
    rows = town()[0]
    X = convert(attributes(rows))
    for model in (
        fit(X, geometry=rows.geometry),
        fit(X.select(["a", "b"]), X["value"], geometry=rows.geometry),
    ):
        assert covariates(model) == {"a", "b"}
        assert_same_fit(model, clean)
    reordered = X.select(["value", "b", "a"])
    np.testing.assert_allclose(
        model.predict(reordered, geometry=rows.geometry), clean.predict(rows)
    )


def test_arrow_backed_columns_fit_like_numpy_ones():
    rows, i = town()[0], np.arange(300)
    rows = rows.assign(
        rooms=i * 7 % 5,
        wall=np.resize(["brick", "wood", "stone"], 300),
        sold=pd.Timestamp("2020-01-01") + pd.to_timedelta(i * 11 % 97, "D"),
        new=i % 4 == 0,
    )
    clean = rows.spclust.fit("value", n_regions=2, random_state=0)
    assert covariates(clean) == {"a", "b", "rooms", "wall", "sold", "new"}
    table = attributes(rows).convert_dtypes(dtype_backend="pyarrow")
    table["sold"] = table["sold"].astype(pd.ArrowDtype(pa.date32()))
    arrow = gpd.GeoDataFrame(table, geometry=rows.geometry)
    assert_same_fit(arrow.spclust.fit("value", n_regions=2, random_state=0), clean)
    np.testing.assert_allclose(clean.predict(arrow), clean.predict(rows))
    assert isinstance(arrow["a"].dtype, pd.ArrowDtype)


@pytest.mark.filterwarnings("ignore:No usable response")
def test_a_masked_response_is_a_gap():
    rows = town()[0]
    y = np.ma.masked_array(rows.pop("value"), np.arange(300) == 5)
    used = prepare(Given(rows, y), "gaussian", "warn").rows.used
    assert np.flatnonzero(~used).tolist() == [5]


# Pairing rows


def test_array_x_and_shuffled_series_y_are_paired_by_position():
    rows = sales().sample(frac=1, random_state=0)
    X, xy, y = rows[["a", "b"]].to_numpy(), rows.get_coordinates().to_numpy(), rows["value"]
    fitted = regressor().fit(X, y + rows["b"], geometry=xy, offset=rows["b"])
    score = fitted.score(X, y.to_numpy(), geometry=xy, offset=0)
    assert score > 0.9
    assert fitted.score(X, y, geometry=xy, offset=0) == score
    shifted = fitted.predict(X, geometry=xy, offset=y) - fitted.predict(X, geometry=xy, offset=0)
    np.testing.assert_allclose(shifted, y, atol=1e-9)


def test_validation_pairs_an_array_with_series_by_position():
    rows = sales().sample(frac=0.9, random_state=0)
    X, xy = rows[["a", "b"]].to_numpy(), rows.get_coordinates().to_numpy()
    study = Study.of(regressor(), Given(X, rows["value"], xy, offset=rows["b"]), 0)
    np.testing.assert_array_equal(study.rows.observed, rows["value"])
    np.testing.assert_array_equal(study.rows.offset, rows["b"])
    np.testing.assert_array_equal(study.splits(rows["a"] > 0)[1][1], np.flatnonzero(X[:, 0] > 0))


@pytest.mark.parametrize("fresh", [True, False], ids=["fresh_geometry", "labelled_geometry"])
def test_an_array_between_two_orders_is_reported(fresh):
    rows = sales().sample(frac=1, random_state=0)
    geometry = rows.geometry.reset_index(drop=True) if fresh else rows.geometry
    y = rows["value"] if fresh else rows["value"].sample(frac=1, random_state=1)
    with pytest.warns(gsc.GeospclustWarning, match="y and geometry .* different orders"):
        found = prepare(Given(rows[["a", "b"]].to_numpy(), y, geometry), "gaussian", "warn")
    np.testing.assert_array_equal(found.rows.observed, rows["value"])


def test_weights_of_a_score_are_matched_like_the_response(clean):
    rows = town()[0]
    weight = (rows["a"] > 1) * 1.0
    expected = clean.score(rows[weight > 0], "value")
    assert clean.score(rows, "value", weight.sample(frac=1, random_state=0)) == pytest.approx(
        expected
    )
    with pytest.raises(gsc.InputError, match="sample_weight has 299 rows"):
        clean.score(rows, "value", np.ones(299))
    with pytest.raises(gsc.InputError, match="missing in rows 4"):
        clean.score(rows, "value", weight.mask(rows.index == 4))


# Covariates chosen by default


def chosen(rows):
    return choose_features(*split(rows, None), ["value"], None)[0]


def test_a_measure_named_after_the_tract_is_a_covariate(tmp_path):
    table = flat(town()[0])
    table["tract_income"] = 60_000 + 9000 * table.pop("b")
    table.to_csv(tmp_path / "sites.csv", index=False)
    assert covariates(fit_command(tmp_path / "sites.csv", tmp_path / "out")) == {
        "a",
        "tract_income",
    }


def test_a_code_is_told_from_what_is_measured_by_it():
    measures = ["zipPopulation", "plz_einwohner", "rent_by_tract", "income_tract", "crime_index"]
    codes = ["zip", "ZIP5", "owner_zip_code", "census_tract", "code_postal", "index_right"]
    values = np.random.default_rng(200).integers(98_001, 98_099, 300)
    rows = town()[0].assign(**dict.fromkeys(measures + codes, values))
    assert chosen(rows) == ["a", "b", *measures]


def test_census_internal_points_are_not_covariates(tmp_path):
    rows, _ = parcels()
    inner = rows.centroid.to_crs(4269)
    census = rows.assign(
        INTPTLAT=inner.y.map("{:+011.7f}".format), INTPTLON=inner.x.map("{:+012.7f}".format)
    )
    census.to_crs(4269).to_file(tmp_path / "census.gpkg")
    assert covariates(fit_command(tmp_path / "census.gpkg", tmp_path / "out")) == {"a", "b"}


def test_degrees_of_any_name_are_known_on_a_projected_continent():
    u, v, _ = scatter(300)
    lon, lat = -124 + 55 * u, 26 + 22 * v
    rows = town()[0].set_geometry(shapely.points(lon, lat), crs=4269).to_crs(5070)
    commas = [f"{value:.4f}".replace(".", ",") for value in lon]
    assert chosen(rows.assign(breite=lat, laenge=commas, long_term=u[::-1])) == [
        "a",
        "b",
        "long_term",
    ]
