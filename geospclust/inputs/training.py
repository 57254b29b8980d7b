"""Everything that ``fit`` is given, checked and turned into arrays before any long work."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geospclust.errors import InputError, counted, listing, report_gaps, warn
from geospclust.inputs import frames, habits, limits, offsets
from geospclust.inputs.amounts import is_area, read_sizes, read_weights
from geospclust.inputs.clock import check_against_time, clock_of, read_times
from geospclust.inputs.clusters import check_runs, read_clusters
from geospclust.inputs.collinearity import check_collinearity
from geospclust.inputs.encoding import Encoder
from geospclust.inputs.frames import find_column
from geospclust.inputs.groups import Groups, read_groups
from geospclust.inputs.leaks import NEARLY, find_leaks, numeric_columns
from geospclust.inputs.lines import is_drawn, named_layers, read_lines
from geospclust.inputs.rasters import training_table
from geospclust.inputs.response import Response, read_response
from geospclust.spatial.known_lines import Layer
from geospclust.spatial.locations import Locations


@dataclass(frozen=True)
class Rows:
    """The input's rows, all of them and in their order.

    Attributes
    ----------
    raw : ndarray, (n, covariates)
        As ``Encoder.read`` gives them.
    used : ndarray of bool
        Which rows have a response, an offset, a place and some weight, and so take part in the fit.
    groups : Groups, optional
        The units or the zones.
    cluster : ndarray of int, optional
        From ``fit``'s ``groups``: rows with one number share noise.
    free_raw : ndarray, optional
        ``raw`` as it was before any covariate was cut into bands.
    """

    geometry: gpd.GeoSeries
    raw: np.ndarray
    observed: np.ndarray
    offset: np.ndarray
    used: np.ndarray
    weight: np.ndarray | None = None
    groups: Groups | None = None
    cluster: np.ndarray | None = None
    free_raw: np.ndarray | None = None
    lines: list[Layer] = field(default_factory=list)


@dataclass(frozen=True)
class Given:
    """The arguments of ``fit`` that hold data."""

    X: Any
    y: Any
    geometry: Any = None
    boundary: Any = None
    offset: Any = None
    sample_weight: Any = None
    units: Any = None
    zones: Any = None
    size: Any = None
    groups: Any = None
    time: Any = None
    rasters: Any = None
    time_format: str | None = None
    lines: Any = None

    @property
    def by_row(self) -> dict[str, Any]:
        """Those that give a value for each row, or name a column that does."""
        roles = ("y", "offset", "sample_weight", "units", "zones", "size", "groups", "time")
        given = {role: getattr(self, role) for role in roles}
        given |= {f"lines {name!r}": layer for name, layer in named_layers(self.lines).items()}
        return {
            role: value
            for role, value in given.items()
            if not is_drawn(value) and not (role == "size" and is_area(value))
        }


@dataclass(frozen=True)
class Prepared:
    """Checked data. ``table`` has the covariates alone, and ``size`` is None for area."""

    table: pd.DataFrame
    rows: Rows
    locations: Locations
    encoder: Encoder
    response: Response
    size: np.ndarray | None


def _usable(lacks: dict[str, np.ndarray], index: pd.Index, missing: str) -> np.ndarray:
    usable = ~np.any(list(lacks.values()), axis=0)
    gaps = [
        f"No usable {what} in {counted(int(gap.sum()), 'row')} ({listing(index[gap])})."
        for what, gap in lacks.items()
        if gap.any()
    ]
    if gaps and usable.sum() < limits.ROWS_PER_REGION:
        raise InputError(f"Too few rows are left to fit. {' '.join(gaps)} Fill in the gaps.")
    for found in gaps:
        report_gaps(found, missing, "They are left out of the fit, and kept in the results.")
    return usable


def _check_boundary(locations: Locations, index: pd.Index) -> None:
    outside = ~shapely.intersects_xy(locations.area, *locations.plane.place(locations.xy).T)
    if outside.all():
        raise InputError("No row lies inside boundary. Check that it has the right CRS.")
    if outside.any():
        warn(
            "outside-boundary",
            f"boundary leaves out {counted(int(outside.sum()), 'row')} "
            f"({listing(index[locations.located][outside])}). They are fitted and labelled, but no "
            "region polygon covers them.",
        )


def _check_habits(rows: Rows, locations: Locations, encoder: Encoder, response: Response) -> None:
    used, beside = rows.used, {}
    raw, y, ids = rows.raw[used], rows.observed[used], rows.geometry.index[used]
    xy = locations.xy[used[locations.located]]
    habits.check_copies(xy, raw, y, ids)
    if response.family == "gaussian" and response.offset is None:
        habits.check_strays(y, response.name, ids)
    if rows.weight is not None:
        beside["the weights"] = rows.weight[used]
        if response.family == "poisson" and response.offset is None:
            habits.check_weighted_counts(y, rows.weight[used])
    if found := find_leaks(numeric_columns(encoder, raw), y, xy, beside, NEARLY):
        reasons = ", ".join(f"{name!r} ({reason})" for name, reason in found.items())
        warn(
            "leak",
            f"Among the covariates, {response.name!r} is all but given away by {reasons}. That "
            "leaves location nothing to explain. If it was worked out from the response, or the "
            "response from it, leave it out.",
        )


def prepare(given: Given, family: str, missing: str) -> Prepared:
    """Check and convert the arguments of ``fit``."""
    X, geometry, boundary, offset = given.X, given.geometry, given.boundary, given.offset
    whole, shapes = frames.split(X, geometry)
    limits.check_rows(len(whole))
    if given.y is None:
        raise InputError("y is required: a Series, an array, or the name of a column of X.")
    frames.check_order(X, **{"y": given.y, "geometry": geometry} | given.by_row)
    named = {find_column(whole, v, role) for role, v in given.by_row.items() if isinstance(v, str)}
    series, table = frames.column(given.y, whole, "y")[0], whole.drop(columns=list(named))
    if series.name in table.columns and table[series.name].equals(series):
        raise InputError(
            f"The response {series.name!r} is also among the covariates. Drop it from X, or pass "
            f"its name: fit(X, {series.name!r})."
        )
    weight = read_weights(given.sample_weight, whole)
    observed, response = read_response(series, family, weight)
    known_term = offsets.read_offset(offset, whole)[0]
    if offset is not None:
        response = replace(response, offset=offset if isinstance(offset, str) else "")
    if shapes.crs is None and (geometry is None or isinstance(geometry, gpd.GeoSeries)):
        warn(
            "no-crs",
            "The data has no CRS, so its coordinates are treated as planar. If they are longitude "
            "and latitude, declare that with set_crs(4326) (--crs EPSG:4326).",
        )
    locations = Locations(shapes, frames.study_boundary(boundary, shapes.crs))
    lacks = {
        "response": np.isnan(observed),
        "offset": np.isnan(known_term),
        "location": ~locations.located,
    }
    if given.time is not None:
        when = frames.column(given.time, whole, "time")[0]
        times, notation = read_times(when, given.time_format)
        lacks["time"] = np.isnan(times)
        if when.name in table.columns and table[when.name].equals(when):
            table = table.drop(columns=when.name)
    elif given.time_format is not None:
        raise InputError("time_format (--time-format) needs a time to read. Pass time (--time).")
    counts = np.ones(len(table), dtype=bool)
    if weight is not None:  # a row of no weight was left out on purpose, and needs no response
        counts, lacks["sample_weight"] = weight != 0, np.isnan(weight)
        lacks["response"] &= counts
    used = _usable(lacks, table.index, missing) & counts
    groups = read_groups(given.units, given.zones, whole, locations, missing)
    lines = read_lines(given.lines, whole, locations, missing)
    limits.check_regions(1, int(used.sum()))
    limits.check_spread(float(np.ptp(observed[used])), response.name)
    if boundary is not None:
        _check_boundary(locations, table.index)
    if offset is not None:
        extremes = offsets.check_training(known_term[used], observed[used], family)
        response = replace(response, offset_range=extremes)
    table, bands = training_table(table, shapes, given.rasters)
    encoder = replace(Encoder.learn(table if used.all() else table[used]), bands=bands)
    raw = encoder.read(table, missing)
    check_collinearity(encoder, raw, used)
    cluster = read_clusters(given.groups, whole, used, missing)
    if cluster is None:
        check_runs(encoder.names, raw[used], locations, used)
    if given.time is not None:
        check_against_time(times[used], observed[used], numeric_columns(encoder, raw[used]))
        encoder = replace(encoder, clock=clock_of(when, times[used], notation))
        raw = np.c_[raw, times]
    rows = Rows(
        shapes.copy(), raw, observed, known_term, used, weight, groups, cluster, lines=lines
    )
    _check_habits(rows, locations, encoder, response)
    # Rows that take no part in the fit do not help a region to its least number of rows.
    size = used * 1.0 if given.size is None else read_sizes(given.size, whole, missing)
    return Prepared(table, rows, locations, encoder, response, size)
