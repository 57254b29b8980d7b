"""Rows of totals, subtotals and averages, known by their arithmetic."""

from __future__ import annotations

from collections.abc import Iterator
from decimal import Decimal

import numpy as np
import pandas as pd

from geospclust.errors import listing, warn
from geospclust.inputs import text

# A label only lowers the proof that is needed: "Total" also sells petrol.
_LABELS = (
    "(?:grand |sub[- ]?|sous[- ])?tota(?:l|ls|le|les|ux|al|lt|is)|sum|summa|suma|soma|somme|"
    "(?:gesamt|zwischen)?summe|(?:ins)?gesamt|(?:gesamt)?ergebnis|razem|ogółem|celkem|spolu|ukupno|"
    "összesen|yhteensä|i alt|toplam|jumlah|итого?|всего|всього|разом|σύνολο|المجموع|"
    "mean|average|avg|median|min|minimum|max|maximum|count|mittelwert|durchschnitt|moyenne|"
    "media|média|promedio|среднее|[合总總小総][计計]|平均值?|합계|총계|소계|평균"
)
_LABEL = rf"(?:^|[ (])(?:{_LABELS})(?:$|[ :.)])"
# The odds that a file's real rows pass for a summary. Higher would catch the totals of smaller
# tables, and begin to take real rows.
_CHANCE = 1e-3
_EDGE = 10  # records at the foot that may be summaries, whatever they look like
_MOST_TRIED = 2000  # with more rows that lack a location, only the labelled and outer are tried
_FEWEST = 5  # among fewer rows, an unlabelled one with a location may be a sum by chance
_SAMPLE = 1000  # values that show how common a number is in its column


def _values(column: pd.Series) -> np.ndarray:
    sample = column.dropna().iloc[:: len(column) // _SAMPLE + 1]
    mark = max(".,", key=lambda mark: text.numeric(sample, mark).sum())
    numbers = text.to_numbers(column.where(text.numeric(column, mark)), column.name, mark)
    assert numbers is not None
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _rounding(value: float) -> float:
    """Half of the last digit shown."""
    digits = -int(Decimal(f"{value:.12g}").as_tuple().exponent)
    return max(0.5 * 10.0 ** -max(digits, 0), 1e-11 * abs(value))


class _Columns:
    """The numbers of a table, and how likely a row is to equal their statistics by chance."""

    def __init__(self, table: pd.DataFrame, located: np.ndarray) -> None:
        self.values = np.column_stack([_values(column) for _, column in table.items()])
        data = pd.DataFrame(self.values[located])
        self.sample = data.to_numpy()[:: len(data) // _SAMPLE + 1]
        self.middle, self.spread = data.median().to_numpy(), data.std().fillna(0).to_numpy()
        self.statistics = [
            found.to_numpy(dtype=float)
            for found in (data.median(), data.min(), data.max(), data.std(), data.count())
        ]
        # Sums and counts of each row's cells, from which those of any run of rows follow.
        self.parts = np.stack([np.nan_to_num(self.values), ~np.isnan(self.values)], axis=1)

    def chances(self, row: int, targets: list[np.ndarray], addends: float = 0) -> np.ndarray:
        """For each of a row's numbers, the chance of being so near a target, or NaN if it is not.

        A sum of many ``addends`` may be off by their own rounding.
        """
        found = np.full(self.values.shape[1], np.nan)
        for j in np.flatnonzero(~np.isnan(self.values[row])):
            value = self.values[row, j]
            near = _rounding(value)
            slack = near * (1 + np.sqrt(addends) * (value != round(value)))
            miss = np.fmin.reduce([abs(value - target[j]) for target in targets])
            if miss <= slack:
                near = max(near, miss)
                scale = max(self.spread[j], abs(value - self.middle[j]), near)
                alike = np.sum(np.abs(self.sample[:, j] - value) <= near)
                found[j] = min(max(near / scale, (alike - 1) / len(self.sample)), 1)
        return found

    def against(self, row: int, part: np.ndarray) -> np.ndarray:
        """The same, with the sums and means of some rows as targets."""
        sums, counts = np.where(part[1] > 0, part, np.nan)
        return self.chances(row, [sums, sums / counts], part[1].max())


def _labelled(words: pd.DataFrame) -> np.ndarray:
    found = np.zeros(len(words), dtype=bool)
    for _, column in words.items():
        found |= column.fillna("").str.lower().str.contains(_LABEL).to_numpy(dtype=bool)
    return found


def _located_suspects(
    body: pd.DataFrame, places: list[str], located: np.ndarray, labelled: np.ndarray
) -> Iterator[int]:
    """Rows whose very coordinates are sums or means, as when a formula is dragged across."""
    if len(places) != 2 or located.sum() <= (2 if labelled.any() else _FEWEST):
        return
    rows = np.flatnonzero(located)
    column = _Columns(body[places[:1]], located)
    plain = column.parts * (located & ~labelled)[:, None, None]
    above = np.cumsum(plain, axis=0) - plain
    start = np.zeros_like(above[0])
    for row in np.unique(np.r_[rows[0], rows[-_EDGE:], rows[labelled[rows]][:_MOST_TRIED]]):
        scopes = [above[row], above[row] - start, above[-1] + plain[-1] - plain[row]]
        if any(not np.isnan(column.against(row, scope)[0]) for scope in scopes):
            start = above[row] + plain[row]
            yield row
            above[row + 1 :] -= plain[row]
            start, plain[row] = start - plain[row], 0


def summary_rows(
    body: pd.DataFrame, numbers: list[str], places: list[str], located: np.ndarray, source: str
) -> pd.Index:
    """The records that sum up others: those above them, those of their group, or all."""
    labelled = _labelled(body.drop(columns=numbers))
    labelled[~located] |= _labelled(body.loc[~located, numbers])
    tried = ~located
    if tried.sum() > _MOST_TRIED:
        tried[_EDGE:-_EDGE] &= labelled[_EDGE:-_EDGE]
    if set(places) <= set(numbers):
        tried[list(_located_suspects(body, places, located, labelled))] = True
    plain = located & ~tried
    if not tried.any() or not numbers or not plain.any():
        return body.index[:0]
    columns, rows = _Columns(body[numbers], plain), np.flatnonzero(tried)
    is_place = np.isin(numbers, places)
    running = np.cumsum(columns.parts * ~tried[:, None, None], axis=0)
    kept = start = np.zeros_like(running[0])  # the rows tried and kept; all before this group
    found, doubtful, last = [], [], np.flatnonzero(plain)[-1]
    everything = running[-1] + columns.parts[rows[rows > np.argmax(plain)]].sum(axis=0)
    for row, following in zip(rows.tolist(), [*rows[1:], len(body) - 1], strict=True):
        above = running[row] + kept
        scopes = [above, above - start, running[-1], running[following] - running[row]]
        scopes += [everything] * bool(row < np.argmax(plain))
        fewest = 1 if labelled[row] else 2
        tests = [columns.against(row, scope) for scope in scopes if scope[1].max() >= fewest]
        filled = ~np.isnan(columns.values[row]) & (located[row] | ~is_place)
        if row > last and not located[row] and (labelled[row] or filled.sum() > 1):
            others = (columns.chances(row, [target]) for target in columns.statistics)
            tests += [chances for chances in others if not np.isnan(chances[filled]).any()]
        needed = filled.sum() if located[row] else max(filled.sum() / 2, 1)
        odds = 0.5 if labelled[row] and not located[row] else _CHANCE / len(rows)
        empty = labelled[row] and not filled.any() and row > last  # formulas never calculated
        if empty or any(
            np.sum(~np.isnan(chances[filled])) >= needed and np.nanprod(chances[filled]) <= odds
            for chances in tests
        ):
            found.append(row)
            start = above
        else:
            kept = kept + columns.parts[row]
            doubtful += [row] * bool(labelled[row] and not located[row] and row > last)
    if doubtful:
        warn(
            "totals",
            f"Records {listing(body.index[doubtful] + 1)} of {source} are labelled like totals, "
            "but do not add up. They are kept, with no location; delete them if they are not data.",
        )
    return body.index[found]
