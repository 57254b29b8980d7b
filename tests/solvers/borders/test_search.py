"""What the search finds in planted worlds and in the real files. No case here is marginal."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch
from sklearn.metrics import adjusted_rand_score

from benchmarks import finding, real
from benchmarks.rough import ROUGH, Rough
from benchmarks.shapes import World, wave
from benchmarks.worlds import draw
from geospclust.datasets.simulated import smooth_field
from geospclust.model.problem import one_hot
from geospclust.solvers import solve
from tests.helpers import fit, fit_world, halves, real_file, slow, wrong
from tests.solvers.borders.other_rounding import varied

WIDE = 8  # log units by which a verdict must stand


@pytest.fixture(scope="module")
def stepped():
    world = Rough(step=4).draw(200, 700)
    return world, fit_world(world, n_regions="auto")


def test_a_step_is_found_in_a_rough_world(stepped):
    world, model = stepped
    assert (model.verdict_.kind, model.n_regions_) == ("borders", 2)
    assert model.verdict_.evidence == model.selection_["score"].max() > WIDE
    assert wrong(model.labels_, world.train["true_region"]) < 0.015


@pytest.mark.parametrize(
    "name", ["rough, t noise", *slow(*sorted(ROUGH.keys() - {"rough, t noise"}))]
)
def test_a_rough_world_has_no_border(name):
    verdict = fit_world(draw(name, 200, 700), n_regions="auto").verdict_
    assert verdict.kind == "drift" and verdict.evidence < -WIDE
    assert "No sharp border was found" in str(verdict)


@pytest.mark.filterwarnings("ignore::geospclust.GeospclustWarning")
@pytest.mark.parametrize("seed", [200, 201, 202])
def test_a_response_with_no_noise_and_no_border_gets_none(seed):
    rows = Rough().draw(seed, 700).train[["x1", "x2", "geometry"]]
    verdict = fit(rows.assign(y=rows["x1"] + rows["x2"] / 2), "auto").verdict_
    assert verdict.evidence < -WIDE


def test_the_order_of_rows_and_columns_changes_nothing(stepped):
    world, model = stepped
    rows = world.train.sample(frac=1, random_state=0)[["geometry", "y", *world.features[::-1]]]
    other = fit(rows, "auto")
    assert other.verdict_.evidence == pytest.approx(model.verdict_.evidence, abs=1e-4)
    assert adjusted_rand_score(other.labels_, model.labels_[rows.index]) > 0.98


@pytest.mark.slow
def test_a_step_of_the_least_size_is_about_where_finding_begins():
    rows = Rough().draw(200, 700).train.drop(columns=["true_region", "true_mean"])
    verdict = fit(rows, "auto").verdict_
    assert f"under about {verdict.least_step:.1f} in y could have been missed" in str(verdict)
    for times, count in ((0.4, 1), (2, 2)):
        step = times * verdict.least_step * (rows.geometry.y > 0.5)
        assert fit(rows.assign(y=rows["y"] + step), "auto").n_regions_ == count


@pytest.mark.parametrize("n_regions", ["auto", 5])
def test_jagged_regions_on_a_grid(n_regions):
    world = draw("jagged grid, noise 0.1", 200)
    model = fit_world(world, n_regions=n_regions)
    assert model.n_regions_ == 5
    assert adjusted_rand_score(model.labels_, world.train["true_region"]) > 0.93


@pytest.mark.parametrize("family", ["poisson", *slow("binomial", "gamma", "tweedie")])
def test_every_family_finds_a_step_and_invents_none(family):
    (rows, east), rng = halves(700), np.random.default_rng(200)
    trials = rng.integers(5, 30, 700)
    for step, count in ((0, 1), (1.5, 2)):
        eta = 0.3 * rows["b"] + 0.5 * np.sin(rows.geometry.y / 2000) + step * east - 1
        response = {
            "poisson": lambda eta: rng.poisson(trials * np.exp(eta)),
            "binomial": lambda eta: rng.binomial(trials, 1 / (1 + np.exp(-eta))),
            "gamma": lambda eta: rng.gamma(trials, np.exp(eta)),
            "tweedie": lambda eta: rng.gamma(2 * rng.poisson(trials * np.exp(eta) / 2)),
        }[family](eta)
        weights = {"sample_weight": trials}
        model = fit(rows.assign(y=response / trials), "auto", family=family, fit_arguments=weights)
        assert model.n_regions_ == count and abs(model.verdict_.evidence) > WIDE
    assert wrong(model.labels_, east) < 0.03


def test_each_places_own_level_in_a_panel_is_no_border():
    places, rng = halves(80)[0], np.random.default_rng(200)
    rows = places.loc[places.index.repeat(10)].reset_index(drop=True)
    rows["a"] = rng.normal(size=800)
    rows["y"] = rows["a"] + rng.normal(size=80).repeat(10) + 0.2 * rng.normal(size=800)
    assert fit(rows, "auto").verdict_.evidence < -WIDE


@pytest.mark.slow
def test_each_places_own_slope_in_a_panel_is_no_border():
    places, rng = halves(80)[0], np.random.default_rng(200)
    rows = places.loc[places.index.repeat(20)].reset_index(drop=True)
    rows["a"] = rng.normal(size=1600)
    rows["y"] = rng.normal(size=80).repeat(20) * rows["a"] + 0.2 * rng.normal(size=1600)
    assert fit(rows, "auto").n_regions_ == 1


def test_the_gap_between_two_transects_is_no_border():
    rng = np.random.default_rng(200)
    s = np.column_stack([np.arange(6).repeat(100) / 6, np.tile(np.linspace(0, 1, 100), 6)])
    rows = halves(600)[0].set_geometry(shapely.points(8000 * s + (5e5, 5e6)), crs=32633)
    rows["y"] = rows["a"] + 1.5 * smooth_field(rng, 0.2)(s) + 0.4 * rng.normal(size=600)
    assert fit(rows, "auto").verdict_.evidence < -WIDE


@pytest.mark.slow
def test_one_slope_that_jumps_is_found_beside_two_that_drift():
    worlds = [draw("drift, jump of 0.7", seed) for seed in range(200, 208)]
    found = [(fit_world(w, n_regions="auto").labels_, w.train["true_region"]) for w in worlds]
    assert sum(wrong(*pair) < 0.05 for pair in found) >= 5


@pytest.mark.filterwarnings("ignore::geospclust.GeospclustWarning")
def test_a_glaring_border_does_not_pass_for_a_noisy_district():
    real_file("lyme.parquet")
    rows = real.load("Lyme")
    model = rows.fit(0)
    assert model.verdict_.evidence > 10 + 2 * model.verdict_.evidence_se
    assert adjusted_rand_score(model.labels_, rows.whole["state"] == 25) == 1


def test_the_regions_shown_are_those_that_won_even_if_refining_loses_them(stepped, monkeypatch):
    world, finish = stepped[0], solve.finish

    def lost(*arguments):
        solution = finish(*arguments)
        everywhere = one_hot(torch.zeros(len(world.train), dtype=torch.long), 2)
        return replace(solution, gate=solve.labelled_gate(arguments[0], everywhere.log()))

    monkeypatch.setattr(solve, "finish", lost)
    assert wrong(fit_world(world, n_regions="auto").labels_, world.train["true_region"]) < 0.03


@pytest.mark.slow
def test_a_function_too_rich_for_curves_hides_no_region():
    assert fit_world(draw("oblique waves", 200), n_regions="auto").n_regions_ == 3


@pytest.mark.slow
def test_a_faint_border_is_found_in_many_rows():
    world = World(wave, lambda x, region, _: x[:, 0] * (1 + 0.5 * region)).draw(200, 14_000)
    assert fit_world(world, n_regions="auto").n_regions_ == 2


@pytest.mark.parametrize(("year", "on_lines"), [(2014, 0.65), (2015, 0.8), (2016, 0.8)])
def test_medicaid_has_borders_along_state_lines(year, on_lines):
    real_file("medicaid.parquet")
    rows = real.load(f"Medicaid {year}")
    model = rows.fit(0)
    found = finding.against_medicaid(rows, model.labels_)
    assert model.verdict_.evidence > 100
    assert found["followed"] > 0.6 and found["on_lines"] > on_lines


def test_steps_planted_along_state_lines_are_found_and_other_lines_are_not():
    real_file("ncovr.gpkg")
    rows = real.load("NCOVR")
    state = np.unique(rows.whole["STATE_NAME"], return_inverse=True)[1]
    raised = (np.random.default_rng(200).permutation(state.max() + 1) % 3 == 0)[state]
    model, pairs = replace(rows, y=rows.y + 30 * raised).fit(0), finding.neighbours(rows)
    drawn, planted, lines = (finding.divides(v, pairs) for v in (model.labels_, raised, state))
    assert drawn[planted].mean() > 0.8 and drawn[lines & ~planted].mean() < 0.05


@pytest.mark.filterwarnings("ignore::geospclust.GeospclustWarning")
@pytest.mark.parametrize("data", ["Medicaid 2015", "Quakes"])
def test_neither_order_nor_rounding_changes_a_real_verdict(data):
    real_file("medicaid.parquet")
    found = varied(data)
    assert found["same"] and found["moved"] < 0.1 and found["ari"] > 0.98


@pytest.mark.slow
def test_neither_order_nor_rounding_changes_the_score_of_borders_that_a_gate_draws():
    found = varied("five regions")
    assert found["k"] == 5 and found["moved"] < 0.01
