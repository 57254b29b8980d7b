"""The paper's simulation tables: both solvers, its comparators and oracle, and other packages."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

import geospclust as gsc
from benchmarks import peers, published
from benchmarks.runner import (
    Task,
    accuracy,
    fit,
    model_accuracy,
    replications,
    run,
    seeds,
    with_error,
)
from benchmarks.worlds import draw
from geospclust.datasets import Simulation
from geospclust.inputs.training import Given
from geospclust.parallel import on_cores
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
    fitted = Rivals(study, np.arange(n), np.arange(n, len(rows)), blocked=False)
    if method in ("global network", "GWR"):
        return accuracy(world, fitted.predict(method, world.n_regions))
    if method == "oracle":
        known, wanted = (
            torch.tensor(part["true_region"].to_numpy()) for part in (world.train, world.test)
        )
    else:
        known, wanted = comparators.kmeans_labels(
            fitted.problem, fitted.s, world.n_regions, fitted.rng
        )
    return accuracy(world, fitted.by_label(known, wanted), wanted.numpy())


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
    with on_cores():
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


def default(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    reps = replications(50, scale)
    found = run(replication, _tasks(("em",), reps), jobs)
    cells = pd.DataFrame(published.CELLS, columns=["Design", "n"])
    ratio = (
        found.groupby(["design", "n"])["ise"].mean()[published.CELLS].to_numpy()
        / published.ISE["proposed"]
    )
    columns = {
        f"ISE ({reps} reps)": _by_cell(found, "em", "ise"),
        "Paper": _figures(published.ISE["proposed"]),
        "Ratio": [f"{r:.2f}" for r in ratio],
        "Misclassified": _by_cell(found, "em", "misclassified"),
        "ARI": _by_cell(found, "em", "ari"),
    }
    overall = {"Design": "geometric mean", "Ratio": f"{np.exp(np.log(ratio).mean()):.2f}"}
    yield "ise", pd.concat([cells.astype(str).assign(**columns), pd.DataFrame([overall])])


def rivals(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    tasks = _tasks(("annealed",), replications(10, scale)) + _tasks(
        COMPARATORS, replications(5, scale)
    )
    found = run(replication, tasks + _tasks(PEERS, replications(3, scale), (1200,)), jobs)
    cells = pd.DataFrame(published.CELLS, columns=["Design", "n"])
    columns = {"annealed": _by_cell(found, "annealed", "ise")}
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
        for method in ("annealed", "Skater_reg", "k-means + networks"):
            rows[f"{label}, {method}"] = _by_cell(found, method, measure, 1200)
        for method, pairs in published.PARTITION.items():
            rows[f"{label}, paper's {method}"] = _figures(tuple(pair[position] for pair in pairs))
    yield (
        "partitions",
        pd.DataFrame.from_dict(rows, "index", columns=designs).reset_index(names="n = 1200"),
    )
