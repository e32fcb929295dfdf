"""Directions and stretches of a few drawn streets."""

from itertools import pairwise

import numpy as np
import polars as pl
import shapely

from roadmirror.network.segments import Network


def drawn(*streets):
    """A network of streets, each a name and the points that it passes, in units of about 100 m."""
    rows = [
        (f"{number}.{step}", name, 100.0, shapely.LineString(np.divide(ends, 1000)).wkb)
        for number, (name, points) in enumerate(streets)
        for step, ends in enumerate(pairwise(points))
    ]
    columns = ["segment_id", "name", "length_m", "geometry"]
    return Network.from_columns(pl.DataFrame(rows, columns, orient="row"))


def directions(network):
    return [network.streets.direction(row) for row in range(len(network))]


def test_a_stretch_and_each_of_its_segments_have_one_direction():
    network = drawn(("Townsend St", [(0, 0), (-3, -2), (-4, -4), (-7, -6)]))
    assert directions(network) == ["westbound"] * 3
    for rows in ([1], [1, 2], [0, 1, 2]):
        assert network.streets.describe(np.array(rows))["place"] == "westbound"


def test_the_two_sides_of_a_diagonal_street_have_opposite_directions():
    network = drawn(("Market St", [(0, 0), (12, 10)]), ("Market St", [(12, 11), (2, 0)]))
    assert directions(network) == ["eastbound", "westbound"]


def test_streets_that_only_share_a_name_keep_their_own_directions():
    network = drawn(("High St", [(0, 0), (20, 0)]), ("High St", [(50, 5), (50, 0)]))
    assert directions(network) == ["eastbound", "southbound"]


def test_a_ring_is_one_stretch_without_a_direction():
    network = drawn(("Circus", [(0, 0), (2, 0), (3, 2), (2, 4), (0, 4), (-1, 2), (0, 0)]))
    assert set(directions(network)) == {""}
    (ring,) = network.streets.stretches(np.ones(6, bool))
    assert ring.tolist() == [0, 1, 2, 3, 4, 5]


def test_stretches_are_in_driving_order_and_may_bridge_one_short_gap():
    forward = drawn(("Main St", [(x, 0) for x in range(8)]))
    streets = Network(forward.segments.reverse()).streets
    chosen = np.array([1, 1, 0, 1, 0, 0, 1], bool)
    assert [rows.tolist() for rows in streets.stretches(chosen)] == [[1, 0], [3], [6]]
    bridged = streets.stretches(streets.with_short_gaps(chosen))
    assert [rows.tolist() for rows in bridged] == [[3, 2, 1, 0], [6]]


def test_a_stretch_is_lengthened_at_both_ends_along_its_own_street():
    streets = drawn(
        ("Main St", [(x, 0) for x in range(10)]), ("Side St", [(4, 0), (4, 1), (4, 2)])
    ).streets
    chosen = np.arange(11) == 3

    def lengthened(allowed, most):
        grown = streets.lengthened(chosen, np.isin(np.arange(11), allowed), most)
        return np.flatnonzero(grown).tolist()

    assert lengthened(range(11), 2) == [1, 2, 3, 4, 5]
    assert lengthened(range(11), 20) == list(range(9))
    assert lengthened([0, 2, 4, 5, 7], 20) == [2, 3, 4, 5]
