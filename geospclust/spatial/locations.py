"""The rows' locations and study area, and their division into regions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import shapely
from scipy import sparse

from geospclust.spatial import places, polygons
from geospclust.spatial.constraints import Cells, enforce
from geospclust.spatial.graphs import bridged, touching
from geospclust.spatial.plane import MapPlane

# From points in the input's CRS, (n, 2), to the gate's log probabilities there, (K, n).
GateFunction = Callable[[np.ndarray], np.ndarray]

_MOST_CELLS = 2500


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

    def __init__(self, geometry: gpd.GeoSeries, boundary: shapely.Geometry | None = None) -> None:
        shapes = places.cleaned(geometry)
        xy = places.anchors(shapes)
        places.check_range(xy, geometry.crs, geometry.index)
        self.located = np.isfinite(xy[:, 0])
        self.shapes, self.xy = shapes[self.located], xy[self.located]
        self.crs, self.boundary = geometry.crs, boundary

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
        return polygons.study_area(self.plane.place(self.xy), self.plane)

    def _from_plane(self, regions: np.ndarray) -> np.ndarray:
        return np.array([places.polygonal(self.plane.from_plane(r)) for r in regions], dtype=object)

    def _traced(self, gate: GateFunction, labels: np.ndarray, count: int) -> np.ndarray:
        points = self.plane.place(self.xy)
        return polygons.trace(
            self.area, lambda xy: gate(self.plane.unplace(xy)), points, labels, count
        )

    def regions(
        self,
        gate: GateFunction,
        labels: np.ndarray,
        count: int,
        labelled_polygons: LabelledPolygons | None,
    ) -> np.ndarray:
        """One valid (multi)polygon for each region, in the input's CRS."""
        if self.tiles is None:
            if labelled_polygons is not None:
                return labelled_polygons.pieces[np.argsort(labelled_polygons.labels)]
            return self._from_plane(self._traced(gate, labels, count))
        distinct = places.distinct_areas(self.tiles, self.xy)[0]
        regions = polygons.dissolve(self.tiles[distinct], labels[distinct], count)
        if self.boundary is None:
            return regions
        clipped = shapely.intersection(regions, self.boundary)
        return np.array([places.polygonal(region) for region in clipped], dtype=object)

    def divide(
        self, gate: GateFunction, labels: np.ndarray, fit: np.ndarray, contiguous: bool, least: int
    ) -> tuple[np.ndarray, LabelledPolygons | None]:
        """Apply the constraints, if any. ``fit (K, n)`` is each row's log-likelihood.

        Returns the rows' labels, and the polygons that now overrule the gate.
        """
        count = len(fit)
        binding = count > 1 and bool(contiguous or np.bincount(labels).min() < least)
        if not binding:
            return labels, None if self.tiles is None else LabelledPolygons(
                self.tiles, labels, False
            )
        points = self.plane.place(self.xy)
        if self.tiles is None:
            shapes, start, cell = self._cells(gate, labels, count)
            centres = polygons.inner_points(shapes)
        else:
            first, cell = places.distinct_areas(self.tiles, self.xy)
            shapes, start, centres = self.tiles[first], labels[first], points[first]
        holds = sparse.csr_array(
            (np.ones(len(cell)), (cell, np.arange(len(cell)))), (len(shapes), len(cell))
        )
        adjacency = (
            touching(shapes, rook=True) if self.tiles is not None else _sharing_edges(shapes)
        )
        cells = Cells(
            bridged(adjacency, centres),
            holds.sum(axis=1),
            (holds @ fit.T).T,
            gate(self.plane.unplace(centres)),
        )
        owner = enforce(cells, start, contiguous, max(least, 1))
        if self.tiles is not None:
            return owner[cell], LabelledPolygons(shapes, owner, True)
        regions = self._from_plane(polygons.merge(shapes, owner, count))
        labelled_polygons = LabelledPolygons(regions, np.arange(count), True)
        return labelled_polygons.overrule(
            self.plane.at_home(self.xy), owner[cell]
        ), labelled_polygons

    def _cells(
        self, gate: GateFunction, labels: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Voronoi cells cut by the gate's borders, each one's region, and each row's cell."""
        points, regions = self.plane.place(self.xy), self._traced(gate, labels, count)
        sites = np.unique(points, axis=0)
        sites = sites[np.random.default_rng(0).permutation(len(sites))[:_MOST_CELLS]]
        whole = shapely.coverage_union_all(regions)
        cuts = [region.boundary for region in regions if not region.is_empty]
        shapes = polygons.faces(whole, cuts + polygons.voronoi_lines(sites, self.area))
        centres = polygons.inner_points(shapes)
        start = LabelledPolygons(regions, np.arange(count), True).overrule(
            centres, np.zeros(len(shapes), int)
        )
        cell = LabelledPolygons(shapes, np.arange(len(shapes)), True).overrule(
            points, np.full(len(points), -1)
        )
        return shapes, start, cell


def _sharing_edges(cells: np.ndarray) -> sparse.csr_array:
    """Which cells of an exact coverage share more than a corner."""
    i, j = shapely.STRtree(cells).query(cells)
    i, j = i[i < j], j[i < j]
    along = shapely.relate_pattern(cells[i], cells[j], "****1****")
    i, j = i[along], j[along]
    return sparse.csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), (len(cells),) * 2)
