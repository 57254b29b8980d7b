"""The colours of every output. All are safe for the common kinds of colour blindness."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb

from geospclust.diagnostics.moran import SPOTS

# Okabe and Ito's palette, then three of Paul Tol's.
_REGIONS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#f0e442",
    "#332288",
    "#882255",
    "#999933",
)
RESIDUALS, CONFIDENCE = "RdBu_r", "viridis"
EFFECTS, SIGNED_EFFECTS = "viridis", "PuOr_r"
SPOT_COLOURS = dict(
    zip(SPOTS, ("#b2182b", "#2166ac", "#f4a582", "#92c5de", "#cccccc"), strict=True)
)


def region_colour(region: int) -> str:
    """Past ten regions the palette repeats, paler each time."""
    turn, position = divmod(region, len(_REGIONS))
    return to_hex(tuple(1 - (1 - np.array(to_rgb(_REGIONS[position]))) * 0.6**turn))


def ramp(name: str, count: int) -> list[str]:
    return [to_hex(colormaps[name](share)) for share in np.linspace(0.05, 0.95, count)]
