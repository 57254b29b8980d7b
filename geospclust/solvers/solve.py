"""One fit for one number of regions, by either solver."""

from __future__ import annotations

import numpy as np

from geospclust.model.problem import Problem
from geospclust.runtime import Progress, portion, silent
from geospclust.solvers.annealed import anneal
from geospclust.solvers.em.full_fit import finish
from geospclust.solvers.em.search import SEARCH_ROWS, Search
from geospclust.solvers.settings import EM, Annealed
from geospclust.solvers.steps.solution import Solution


def solve(
    problem: Problem,
    count: int,
    settings: EM | Annealed,
    rng: np.random.Generator,
    progress: Progress = silent,
) -> Solution:
    """Fit a gate and ``count`` experts."""
    if isinstance(settings, Annealed):
        return anneal(problem, count, settings, rng, progress)
    progress("searching for regions", 0)
    search = Search.run(problem, [count], rng)
    # With more rows than the search saw, reassignment does what comparing starts would.
    member = (
        search.partition(count, settings, rng)
        if problem.spatial_effect or len(problem) <= SEARCH_ROWS
        else search.starts[count][0]
    )
    return finish(problem, search, member, settings, rng, portion(progress, 0.25, 1))
