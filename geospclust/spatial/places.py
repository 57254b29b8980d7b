"""Any geometry to one point a row, and to clean polygons where the rows are areas."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geospclust.errors import InputError, counted, listing
from geospclust.spatial.canvas import rewindow
from geospclust.spatial.projection import WGS84, on_earth, transformer

_POINT, _POLYGON, _MULTIPOLYGON = 0, 3, 6


def polygonal(geometry: shapely.Geometry) -> shapely.Geometry:
    """The polygons in a geometry, without the lines and points that overlays leave."""
    if geometry.geom_type in ("Polygon", "MultiPolygon"):
        return geometry
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.MultiPolygon(list(parts[shapely.get_type_id(parts) == _POLYGON]))


def _across_180(geometry: shapely.Geometry) -> shapely.Geometry:
    """Split a shape whose edges jump from 179° to -179°; leave any other as it is."""
    parts = shapely.get_parts(geometry)
    steps = [np.abs(np.diff(shapely.get_coordinates(part)[:, 0])) for part in parts]
    if not any(((step > 300) & (step < 360)).any() for step in steps):
        return geometry
    eastern = shapely.transform(geometry, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
    return rewindow(shapely.make_valid(eastern), -180, 360)


def cleaned(geometry: gpd.GeoSeries) -> np.ndarray:
    """Flat, valid copies of the shapes. The user's own are never changed."""
    shapes = np.array(geometry.array, dtype=object)
    rows = np.flatnonzero(shapely.get_type_id(shapes) > _POINT)
    some = shapely.force_2d(shapes[rows])
    if geometry.crs is not None and geometry.crs.is_geographic:
        west, _, east, _ = shapely.bounds(some).T
        for wide in np.flatnonzero(east - west > 300):
            some[wide] = _across_180(some[wide])
    broken = ~shapely.is_valid(some)
    some[broken] = shapely.make_valid(some[broken], method="structure")
    shapes[rows] = some
    return shapes


def anchors(shapes: np.ndarray) -> np.ndarray:
    """One point on each shape, ``(n, 2)``: its centroid if that is on it. NaN for no shape."""
    points = shapes.copy()
    points[shapely.is_empty(points)] = None
    rows = np.flatnonzero(shapely.get_type_id(points) > _POINT)
    centre = shapely.centroid(points[rows])
    off = ~shapely.contains(points[rows], centre)
    centre[off] = shapely.point_on_surface(points[rows][off])
    lines = shapely.get_type_id(points[rows]) == 1
    centre[lines] = shapely.line_interpolate_point(points[rows][lines], 0.5, normalized=True)
    points[rows] = centre
    xy = np.column_stack([shapely.get_x(points), shapely.get_y(points)])
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    return xy


def check_range(xy: np.ndarray, crs: CRS | None, ids: np.ndarray) -> None:
    """Refuse coordinates that cannot be in their CRS."""
    if crs is None or not on_earth(crs):
        return
    x, y = np.abs(xy).T
    if crs.is_geographic:
        bad = (y > 90) | (x > 360)
        swapped = np.nanmax(x, initial=0) <= 90 and np.nanmax(y, initial=0) <= 360
        remedy = (
            "Latitude goes beyond 90°, so longitude and latitude look swapped: x is longitude."
            if swapped
            else "If they are not degrees, declare their true CRS; otherwise correct those rows."
        )
    else:
        lon = np.asarray(transformer(crs.to_wkt(), WGS84).transform(*xy.T.tolist())[0])
        bad, remedy = np.isfinite(x) & ~np.isfinite(lon), "Check the CRS and those rows."
    if bad.any():
        raise InputError(
            f"The coordinates of {counted(int(bad.sum()), 'row')} ({listing(ids[bad])}) are "
            f"impossible in {crs.name}, such as {tuple(xy[bad][0].tolist())}. {remedy}"
        )


def all_polygons(shapes: np.ndarray) -> bool:
    return bool(np.isin(shapely.get_type_id(shapes), (_POLYGON, _MULTIPOLYGON)).all())


def tiles(shapes: np.ndarray, xy: np.ndarray) -> bool:
    """Whether rows are areas that can be dissolved: none covers another row's place.

    Repeats of one area, as in panel data, share a place and do not count.
    """
    if not all_polygons(shapes):
        return False
    distinct = np.unique(xy, axis=0, return_index=True)[1]
    hits = shapely.STRtree(shapely.points(xy[distinct])).query(shapes[distinct], "contains")
    return bool((hits[0] == hits[1]).all())
