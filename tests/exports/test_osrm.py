import numpy as np
import polars as pl
import pytest

from roadmirror.errors import InputError
from roadmirror.exports.osrm import speed_file
from roadmirror.network.segments import Network


def lines(osm_nodes, travel_time_s, rows=None):
    """Each segment is a kilometre long."""
    table = pl.DataFrame({"osm_nodes": osm_nodes}, {"osm_nodes": pl.List(pl.Int64)})
    network = Network.from_columns(table.with_row_index("segment_id").with_columns(length_m=1000))
    return speed_file(network, np.array(travel_time_s, np.float32), rows=rows).decode().splitlines()


def test_every_pair_of_nodes_has_its_segments_speed_in_whole_numbers():
    big = 2**53 + 1  # No float can hold it.
    assert lines([[1, 2, big], [big, 2, 1]], [100, 79]) == [
        *("1,2,36", f"2,{big},36"),
        *(f"{big},2,46", "2,1,46"),
    ]


def test_no_speed_closes_a_road_or_makes_it_free():
    nodes = [[1, 2], [2, 3], [3, 4], [4, 5]]
    assert lines(nodes, [86_400, np.inf, 0, np.nan]) == ["1,2,1", "2,3,1", "3,4,250"]


def test_overlapping_ways_give_one_line_and_unknown_nodes_none():
    assert lines([[1, 2], [1, 2], None, [], [2, -3]], [60, 120, 60, 60, 60]) == ["1,2,30"]


def test_some_rows():
    assert lines([[1, 2], [2, 3]], [60, 120], rows=np.array([1])) == ["2,3,30"]


def test_a_network_without_osm_nodes_is_told_how_to_get_them():
    with pytest.raises(InputError, match="roadmirror network"):
        lines([None], [60])
