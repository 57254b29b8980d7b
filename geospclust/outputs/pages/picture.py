"""The regions as an SVG picture, which needs no script and no network."""

from __future__ import annotations

import numpy as np

from geospclust.diagnostics.findings import Findings
from geospclust.outputs.colours import region_colour
from geospclust.outputs.pages.view import View, key_figures, rings

_MOST_DOTS = 8000


def picture(findings: Findings, view: View) -> str:
    """Each region is a path whose tooltip gives its key figures. Dots show where the rows are."""
    west, south, east, north = view.bounds
    scale = np.array([1, view.aspect]) * 1000 / max(east - west, (north - south) * view.aspect)
    paths = []
    for k, figures in key_figures(findings).iterrows():
        outline = " ".join(
            "M" + " ".join(f"{x:.1f},{-y:.1f}" for x, y in (ring - (west, north)) * scale) + "Z"
            for ring in rings(view.regions[k])
        )
        tip = ", ".join(f"{heading} {value}" for heading, value in figures.items())
        paths.append(f'<path d="{outline}" fill="{region_colour(k)}"><title>{tip}</title></path>')
    spots = (view.xy[:: len(view.xy) // _MOST_DOTS + 1] - (west, north)) * scale
    dots = "".join(f"M{x:.0f},{-y:.0f}h.1" for x, y in spots)
    paths.append(
        f'<path d="{dots}" stroke-width="3.5" stroke-linecap="round" opacity="0.45" '
        'pointer-events="none"/>'
    )
    width, height = np.array([east - west, north - south]) * scale + 10
    return (
        f'<svg class="gsc-picture" viewBox="-5 -5 {width:.0f} {height:.0f}" role="img" '
        'aria-label="Map of the regions" fill-opacity="0.75" stroke="#333" stroke-width="1.2" '
        f'stroke-linejoin="round">{"".join(paths)}</svg>'
    )
