"""Our own suite of shapes, the choice of K, and the cost of a needless spatial effect."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from benchmarks import published
from benchmarks.runner import Task, fit, model_accuracy, run, seeds, with_error
from benchmarks.shapes import ONE_REGION, SHAPES, WORLDS
from benchmarks.worlds import draw

_HARDEST = "one function, drifting covariates"  # a few replications would hide its rate of errors


def one_fit(design: str, n: int | None, mode: str, seed: int) -> Task:
    world = draw(design, seed, n)
    settings = {
        "given": {},
        "field": {"spatial_effect": True},
        "auto": {"n_regions": "auto"},
        "cv": {"n_regions": [2, 3, 4, 5], "selection": "cv"},
        "bic": {"n_regions": [2, 3, 4, 5], "selection": "bic"},
    }[mode]
    family = WORLDS[design].family if design in WORLDS else "gaussian"
    return model_accuracy(world, fit(world, seed, family=family, **settings))


def _run(
    cells: list[tuple[str, int | None]], mode: str, reps: float, jobs: int
) -> pd.api.typing.DataFrameGroupBy:
    tasks = [
        {"design": d, "n": n, "mode": mode, "seed": s}
        for s in seeds(max(round(reps), 2))
        for d, n in cells
    ]
    found = run(one_fit, tasks, jobs)
    sizes = [
        WORLDS[d].n if pd.isna(n) else int(n)
        for d, n in zip(found["design"], found["n"], strict=True)
    ]
    return found.assign(n=sizes).groupby(["design", "n"], sort=False)


def _right(part: pd.DataFrame) -> str:
    return f"{(part['k'] == part['true_k']).sum()} of {len(part)}"


def shapes(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = [(name, None) for name in SHAPES]
    chosen = _run(cells, "auto", 10 * scale, jobs)
    rows = [
        {
            "Design": design,
            "K": part["true_k"].max(),
            "Misclassified": with_error(part["misclassified"]),
            "Worst": f"{part['misclassified'].max():.3f}",
            "ISE": with_error(part["ise"]),
            "Worst ISE": f"{part['ise'].max():.3f}",
            "Auto finds K": _right(chosen.get_group((design, n))),
        }
        for (design, n), part in _run(cells, "given", 20 * scale, jobs)
    ]
    yield "shapes", pd.DataFrame(rows)


def choice(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    cells = [
        *published.CHOICE,
        *((d, n) for d in ("balanced-strong", "unbalanced-strong") for n in (300, 1200)),
    ]
    others = [*ONE_REGION, "regions and field", "overdispersed, one region", "binomial, one region"]
    groups = [*_run(cells, "auto", 30 * scale, jobs)]
    for name in others:
        groups += _run([(name, None)], "auto", (200 if name == _HARDEST else 30) * scale, jobs)
    rows = [
        {"Design": d, "n": n, "True K": part["true_k"].max(), "Auto finds K": _right(part)}
        for (d, n), part in groups
    ]
    yield "choice", pd.DataFrame(rows)


def rules(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    rows, by_rule = (
        [],
        {rule: _run(list(published.CHOICE), rule, 5 * scale, jobs) for rule in ("cv", "bic")},
    )
    for cell, (*shares, ise) in published.CHOICE.items():
        rows.append([*cell, "paper's cv", *(f"{share}%" for share in shares), f"{ise:.3f}"])
        for rule, found in by_rule.items():
            part = found.get_group(cell)
            rows.append(
                [
                    *cell,
                    rule,
                    *(f"{(part['k'] == k).mean():.0%}" for k in range(2, 6)),
                    with_error(part["ise"]),
                ]
            )
    yield (
        "rules",
        pd.DataFrame(rows, columns=["Design", "n", "Rule", "K=2", "K=3", "K=4", "K=5", "ISE"]),
    )

    cells = [("balanced-strong", 1200), ("balanced-weak", 600), ("l-iid", 600), ("nl-iid", 1200)]
    off, on = (_run(cells, mode, 20 * scale, jobs)["ise"] for mode in ("given", "field"))
    table = {
        "Off": off.agg(with_error),
        "On": on.agg(with_error),
        "Change": (on.mean() / off.mean() - 1).map("{:+.0%}".format),
    }
    yield "needless-field", pd.DataFrame(table).reset_index(names=["Design", "n"])
