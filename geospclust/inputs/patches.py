"""Columns that are constant within patches of the map, and units that lie in no one place."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geospclust.spatial.links import pieces
from geospclust.spatial.nearest import nearest_others

_MOST_ROWS = 30_000
_FEWEST_AREAS = 8
_TOGETHER = 0.6  # the share of places whose nearest neighbour has their value
_APART = 3.0  # times their own radius, that the two parts of a unit lie apart


class Patches:
    """The distinct places among some rows, and their nearest neighbours."""

    def __init__(self, xy: np.ndarray) -> None:
        self._xy = xy

    @cached_property
    def _rows(self) -> np.ndarray:
        located = np.flatnonzero(np.isfinite(self._xy[:, 0]))
        first = np.unique(self._xy[located] @ [1, 1j], return_index=True)[1]
        return located[first[:: len(first) // _MOST_ROWS + 1]]

    @cached_property
    def _near(self) -> np.ndarray:
        return nearest_others(self._xy[self._rows], min(6, len(self._rows) - 1))[1]

    def _piece(self, code: np.ndarray) -> np.ndarray:
        starts = np.repeat(np.arange(len(code)), self._near.shape[1])
        return pieces(np.stack([starts, self._near.ravel()]), code)

    def marks_areas(self, column: pd.Series) -> bool:
        """Whether the column has many values, and each holds one patch of the map."""
        code = pd.factorize(column.iloc[self._rows])[0]
        if (
            code.max(initial=0) + 1 < _FEWEST_AREAS
            or np.mean(code == code[self._near[:, 0]]) < _TOGETHER
        ):
            return False
        size = np.bincount(piece := self._piece(code))[piece]
        return bool(pd.Series(size).groupby(code).max().sum() > 0.8 * len(code) > 2 * size.max())

    def misplaced(self, unit: np.ndarray) -> tuple[list[int], list[int]]:
        """If most units are compact: those strewn over the map, and those in two parts."""
        code, xy = unit[self._rows], self._xy[self._rows]
        if len(code) < 30 or np.mean(alike := code == code[self._near[:, 0]]) < _TOGETHER:
            return [], []
        piece, strewn, parted = self._piece(code), [], []
        whole = np.linalg.norm(xy.std(axis=0))
        for k, rows in pd.Series(code).groupby(code).indices.items():
            if k < 0 or len(rows) < 5:
                continue
            main = piece[rows] == np.bincount(piece[rows]).argmax()
            if alike[rows].mean() < 0.35 and np.linalg.norm(xy[rows].std(axis=0)) > whole / 2:
                strewn.append(int(k))
            elif main.mean() < 0.8:
                reach = _APART * np.linalg.norm(xy[rows[main]].std(axis=0))
                far = KDTree(xy[rows[main]]).query(xy[rows])[0] > max(reach, whole / 2)
                parted += [int(k)] * bool(far.mean() > 0.2 and far.sum() >= 3)
        return strewn, parted
