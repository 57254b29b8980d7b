"""The lines along which regions meet."""

from __future__ import annotations

import numpy as np
import shapely

_SLIVER = 1e-4  # of a typical polygon's width, as for contiguity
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
