"""The lines along which regions meet, and the pieces that they fall into."""

from __future__ import annotations

import numpy as np
import shapely
from scipy import sparse

from geospclust.spatial.graphs import bridged
from geospclust.spatial.links import pieces as connected

_SLIVER = 1e-4  # of a typical polygon's width, as for contiguity
_RIM = 1000  # outlines are followed to one part in so many of the map
_CORNER = 20  # a contact under this many slivers long is a corner


def shared_lines(
    regions: np.ndarray, pieces: np.ndarray | None
) -> dict[tuple[int, int], shapely.Geometry]:
    """For each pair of regions that meet, a MultiLineString.

    If they were dissolved from the user's ``pieces``, slivers between those are forgiven.
    """
    extent = np.ptp(shapely.total_bounds(regions).reshape(2, 2), axis=0).max()
    tolerance = (
        1e-9 * extent if pieces is None else _SLIVER * np.sqrt(np.median(shapely.area(pieces)))
    )
    outlines, lines = shapely.boundary(regions), {}
    grown = outlines if pieces is None else shapely.buffer(regions, tolerance, quad_segs=1)
    a, b = shapely.STRtree(regions).query(regions, "dwithin", tolerance)
    for pair in sorted(zip(a[a < b].tolist(), b[a < b].tolist(), strict=True)):
        parts = shapely.get_parts(
            shapely.get_parts(shapely.intersection(outlines[pair[0]], grown[pair[1]]))
        )
        merged = shapely.get_parts(
            shapely.line_merge(shapely.MultiLineString(list(parts[shapely.length(parts) > 0])))
        )
        kept = merged[shapely.length(merged) > _CORNER * tolerance]
        if len(kept):
            lines[pair] = shapely.MultiLineString(list(kept))
    return lines


def piece_counts(regions: np.ndarray) -> np.ndarray:
    """How many pieces each region has. Parts that face each other across a gap count as one."""
    parts, region = shapely.get_parts(regions, return_index=True)
    parts, region = parts[~shapely.is_empty(parts)], region[~shapely.is_empty(parts)]
    land = connected(shapely.STRtree(parts).query(parts, "intersects"), 0 * region)
    links = np.zeros((2, 0), dtype=np.int64)
    if land.any():  # as for contiguity, but between the parts' outlines
        extent = np.ptp(shapely.total_bounds(parts).reshape(2, 2), axis=0).max()
        rims = shapely.segmentize(shapely.simplify(parts, extent / _RIM), extent / _RIM * 5)
        points, part = shapely.get_coordinates(rims, return_index=True)
        first = np.unique(land[part], return_index=True)[1][land[part]]
        rim = sparse.csr_array(
            (np.ones(len(part)), (first, np.arange(len(part)))), (len(part),) * 2
        )
        links = part[np.array(bridged(rim, points).nonzero())]
        links = links[:, land[links[0]] != land[links[1]]]
    piece = connected(links, region)
    return np.bincount(region[np.unique(piece, return_index=True)[1]], minlength=len(regions))
