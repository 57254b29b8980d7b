"""The paper's simulation tables: both solvers, its comparators and oracle, and other packages."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

import geospclust as gsc
from benchmarks import peers, published
from benchmarks.runner import Task, accuracy, fit, model_accuracy, run, seeds, with_error
from benchmarks.worlds import draw
from geospclust.datasets import Simulation
from geospclust.inputs.training import Given
from geospclust.runtime import one_thread
from geospclust.validation import comparators
from geospclust.validation.comparison import RIVALS, Rivals
from geospclust.validation.study import Study

COMPARATORS = (*RIVALS, "oracle")
PEERS = ("mgwr", "Skater_reg", "LightGBM")


def _comparator(world: Simulation, method: str, seed: int) -> Task:
    rows, n = pd.concat([world.train, world.test], ignore_index=True), len(world.train)
    study = Study.of(
        gsc.SpatialClusterRegressor(),
        Given(rows[[*world.features, "geometry"]], rows["y"]),
        seed,
    )
    rivals = Rivals(study, np.arange(n), np.arange(n, len(rows)), blocked=False)
    if method in ("global network", "GWR"):
        return accuracy(world, rivals.predict(method, world.n_regions))
    if method == "oracle":
        known, wanted = (
            torch.tensor(part["true_region"].to_numpy()) for part in (world.train, world.test)
        )
    else:
        known, wanted = comparators.kmeans_labels(
            rivals.problem, rivals.s, world.n_regions, rivals.rng
        )
    return accuracy(world, rivals.by_label(known, wanted), wanted.numpy())


def replication(design: str, n: int, method: str, seed: int) -> Task:
    world = draw(design, seed, n)
    if method in ("em", "annealed"):
        return model_accuracy(world, fit(world, seed, solver=method))
    if method == "mgwr":
        return accuracy(world, peers.mgwr_predict(world))
    if method == "Skater_reg":
        return accuracy(world, *peers.skater(world))
    if method == "LightGBM":
        train, test = (
            peers.with_coordinates(p[[*world.features, "geometry"]])
            for p in (world.train, world.test)
        )
        return accuracy(world, peers.lightgbm(1).fit(train, world.train["y"]).predict(test))
    with one_thread():
        return _comparator(world, method, seed)


def _tasks(
    methods: tuple[str, ...], reps: int, sizes: tuple[int, ...] = (300, 600, 1200)
) -> list[Task]:
    return [
        {"design": design, "n": n, "method": method, "seed": seed}
        for seed in seeds(reps)
        for design, n in published.CELLS
        for method in methods
        if n in sizes
    ]


def _by_cell(found: pd.DataFrame, method: str, measure: str, n: int | None = None) -> pd.Series:
    """Means and errors of one method, in the order of the paper's tables."""
    cells = found[found["method"] == method].groupby(["design", "n"])[measure].agg(with_error)
    return cells.reindex([cell for cell in published.CELLS if n in (None, cell[1])]).to_numpy()


def _figures(values: tuple[float, ...]) -> list[str]:
    return [f"{value:.3f}" for value in values]


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    reps = {"em": 50, "annealed": 10, "comparators": 5, "peers": 3}
    reps = {name: max(round(count * scale), 2) for name, count in reps.items()}
    tasks = _tasks(("em",), reps["em"]) + _tasks(("annealed",), reps["annealed"])
    tasks += _tasks(COMPARATORS, reps["comparators"]) + _tasks(PEERS, reps["peers"], (1200,))
    found = run(replication, tasks, jobs)
    cells = pd.DataFrame(published.CELLS, columns=["Design", "n"])

    means = found[found["method"] == "em"].groupby(["design", "n"])["ise"].mean()[published.CELLS]
    ratio = means.to_numpy() / published.ISE["proposed"]
    columns = {
        f"Default ({reps['em']} reps)": _by_cell(found, "em", "ise"),
        f"Annealed ({reps['annealed']} reps)": _by_cell(found, "annealed", "ise"),
        "Paper": _figures(published.ISE["proposed"]),
        "Default / paper": [f"{r:.2f}" for r in ratio],
    }
    overall = {"Design": "geometric mean", "Default / paper": f"{np.exp(np.log(ratio).mean()):.2f}"}
    yield "ise", pd.concat([cells.astype(str).assign(**columns), pd.DataFrame([overall])])

    columns = {}
    for method in COMPARATORS:
        columns |= {
            method: _by_cell(found, method, "ise"),
            f"paper's {method}": _figures(published.ISE[method]),
        }
    yield "comparators", cells.assign(**columns)

    designs = list(published.SIZES)
    rows = {f"ISE, {m}": _by_cell(found, m, "ise", 1200) for m in PEERS}
    for position, measure in enumerate(("misclassified", "ari")):
        label = "ARI" if position else "Misclassified"
        for method in ("em", "annealed", "Skater_reg", "k-means + networks"):
            rows[f"{label}, {method.replace('em', 'default')}"] = _by_cell(
                found, method, measure, 1200
            )
        for method, pairs in published.PARTITION.items():
            rows[f"{label}, paper's {method}"] = _figures(tuple(pair[position] for pair in pairs))
    yield (
        "partitions",
        pd.DataFrame.from_dict(rows, "index", columns=designs).reset_index(names="n = 1200"),
    )
