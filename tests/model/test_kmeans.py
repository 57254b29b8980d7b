import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

from geospclust.model.kmeans import kmeans


@pytest.mark.parametrize("seed", range(200, 205))
def test_towns_are_found_in_rows_that_are_sorted_by_place(seed):
    rng = np.random.default_rng(seed)
    town = np.arange(4).repeat(100)
    places = np.array([[0, 0], [30, 0], [60, 0], [90, 0]])[town] + rng.normal(size=(400, 2))
    labels = kmeans(torch.as_tensor(places), 4, rng)[1]
    assert adjusted_rand_score(town, labels) == 1
