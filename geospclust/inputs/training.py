"""Everything that ``fit`` is given, checked and turned into arrays before any long work."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geospclust.errors import InputError, counted, listing, report_gaps, warn
from geospclust.inputs import frames, limits, offsets
from geospclust.inputs.collinearity import check_collinearity
from geospclust.inputs.encoding import Encoder
from geospclust.inputs.response import Response, read_response
from geospclust.spatial.locations import Locations


@dataclass(frozen=True)
class Rows:
    """The input's rows, all of them and in their order.

    Attributes
    ----------
    raw : ndarray, (n, covariates)
        As ``Encoder.read`` gives them.
    used : ndarray of bool
        Which rows have a response, an offset and a place, and so take part in the fit.
    """

    geometry: gpd.GeoSeries
    raw: np.ndarray
    observed: np.ndarray
    offset: np.ndarray
    used: np.ndarray


def _usable(lacks: dict[str, np.ndarray], index: pd.Index, missing: str) -> np.ndarray:
    for what, gap in lacks.items():
        if gap.any():
            found = f"No usable {what} in {counted(int(gap.sum()), 'row')} ({listing(index[gap])})."
            report_gaps(found, missing, "They are left out of the fit, and kept in the results.")
    return ~np.any(list(lacks.values()), axis=0)


def _check_boundary(locations: Locations, index: pd.Index) -> None:
    outside = ~shapely.intersects_xy(locations.area, *locations.plane.place(locations.xy).T)
    if outside.all():
        raise InputError("No row lies inside boundary. Check that it has the right CRS.")
    if outside.any():
        warn(
            f"boundary leaves out {counted(int(outside.sum()), 'row')} "
            f"({listing(index[locations.located][outside])}). They are fitted and labelled, but no "
            "region polygon covers them."
        )


def prepare(
    X: Any, y: Any, geometry: Any, boundary: Any, offset: Any, family: str, missing: str
) -> tuple[Rows, Locations, Encoder, Response]:
    """Check and convert the arguments of ``fit``."""
    table, shapes = frames.split(X, geometry)
    limits.check_rows(len(table))
    if y is None:
        raise InputError("y is required: a Series, an array, or the name of a column of X.")
    frames.check_order(X, y=y, geometry=geometry, offset=offset)
    series, table = frames.column(y, table, "y")
    if series.name in table.columns and table[series.name].equals(series):
        raise InputError(
            f"The response {series.name!r} is also among the covariates. Drop it from X, or pass "
            f"its name: fit(X, {series.name!r})."
        )
    observed, response = read_response(series, family)
    known_term, table = offsets.read_offset(offset, table)
    if offset is not None:
        response = replace(response, offset=offset if isinstance(offset, str) else "")
    if shapes.crs is None and (geometry is None or isinstance(geometry, gpd.GeoSeries)):
        warn(
            "The data has no CRS, so its coordinates are treated as planar. If they are longitude "
            "and latitude, declare that with set_crs(4326) (--crs EPSG:4326)."
        )
    locations = Locations(shapes, frames.study_boundary(boundary, shapes.crs))
    lacks = {
        "response": np.isnan(observed),
        "offset": np.isnan(known_term),
        "location": ~locations.located,
    }
    used = _usable(lacks, table.index, missing)
    limits.check_regions(1, int(used.sum()))
    if np.ptp(observed[used]) == 0:
        raise InputError(
            f"The response {response.name!r} has one value in every row. Choose another."
        )
    if boundary is not None:
        _check_boundary(locations, table.index)
    if offset is not None:
        reach = offsets.check_training(known_term[used], observed[used], family)
        response = replace(response, offset_range=reach)
    encoder = Encoder.learn(table if used.all() else table[used])
    raw = encoder.read(table, missing)
    check_collinearity(encoder, raw, used)
    return (Rows(shapes.copy(), raw, observed, known_term, used), locations, encoder, response)
