"""Time on small data, as ratios to a peer in the same run. Run this on a quiet machine."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import geospclust as gsc
from benchmarks import houses, peers
from benchmarks.runner import FIRST_SEED, Task, fit, replications, run, seeds
from benchmarks.worlds import draw

CORES = 2
_ROOT = Path(__file__).parent.parent
_AMES = _ROOT / "data/ames.csv"
_RELEASE = "2e40a4a"  # version 0.3
_COUNTY = {
    "a King County fold, K=3": {"n_regions": 3},
    "the same with the spatial effect": {"n_regions": 3, "spatial_effect": True},
    "the same with default settings": {},
}


def seconds(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    start = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - start


def small(reps: int) -> Task:
    times = []
    fit(draw("nl-iid", 0, 300), 0)  # warm-up: imports
    for seed in seeds(reps):
        world = draw("nl-iid", seed)
        times.append(
            {
                "fit": seconds(fit, world, seed, n_jobs=CORES),
                "auto": seconds(fit, world, seed, n_regions="auto", n_jobs=CORES),
                "mgwr": min(seconds(peers.mgwr_fit, world, jobs=jobs) for jobs in (1, CORES)),
            }
        )
    return pd.DataFrame(times).mean().to_dict()


def county(reps: int) -> Task:
    X, y, fold = houses.load("King County")
    table, times = peers.with_coordinates(X), []
    fit(draw("nl-iid", 0, 300), 0)
    peers.lightgbm(CORES).fit(table[:100], y[:100])
    for k in range(reps):
        train = fold != k % 5
        found = {"LightGBM": seconds(peers.lightgbm(CORES).fit, table[train], y[train])}
        for job, settings in _COUNTY.items():
            model = gsc.SpatialClusterRegressor(**settings, random_state=FIRST_SEED, n_jobs=CORES)
            found[job] = seconds(model.fit, X[train], y[train])
        with tempfile.TemporaryDirectory() as folder:
            model.save(path := Path(folder, "model.gsc"))
            found["summary"] = seconds(gsc.load(path).summary)
        times.append(found)
    return pd.DataFrame(times).mean().to_dict()


def commands(reps: int) -> Task:
    """Whole processes, on the Ames sales."""

    def python(*arguments: Any, cwd: Path = _ROOT) -> float:
        """``python -m`` takes the package from its working directory."""
        command = [sys.executable, *map(str, arguments)]
        return seconds(subprocess.run, command, cwd=cwd, check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as name:
        out, ours = Path(name), ("-m", "geospclust")
        archive = ["git", "archive", f"--output={out}/release.tar", _RELEASE]
        subprocess.run(archive, cwd=_ROOT, check=True)
        shutil.unpack_archive(out / "release.tar", out / "release", filter="data")
        demo = (*ours, "demo", "--overwrite", f"--out={out}/demo")
        fitting = (*ours, "fit", _AMES, "--target=price", "--log-target", "--regions=3")
        fitting += (f"--jobs={CORES}", "--overwrite", f"--out={out}")
        using = (*ours, "predict", out / "model.gsc", _AMES, "--overwrite", f"--out={out}/new.csv")
        times = [
            {
                "fit": python(*fitting),
                "no pages": python(*fitting, "--outputs=shp,gpkg,model"),
                "predict": python(*using),
                "imports": python("-c", "import geopandas, torch"),
                "demo": python(*demo),
                "released demo": python(*demo, cwd=out / "release"),
            }
            for _ in range(reps)
        ]
    return pd.DataFrame(times).mean().to_dict()


def ratios(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    task = [{"reps": replications(3, scale)}]
    a, b, c = (run(function, task).iloc[0] for function in (small, county, commands))
    rows = [
        ("NL-IID, n=1200, K=3", a["fit"], "mgwr, search and fit", a["mgwr"]),
        ("the same, choosing K", a["auto"], "one fit with K=3", a["fit"]),
        *((job, b[job], "LightGBM", b["LightGBM"]) for job in _COUNTY),
        ("`summary()` of that model, once loaded", b["summary"], "its fit", b[[*_COUNTY][-1]]),
        ("`predict` on Ames", c["predict"], "importing torch and geopandas", c["imports"]),
        ("the report and map of Ames", c["fit"] - c["no pages"], "the whole `fit`", c["fit"]),
        ("`geospclust demo`", c["demo"], "that of version 0.3", c["released demo"]),
    ]
    table = [
        [job, f"{ours:.1f}", peer, f"{theirs:.1f}", f"{ours / theirs:.2f}"]
        for job, ours, peer, theirs in rows
    ]
    yield "speed", pd.DataFrame(table, columns=["Job", "Seconds", "Peer", "Its seconds", "Ratio"])
