"""The rows' locations and study area, and the polygons of their regions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import shapely

from geospclust.spatial import places, polygons
from geospclust.spatial.plane import MapPlane
from geospclust.spatial.study_area import study_area

# From points in the input's CRS, (n, 2), to the gate's log probabilities there, (K, n).
GateFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class LabelledPolygons:
    """Polygons, in the input's CRS, that overrule the gate.

    Input areas do so within their own borders. Constrained regions (``binding``) do so
    everywhere: a place outside them takes the region of the nearest.
    """

    pieces: np.ndarray
    labels: np.ndarray
    binding: bool

    def overrule(self, xy: np.ndarray, proposed: np.ndarray) -> np.ndarray:
        point, piece = polygons.containing(self.pieces, xy)
        labels = proposed.copy()
        labels[point] = self.labels[piece]
        agreed = point[self.labels[piece] == proposed[point]]
        labels[agreed] = proposed[agreed]
        outside = np.delete(np.arange(len(xy)), point)
        if self.binding and len(outside):
            nearest = shapely.STRtree(self.pieces).nearest(shapely.points(xy[outside]))
            labels[outside] = self.labels[nearest]
        return labels


class Locations:
    """The located rows' geometry.

    Attributes
    ----------
    located : ndarray of bool
        Which input rows have a place. All other arrays cover only those.
    xy : ndarray, (n, 2)
        Each row's place, in the input's CRS.
    """

    def __init__(
        self, geometry: gpd.GeoSeries, boundary: shapely.Geometry | None = None, wide: bool = False
    ) -> None:
        shapes = places.cleaned(geometry)
        xy = places.anchors(shapes)
        places.check_range(xy, geometry.crs, geometry.index)
        self.located = np.isfinite(xy[:, 0])
        self.shapes, self.xy = shapes[self.located], xy[self.located]
        self.crs, self.boundary, self._wide = geometry.crs, boundary, wide

    @cached_property
    def tiles(self) -> np.ndarray | None:
        """The rows' polygons, if they are areas that can be dissolved."""
        return places.tiles(self.shapes, self.xy)

    @cached_property
    def plane(self) -> MapPlane:
        return MapPlane.around(self.xy, self.crs)

    @cached_property
    def area(self) -> shapely.Geometry:
        """The study area, on the map plane."""
        if self.boundary is not None:
            return places.polygonal(self.plane.draw(self.boundary))
        if places.all_polygons(self.shapes):
            return places.polygonal(self.plane.draw(shapely.union_all(self.shapes)))
        return study_area(self.plane.place(self.xy), self.plane, self._wide)

    def from_plane(self, shapes: np.ndarray) -> np.ndarray:
        return np.array([places.polygonal(self.plane.from_plane(s)) for s in shapes], dtype=object)

    def clipped(self, shapes: np.ndarray) -> np.ndarray:
        """The shapes within the user's boundary, if there is one."""
        if self.boundary is None:
            return shapes
        inside = shapely.intersection(shapes, self.boundary)
        return np.array([places.polygonal(shape) for shape in inside], dtype=object)

    def traced(
        self,
        gate: GateFunction,
        labels: np.ndarray,
        count: int,
        area: shapely.Geometry | None = None,
    ) -> np.ndarray:
        """The study area, or this one, cut along the gate's borders, on the map plane."""
        return polygons.trace(
            self.area if area is None else area,
            lambda xy: gate(self.plane.unplace(xy)),
            self.plane.place(self.xy),
            labels,
            count,
        )

    def regions(
        self,
        gate: GateFunction,
        labels: np.ndarray,
        count: int,
        labelled_polygons: LabelledPolygons | None,
    ) -> np.ndarray:
        """One valid (multi)polygon for each region, in the input's CRS."""
        if labelled_polygons is None:
            return self.from_plane(self.traced(gate, labels, count))
        pieces, labels = labelled_polygons.pieces, labelled_polygons.labels
        if self.tiles is not None and len(pieces) == len(self.tiles):
            distinct = places.distinct_areas(pieces, polygons.inner_points(pieces))[0]
            pieces, labels = pieces[distinct], labels[distinct]
        return self.clipped(polygons.dissolve(pieces, labels, count))
