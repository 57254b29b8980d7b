"""From the flags to a model and its data."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

import geopandas as gpd
import pandas as pd

from geospclust.errors import InputError, counted
from geospclust.estimator import SpatialClusterRegressor
from geospclust.inputs import frames
from geospclust.inputs.encoding import find_column
from geospclust.inputs.features import choose_features, explain
from geospclust.inputs.response import logarithm
from geospclust.outputs.files.columns import holds_bytes
from geospclust.spatial.graphs import DistanceBand


def _neighbors(rule: str) -> Any:
    band = re.fullmatch(r"(\d+\.?\d*) ?(k?)m", rule)
    if band:
        return DistanceBand(float(band[1]) * (1000 if band[2] else 1))
    return int(rule) if rule.isdecimal() else rule


def new_model(arguments: Namespace) -> SpatialClusterRegressor:
    if arguments.log_target and arguments.family != "gaussian":
        raise InputError(
            f"--log-target is for a continuous response. Drop it with --family {arguments.family}."
        )
    if arguments.exposure and arguments.family != "poisson":
        raise InputError("--exposure is for counts. Add --family poisson.")
    regions = arguments.regions
    return SpatialClusterRegressor(
        regions[0] if len(regions) == 1 else regions,
        selection=arguments.selection,
        solver=arguments.solver,
        neighbors=_neighbors(arguments.neighbors),
        spatial_effect=arguments.spatial_effect,
        family=arguments.family,
        contiguous=arguments.contiguous,
        min_region_size=arguments.min_region_size,
        missing=arguments.missing,
        random_state=arguments.seed,
        n_jobs=arguments.jobs,
        verbose=not arguments.quiet,
    )


def log_exposure(rows: pd.DataFrame, name: str | None) -> pd.Series | None:
    return (
        None if name is None else logarithm(rows[find_column(rows, name, "exposure")], "--exposure")
    )


def fit_arguments(arguments: Namespace, rows: gpd.GeoDataFrame) -> dict[str, Any]:
    """The arguments of ``fit``, with the choice of covariates printed."""
    table, geometry = frames.split(rows, None)
    target = str(find_column(table, arguments.target, "response"))
    taken = [
        target,
        *([str(find_column(table, arguments.exposure, "exposure"))] if arguments.exposure else []),
    ]
    named = None
    if arguments.features is not None:
        named = [name.strip() for name in arguments.features.split(",") if name.strip()]
    elif arguments.x is not None:
        taken += [
            str(find_column(table, name, "coordinate")) for name in (arguments.x, arguments.y)
        ]
    binary = [name for name, column in table.items() if named is None and holds_bytes(column)]
    chosen, left_out = choose_features(table.drop(columns=binary), geometry, taken, named)
    left_out |= dict.fromkeys(binary, "binary data")
    y = logarithm(table[target], "--log-target") if arguments.log_target else table[target]
    print(
        f"Read {counted(len(rows), 'row')}. Covariates: {', '.join(chosen) or 'none'}.", flush=True
    )
    if left_out:
        print(f"Not used: {explain(left_out)}. Choose your own with --features.", flush=True)
    X = rows.rename(columns=str)[[*chosen, str(geometry.name)]]
    return {"X": X, "y": y, "offset": log_exposure(table, arguments.exposure)}
