"""Coordinates that are possible but unlikely. Each gets a warning that names the remedy."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from geospclust.errors import counted, listing, warn
from geospclust.spatial.projection import WGS84, Projection, on_earth, transformer

# Degrees beyond a CRS's area of use. A whole country is often put into one UTM zone, so being
# outside is only remarked on if far outside, or if swapping x and y would cure it.
_JUST_OUTSIDE, _FAR_OUTSIDE = 1.0, 15.0
_SITE_GRID = 10.0  # a home-made CRS may well have its origin on a site this many units wide
_STRAY_SHARE = 0.02  # a far-off group with more of the rows is a place in its own right


def _area_of_use(crs: CRS) -> Any:
    """A shapefile's .prj does not carry the area, so it is looked up by code."""
    if crs.area_of_use is None and (code := crs.to_epsg()):
        return CRS.from_epsg(code).area_of_use
    return crs.area_of_use


def _degrees_outside(x: float, y: float, crs: CRS, area: Any) -> float:
    lon, lat = transformer(crs.to_wkt(), WGS84).transform(x, y)
    if not np.isfinite(lon):
        return np.inf
    width = (area.east - area.west) % 360 or 360
    east = (lon - area.west) % 360
    along = max(min(east - width, 360 - east), 0) * np.cos(np.radians(lat))
    return float(max(along, area.south - lat, lat - area.north))


def _far(area: Any) -> float:
    """How many degrees outside its area a CRS is surely the wrong one: less for a small area."""
    size = max((area.east - area.west) % 360 or 360, area.north - area.south)
    return float(np.clip(size / 2, 2 * _JUST_OUTSIDE, _FAR_OUTSIDE))


def _check_crs(xy: np.ndarray, crs: CRS | None) -> None:
    """Warn if the coordinates do not look like those of their CRS."""
    if crs is None or not on_earth(crs):
        return
    area, (x, y) = _area_of_use(crs), np.median(xy, axis=0).tolist()
    redeclare = "set_crs(..., allow_override=True) (--crs)"
    like_degrees = crs.is_projected and (np.abs(xy) <= (360, 90)).all()
    if like_degrees and (area or np.ptp(xy, axis=0).max() < _SITE_GRID):
        warn(
            "crs",
            f"The coordinates look like degrees, such as ({x:g}, {y:g}), but their CRS is "
            f"{crs.name}. If they are longitude and latitude, declare EPSG:4326 with {redeclare}.",
        )
    elif area is not None and (outside := _degrees_outside(x, y, crs, area)) > _JUST_OUTSIDE:
        found = f"The rows, around ({x:,.0f}, {y:,.0f}), lie outside the area of {crs.name}"
        if _degrees_outside(y, x, crs, area) == 0:
            warn(
                "crs", f"{found}, and would lie inside it with x and y swapped. Make the easting x."
            )
        elif outside > _far(area):
            warn("crs", f"{found}. Check the CRS, and declare the true one with {redeclare}.")


def _check_strays(xy: np.ndarray, projection: Projection, ids: pd.Index) -> None:
    """Name the few rows that lie far from all the others."""
    if not projection.gaps.axes:
        return
    group = projection.gaps.groups(projection.metres(xy))
    stray = np.bincount(group)[group] <= max(_STRAY_SHARE * len(xy), 1)
    if stray.any() and stray.mean() < 0.5:
        x, y = xy[stray][0]
        warn(
            "far-rows",
            f"Far from all the other rows: {counted(int(stray.sum()), 'row')} "
            f"({listing(ids[stray])}), such as one at ({x:.8g}, {y:.8g}). They are fitted where "
            "they are, and do not move the others' borders. If their coordinates are wrong, "
            "correct them or leave them empty.",
        )


def check_places(xy: np.ndarray, projection: Projection, ids: pd.Index) -> None:
    """Warn of a CRS that looks wrong, and of stray rows."""
    _check_crs(xy, None if projection.source is None else CRS(projection.source))
    _check_strays(xy, projection, ids)
