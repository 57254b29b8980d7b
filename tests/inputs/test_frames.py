import numpy as np
import pandas as pd
import pytest

import geospclust as gsc
from geospclust.inputs import limits
from geospclust.inputs.encoding import Encoder
from tests.helpers import fit, halves, wrong

INDEXES = {
    "strings": pd.Index([f"r{i}" for i in range(300)], name="key"),
    "repeats": pd.Index(np.arange(300) // 3),
    "reversed": pd.RangeIndex(300)[::-1],
    "multi": pd.MultiIndex.from_product([range(100), ["x", "y", "z"]]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_results_keep_the_index_and_the_order(rows, model, kind, tmp_path):
    fit(rows.set_axis(INDEXES[kind])).save(tmp_path / "m.gsc")
    found = gsc.load(tmp_path / "m.gsc")
    pd.testing.assert_index_equal(found.observations_.index, INDEXES[kind])
    pd.testing.assert_index_equal(found.local_moran().index, INDEXES[kind])
    np.testing.assert_array_equal(found.labels_, model.labels_)


def test_a_shuffled_response_or_geometry_is_aligned(rows, model):
    geometry = {"geometry": rows.geometry.sample(frac=1, random_state=1)}
    found = fit(
        pd.DataFrame(rows[["a", "b"]]),
        y=rows["y"].sample(frac=1, random_state=0),
        fit_arguments=geometry,
    )
    np.testing.assert_array_equal(found.predict(rows), model.predict(rows))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: (r.drop(columns="y"), r["y"].set_axis(r.index + 1)), "different indexes"),
        (lambda r: (r.drop(columns="y"), r["y"].to_numpy()[1:]), "299 rows"),
        (lambda r: (r, r["y"]), "also among the covariates"),
        (lambda r: (r[["a", "b"]], r["y"]), "no geometry"),
        (lambda r: (r.assign(y=3.0), "y"), "one value"),
        (lambda r: (r.assign(y=r["y"] * 1e-170), "y"), "too little to compute with"),
        (lambda r: (r.iloc[:15], "y"), "Too few rows"),
        (lambda r: (r.iloc[:0], "y"), "Too few rows"),
        (lambda r: (r.iloc[:5], "y"), "at least 10. Add rows"),
        (lambda r: (r.assign(y=np.nan), "y"), "left to fit. No usable response in 300 rows"),
        (lambda r: (r.assign(y=r["y"].iloc[:5]), "y"), "left to fit. No usable response in 295"),
        (lambda r: (r.assign(geometry=r.geometry[:0]), "y"), "left to fit. No usable location"),
        (lambda r: (r, "yy"), "Did you mean 'y'"),
        (lambda r: (r.assign(note=[f"n{i}" for i in r.index]), "y"), "identifier or free text"),
        (lambda r: (r.assign(a=[*r["a"][1:].astype(str), "12 sqm"]), "y"), "'12 sqm'"),
        (lambda r: (r.assign(c=[[1]] * 300), "y"), "lists"),
        (lambda r: (r.assign(y=np.resize(["no", "yes"], 300)), "y"), "binomial"),
        (lambda r: (r.rename(columns={"b": "a"}), "y"), "repeat"),
    ],
)
def test_bad_data_is_refused(rows, change, message):
    X, y = change(rows)
    with pytest.raises(gsc.InputError, match=message):
        fit(X, y=y)


def test_limits_are_checked_at_once(rows, monkeypatch):
    wide = rows.join(pd.DataFrame(np.random.default_rng(0).normal(size=(300, 999))).add_prefix("c"))
    with pytest.raises(gsc.InputError, match="1,001 columns"):
        fit(wide)
    monkeypatch.setattr(limits, "MOST_ROWS", 299)
    with pytest.raises(gsc.InputError, match="limit of 299"):
        fit(rows)


def test_gaps_are_reported_and_no_row_is_lost(rows):
    rows.loc[1, "a"], rows.loc[2, "b"], rows.loc[3, "y"], rows.loc[4, "geometry"] = (
        np.nan,
        np.inf,
        np.nan,
        None,
    )
    with pytest.warns(gsc.GeospclustWarning) as caught:
        model = fit(rows)
    assert [str(w.message).split(".")[0] for w in caught] == [
        "No usable response in 1 row (3)",
        "No usable location in 1 row (4)",
        "Missing or infinite values in 'a' (1), 'b' (1); rows 1, 2",
    ]
    assert caught[0].filename.endswith("helpers.py")
    found = model.observations_
    assert (
        found.index[found["fitted"].isna()].tolist()
        == found.index[found["region"] < 0].tolist()
        == [4]
    )
    assert model.local_moran()["p_value"].isna().sum() == 2
    with pytest.raises(gsc.InputError, match="missing='warn'"):
        fit(rows, missing="raise")


def test_degenerate_covariates_do_no_harm():
    rows, east = halves()
    odd = rows.assign(
        same=7,
        twin=rows["a"] * 2,
        local=east * rows["b"],
        huge=rows["b"] * 1e37,
        spike=np.eye(300)[0] * 1e18,
    )
    with (
        pytest.warns(gsc.GeospclustWarning, match="never vary: 'same'"),
        pytest.warns(gsc.GeospclustWarning, match="collinear covariates: 'a', 'twin'; 'b', 'huge'"),
    ):
        model = fit(odd)
    assert wrong(model.labels_, east) < 0.02
    assert model.diagnostics().loc["all", "rmse"] < 0.3
    assert np.isfinite(model.sensitivities()["per_sd"]).all()


def test_no_covariates_finds_regions_by_level(tmp_path):
    rows, east = halves()
    model = fit(rows[["geometry"]].assign(y=5 * east + rows["a"]))
    assert wrong(model.labels_, east) < 0.02
    model.report(tmp_path / "report.html")


def test_every_type_of_covariate(rows):
    kind, flag, day = (
        np.resize(["x", "y", "z"], 300),
        np.arange(300) % 2 == 0,
        np.arange(300) * 7 % 101,
    )
    rows["y"] += 2 * (kind == "z") + flag + day / 50
    when = pd.Timestamp("2020-01-01", tz="CET") + pd.to_timedelta(day, "D")
    model = fit(
        rows.assign(
            kind=pd.Categorical(kind), flag=pd.array(flag), when=when, b=rows["b"].astype("Float32")
        )
    )
    assert model.diagnostics().loc["all", "rmse"] < 0.3
    as_text = rows.assign(
        kind=np.char.upper(kind),
        flag=np.where(flag, "yes", "no"),
        when=when.astype(str),
        b=rows["b"].astype(str),
    )
    np.testing.assert_allclose(model.predict(as_text), model.observations_["fitted"], atol=1e-4)
    with pytest.warns(gsc.GeospclustWarning, match=r"not seen in training \('new'\)"):
        unseen = model.predict(as_text.assign(kind="new"))
    assert np.mean(unseen - model.predict(as_text.assign(kind="x"))) == pytest.approx(
        2 / 3, abs=0.1
    )


def test_scaling_resists_outliers_and_straightens_skew():
    values = np.random.default_rng(0).normal(size=1000)
    table = pd.DataFrame({"spoilt": np.r_[values[1:], 1e9], "skewed": np.exp(1.5 * values)})
    encoder = Encoder.learn(table)
    x = encoder.encode(encoder.read(table))
    assert np.corrcoef(x[:-1, 0], values[1:])[0, 1] > 0.999
    assert np.corrcoef(x[:, 1], values)[0, 1] > 0.99
    assert np.abs(x).max() < 5
