"""The input's columns and feature ids, under names and in types that a file can hold."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa

from geospclust.errors import listing, warn

_BYTES = (bytes, bytearray, memoryview)


def unique_names(
    names: Iterable[str], taken: Iterable[str] = (), limit: int | None = None
) -> list[str]:
    """Names that differ even ignoring case, of at most ``limit`` bytes, cut between characters."""
    used, out = {name.casefold() for name in taken}, []
    for name in names:
        for attempt in range(10_000):
            tail = f"_{attempt}" if attempt else ""
            head = name.encode()[: limit - len(tail)].decode(errors="ignore") if limit else name
            if (head + tail).casefold() not in used:
                break
        used.add((head + tail).casefold())
        out.append(head + tail)
    return out


def renamed(
    frame: gpd.GeoDataFrame, taken: Iterable[str], why: str, limit: int | None = None
) -> gpd.GeoDataFrame:
    """The frame with ``unique_names``, and a warning that lists those that changed."""
    old = [name for name in frame.columns if name != frame.geometry.name]
    changes = {
        a: b for a, b in zip(old, unique_names(map(str, old), taken, limit), strict=True) if a != b
    }
    if changes:
        warn(
            "renamed",
            f"Columns renamed {why}: {listing((f'{a} -> {b}' for a, b in changes.items()), 20)}.",
        )
    return frame.rename(columns=changes)


def _distinct_ids(frame: gpd.GeoDataFrame, taken: Iterable[str] = ()) -> gpd.GeoDataFrame:
    """Ready a named index, which holds the feature ids, to stand among the columns.

    A level that repeats the column of its name is dropped. Any other gets a name of its own.
    """
    if all(name is None for name in frame.index.names):
        return frame
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    levels = [
        level
        for level in levels
        if level.name not in frame.columns or not level.equals(pd.Index(frame[level.name]))
    ]
    if not levels:
        return frame.reset_index(drop=True)
    old = ["id" if level.name is None else str(level.name) for level in levels]
    new = unique_names(old, [*map(str, frame.columns), *taken])
    if new != old:
        warn(
            "renamed",
            f"The feature ids are written as {listing(new)}, since a column has their name.",
        )
    named = [level.rename(name) for level, name in zip(levels, new, strict=True)]
    return frame.set_axis(named[0] if len(named) == 1 else pd.MultiIndex.from_arrays(named))


def with_results(rows: gpd.GeoDataFrame, results: pd.DataFrame) -> gpd.GeoDataFrame:
    """The input's rows with ours added. An input column named like one of ours gets a suffix."""
    rows = _distinct_ids(rows, results.columns)
    rows = renamed(rows, results.columns, "to make room for the results")
    return rows.assign(**{name: column.to_numpy() for name, column in results.items()})


def ids_as_columns(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """A new frame whose first columns are the feature ids, if there are any."""
    frame = _distinct_ids(frame)
    return frame.reset_index(drop=frame.index.names == [None])


def holds_bytes(column: pd.Series) -> bool:
    """Whether the column is of binary values, such as photographs or UUIDs."""
    if column.dtype.kind not in "OS" or column.dtype.name in ("geometry", "str", "string"):
        return False
    return pd.api.types.infer_dtype(column.dropna().to_numpy(object)) == "bytes"


def _json_value(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        return value.tolist()
    return list(value) if isinstance(value, np.ndarray) else _text(value)


def _text(value: Any) -> str:
    if isinstance(value, _BYTES):
        return value.hex()
    if isinstance(value, list | tuple | dict | np.ndarray):  # str() abridges a long array
        return json.dumps(value, default=_json_value, ensure_ascii=False)
    return str(value)


def as_text(column: pd.Series) -> pd.Series:
    """Every value in full: bytes in hexadecimal, lists and records as JSON, shapes as WKT."""
    if column.dtype.name == "geometry":
        column = gpd.GeoSeries(column).to_wkt(rounding_precision=-1)
    elif column.dtype.kind in "OSV" and not isinstance(column.dtype, pd.StringDtype):
        values = [_text(value) for value in column.dropna().astype(object)]
        text = np.full(len(column), None, dtype=object)
        text[column.notna().to_numpy()] = values
        column = pd.Series(text, column.index)
    return column.astype("string[python]")


def exact_numbers(column: pd.Series, largest: int) -> pd.Series:
    """Numbers in a type that every writer knows, or as text if a whole one is over ``largest``."""
    kind, backed_by_arrow = column.dtype.kind, isinstance(column.dtype, pd.ArrowDtype)
    if kind in "iu":
        known = column.dropna()
        if len(known) and max(int(known.max()), -int(known.min())) > largest:
            return column.astype("string[python]")
        if backed_by_arrow:  # pandas would go by way of floats where there are gaps
            whole = pa.array(column).cast(pa.int64())
            return pd.Series(pd.Int64Dtype().__from_arrow__(whole), column.index)
        if kind == "u" and column.dtype.itemsize == 8:
            return column.astype("Int64")
    elif kind == "f" and (backed_by_arrow or column.dtype.itemsize == 2):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    elif kind == "b" and backed_by_arrow:
        return column.astype("boolean")
    return column
