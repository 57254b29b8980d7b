"""The tables that describe a fit, each worked out on first use."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geospclust.diagnostics.effects import sensitivities
from geospclust.diagnostics.metrics import errors
from geospclust.diagnostics.moran import Moran, local_moran, moran
from geospclust.pipeline.neighbours import penalty_graph
from geospclust.pipeline.result import Result

_REGION_COLUMNS = ["n_obs", "share", "mean_obs", "mean_fit", "mean_prob", "rmse"]


class Findings:
    """In-sample results of one fit."""

    def __init__(self, result: Result) -> None:
        self.result = result

    @cached_property
    def moran(self) -> Moran:
        return moran(self.result.residual[self.result.rows.used], self.result.moran_graph)

    @cached_property
    def graph(self) -> Any:
        return penalty_graph(self.result)

    def _describe(self, rows: np.ndarray, share: float, found: Moran) -> dict[str, float]:
        result = self.result
        used = rows & result.rows.used
        row = {"n_obs": int(rows.sum()), "share": rows.sum() / (result.labels >= 0).sum()}
        if not used.any():
            return row
        observed, fitted = result.rows.observed[used], result.fitted[used]
        row |= {
            "mean_obs": observed.mean(),
            "mean_fit": fitted.mean(),
            "mean_prob": result.prob[rows].mean(),
        }
        row |= errors(observed, fitted, result.predictor.family)
        if "dispersion" in result.predictor.family.measures:
            spent = result.predictor.network.dof * share
            row["dispersion"] = np.sum(result.residual[used] ** 2) / max(used.sum() - spent, 1)
        return row | {"moran_i": found.I, "moran_p": found.p_value}

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        result, predictor = self.result, self.result.predictor
        labels, residual = result.labels[result.rows.used], result.residual[result.rows.used]
        rows: dict[int | str, dict[str, float]] = {}
        for k in range(predictor.n_regions):
            inside = np.flatnonzero(labels == k)
            found = moran(residual[inside], result.moran_graph.among(inside))
            rows[k] = self._describe(result.labels == k, len(inside) / len(labels), found)
        rows["all"] = self._describe(result.labels >= 0, 1, self.moran)
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("region")
        if "noise_sd" in predictor.family.measures:
            variance = predictor.network.noise.cpu().numpy()[:, 0]
            variance = np.append(variance, variance[labels].mean())
            table.insert(
                table.shape[1] - 2, "noise_sd", np.sqrt(variance) * predictor.response.scale
            )
        return table

    @cached_property
    def regions(self) -> gpd.GeoDataFrame:
        """Column names are ten bytes or fewer, so a shapefile keeps them."""
        table = self.diagnostics.drop(index="all").reset_index(drop=True)
        spread = [name for name in ("noise_sd", "dispersion") if name in table]
        table = table[[*_REGION_COLUMNS, *spread, "moran_i", "moran_p"]]
        table.insert(0, "region", np.arange(len(table)))
        return gpd.GeoDataFrame(
            table, geometry=self.result.polygons, crs=self.result.rows.geometry.crs
        )

    @cached_property
    def effects(self) -> pd.DataFrame:
        return sensitivities(self.result)

    def _on_rows(self, table: pd.DataFrame) -> gpd.GeoDataFrame:
        geometry = self.result.rows.geometry
        return gpd.GeoDataFrame(table.set_axis(geometry.index), geometry=geometry.array.copy())

    def observations(self) -> gpd.GeoDataFrame:
        result = self.result
        columns = {
            "region": result.labels,
            "prob": result.prob,
            "observed": result.rows.observed,
            "fitted": result.fitted,
            "residual": result.rows.observed - result.fitted,
        }
        if "deviance" in result.predictor.family.measures:
            columns["pearson"] = result.residual
        return self._on_rows(pd.DataFrame(columns))

    def spots(self, alpha: float = 0.05) -> gpd.GeoDataFrame:
        result, used = self.result, self.result.rows.used
        table = local_moran(result.residual[used], result.moran_graph, alpha)
        table = table.set_axis(np.flatnonzero(used)).reindex(range(len(used)))
        table.insert(0, "residual", result.residual)
        table.insert(0, "region", result.labels)
        return self._on_rows(table)
