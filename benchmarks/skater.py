"""Beside spreg's ``Skater_reg``, on the published grids and on the Medicaid border."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from benchmarks import finding, peers, real
from benchmarks.rough import FEWEST_CELLS, GRIDS
from benchmarks.runner import Task, replications, run, seeds, with_error
from benchmarks.worlds import draw
from geospclust.spatial.graphs import bridged

_REGIONS = (5, 15)  # its regions are each in one piece, so it needs more of them than we do


def _graph(pairs: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))


def skater_on_grid(design: str, seed: int) -> Task:
    world = draw(design, seed)
    rows, xy = world.train, world.train.get_coordinates().to_numpy()
    apart = np.abs(xy[:, None] - xy).sum(axis=2)
    rook = _graph(np.argwhere(np.isclose(apart, apart[apart > 0].min())).T, len(rows))
    data = rows["y"].to_numpy(), rows[world.features].to_numpy()
    labels = peers.skater_regions(rook, *data, world.n_regions, FEWEST_CELLS)
    return {"ari": adjusted_rand_score(rows["true_region"], labels)}


def skater_on_medicaid(year: int, count: int) -> Task:
    rows = real.load(f"Medicaid {year}")
    touching = _graph(finding.neighbours(rows), len(rows.y))
    points = rows.X.geometry.to_crs(5070).representative_point().get_coordinates().to_numpy()
    data = rows.y.to_numpy(float), rows.X.drop(columns="geometry").to_numpy(float)
    labels = peers.skater_regions(
        bridged(touching + touching.T, points), *data, count, FEWEST_CELLS
    )
    return finding.against_medicaid(rows, labels)


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    worlds = [(d, s) for d in GRIDS for s in seeds(replications(10, scale))]
    found = {
        name: run(
            finding.searched, [{"design": d, "given": given, "seed": s} for d, s in worlds], jobs
        )
        for name, given in (('`"auto"`', False), ("K given", True))
    }
    tasks = [{"design": d, "seed": s} for d, s in worlds]
    found["`Skater_reg`, K given"] = run(skater_on_grid, tasks, jobs)
    pattern = np.array([design.split()[0] for design, _ in worlds])
    table = {
        name: v["ari"].groupby(pattern, sort=False).apply(with_error) for name, v in found.items()
    }
    yield "grids", pd.DataFrame(table).reset_index(names="ARI")

    tasks = [{"year": year, "count": k} for year in (2014, 2015, 2016) for k in _REGIONS]
    theirs = run(skater_on_medicaid, tasks, jobs)
    columns = {
        "Year": theirs["year"],
        "Regions given": theirs["count"],
        "Known border followed": theirs["followed"].map("{:.0%}".format),
        "Drawn border on state lines": theirs["on_lines"].map("{:.0%}".format),
    }
    yield "skater-medicaid", pd.DataFrame(columns)
