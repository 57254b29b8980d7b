"""QGIS styles for the regions. One of ours is refreshed; one that was edited is the user's."""

from __future__ import annotations

import re

from matplotlib.colors import to_rgb

from geospclust.errors import listing, warn
from geospclust.outputs.colours import region_colour
from geospclust.outputs.templating import TEMPLATES


def qgis_style(count: int) -> str:
    """A QGIS layer style that gives each region the colour it has on the map."""
    colours = [
        ",".join(str(round(255 * c)) for c in to_rgb(region_colour(k))) for k in range(count)
    ]
    return TEMPLATES.get_template("style.qml").render(colours=colours)


def is_unedited(style: str) -> bool:
    """Whether this is just what ``qgis_style`` writes, for any number of regions.

    If the template or the colours change, this must learn to know the earlier styles too.
    """
    return style.split() == qgis_style(style.count("<category ")).split()


def warn_of_hidden_regions(style: str, count: int, where: str) -> None:
    """Say so if a style that is kept would not draw every region."""
    drawn = set(re.findall(r'<category\b[^>]*?\bvalue="([^"]*)"', style))
    hidden = [k for k in range(count) if str(k) not in drawn]
    if hidden and 'attr="region"' in style and drawn and "" not in drawn:  # "" is "all others"
        warn(
            f"Your edited style in {where} is kept, but it has no colour for region "
            f"{listing(hidden)}. Classify again in QGIS, or delete the style to get a new one."
        )


def refreshed(earlier: bytes | None, count: int, where: str) -> bytes | None:
    """The content for a ``.qml`` file, or None if the earlier one must stay."""
    if earlier is not None and not is_unedited(text := earlier.decode(errors="replace")):
        warn_of_hidden_regions(text, count, where)
        return None
    return qgis_style(count).encode()
