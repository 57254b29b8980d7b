import esda
import numpy as np
import pytest
from libpysal.graph import Graph
from scipy import sparse, stats

from geospclust.diagnostics.moran import local_moran, moran
from geospclust.spatial.graphs import SiteGraph, nearest_sites

POINTS = np.random.default_rng(0).uniform(size=(600, 2))
GRAPH = nearest_sites(POINTS)


def test_residual_moran_equals_esda_on_an_ordinary_graph(model, rows):
    plain = esda.Moran(model.observations_["residual"], Graph.build_knn(rows, 8), permutations=0)
    found = model.moran_
    assert (found.I, found.expected, found.z, found.p_value) == pytest.approx(
        (plain.I, plain.EI, plain.z_rand, plain.p_rand)
    )


def test_a_graph_summed_in_pieces_gives_the_same_test(monkeypatch):
    monkeypatch.setattr("geospclust.diagnostics.moran._CHUNK_ROWS", 70)
    values = np.random.default_rng(200).normal(size=600)
    plain = esda.Moran(values, Graph.build_knn(POINTS, 8), permutations=0)
    assert moran(values, GRAPH).z == pytest.approx(plain.z_rand, rel=1e-12)


def test_the_test_is_two_sided_and_holds_its_level():
    rng = np.random.default_rng(1)
    assert (
        0.025
        < np.mean([moran(rng.standard_t(4, 600), GRAPH).p_value < 0.05 for _ in range(400)])
        < 0.08
    )
    # Noise pulled towards its neighbours' mean, and pushed away from it.
    noise = rng.normal(size=600)
    for sign in (1, -1):
        found = moran(noise + sign * 0.3 * (GRAPH.weights @ noise) / 8, GRAPH)
        assert sign * found.z > 2
        assert found.p_value == pytest.approx(2 * stats.norm.sf(abs(found.z)), rel=1e-6, abs=0)


@pytest.mark.parametrize("values", [np.ones(600), np.full(600, np.nan)])
def test_constant_or_missing_values_are_not_called_significant(values):
    assert np.isnan(moran(values, GRAPH).p_value)


def test_planted_spots_are_found_and_noise_gives_none():
    noise = np.random.default_rng(2).standard_t(3, 600)
    assert set(local_moran(noise, GRAPH, 0.05)["spot"]) == {"not significant"}
    hot, cold = (np.linalg.norm(POINTS - centre, axis=1) < 0.12 for centre in (0.25, 0.75))
    spots = local_moran(noise + 6 * hot - 6 * cold, GRAPH, 0.05)["spot"]
    assert np.mean(spots[hot] == "hot spot") > 0.6 < np.mean(spots[cold] == "cold spot")
    assert np.mean(spots[~hot & ~cold] == "not significant") > 0.95


def test_local_p_values_agree_with_conditional_permutation():
    values = np.random.default_rng(3).normal(size=600)
    scores = stats.norm.ppf(stats.rankdata(values) / 601)
    null = np.random.default_rng(4).choice(scores, (20_000, 8)).mean(axis=1)
    exact = [np.mean(np.abs(null) >= abs(lag)) for lag in GRAPH.weights @ scores / 8]
    np.testing.assert_allclose(local_moran(values, GRAPH, 0.05)["p_value"], exact, atol=0.025)


def test_an_island_gets_no_p_value():
    graph = sparse.csr_array(sparse.diags_array(1.0 * (np.arange(600) != 5)) @ GRAPH.weights)
    graph.eliminate_zeros()
    found = local_moran(POINTS[:, 0], SiteGraph(graph, GRAPH.site), 0.05).loc[5]
    assert np.isnan(found["p_value"])
    assert found["spot"] == "not significant"
