"""From any CRS to coordinates that are fit for distances.

Being projected is not enough (Web Mercator, feet) and UTM zones fail across 180°, near the
poles and over continents. So all data with a CRS goes to a Lambert azimuthal equal-area
plane centred on it, or, when it covers much of the globe, to three dimensions.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from geospclust.errors import InputError
from geospclust.spatial.gaps import Gaps

WGS84 = "EPSG:4326"
GLOBE = "+proj=geocent +datum=WGS84 +units=m"
_WIDEST = np.cos(np.radians(50))  # past 50° from its centre the plane is 10% out


def parse_crs(crs: object) -> CRS:
    """A CRS from whatever pyproj accepts, or an error that shows the usual form."""
    try:
        return CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"{crs!r} is not a known CRS. Give a code such as 'EPSG:4326'.") from None


def on_earth(crs: CRS | None) -> bool:
    """Whether coordinates in this CRS can be turned into longitude and latitude."""
    if crs is None or crs.geodetic_crs is None:
        return False
    try:
        transformer(crs.to_wkt(), WGS84)
    except ProjError:
        return False
    return True


@lru_cache(maxsize=32)
def transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def _unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _suited(lon: np.ndarray, lat: np.ndarray) -> str:
    vectors = _unit_vectors(lon, lat)
    middle = vectors.mean(axis=0)
    middle /= np.linalg.norm(middle) or 1
    if (vectors @ middle).min() < _WIDEST:
        return GLOBE
    lat_0 = np.degrees(np.arcsin(np.clip(middle[2], -1, 1)))
    lon_0 = np.degrees(np.arctan2(middle[1], middle[0]))
    return f"+proj=laea +lat_0={lat_0:.3f} +lon_0={lon_0:.3f} +datum=WGS84 +units=m"


@dataclass(frozen=True)
class Projection:
    """The way from the input's coordinates to the model's.

    Attributes
    ----------
    source, working : str or None
        The input's CRS, and the CRS that distances are measured in (None: as they come).
    unit : float
        Metres in a unit of the working CRS, or of a local site grid.
    centre, scale, gaps
        What standardises the working coordinates, once the gaps among them are closed.
    """

    source: str | None
    working: str | None
    unit: float = 1.0
    centre: tuple[float, ...] = ()
    scale: float = 1.0
    gaps: Gaps = field(default_factory=Gaps)

    @classmethod
    def learn(cls, xy: np.ndarray, source: CRS | None, working: object = None) -> Projection:
        """Choose the working CRS, unless one is given, and standardise on these places."""
        wkt = None if source is None else source.to_wkt()
        if not on_earth(source):
            if working is not None:
                raise InputError(
                    "crs= is the CRS to work in, but the data has no CRS to convert from. "
                    "Declare it with set_crs(...) first, or leave crs=None."
                )
            site_grid = source is not None and source.is_engineering
            unit = source.axis_info[0].unit_conversion_factor if source and site_grid else 1.0
            projection = cls(wkt, None, unit)
        elif working is None:
            projection = cls(wkt, _suited(*transformer(wkt, WGS84).transform(*xy.T)))
        else:
            chosen = parse_crs(working)
            if not chosen.is_projected:
                raise InputError(
                    f"crs={working!r} is not projected, so it is unfit for distances. Leave "
                    "crs=None to have one chosen; to declare the data's own CRS use set_crs(...)."
                )
            projection = cls(wkt, chosen.to_wkt(), chosen.axis_info[0].unit_conversion_factor)
        points = projection.metres(xy)
        if not np.isfinite(points).all():
            raise InputError("Some places cannot be shown in the working CRS. Leave crs=None.")
        if points.std(axis=0).max() <= 1e-12 * np.abs(points).max():
            raise InputError("All rows have the same location. Check the coordinates.")
        gaps = Gaps.among(points)
        points = gaps.close(points)
        centre, scale = points.mean(axis=0).tolist(), np.sqrt(points.var(axis=0).sum() / 2)
        return replace(projection, centre=tuple(centre), scale=float(scale), gaps=gaps)

    def metres(self, xy: np.ndarray) -> np.ndarray:
        """Working coordinates, ``(n, 2)`` or ``(n, 3)``."""
        if self.working is None:
            return xy * self.unit
        axes = [*xy.T, np.zeros(len(xy))] if self.working == GLOBE else xy.T
        if len(xy) == 1:  # pyproj would take one-element arrays for scalars
            axes = [axis.tolist() for axis in axes]
        return np.column_stack(transformer(self.source, self.working).transform(*axes)) * self.unit

    def standard(self, xy: np.ndarray) -> np.ndarray:
        """The coordinates that the gate sees."""
        standard = (self.gaps.close(self.metres(xy)) - self.centre) / self.scale
        return np.nan_to_num(standard, posinf=1e3, neginf=-1e3)
