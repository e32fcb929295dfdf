"""Small drawn roads before and after a change of the map. Coordinates are metres east and north."""

import numpy as np
import polars as pl
import pytest
import shapely

from roadmirror.network.correspondence import correspondence
from roadmirror.network.osm import read_osm
from roadmirror.network.segments import Network


def drawn(**points):
    shapes = [shapely.LineString(p) if len(p) > 1 else shapely.Point(p[0]) for p in points.values()]
    placed = shapely.transform(shapes, lambda m: m / [55_660, 111_320] + [10, 60])
    lengths = [shape.length or 100.0 for shape in shapes]
    geometry = shapely.to_wkb(placed).tolist()
    return table(points, length_m=lengths, geometry=geometry)


def table(ids, **columns):
    return Network.from_columns(pl.DataFrame({"segment_id": list(ids), **columns}))


def noded(**nodes):
    lengths = [100.0 * (len(each) - 1) for each in nodes.values()]
    return table(nodes, length_m=lengths, osm_nodes=list(nodes.values()))


def pairs(old, new):
    return [f"{old.ids[a]}>{new.ids[b]}" for a, b, _ in correspondence(old, new).iter_rows()]


EAST, WEST = [(0, 0), (300, 0)], [(300, 0), (0, 0)]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        pytest.param(
            drawn(a=EAST, b=WEST), drawn(b=EAST, a=WEST), ["a>b", "b>a"], id="ids swapped"
        ),
        pytest.param(drawn(a=EAST), drawn(a=[(0, 500), (300, 500)]), [], id="id used again"),
        pytest.param(drawn(a=EAST), drawn(x=[(0, 4), (300, 6)]), ["a>x"], id="drawn again"),
        pytest.param(drawn(a=EAST), drawn(a=[(0, 20), (300, 20)]), ["a>a"], id="moved a little"),
        pytest.param(drawn(a=EAST), drawn(x=WEST), [], id="reversed"),
        pytest.param(drawn(a=EAST), drawn(x=[(150, -9), (150, 9)]), [], id="crossing"),
        pytest.param(drawn(a=EAST), drawn(a=EAST, x=[(0, 6), (300, 6)]), ["a>a"], id="new beside"),
        pytest.param(drawn(a=EAST), drawn(a=[(0, 0), (900, 0)]), [], id="mostly new"),
        pytest.param(
            drawn(a=EAST),
            drawn(x=[(0, 0), (90, 0)], y=[(90, 0), (300, 0)]),
            ["a>x", "a>y"],
            id="split",
        ),
        pytest.param(
            drawn(a=[(0, 0), (130, 0)], b=[(130, 0), (150, 0)], c=[(150, 0), (300, 0)]),
            drawn(x=EAST),
            ["a>x", "c>x"],
            id="joined",
        ),
        pytest.param(drawn(a=[(0, 0)]), drawn(x=[(3, 0)], a=[(900, 0)]), ["a>x"], id="sensor"),
        pytest.param(drawn(a=[(0, 0)], b=[(0, 4)]), drawn(x=[(0, 1)]), [], id="two sensors"),
        pytest.param(
            noded(a=[1, 2, 3], b=[3, 2, 1]),
            noded(b=[1, 2], x=[2, 3], a=[3, 2, 1]),
            ["a>b", "a>x", "b>a"],
            id="nodes alone",
        ),
        pytest.param(
            table("ab", length_m=[100.0, 100.0]),
            table("ab", length_m=[105.0, 300.0]),
            ["a>a"],
            id="lengths alone",
        ),
    ],
)
def test_the_same_road_is_found_and_no_other(old, new, expected):
    assert pairs(old, new) == expected


def test_the_parts_of_a_split_segment_know_where_they_end():
    parts = drawn(x=[(0, 0), (90, 0)], y=[(90, 0), (300, 0)])
    np.testing.assert_allclose(correspondence(drawn(a=EAST), parts)["end"], [0.3, 1], atol=1e-3)


@pytest.mark.parametrize("hidden", ["geometry", "osm_nodes"])
def test_a_real_city_with_its_ids_shuffled_is_recognised(real_data, hidden):
    old = read_osm(real_data / "osm/monaco.osm.pbf")
    new = Network.from_columns(old.segments.drop(hidden).with_columns(old.ids.shuffle(seed=1)))
    found = correspondence(old, new)
    right = (found["old"] == found["new"]).sum()
    assert right > 0.995 * max(len(old), len(found))
