"""GeoParquet output, a batch at a time."""

from __future__ import annotations

import json
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import geopandas as gpd
import pyarrow as pa
import pyarrow.parquet as pq

from geospclust.outputs.atomic import replacing


def _description(frame: gpd.GeoDataFrame) -> bytes:
    columns = {
        name: {
            "encoding": "WKB",
            "geometry_types": [],
            "crs": column.crs and column.crs.to_json_dict(),
        }
        for name, column in frame.items()
        if column.dtype.name == "geometry"
    }
    return json.dumps(
        {"version": "1.0.0", "primary_column": frame.geometry.name, "columns": columns}
    ).encode()


def write_batches(batches: Iterable[gpd.GeoDataFrame], path: Path) -> None:
    """Write frames with the same columns as one file, holding only one in memory."""
    with replacing(path) as scratch, ExitStack() as stack:
        writer = None
        for frame in batches:
            table = pa.Table.from_pandas(
                frame.to_wkb(), preserve_index=None if any(frame.index.names) else False
            )
            if writer is None:
                schema = table.schema.with_metadata(
                    table.schema.metadata | {b"geo": _description(frame)}
                )
                writer = stack.enter_context(pq.ParquetWriter(scratch, schema))
            writer.write_table(table.cast(schema))
