"""Geometry from a table's coordinate or WKT columns."""

from __future__ import annotations

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geospclust.errors import InputError, counted, listing, warn
from geospclust.inputs import text
from geospclust.inputs.encoding import find_column

# Names of x and of y, with case and punctuation removed. The first pair means degrees.
_PAIRS = (
    (
        "(decimal)?(lon|long|lng|longitude|longitud)(dd|deg|wgs84)?",
        "(decimal)?(lat|latitude|latitud)(dd|deg|wgs84)?",
    ),
    (
        "(point|coord|utm|centroid)?x(coord|coordinate|centroid|m|utm)?",
        "(point|coord|utm|centroid)?y(coord|coordinate|centroid|m|utm)?",
    ),
    ("(utm)?east(ing)?s?", "(utm)?north(ing)?s?"),
)
_KINDS = "(?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION"
_WKT = rf"(?i)(?:SRID=(\d+);)?\s*((?:{_KINDS})\b[\s\S]*)"


def _plain(name: object) -> str:
    return re.sub("[^a-z0-9]", "", str(name).lower())


def is_coordinate_name(name: object) -> bool:
    return any(re.fullmatch(pattern, _plain(name)) for pair in _PAIRS for pattern in pair)


def is_degrees_name(name: object) -> bool:
    return any(re.fullmatch(pattern, _plain(name)) for pattern in _PAIRS[0])


def _holds_wkt(column: pd.Series) -> bool:
    if not text.is_text(column):
        return False
    first = text.trimmed(column.dropna().iloc[:20])
    return (
        bool(len(first))
        and first.str.fullmatch(_WKT).mean() > 0.5
        and first.str.contains(r"\(").any()
    )


def _from_wkt(column: pd.Series, crs: CRS | None) -> gpd.GeoSeries:
    values = text.without_gaps(text.trimmed(column))
    srid, wkt = (part for _, part in values.str.extract(_WKT).items())
    shapes = shapely.from_wkt(wkt.to_numpy(dtype=object, na_value=None), on_invalid="ignore")
    broken = values.notna().to_numpy() & shapely.is_missing(shapes)
    if broken.any():
        raise InputError(
            f"Column {column.name!r} is not valid WKT in {counted(int(broken.sum()), 'row')} "
            f"({listing(column.index[broken])}). Spreadsheets cut long cells; export a GeoPackage."
        )
    if crs is None and srid.nunique() == 1:
        crs = CRS.from_epsg(int(srid.dropna().iloc[0]))
    return gpd.GeoSeries(shapes, column.index, crs=crs)


def find_pair(table: pd.DataFrame) -> tuple[object, object] | None:
    """The x and y columns, by their names."""
    for patterns in _PAIRS:
        xs, ys = ([c for c in table.columns if re.fullmatch(p, _plain(c))] for p in patterns)
        if len(xs) == len(ys) == 1:
            return xs[0], ys[0]
        if xs and ys:
            raise InputError(
                f"Any of {listing(xs + ys)} could be the coordinates. Name them with x= and y= "
                "(--x, --y)."
            )
    return None


def with_geometry(
    table: pd.DataFrame, x: str | None, y: str | None, crs: CRS | None
) -> gpd.GeoDataFrame:
    """Add geometry. Coordinate columns stay; a WKT column is replaced by its shapes."""
    wkt = [name for name, column in table.items() if x is None and _holds_wkt(column)]
    pair = (
        (find_column(table, x, "x coordinate"), find_column(table, y, "y coordinate"))
        if x
        else None
    )
    if wkt:
        geometry, table = _from_wkt(table[wkt[0]], crs), table.drop(columns=wkt[0])
    elif pair := pair or find_pair(table):
        xy = np.column_stack([text.require_numbers(table[name], name) for name in pair])
        if crs is None and all(map(is_degrees_name, pair)):
            crs = CRS.from_epsg(4326)
        points = np.where(np.isfinite(xy).all(axis=1), shapely.points(xy), None)
        geometry = gpd.GeoSeries(points, table.index, crs=crs)
        nowhere = (xy == 0).all(axis=1)
        if (
            crs is not None
            and nowhere.any()
            and np.nanmedian(np.abs(xy).sum(axis=1)) > 20 * np.nanstd(xy[~nowhere], axis=0).sum()
        ):
            warn(
                "Coordinates of exactly (0, 0), far from all others, in rows "
                f"{listing(table.index[nowhere])} "
                "are taken to mean that the location is unknown."
            )
            geometry[nowhere] = None
    else:
        raise InputError(
            f"No coordinates found among the columns {listing(table.columns, 12)}. Name them with "
            "x= and y= (--x, --y), or add a column of WKT."
        )
    name = "geometry"
    while name in table.columns:
        name += "_"
    return gpd.GeoDataFrame(table.assign(**{name: geometry}), geometry=name)
