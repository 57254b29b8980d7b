"""The stages of a fit, in order."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import torch

from geospclust.errors import counted, warn
from geospclust.inputs.response import Response
from geospclust.inputs.training import prepare
from geospclust.model.families import FAMILIES
from geospclust.model.likelihood import Likelihood
from geospclust.model.penalties import Penalties
from geospclust.model.problem import Problem
from geospclust.pipeline.neighbours import canonical_order, find_neighbours
from geospclust.pipeline.options import Options
from geospclust.pipeline.prediction import in_chunks
from geospclust.pipeline.result import Predictor, Result
from geospclust.runtime import Progress, portion
from geospclust.solvers.hard_labels import refit_hard_labels
from geospclust.solvers.selection import Job, choose
from geospclust.solvers.steps.solution import Solution
from geospclust.spatial import graphs
from geospclust.spatial.locations import LabelledPolygons, Locations
from geospclust.spatial.plausibility import check_places
from geospclust.spatial.polygons import points_across
from geospclust.spatial.projection import Projection

_FEWEST_ROWS = 3  # a region with fewer is as good as empty


@cache
def _versions() -> dict[str, str]:
    names = (
        "geospclust",
        "torch",
        "numpy",
        "scipy",
        "scikit-learn",
        "geopandas",
        "shapely",
        "pyproj",
    )
    return {name: metadata.version(name) for name in names}


def _problem(
    options: Options,
    response: Response,
    x: np.ndarray,
    s: np.ndarray,
    y: np.ndarray,
    offset: np.ndarray,
    neighbours: graphs.Neighbours,
) -> Problem:
    arrays = (x, s, (y - response.centre) / response.scale, offset / response.scale)
    x_, s_, y_, offset_ = (torch.as_tensor(a, device=options.device).contiguous() for a in arrays)
    weights = options.given["spatial_penalty"], options.given["balance_penalty"]
    penalties = Penalties.on_graph(neighbours.smoothing, *weights)
    return Problem(
        x_,
        s_,
        offset_,
        Likelihood(FAMILIES[response.family], y_),
        penalties,
        options.given["spatial_effect"],
    )


def _without_empty_regions(solution: Solution, problem: Problem) -> Solution:
    count = solution.gate.n_regions
    sizes = solution.gate.log_prob(problem.s).argmax(0).bincount(minlength=count)
    kept = (sizes >= _FEWEST_ROWS).nonzero()[:, 0]
    if len(kept) < count:
        warn(
            f"Removed {counted(count - len(kept), 'region')} that ended up empty, leaving "
            f"{len(kept)}. The data does not support {count}; try n_regions='auto'."
        )
    return solution.select(kept)


def _divide(
    options: Options,
    solution: Solution,
    locations: Locations,
    projection: Projection,
    fitted: np.ndarray,
) -> tuple[Solution, np.ndarray, LabelledPolygons | None]:
    """Label the located rows under the constraints, and number the regions by size.

    ``fitted`` gives the position, among the located rows, of each of the solver's rows.
    """
    problem, count = solution.design.problem, solution.gate.n_regions

    def gate(xy: np.ndarray) -> np.ndarray:
        return solution.gate.log_prob(problem.s.new_tensor(projection.standard(xy))).cpu().numpy()

    proposed, fit = gate(locations.xy).argmax(axis=0), np.zeros((count, len(locations.xy)))
    fit[:, fitted] = solution.estimate.log_density(problem).cpu().numpy()
    least = options.least_rows(len(proposed))
    labels, labelled_polygons = locations.divide(
        gate, proposed, fit, options.given["contiguous"], least
    )
    if (labels != proposed).any():
        solution = replace(solution, trained=None)
    by_size = np.argsort(-np.bincount(labels, minlength=count), kind="stable")
    renumber = np.argsort(by_size)
    if labelled_polygons is not None:
        labelled_polygons = replace(labelled_polygons, labels=renumber[labelled_polygons.labels])
    return (
        solution.select(torch.as_tensor(by_size, device=options.device)),
        renumber[labels],
        labelled_polygons,
    )


def _sampled_places(s: np.ndarray, locations: Locations, projection: Projection) -> np.ndarray:
    """One place from each cell of a coarse grid that holds a row, or the user's study area."""
    if locations.boundary is not None:
        s = np.vstack([s, projection.standard(points_across(locations.boundary))])
    cells = np.floor(s * 10).astype(np.int64) @ (2**20) ** np.arange(s.shape[1])
    return s[np.unique(cells, return_index=True)[1]]


def fit(options: Options, data: dict[str, Any], graph: Any, progress: Progress) -> Result:
    """Fit the model. ``data`` holds ``X``, ``y``, ``geometry``, ``boundary`` and ``offset``."""
    given = options.given
    progress("checking the input", 0)
    rows, locations, encoder, response = prepare(
        **data, family=given["family"], missing=given["missing"]
    )
    used, among_located = np.flatnonzero(rows.used), np.flatnonzero(rows.used[locations.located])
    xy, least = locations.xy[among_located], options.least_rows(len(locations.xy))
    order = canonical_order(xy, rows.observed[used])
    places = 1 + int(np.diff(xy[order], axis=0).any(axis=1).sum())
    projection = Projection.learn(xy[order], locations.crs, given["crs"])
    check_places(xy, projection, rows.geometry.index[used])
    counts = options.counts(len(used), least, len(locations.xy), places)

    progress("finding neighbours", 0.03)
    neighbours = find_neighbours(
        given["neighbors"], graph, rows, locations, projection.metres(xy), order
    )
    y, offset, s = (
        rows.observed[used[order]],
        rows.offset[used[order]],
        projection.standard(xy[order]),
    )
    centre, scale = FAMILIES[response.family].standardisation(y - offset)
    response = replace(response, centre=centre, scale=scale)
    problem = _problem(
        options, response, encoder.encode(rows.raw[used[order]]), s, y, offset, neighbours
    )

    job = Job(problem, options.solver, options.seed, given["n_jobs"])
    automatic = options.candidates is None
    selection, solution = choose(
        job, counts, given["selection"], least, automatic, portion(progress, 0.06, 0.8)
    )
    progress("fixing the borders", 0.8)
    solution = _without_empty_regions(solution, problem)
    solution, labels, labelled_polygons = _divide(
        options, solution, locations, projection, among_located[order]
    )
    progress("fitting the final experts", 0.85)
    own = torch.as_tensor(labels[among_located[order]], device=options.device)
    network = refit_hard_labels(problem, solution, own, job.rng(0, 1))
    del solution, problem, job

    predictor = Predictor(
        response,
        encoder,
        projection,
        locations.plane,
        network,
        labelled_polygons,
        _sampled_places(s, locations, projection),
    )
    progress("working out fitted values", 0.95)
    every_xy = np.full((len(rows.used), 2), np.nan)
    every_xy[locations.located] = locations.xy
    found = in_chunks(predictor, every_xy, rows.raw, rows.offset)
    return Result(
        predictor=predictor,
        rows=rows,
        boundary=locations.boundary,
        labels=found.labels,
        prob=found.prob.max(axis=1),
        fitted=found.mean,
        moran_graph=neighbours.moran.among(np.argsort(order)),
        graph_given=graph is not None,
        selection=selection,
        settings=given,
        seed=options.seed,
        versions=_versions(),
        notes=[],
        source={},
    )
