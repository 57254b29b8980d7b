"""Any geometry to one point a row, and to clean polygons where the rows are areas."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geospclust.errors import InputError, counted, listing
from geospclust.spatial.plane import rewindow
from geospclust.spatial.projection import WGS84, on_earth, transformer

_POINT, _POLYGON, _MULTIPOLYGON, _COLLECTION = 0, 3, 6, 7
_LINES = (1, 2, 5)
# With more odd shapes than this share, a layer is no set of areas: buffers round shops, say.
_ODD_SHAPES = 0.1
_SPECK = 0.02  # the radius given to a point or a line among areas, over a typical area's width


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
    for row in np.flatnonzero(
        (shapely.get_type_id(some) == _COLLECTION) & (shapely.area(some) > 0)
    ):
        some[row] = shapely.union_all(shapely.get_parts(polygonal(some[row])))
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
    lines = np.isin(shapely.get_type_id(points[rows]), _LINES)
    centre[lines] = shapely.line_interpolate_point(points[rows][lines], 0.5, normalized=True)
    points[rows] = centre
    xy = np.column_stack([shapely.get_x(points), shapely.get_y(points)])
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    return xy


def check_range(xy: np.ndarray, crs: CRS | None, ids: np.ndarray) -> None:
    """Refuse coordinates that cannot be in their CRS."""
    if crs is not None and crs.is_geocentric:
        raise InputError(
            f"{crs.name} is geocentric: its X, Y and Z are measured from the Earth's centre and "
            "make no map. Convert the data first, with to_crs(4326)."
        )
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


def distinct_areas(shapes: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each area, and each row's area. A panel repeats its areas."""
    keys = np.column_stack([xy, shapely.area(shapes)])
    _, first, area = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, area


def tiles(shapes: np.ndarray, xy: np.ndarray) -> np.ndarray | None:
    """The rows as areas that can be dissolved, or None if they are not such areas.

    Real layers have a few odd shapes. A point or a line becomes a speck, and where one shape
    covers another's place, the smaller is cut out of the larger.
    """
    flat = ~np.isin(shapely.get_type_id(shapes), (_POLYGON, _MULTIPOLYGON))
    if flat.mean() > _ODD_SHAPES:
        return None
    shapes = shapes.copy()
    radius = _SPECK * np.sqrt(np.median(shapely.area(shapes)))
    shapes[flat] = shapely.buffer(shapely.points(xy[flat]), radius, quad_segs=1)
    first, area = distinct_areas(shapes, xy)
    areas = shapes[first]
    pairs = shapely.STRtree(shapely.points(xy[first])).query(areas, "contains")
    pairs = pairs[:, pairs[0] != pairs[1]]
    if len(np.unique(pairs[0])) > max(_ODD_SHAPES * len(areas), 2):
        return None
    rank = np.argsort(np.argsort(shapely.area(areas), kind="stable"))
    for pair in pairs.T:
        smaller, larger = sorted(pair, key=rank.__getitem__)
        areas[larger] = polygonal(areas[larger].difference(shapes[first[smaller]]))
    return areas[area]
