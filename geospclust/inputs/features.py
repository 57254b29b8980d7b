"""Which columns of a table should be covariates, when the user has not said."""

from __future__ import annotations

import re
from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd

from geospclust.errors import InputError
from geospclust.inputs import text
from geospclust.inputs.coordinates import is_coordinate_name, is_degrees_name
from geospclust.inputs.encoding import find_column
from geospclust.spatial import places

_ID_WORDS = {
    "id",
    "fid",
    "oid",
    "gid",
    "uid",
    "uuid",
    "guid",
    "objectid",
    "geoid",
    "index",
    "key",
    "pin",
    "pid",
    "apn",
}
_ID_WORDS |= {"fips", "fipsno", "unnamed", "rownames", "rowid", "areakey", "idnum"}
_CODE_WORDS = {"zip", "zipcode", "postcode", "postal", "plz", "tract"}
_MOST_LEVELS = 100


def _words(name: str) -> set[str]:
    return set(re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", name).lower()))


def _follows_location(values: np.ndarray, xy: np.ndarray, slack: float) -> bool:
    """Whether a plane over the map leaves under this share of the values' variance."""
    known = np.isfinite(values + xy[:, 0])
    if known.sum() < 10 or not np.ptp(values[known]):
        return False
    plane = np.column_stack([xy[known] - xy[known].mean(axis=0), np.ones(known.sum())])
    values = values[known] / np.abs(values[known]).max()
    return bool((values - plane @ np.linalg.lstsq(plane, values)[0]).var() < slack * values.var())


def _objection(name: str, column: pd.Series, xy: np.ndarray) -> str | None:
    present = column.dropna()
    if present.dtype == object:
        present = present.astype(str)
    distinct, words = present.nunique(), _words(name)
    if distinct < 2:
        return "constant"
    if is_degrees_name(name):
        return "coordinates"
    if words & _CODE_WORDS:
        return "area code"
    if words & _ID_WORDS and (column.dtype.kind != "f" or (present % 1 == 0).all()):
        return "identifier"
    if column.dtype.kind in "iuf":
        # A column called x may be a covariate; a coordinate may be called anything.
        slack = 0.2 if is_coordinate_name(name) else 1e-3
        serial = len(present) > 20 and distinct == len(present) and (present % 1 == 0).all()
        if serial and (np.ptp(present) < 1.1 * distinct or present.is_monotonic_increasing):
            return "identifier"
        return (
            "coordinates"
            if _follows_location(column.to_numpy(float, na_value=np.nan), xy, slack)
            else None
        )
    if text.is_text(column) and distinct > min(_MOST_LEVELS, max(len(present) // 4, 2)):
        values = text.without_gaps(text.trimmed(column))
        nearly_numeric = max(text.numeric(values.dropna(), mark).mean() for mark in ".,") > 0.8
        if text.is_code(values) or not (
            nearly_numeric or text.to_dates(values, name, True) is not None
        ):
            return "identifier or free text"
    return None


def choose_features(
    table: pd.DataFrame,
    geometry: gpd.GeoSeries,
    taken: Sequence[str],
    features: Sequence[str] | None,
) -> tuple[list[str], dict[str, str]]:
    """The covariates, and the reason for each column left out.

    ``taken`` names the response and any offset. Named ``features`` are only looked up.
    """
    if features is not None:
        named = [features] if isinstance(features, str) else features
        chosen = list(dict.fromkeys(str(find_column(table, name, "covariate")) for name in named))
        for name in set(chosen) & set(taken):
            raise InputError(
                f"{name!r} is the response or the offset, so it cannot be a covariate too."
            )
        return chosen, {}
    xy = places.anchors(places.cleaned(geometry))
    reasons = {
        name: _objection(name, table[name], xy) for name in table.columns if name not in taken
    }
    return [n for n, r in reasons.items() if r is None], {n: r for n, r in reasons.items() if r}


def explain(left_out: dict[str, str]) -> str:
    return ", ".join(f"{name} ({reason})" for name, reason in left_out.items())
