"""What evaluation, comparison and stability share: one data set, refitted on parts of itself."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from sklearn.base import clone

from geospclust.errors import InputError, collected_warnings, suggest, warn
from geospclust.inputs import frames
from geospclust.inputs.no_data import DECLARED
from geospclust.inputs.offsets import read_offset
from geospclust.inputs.training import Rows, prepare
from geospclust.model.families import FAMILIES, Family
from geospclust.runtime import resolve_seed
from geospclust.spatial.plausibility import check_places
from geospclust.spatial.projection import Projection
from geospclust.validation.blocks import SpatialBlockKFold

Split = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Study:
    """An unfitted model and its checked data, indexed by position.

    Attributes
    ----------
    points : ndarray
        Standardised places, NaN where there is none. They serve for scoring, never for fitting.
    """

    model: Any
    table: pd.DataFrame
    rows: Rows
    points: np.ndarray
    seed: int

    @classmethod
    def of(cls, model: Any, X: Any, y: Any, geometry: Any, offset: Any, random_state: Any) -> Study:
        if not hasattr(model, "spatial_effect"):
            raise InputError(
                f"The first argument must be a SpatialClusterRegressor, not {type(model).__name__}."
            )
        if model.family not in FAMILIES:
            raise InputError(
                f"family={model.family!r} is not known. {suggest(model.family, FAMILIES)}"
            )
        rows, locations, _, _ = prepare(X, y, geometry, None, offset, model.family, model.missing)
        table = frames.column(y, frames.split(X, geometry)[0], "y")[1]
        table = read_offset(offset, table)[1].reset_index(drop=True)
        projection = Projection.learn(locations.xy, locations.crs)
        check_places(locations.xy, projection, rows.geometry.index[locations.located])
        located = projection.standard(locations.xy)
        points = np.full((len(table), located.shape[1]), np.nan)
        points[locations.located] = located
        seed = resolve_seed(random_state)
        own = seed if model.random_state is None else resolve_seed(model.random_state)
        return cls(
            clone(model).set_params(verbose=False, n_jobs=None, random_state=own),
            table,
            rows,
            points,
            seed,
        )

    @property
    def family(self) -> Family:
        return FAMILIES[self.model.family]

    def places(self, rows: np.ndarray) -> gpd.GeoSeries:
        return self.rows.geometry.iloc[rows].set_axis(rows)

    def _checked(self, values: np.ndarray, rows: np.ndarray) -> pd.Series:
        """These rows' values, marked so that no stand-in is guessed from a part of the data."""
        series = pd.Series(values[rows], rows)
        series.attrs[DECLARED] = True
        return series

    def arguments(self, rows: np.ndarray) -> dict[str, Any]:
        """These rows, as ``fit`` and ``predict`` take them."""
        return {
            "X": self.table.iloc[rows],
            "geometry": self.places(rows),
            "offset": self._checked(self.rows.offset, rows),
        }

    def refit(self, rows: np.ndarray, **changes: Any) -> Any:
        """A fresh copy of the model, fitted to these rows alone. Its warnings are dropped.

        Those about the data were raised once, for all rows, when the study was made.
        """
        with collected_warnings():
            model = clone(self.model).set_params(**changes)
            return model.fit(y=self._checked(self.rows.observed, rows), **self.arguments(rows))

    def splits(self, cv: Any) -> list[Split]:
        """The usable training and test rows of each fold."""
        used = self.rows.used
        if isinstance(cv, Integral):
            cv = SpatialBlockKFold(int(cv), random_state=self.seed)
        if hasattr(cv, "split"):
            pairs = list(cv.split(self.rows.geometry.to_frame(), self.rows.observed))
        else:
            fold = frames.column(cv, self.table[[]].set_axis(self.rows.geometry.index), "cv")[0]
            codes, names = pd.factorize(fold, sort=True)
            pairs = [
                (np.flatnonzero(codes != k), np.flatnonzero(codes == k)) for k in range(len(names))
            ]
        pairs = [(train[used[train]], test[used[test]]) for train, test in pairs]
        tested = np.concatenate([test for _, test in pairs] or [[]])
        if (
            len(pairs) < 2
            or min(len(test) for _, test in pairs) == 0
            or len(set(tested)) < len(tested)
        ):
            raise InputError("cv must give two or more folds, none empty, that test no row twice.")
        if len(tested) < used.sum():
            warn(
                f"cv never tests {used.sum() - len(tested):,} usable rows; they get no prediction."
            )
        return pairs

    def on_rows(self, columns: dict[str, np.ndarray]) -> gpd.GeoDataFrame:
        """Per-row results with the input's index and geometry."""
        geometry = self.rows.geometry
        return gpd.GeoDataFrame(
            pd.DataFrame(columns, geometry.index), geometry=geometry.array.copy()
        )
