import numpy as np
import pyproj
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from roadmirror.errors import InputError
from roadmirror.simulation.city import MIN_SEGMENTS, grid_city


@pytest.mark.parametrize("segments", [*range(MIN_SEGMENTS, 130, 7), 1_000, 2_001, 20_000])
def test_a_town_has_the_size_asked_for_and_is_all_one_piece(segments):
    town = grid_city(segments)
    assert len(town) == town.ids.n_unique() == segments
    roads = csr_array((town.length_m, town.junctions.T))
    assert connected_components(roads, connection="strong")[0] == 1
    assert town.segments.drop("osm_nodes").null_count().sum_horizontal().item() == 0


def test_lengths_and_junctions_agree_with_the_lines():
    town = grid_city(1_000)
    lines = town.geometries()
    on_earth_m = [pyproj.Geod(ellps="WGS84").geometry_length(line) for line in lines]
    np.testing.assert_allclose(town.length_m, on_earth_m, rtol=0.01)

    place_of = {}
    for line, (start, end) in zip(lines, town.junctions, strict=True):
        assert place_of.setdefault(start, line.coords[0]) == line.coords[0]
        assert place_of.setdefault(end, line.coords[-1]) == line.coords[-1]


def test_the_ring_road_is_closed():
    ring = grid_city(1_000).segments.filter(name="Ring Road")
    assert ring["from_node"].value_counts()["count"].unique().to_list() == [2]


def test_too_small_a_town_is_refused():
    with pytest.raises(InputError, match="at least"):
        grid_city(MIN_SEGMENTS - 1)
