"""A quantity that is known at the marks, as a picture of a surface between them."""

from __future__ import annotations

import base64
import io
from weakref import WeakKeyDictionary

import numpy as np
import shapely
from matplotlib.image import imsave
from scipy.spatial import Delaunay, KDTree

from geospclust.outputs.colours import channels
from geospclust.outputs.pages.shadings import Shading
from geospclust.outputs.pages.view import View
from geospclust.spatial.links import jittered

_SIDE = 420  # pixels
_FAINTEST = 0.6
_NEAR = 4.0, 0.02  # usual distances between marks, or else this share of the frame


class _Pixels:
    """Those in the study area, each with the marks round it and its distance from them."""

    def __init__(self, view: View, mercator: bool) -> None:
        west, south, east, north = view.bounds
        extent = np.array([east - west, (north - south) * view.aspect])
        width, height = np.ceil(_SIDE * extent / extent.max()).astype(int)
        across, down = ((np.arange(count) + 0.5) / count for count in (width, height))
        y = north + (south - north) * down
        if mercator:  # a web map stretches an image evenly in its own plane
            top, bottom = np.arcsinh(np.tan(np.radians(np.clip([north, south], -85, 85))))
            y = np.degrees(np.arctan(np.sinh(top + (bottom - top) * down)))
        x, y = np.meshgrid(west + (east - west) * across, y)
        regions = view.regions.copy()
        shapely.prepare(regions)
        self.inside = np.any([shapely.contains_xy(region, x, y) for region in regions], axis=0)
        places, marks = (
            v * (1, view.aspect) for v in (np.c_[x[self.inside], y[self.inside]], view.xy)
        )
        tree = KDTree(marks)
        distance, nearest = tree.query(places)
        spacing = np.median(tree.query(marks, [min(2, len(marks))])[0])
        self.closeness = (2 - distance / max(_NEAR[0] * spacing, _NEAR[1] * extent.max())).clip(
            0, 1
        )
        self.marks, self.shares = nearest[:, None].repeat(3, 1), np.full((len(places), 3), 1 / 3)
        if len(marks) > 3:
            mesh = Delaunay(jittered((marks - marks.mean(axis=0)) / extent.max()))
            places = (places - marks.mean(axis=0)) / extent.max()
            held = (triangle := mesh.find_simplex(places)) >= 0
            affine = mesh.transform[triangle[held]]
            shares = np.vecdot(affine[:, :2], (places[held] - affine[:, 2])[:, None])
            self.marks[held] = mesh.simplices[triangle[held]]
            self.shares[held] = np.nan_to_num(np.c_[shares, 1 - shares.sum(axis=1)], nan=1 / 3)

    def between(self, values: np.ndarray) -> np.ndarray:
        return np.vecdot(values[self.marks], self.shares)


_PIXELS: WeakKeyDictionary[View, dict[bool, _Pixels]] = WeakKeyDictionary()


def wash(view: View, shading: Shading, mercator: bool = False) -> str | None:
    """A PNG over the view's bounds, as a data URL. None if the marks themselves are to be shaded.

    It fades where the quantity is uncertain, or far from any mark.
    """
    if shading.smooth is None or view.areas is not None:
        return None
    known = _PIXELS.setdefault(view, {})
    if mercator not in known:
        known[mercator] = _Pixels(view, mercator)
    pixels, (values, breaks, sureness) = known[mercator], shading.smooth
    strength = np.round(6 * pixels.closeness * pixels.between(sureness).clip(0, 1)) / 6
    fills = np.array([channels(colour) for colour, _ in shading.key])
    image = np.zeros((*pixels.inside.shape, 4), dtype=np.uint8)
    # In stripes, since a colour that is only paler would pass for a lower class.
    striped = np.add(*np.nonzero(pixels.inside)) % 6 < 3
    opacity = 240 * np.where(striped, strength, _FAINTEST + (1 - _FAINTEST) * strength)
    image[pixels.inside] = np.c_[fills[np.digitize(pixels.between(values), breaks)], opacity]
    imsave(file := io.BytesIO(), image, format="png")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
