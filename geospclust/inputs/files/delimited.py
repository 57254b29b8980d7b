"""CSV and its relatives to a grid of text."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice, zip_longest
from pathlib import Path

import pandas as pd

from geospclust.errors import InputError
from geospclust.inputs.files.decoding import decode

SUFFIXES = (".csv", ".tsv", ".txt", ".tab")
_PEEK = 200  # records that are looked at to find the separator


def _records(content: str, separator: str) -> csv.Reader:  # type: ignore[name-defined]
    csv.field_size_limit(2**31 - 1)  # a polygon in WKT can be huge
    return csv.reader(io.StringIO(content, newline=""), delimiter=separator, skipinitialspace=True)


def _separator(content: str) -> str:
    """The one that splits the first records most evenly. A comma loses ties: it may be decimal."""

    def evenness(separator: str) -> tuple[float, int]:
        records = [r for r in islice(_records(content[:2_000_000], separator), _PEEK) if any(r)]
        widths = Counter(len(record) for record in records if len(record) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return count / max(len(records), 1), width * (separator != ",")

    return max("\t;|,", key=evenness)


def read_delimited(path: Path, encoding: str | None) -> tuple[pd.DataFrame, str | None]:
    """Every cell as text, and the decimal mark that the separator implies, if any."""
    content = decode(path.read_bytes(), encoding, path.name).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in content:
        raise InputError(f"{path.name} is not a text file. Check that its extension is right.")
    declared = re.match(r'"?sep=(.)"?\r?\n', content)
    content = content[declared.end() :] if declared else content
    separator = declared[1] if declared else _separator(content)
    records = _records(content, separator)
    blocks = []
    try:
        while block := list(islice(records, 50_000)):
            columns = dict(enumerate(zip_longest(*block)))
            blocks.append(pd.DataFrame(columns, range(len(block)), dtype="string"))
    except csv.Error as error:
        raise InputError(
            f"Line {records.line_num} of {path.name} cannot be read: {error}."
        ) from None
    if blocks and content.count('"') % 2 and blocks[-1].iloc[-1].str.count("\n").sum() > 1:
        raise InputError(
            f"A quotation mark in {path.name} is never closed, in the record that starts "
            f"{blocks[-1].iloc[-1, 0][:40]!r}."
        )
    cells = pd.concat(blocks, ignore_index=True) if blocks else pd.DataFrame()
    return cells, "." if separator == "," else None
