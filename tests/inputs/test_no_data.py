import numpy as np
import pandas as pd
import pytest

import geospclust as gsc
from geospclust.inputs.no_data import blank_no_data
from tests.faults import fit, flat, town

RNG = np.random.default_rng(200)
HEIGHTS, INCOMES = RNG.normal(500, 50, 300), RNG.lognormal(11, 0.6, 300).round()
YEARS, TAIL = RNG.integers(1900, 2016, 300), RNG.lognormal(5, 1, 300).round()
HOLES = np.arange(300) % 100 == 7


def holed(values, value, name="v"):
    return pd.DataFrame({name: np.where(HOLES, value, values)})


@pytest.mark.parametrize(
    ("values", "value"),
    [
        *((HEIGHTS, v) for v in (-9999, -999, -99, -32768, 9999, 99999, -999.25, -(2**31))),
        *((HEIGHTS, v) for v in (-3.4028235e38, 3.4e38, -1.7976931348623157e308, 9.96921e36)),
        (HEIGHTS.astype("float32"), np.float32(-9999.9)),
        (INCOMES, -666666666),
        (INCOMES, -999),
        (YEARS, 9999),
        (YEARS % 6, 999),
    ],
)
def test_a_stand_in_far_from_the_rest_becomes_missing(values, value):
    table = holed(values, value)
    with pytest.warns(gsc.GeospclustWarning, match=r"'v' .* 3 rows \(7, 107, 207\).*no_data=\[\]"):
        found = blank_no_data(table, None)["v"]
    np.testing.assert_array_equal(found.isna(), HOLES)
    np.testing.assert_array_equal(found[~HOLES], values[~HOLES])
    assert found.dtype.kind == table["v"].dtype.kind
    assert table["v"].notna().all()


def test_two_stand_ins_do_not_hide_each_other():
    table = pd.DataFrame({"v": [*HEIGHTS, -9999, -32768, -3.4e38]})
    with pytest.warns(gsc.GeospclustWarning, match="3 rows"):
        assert blank_no_data(table, None)["v"].count() == 300


@pytest.mark.parametrize(
    "table",
    [
        holed(100 * (HEIGHTS - 500), -9999),
        holed(TAIL, 9999),
        holed(TAIL, 999),
        holed(INCOMES, 9999),
        holed(np.resize([199, 299, 499, 999, 1499], 300), 9999),
        holed(YEARS % 20, 999, "land_use_code"),
        holed(np.zeros(300), 999),
        pd.DataFrame({"v": [120, 250, 999]}),
    ],
    ids=["own size", "tail", "within", "low", "price", "code", "fee", "few rows"],
)
def test_a_real_value_is_kept_without_a_word(table):
    pd.testing.assert_frame_equal(blank_no_data(table, None), table)


def test_declared_values_alone_are_blanked():
    table = pd.DataFrame(
        {
            "whole": [2**60 + 1, -1, -9999],
            "small": np.array([1, 255, 3], dtype="uint8"),
            "single": np.array([1.5, -99.9, -9999], dtype="float32"),
            "limit": [1.5, -3.4028234663852886e38, 3.4028234663852886e38],
            "depth": ["1.5", "ND", "2"],
            "use": pd.Categorical(["shop", "-1", "farm"]),
            "code": ["0255", "255", "0001"],
        }
    )
    found = blank_no_data(table, [-1, "255", -99.9, -3.4e38, "ND"])
    assert found.isna().to_numpy().tolist() == [[False] * 7, [True] * 7, [False] * 7]
    assert found["whole"].dropna().tolist() == [2**60 + 1, -9999]
    assert found["depth"].dropna().tolist() == [1.5, 2]
    assert found["code"].dropna().tolist() == ["0255", "0001"]


def test_an_empty_list_keeps_everything_and_geometry_is_left_alone():
    rows = town()[0].assign(v=holed(HEIGHTS, -9999)["v"])
    assert blank_no_data(rows, []).equals(rows)
    found = blank_no_data(rows, -9999)
    assert found["v"].count() == 297
    assert found.crs == rows.crs and found.geometry.equals(rows.geometry)


@pytest.mark.parametrize("no_data", [True, {"v": 1}, [None], [[1]], b"x", object()])
def test_other_declarations_are_refused(no_data):
    with pytest.raises(gsc.InputError, match="no_data must be"):
        blank_no_data(holed(HEIGHTS, 0), no_data)


@pytest.mark.parametrize("suffix", ["csv", "gpkg"])
def test_a_real_minus_9999_that_was_declared_is_fitted(tmp_path, suffix):
    rows, path = town()[0], tmp_path / f"t.{suffix}"
    rows.loc[7, "value"] = -9999
    if suffix == "csv":
        flat(rows).to_csv(path, index=False)
    else:
        rows.to_file(path)
    table = gsc.read_table(path, no_data=[])[["a", "b", "value", "geometry"]]
    assert fit(table).observations_["observed"][7] == -9999
