"""``read_table``: any supported file to a GeoDataFrame."""

from __future__ import annotations

import json
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS

from geospclust.errors import InputError, listing, suggest, warn
from geospclust.inputs import tables
from geospclust.inputs.coordinates import with_geometry
from geospclust.spatial.projection import parse_crs

_TEXT = (".csv", ".tsv", ".txt", ".tab")
_PARQUET = (".parquet", ".geoparquet", ".pq")
_GIS = (".shp", ".zip", ".gpkg", ".geojson", ".json", ".fgb")
_BATCH = 200_000


@dataclass(frozen=True)
class Reader:
    """The arguments of ``read_table``."""

    path: Path
    layer: str | None = None
    x: str | None = None
    y: str | None = None
    crs: Any = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    # Coordinate columns to use if none are named and the table has these.
    fallback: tuple[str | None, str | None] = (None, None)

    def __post_init__(self) -> None:
        if not self.path.is_file():
            nearby = [
                p.name
                for p in self.path.parent.glob("*")
                if p.suffix.lower() in _TEXT + _PARQUET + _GIS
            ]
            hint = suggest(self.path.name, nearby) if nearby else "Check the path."
            raise InputError(f"There is no file {str(self.path)!r}. {hint}")
        if (self.x is None) != (self.y is None):
            raise InputError("Name both coordinate columns, x and y, or neither.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    def _located(self, table: pd.DataFrame) -> gpd.GeoDataFrame:
        crs = None if self.crs is None else parse_crs(self.crs)
        if not isinstance(table, gpd.GeoDataFrame) or self.x is not None:
            shapes = [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"]
            known = self.x is None and all(name in table.columns for name in self.fallback)
            x, y = self.fallback if known else (self.x, self.y)
            return with_geometry(pd.DataFrame(table).drop(columns=shapes), x, y, crs)
        if crs is None:
            return table
        if table.crs is not None and not table.crs.equals(crs, ignore_axis_order=True):
            warn(
                f"{self.path.name} says it is in {table.crs.name}; it is read as {crs.name}, as "
                "declared."
            )
        return table.set_crs(crs, allow_override=True)

    def _layer_source(self) -> tuple[str, str | None]:
        """What GDAL should open, and which layer. Archives may hold folders and macOS litter."""
        source = str(self.path.resolve())
        if self.path.suffix.lower() == ".zip":
            with zipfile.ZipFile(self.path) as archive:
                members = [
                    m
                    for m in archive.namelist()
                    if m.lower().endswith((".shp", ".gpkg")) and "__MACOSX" not in m
                ]
            names = {Path(member).stem: member for member in members}
            return f"/vsizip/{source}/{names[self._one_of(list(names))]}", None
        layers = pyogrio.list_layers(source)
        return source, self._one_of(
            [n for n, kind in layers if kind or self.layer or len(layers) == 1]
        )

    def _one_of(self, layers: list[str]) -> str:
        if not layers:
            raise InputError(f"{self.path.name} holds no layer with geometry.")
        if self.layer is None and len(layers) > 1:
            raise InputError(
                f"{self.path.name} has the layers {listing(layers, 20)}. Choose one with layer= "
                "(--layer)."
            )
        if self.layer is not None and self.layer not in layers:
            raise InputError(
                f"{self.path.name} has no layer {self.layer!r}. {suggest(self.layer, layers)}"
            )
        return self.layer or layers[0]

    def _gis(self) -> pd.DataFrame:
        if self.path.suffix.lower() == ".shp":
            beside = {
                p.suffix.lower() for p in self.path.parent.iterdir() if p.stem == self.path.stem
            }
            for part in sorted({".dbf", ".shx"} - beside):
                raise InputError(
                    f"{self.path.stem}{part} is missing. A shapefile is several files; keep them "
                    "together."
                )
        source, layer = self._layer_source()
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            frame = pyogrio.read_dataframe(
                source, layer=layer, encoding=self.encoding, on_invalid="fix"
            )
        for remark in {str(r.message) for r in remarks}:
            warn(f"While reading {self.path.name}: {remark}")
        return frame

    def _from_arrow(self, table: pa.Table) -> pd.DataFrame:
        geo = (table.schema.metadata or {}).get(b"geo")
        frame = table.to_pandas(types_mapper=pd.ArrowDtype)  # the same types in every batch
        if geo is None:
            return frame
        described = json.loads(geo)
        for name, column in described["columns"].items():
            crs = column.get("crs", "OGC:CRS84")
            frame[name] = gpd.array.from_wkb(table[name].to_numpy(), crs=crs and CRS(crs))
        return gpd.GeoDataFrame(frame, geometry=described["primary_column"])

    def _parquet(self) -> pd.DataFrame:
        has_geometry = b"geo" in (pq.read_schema(self.path).metadata or {})
        return gpd.read_parquet(self.path) if has_geometry else pd.read_parquet(self.path)

    def _table(self) -> pd.DataFrame:
        suffix, name = self.path.suffix.lower(), self.path.name
        if suffix in _TEXT:
            cells, usual = tables.read_delimited(self.path, self.encoding)
            return tables.to_table(cells, name, self.decimal, usual, self.dayfirst)
        if suffix in (".xlsx", ".xlsm"):
            cells = tables.read_spreadsheet(self.path, self.layer)
            return tables.to_table(cells, name, self.decimal, None, self.dayfirst)
        if suffix in _PARQUET:
            return self._parquet()
        if suffix in _GIS:
            return self._gis()
        raise InputError(
            f"{name} is not a kind of file that can be read. Save it as one of "
            f"{', '.join((*_GIS, _PARQUET[0], *_TEXT[:2], '.xlsx'))}."
        )

    def _unreadable(self, error: Exception) -> InputError:
        return InputError(
            f"{self.path.name} cannot be read: {error} It may be cut short or misnamed; export it "
            "again."
        )

    def read(self) -> gpd.GeoDataFrame:
        try:
            return self._located(self._table())
        except UnicodeDecodeError:
            raise InputError(
                f"The text in {self.path.name} is not in its declared encoding. Name the true one "
                "(--encoding)."
            ) from None
        except (
            DataSourceError,
            DataLayerError,
            zipfile.BadZipFile,
            pa.ArrowException,
            OSError,
        ) as error:
            raise self._unreadable(error) from None

    @cached_property
    def length(self) -> int | None:
        """The number of rows, if the file says so without being read."""
        return (
            pq.read_metadata(self.path).num_rows if self.path.suffix.lower() in _PARQUET else None
        )

    def batches(self) -> Iterator[gpd.GeoDataFrame]:
        """The file in pieces if it is Parquet with WKB geometry or none, else whole."""
        if self.path.suffix.lower() not in _PARQUET:
            yield self.read()
            return
        try:
            with pq.ParquetFile(self.path, pre_buffer=False, buffer_size=2**20) as file:
                geo = json.loads((file.schema_arrow.metadata or {}).get(b"geo", '{"columns": {}}'))
                if file.metadata.num_rows <= _BATCH or any(
                    c["encoding"] != "WKB" for c in geo["columns"].values()
                ):
                    yield self.read()
                    return
                start = 0
                for batch in file.iter_batches(_BATCH, use_threads=False):
                    frame = self._from_arrow(pa.Table.from_batches([batch]))
                    if isinstance(frame.index, pd.RangeIndex):
                        frame.index = pd.RangeIndex(start, start + len(frame))
                    start += len(frame)
                    yield self._located(frame)
        except pa.ArrowException as error:
            raise self._unreadable(error) from None


def read_table(
    path: str | Path,
    *,
    layer: str | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> gpd.GeoDataFrame:
    """Read a GIS file, a CSV or TSV file, or an xlsx workbook.

    Parameters
    ----------
    layer : str, optional
        The layer or sheet, where there are several.
    x, y : str, optional
        The coordinate columns. By default they, or a WKT column, are found by themselves.
    crs : optional
        Declares the CRS that the coordinates are in. Columns named like longitude and
        latitude are taken as WGS84.
    encoding, decimal, dayfirst : optional
        Needed only when a warning or an error says that the file is ambiguous.
    """
    return Reader(Path(path), layer, x, y, crs, encoding, decimal, dayfirst).read()
