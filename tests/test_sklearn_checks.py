"""scikit-learn's own checks of an estimator, through a wrapper that supplies places."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import geospclust as gsc

CANNOT_APPLY = {}


def places(X):
    """Rows are given places in their order. With one region, no prediction depends on them."""
    count = X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))
    return np.random.default_rng(0).uniform(0, 1000, (count, 2))


class Placed(gsc.SpatialClusterRegressor):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, geometry=places(X), sample_weight=sample_weight)

    def predict(self, X, **more):
        return super().predict(X, geometry=places(X))

    def score(self, X, y, sample_weight=None):
        return super().score(X, y, sample_weight, geometry=places(X))


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [Placed(1)], expected_failed_checks=lambda _: CANNOT_APPLY, xfail_strict=True
)
def test_estimator_check(estimator, check):
    check(estimator)
