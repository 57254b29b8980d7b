"""Borders too intricate for the gate's networks, and regions too small or many for the search."""

import numpy as np
import pytest

import geospclust as gsc
from benchmarks.shapes import World, wave
from benchmarks.worlds import draw
from geospclust.solvers.borders import draws
from geospclust.solvers.borders.scan import cell_orders, hot_cells
from tests.helpers import (
    assert_partition,
    assert_polygons_follow_predictions,
    fit_world,
    halves,
    real_file,
    wrong,
)
from tests.helpers import fit as fit_rows


def tiles(s, rng):
    """A 9 by 9 grid of districts, dealt at random into three regions."""
    return rng.permutation(81)[(9 * s).astype(int) @ [9, 1]] % 3


@pytest.fixture(scope="module")
def jagged():
    world = World(tiles).draw(200, 3000)
    return world, fit_world(world)


def test_districts_are_followed_better_than_by_the_networks(jagged):
    world, model = jagged
    predictor = model._findings.result.predictor
    for rows, most in ((world.train, 0.06), (world.test, 0.1)):
        s = predictor.tensor(predictor.projection.standard(rows.get_coordinates().to_numpy()))
        smooth = predictor.network.gate.smooth_log_prob(s).argmax(0).numpy()
        found, before = (
            wrong(v, rows["true_region"]) for v in (model.predict_region(rows), smooth)
        )
        assert found < min(most, 0.7 * before)


def test_labels_polygons_and_a_saved_model_agree(jagged, tmp_path):
    world, model = jagged
    assert_partition(model, world.train)
    assert_polygons_follow_predictions(model)
    assert model.regions_.count_geometries().sum() < 40
    model.save(tmp_path / "m.gsc")
    back = gsc.load(tmp_path / "m.gsc")
    np.testing.assert_array_equal(back.predict_region_proba(world.train).argmax(1), model.labels_)
    np.testing.assert_array_equal(back.predict(world.test), model.predict(world.test))


def test_new_places_get_honest_probabilities_and_intervals(jagged):
    world, model = jagged
    prob = model.predict_region_proba(world.test)
    right = 1 - wrong(prob.argmax(1), world.test["true_region"])
    assert prob.max(1).mean() == pytest.approx(right, abs=0.03)
    assert 0.87 < world.test["y"].between(*model.predict_interval(world.test).T).mean() < 0.95
    assert model.diagnostics().loc["all", "rmse"] > 0.95 * 0.5  # the true noise


def test_a_row_does_not_choose_its_own_region_where_there_is_none():
    rows = halves(1500)[0].assign(y=np.random.default_rng(200).normal(size=1500))
    model = fit_rows(rows, 3)
    assert model.diagnostics().loc["all", "rmse"] > 0.96
    assert model.moran_.I > -0.04


def test_a_smooth_border_needs_no_votes(model):
    assert model._findings.result.predictor.network.gate.votes is None


def test_whole_states():
    real_file("ncovr.gpkg")
    world = draw("whole states", 200)
    assert wrong(fit_world(world).labels_, world.train["true_region"]) < 0.035


@pytest.mark.parametrize("n_regions", ["auto", 3])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Removed 1 region")
def test_a_region_that_the_search_cannot_see_is_grown(monkeypatch, n_regions):
    def with_enclave(s, rng):
        return np.where(np.hypot(*(s - 0.2).T) < 0.05, 2, wave(s, rng))

    monkeypatch.setattr(draws, "SEARCH_ROWS", 600)
    monkeypatch.setattr(draws, "CHAIN_ROWS", 600)

    def is_grown(seed):
        world = World(with_enclave).draw(seed, 6000)
        labels = fit_world(world, n_regions=n_regions).labels_
        inside = world.train["true_region"] == 2
        share = np.mean(labels[inside] == 2)
        return labels.max() == 2 and share > 0.85 and np.mean(labels[~inside] == 2) < 0.002

    # A sample this small finds about two in three. Without the scan it finds none.
    assert sum(map(is_grown, range(200, 210))) >= 4


@pytest.mark.slow
def test_more_regions_than_the_chains_offer(monkeypatch):
    monkeypatch.setattr(draws, "CHAIN_REGIONS", 3)
    model = fit_world(draw("five regions", 200, 1200), n_regions="auto")
    assert model.n_regions_ == 5
    assert model.selection_.loc[model.selection_["chosen"], "n_regions"].tolist() == [5]


@pytest.mark.slow
def test_dozens_of_regions_do_not_pass_for_a_drift():
    world = draw("25 regions", 200)
    model = fit_world(world, n_regions="auto")
    assert model.n_regions_ == 25
    assert wrong(model.labels_, world.train["true_region"]) < 0.02


def test_the_scan_finds_a_planted_slope_and_nothing_in_noise():
    rng = np.random.default_rng(200)
    s, x, noise = (
        rng.uniform(size=(20_000, 2)),
        rng.normal(size=(20_000, 3)),
        rng.normal(size=20_000),
    )
    assert hot_cells(cell_orders(s), x, noise.clip(-3, 3), 4) == []
    inside = np.hypot(*(s - 0.6).T) < 0.04
    assert (
        inside[
            hot_cells(cell_orders(s), x, (noise + 1.5 * inside * x[:, 1]).clip(-3, 3), 4)[0]
        ].mean()
        > 0.4
    )


def test_the_scan_finds_the_same_cells_in_any_size_of_batch(monkeypatch):
    rng = np.random.default_rng(201)
    s, x = rng.uniform(size=(5001, 2)), rng.normal(size=(5001, 2))
    residual = rng.normal(size=5001) + 3 * np.sin(12 * s).prod(axis=1)
    whole = hot_cells(cell_orders(s), x, residual, 50)
    monkeypatch.setattr("geospclust.solvers.borders.scan._BATCH", 7)
    batched = hot_cells(cell_orders(s), x, residual, 50)
    assert len(whole) > 5
    assert [rows.tolist() for rows in batched] == [rows.tolist() for rows in whole]
