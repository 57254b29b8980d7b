"""Labels that fit well and have short borders, by alpha-expansion (Boykov, Veksler, Zabih 2001)."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

_UNITS = 200  # whole numbers that the price of one link is rounded to, since flows are integers


def takers(
    links: np.ndarray, price: np.ndarray, labels: np.ndarray, gain: np.ndarray, label: int
) -> np.ndarray:
    """The cells that do best to take this label together, as a mask. It is a minimum cut.

    Each cell has its own ``gain`` by that, and each link its ``price`` while its ends differ.
    """
    count, (a, b) = len(labels), links
    most = np.bincount(links.ravel(), np.tile(price, 2), count)  # that a cell's links could change
    free = (labels != label) & (gain > -most)
    # A link's cost as it stands, and if only its first or its second end takes the label.
    now, first, second = price * [labels[a] != labels[b], labels[b] != label, labels[a] != label]
    both = free[a] & free[b]
    pull = np.minimum(gain, 2 * most)
    for end, alone in ((a, first), (b, second)):
        pull += np.bincount(end, np.where(both, now / 2, now - alone), count)
    cells, number = np.flatnonzero(free), np.cumsum(free) - 1
    source, sink, each = len(cells), len(cells) + 1, np.arange(len(cells))
    apart, wants = (price - now / 2)[both], pull[cells] > 0
    tails = np.r_[number[a[both]], number[b[both]], np.where(wants, source, each)]
    heads = np.r_[number[b[both]], number[a[both]], np.where(wants, each, sink)]
    room = np.rint(np.r_[apart, apart, np.abs(pull[cells])] * (_UNITS / price.min()))
    graph = sparse.csr_array((room.astype(np.int32), (tails, heads)), (sink + 1,) * 2)
    left = graph - maximum_flow(graph, source, sink).flow
    reached = breadth_first_order(left > 0, source, return_predecessors=False)[1:]
    return np.isin(np.arange(count), cells[reached])
