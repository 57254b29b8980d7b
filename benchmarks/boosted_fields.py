"""GPBoost (Sigrist 2022): boosted trees beside a Gaussian process, tuned on inner block folds."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

import geospclust as gsc
from benchmarks import peers
from benchmarks.runner import Task

_INNER_FOLDS = 2  # of five, so that their gaps are as large as the outer ones
_ROUNDS = (25, 50, 100, 200, 300, 400)
_TREES = [
    {"num_leaves": 8, "min_data_in_leaf": 10, "learning_rate": 0.25, "coordinates": False},
    {"num_leaves": 8, "min_data_in_leaf": 10, "learning_rate": 0.25, "coordinates": True},
    {"num_leaves": 31, "min_data_in_leaf": 20, "learning_rate": 0.1, "coordinates": False},
]
# The Vecchia approximation's neighbours in fitting and in predicting. GPBoost's default for the
# latter, 40 training rows, is poor in gaps: on a King County fold the RMSE was 0.181, against 0.172
# for both the exact process and 300 rows that may be new ones too.
_NEIGHBOURS, _TUNING_NEIGHBOURS = (20, 300), (10, 40)
_FIXED = {"feature_fraction": 0.7, "num_threads": 1, "verbose": -1}


class _Data:
    def __init__(self, X: gpd.GeoDataFrame, y: pd.Series, neighbours: tuple[int, int]) -> None:
        self.table, self.y, self.neighbours = peers.with_coordinates(X), y.to_numpy(), neighbours
        # Baltimore has no CRS. Its units are taken for kilometres, which only sets the scale.
        flat = X.to_crs(X.estimate_utm_crs()) if X.crs else X.scale(1000, 1000, origin=(0, 0))
        places = flat.get_coordinates().to_numpy()
        # Repeated places would make the Vecchia approximation singular, so they move by a metre.
        places = places + np.random.default_rng(0).normal(size=places.shape)
        self.places = (places - places.mean(axis=0)) / 1000

    def _process(self, rows: np.ndarray) -> Any:
        from gpboost import GPModel

        return GPModel(
            gp_coords=self.places[rows],
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=self.neighbours[0],
            num_parallel_threads=1,
        )

    def _features(self, rows: np.ndarray, trees: dict[str, Any]) -> pd.DataFrame:
        return self.table.iloc[rows, : None if trees["coordinates"] else -2]

    def _boosted(
        self, rows: np.ndarray, trees: dict[str, Any], rounds: int, covariance: np.ndarray
    ) -> Any:
        import gpboost

        process = self._process(rows)
        process.set_optim_params({"init_cov_pars": covariance})
        settings = _FIXED | {k: v for k, v in trees.items() if k != "coordinates"}
        settings["learning_rate"] *= covariance[0]  # its gradients are over the nugget
        data = gpboost.Dataset(self._features(rows, trees), self.y[rows])
        options = {"train_gp_model_cov_pars": False, "use_gp_model_for_validation": False}
        return gpboost.train(settings, data, rounds, process, **options)

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """Nugget, variance and range by maximum likelihood, in turn with a quick set of trees."""
        trees, variance = _TREES[0], self.y[rows].var()
        found = np.array([variance / 8, variance / 2, 2 * self.places.std()])
        for _ in range(2):
            fitted = self._boosted(rows, trees, 100, found).predict(
                self._features(rows, trees), ignore_gp_model=True, pred_latent=True
            )
            process = self._process(rows)
            process.fit(self.y[rows] - fitted, params={"init_cov_pars": found})
            found = np.ravel(process.get_cov_pars())
        return found

    def predictions(
        self,
        train: np.ndarray,
        test: np.ndarray,
        trees: dict[str, Any],
        rounds: tuple[int, ...],
        covariance: np.ndarray,
    ) -> list[np.ndarray]:
        model = self._boosted(train, trees, max(rounds), covariance)
        model.gp_model.set_prediction_data("order_obs_first_cond_all", self.neighbours[1])
        return [
            model.predict(
                self._features(test, trees), num_iteration=count, gp_coords_pred=self.places[test]
            )["response_mean"]
            for count in rounds
        ]


def tuned(X: gpd.GeoDataFrame, y: pd.Series, train: np.ndarray, test: np.ndarray) -> Task:
    """Choose the trees' size, number and use of coordinates within ``train``, and refit."""
    data = _Data(X, y, _TUNING_NEIGHBOURS)
    covariance, loss = data.covariance(train), np.zeros((len(_TREES), len(_ROUNDS)))
    for kept, held in list(gsc.SpatialBlockKFold(5).split(X.iloc[train]))[:_INNER_FOLDS]:
        for position, trees in enumerate(_TREES):
            found = data.predictions(train[kept], train[held], trees, _ROUNDS, covariance)
            loss[position] += np.square(np.array(found) - data.y[train[held]]).sum(axis=1)
    best = np.unravel_index(loss.argmin(), loss.shape)
    trees, rounds = _TREES[best[0]], _ROUNDS[best[1]]
    predicted = _Data(X, y, _NEIGHBOURS).predictions(train, test, trees, (rounds,), covariance)[0]
    return trees | {"rounds": rounds, "inner_loss": loss.tolist(), "predicted": predicted.tolist()}
