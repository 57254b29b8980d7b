"""The estimator under scikit-learn's named scorers."""

import numpy as np
import pytest
import sklearn
from sklearn.base import is_regressor
from sklearn.metrics import get_scorer
from sklearn.model_selection import cross_val_score, cross_validate

import geospclust as gsc
from tests.faults import N, regressor, sales


def yes_or_no():
    X = sales().drop(columns="value")
    return X, 2 * X["b"] + np.random.default_rng(1).normal(size=N) > 0


@pytest.mark.parametrize("routed", ["geometry", "offset"])
def test_a_named_scorer_with_routed_arguments_explains_itself(routed):
    rows = sales()
    X = rows[["a", "b"] if routed == "geometry" else ["a", "b", "geometry"]]
    params = {routed: rows.geometry if routed == "geometry" else rows["b"]}
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.raises(gsc.InputError, match=f"scorer .* keep the {routed} in X"),
    ):
        cross_val_score(
            regressor(1), X, rows["value"], cv=2, scoring="r2", params=params, error_score="raise"
        )


@pytest.mark.parametrize(
    ("scoring", "least"),
    [("roc_auc", 0.8), ("neg_log_loss", -0.6), ("neg_brier_score", -0.2), ("r2", 0.4), (None, 0.4)],
)
def test_binomial_model_works_with_probability_scorers(scoring, least):
    X, y = yes_or_no()
    binomial = regressor(1, family="binomial")
    found = cross_val_score(binomial, X, y.astype(int), cv=2, scoring=scoring, error_score="raise")
    assert found.min() > least


@pytest.mark.parametrize("names", [(0, 1), ("No", "Yes")])
def test_scorers_of_classes_get_classes_and_predict_still_gives_probabilities(names):
    X, y = yes_or_no()
    model = regressor(1, family="binomial").fit(
        X, y := y.map(dict(zip((False, True), names, strict=True)))
    )
    right = np.mean((model.predict(X) > 0.5) == (y == names[1]))
    assert get_scorer("accuracy")(model, X, y) == right > 0.8
    found = cross_validate(model, X, y, cv=2, scoring=["f1_macro", "roc_auc"], error_score="raise")
    assert min(*found["test_f1_macro"], *found["test_roc_auc"]) > 0.75


@pytest.mark.parametrize(
    ("no", "yes"), [(False, True), (1.0, 2.0), ("No", "Yes"), ("control", "case")]
)
def test_probabilities_come_in_the_order_of_the_classes(no, yes, tmp_path):
    X, y = yes_or_no()
    y = y.map({False: no, True: yes})
    regressor(1, family="binomial").fit(X, y).save(tmp_path / "model.gsc")
    model = gsc.load(tmp_path / "model.gsc")
    assert model.classes_.tolist() == sorted([no, yes])
    prob = model.predict_proba(X)
    np.testing.assert_allclose(prob.sum(axis=1), 1)
    np.testing.assert_array_equal(prob[:, model.classes_.tolist().index(yes)], model.predict(X))
    assert get_scorer("roc_auc")(model, X, y) > 0.8
    assert get_scorer("neg_log_loss")(model, X, y) > -0.6


def test_other_families_have_no_classes(model):
    for other in (model, regressor(family="poisson")):
        assert is_regressor(other)
        assert not hasattr(other, "predict_proba") and not hasattr(other, "classes_")
