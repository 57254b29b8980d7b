"""The minimum cut behind zones, the study area, and counting pieces."""

from itertools import product

import numpy as np
import pytest
import shapely

from geospclust.spatial.cuts import takers
from geospclust.spatial.links import links_of, triangulated
from geospclust.spatial.outlines import piece_counts
from geospclust.spatial.plane import MapPlane
from geospclust.spatial.study_area import study_area


@pytest.mark.parametrize("seed", range(200, 206))
def test_an_expansion_is_the_best_of_all_sets_of_cells(seed):
    rng = np.random.default_rng(seed)
    links = links_of(triangulated(rng.random((10, 2))), 10)
    price, labels = rng.integers(1, 4, links.shape[1]) / 4, rng.integers(3, size=10)
    gain = rng.normal(size=10) * 2 * (labels != 0)

    def worth(taken):
        return gain @ taken - price @ np.not_equal(*np.where(taken, 0, labels)[links])

    best = max(map(worth, np.array(list(product([False, True], repeat=10)))))
    assert worth(takers(links, price, labels, gain, 0)) == pytest.approx(best, abs=0.01)


def test_the_study_area_leaves_out_empty_land_and_holds_every_row():
    points = np.random.default_rng(200).random((3000, 2))
    points = np.vstack([points[np.hypot(*(points - 0.5).T) > 0.2], [[1.4, 0.5], [0.5, -0.3]]])
    area = study_area(points, MapPlane.around(points, None))
    assert area.is_valid and shapely.contains_xy(area, *points.T).all()
    assert not shapely.intersects_xy(area, [0.5, 1.2, 0.5], [0.5, 0.5, -0.15]).any()
    assert area.area == pytest.approx(1 - np.pi * 0.2**2, rel=0.1)


def test_an_island_is_joined_to_the_shore_that_it_faces_and_to_no_other():
    west, middle, east, island = (shapely.box(x, 0, x + 1, 3) for x in (0, 1, 2, 4))
    union = shapely.union_all
    assert piece_counts(np.array([union([west, east, island]), middle])).tolist() == [2, 1]
    assert piece_counts(np.array([union([west, middle]), union([east, island])])).tolist() == [1, 1]
