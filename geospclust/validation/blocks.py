"""Spatial block cross-validation."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.model_selection import BaseCrossValidator

from geospclust.errors import InputError
from geospclust.inputs import frames
from geospclust.parallel import on_cores
from geospclust.runtime import resolve_seed
from geospclust.spatial.locations import Locations
from geospclust.spatial.projection import Projection


def deal(points: np.ndarray, n_splits: int, n_blocks: int | None, seed: int) -> np.ndarray:
    """Each point's fold: k-means blocks, the largest first, each to the emptiest fold."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < n_splits:
        raise InputError(
            f"{len(distinct)} distinct places or groups cannot fill {n_splits} folds. Use fewer "
            "folds."
        )
    rng = np.random.default_rng(seed)
    sample = distinct[rng.permutation(len(distinct))[:50_000]]
    count = min(n_blocks or max(min(20 * n_splits, len(points) // 8), n_splits), len(sample))
    with on_cores():
        block = KMeans(count, max_iter=50, random_state=seed % 2**32).fit(sample).predict(points)
    sizes = np.bincount(block, minlength=count)
    fold, filled = np.empty(count, dtype=int), np.zeros(n_splits)
    for b in np.lexsort((rng.random(count), -sizes)):
        fold[b] = filled.argmin()
        filled[fold[b]] += sizes[b]
    return fold[block]


class SpatialBlockKFold(BaseCrossValidator):
    """Compact blocks of nearby rows, dealt whole into folds of even size.

    A row with no location is in every training set and in no test set.

    Parameters
    ----------
    n_splits : int
        The number of folds.
    n_blocks : int, optional
        By default 20 for each fold, or fewer for small data. Fewer blocks are a harder test.
    random_state : int, optional
        Seeds the blocks.
    """

    __metadata_request__split: ClassVar = {"geometry": True, "groups": True}

    def __init__(
        self, n_splits: int = 5, *, n_blocks: int | None = None, random_state: Any = 0
    ) -> None:
        if not isinstance(n_splits, Integral) or n_splits < 2:
            raise InputError(f"n_splits must be a whole number from 2 up, not {n_splits!r}.")
        if n_blocks is not None and (not isinstance(n_blocks, Integral) or n_blocks < n_splits):
            raise InputError(
                f"n_blocks must be a whole number from {n_splits} up, not {n_blocks!r}."
            )
        self.n_splits: int = n_splits
        self.n_blocks: int | None = n_blocks
        self.random_state: Any = random_state

    def get_n_splits(
        self, X: Any = None, y: Any = None, groups: Any = None, geometry: Any = None
    ) -> int:
        """The number of folds."""
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None, geometry: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions of each fold's training and test rows.

        ``X`` is a GeoDataFrame, a GeoSeries, an n x 2 array of coordinates, or any table
        with ``geometry``. Rows with one value of ``groups`` are kept in one fold.
        """
        bare = geometry is None and not isinstance(X, pd.DataFrame)
        locations = Locations(frames.as_geometry(X) if bare else frames.split(X, geometry)[1])
        points = Projection.learn(locations.xy, locations.crs).standard(locations.xy)
        if groups is not None:
            group = pd.factorize(np.asarray(groups)[locations.located], use_na_sentinel=False)[0]
            points = pd.DataFrame(points).groupby(group).transform("mean").to_numpy()
        fold = np.full(len(locations.located), -1)
        fold[locations.located] = deal(
            points, self.n_splits, self.n_blocks, resolve_seed(self.random_state)
        )
        for k in range(self.n_splits):
            yield np.flatnonzero(fold != k), np.flatnonzero(fold == k)
