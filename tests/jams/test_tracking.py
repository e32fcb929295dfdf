"""From observations, through the real engine, to the jams of each cycle."""

import numpy as np
import pytest

from roadmirror.calibration.pipeline import calibrate
from roadmirror.closures import Closure, Closures
from roadmirror.engine.engine import Engine
from roadmirror.jams.bulletin import MOST_EVENTS, Bulletin
from roadmirror.jams.detection import Finding
from roadmirror.jams.tracking import GRACE_MS, follow, next_jams
from roadmirror.observations.batch import Observations
from tests.jams.scenes import crawl, longest_street, readings

NOON_MS = 1_772_452_800_000  # Monday 2026-03-02, 12:00 UTC
MINUTE_MS = 60_000


class Watch:
    def __init__(self, model, min_vehicles=3):
        self.engine, self.min_vehicles = Engine(model, min_vehicles=min_vehicles), min_vehicles
        self.jams, self.closures = (), Closures()

    def at(self, minute, *news):
        self.engine.add(Observations.concat(news))
        snapshot = self.engine.cycle(NOON_MS + minute * MINUTE_MS)
        self.jams = next_jams(
            self.jams, snapshot, self.engine.votes, self.closures, self.min_vehicles
        )
        return self.jams


@pytest.fixture(scope="module")
def street(town):
    return longest_street(town)


def test_vehicles_that_crawl_along_a_street_make_one_jam(fleet_model, town, street):
    watch = Watch(fleet_model)
    assert watch.at(0) == ()
    (jam,) = watch.at(2, crawl(fleet_model, street[1:3], NOON_MS + 2 * MINUTE_MS))
    assert set(town.ids_of(street[1:3])) <= set(jam.segment_ids) <= set(town.ids_of(street))
    assert (jam.kind, jam.name) == ("street", town.names[int(street[1])])
    usual_s = fleet_model.mean_s(NOON_MS)[jam.rows(town)].sum()
    assert jam.travel_time_s - jam.delay_s == pytest.approx(usual_s, rel=1e-3)
    assert jam.time_ratio > 1.5  # It may take in a segment at either end that is less slow.
    assert (jam.since_ms, jam.evidence_ms) == (NOON_MS + 2 * MINUTE_MS, NOON_MS)


@pytest.mark.parametrize(("min_vehicles", "vehicles", "jams"), [(3, 2, 0), (6, 5, 0), (6, 6, 1)])
def test_too_few_vehicles_make_no_jam_however_slow_and_often(
    fleet_model, street, min_vehicles, vehicles, jams
):
    laps = [crawl(fleet_model, street, NOON_MS - lap * 200_000, vehicles, 20) for lap in range(3)]
    assert len(Watch(fleet_model, min_vehicles).at(0, *laps)) == jams


def test_a_mild_delay_that_may_be_luck_at_the_lights_is_no_jam(fleet_model, street):
    passing = crawl(fleet_model, street[1:3], NOON_MS, vehicles=4, ratio=1.6)
    assert Watch(fleet_model).at(0, passing) == ()


def test_a_long_stretch_of_mild_delay_does_not_hide_a_queue_within_it(fleet_model, town, street):
    mild = crawl(fleet_model, np.delete(street[:14], [6, 7]), NOON_MS, 6, 1.1)
    (jam,) = Watch(fleet_model).at(0, mild, crawl(fleet_model, street[6:8], NOON_MS, 6))
    assert set(town.ids_of(street[6:8])) <= set(jam.segment_ids)


def test_sensors_alone_make_a_jam_but_one_lone_vehicles_reading_does_not(town_model, street):
    time_ms = NOON_MS + MINUTE_MS
    assert Watch(town_model).at(2, readings(town_model, street[:1], time_ms, 10)) == ()
    (jam,) = Watch(town_model).at(2, readings(town_model, street[:1], time_ms, count=12))
    assert jam.evidence_ms == time_ms
    assert len(Watch(town_model).at(2, readings(town_model, street[:3], time_ms))) == 1


def test_a_jam_keeps_its_id_as_it_moves_and_ends_once_traffic_flows(fleet_model, street):
    watch, seen = Watch(fleet_model), []
    for step, (start, end) in enumerate([(2, 4), (1, 4), (0, 3), (0, 2)]):
        now_ms, first = NOON_MS + 5 * step * MINUTE_MS, 10 * step + 1
        slow = crawl(fleet_model, street[start:end], now_ms, 6, first_vehicle=first)
        free = crawl(fleet_model, street[end:], now_ms, 6, 1, first)
        seen += watch.at(5 * step, slow, free)
    assert len(seen) == 4
    assert len({(jam.id, jam.since_ms) for jam in seen}) == 1
    assert len({jam.segment_ids for jam in seen}) > 1
    assert watch.at(25, crawl(fleet_model, street, NOON_MS + 25 * MINUTE_MS, 12, 0.9, 100)) == ()


def test_a_jam_ends_when_its_evidence_is_old(fleet_model, street):
    watch = Watch(fleet_model)
    watch.at(0, crawl(fleet_model, street[:3], NOON_MS, 8, 10))
    assert [bool(watch.at(minute)) for minute in (10, 20, 35, 40)] == [True, True, False, False]


def test_a_closed_road_is_no_jam(fleet_model, town, street):
    watch = Watch(fleet_model)
    assert watch.at(0, crawl(fleet_model, street[:2], NOON_MS))
    watch.closures = Closures((Closure("c", tuple(town.ids_of(street)), 0, 2 * NOON_MS),))
    assert watch.at(1) == ()


def test_a_slow_city_is_told_once_and_a_far_slower_street_still_stands_out(
    fleet_model, town, street
):
    watch, others = Watch(fleet_model), np.setdiff1d(np.arange(len(town)), street[:3])
    for minute in (0, 5, 10):
        now_ms, first = NOON_MS + minute * MINUTE_MS, 100 * minute + 1
        parts = enumerate(np.array_split(others, 10))
        news = [crawl(fleet_model, rows, now_ms, 4, 1.8, first + 10 * n) for n, rows in parts]
        (city,) = watch.at(minute, *news)
    assert (city.kind, city.since_ms) == ("city", NOON_MS)
    assert city.time_ratio == pytest.approx(1.8, rel=0.15)
    jams = watch.at(11, crawl(fleet_model, street[:3], NOON_MS + 11 * MINUTE_MS, 6, 8, 5000))
    assert [jam.kind for jam in jams] == ["city", "street"]
    assert jams[0].id == city.id


@pytest.fixture(scope="module")
def step(town, street):
    """Follows jams through findings that are given as slices of the street."""
    model = calibrate(town, None, "UTC")

    def step(jams, time_ms, *slices, is_strong=True):
        findings = [
            Finding("street", street[a:b], 99.0, 10.0 * (b - a), 2.0, time_ms, is_strong)
            for a, b in slices
        ]
        return follow(jams, findings, Engine(model).cycle(time_ms), np.zeros(len(town), bool))

    return step


def test_a_weak_finding_keeps_a_jam_going_but_begins_none(step):
    assert step((), 0, (0, 2), is_strong=False) == ()
    (first,) = step((), 0, (0, 2))
    (moved,) = step([first], 300_000, (2, 3), is_strong=False)
    assert moved.id == first.id


def test_a_jam_outlasts_a_short_lapse_but_not_a_long_one_or_a_clock_that_goes_back(step):
    jams = step((), NOON_MS, (0, 2))
    assert step(jams, NOON_MS + GRACE_MS - 1) == jams
    assert step(jams, NOON_MS + GRACE_MS) == step(jams, NOON_MS - 1) == ()
    assert step(jams, NOON_MS + 600 * MINUTE_MS, (0, 2))[0].id != jams[0].id


def test_the_older_jam_survives_a_merger_and_the_worse_part_a_split(step):
    (older,) = step((), 0, (0, 1))
    both = step([older], 1000, (0, 1), (2, 4))
    (merged,) = step(both, 2000, (0, 4))
    assert merged.id == older.id
    worse, other = step([merged], 3000, (0, 1), (2, 4))
    assert (worse.id, len(worse.segment_ids)) == (older.id, 2)
    assert other.id not in {jam.id for jam in both}


def test_a_bulletin_keeps_undelivered_events_up_to_a_limit_and_survives_as_json(step):
    bulletin, jams = Bulletin(), step((), 0, (0, 2))
    for cycle in range(MOST_EVENTS + 2):
        bulletin = bulletin.with_jams(() if cycle % 2 else jams, cycle, 3_600_000 * cycle)
    assert [event.number for event in bulletin.events] == list(range(3, MOST_EVENTS + 3))
    assert [event.name for event in bulletin.events[:2]] == ["jam_began", "jam_ended"]
    assert Bulletin.from_json(bulletin.to_json()) == bulletin
    assert Bulletin.from_json("") == Bulletin.from_json('{"jams": [1]}') == Bulletin()


def test_one_odd_reading_among_usual_ones_is_served_but_is_no_jam(town_model, street):
    watch, rows = Watch(town_model), street[:1]
    for minute in range(0, 30, 5):
        watch.at(minute, readings(town_model, rows, NOON_MS + minute * MINUTE_MS, 0.8, count=3))
    assert watch.at(30, readings(town_model, rows, NOON_MS + 30 * MINUTE_MS, 2, count=3)) == ()
    assert watch.engine.cycle(NOON_MS + 30 * MINUTE_MS).at(0).factor[rows[0]] == pytest.approx(
        2, 0.01
    )
