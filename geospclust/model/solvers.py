"""One fit for one number of regions, by either solver."""

from __future__ import annotations

import numpy as np

from geospclust.model.annealed import anneal
from geospclust.model.em import finish
from geospclust.model.problem import Problem
from geospclust.model.search import SEARCH_ROWS, Search
from geospclust.model.settings import EM, Annealed
from geospclust.model.solution import Solution
from geospclust.runtime import Progress, portion, silent


def solve(
    problem: Problem,
    count: int,
    settings: EM | Annealed,
    smooth: bool,
    rng: np.random.Generator,
    progress: Progress = silent,
) -> Solution:
    """Fit a gate and ``count`` experts."""
    if isinstance(settings, Annealed):
        return anneal(problem, count, settings, smooth, rng, progress)
    progress("searching for regions", 0)
    search = Search.run(problem, [count], smooth, rng)
    # With more rows than the search saw, drifting does what comparing starts would.
    member = (
        search.partition(count, settings, rng)
        if smooth or len(problem) <= SEARCH_ROWS
        else search.starts[count][0]
    )
    return finish(problem, search, member, settings, smooth, rng, portion(progress, 0.25, 1))
