"""Geometry in longitude and latitude, right across 180° and around the poles."""

from __future__ import annotations

import geopandas as gpd
import numpy as np
import shapely
from pyproj import Transformer

from geospclust.spatial.canvas import rewindow
from geospclust.spatial.places import polygonal
from geospclust.spatial.projection import WGS84, transformer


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
    return shapely.orient_polygons(
        polygonal(parts[0] if len(parts) == 1 else shapely.union_all(parts))
    )


def in_degrees(geometry: gpd.GeoSeries, west: float = -180) -> np.ndarray:
    """WGS84 shapes with ``west <= longitude <= west + 360``; areas are split at those edges."""
    convert = transformer(geometry.crs.to_wkt(), WGS84)
    shapes = np.array(geometry.array, dtype=object)
    left, bottom, right, top = geometry.total_bounds
    # Straight edges bend when reprojected, and unwrapping needs steps well under 180°.
    step = 90 if geometry.crs.is_geographic else max(right - left, top - bottom, 1e-9) / 400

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
