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


def canonical_order(xy: np.ndarray, rows: Rows, is_legacy: bool = False) -> np.ndarray:
    """One order for the used rows, which makes the answer independent of the file's.

    They go by place, then by response, and then by all else that they hold.
    """
    order = xy[:, 0].argsort()
    if np.diff(xy[order, 0]).all():
        return order
    keys = [rows.observed[rows.used], xy[:, 1], xy[:, 0]]
    order = np.lexsort(keys)
    same = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
    tied = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    if len(tied) and not is_legacy:
        at = np.flatnonzero(rows.used)[order[tied]]
        values = np.nan_to_num(rows.raw[at])
        values = values[:, values.sum(axis=0).argsort()]  # whatever the columns' order
        rest = [v[at] for v in (rows.offset, rows.weight, rows.cluster) if v is not None]
        run = np.r_[0, np.cumsum(~same)][tied]
        order[tied] = order[tied][np.lexsort([*rest, *values.T, run])]
    return order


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
    order, points = canonical_order(xy, rows, result.is_legacy), result.used_metres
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
