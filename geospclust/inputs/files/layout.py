"""Where the table is in a grid of cells: its header, and the records that are data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from geospclust.errors import InputError, counted, listing, warn
from geospclust.inputs import text
from geospclust.inputs.coordinates import is_coordinate_name
from geospclust.inputs.files.summaries import summary_rows

_PEEK = 200  # records that are looked at to find the header and the kinds of column
_MOST_SUBHEADINGS = 3  # units, descriptions and types may each have a row under the header
_WORDY = r".*[A-Za-z]{4}|.*WGS"  # not a coordinate, despite its digits: "Total 2024"


def _header_row(words: pd.DataFrame) -> int:
    """The first record that is about as wide as the table; titles and notes are narrower."""
    first = words.iloc[:_PEEK]
    filled = first.notna().sum(axis=1).to_numpy()
    wide = filled >= max(np.median(filled) * 0.75, 2)
    for row in np.flatnonzero(wide)[:20]:
        if first.iloc[row].dropna().map(is_coordinate_name).sum() >= 2:
            return int(row)
    return int(wide.argmax())


def _names(header: pd.Series, body: pd.DataFrame, source: str) -> list[str]:
    names = [re.sub(r"\s+", " ", name) for name in header.fillna("")]
    last = max(i for i, name in enumerate(names) if name)
    spill = body.iloc[:, last + 1 :].notna().any(axis=1)
    if spill.any():
        raise InputError(
            f"Record {spill.idxmax() + 1} of {source} has more values than the header has names. "
            "A value probably holds the separator; put it in quotes, or name the extra column."
        )
    names = [name or f"unnamed_{i}" for i, name in enumerate(names[: last + 1])]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(
            f"Column names repeat in {source}: {listing(repeated)}. Rename the copies."
        )
    return names


def _holds_numbers(column: pd.Series) -> bool:
    """Whether most of a column is numbers, to judge by records from all along it."""
    present = column.dropna()
    sample = text.without_gaps(present.iloc[:: len(present) // _PEEK + 1]).dropna()
    return bool(len(sample)) and max(text.numeric(sample, m).mean() for m in ".,") >= 0.5


def _is_number(cells: pd.Series) -> pd.Series:
    return text.numeric(cells, ".") | text.numeric(cells, ",")


def _located(body: pd.DataFrame, places: list[str]) -> np.ndarray:
    """Which records may have a location. Zeros are what a spreadsheet shows for none."""
    found = np.zeros(len(body), dtype=bool)
    for name in places:
        cells = body[name].fillna("")
        digits = cells.str.contains("[1-9]").to_numpy(dtype=bool)
        found |= digits if len(places) == 1 else digits & ~cells.str.match(_WORDY).to_numpy(bool)
    return found


def _subheadings(body: pd.DataFrame, numbers: list[str], located: np.ndarray) -> int:
    """How many of the first records have no location, and words where the others have numbers."""
    for row in range(min(_MOST_SUBHEADINGS, len(body) - 1)):
        if located[row]:
            return row
        cells = text.without_gaps(body[numbers].iloc[row].astype("string")).dropna()
        cells = cells[cells != "1"]  # the unit of a pure number
        others = body.drop(columns=numbers).iloc[row]
        # A site's name beside "unknown, unknown" is data.
        unknown = cells.nunique() == 1 and len(others) and others.notna().all()
        if not len(cells) or unknown or _is_number(cells).any():
            return row
        if cells.str.match(r"[<>≤≥]").any():
            return row
    return min(_MOST_SUBHEADINGS, len(body) - 1)


def _notes(body: pd.DataFrame, numbers: list[str], located: np.ndarray, cut: pd.Series) -> pd.Index:
    """Lines of text that cannot be data: comments, and footnotes after the last location."""
    rest = body[~located]
    lone = rest[rest.notna().sum(axis=1) == 1]
    if not len(lone):
        return lone.index
    said = lone.fillna("").sum(axis=1).astype("string")
    last = body.index[located][-1]
    after = body.index[body.index > last]
    apart = after[after - last > np.arange(1, len(after) + 1)]  # below an empty or totals row
    misfit = lone[numbers].notna().any(axis=1) | cut[lone.index] | lone.index.isin(apart)
    wordy = ~_is_number(said) & text.without_gaps(said).notna()
    return lone.index[wordy & misfit & ((lone.index > last) | said.str.startswith("#"))]


def _skip(body: pd.DataFrame, records: pd.Index, source: str, what: str) -> np.ndarray:
    """Say that records are skipped, and return which are kept."""
    if len(records):
        first = body.loc[records[0]].dropna().astype("string")
        shown = ", ".join(cell[:20] for cell in first[~_is_number(first)]) or first.iloc[0]
        warn(
            "skipped-records",
            f"Skipped {counted(len(records), 'record')} of {source} ({listing(records + 1)}) as "
            f"{what}, not data. The first has {shown[:60]!r}.",
        )
    return ~body.index.isin(records)


def _only_data(body: pd.DataFrame, places: list[str], cut: pd.Series, source: str) -> pd.DataFrame:
    located = _located(body, places)
    if not located.any():
        return body
    sample = body[located]
    numbers = [name for name in body.columns if _holds_numbers(sample[name])]
    top = body.index[: _subheadings(body, numbers, located)]
    totals = summary_rows(body.iloc[len(top) :], numbers, places, located[len(top) :], source)
    kept = _skip(body, top, source, "units or a second header")
    kept &= _skip(body, totals, source, "totals or other summaries")
    body, located = body[kept], located[kept]
    if not located.any():
        return body
    return body[_skip(body, _notes(body, numbers, located, cut), source, "notes")]


def find_table(
    cells: pd.DataFrame, source: str, places: Callable[[pd.DataFrame], list[str]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data under its column names, as trimmed text and as the cells themselves.

    ``places`` names the columns of a table that hold its locations.
    """
    words = cells.apply(lambda column: text.trimmed(column).replace("", None))
    words = words.loc[words.notna().any(axis=1), words.notna().any(axis=0)]
    if len(words) < 2:
        raise InputError(f"{source} has no rows of data.")
    start = _header_row(words)
    words = words.loc[:, words.iloc[start:].notna().any(axis=0)]  # a title may have its own column
    body = words.iloc[start + 1 :]
    names = _names(words.iloc[start], body, source)
    again = (body.fillna("") == words.iloc[start].fillna("")).all(axis=1)
    if again.any():
        warn(
            "skipped-records",
            f"Skipped {counted(int(again.sum()), 'record')} of {source} that repeat the header.",
        )
    body = body[~again].iloc[:, : len(names)]
    if not len(body):
        raise InputError(f"{source} has no rows of data.")
    cells = cells.loc[body.index, body.columns].set_axis(names, axis=1)
    body, cut = body.set_axis(names, axis=1), cells.iloc[:, -1].isna()
    cut &= not pd.api.types.is_object_dtype(cells.iloc[:, -1])  # in a sheet, these are error cells
    body = _only_data(body, places(body), cut, source)
    short = body.index[cut[body.index]] + 1
    if len(short):
        warn(
            "short-records",
            f"Records {listing(short)} of {source} have fewer values than the header has names. "
            "Their last columns are left empty; check that no value is missing further left.",
        )
    return body.reset_index(drop=True), cells.loc[body.index].reset_index(drop=True)
