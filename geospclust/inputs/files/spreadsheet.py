"""A workbook's sheet to a grid of cells."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path

import pandas as pd

from geospclust.errors import InputError, listing, suggest

SUFFIXES = (".xlsx", ".xlsm")


def read_spreadsheet(path: Path, sheet: str | None) -> tuple[pd.DataFrame, datetime]:
    """The cells of one sheet, with the types that they have there, and its day 0."""
    try:
        with pd.ExcelFile(path, engine="openpyxl") as book:
            sheets = {
                name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
                for name in book.sheet_names
            }
            epoch = book.book.epoch
    except Exception as error:  # openpyxl passes on whatever a damaged part makes its parsers raise
        raise InputError(
            f"{path.name} is not a readable .xlsx workbook ({error}). Save it again."
        ) from None
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"{path.name} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
        return sheets[sheet], epoch
    tables = [name for name, cells in sheets.items() if min(cells.shape) > 1]
    if len(tables) > 1:
        raise InputError(
            f"{path.name} has the sheets {listing(tables, 20)}. Choose one with layer= (--layer)."
        )
    return sheets[tables[0]] if tables else pd.DataFrame(), epoch
