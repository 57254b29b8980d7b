import numpy as np
import pytest
import shapely

from geospclust.outputs.colours import PALETTE, distances, region_colours


def test_red_and_green_count_as_alike():
    assert distances(("#d62728", "#2ca02c"))[0, 1] < 0.08 < 0.2 < distances(PALETTE[:2])[0, 1]


@pytest.mark.parametrize("count", [8, 30, 120])
def test_neighbours_differ_for_every_reader(count):
    points = shapely.multipoints(np.random.default_rng(200).uniform(size=(count, 2)))
    regions = shapely.clip_by_rect(shapely.get_parts(shapely.voronoi_polygons(points)), 0, 0, 1, 1)
    colours = region_colours(regions)
    a, b = shapely.STRtree(regions).query(regions, "intersects")
    assert distances(tuple(colours))[a, b][a != b].min() > 0.12
    assert len(set(colours)) >= min(count, 25)
