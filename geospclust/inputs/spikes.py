"""Values that many rows share, far from the rest: the 0 of a year that never came."""

from __future__ import annotations

import numpy as np

_MOST_SPIKES = 3
# The gap beside a spike is wider than the whole range of the other values. Where those have
# under this many levels it is wider in proportion, since doses such as 1, 10, 100 are no spike.
_MANY_LEVELS = 30


def _top_is_a_spike(ordered: np.ndarray) -> bool:
    rest = ordered[: np.searchsorted(ordered, ordered[-1])]
    count = len(ordered) - len(rest)
    if count < 2 or not len(rest):
        return False
    strays = min(count // 10, len(rest) // 100)  # a mistyped value or two must not bridge the gap
    rest = rest[strays : len(rest) - strays]
    gap, span = ordered[-1] - rest[-1], rest[-1] - rest[0]
    if not 0 < span < gap:
        return False
    distinct = np.unique(rest)
    middle = np.median(distinct)
    tail = (rest[-1] - middle) / (middle - rest[0])  # a long tail has wide gaps of its own
    return bool(gap > span * max(tail, _MANY_LEVELS / len(distinct)))


def find_spikes(known: np.ndarray, stand_ins: np.ndarray) -> list[float]:
    """The spikes among a covariate's values. What they leave still varies.

    ``stand_ins`` are spikes however few rows have them.
    """
    rest = np.sort(known[~np.isin(known, stand_ins)])
    if not len(rest) or rest[0] == rest[-1]:
        return []
    spikes = np.unique(stand_ins).tolist()
    for _ in range(_MOST_SPIKES):
        if _top_is_a_spike(rest):
            spikes.append(float(rest[-1]))
        elif _top_is_a_spike(-rest[::-1]):
            spikes.append(float(rest[0]))
        else:
            break
        rest = rest[rest != spikes[-1]]
    return sorted(spikes)
