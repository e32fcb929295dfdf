import numpy as np
import pyproj
import pytest

from roadmirror.network.projection import Projection


@pytest.mark.parametrize("centre", [(-122.4, 37.8), (179.99, -16.8), (0.0, 0.0), (15.6, 78.2)])
def test_it_gives_what_proj_does(centre):
    points = centre + np.random.default_rng(0).normal(0, 1.5, (200, 2))
    proj = pyproj.Proj(proj="stere", lon_0=centre[0], lat_0=centre[1], ellps="WGS84")
    expected = np.column_stack(proj(*points.T))
    np.testing.assert_allclose(Projection.around(*centre).to_metres(points), expected, atol=1e-4)


def test_the_poles_and_the_antipode_lie_far_off_but_on_the_map():
    metres = Projection.around(10, 50).to_metres(np.array([[0, 90], [0, -90], [-170, -50]]))
    assert np.isfinite(metres).all()
    assert np.hypot(*metres.T).min() > 4e6
