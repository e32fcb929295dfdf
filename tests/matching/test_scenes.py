"""One vehicle on a drawn map. Unless said otherwise it drives east from the middle of AB."""

import numpy as np
import polars as pl
import pytest

from roadmirror.errors import InputError
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.network.segments import Network
from tests.matching.streets import (
    CORNERS,
    START_MS,
    draw,
    drive,
    ladder,
    matched,
    with_bus_road,
    with_outliers,
)

EASTWARD = [(0, 100, 0), (80, 900, 0)]


def stopping(seconds, at_m=500):
    arrives_s = (at_m - 100) / 10
    return [
        (0, 100, 0),
        (arrives_s, at_m, 0),
        (arrives_s + seconds, at_m, 0),
        (80 + seconds, 900, 0),
    ]


@pytest.mark.parametrize("period_s", [1, 5, 20, 80])
def test_only_whole_segments_are_timed_also_those_between_fixes(period_s):
    path, seconds, _ = matched(ladder(), drive(EASTWARD, period_s))
    assert path == "BC CD DE"
    assert seconds == pytest.approx([20, 20, 20], abs=0.05)


def test_a_traversal_bears_the_time_of_leaving_and_its_vehicle():
    traversals = Matcher(ladder()).match(sorted_fixes(drive(EASTWARD, vehicle=7))).traversals
    assert (traversals.time_ms - START_MS) / 1000 == pytest.approx([30, 50, 70], abs=0.2)
    assert traversals.vehicle.tolist() == [7, 7, 7]


def test_fixes_two_minutes_apart_share_their_time_by_free_flow_speed():
    network = draw("ABCDEF", speeds_kmh={"CD": 12.5})
    path, seconds, _ = matched(network, drive([(0, 100, 0), (120, 900, 0)], 120))
    assert path == "BC CD DE"
    assert seconds == pytest.approx([120 / 7, 4 * 120 / 7, 120 / 7], abs=0.3)


def test_a_one_way_street_is_not_driven_backwards():
    network = draw("AB DEF BHIJD", one_way="DCB")
    assert matched(network, drive([(0, 100, 0), (100, 900, 0)], 100))[0] == "BH HI IJ JD DE"


def test_of_two_equal_ways_the_faster_is_taken():
    fixes = drive([(0, 100, 0), (60, 500, 200)], 60)
    for fast, path in (({"BC": 90, "CI": 90}, "BC CI"), ({"BH": 90, "HI": 90}, "BH HI")):
        assert matched(draw("ABC BHIJ CI", speeds_kmh=fast), fixes)[0] == path


@pytest.mark.parametrize(("heading_deg", "path"), [(2.0, "BC"), (90.0, "BH")])
def test_a_heading_tells_by_which_street_a_corner_was_reached(heading_deg, path):
    fixes = drive([(0, 100, 0), (50, 397, 197)], 50)
    headed = fixes.with_columns(heading_deg=pl.Series([90.0, heading_deg]))
    assert matched(draw(one_way="ABCI BHI"), headed)[0] == path


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("period_s", [1, 10])
def test_a_queue_is_a_jam_and_its_jitter_makes_no_loop(seed, period_s):
    path, seconds, _ = matched(ladder(), drive(stopping(200), period_s, 10, seed=seed))
    assert path == "BC CD DE"
    assert seconds == pytest.approx([20, 220, 20], abs=5)


@pytest.mark.parametrize("seed", range(10))
def test_jitter_on_a_junction_enters_no_side_street(seed):
    network = draw("ABCDEF DJ DM", corners=CORNERS | {"M": (600, -25)})
    path, seconds, _ = matched(network, drive(stopping(120, at_m=600), 1, 10, seed=seed))
    assert path == "BC CD DE"
    assert sum(seconds) == pytest.approx(180, abs=4)


def test_a_wait_at_the_very_end_of_a_segment_belongs_to_it():
    assert matched(ladder(), drive(stopping(60, at_m=600)))[1] == pytest.approx(
        [20, 80, 20], abs=0.2
    )


@pytest.mark.parametrize(("period_s", "noise_m"), [(1, 10), (10, 10), (30, 5), (120, 5)])
def test_a_parked_vehicle_is_no_jam(period_s, noise_m):
    for seed in range(5):
        path, seconds, counts = matched(
            ladder(), drive(stopping(1800), period_s, noise_m, seed=seed)
        )
        assert "CD" not in path
        assert max(seconds, default=0) < 60
        assert counts["parked"] >= 1600 / period_s


def test_the_segments_before_and_after_parking_still_count():
    path, seconds, _ = matched(ladder(), drive(stopping(600)))
    assert (path, seconds) == ("BC DE", pytest.approx([20, 20], abs=0.1))


@pytest.mark.parametrize("noise_m", [0, 5])
def test_a_queue_that_creeps_for_a_quarter_of_an_hour_is_not_parked(noise_m):
    creeping = [(0, 100, 0), (31, 410, 0), (931, 590, 0), (962, 900, 0)]
    path, seconds, _ = matched(ladder(), drive(creeping, 5, noise_m))
    assert (path, seconds) == ("BC CD DE", pytest.approx([20, 902, 20], abs=3))


def test_a_long_silence_splits_the_trace():
    before, after = drive([(0, 100, 0), (40, 500, 0)]), drive([(240, 500, 0), (280, 900, 0)])
    assert matched(ladder(), before, after)[0] == "BC DE"


def test_a_jump_splits_the_trace():
    before, after = drive([(0, 100, 0), (40, 500, 0)]), drive([(42, 900, 200), (82, 500, 200)])
    assert matched(ladder(), before, after)[0] == "BC KJ"


@pytest.mark.parametrize("north_m", [200, 5000])
def test_one_wild_fix_is_left_out(north_m):
    fixes = drive([(0, 100, 0), (35, 450, 0), (40, 500, north_m), (45, 550, 0), (80, 900, 0)])
    path, seconds, counts = matched(ladder(), fixes)
    assert (path, seconds) == ("BC CD DE", pytest.approx([20, 20, 20], abs=0.1))
    assert counts == {"matched": 16, "jump": 1}


def test_a_visit_off_the_roads_is_no_jam():
    yard = [
        (0, 100, 0),
        (40, 500, 0),
        (60, 500, -150),
        (160, 500, -150),
        (180, 500, 0),
        (220, 900, 0),
    ]
    path, _, counts = matched(ladder(), drive(yard))
    assert path == "BC DE"
    assert counts["off_road"] > 20


def test_turning_in_the_middle_of_a_block_times_neither_direction():
    assert matched(ladder(), drive([(0, 100, 0), (42, 520, 0), (84, 100, 0)], 2))[0] == "BC CB"


def test_turning_at_the_end_of_a_road_times_both_directions():
    path, seconds, _ = matched(draw("ABCD"), drive([(0, 300, 0), (30, 600, 0), (60, 300, 0)]))
    assert (path, seconds) == ("CD DC", pytest.approx([20, 20], abs=0.1))


@pytest.mark.parametrize("seed", range(5))
def test_the_legs_of_a_hairpin_are_told_apart(seed):
    corners = CORNERS | {"p": (600, 0), "q": (600, 18), "R": (200, 18), "S": (200, 300)}
    bends = [(0, 100, 0), (50, 600, 0), (52, 600, 18), (92, 200, 18), (110, 200, 198)]
    path, seconds, _ = matched(draw("ABpqRS", corners=corners), drive(bends, 4, 7, seed=seed))
    assert (path, seconds) == ("BR", pytest.approx([82], abs=4))


def test_order_repeats_and_other_vehicles_change_nothing():
    fixes, other = drive(stopping(40), 2, 10), drive([(0, 100, 0), (9, 150, 0)], vehicle=2)
    mixed = pl.concat([fixes, other, fixes]).sample(fraction=1, shuffle=True, seed=1)
    path, seconds, counts = matched(ladder(), mixed)
    assert (path, seconds) == matched(ladder(), fixes)[:2]
    assert counts["repeated"] == fixes.height


def test_fixes_that_admit_to_being_vague_are_left_out():
    fixes = drive(EASTWARD).with_columns(accuracy_m=np.where(np.arange(17) % 2, 500.0, 5.0))
    path, _, counts = matched(ladder(), fixes)
    assert (path, counts) == ("BC CD DE", {"matched": 9, "inaccurate": 8})


def test_lone_and_far_fixes_give_nothing():
    lone = drive([(0, 100, 0)])
    antipode = lone.with_columns(lon=-170.0, lat=-50.0, vehicle=pl.lit(2, pl.Int64))
    assert matched(ladder(), lone, antipode) == ("", [], {"isolated": 1, "off_road": 1})
    assert matched(ladder(), lone.clear()) == ("", [], {})


def test_segments_without_a_line_are_passed_over():
    segments = ladder().segments
    line = pl.when(pl.col("segment_id").str.contains("[A-F]{2}")).then("geometry")
    assert matched(Network(segments.with_columns(line)), drive(EASTWARD))[0] == "BC CD DE"
    with pytest.raises(InputError, match="roadmirror network"):
        Matcher(Network(segments.with_columns(geometry=pl.lit(None, pl.Binary))))


def test_a_segment_of_no_length_joins_its_neighbours():
    network = draw("ABCMDEF", corners=CORNERS | {"M": CORNERS["C"]})
    network = Network(network.segments.with_columns(pl.col("length_m").clip(0.1)))
    assert matched(network, drive(EASTWARD))[0] == "BC MD DE"


@pytest.mark.parametrize("accuracy_m", [5.0, 500.0])
def test_a_fix_that_is_not_in_traffic_ends_the_trace_however_vague(accuracy_m):
    at_stop = np.arange(17) == 8
    fixes = drive(EASTWARD).with_columns(
        in_traffic=~at_stop, accuracy_m=np.where(at_stop, accuracy_m, 5.0)
    )
    path, seconds, counts = matched(ladder(), fixes)
    assert (path, seconds) == ("BC DE", pytest.approx([20, 20], abs=0.1))
    assert counts == {"matched": 16, "not_in_traffic": 1}


@pytest.mark.parametrize(
    ("pattern", "scatter_m"),
    [(".x", 0), ("x.", 0), ("x.", 2), ("x..", 0), ("xx..", 0), (".x", 500), ("...xxx", 200)],
)
def test_the_good_fixes_between_outliers_are_kept(pattern, scatter_m):
    fixes = with_outliers(drive(EASTWARD, 2), pattern, scatter_m)
    path, seconds, counts = matched(ladder(), fixes)
    assert (path, seconds) == ("BC CD DE", pytest.approx([20, 20, 20], abs=0.1))
    assert counts["matched"] == (fixes["lat"] < 50.001).sum()


def test_an_old_position_under_a_new_time_is_no_standstill():
    seen_s = 30 * (np.arange(0, 81, 5) // 30)
    positions = drive(EASTWARD)[seen_s // 5]
    polls = positions.with_columns(time_ms=drive(EASTWARD)["time_ms"], own_time=False)
    path, seconds, counts = matched(ladder(), polls)
    assert (path, seconds) == ("BC CD", pytest.approx([20, 20], abs=0.1))
    assert counts == {"matched": 3, "unmoved": 14}
    assert matched(ladder(), polls.drop("own_time"))[:2] == (path, seconds)


@pytest.mark.parametrize("pattern", [".", "." * 20 + "x"])
def test_exact_repeats_are_a_standstill_if_the_vehicle_can_have_started_from_there(pattern):
    path, seconds, counts = matched(ladder(), with_outliers(drive(stopping(120)), pattern))
    assert (path, seconds) == ("BC CD DE", pytest.approx([20, 140, 20], abs=0.1))
    assert "unmoved" not in counts


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("period_s", [1, 10])
def test_a_bus_on_its_own_road_does_not_time_the_street_but_a_car_does(seed, period_s):
    network = with_bus_road(ladder(), (0, -25), (1000, -25))
    path, _, counts = matched(
        network, drive([(0, 100, -25), (40, 900, -25)], period_s, 5, seed=seed)
    )
    assert path == ""
    assert counts["bus_road"] > counts.get("matched", 0)
    assert matched(network, drive(EASTWARD, period_s, 7, seed=seed))[0] == "BC CD DE"


def test_one_fix_that_strays_towards_a_railway_does_not_end_a_cars_trace():
    network = with_bus_road(ladder(), (480, -25), (520, -25))
    fixes = drive([(0, 100, 0), (20, 300, 0), (40, 500, -24), (60, 700, 0), (80, 900, 0)], 20)
    assert matched(network, fixes)[0] == "BC CD DE"


@pytest.mark.parametrize(("speed_kmh", "path"), [(100, "BC"), (40, "")])
def test_a_long_loop_between_two_fixes_is_believed_only_beside_a_fast_road(speed_kmh, path):
    corners = {"A": (0, 0), "B": (200, 0), "x": (200, 400), "y": (300, 400), "C": (300, 0)}
    speeds_kmh = dict.fromkeys(["AB", "BC", "CD"], speed_kmh)
    network = draw(one_way="ABxyCD", corners=corners | {"D": (500, 0)}, speeds_kmh=speeds_kmh)
    assert matched(network, drive([(0, 100, 0), (50, 400, 0)], 50))[0] == path
