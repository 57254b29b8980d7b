"""QGIS styles for the regions. One of ours is refreshed; one that was edited is the user's."""

from __future__ import annotations

import re
import zlib

from geospclust.errors import listing, warn
from geospclust.outputs.colours import PALETTE, channels, shaded
from geospclust.outputs.templating import TEMPLATES

_SEAL = "<!-- geospclust {:08x} -->"


def _drawn(colours: list[str]) -> str:
    shown = [",".join(map(str, channels(colour))) for colour in colours]
    return TEMPLATES.get_template("style.qml").render(colours=shown)


def _seal(style: str) -> str:
    return _SEAL.format(zlib.crc32("".join(style.split()).encode()))


def qgis_style(colours: list[str]) -> str:
    """A QGIS layer style for regions of these colours. It ends in a checksum, to show edits."""
    return f"{(style := _drawn(colours))}\n{_seal(style)}"


def is_unedited(style: str) -> bool:
    """Whether this is just as we wrote it. The first release's styles have no checksum."""
    body, _, last = style.rstrip().rpartition("\n")
    turns = (divmod(k, len(PALETTE)) for k in range(style.count("<category ")))
    first = _drawn([shaded(PALETTE[position], 1 - 0.6**turn) for turn, position in turns])
    return last == _seal(body) or style.split() == first.split()


def warn_of_hidden_regions(style: str, count: int, where: str) -> None:
    """Say so if a style that is kept would not draw every region."""
    drawn = set(re.findall(r'<category\b[^>]*?\bvalue="([^"]*)"', style))
    hidden = [k for k in range(count) if str(k) not in drawn]
    if hidden and 'attr="region"' in style and drawn and "" not in drawn:  # "" is "all others"
        warn(
            "style",
            f"Your edited style in {where} is kept, but it has no colour for region "
            f"{listing(hidden)}. Classify again in QGIS, or delete the style to get a new one.",
        )


def refreshed(earlier: bytes | None, colours: list[str], where: str) -> bytes | None:
    """The content for a ``.qml`` file, or None if the earlier one must stay."""
    if earlier is not None and not is_unedited(text := earlier.decode(errors="replace")):
        warn_of_hidden_regions(text, len(colours), where)
        return None
    return qgis_style(colours).encode()
