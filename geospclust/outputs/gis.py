"""GIS files and tables."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from matplotlib.colors import to_rgb

from geospclust.errors import InputError, listing, warn
from geospclust.inputs.text import is_text
from geospclust.outputs.atomic import replacing
from geospclust.outputs.colours import region_colour
from geospclust.outputs.pages import TEMPLATES
from geospclust.outputs.spreadsheets import write_csv, write_xlsx
from geospclust.spatial.degrees import in_degrees
from geospclust.spatial.projection import on_earth

GIS_FORMATS = (".shp", ".shp.zip", ".gpkg", ".geojson", ".fgb", ".parquet")
ROW_FORMATS = (*GIS_FORMATS, ".csv", ".tsv", ".xlsx")


def format_of(path: Path, allowed: tuple[str, ...]) -> str:
    for suffix in allowed:
        if path.name.lower().endswith(suffix):
            return suffix
    raise InputError(
        f"Cannot tell the format of {path.name!r}. End the name in {', '.join(allowed)}."
    )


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


def _renamed(
    frame: gpd.GeoDataFrame, taken: Iterable[str], why: str, limit: int | None = None
) -> gpd.GeoDataFrame:
    old = [name for name in frame.columns if name != frame.geometry.name]
    changes = {
        a: b for a, b in zip(old, unique_names(map(str, old), taken, limit), strict=True) if a != b
    }
    if changes:
        warn(f"Columns renamed {why}: {listing((f'{a} -> {b}' for a, b in changes.items()), 20)}.")
    return frame.rename(columns=changes)


def with_results(rows: gpd.GeoDataFrame, results: pd.DataFrame) -> gpd.GeoDataFrame:
    """The input's rows with ours added. An input column named like one of ours gets a suffix."""
    rows = _renamed(rows, results.columns, "to make room for the results")
    return rows.assign(**{name: column.to_numpy() for name, column in results.items()})


def _plain(frame: gpd.GeoDataFrame, dates_as_text: bool) -> gpd.GeoDataFrame:
    """Columns that GDAL has no type for, as text."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    for name, column in frame.items():
        if (
            name == frame.geometry.name
            or column.dtype.kind in "biuf"
            or (column.dtype.kind == "M" and not dates_as_text)
        ):
            continue
        if column.dtype.name == "geometry":
            frame[name] = column.to_wkt()
        elif column.dtype == object or not is_text(column):
            frame[name] = column.astype("string")
    return frame


def write_layer(frame: gpd.GeoDataFrame, path: Path, layer: str | None = None) -> None:
    """Write through GDAL, sidestepping each format's traps."""
    suffix, options = path.suffix.lower(), {}
    frame = _plain(frame, dates_as_text=suffix == ".shp")
    if suffix == ".shp":
        if frame.geom_type.dropna().str.removeprefix("Multi").nunique() > 1:
            raise InputError(
                "A shapefile holds one kind of geometry, and these rows mix several. Use .gpkg."
            )
        frame = _renamed(frame, (), "to fit a shapefile's 10 bytes", limit=10)
        _warn_of_shapefile_limits(frame)
        options = {"encoding": "UTF-8"}
    elif suffix == ".gpkg":
        frame = _renamed(frame, (), "because a GeoPackage ignores letter case")
        fid, geom = unique_names(["fid", "geom"], map(str, frame.columns))
        options = {"FID": fid, "GEOMETRY_NAME": geom}
    elif suffix == ".geojson":
        if not on_earth(frame.crs):
            raise InputError(
                "GeoJSON must be in WGS84, and this data has no CRS. Declare one, or use .gpkg."
            )
        frame = frame.set_geometry(
            gpd.GeoSeries(in_degrees(frame.geometry), frame.index, 4326, name=frame.geometry.name)
        )
        options = {"COORDINATE_PRECISION": "15", "SIGNIFICANT_FIGURES": "17"}
    elif suffix == ".fgb":
        options = {"SPATIAL_INDEX": "NO"}  # an index would reorder the rows
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.write_dataframe(frame, path, layer=layer, promote_to_multi=False, **options)


def _warn_of_shapefile_limits(frame: gpd.GeoDataFrame) -> None:
    """A shapefile stores 15 decimal places and 254 bytes of text."""
    lossy = [
        name
        for name, column in frame.items()
        if (column.dtype.kind == "f" and name != "moran_p" and 0 < column.abs().max() < 1e-9)
        or (is_text(column) and column.str.encode("utf-8").str.len().gt(254).any())
    ]
    if lossy:
        warn(
            f"A shapefile cannot hold the tiny numbers or long text in {listing(lossy)}. Use "
            ".gpkg to keep them."
        )


def qgis_style(count: int) -> str:
    """A QGIS layer style that gives each region the colour it has on the map."""
    colours = [
        ",".join(str(round(255 * c)) for c in to_rgb(region_colour(k))) for k in range(count)
    ]
    return TEMPLATES.get_template("style.qml").render(colours=colours)


def _write(
    frame: gpd.GeoDataFrame, path: Path, suffix: str, layer: str, style: str | None = None
) -> None:
    if suffix in (".csv", ".tsv"):
        write_csv(frame, path)
    elif suffix == ".xlsx":
        write_xlsx(frame, path)
    elif suffix == ".parquet":
        frame.to_parquet(path)
    else:
        single = path.with_name(re.sub(r"(?i)\.zip$", "", path.name))
        write_layer(frame, single, layer if suffix == ".gpkg" else None)
    if style is not None:
        path.with_name(path.name[: -len(suffix)] + ".qml").write_text(style, encoding="utf-8")
    if suffix == ".shp.zip":
        parts = sorted(path.parent.iterdir())
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for part in parts:
                archive.write(part, part.name)
                part.unlink()


def as_multipolygons(regions: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """One geometry type for the layer, which ArcGIS insists on."""
    shapes = [shapely.MultiPolygon(list(shapely.get_parts(shape))) for shape in regions.geometry]
    return regions.set_geometry(np.array(shapes, dtype=object), crs=regions.crs)


def write_regions(regions: gpd.GeoDataFrame, path: Path) -> None:
    """Write the regions, with a QGIS style beside them or, for a zip, inside."""
    suffix = format_of(path, GIS_FORMATS)
    if regions.geom_type.nunique() > 1:
        regions = as_multipolygons(regions)
    with replacing(path) as scratch:
        _write(regions, scratch, suffix, "regions", qgis_style(len(regions)))


def write_results(regions: gpd.GeoDataFrame, observations: gpd.GeoDataFrame, path: Path) -> None:
    """Write a GeoPackage with the layers ``regions`` and ``observations``."""
    with replacing(path) as scratch:
        write_layer(as_multipolygons(regions), scratch, "regions")
        write_layer(observations, scratch, "observations")


def write_rows(rows: gpd.GeoDataFrame, path: Path) -> None:
    """Write rows in any GIS or table format."""
    suffix = format_of(path, ROW_FORMATS)
    with replacing(path) as scratch:
        _write(rows, scratch, suffix, "predictions")
