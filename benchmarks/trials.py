"""Strip trials of nitrogen: zones that differ in their response, and the rate that pays best."""

from __future__ import annotations

from collections.abc import Iterator

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import geospclust as gsc
from benchmarks.runner import Task, replications, run, seeds

COST = 0.008  # tonnes of grain for a kilogram of nitrogen
RATES = np.linspace(0, 200, 6)
SHAPES = ("parabola", "plateau", "diminishing")


def gain(shape: str, rate: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Tonnes a hectare, on soil that can use so much nitrogen."""
    if shape == "diminishing":
        return need / 35 * (1 - np.exp(-3 * rate / need))
    share = rate / need if shape == "parabola" else np.minimum(rate / need, 1)
    return need / 40 * share * (2 - share)


def trial(shape: str, seed: int, differs: bool = True) -> gpd.GeoDataFrame:
    """36 strips of 45 plots. The level steps from west to east, and the response across that."""
    rng = np.random.default_rng([seed, SHAPES.index(shape)])
    strip, plot = np.divmod(np.arange(36 * 45), 45)
    s = np.column_stack([strip / 35, plot / 44])
    rate = np.concatenate([rng.permutation(RATES) for _ in range(6)])[strip]
    hungry = s[:, 1] > 0.5 + 0.12 * np.sin(6 * s[:, 0] + rng.uniform(0, 6))
    need, rich = np.where(hungry & differs, 190.0, 110.0), s[:, 0] > 0.45 + 0.2 * (s[:, 1] - 0.5)
    field = np.linalg.cholesky(np.exp(-cdist(s, s) / 0.3)) @ rng.normal(size=len(s))
    y = 5 + 2.5 * rich + 0.5 * field + gain(shape, rate, need) + 0.4 * rng.normal(size=len(s))
    table = {"nitrogen": rate, "yield": y, "strip": strip, "need": need, "rich": rich}
    return gpd.GeoDataFrame(
        table, geometry=gpd.points_from_xy(*(s * 500 + [5e5, 5e6]).T, crs=32633)
    )


def prescribed(shape: str, differs: bool, seed: int) -> Task:
    """Each zone's true optimum is that of its own plots, whichever they are."""
    rows, model = trial(shape, seed, differs), gsc.SpatialClusterRegressor(2, varying=["nitrogen"])
    model.set_params(random_state=seed)
    model.fit(rows[["nitrogen", "geometry"]], rows["yield"], groups=rows["strip"])
    best, grid = model.optimum("nitrogen", COST), np.arange(201.0)
    profit = pd.DataFrame(gain(shape, grid, rows[["need"]].to_numpy()) - COST * grid)
    truth = profit.groupby(model.labels_).mean().idxmax(axis=1)
    return {
        "ari": adjusted_rand_score(rows["need"] > 150, model.labels_),
        "by_level": adjusted_rand_score(rows["rich"], model.labels_),
        "errors": (best["value"] - truth).tolist(),
        "covered": truth.between(best["lower"], best["upper"]).tolist(),
        "denied": "supports no zones" in model.summary().headline,
    }


def tables(scale: float, jobs: int) -> Iterator[tuple[str, pd.DataFrame]]:
    rows, some = [], seeds(replications(12, scale))
    for shape, differs in [*((shape, True) for shape in SHAPES), ("plateau", False)]:
        found = run(
            prescribed, [{"shape": shape, "differs": differs, "seed": s} for s in some], jobs
        )
        errors, covered = (np.concatenate(found[name]) for name in ("errors", "covered"))
        rows.append(
            {
                "Curve": shape + ", alike everywhere" * (not differs),
                "ARI with the response's zones": f"{found['ari'].mean():.2f}" * differs,
                "ARI with the level's zones": f"{found['by_level'].mean():.2f}",
                "Best rate within 10 units": f"{(np.abs(errors) <= 10).sum()} of {len(errors)}",
                "Bounds cover": f"{covered.sum()} of {len(covered)}",
                "Said to support no zones": f"{found['denied'].sum()} of {len(found)}",
            }
        )
    yield "trials", pd.DataFrame(rows)
