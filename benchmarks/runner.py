"""Resumable studies. Each finished task is a line of JSON, so a stopped run picks up again."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score
from tqdm import tqdm

import geospclust as gsc
from geospclust.datasets import Simulation
from geospclust.validation.stability import matched

RUNS = Path(__file__).parent / "runs"
# Defaults were tuned on seeds under 100. Everything reported starts here.
FIRST_SEED = 5000

Task = dict[str, Any]


def _attempt(function: Callable[..., Task], task: Task) -> Task:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {"task": task, "result": function(**task)}


def run(function: Callable[..., Task], tasks: Iterable[Task], jobs: int = 1) -> pd.DataFrame:
    """One row for each task: its arguments and its results."""
    RUNS.mkdir(exist_ok=True)
    path, tasks = RUNS / f"{function.__name__}.jsonl", list(tasks)
    lines = path.read_text().splitlines() if path.exists() else []
    done = {json.dumps(line["task"]): line["result"] for line in map(json.loads, lines)}
    pending = [task for task in tasks if json.dumps(task) not in done]
    calls = (delayed(_attempt)(function, task) for task in pending)
    finished = Parallel(jobs, return_as="generator_unordered")(calls)
    for line in tqdm(finished, function.__name__, len(pending), disable=None):
        done[json.dumps(line["task"])] = line["result"]
        with path.open("a") as file:
            file.write(json.dumps(line, default=float) + "\n")
    return pd.DataFrame([task | done[json.dumps(task)] for task in tasks])


def seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def replications(usual: int, scale: float) -> int:
    return max(round(usual * scale), 2)


def fit(world: Simulation, seed: int, **settings: Any) -> gsc.SpatialClusterRegressor:
    """Fit with the true number of regions, unless told otherwise."""
    model = gsc.SpatialClusterRegressor(
        **{"n_regions": world.n_regions, "random_state": seed} | settings
    )
    return model.fit(world.train[[*world.features, "geometry"]], world.train["y"])


def accuracy(world: Simulation, mean: np.ndarray, labels: np.ndarray | None = None) -> Task:
    """ISE and, for a method with regions, misclassification and ARI at the test points."""
    found = {"ise": float(np.mean((mean - world.test["true_mean"]) ** 2))}
    if labels is not None:
        truth = world.test["true_region"].to_numpy()
        found["misclassified"] = float(np.mean(matched(labels, truth) != truth))
        found["ari"] = adjusted_rand_score(truth, labels)
    return found


def model_accuracy(world: Simulation, model: gsc.SpatialClusterRegressor) -> Task:
    found = accuracy(world, model.predict(world.test), model.predict_region(world.test))
    return found | {"k": model.n_regions_, "true_k": world.n_regions}


def with_error(values: pd.Series) -> str:
    """A mean with its Monte Carlo standard error."""
    return f"{values.mean():.3f} ({values.sem():.3f})" if values.notna().any() else ""


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
