"""The land that points stand for, when the user gives no boundary."""

from __future__ import annotations

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree

from geospclust.spatial.gaps import Gaps
from geospclust.spatial.plane import MapPlane

_LONE_HULL = 0.2  # a stray row is given the margin of a group this share of the map wide
_FEW = 30  # points, which get their convex hull
# Land is empty if it is wider than this share of the map, and than so many of the longer distances
# between neighbours.
_EMPTY, _SPACINGS = 0.11, 7.0


def study_area(points: np.ndarray, plane: MapPlane, wide: bool = False) -> shapely.Geometry:
    """An outline of the points, or one for each far-apart group of them.

    A ``wide`` one takes in stray rows and empty land, as saved models of old formats expect.
    """
    gaps = Gaps.among(points)
    group, least = gaps.groups(points), _LONE_HULL * np.ptp(gaps.close(points), axis=0).max()
    parts = np.split(points[np.argsort(group, kind="stable")], np.bincount(group).cumsum()[:-1])
    hulls = [_hull(part, least, wide) for part in parts]
    return plane.clip(hulls[0] if len(hulls) == 1 else shapely.union_all(hulls))


def _hull(points: np.ndarray, least: float, wide: bool) -> shapely.Geometry:
    """An outline with a margin of about the distance between the points."""
    extent = max(np.ptp(points, axis=0).max(), least)
    cell = extent / 200
    x, y = (((v - v.min()) / cell).astype(np.uint16) for v in points.T)
    thinned = points[np.unique(x * 256 + y, return_index=True)[1]]
    spacing = KDTree(thinned).query(thinned, 2)[0][:, 1]
    margin = float(np.clip(np.median(spacing), 2 * cell, extent / 10))
    if len(thinned) > _FEW:
        # A grid has no one triangulation, and a hull can fail on it; a nudge breaks the ties.
        nudged = thinned + np.random.default_rng(0).normal(scale=cell * 1e-6, size=thinned.shape)
        if not wide:
            core = np.ptp(np.quantile(points, [0.005, 0.995], axis=0), axis=0).max()
            reach = max(_EMPTY * core, _SPACINGS * np.quantile(spacing, 0.9))
            return _alpha_shape(nudged, reach, margin)
        concave = shapely.concave_hull(shapely.multipoints(nudged), ratio=0.3)
        if concave.area > 1e-3 * extent**2:
            closed = concave.buffer(margin + extent / 8, quad_segs=8).buffer(-extent / 8)
            return shapely.Polygon(closed.union(concave.buffer(0.9 * margin)).exterior)
    return shapely.convex_hull(shapely.multipoints(thinned)).buffer(margin, quad_segs=4)


def _alpha_shape(points: np.ndarray, reach: float, margin: float) -> shapely.Geometry:
    """The triangles, sides and points of a triangulation that span no more than ``reach``."""
    corners = Delaunay(points - points[0]).simplices
    ends = np.stack([corners, np.roll(corners, 1, axis=1)], axis=-1)
    short = np.linalg.norm(points[ends[..., 0]] - points[ends[..., 1]], axis=-1) <= reach
    filled = short.all(axis=1)
    solid = shapely.get_parts(shapely.coverage_union_all(shapely.polygons(points[corners[filled]])))
    lines = shapely.linestrings(points[ends[short & ~filled[:, None]]])
    alone = shapely.points(np.delete(points, ends[short].ravel(), axis=0))
    # Growing and shrinking back rounds off the notches, and closes small holes.
    rounding = reach / 2
    shapes = np.concatenate([shapely.make_valid(solid), lines, alone])
    grown = shapely.union_all(shapely.buffer(shapes, margin + rounding, quad_segs=8))
    return shapely.simplify(grown.buffer(-rounding, quad_segs=4), margin / 20)
