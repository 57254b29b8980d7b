"""Borders of real shapes, and regions that are very many or very small."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.jagged import JAGGED
from benchmarks.runner import Task, fit, replications, run, seeds, with_error
from benchmarks.worlds import draw
from geospclust.validation.stability import matched

_AUTOMATIC = ("25 regions", "0.3% enclave")


def jagged(design: str, seed: int) -> Task:
    world, start = draw(design, seed), time.perf_counter()
    model = fit(world, seed, **({"n_regions": "auto"} if design in _AUTOMATIC else {}))
    truth = world.train["true_region"].to_numpy()
    right = matched(model.labels_, truth) == truth
    found = {
        "seconds": time.perf_counter() - start,
        "k": model.n_regions_,
        "rows": 1 - right.mean(),
        "smallest": right[truth == np.bincount(truth).argmin()].mean(),
        "rmse": model.diagnostics().loc["all", "rmse"],
    }
    if not len(new := world.test):
        return found
    prob, truth = model.predict_region_proba(new), new["true_region"].to_numpy()
    return found | {
        "places": np.mean(matched(prob.argmax(axis=1), truth) != truth),
        "expected": 1 - prob.max(axis=1).mean(),
        "covered": new["y"].between(*model.predict_interval(new).T).mean(),
    }


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    tasks = [{"design": d, "seed": s} for s in seeds(replications(10, scale)) for d in JAGGED]
    rows = [
        {
            "World": design,
            "K": ", ".join(map(str, sorted(set(part["k"])))) + " (auto)" * (design in _AUTOMATIC),
            "Rows misclassified": with_error(part["rows"]),
            "Smallest region: rows right": f"{part['smallest'].mean():.0%}",
            "New places misclassified": with_error(part["places"]),
            "Expected from the probabilities": with_error(part["expected"]),
            "90% interval covers": with_error(part["covered"]),
            "In-sample RMSE": f"{part['rmse'].mean():.2f}",
            "Seconds": f"{part['seconds'].mean():.0f}",
        }
        for design, part in run(jagged, tasks, jobs).groupby("design", sort=False)
    ]
    yield "jagged", pd.DataFrame(rows)
