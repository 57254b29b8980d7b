"""Covariates that are read from rasters. rasterio is optional, and loaded on first use."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geospclust.errors import (
    InputError,
    collected_warnings,
    counted,
    ignoring,
    listing,
    suggest,
    warn,
)
from geospclust.inputs import no_data
from geospclust.spatial import places
from geospclust.spatial.projection import transformer

if TYPE_CHECKING:
    from geospclust.inputs.encoding import Encoder

_REMOTE = re.compile(
    r"(?i)(?:^|[:\"{/])[/\\]{2}(?<!^zip://)(?<!^zip:///)(?<!^/vsizip//)|/vsi(?!zip|gzip|tar)"
)
_WITHIN = re.compile(r"(?i)netcdf:|hdf\w*:|gpkg:|zip:|/vsi")  # a raster inside another file
_BLOCK, _MOST_CELLS = 1024, 4_000_000  # the side of what is read round points; cells read at once
_GLANCE = 1000  # cells along a side, by which a raster's kind is judged
_FEW_CLASSES, _MOST_CLASSES = 8, 50
_ARBITRARY = 0.4  # how far neighbouring classes are apart in rank, over how far any two cells' are


@dataclass(frozen=True)
class Band:
    """A covariate's source: a band, counted from 1, of the file given for the key ``raster``.

    ``gaps`` are values such as -9999 that stand for no data, though the file does not say so.
    """

    name: str
    raster: str
    path: str
    number: int
    is_class: bool
    gaps: tuple[float, ...] = ()


def library() -> Any:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            'Rasters need the package rasterio. Install it with: pip install "geospclust[raster]"'
        ) from None
    return rasterio


@contextmanager
def opened(path: str) -> Iterator[Any]:
    rasterio = library()
    try:
        with ignoring(category=rasterio.errors.NotGeoreferencedWarning):
            raster = rasterio.open(path)
        with raster:
            if not raster.count:
                raise InputError(
                    f"{path!r} holds several rasters. Name one of {listing(raster.subdatasets)}."
                )
            if raster.transform.is_identity:
                raise InputError(f"{path!r} does not say where its cells lie. Georeference it.")
            yield raster
    except rasterio.errors.RasterioIOError as error:
        raise InputError(
            f"Cannot read the raster {path!r}: {error.__cause__ or error}. Check the file."
        ) from None


def crs_of(raster: Any) -> CRS | None:
    return CRS(raster.crs.to_wkt()) if raster.crs else None


def read_cells(raster: Any, band: Band, **where: Any) -> np.ndarray:
    """True values, with NaN for no data."""
    cells = no_data.real(
        raster.read(band.number, masked=True, **where).astype(float).filled(np.nan)
    )
    cells[np.isin(cells, band.gaps)] = np.nan
    return cells * raster.scales[band.number - 1] + raster.offsets[band.number - 1]


def _glance(raster: Any) -> dict[str, tuple[int, ...]]:
    return {"out_shape": tuple(min(n, _GLANCE) for n in raster.shape)}


def with_gaps(raster: Any, band: Band) -> Band:
    """The band as it is in this file, which must have it."""
    if band.number > raster.count:
        raise InputError(
            f"{band.name!r} is band {band.number} of its raster, but {band.path!r} has "
            f"{counted(raster.count, 'band')}. Give a file with the bands that were fitted."
        )
    cells = raster.read(band.number, masked=True, **_glance(raster)).compressed().astype(float)
    cells = cells[np.isfinite(cells)]
    found = no_data.stand_ins(cells, band.name) | (np.abs(cells) >= no_data.FLOAT_LIMIT)
    if gaps := tuple(np.unique(cells[found]).tolist()):
        warn(
            "no-data",
            f"{band.path!r} has cells of {listing(gaps)}, far from all its others. They are taken "
            "as no data. Declare that as the file's no-data value.",
        )
    return replace(band, gaps=gaps)


def _holds_classes(raster: Any, band: Band) -> bool:
    """If it says so; or if it has few whole values, or neighbours pay no heed to their order."""
    number = band.number
    says = raster.tags(number).get("LAYER_TYPE") == "thematic"
    if says or raster.colorinterp[number - 1].name == "palette":
        return True
    with collected_warnings():  # they are given when it is read
        cells = read_cells(raster, with_gaps(raster, band), **_glance(raster))
    levels = np.unique(cells[np.isfinite(cells)])
    if len(levels) > _MOST_CLASSES or (levels % 1).any() or raster.scales[number - 1] != 1:
        return False
    rank = np.where(np.isfinite(cells), np.searchsorted(levels, cells), np.nan)
    steps = np.abs(np.r_[np.diff(rank, axis=0).ravel(), np.diff(rank, axis=1).ravel()])
    if len(levels) <= _FEW_CLASSES or not (steps > 0).any():
        return True
    return bool(steps[steps > 0].mean() - 1 > _ARBITRARY * (np.nanstd(rank) - 1))


def _paths(rasters: Any) -> dict[str, str]:
    """Files get their full paths. Other names that GDAL takes are left alone."""
    if not isinstance(rasters, Mapping) or not all(
        isinstance(v, str | os.PathLike) for v in rasters.values()
    ):
        raise InputError(
            "rasters must be a dict of names and files, such as {'elevation': 'dem.tif'}."
        )
    paths = {str(key): os.path.expanduser(path) for key, path in rasters.items()}  # noqa: PTH111
    return {key: str(Path(v).absolute()) if Path(v).exists() else v for key, v in paths.items()}


def bands_of(rasters: Any) -> list[Band]:
    """One covariate a band. Of several, each has its description or number after the name."""
    found = []
    for key, path in _paths(rasters).items():
        with opened(path) as raster:
            numbers = [n for n in raster.indexes if raster.colorinterp[n - 1].name != "alpha"]
            named = all(raster.descriptions) and len({*raster.descriptions}) == raster.count
            for n in numbers:
                end = f"_{raster.descriptions[n - 1] if named else n}" * (len(numbers) > 1)
                band = Band(key + end, key, path, n, False)
                found.append(replace(band, is_class=_holds_classes(raster, band)))
    return found


def _as_covariate(encoder: Encoder, key: str, path: str) -> Band:
    """A raster for a covariate that was a column in training."""
    for coding in encoder.codings:
        if coding.name == key:
            return Band(key, key, path, 1, not hasattr(coding, "fill"))
    known = [*dict.fromkeys(band.raster for band in encoder.bands), *encoder.names]
    raise InputError(f"The model has no raster or covariate {key!r}. {suggest(key, known)}")


def bands_for(encoder: Encoder, rasters: Any, present: list[str]) -> list[Band]:
    """What a fitted model is to read: the ``rasters`` given, then its own not ``present``."""
    found: list[Band] = []
    for key, path in _paths({} if rasters is None else rasters).items():
        own = [replace(band, path=path) for band in encoder.bands if band.raster == key]
        found += own or [_as_covariate(encoder, key, path)]
    for band in encoder.bands:
        if band.name not in [*present, *(each.name for each in found)]:
            if not is_local(band):
                raise InputError(
                    f"{band.name!r} was read from {band.path!r}, which is no file here. Pass "
                    f"rasters={{{band.raster!r}: FILE}} (--raster), or a column of its values."
                )
            found.append(band)
    return found


def is_local(band: Band) -> bool:
    """A saved model may come from anyone, so only a file on this machine is opened on its word."""
    return not _REMOTE.search(band.path) and bool(
        _WITHIN.match(band.path) or Path(band.path).exists()
    )


def _in_cells(raster: Any, geometry: gpd.GeoSeries, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place as a column and a row of the raster, and its shape likewise if an area."""
    crs, shapes = crs_of(raster), places.cleaned(geometry)
    if crs is None and geometry.crs is not None:
        warn(
            "no-crs",
            f"{band.path!r} has no CRS, so it is taken to be in the data's. If it is not, "
            "declare its own.",
        )
    west, inverse = raster.bounds.left, np.reshape(tuple(~raster.transform), (3, 3))[:2]
    moves = crs is not None and geometry.crs is not None and crs != geometry.crs
    change = transformer(geometry.crs.to_wkt(), crs.to_wkt()) if moves and crs else None

    def convert(xy: np.ndarray) -> np.ndarray:
        x, y = change.transform(*xy.T.tolist() if len(xy) == 1 else xy.T) if change else xy.T
        x, y = (np.where(np.isfinite(v), v, np.nan) for v in (x, y))
        if crs is not None and crs.is_geographic:  # its longitudes may run from 0 to 360
            middle = (west + raster.bounds.right) / 2
            x = (x - middle + 180) % 360 + middle - 180
        return np.c_[x, y, np.ones(len(x))] @ inverse.T

    areas = np.where(shapely.get_dimensions(shapes) == 2, shapes, np.array(None))
    return convert(places.anchors(shapes)), shapely.transform(areas, convert)


def _at_points(raster: Any, band: Band, at: np.ndarray) -> np.ndarray:
    values = np.full(len(at), np.nan)
    inside = np.flatnonzero(((at >= 0) & (at < raster.shape[::-1])).all(axis=1))
    cell = at[inside].astype(np.int64)
    for some in pd.Series(inside).groupby(list((cell // _BLOCK).T)).indices.values():
        (left, top), (right, bottom) = cell[some].min(axis=0), cell[some].max(axis=0) + 1
        cells = read_cells(raster, band, window=((top, bottom), (left, right)))
        values[inside[some]] = cells[cell[some, 1] - top, cell[some, 0] - left]
    return values


def _over_area(raster: Any, band: Band, area: shapely.Geometry) -> float:
    """The mean, or the commonest class, of the cells whose centres lie in it."""
    corners = np.nan_to_num(area.bounds).reshape(2, 2)
    (left, top), (right, bottom) = (
        (np.floor(corners) + np.c_[[0, 1]]).clip(0, raster.shape[::-1]).astype(int)
    )
    shapely.prepare(area)
    total, count, classes = 0.0, 0, pd.Series(dtype=float)
    step = max(_MOST_CELLS // max(right - left, 1), 1)
    for start in range(top, bottom if right > left else top, step):
        end = min(start + step, bottom)
        cells = read_cells(raster, band, window=((start, end), (left, right)))
        rows, columns = np.nonzero(np.isfinite(cells))
        held = cells[rows, columns][
            shapely.contains_xy(area, columns + left + 0.5, rows + start + 0.5)
        ]
        total, count = total + held.sum(), count + len(held)
        if band.is_class:
            classes = classes.add(pd.Series(held).value_counts(), fill_value=0)
    if not count:
        return np.nan
    return classes.sort_index().idxmax() if band.is_class else total / count


def as_column(values: np.ndarray, band: Band) -> pd.Series:
    """Classes become categories, named by their codes."""
    if not band.is_class:
        return pd.Series(values)
    column = pd.Series(values).astype("category")
    return column.cat.rename_categories("{:.15g}".format)


def with_rasters(table: pd.DataFrame, geometry: gpd.GeoSeries, bands: list[Band]) -> pd.DataFrame:
    """The table with each band's value at each row. It is a gap where the raster has none."""
    table = table.copy(deep=False)
    for band in bands:
        with opened(band.path) as raster:
            band = with_gaps(raster, band)
            at, areas = _in_cells(raster, geometry, band)
            values = _at_points(raster, band, at)  # which stands for an area smaller than a cell
            rows = np.flatnonzero(~shapely.is_missing(areas))
            same, distinct = pd.factorize(shapely.to_wkb(areas[rows]))
            means = np.array([_over_area(raster, band, v) for v in shapely.from_wkb(distinct)])[
                same
            ]
            values[rows] = np.where(np.isnan(means), values[rows], means)
        table[band.name] = as_column(values, band).array
    return table


def without_rasters(features: Any, rasters: Any) -> Any:
    """The names among ``features`` that are to be columns."""
    if features is None or rasters is None:
        return features
    read = {name for band in bands_of(rasters) for name in (band.name, band.raster)}
    return [
        name for name in ([features] if isinstance(features, str) else features) if name not in read
    ]


def training_table(
    table: pd.DataFrame, geometry: gpd.GeoSeries, rasters: Any
) -> tuple[pd.DataFrame, list[Band]]:
    """The table with the ``rasters`` of ``fit``, and their bands."""
    bands = [] if rasters is None else bands_of(rasters)
    names = pd.Index([*table.columns, *(band.name for band in bands)])
    if names.has_duplicates:
        raise InputError(
            f"{listing(names[names.duplicated()])} is both a raster and another covariate. Give "
            "the "
            "raster another name."
        )
    table = with_rasters(table, geometry, bands) if bands else table
    for band in bands:
        if table[band.name].isna().all():
            raise InputError(
                f"{band.path!r} has no value at any row. Check that it covers them, and that both "
                "have the right CRS."
            )
    return table, bands
