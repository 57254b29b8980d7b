"""Whether a verdict stands: with a row left out, other random draws, ties, or no pattern at all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import geospclust as gsc
from benchmarks import real
from benchmarks.finding import searched
from benchmarks.runner import Task, replications, run, seeds
from benchmarks.ties import TIED
from geospclust import runtime

_SLOW = ("Ames", "Belgium", "King County", "Lucas", "Taxi", "Medicaid 2014", "Medicaid 2015")
_QUICK = [name for name in real.NAMES if name not in (*_SLOW, "Medicaid 2016")]


def _answer(model: gsc.SpatialClusterRegressor) -> Task:
    """The verdict on borders. Telling drift from uniform takes a further fit, and is left out."""
    outcome = model._findings.result.outcome
    return {
        "kind": "borders" if model.n_regions_ > 1 else "unclear" if outcome.in_doubt else "none",
        "evidence": outcome.evidence,
        "error": outcome.evidence_se,
    }


def disturbed_fit(rows: real.Real, seed: int) -> gsc.SpatialClusterRegressor:
    """A fit with one random row left out, and with other streams behind all the search's draws."""
    left_out = np.random.default_rng(seed).integers(len(rows.y))
    with mock.patch.object(runtime, "_STREAMS", seed):
        return rows.take(np.delete(np.arange(len(rows.y)), left_out)).fit(0)


def disturbed(data: str, seed: int) -> Task:
    rows = real.load(data)
    model = disturbed_fit(rows, seed)
    labels = model.predict_region(rows.X).tolist() if model.n_regions_ > 1 else None
    return _answer(model) | {"labels": labels}


def agreement(maps: pd.Series) -> float:
    """The mean ARI among the maps that have borders; NaN if there are not two."""
    pairs = [adjusted_rand_score(*pair) for pair in combinations(maps.dropna(), 2)]
    return float(np.mean(pairs)) if pairs else np.nan


def dealt(data: str, yes_or_no: bool, seed: int) -> Task:
    """The response, with any exposure, is dealt at random among the rows."""
    rows = real.load(data)
    other = rows.take(np.random.default_rng(seed).permutation(len(rows.y)))
    rows = replace(other, X=rows.X.set_axis(other.X.index))
    if yes_or_no:
        rows = real.Real(rows.X, (rows.y > rows.y.quantile(0.8)) * 1.0, rows.whole)
    return _answer(rows.fit(0))


def _of(found: pd.Series) -> str:
    return f"{found.sum()} of {len(found)}"


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    tasks = [
        {"data": data, "seed": seed}
        for data in (*_QUICK, *_SLOW)
        for seed in seeds(replications(8 if data in _QUICK else 4, scale))
    ]
    rows = [
        {
            "Data": data,
            "Borders": (part["kind"] == "borders").sum(),
            "Unclear": (part["kind"] == "unclear").sum(),
            "No border": (part["kind"] == "none").sum(),
            "Evidence": f"{part['evidence'].mean():+.1f}",
            "Its standard deviation": f"{part['evidence'].std():.1f}",
            "`evidence_se`": f"{part['error'].mean():.1f}",
            "ARI": f"{agreement(part['labels']):.2f}".replace("nan", ""),
        }
        for data, part in run(disturbed, tasks, jobs).groupby("data", sort=False)
    ]
    yield "firmness", pd.DataFrame(rows)


def false_borders(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    some = seeds(replications(5, scale))
    tasks = [{"design": d, "seed": s} for s in some for d in TIED]
    rows = [
        (
            design.capitalize().replace("tweedie", "Tweedie"),
            _of(part["k"] > 1),
            part["unclear"].sum(),
        )
        for design, part in run(searched, tasks, jobs).groupby("design", sort=False)
    ]
    tasks = [
        {"data": data, "yes_or_no": bool(seed % 2), "seed": seed}
        for seed in seeds(replications(4, scale))
        for data in _QUICK
    ]
    for yes_or_no, part in run(dealt, tasks, jobs).groupby("yes_or_no"):
        name = "Real responses, dealt at random" + ", cut into yes and no" * yes_or_no
        rows.append((name, _of(part["kind"] == "borders"), (part["kind"] == "unclear").sum()))
    yield "false-borders", pd.DataFrame(rows, columns=["Response", "False borders", "Unclear"])
