import numpy as np
import polyline
import pytest
import shapely

from roadmirror.api.osrm.polylines import encode, simplified


@pytest.mark.parametrize("decimals", [5, 6])
def test_the_compiled_encoder_writes_what_the_library_does(decimals):
    random = np.random.default_rng(0)
    street = (random.normal(0, 1e-3, (200, 2)).cumsum(axis=0) + np.array([-122.4, 37.7])).round(6)
    points = np.vstack([street, street[-1:], [[180, 90], [-180, -90], [0, 0]]])
    assert encode(points, decimals) == polyline.encode(points.tolist(), decimals, geojson=True)


@pytest.mark.parametrize("size", [2, 3, 50, 2000])
def test_an_overview_keeps_the_points_that_shapely_does(size):
    points = np.random.default_rng(size).normal(0, 1e-3, (size, 2)).cumsum(axis=0)
    tolerance = np.ptp(points, axis=0).max() / 1000
    line = shapely.simplify(shapely.linestrings(points), tolerance, preserve_topology=False)
    np.testing.assert_array_equal(simplified(points), shapely.get_coordinates(line))


def test_the_overview_of_a_route_of_no_length_has_two_points():
    assert simplified(np.ones((2, 2))).tolist() == [[1, 1], [1, 1]]
