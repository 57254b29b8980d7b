"""Known lines: the borders that they show, those that they invent, and the steps by stretch."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree
from sklearn.metrics import adjusted_rand_score

from benchmarks import real
from benchmarks.finding import against_medicaid, neighbours
from benchmarks.firmness import disturbed_fit
from benchmarks.rough import ROUGH
from benchmarks.runner import Task, replications, run, seeds
from benchmarks.worlds import draw

_SMOOTH_FILES = (
    "Rain",
    "Georgia",
    "Tokyo",
    "NC SIDS",
    "Baltimore",
    "Berlin",
    "Las Rosas",
    "Quakes",
)
_SMOOTH_WORLDS = (*ROUGH, "random slopes", "MGWR surfaces")
_SURE = 0.9


def _rows(data: str, seed: int) -> real.Real:
    if data in real.NAMES:
        return real.load(data)
    world = draw(data, seed, 1200)
    return real.Real(world.train[[*world.features, "geometry"]], world.train["y"], world.train)


def _places(rows: real.Real) -> np.ndarray:
    return rows.X.geometry.representative_point().get_coordinates().to_numpy()


def made_up(rows: real.Real, seed: int, count: int = 10) -> dict[str, np.ndarray]:
    """Layers of 6 to 60 areas: the Voronoi cells of random rows."""
    places, rng = _places(rows), np.random.default_rng([seed, 3])
    sizes = np.geomspace(6, min(60, len(places) // 4), count).astype(int)
    return {
        f"made up {k}": KDTree(rng.choice(places, size, replace=False)).query(places)[1]
        for k, size in enumerate(sizes)
    }


def _true_areas(rows: real.Real, seed: int) -> np.ndarray:
    centres = np.random.default_rng([seed, 4]).uniform(size=(20, 2))
    return KDTree(centres).query(_places(rows))[1]


def _fit(rows: real.Real, lines: Any, added: Any = 0) -> Any:
    return replace(rows, y=rows.y + added, arguments=rows.arguments | {"lines": lines}).fit(0)


def no_border(data: str, seed: int) -> Task:
    rows = _rows(data, seed)
    model = _fit(rows, made_up(rows, seed))
    return {
        "found": model.n_regions_ > 1,
        "evidence": model.verdict_.evidence,
        "sure": int((model.stretches_["prob"] > _SURE).sum()),
    }


def true_layer(data: str, seed: int) -> Task:
    """A third of the true layer's areas are raised, each by 1.2 to 2.4."""
    rows, rng = _rows(data, seed), np.random.default_rng([seed, 5])
    area = _true_areas(rows, seed)
    level = rng.uniform(1.2, 2.4, 20) * (rng.permutation(20) % 3 == 0)
    model = _fit(rows, made_up(rows, seed) | {"true": area}, level[area])
    layers, found = model.lines_.set_index("layer"), model.stretches_
    own = found[found["layer"] == "true"]
    step = level[own["side_b"].astype(int)] - level[own["side_a"].astype(int)]
    is_covered = (own["lower"] <= step) & (step <= own["upper"])
    return {
        "named": model.n_regions_ > 1 and layers["share"].idxmax() == "true",
        "steps": int((step != 0).sum()),
        "covered": int(is_covered[step != 0].sum()),
        "sure": int((found["prob"] > _SURE).sum()),
        "right": int((own["prob"] > _SURE)[step != 0].sum()),
    }


def free_border(data: str, hinted: bool, seed: int) -> Task:
    rows = _rows(data, seed)
    start = time.process_time()
    model = _fit(rows, made_up(rows, seed) if hinted else None)
    return {
        "seconds": time.process_time() - start,
        "found": adjusted_rand_score(rows.whole["true_region"], model.labels_) > 0.7,
    }


def open_line(data: str, seed: int) -> Task:
    """A step of 2 along the middle of a road. It fades towards the ends, and away from the road."""
    rows = _rows(data, seed)
    x, y = _places(rows).T
    along = np.linspace(0.1, 0.9, 50)
    road = gpd.GeoSeries([shapely.LineString(np.c_[along, 0.5 + 0.1 * np.sin(6 * along)])])
    across = y - 0.5 - 0.1 * np.sin(6 * x)
    height = np.clip((0.3 - np.abs(x - 0.5)) / 0.1, 0, 1)
    model = _fit(
        rows, road.set_crs(rows.X.crs), np.sign(across) * height * np.exp(-abs(across) / 0.15)
    )
    found = model.stretches_.dropna(subset="layer")
    middle = np.abs(found.centroid.x - 0.5)
    return {"found": bool((found["prob"][middle < 0.2] > _SURE).any())}


def zip_codes(step: float, hinted: bool, seed: int) -> Task:
    """A random third of King County's ZIP codes is raised by ``step``."""
    rows = real.load("King County")
    code = pd.factorize(pd.read_csv(real.DATA / "kc_house_data.csv")["zipcode"], sort=True)[0]
    raised = (np.random.default_rng(seed).permutation(code.max() + 1) % 3 == 0)[code]
    start = time.process_time()
    model = _fit(rows, code if hinted else None, step * raised)
    found = {"seconds": time.process_time() - start}
    pairs = neighbours(rows)
    ours, planted, known = (np.not_equal(*v[pairs]) for v in (model.labels_, raised, code))
    return found | {"followed": ours[planted].mean(), "unplanted": ours[known & ~planted].mean()}


def by_state(data: str, hinted: bool) -> Task:
    rows = real.load(data)
    start = time.process_time()
    model = _fit(rows, rows.whole["state"] if hinted else None)
    found = {"seconds": time.process_time() - start, "k": model.n_regions_}
    found["evidence"] = model.verdict_.evidence
    return found | (against_medicaid(rows, model.labels_) if "expanded" in rows.whole else {})


def known_border(data: str, hinted: bool, seed: int) -> Task:
    rows = real.load(data)
    lines = {"lines": rows.whole["state"]} if hinted else {}
    model = disturbed_fit(replace(rows, arguments=rows.arguments | lines), seed)
    return against_medicaid(rows, model.predict_region(rows.whole))


def _count(hits: pd.Series, total: int | None = None) -> str:
    return f"{hits.sum()} of {len(hits) if total is None else total}"


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    def over(function: Any, worlds: Any, usual: int, **fixed: Any) -> pd.DataFrame:
        some = seeds(replications(usual, scale))
        return run(function, [{"data": d, **fixed, "seed": s} for d in worlds for s in some], jobs)

    tasks = [
        {"data": data, "hinted": hinted}
        for data in ("Lyme", "Votes 2016", "Medicaid 2014")
        for hinted in (False, True)
    ]
    found = run(by_state, tasks, jobs)
    columns = {
        "Data": found["data"],
        "`lines`": np.where(found["hinted"], '`"state"`', "none"),
        "Regions": found["k"],
        "Evidence": found["evidence"].map("{:+.0f}".format),
        "Known border followed": found["followed"].map("{:.0%}".format, na_action="ignore"),
        "Processor seconds": found["seconds"].round().astype(int),
    }
    yield "lines-real", pd.DataFrame(columns)

    shares = [over(known_border, ["Medicaid 2014"], 6, hinted=each) for each in (False, True)]
    table = pd.DataFrame([each["followed"].agg(["min", "mean", "max"]) for each in shares])
    table = table.map("{:.0%}".format).set_axis(["Least", "Mean", "Most"], axis=1)
    table.insert(0, "`lines`", ["none", '`"state"`'])
    yield "lines-range", table

    simulated, files = over(no_border, _SMOOTH_WORLDS, 5), over(no_border, _SMOOTH_FILES, 2)
    true, road = over(true_layer, ROUGH, 5), over(open_line, ROUGH, 3)
    wavy = [f"{name}, step of 2.5" for name in ROUGH]
    plain, hinted = (over(free_border, wavy, 3, hinted=each) for each in (False, True))
    checks = {
        "False borders along ten made-up layers: simulated": _count(simulated["found"]),
        "The same on real maps": _count(files["found"]),
        "Those maps with any stretch over 0.9": _count(pd.concat([simulated, files])["sure"] > 0),
        "One true layer among ten made-up ones is named": _count(true["named"]),
        "Its stretches with a step: 95% bounds cover": _count(true["covered"], true["steps"].sum()),
        "Stretches over 0.9 there that have no step": _count(
            true["sure"] - true["right"], true["sure"].sum()
        ),
        "A step along part of an open road is found": _count(road["found"]),
        "A border that follows no line is found: without lines": _count(plain["found"]),
        "The same with ten made-up layers": _count(hinted["found"]),
        "Its time with ten layers, over that without": (
            f"{hinted['seconds'].sum() / plain['seconds'].sum():.1f}"
        ),
    }
    yield "lines", pd.DataFrame(checks.items(), columns=["Check", "Result"])

    tasks = [
        {"step": step, "hinted": hinted, "seed": seed}
        for step in (0.2, 0.4)
        for hinted in (False, True)
        for seed in seeds(replications(2, scale))
    ]
    found = run(zip_codes, tasks, jobs).groupby(["step", "hinted"], as_index=False).mean()
    columns = {
        "Step in log price": found["step"],
        "`lines`": np.where(found["hinted"], "ZIP codes", "none"),
        "Raised areas' lines drawn": found["followed"].map("{:.0%}".format),
        "Other ZIP lines drawn": found["unplanted"].map("{:.0%}".format),
        "Processor seconds": found["seconds"].round().astype(int),
    }
    yield "lines-zip", pd.DataFrame(columns)
