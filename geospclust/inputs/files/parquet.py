"""Parquet and GeoParquet: one file or a partitioned folder, whole or in batches."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyproj import CRS

from geospclust.errors import InputError, listing
from geospclust.inputs.files.names import free_name

SUFFIXES = (".parquet", ".geoparquet", ".pq", ".parq")
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def _natural_order(file: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.as_posix())


def parts_of(folder: Path) -> list[Path]:
    """The Parquet files under a folder, part 2 before part 10, without logs and checksums."""

    def is_part(file: Path) -> bool:
        inner = file.relative_to(folder).parts
        if not file.is_file() or any(p[0] in "._" and "=" not in p for p in inner):
            return False
        if file.suffix:
            return file.suffix.lower() in SUFFIXES
        with file.open("rb") as stream:  # Hive writes parts with no extension
            return stream.read(4) == b"PAR1"

    return sorted(filter(is_part, folder.rglob("*")), key=_natural_order)


def _geo(schema: pa.Schema) -> dict[str, Any]:
    return json.loads((schema.metadata or {}).get(b"geo", '{"columns": {}}'))


def _crs(column: dict[str, Any]) -> CRS | None:
    crs = column.get("crs", "OGC:CRS84")
    return crs and CRS(crs)


def _nullable(kind: pa.DataType) -> Any:
    if pa.types.is_boolean(kind):
        return pd.BooleanDtype()
    return pd.api.types.pandas_dtype(str(kind).replace("u", "U").replace("int", "Int"))


class Dataset:
    """The rows of a file or folder. Every batch has the types that the whole would have."""

    def __init__(self, path: Path, keep_ids: bool) -> None:
        self.path, self.keep_ids = path, keep_ids
        self.parts = parts_of(path) if path.is_dir() else [path]
        self.footers = [pq.read_metadata(part) for part in self.parts]
        self.length = sum(footer.num_rows for footer in self.footers)

    @cached_property
    def _keys(self) -> pa.Table:
        """For each part, the values that folders named ``column=value`` stand for."""
        found = [
            {
                unquote(pair[1]): unquote(pair[2])
                for name in part.relative_to(self.path).parts[:-1]
                if (pair := re.fullmatch("(.+?)=(.*)", name))
            }
            for part in self.parts
        ]
        keys = {}
        for name in dict.fromkeys(name for part in found for name in part):
            values = [None if part.get(name) == _NO_KEY else part.get(name) for part in found]
            whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", v) for v in values if v is not None)
            keys[name] = pa.array(values, pa.string()).cast(pa.int64() if whole else pa.string())
        return pa.table(keys)

    @cached_property
    def _schema(self) -> pa.Schema:
        schemas = [pq.read_schema(part) for part in self.parts]
        if len(schemas) == 1 and not self._keys.num_columns:
            return schemas[0]
        first = {name: _crs(column) for name, column in _geo(schemas[0])["columns"].items()}
        for part, schema in zip(self.parts, schemas, strict=True):
            if _geo(schema)["columns"] != _geo(schemas[0])["columns"] and first != {
                name: _crs(column) for name, column in _geo(schema)["columns"].items()
            }:
                raise self._unlike(part, "CRS or geometry columns")
            if odd := {n for n in {*schema.names} ^ {*schemas[0].names} if n[:8] != "__index_"}:
                raise self._unlike(part, f"columns ({listing(sorted(odd))})")
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        for field in self._keys.schema:
            schema = schema if field.name in schema.names else schema.append(field)
        return schema

    def _unlike(self, part: Path, what: str) -> InputError:
        return InputError(
            f"In the folder {self.path.name}, {self.parts[0].name} and {part.name} differ in their "
            f"{what}, so they are not parts of one table. Name one file."
        )

    @cached_property
    def _stored_index(self) -> list[Any]:
        """pandas' record of the index: names of columns, or the bounds of a range."""
        return (self._schema.pandas_metadata or {}).get("index_columns", [])

    def _tables(self, rows: int | None, columns: list[str] | None = None) -> Iterator[pa.Table]:
        """Pieces of at most ``rows`` rows, all with one schema."""
        fields = [field for field in self._schema if columns is None or field.name in columns]
        for number, part in enumerate(self.parts):
            with pq.ParquetFile(part, pre_buffer=False, buffer_size=2**20) as file:
                pieces = (
                    [file.read(columns)]
                    if rows is None
                    else file.iter_batches(rows, columns=columns, use_threads=False)
                )
                for piece in pieces:
                    arrays = [self._column(piece, field, number) for field in fields]
                    yield pa.table(arrays, pa.schema(fields, self._schema.metadata))

    def _column(self, piece: Any, field: pa.Field, part: int) -> Any:
        if field.name in piece.schema.names:
            return piece[field.name]
        if field.name in self._keys.schema.names:
            return pa.repeat(self._keys[field.name][part], len(piece))
        return pa.nulls(len(piece), field.type)

    @cached_property
    def _whole_types(self) -> dict[str, Any]:
        """Types that depend on all rows: integers or booleans with gaps, and categories."""
        kinds = (pa.types.is_integer, pa.types.is_boolean, pa.types.is_dictionary)
        names = [f.name for f in self._schema if any(test(f.type) for test in kinds)]
        types: dict[str, Any] = {}
        levels: dict[str, dict[Any, None]] = {}
        for table in self._tables(2**16, names) if names else ():
            for name, column in zip(table.column_names, table.columns, strict=True):
                if pa.types.is_dictionary(column.type):
                    for chunk in column.chunks:
                        levels.setdefault(name, {}).update(dict.fromkeys(chunk.dictionary.tolist()))
                elif column.null_count:
                    types[name] = _nullable(column.type)
        for name, found in levels.items():
            types[name] = pd.CategoricalDtype(list(found), self._schema.field(name).type.ordered)
        return types

    @cached_property
    def _ranges(self) -> pd.Index | None:
        """The index, where pandas stored only its bounds and they still fit the rows."""
        ranges = []
        for footer in self.footers:
            stored = json.loads((footer.metadata or {}).get(b"pandas", "{}")).get("index_columns")
            if not stored or not isinstance(bounds := stored[0], dict):
                return None
            ranges.append(pd.RangeIndex(*map(bounds.get, ("start", "stop", "step"))))
            ranges[-1].name = bounds["name"]
            if len(ranges[-1]) != footer.num_rows:
                return None
        if all(r.name is None and (r.start, r.step) == (0, 1) for r in ranges):
            return None
        return ranges[0].append(ranges[1:])

    def _frame(self, table: pa.Table, start: int) -> pd.DataFrame:
        geo = _geo(self._schema)
        boxes = [
            c["covering"]["bbox"]["xmin"][0] for c in geo["columns"].values() if "covering" in c
        ]
        stored = [name for name in self._stored_index if name in table.column_names]
        # Parts of which only some store an index have none in common.
        unusable = [n for n in table.column_names if n[:8] == "__index_" and len(self.parts) > 1]
        unusable = [n for n in unusable if n not in stored or table[n].null_count]
        table = table.drop_columns([n for n in (*boxes, *unusable) if n in table.column_names])
        frame = table.to_pandas()
        if self._ranges is not None:
            frame.index = self._ranges[start : start + len(frame)]
        elif not set(stored) - set(unusable):
            frame.index = pd.RangeIndex(start, start + len(frame))
        for name, dtype in self._whole_types.items():
            if name not in frame.columns or name in stored:
                continue
            if isinstance(dtype, pd.CategoricalDtype):
                frame[name] = frame[name].astype("category").cat.set_categories(dtype.categories)
            elif not isinstance(frame[name].dtype, pd.ArrowDtype):
                frame[name] = dtype.__from_arrow__(table[name])
        if self.keep_ids and (self._ranges is not None or set(stored) - set(unusable)):
            names: list[str] = []
            for name in frame.index.names:
                wanted = "index" if name is None else str(name)
                names.append(free_name(wanted, [*frame.columns, *names]))
            frame.index.names = names
        shapes = [name for name in geo["columns"] if name in frame.columns]
        for name in shapes:
            frame[name] = _shapes(table[name], geo["columns"][name])
        if not shapes:
            return frame
        primary = geo["primary_column"]
        return gpd.GeoDataFrame(frame, geometry=primary if primary in shapes else shapes[0])

    def read(self) -> pd.DataFrame:
        return self._frame(pa.concat_tables(self._tables(None)), 0)

    def batches(self, rows: int) -> Iterator[pd.DataFrame]:
        start = 0
        for table in self._tables(rows):
            yield self._frame(table, start)
            start += len(table)


def _shapes(values: pa.ChunkedArray, described: dict[str, Any]) -> gpd.array.GeometryArray:
    """A column of WKB, or of one of GeoArrow's layouts."""
    crs = _crs(described)
    if described["encoding"] == "WKB":
        return gpd.array.from_wkb(values.to_numpy(), crs=crs, on_invalid="fix")
    layout = {"ARROW:extension:name": f"geoarrow.{described['encoding']}"}
    table = pa.table([values], pa.schema([pa.field("shape", values.type, metadata=layout)]))
    return gpd.GeoDataFrame.from_arrow(table).geometry.set_crs(crs, allow_override=True).array
