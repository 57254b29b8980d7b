import numpy as np
import pytest

import geospclust as gsc
from tests.helpers import real_file


@pytest.mark.parametrize(
    ("setting", "noise", "shares"),
    [
        ("balanced-strong", 0.55, [0.5, 0.5]),
        ("unbalanced-strong", 0.55, [np.pi * 0.09, 1 - np.pi * 0.09]),
        ("balanced-weak", 0.8, [0.5, 0.5]),
        ("l-iid", 0.6, [0.3, 0.38, 0.32]),
        ("nl-iid", 0.6, [0.3, 0.38, 0.32]),
        ("nl-sp", 0.6, [0.3, 0.38, 0.32]),
    ],
)
def test_settings_have_the_papers_noise_and_shares(setting, noise, shares):
    test = gsc.datasets.simulate(setting, 10, n_test=10_000, random_state=0).test
    assert (test["y"] - test["true_mean"]).std() == pytest.approx(
        noise, rel=0.2 if setting == "nl-sp" else 0.03
    )
    np.testing.assert_allclose(np.bincount(test["true_region"]) / 10_000, shares, atol=0.015)


def test_true_means_follow_the_papers_formulas():
    first = gsc.datasets.simulate("balanced-weak", random_state=0).train.query("true_region == 1")
    x1, x2, x3, x4, x5 = first.iloc[:, :5].to_numpy().T
    expected = 0.7 * (x2**2 - 1 / 3) + 0.45 * x4 - 0.45 * (1.6 * np.sin(np.pi * x1) + 0.8 * x3 * x5)
    np.testing.assert_allclose(first["true_mean"], expected)
    second = gsc.datasets.simulate("NL-IID", random_state=0).train.query("true_region == 2")
    x1, x2, x3, x4, x5 = second.iloc[:, :5].to_numpy().T
    linear = 0.25 + 0.35 * x1 + 0.2 * x2 - 1.05 * x3 + 0.85 * x4 - 0.55 * x5
    np.testing.assert_allclose(
        second["true_mean"], linear + 0.75 * x2 * x5 - 0.7 * np.cos(np.pi * x3 / 2)
    )


def test_preferential_sampling_moves_the_training_rows_only():
    world = gsc.datasets.simulate("nl-sp", 5000, random_state=0)
    assert world.train.geometry.x.mean() == pytest.approx(0.55 * 0.5 + 0.45 * 2 / 7, abs=0.01)
    assert world.test.geometry.x.mean() == pytest.approx(0.5, abs=0.02)


def test_ames():
    sales = gsc.datasets.load_ames()
    assert (sales.shape, sales.crs, sales["price"].median()) == ((2930, 12), 4326, 160_000)


def test_king_county_has_sixteen_covariates():
    sales = gsc.datasets.load_king_county(real_file("kc_house_data.csv"))
    assert sales.drop(columns=["log_price", "geometry"]).shape == (21_613, 16)
    assert sales.loc[0, ["age", "log_sqft_living", "log_price"]].tolist() == pytest.approx(
        [59, np.log(1181), np.log(221_900)]
    )
