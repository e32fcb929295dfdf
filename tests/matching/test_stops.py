"""Simulated vans on a long avenue: deliveries, queues and twins, in files and live alike."""

from collections import Counter

import numpy as np
import polars as pl
import pytest

from benchmarks.matching.feed import Feed
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.matching.standstills import STANDSTILL
from roadmirror.matching.stops import are_shared, during
from roadmirror.matching.whole_files import match_share
from roadmirror.matching.whole_fleet import traffic_in
from roadmirror.tables.read_report import ReadReport
from tests.matching.streets import START_MS, draw, drive

NAMES = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
AVENUE = draw(NAMES, corners={name: (400.0 * at, 0.0) for at, name in enumerate(NAMES)})
QUEUE_M = 8600  # on VW


def van(vehicle, leaves_s, waits, period_s=20):
    """It drives east at 10 m/s, and stands so many seconds at each of the ``waits``' metres."""
    timetable, stood_s = [(leaves_s, 100, 0)], 0
    for at_m, seconds in sorted({**waits, 9900: 0}.items()):
        arrives_s = leaves_s + stood_s + (at_m - 100) / 10
        timetable += [(arrives_s, at_m, 0), (arrives_s + seconds, at_m, 0)]
        stood_s += seconds
    return drive(timetable, period_s, 4, vehicle, seed=vehicle)


def deliveries(vehicle):
    return {600 + 400 * ((vehicle % 5) + 5 * block): 200 for block in range(4)}


def in_files(fixes, report=None):
    """Each vehicle is matched in a share of its own."""
    matcher, named = Matcher(AVENUE), fixes.with_columns(vehicle_id=pl.format("van {}", "vehicle"))
    shares = (match_share(matcher, 1.0, own) for own in named.partition_by("vehicle"))
    return pl.concat(traffic_in(shares, Counter(), Counter(), report or ReadReport()))


def live(fixes):
    feed = Feed(AVENUE).play(fixes, fixes["time_ms"].to_numpy(), 120_000)
    return feed.observations().table(AVENUE)


def slow(table):
    return table.filter(pl.col("travel_time_s") > 90)["segment_id"].to_list()


both_ways = pytest.mark.parametrize("matched", [in_files, live])


@both_ways
@pytest.mark.parametrize("period_s", [2, 20, 60])
def test_deliveries_are_set_aside_and_a_shared_queue_is_not(matched, period_s):
    vans = [van(v, 30 * v, deliveries(v) | {QUEUE_M - 8 * v: 200}, period_s) for v in range(1, 6)]
    table = matched(pl.concat(vans))
    # Live matching needs the first few stops to learn that the fleet makes them.
    learnt = table.filter(pl.col("timestamp").dt.epoch("ms") > START_MS + 900_000)
    assert slow(table if matched is in_files else learnt) == ["VW"] * 5
    assert table["travel_time_s"].median() == pytest.approx(40, abs=1)
    assert table.height > 40


@both_ways
def test_a_bus_keeps_its_dwell_and_its_rare_long_wait(matched):
    dwell = dict.fromkeys(range(600, 8000, 400), 30)
    buses = pl.concat(van(v, 900 * v, dwell | {QUEUE_M: 200}) for v in range(1, 7))
    assert matched(buses).height == len(Matcher(AVENUE).match(sorted_fixes(buses)).traversals)


def test_a_vehicles_own_habit_outweighs_that_of_its_fleet():
    vans = [van(1, 4000 * trip, deliveries(trip)) for trip in range(10)]
    cabs = [van(2 + trip % 4, 4000 * trip, {}) for trip in range(40)]
    assert slow(in_files(pl.concat([*vans, *cabs, van(2, 200_000, {QUEUE_M: 200})]))) == ["VW"]


def test_a_van_may_wait_at_a_light():
    vans = [van(v, 2000 * v, deliveries(v)) for v in range(1, 5)]
    assert slow(in_files(pl.concat([*vans, van(5, 0, {8790: 115, 5000: 115}, 10)]))) == ["VW"]


def test_the_time_set_aside_is_reported():
    vans = [van(v, 2000 * v, deliveries(v) | {QUEUE_M: 600}, 10) for v in range(1, 4)]
    in_files(pl.concat(vans), report := ReadReport())
    assert report.notes == [
        "Set aside 70 minutes as stops that were not traffic: 3 of five minutes or more, "
        "and 12 shorter."
    ]


@both_ways
def test_ids_with_the_same_fixes_count_once(matched):
    one, other = van(1, 0, {QUEUE_M: 200}), van(4, 5, {})
    copies = [one.with_columns(vehicle=pl.lit(v, pl.Int64)) for v in (2, 3)]
    expected, found = (matched(pl.concat([one, other, *more])) for more in ([], copies))
    np.testing.assert_array_equal(found["travel_time_s"].sort(), expected["travel_time_s"].sort())
    assert slow(found) == ["VW"]


def test_stops_that_meet_by_chance_in_a_busy_district_are_no_queue():
    def standing(places):
        rows = np.zeros(len(places), STANDSTILL)
        rows["vehicle"], rows["east"] = range(len(places)), 1
        rows["x"], rows["y"] = np.transpose(places)
        return rows

    together = [(0.0, 0.0), (20.0, 0.0), (40.0, 0.0)]
    district = [(x, y) for x in np.arange(-450.0, 451, 150) for y in (-400.0, -200.0, 200.0, 400.0)]
    assert are_shared(standing(together), standing(together)).all()
    assert not are_shared(standing(together), standing(together + district)).any()


def scattered_standstills(size):
    rng, rows = np.random.default_rng(0), np.zeros(size, STANDSTILL)
    rows["vehicle"], rows["start_ms"] = rng.integers(12, size=size), rng.integers(10**7, size=size)
    rows["x"], rows["y"] = rng.normal(0, 120, (2, size))
    rows["east"] = rng.choice([1, -1, np.nan], size)
    rows["from_ms"], rows["until_ms"] = rows["start_ms"], rows["start_ms"] + 150_000
    return rows


def test_shared_standstills_are_those_that_a_look_at_all_pairs_finds():
    rows = scattered_standstills(300)
    copies = rows[:100].copy()
    copies["vehicle"] += 100
    expected = []
    for one in rows:
        then = rows[(abs(rows["start_ms"] - one["start_ms"]) <= 600_000)]
        away_m = np.maximum(abs(then["x"] - one["x"]), abs(then["y"] - one["y"]))
        company = then[(away_m <= 100) & (then["east"] * one["east"] != -1)]
        others = set(company["vehicle"]) - {one["vehicle"]}
        expected.append(len(others) >= 2 + np.sum((away_m > 100) & (away_m <= 500)) // 12)
    assert 0.2 < np.mean(expected) < 0.8
    assert are_shared(rows, np.concatenate([rows, copies])).tolist() == expected


def test_a_traversal_is_during_a_stop_if_it_overlaps_one_of_its_own_vehicle():
    rows, rng = scattered_standstills(200), np.random.default_rng(1)
    vehicle, end_ms = rng.integers(14, size=500), rng.integers(10**7, size=500)
    overlaps = (rows["from_ms"] <= end_ms[:, None]) & (rows["until_ms"] > end_ms[:, None] - 60_000)
    expected = (overlaps & (rows["vehicle"] == vehicle[:, None])).any(axis=1)
    assert 0.2 < expected.mean() < 0.8
    np.testing.assert_array_equal(during(rows, vehicle, end_ms, np.full(500, 60.0)), expected)
