"""Shapes that are written into cells: WKT, WKB and GeoJSON."""

from __future__ import annotations

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geospclust.errors import InputError, counted, listing
from geospclust.inputs import text
from geospclust.spatial.projection import parse_crs

_KINDS = "(?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION"
_WKT = rf"(?i)(?:SRID=([0-9]{{1,9}});)?\s*((?:{_KINDS})\b[\s\S]*)"
_HEX_PREFIX = r"^(?:\\x|0x)"  # as PostgreSQL and SQL Server show bytes
_NOTATIONS = {
    "WKT": rf"(?i)(?:SRID=\d+;)?\s*(?:{_KINDS})\b[\sZM]*(?:\(|EMPTY)",
    "WKB": rf"(?i){_HEX_PREFIX}?(?:01[0-9a-f]{{4}}00[02468ace]0|00[02468ace]000)[0-9a-f]{{32,}}$",
    "GeoJSON": r'(?s)\{(?=.*"type")(?=.*"(?:coordinates|geometries)")',
}
_PEEK = 20  # values that are looked at to tell what a column holds


def _as_text(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        column = column.map(lambda cell: cell.hex() if isinstance(cell, bytes) else cell)
    return text.without_gaps(text.trimmed(column))


def first_values(column: pd.Series) -> list[str]:
    """The first few values of a column of text or bytes."""
    if not text.is_text(column):
        return []
    return _as_text(column.dropna().iloc[: 50 * _PEEK]).dropna().iloc[:_PEEK].tolist()


def notation(column: pd.Series) -> str | None:
    """How most of a column's values write a shape, if they do."""
    first = first_values(column)
    for name, pattern in _NOTATIONS.items():
        found = [value for value in first if re.match(pattern, value)]
        if found and 2 * len(found) >= len(first):
            return name
    return None


def names_crs(column: pd.Series) -> bool:
    """Whether a column is extended WKB with an SRID."""
    flagged = rf"(?i){_HEX_PREFIX}?(?:01[0-9a-f]{{6}}|00)[26ae]0"
    return notation(column) == "WKB" and bool(re.match(flagged, first_values(column)[0]))


def parse(column: pd.Series, crs: CRS | None) -> gpd.GeoSeries:
    """The shapes, in ``crs`` or else in the CRS that the values name."""
    values, kind = _as_text(column), notation(column)
    cells = values
    if kind == "WKT":
        srid, cells = (part for _, part in values.str.extract(_WKT).items())
    elif kind == "WKB":
        cells = values.str.replace(_HEX_PREFIX, "", regex=True)
    read = {"WKT": shapely.from_wkt, "WKB": shapely.from_wkb}.get(str(kind), shapely.from_geojson)
    try:
        with np.errstate(all="ignore"):
            shapes = read(cells.to_numpy(dtype=object, na_value=None), on_invalid="ignore")
    except NotImplementedError:
        raise InputError(
            f"Column {column.name!r} has curves. Export them as straight segments."
        ) from None
    broken = values.notna().to_numpy() & shapely.is_missing(shapes)
    if broken.any():
        raise InputError(
            f"Column {column.name!r} is not valid {kind} in {counted(int(broken.sum()), 'row')} "
            f"({listing(column.index[broken])}). Spreadsheets cut long cells; export a GeoPackage."
        )
    named = srid.dropna().astype(int) if kind == "WKT" else shapely.get_srid(shapes)
    codes = [int(code) for code in np.unique(named) if code > 0]
    if crs is None and len(codes) > 1:
        raise InputError(
            f"The shapes in column {column.name!r} are in several CRSs (SRID {listing(codes)}). "
            "Export them in one."
        )
    if crs is None and (codes or kind == "GeoJSON"):
        crs = parse_crs(codes[0] if codes else 4326)
    return gpd.GeoSeries(shapely.set_srid(shapes, 0), column.index, crs=crs)
