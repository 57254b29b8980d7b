"""The plane on which polygons are drawn.

Region polygons are built in the input's own coordinates, so that no reprojection can move
an observation out of its region. Where x wraps round the globe, the plane is cut in the
widest gap between the data rather than at 180°.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely
from pyproj import CRS
from shapely.affinity import translate

from geospclust.spatial.projection import WGS84, on_earth, transformer

_ENCIRCLING = 1 / 12  # with no gap wider than this share of the globe, data goes right round


def rewindow(geometry: shapely.Geometry, west: float, period: float) -> shapely.Geometry:
    """Move a geometry into ``west <= x <= west + period``, splitting it at the edges."""
    low, south, high, north = geometry.bounds
    if not period or geometry.is_empty or (west <= low and high <= west + period):
        return geometry
    window = shapely.box(west, south - 1, west + period, north + 1)
    turns = range(int((low - west) // period), int((high - west) // period) + 1)
    moved = [shapely.make_valid(translate(geometry, -turn * period)) for turn in turns]
    return shapely.union_all([part.intersection(window) for part in moved])


def _period(crs: CRS | None) -> float:
    """How far x runs before it repeats: in degrees and in cylindrical projections."""
    if crs is None or not on_earth(crs):
        return 0.0
    if crs.is_geographic:
        return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)
    x = np.array(transformer(WGS84, crs.to_wkt()).transform([90, 90, -90], [0, 50, 50])[0])
    cylindrical = np.isfinite(x).all() and x[0] > 0 and np.allclose(x, [x[0], x[0], -x[0]])
    return float(4 * x[0]) if cylindrical else 0.0


@dataclass(frozen=True)
class MapPlane:
    """The input's coordinates, made continuous across the data and roughly isotropic.

    Attributes
    ----------
    period : float
        The distance at which x repeats, or 0.
    home, west : float
        Where the input's range of x begins, and where the plane's does.
    squeeze : float
        The factor on x. It is a power of two, so it changes no digit.
    pole : float
        The largest possible ``|y|``.
    encircles : bool
        Whether the data goes right round the globe.
    """

    period: float = 0.0
    home: float = 0.0
    west: float = 0.0
    squeeze: float = 1.0
    pole: float = np.inf
    encircles: bool = False

    @classmethod
    def around(cls, xy: np.ndarray, crs: CRS | None) -> MapPlane:
        period = _period(crs)
        if crs is None or not period:
            return cls()
        home = 0.0 if xy[:, 0].max() > period / 2 and xy[:, 0].min() >= 0 else -period / 2
        x = np.sort((xy[:, 0] - home) % period + home)
        gaps = np.diff(x, append=x[0] + period)
        encircles = bool(gaps.max() < _ENCIRCLING * period)
        west = home if encircles else float(np.round(x[gaps.argmax()] + gaps.max() / 2)) - period
        if not crs.is_geographic:
            return cls(period, home, west, encircles=encircles)
        shrink = max(np.cos(np.abs(xy[:, 1]).mean() * 2 * np.pi / period), 1 / 16)
        return cls(period, home, west, float(2 ** np.round(np.log2(shrink))), period / 4, encircles)

    def _wrapped(self, xy: np.ndarray, west: float) -> np.ndarray:
        if not self.period:
            return xy
        x = xy[:, 0]
        turns = np.where((x < west) | (x > west + self.period), (x - west) // self.period, 0)
        return np.column_stack([x - turns * self.period, xy[:, 1]])

    def at_home(self, xy: np.ndarray) -> np.ndarray:
        """Points with x in the input's own range."""
        return self._wrapped(xy, self.home)

    def place(self, xy: np.ndarray) -> np.ndarray:
        """Input points on the plane."""
        return self._wrapped(xy, self.west) * (self.squeeze, 1)

    def unplace(self, xy: np.ndarray) -> np.ndarray:
        """Points of the plane in the input's coordinates."""
        return self.at_home(
            np.column_stack([xy[:, 0] / self.squeeze, xy[:, 1].clip(-self.pole, self.pole)])
        )

    def draw(self, geometry: shapely.Geometry) -> shapely.Geometry:
        """An input geometry on the plane."""
        whole = rewindow(geometry, self.west, self.period)
        return shapely.transform(whole, lambda xy: xy * (self.squeeze, 1))

    def from_plane(self, geometry: shapely.Geometry) -> shapely.Geometry:
        """A geometry of the plane in the input's coordinates, split where they jump."""
        whole = shapely.transform(geometry, lambda xy: xy / (self.squeeze, 1))
        return rewindow(whole, self.home, self.period)

    def clip(self, area: shapely.Geometry) -> shapely.Geometry:
        """Cut off whatever lies past a pole or past the plane's edges."""
        if not self.period:
            return area
        _, south, _, north = area.bounds
        west, east = self.west * self.squeeze, (self.west + self.period) * self.squeeze
        if self.encircles:
            # A small cap left round a pole belongs to the study area.
            near = (north - south) / 3
            south = -self.pole if south + self.pole < near else south
            north = self.pole if self.pole - north < near else north
        plane = shapely.box(west, max(south, -self.pole), east, min(north, self.pole))
        return plane if self.encircles else area.intersection(plane)
