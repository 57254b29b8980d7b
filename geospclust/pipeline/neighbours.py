"""The fit's neighbour graph: built for the solver, and handed back to the user."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from geospclust.errors import InputError, collected_warnings
from geospclust.inputs.training import Rows
from geospclust.pipeline.result import Result
from geospclust.spatial import graphs
from geospclust.spatial.locations import Locations


def canonical_order(xy: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """One order for the used rows, which makes the answer independent of the file's."""
    order = xy[:, 0].argsort()
    if np.diff(xy[order, 0]).all():
        return order
    return np.lexsort((observed, xy[:, 1], xy[:, 0]))


def find_neighbours(
    rule: Any, graph: Any, rows: Rows, locations: Locations, points: np.ndarray, order: np.ndarray
) -> graphs.Neighbours:
    """The graph over the used rows, taken in ``order``."""
    ids = rows.geometry.index[rows.used][order]
    if graph is not None:
        return graphs.from_libpysal(
            graph, rows.geometry.index, np.flatnonzero(rows.used)[order], points[order]
        )
    tiles = locations.tiles if isinstance(rule, str) else None
    if tiles is not None:
        tiles = tiles[rows.used[locations.located]][order]
    return graphs.build(rule, points[order], tiles, ids)


def penalty_weights(result: Result) -> sparse.csr_array:
    """Over the used rows, in the input's order. They are rebuilt, which keeps saved files small."""
    kept, rows, xy = result.moran_graph.weights, result.rows, result.used_xy
    if result.graph_given:  # then every row is a site
        kept = kept[result.moran_graph.site][:, result.moran_graph.site]
        return kept / kept.max()
    order, points = canonical_order(xy, rows.observed[rows.used]), result.used_metres
    with collected_warnings():  # the fit has given them
        rule = result.settings["neighbors"]
        built = find_neighbours(rule, None, rows, result.locations, points, order).smoothing
    back = np.argsort(order)
    built = built[back][:, back]
    # A model of format version 1 does not say whose graph it has, but its edges do.
    if result.graph_given is None and ((built != 0) != (kept != 0)).nnz:
        return kept / kept.max()
    return built


def penalty_graph(result: Result) -> Any:
    """The smoothness penalty's weights as a libpysal ``Graph``. Unused rows are isolates."""
    from libpysal.graph import Graph

    index, used = result.rows.geometry.index, np.flatnonzero(result.rows.used)
    if not index.is_unique:
        raise InputError(
            "The index of X has repeats, which a libpysal Graph cannot have. Call "
            "reset_index(drop=True) and fit again."
        )
    edges = penalty_weights(result).tocoo()
    whole = sparse.csr_array((edges.data, (used[edges.row], used[edges.col])), (len(index),) * 2)
    return Graph.from_sparse(whole, index.to_flat_index())
