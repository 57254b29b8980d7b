"""The step at a border, its tests, and rows that share noise."""

from string import ascii_lowercase

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.spatial import KDTree

import geospclust as gsc
from benchmarks import real, steps
from geospclust.diagnostics.zone_test import holm
from tests.helpers import fit, halves, real_file

WEST, SOUTH, SIDE = 5e5, 5e6, 1e4


def sloping(step, n=1200, seed=200):
    """A level that rises steeply eastward, and by ``step(v)`` more across the middle."""
    rows, rng = halves(n, seed)[0], np.random.default_rng(seed + 1)
    u, v = (rows.get_coordinates().to_numpy() - (WEST, SOUTH)).T / SIDE
    rows["y"] = 8 * u + rows["a"] + step(v) * (u > 0.5) + rng.normal(0, 0.3, n)
    return rows, u, v


def given(rows, zones, **arguments):
    return gsc.SpatialClusterRegressor().fit(rows, "y", zones=zones, **arguments)


@pytest.fixture(scope="module")
def stepped():
    rows, u, _ = sloping(lambda v: -1)
    return given(rows, u > 0.5)


def test_the_step_is_signed_and_leaves_out_the_drift(stepped):
    (step, error), border = steps.signed_step(stepped), stepped.borders_.iloc[0]
    assert step == pytest.approx(-1, abs=3 * error) and error < 0.1
    assert border["jump"] == pytest.approx(abs(step), abs=error)  # which is what predictions do
    assert border["step_upper"] - border["step_lower"] == pytest.approx(3.92 * error, rel=0.01)
    assert border["real"] and border["p_value"] == pytest.approx(stepped.zone_test_.p_value, 0.5)


def test_the_test_of_two_zones_is_that_of_their_border_though_the_common_curve_misfits():
    rows, u, _ = sloping(lambda v: 0)
    rows["a"] = np.random.default_rng(202).standard_t(2, len(rows))
    rows["y"] += rows["a"]
    model = given(rows, u > 0.7)
    assert 0.001 < model.zone_test_.p_value == pytest.approx(model.borders_["p_value"][0], 0.002)


def test_the_picture_shows_the_step_as_a_gap(stepped):
    ax = stepped.plot("border")
    left, right = (line.get_xydata() for line in ax.lines[:2])
    assert left[:, 0].max() < 0 < right[:, 0].min() and "Step at the border" in ax.get_title()
    ends = [np.polyfit(*side.T, 1)[1] for side in (left, right)]
    assert ends[1] - ends[0] == pytest.approx(stepped.borders_["step"][0], abs=0.15)


@pytest.mark.slow
def test_the_report_on_given_zones_opens_with_the_step(stepped, tmp_path):
    stepped.report(tmp_path / "report.html")
    lead = (tmp_path / "report.html").read_text().split('class="lead">')[1].split("</p>")[0]
    assert lead.startswith("Crossing from region 0") and "No covariate clearly jumps" in lead
    assert "None of this shows what causes" in lead


def test_a_covariate_that_jumps_is_named_and_is_no_step():
    rows, u, _ = sloping(lambda v: 0)
    rows["a"] += 1.5 * (u > 0.5)
    rows["y"] += 1.5 * (u > 0.5)
    model = given(rows, u > 0.5)
    assert "The values of a jump there too" in model.summary().points["Step"]
    assert abs(model.borders_["step"][0]) < 3 * model.borders_["step_se"][0] < 0.4


def test_a_step_that_grows_along_its_border_is_followed():
    rows, u, _ = sloping(lambda v: 3 * v, 2500)
    model = given(rows, u > 0.5)
    along, sign = model.border_steps(), 1 if model.regions_["zone"][1] == "True" else -1
    truth = sign * 3 * (along.geometry.y - SOUTH) / SIDE
    assert truth.between(along["lower"], along["upper"]).mean() > 0.8
    assert np.abs(along["step"] - truth).median() < 0.2 and along.crs == rows.crs
    assert along["distance"].is_monotonic_increasing and 0.95 < along["distance"].max() / SIDE < 1.5
    narrow = model.border_steps(level=0.5)
    assert (narrow["upper"] < along["upper"]).all()


def test_only_the_border_with_a_step_is_real():
    rows, u, _ = sloping(lambda v: 1.5)
    model = given(rows, np.digitize(u, [0.25, 0.5, 0.75]))
    at = (model.borders_.centroid.x - WEST) / SIDE
    assert model.borders_["real"].tolist() == (np.abs(at - 0.5) < 0.05).tolist()


def test_holm_steps_down():
    assert holm(np.array([0.04, 0.001, np.nan, 0.015, 0.2])) == [False, True, False, False, False]
    assert holm(np.array([0.04, 0.001, 0.02])) == [True] * 3


def test_learned_borders_say_that_their_bounds_ignore_the_choice():
    rows, east = halves(400)
    model = fit(
        rows.assign(y=rows["a"] + 3 * east + rows["b"].sample(frac=1, random_state=0).values / 4),
        "auto",
    )
    assert abs(model.borders_["step"][0]) == pytest.approx(3, abs=0.3)
    assert "p_value" not in model.borders_ and "do not allow" in model.summary().points["Step"]


def test_one_region_has_no_steps_and_says_so(rows):
    model = fit(rows, 1)
    assert model.border_steps().empty and "step" in model.borders_
    with pytest.raises(gsc.InputError, match="no border to draw"):
        model.plot("border")
    with pytest.raises(gsc.InputError, match="along must be"):
        model.border_steps("sideways")


@pytest.mark.parametrize(
    ("line", "count"),
    [
        ("LINESTRING (0.5 -1, 0.5 2)", 2),
        ("LINESTRING (0.5 0.03, 0.5 0.97)", 2),
        ("MULTILINESTRING ((0.5 0, 0.5 1), (0.51 0.5, 1 0.5))", 3),
        ("LINESTRING (0.2 0.2, 0.8 0.2, 0.8 0.8, 0.2 0.8, 0.2 0.2)", 2),
    ],
)
def test_zones_may_be_lines_in_any_crs(line, count):
    rows, u, v = sloping(lambda v: 0, 300)
    lines = gpd.GeoSeries([shapely.from_wkt(line)], crs=rows.crs)
    model = given(rows, lines.affine_transform([SIDE, 0, 0, SIDE, WEST, SOUTH]).to_crs(4326))
    assert model.n_regions_ == count and set(model.regions_["zone"]) >= {"side 1", "side 2"}
    side = np.maximum(abs(u - 0.5), abs(v - 0.5)) < 0.3 if "0.8" in line else u < 0.5
    assert not set(model.labels_[side]) & set(model.labels_[~side])
    assert model.regions_.geometry[model.labels_].intersects(rows.geometry, align=False).all()


def test_a_line_that_divides_nothing_is_refused(rows):
    stub = shapely.LineString([(WEST + 4000, SOUTH + 4000), (WEST + 5000, SOUTH + 5000)])
    with pytest.raises(gsc.InputError, match="all the rows on one side"):
        given(rows, gpd.GeoSeries([stub], crs=rows.crs))


@pytest.mark.parametrize("data", ["noise", pytest.param("rough, plain", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_cuts_with_no_step_are_seldom_rejected(data):
    found = [steps.straight_cut(data, 0, seed) for seed in range(200, 216)]
    p, z = (np.array([each[name] for each in found]) for name in ("p", "z"))
    assert (p < 0.05).sum() <= 3 and 0.3 < p.mean() < 0.8 and 0.6 < np.sqrt(np.mean(z**2)) < 1.4


def patchy_slopes(seed, jump):
    """More slopes differ from block to block than can be given a drift. The first may jump."""
    rng = np.random.default_rng(seed)
    xy, x = rng.uniform(0, 1, (3000, 2)), rng.normal(size=(3000, 26))
    block = KDTree(rng.uniform(0, 1, (20, 2))).query(xy)[1]
    slopes, east = rng.normal(0.3, 0.1, (20, 26))[block], xy[:, 0] > 0.5
    y = (x * slopes).sum(axis=1) + jump * east * x[:, 0] + rng.normal(0, 0.5, 3000)
    points = gpd.points_from_xy(*(xy * SIDE + (WEST, SOUTH)).T, crs=32633)
    rows = gpd.GeoDataFrame(x, columns=[*ascii_lowercase], geometry=points).assign(y=y)
    return given(rows, east).zone_test_


@pytest.mark.slow
def test_patchy_slopes_are_no_border_and_do_not_hide_one():
    assert min(patchy_slopes(seed, 0).p_value for seed in range(200, 204)) > 0.005
    table = patchy_slopes(200, 1).table
    assert table["p_value"].idxmin() == "a" and table.loc["a", "p_value"] < 1e-4


@pytest.mark.slow
def test_a_cut_through_king_county_is_no_border():
    """Its slopes differ more from district to district than a drift and a rough field allow."""
    real_file("kc_house_data.csv")
    assert steps.straight_cut("King County", 0, 5003)["p"] > 0.005


def test_the_medicaid_step():
    real_file("medicaid.parquet")
    found = steps.medicaid_change()
    assert -10.3 < found["step"] < -7.9 and found["error"] < 0.5


def clustered(seed):
    """Forty tight clusters, each with luck of its own, on a map with no pattern."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(40), 20)
    xy = rng.uniform(0, SIDE, (40, 2))[group] + rng.normal(0, 150, (800, 2))
    a = rng.normal(size=40)[group]
    y = rng.normal(size=40)[group] + rng.normal(0, 0.5, 800)
    order = rng.permutation(800)
    points = gpd.points_from_xy(*(xy + np.array([WEST, SOUTH])).T, crs=32633)
    return gpd.GeoDataFrame({"a": a, "y": y, "village": group}, geometry=points).iloc[order]


def test_the_luck_of_groups_is_no_pattern_and_widens_bounds(tmp_path):
    rows = clustered(200)
    told = fit(rows, "auto", fit_arguments={"groups": "village"})
    assert told.verdict_.kind == "uniform" and list(told.feature_names_in_) == ["a"]
    assert fit(rows.drop(columns="village"), "auto").verdict_.kind != "uniform"
    assert told.sensitivities()["per_unit_se"][0] > 0.1
    told.save(tmp_path / "model.gsc")
    assert gsc.load(tmp_path / "model.gsc").verdict_ == told.verdict_


def test_a_relativity_is_as_uncertain_as_the_means_of_its_few_groups():
    rows, rng = halves(1200)[0], np.random.default_rng(200)
    group = rows.geometry.x.rank().sub(1).astype(int) // 200
    luck = np.array([-1, 1, 0, 1.5, -0.5, 0.5])
    rows["y"] = luck[group] + rng.normal(0, 0.2, 1200)
    model = gsc.SpatialClusterRegressor(varying="level")
    zones = model.fit(rows, "y", zones=group > 2, groups=group).regions_
    # Each zone has three means with a variance of one, and stands half their gap from the average.
    # Six means less two levels leave four degrees of freedom.
    error = np.sqrt(1 / 3 + 1 / 3) / 2
    assert (zones["rel_upper"] - zones["relativity"]).tolist() == pytest.approx(
        [stats.t.ppf(0.975, 4) * error] * 2, rel=0.06
    )


@pytest.mark.slow
def test_bounds_allow_for_there_being_few_groups():
    held = 0
    for seed in range(200, 260):
        rows, rng = halves(60, seed)[0], np.random.default_rng([seed, 1])
        group = rows.geometry.x.rank().sub(1).astype(int) // 15
        rows["y"] = rows["a"] + rng.normal(size=4)[group] + 0.5 * rng.normal(size=60)
        model = gsc.SpatialClusterRegressor(varying="level")
        found = model.fit(rows, "y", zones=group > 1, groups=group).regions_.iloc[0]
        held += found["rel_lower"] <= 0 <= found["rel_upper"]
    assert held >= 53


def test_the_step_is_right_when_the_zones_were_redrawn():
    """The line moved in 2021, and each row has the zone of its own year."""
    rows, rng = halves(400)[0], np.random.default_rng(200)
    rows["year"] = rng.integers(2018, 2024, len(rows))
    is_east = rows.geometry.x > np.where(rows["year"] > 2020, 503_500, 506_500)
    rows["y"] = rows["a"] + is_east + rng.normal(0, 0.1, len(rows))
    model = fit(rows, "auto", fit_arguments={"zones": is_east, "time": "year"})
    assert model.borders_["step"].abs().tolist() == pytest.approx([1], abs=0.07)


def test_folds_keep_groups_whole(rows):
    rows["strip"] = np.arange(len(rows)) % 15
    found = gsc.evaluate(gsc.SpatialClusterRegressor(1), rows, "y", groups="strip", cv=3)
    assert (found.predictions["fold"].groupby(rows["strip"]).nunique() == 1).all()


@pytest.mark.slow
def test_a_sham_treatment_by_strip_does_not_vary():
    real_file("lasrosas_1999.parquet")
    assert sum(steps.sham(True, seed)["varies"] for seed in range(200, 208)) <= 1


def test_groups_widen_the_bounds_of_a_treatment_whose_noise_the_fit_can_follow():
    real_file("lasrosas_1999.parquet")
    rows, rng = real.load("Las Rosas"), np.random.default_rng(200)
    strip = (rows.X["nitro"].diff() != 0).cumsum()

    def bounds(X, groups):
        model = gsc.SpatialClusterRegressor(1, random_state=200).fit(X, rows.y, groups=groups)
        effect = model.sensitivities().set_index("feature").loc["sham"]
        return effect["per_unit_lower"], effect["per_unit_upper"]

    shams = [rows.X.assign(sham=v[strip]) for v in rng.normal(size=(8, strip.max() + 1))]
    with pytest.warns(gsc.GeospclustWarning, match="strip trial"):
        grouped, alone = (np.array([bounds(X, by) for X in shams]) for by in (strip, None))
    wider = np.diff(grouped) / np.diff(alone)
    assert wider.min() > 0.999 and wider.max() > 1.2
    assert (grouped.prod(axis=1) < 0).sum() >= 7  # they hold the true effect, which is none


def test_a_treatment_set_by_strips_draws_a_warning():
    x, y = np.mgrid[:10, :30].reshape(2, -1)
    rows = gpd.GeoDataFrame(
        {"rate": x % 3, "y": np.random.default_rng(200).normal(size=300)},
        geometry=gpd.points_from_xy(WEST + 9 * x, SOUTH + 7 * y, crs=32633),
    )
    with pytest.warns(gsc.GeospclustWarning, match="strip trial: 'rate'.*groups"):
        fit(rows, 1)
    fit(rows, 1, fit_arguments={"groups": x})
    fit(rows.assign(geometry=rows.geometry.sample(frac=1, random_state=0).values), 1)


def test_the_slope_of_a_covariate_with_few_values_is_taken_between_them():
    rows, rng = halves(3000)[0], np.random.default_rng(200)
    rows["b"] = rng.choice(5, len(rows), p=[0.02, 0.05, 0.6, 0.25, 0.08])
    rows["y"] = np.array([0, 0.2, 1.5, 1.6, 3])[rows["b"]] + rng.normal(0, 0.1, len(rows))
    truth = np.gradient([0, 0.2, 1.5, 1.6, 3])[rows["b"]].mean()
    assert fit(rows, 1).local_effects()["b"].mean() == pytest.approx(truth, abs=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geospclust.GeospclustWarning")
@pytest.mark.parametrize("data", real.NAMES)
def test_maps_of_effects_agree_with_the_model_on_real_files(data):
    """Where a map says clearly that more lowers the response, more must not clearly raise it."""
    real_file("kc_house_data.csv")
    rows = real.load(data)
    some = rows.X.index[2 :: len(rows.X) // 7000 + 1]
    X, offset = rows.X.loc[some], {name: v[some] for name, v in rows.arguments.items()}
    model = gsc.SpatialClusterRegressor(1, spatial_effect="slopes", family=rows.family)
    local = model.fit(X, rows.y[some], **offset).local_effects()
    for name in local.columns.intersection(X.columns).drop("geometry"):
        more = X.assign(**{name: X[name] + (1 if X[name].nunique() < 15 else X[name].std() / 5)})
        change = model.predict(more, **offset) - model.predict(X, **offset)
        for sign in (-1, 1):
            clear = (sign * local[name] > 3 * local[f"{name}_se"]).to_numpy()
            assert clear.sum() < 30 or sign * change[clear].mean() > 0, name
    # Where it is a curve's bend that drifts, its mean slope varies less.
    spreads = sorted(
        np.ptp(local[name].quantile([0.03, 0.97])) / local[f"{name}_se"].median()
        for name in set(model.verdict_._drifting) & set(local)
    )
    assert all(spread > 1 for spread in spreads) and all(spread > 2 for spread in spreads[1:])
