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


def _table(frame: gpd.GeoDataFrame) -> pa.Table:
    named = any(name is not None for name in frame.index.names)
    table = pa.Table.from_pandas(frame.to_wkb(flavor="iso"), preserve_index=named)
    return table.replace_schema_metadata(table.schema.metadata | {b"geo": _description(frame)})


def _widened(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    """Write what a closed file holds again, with wider types, and leave it open for more."""
    earlier = path.rename(path.with_name(f"{path.name}.narrow"))
    writer = pq.ParquetWriter(path, schema)
    with pq.ParquetFile(earlier) as file:
        for group in range(file.num_row_groups):
            writer.write_table(file.read_row_group(group).cast(schema))
    earlier.unlink()
    return writer


def write_batches(batches: Iterable[gpd.GeoDataFrame], path: Path) -> None:
    """Write frames with the same columns as one file, holding only one in memory."""
    with replacing(path) as scratch, ExitStack() as stack:
        writer = None
        for table in map(_table, batches):
            if writer is None:
                writer = stack.enter_context(pq.ParquetWriter(scratch, table.schema))
            # A column that has been empty so far only now shows its type.
            schema = pa.unify_schemas([writer.schema, table.schema], promote_options="permissive")
            if not schema.equals(writer.schema):
                writer.close()
                writer = stack.enter_context(_widened(scratch, schema))
            writer.write_table(table.cast(schema))
