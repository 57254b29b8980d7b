import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from libpysal.weights import W
from scipy.sparse.csgraph import connected_components

import geospclust as gsc
from geospclust.spatial import graphs, places
from tests.helpers import fit, real_file, squares


def test_weights_decay_with_the_median_edge():
    points = np.array([[0.0, 0], [1, 0], [3, 0], [7, 0]])
    found = graphs.decaying(graphs.knn(points, 1), points).toarray()
    np.testing.assert_allclose(
        found[[0, 1, 2, 3], [1, 0, 1, 2]], np.exp(-((np.array([1, 1, 2, 4]) / 1.5) ** 2))
    )


def test_repeated_locations_are_each_others_neighbours():
    site = np.arange(60) // 12
    found = graphs.knn(np.column_stack([site, site]).astype(float))
    i, j = found.nonzero()
    assert len(i) == 480
    assert (i != j).all()
    assert (site[i] == site[j]).all()


def test_contiguity_sees_t_junctions_and_tells_queen_from_rook():
    shapes = np.array(
        [shapely.box(0, 0, 1, 3), shapely.box(1 + 1e-7, 1, 2, 2), shapely.box(2, 2, 3, 3)]
    )
    assert graphs.touching(shapes, rook=True).toarray().tolist() == [
        [0, 1, 0],
        [1, 0, 0],
        [0, 0, 0],
    ]
    assert graphs.touching(shapes, rook=False).sum(axis=1).tolist() == [1, 2, 1]


def test_tokyo_is_one_piece():
    shapes = places.cleaned(gpd.read_file(real_file("tokyo_mortality.gpkg")).geometry)
    assert connected_components(graphs.touching(shapes, rook=False))[0] == 1


def test_islands_are_named_and_linked():
    rows = squares()[0]
    rows.loc[0, "geometry"] = rows.translate(-500)[0]
    with pytest.warns(gsc.GeospclustWarning, match=r"1 row had no neighbour \(0\)"):
        assert fit(rows, neighbors="queen").local_moran()["p_value"].notna().all()


def test_a_distance_band_is_in_metres_whatever_the_crs():
    rows = squares()[0]
    band, rook = (
        fit(rows.to_crs(4326), neighbors=gsc.DistanceBand(110)),
        fit(rows, neighbors="rook"),
    )
    assert (
        band._findings.result.moran_graph.weights != rook._findings.result.moran_graph.weights
    ).nnz == 0


@pytest.mark.parametrize("kind", ["Graph", "W"])
def test_a_users_graph_is_aligned_by_id_and_left_alone(rows, model, kind):
    rows.index = pd.Index([f"id{i}" for i in range(300)])
    graph = Graph.build_knn(rows.sample(frac=1, random_state=0), 8)
    graph = graph if kind == "Graph" else W({i: list(js) for i, js in graph.neighbors.items()})
    found = fit(rows, fit_arguments={"graph": graph})._findings.result.moran_graph.weights
    assert (found != model._findings.result.moran_graph.weights).nnz == 0
    assert getattr(graph, "transformation", None) == "O" or graph.transform == "O"


def test_a_graph_that_cannot_be_aligned_is_refused(rows):
    graph = {"graph": Graph.build_knn(rows, 4)}
    with pytest.raises(gsc.InputError, match="not among the graph's ids"):
        fit(rows.set_axis(rows.index + 5), fit_arguments=graph)
    with pytest.raises(gsc.InputError, match="repeats"):
        fit(rows.set_axis(rows.index // 2), fit_arguments=graph)


@pytest.mark.parametrize("n", [300, 2500])
def test_point_graphs_are_libpysals_at_any_size(n):
    points = np.random.default_rng(200).uniform(size=(n, 2))
    assert (graphs.knn(points, 6) != Graph.build_knn(points, 6).sparse).nnz == 0
    assert (graphs.within(points, 0.03) != Graph.build_distance_band(points, 0.03).sparse).nnz == 0


def test_repeated_locations_have_libpysals_graph_of_the_distinct_places():
    points = np.random.default_rng(200).uniform(size=(200, 2))
    found = graphs.build(5, np.tile(points, (3, 1)), None, pd.RangeIndex(600)).moran
    assert (found.weights != Graph.build_knn(points, 5).sparse).nnz == 0


@pytest.mark.parametrize("rook", [True, False])
def test_contiguity_with_slivers_is_libpysals_without_them(rook):
    tidy = squares()[0].geometry
    shrunk = np.array(tidy.buffer(-1e-4, join_style="mitre").array)
    assert (graphs.touching(shrunk, rook) != Graph.build_contiguity(tidy, rook).sparse).nnz == 0


def test_the_penalty_graph_is_on_the_inputs_index(rows, tmp_path):
    rows = rows.set_axis([f"id{i}" for i in range(300)]).sample(frac=1, random_state=0)
    rows.loc["id7", "y"] = np.nan
    with pytest.warns(gsc.GeospclustWarning, match="id7"):
        model = fit(rows, crs=rows.crs)
    assert list(model.graph_.unique_ids) == list(rows.index)
    assert list(model.graph_.isolates) == ["id7"]
    edges = Graph.build_knn(rows.drop("id7"), 8).adjacency.index
    length = rows.geometry[edges.get_level_values(0)].distance(
        rows.geometry[edges.get_level_values(1)], align=False
    )
    expected = np.exp(-((length / length.median()) ** 2))
    np.testing.assert_allclose(model.graph_.adjacency[edges], expected, atol=1e-9)
    model.save(tmp_path / "m.gsc")
    assert gsc.load(tmp_path / "m.gsc").graph_.equals(model.graph_)


def test_a_users_graph_comes_back(rows):
    graph = Graph.build_knn(rows, 3)
    assert (fit(rows, fit_arguments={"graph": graph}).graph_.sparse != graph.sparse).nnz == 0
