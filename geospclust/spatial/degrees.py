"""Geometry in longitude and latitude, right across 180° and around the poles."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import shapely
from pyproj import Transformer

from geospclust.spatial.places import polygonal
from geospclust.spatial.plane import rewindow
from geospclust.spatial.projection import WGS84, transformer

_STEPS = 400  # across the data: more follow a bent edge more closely, in a larger file


def _ring(ring: shapely.Geometry, convert: Transformer, west: float) -> shapely.Geometry:
    """The area inside a ring. A ring whose longitudes do not close goes round a pole."""
    lon, lat = convert.transform(*shapely.get_coordinates(ring).T)
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) > 180:
        pole = np.copysign(90, lat.mean())
        lon, lat = np.r_[lon, lon[-1], lon[0]], np.r_[lat, pole, pole]
    inside = shapely.make_valid(shapely.Polygon(np.column_stack([lon, lat])), method="structure")
    return polygonal(rewindow(inside, west, 360))


def _area(
    shape: shapely.Geometry, convert: Transformer, west: float, step: float
) -> shapely.Geometry:
    parts = []
    for part in shapely.get_parts(shapely.segmentize(shape, step)):
        outer, *holes = (_ring(ring, convert, west) for ring in shapely.get_rings(part))
        parts.append(outer.difference(shapely.union_all(holes)) if holes else outer)
    return polygonal(parts[0] if len(parts) == 1 else shapely.union_all(parts))


def _step(geometry: gpd.GeoSeries) -> float:
    left, bottom, right, top = geometry.total_bounds
    return max(right - left, top - bottom, 1e-9) / _STEPS


def ready_to_bend(geometry: gpd.GeoSeries) -> gpd.GeoSeries:
    """Projected areas with their long edges divided, since a straight edge bends in degrees."""
    areas = geometry.geom_type.isin(["Polygon", "MultiPolygon"]) & ~geometry.is_empty
    if geometry.crs.is_geographic or not areas.any():
        return geometry
    shapes, areas = np.array(geometry.array, dtype=object), areas.to_numpy()
    shapes[areas] = shapely.segmentize(shapes[areas], _step(geometry))
    return gpd.GeoSeries(shapes, geometry.index, geometry.crs, name=geometry.name)


def in_degrees(geometry: gpd.GeoSeries, west: float) -> np.ndarray:
    """WGS84 shapes with ``west <= longitude <= west + 360``; areas are split at those edges.

    This is for the map, whose edges fall where the data is not. GDAL can cut only at 180°.
    """
    convert = transformer(geometry.crs.to_wkt(), WGS84)
    shapes = np.array(geometry.array, dtype=object)
    # Straight edges bend when reprojected, and unwrapping needs steps well under 180°.
    step = 90 if geometry.crs.is_geographic else _step(geometry)

    def points(xy: np.ndarray) -> np.ndarray:
        lon, lat = np.array(convert.transform(*xy.T.tolist()))
        return np.column_stack(
            [np.where((lon < west) | (lon > west + 360), (lon - west) % 360 + west, lon), lat]
        )

    areas = np.isin(shapely.get_type_id(shapes), (3, 6)) & ~shapely.is_empty(shapes)
    shapes[~areas] = shapely.transform(shapes[~areas], points)
    for row in np.flatnonzero(areas):
        shapes[row] = _area(shapes[row], convert, west, step)
    return shapes
