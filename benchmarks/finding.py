"""The score for borders: what it finds in real files, and what it invents."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely
from sklearn.metrics import adjusted_rand_score

from benchmarks import real
from benchmarks.drifting import BORDERLESS, ONE_BORDER
from benchmarks.rough import GRIDS, ROUGH, ROUGH_BORDER
from benchmarks.runner import Task, fit, replications, run, seeds
from benchmarks.shapes import ONE_REGION
from benchmarks.worlds import draw, family_of
from geospclust.spatial.nearest import nearest_others

_UNIFORM = (*ONE_REGION, "overdispersed, one region", "binomial, one region")


def neighbours(rows: real.Real) -> np.ndarray:
    """Pairs of rows, ``(2, pairs)``: polygons that touch, or each point and its five nearest."""
    shapes = rows.X.geometry.to_numpy()
    if shapely.get_dimensions(shapes[0]) == 2:
        pairs = shapely.STRtree(shapes).query(shapes, "intersects")
        return pairs[:, pairs[0] < pairs[1]]
    near = nearest_others(shapely.get_coordinates(shapes), 5)[1]
    return np.stack([np.repeat(np.arange(len(near)), 5), near.ravel()])


def divides(labels: object, pairs: np.ndarray) -> np.ndarray:
    return np.not_equal(*np.asarray(labels)[pairs])


def against_medicaid(rows: real.Real, labels: np.ndarray) -> Task:
    pairs = neighbours(rows)
    drawn = divides(labels, pairs)
    return {
        "followed": drawn[divides(rows.whole["expanded"], pairs)].mean(),
        "on_lines": divides(rows.whole["state"], pairs)[drawn].sum() / max(drawn.sum(), 1),
    }


def least_step(data: str) -> Task:
    return {"step": real.load(data).fit(0).verdict_.least_step}


def across_the_middle(data: str, step: float, seed: int) -> Task:
    """A step along a straight line through the middle of the rows, in a random direction."""
    rows, angle = real.load(data), np.random.default_rng(seed).uniform(0, 2 * np.pi)
    places = rows.X.geometry.to_crs(3857).representative_point().get_coordinates().to_numpy()
    along = places @ [np.cos(angle), np.sin(angle)]
    side = along > np.median(along)
    return {
        "found": adjusted_rand_score(side, replace(rows, y=rows.y + step * side).fit(0).labels_)
        > 0.5
    }


def _least_steps(scale: float, jobs: int) -> pd.DataFrame:
    files, some = ("NCOVR", "Las Rosas", "Berlin", "King County"), seeds(replications(4, scale))
    least = run(least_step, [{"data": data} for data in files], jobs).set_index("data")["step"]
    least = least.map(lambda step: float(f"{step:.2g}"))
    times = (0.5, 1, 1.5)
    tasks = [
        {"data": d, "step": k * least[d], "seed": s} for d in files for k in times for s in some
    ]
    found = (
        run(across_the_middle, tasks, jobs)["found"].to_numpy().reshape(len(files), len(times), -1)
    )
    counts = {
        f"Found at {k} times that": [f"{v.sum()} of {len(v)}" for v in found[:, at]]
        for at, k in enumerate(times)
    }
    return pd.DataFrame({"Data": files, "`least_step`": least.to_numpy()} | counts)


def searched(design: str, seed: int) -> Task:
    world = draw(design, seed)
    model = fit(world, seed, family=family_of(design), n_regions="auto")
    slopes = world.train.filter(like="true_x")
    varying = [name.removeprefix("true_") for name in slopes if slopes[name].nunique() > 1]
    return {
        "k": model.n_regions_,
        "right": model.n_regions_ == world.n_regions,
        "ari": adjusted_rand_score(world.train["true_region"], model.labels_),
        "unclear": model.verdict_.kind == "unclear",
        "named": model.verdict_.varying == varying if varying else np.nan,
    }


def _simulated(scale: float, jobs: int) -> pd.DataFrame:
    kinds = {
        "The grids": (GRIDS, 10),
        **{name.capitalize(): ([name], 20) for name in ROUGH_BORDER},
        "Drifting, with a border": (ONE_BORDER, 6),
        "Rough, with no border": (ROUGH, 25),
        "Drifting, with no border": (BORDERLESS, 10),
        "One function, with or without a field": (_UNIFORM, 10),
    }
    rows = []
    for kind, (designs, usual) in kinds.items():
        some = seeds(replications(usual, scale))
        found = run(searched, [{"design": d, "seed": s} for d in designs for s in some], jobs)
        truth, named = draw(next(iter(designs)), 0).n_regions, found["named"].dropna()
        rows.append(
            {
                "Worlds": kind,
                "True K": truth,
                "Right K": f"{found['right'].sum()} of {len(found)}",
                "One region": (found["k"] == 1).sum(),
                "Unclear": found["unclear"].sum(),
                "ARI": f"{found['ari'].mean():.2f}" if truth > 1 else "",
                "Names what varies": f"{named.sum():.0f} of {len(named)}" if len(named) else "",
            }
        )
    return pd.DataFrame(rows)


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    yield "borders", _simulated(scale, jobs)
    yield "least-step", _least_steps(scale, jobs)
