"""Coordinates as people write them: with minutes and seconds, compass letters, or two a cell."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from geospclust.errors import InputError, listing
from geospclust.inputs import text

_COMPASS = {
    "N": "N|NORTH|NORD|NORTE|С\\.? ?Ш|北[纬緯]",
    "S": "S|SOUTH|SUD|SUR|SUL|Ю\\.? ?Ш|南[纬緯]",
    "E": "E|EAST|EST|ESTE|OST|L|В\\.? ?Д|[东東][经経經]",
    "W": "W|WEST|OUEST|OESTE|З\\.? ?Д|西[经経經]",
    "O": "O",  # east in German and Dutch, west in French and Spanish
}
_LETTER = rf"(?:{'|'.join(_COMPASS.values())})\.?"
_NUMBER = r"[0-9]+(?:[.,][0-9]+)?"
_DEGREE, _MINUTE, _SECOND = "(?:[°º˚度D]|DEG)", "['′’´分M]", "(?:[\"″”秒]|['′’´]{2})"
_ANGLE = re.compile(
    rf"({_LETTER})? ?([-+−])? ?({_NUMBER})"
    rf"(?:(?: ?{_DEGREE} ?|[ :-])({_NUMBER})"
    rf"(?:(?: ?{_MINUTE} ?|[ :-])({_NUMBER}) ?{_SECOND}?| ?{_MINUTE})?| ?{_DEGREE})?"
    rf" ?({_LETTER})?"
)


class Angle(NamedTuple):
    value: float  # negative in the west and south
    letter: str = ""  # of the compass
    marked: bool = False  # written as only degrees are


def _angle(cell: str) -> Angle | None:
    cell = re.sub(r"(M ?[0-9.,]+)S(?= ?[NSEW]$)", r"\1", " ".join(cell.upper().split()))
    found = _ANGLE.fullmatch(cell)
    if found is None or (found[1] and found[6]):
        return None
    before, sign, *written, after = found.groups()
    parts = [float(part.replace(",", ".")) for part in written if part]
    if any(part > 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        return None
    said = (before or after or "").rstrip(".")
    letter = next((k for k, pattern in _COMPASS.items() if re.fullmatch(pattern, said)), "")
    if sign in ("-", "−") and letter in ("N", "E"):
        return None
    value = sum(part / 60**place for place, part in enumerate(parts))
    negative = sign in ("-", "−") or letter in ("S", "W")
    marked = value <= 360 and not re.fullmatch(rf"[-+−]?{_NUMBER}", cell)
    return Angle(-value if negative else value, letter, marked)


def _pair(cell: str) -> tuple[Angle, Angle] | None:
    bracketed = re.search(r"[(\[]([^()\[\]]*)[)\]]$", cell)  # perhaps after an address
    cell = (bracketed[1] if bracketed else cell).strip()
    if len(cell) > 100:
        return None
    for separator in ("[;/|]", r",\s", ",", r"\s+"):
        for cut in re.finditer(separator, cell):
            first, second = _angle(cell[: cut.start()]), _angle(cell[cut.end() :])
            if first and second and bool(first.letter) == bool(second.letter):
                # Two whole numbers may be anything: "3/4", or "12,5".
                fine = all(a.marked for a in (first, second)) or len(re.findall("[.,]", cell)) > 1
                if first.marked == second.marked and (bracketed or fine):
                    return first, second
    return None


def holds_pairs(first: list[str]) -> bool:
    """Whether most of a column's first values are two coordinates."""
    return 2 * sum(_pair(cell) is not None for cell in first) > len(first)


def _axis(angles: list[Angle], name: object, letters: str) -> np.ndarray:
    found = {angle.letter for angle in angles} - {""}
    if wrong := found - set(letters):
        raise InputError(
            f"Column {name!r} has {listing(sorted(wrong))} where {letters[0]} or {letters[1]} "
            "belongs. If the coordinates are swapped, name them with x= and y= (--x, --y)."
        )
    if "O" in found and len(found & {"E", "W"}) != 1:
        raise InputError(
            f"In column {name!r}, 'O' may be east (Ost) or west (Ouest, Oeste). Write E or W."
        )
    west = "O" if "E" in found else None
    return np.array([-abs(a.value) if a.letter == west else a.value for a in angles])


def _cells(column: pd.Series) -> pd.Series:
    return text.without_gaps(text.trimmed(column))


def _unreadable(cells: pd.Series, bad: list[bool]) -> InputError:
    odd = cells[bad]
    return InputError(
        f"Column {cells.name!r} must hold coordinates, but has {listing(odd.unique())} "
        f"(rows {listing(odd.index)}). Correct those values or leave them empty."
    )


def one_axis(column: pd.Series, letters: str) -> tuple[np.ndarray, bool]:
    """A coordinate column as floats, and whether it is written as only degrees are."""
    cells = _cells(column) if text.is_text(column) else None
    if cells is None or text.decimal_marks(cells):
        return text.require_numbers(column, column.name), False
    read = [Angle(np.nan) if pd.isna(cell) else _angle(cell) for cell in cells]
    angles = [angle for angle in read if angle is not None]
    if len(angles) < len(read):
        raise _unreadable(cells, [angle is None for angle in read])
    return _axis(angles, column.name, letters), any(angle.marked for angle in angles)


def _latitude_first(values: np.ndarray, name: object) -> bool:
    """The order of pairs with no compass letters, from their range or the column's name."""
    beyond = (np.abs(values) > 90).any(axis=0)
    degrees = not (np.abs(values) > 360).any()
    if degrees and beyond.sum() == 1:
        return bool(beyond[1])
    plain = re.sub("[^a-z]", "", str(name).lower())
    if re.search("lat.*(lon|lng)|^yx$|north.*east", plain):
        return True
    if re.search("(lon|lng).*lat|xy|east.*north", plain) or not degrees:
        return False
    raise InputError(
        f"In column {name!r}, either number may be the latitude. Rename the column to 'lat_lon' "
        "or 'lon_lat' to say which comes first."
    )


def both_axes(column: pd.Series) -> tuple[np.ndarray, bool]:
    """A column of pairs as x and y, and whether they are degrees."""
    cells, gap = _cells(column), Angle(np.nan)
    read = [(gap, gap) if pd.isna(cell) else _pair(cell) for cell in cells]
    pairs = [pair for pair in read if pair is not None]
    if len(pairs) < len(read):
        raise _unreadable(cells, [pair is None for pair in read])
    bare = np.array([(a.value, b.value) for a, b in pairs if not a.letter]).reshape(-1, 2)
    swap = not np.isnan(bare).all() and _latitude_first(bare, column.name)
    pairs = [(b, a) if (a.letter in "NS" if a.letter else swap) else (a, b) for a, b in pairs]
    xs, ys = ([pair[axis] for pair in pairs] for axis in (0, 1))
    xy = np.column_stack([_axis(xs, column.name, "EWO"), _axis(ys, column.name, "NS")])
    return xy, not (np.abs(xy) > (360, 90)).any() and "xy" not in str(column.name).lower()
