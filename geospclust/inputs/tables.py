"""Delimited text and spreadsheets, as people save them, to a typed table."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from geospclust.errors import InputError, counted, listing, suggest, warn
from geospclust.inputs import text
from geospclust.inputs.coordinates import is_coordinate_name

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PEEK = 200  # records that are looked at to find the separator and the header


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"{encoding!r} is not a known encoding. Try one such as 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        if encoding is not None:
            raise InputError(
                f"Line {line} is not valid {encoding}. Name the true encoding (--encoding)."
            ) from None
    decoded = data.decode("cp1252", errors="backslashreplace")
    example = re.search(r"\w*[^\x00-\x7f]+\w*", decoded)
    warn(
        f"The file is not UTF-8, so it was read as Windows-1252, which gives "
        f"{example[0] if example else ''!r} on line {line}. If that is wrong, name the true "
        "encoding with encoding= (--encoding)."
    )
    return decoded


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
    content = _decode(path.read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a\0")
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


def read_spreadsheet(path: Path, sheet: str | None) -> pd.DataFrame:
    """The cells of one sheet, with the types that they have there."""
    try:
        with pd.ExcelFile(path, engine="openpyxl") as book:
            sheets = {
                name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
                for name in book.sheet_names
            }
    except (zipfile.BadZipFile, KeyError, ValueError, OSError) as error:
        raise InputError(
            f"{path.name} is not a readable .xlsx workbook ({error}). Save it again."
        ) from None
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"{path.name} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
        return sheets[sheet]
    tables = [name for name, cells in sheets.items() if min(cells.shape) > 1]
    if len(tables) > 1:
        raise InputError(
            f"{path.name} has the sheets {listing(tables, 20)}. Choose one with layer= (--layer)."
        )
    return sheets[tables[0]] if tables else pd.DataFrame()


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


def _file_decimal(columns: dict[str, pd.Series]) -> str | None:
    """The decimal mark of the columns that can be read in only one way, if they agree."""
    marks = {tuple(text.decimal_marks(column)) for column in columns.values()}
    certain = {found[0] for found in marks if len(found) == 1}
    return certain.pop() if len(certain) == 1 else None


def _typed(name: str, words: pd.Series, decimal: str | None, dayfirst: bool | None) -> pd.Series:
    values = text.without_gaps(words)
    if text.is_code(values):
        return values
    parsed = text.to_numbers(values, name, decimal)
    if parsed is None:
        parsed = text.to_dates(values, name, dayfirst)
    if parsed is None and values.dropna().str.lower().isin(("true", "false")).all():
        parsed = (values.str.lower() == "true").astype("boolean" if values.hasnans else bool)
    return text.without_gaps(words, words=True) if parsed is None else parsed


def to_table(
    cells: pd.DataFrame, source: str, decimal: str | None, usual: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    """Find the header, skip empty rows, and give each column its type.

    ``usual`` is the decimal mark to fall back on when neither the user nor the data names one.
    """
    words = cells.apply(lambda column: text.trimmed(column).replace("", None))
    words = words.loc[words.notna().any(axis=1), words.notna().any(axis=0)]
    if len(words) < 2:
        raise InputError(f"{source} has no rows of data.")
    start = _header_row(words)
    words = words.loc[
        :, words.iloc[start:].notna().any(axis=0)
    ]  # a title may have had its own column
    body = words.iloc[start + 1 :]
    names = _names(words.iloc[start], body, source)
    again = (body.fillna("") == words.iloc[start].fillna("")).all(axis=1)
    if again.any():
        warn(f"Skipped {counted(int(again.sum()), 'record')} of {source} that repeat the header.")
    body = body[~again]
    cells = cells.loc[body.index, body.columns].reset_index(drop=True)
    short = body.index[cells.iloc[:, len(names) - 1].isna()] + 1
    if len(short):
        warn(
            f"Records {listing(short)} of {source} have fewer values than the header has names. "
            "Their last columns are left empty; check that no value is missing further left."
        )
    columns = {name: body.iloc[:, i].reset_index(drop=True) for i, name in enumerate(names)}
    # A spreadsheet's own numbers need no parsing, and say nothing of how its text was typed.
    native = {
        name: pd.to_numeric(cells.iloc[:, i].where(columns[name].notna()))
        for i, name in enumerate(names)
        if pd.api.types.is_object_dtype(cells.iloc[:, i])
        and all(type(v) in (int, float) for v in cells.iloc[:, i][columns[name].notna()])
    }
    typed_in = {
        name: text.without_gaps(column) for name, column in columns.items() if name not in native
    }
    decimal = decimal or _file_decimal(typed_in) or usual
    typed = {
        n: native[n] if n in native else _typed(n, c, decimal, dayfirst) for n, c in columns.items()
    }
    return pd.DataFrame(typed)
