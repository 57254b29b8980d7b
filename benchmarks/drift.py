"""Maps of effects, and the bounds on effects."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.drifting import CONSTANT
from benchmarks.runner import Task, fit, replications, run, seeds
from benchmarks.worlds import draw

_SURFACES = ("MGWR surfaces", "random slopes")


def local_slopes(design: str, method: str, seed: int) -> Task:
    world = draw(design, seed, 800)
    truth = world.train.filter(like="true_x").to_numpy()
    if method == "geospclust":
        fit(draw(design, 0, 100), 0, spatial_effect="slopes").local_effects()  # imports
    start = time.process_time()
    if method == "MGWR":
        slopes, errors = peers.multiscale_slopes(world)
    else:
        found = fit(world, seed, spatial_effect="slopes").local_effects()
        slopes, errors = found[world.features].to_numpy(), found.filter(like="_se").to_numpy()
    return {
        "seconds": time.process_time() - start,
        "rmse": np.sqrt(np.mean((slopes - truth) ** 2)),
        "covered": np.mean(np.abs(slopes - truth) < 1.96 * errors),
    }


def bounds(design: str, seed: int) -> Task:
    world = draw(design, seed)
    model = fit(world, seed, spatial_effect=False if design in CONSTANT else "slopes")
    truth = world.train.filter(like="true_x").to_numpy()
    if design in CONSTANT:
        table = model.sensitivities()
        error, half = table["per_unit"] - truth[0], table["per_unit_upper"] - table["per_unit"]
    else:
        found = model.local_effects()
        error, half = found[world.features] - truth, 1.96 * found.filter(like="_se").to_numpy()
    error = np.abs(np.asarray(error))
    return {"covered": np.mean(error < half), "half": np.mean(half), "squared": np.mean(error**2)}


def _slopes(scale: float, jobs: int) -> pd.DataFrame:
    tasks = [
        {"design": d, "method": m, "seed": s}
        for s in seeds(replications(2, scale))
        for d in _SURFACES
        for m in ("geospclust", "MGWR")
    ]
    means = run(local_slopes, tasks, jobs).groupby(["method", "design"]).mean()
    ours, theirs = means.loc["geospclust"], means.loc["MGWR"]
    columns = {
        "RMSE": ours["rmse"].map("{:.3f}".format),
        "MGWR's": theirs["rmse"].map("{:.3f}".format),
        "Ratio": (ours["rmse"] / theirs["rmse"]).map("{:.2f}".format),
        "95% bounds cover": ours["covered"].map("{:.0%}".format),
        "MGWR's cover": theirs["covered"].map("{:.0%}".format),
        "Time ÷ MGWR's": (ours["seconds"] / theirs["seconds"]).map("{:.3f}".format),
    }
    return pd.DataFrame(columns).reset_index(names="World")


def _bounds(scale: float, jobs: int) -> pd.DataFrame:
    tasks = [{"design": d, "seed": s} for d in CONSTANT for s in seeds(replications(30, scale))]
    local = (*_SURFACES, "drift, correlated covariates")
    tasks += [{"design": d, "seed": s} for d in local for s in seeds(replications(6, scale))]
    groups = run(bounds, tasks, jobs).groupby("design", sort=False)
    means = groups.mean()
    columns = {
        "Bounds on": ["average effects" if d in CONSTANT else "local effects" for d in means.index],
        "Replications": groups.size(),
        "Cover": means["covered"].map("{:.0%}".format),
        "Width": (means["half"] / (1.96 * np.sqrt(means["squared"]))).map("{:.2f}".format),
    }
    return pd.DataFrame(columns, means.index).reset_index(names="World")


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "bounds", _bounds(scale, jobs)
    yield "local-slopes", _slopes(scale, jobs)
