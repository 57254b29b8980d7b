"""Prediction on dask-geopandas frames, partition by partition. Dask itself is optional."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import pandas as pd

from geospclust.errors import InputError
from geospclust.inputs.encoding import find_column
from geospclust.pipeline import prediction
from geospclust.pipeline.result import Predictor


def is_lazy(frame: object) -> bool:
    return hasattr(frame, "map_partitions") and hasattr(frame, "dask")


def _means(
    part: gpd.GeoDataFrame, predictor: Predictor, offset: Any, soft: bool, missing: str, time: Any
) -> pd.Series:
    found = prediction.predict(predictor, part, None, offset, soft, missing, time)
    return pd.Series(found.mean, part.index, name="predicted")


def _regions(part: Any, predictor: Predictor, missing: str) -> pd.Series:
    return pd.Series(prediction.assign(predictor, part, missing).labels, part.index, name="region")


def _once(predictor: Predictor) -> Any:
    """The predictor as one node of the task graph, not a copy in every task."""
    from dask import delayed

    return delayed(predictor, traverse=False)


def predict(
    predictor: Predictor,
    frame: Any,
    geometry: Any,
    offset: Any,
    soft: bool,
    missing: str,
    time: Any,
) -> Any:
    """A lazy Series of means."""
    if geometry is not None or not (offset is None or isinstance(offset, str | int | float)):
        raise InputError("With a Dask frame, keep geometry in it and give offset as a column name.")
    if not (time is None or pd.api.types.is_scalar(time)):
        raise InputError("With a Dask frame, give time as one value or as a column name.")
    for name in predictor.encoder.names:
        find_column(frame, name, "covariate")
    return frame.map_partitions(
        _means, _once(predictor), offset, soft, missing, time, meta=("predicted", "f8")
    )


def predict_region(predictor: Predictor, frame: Any, missing: str) -> Any:
    """A lazy Series of labels."""
    return frame.map_partitions(_regions, _once(predictor), missing, meta=("region", "i8"))
