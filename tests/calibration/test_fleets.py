"""Simulated fleets, each in a town where one thing is true."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from roadmirror.calibration.backtest import asked_at, backtest
from roadmirror.calibration.history import History
from roadmirror.calibration.pipeline import calibrate
from roadmirror.calibration.scores import Answers
from roadmirror.calibration.traversals import Traversals
from roadmirror.engine.engine import Engine
from roadmirror.model.turns import LEFT
from roadmirror.observations.batch import Observations
from roadmirror.routing.routes import Planner
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import Traffic
from tests.conftest import MONDAY_MS
from tests.fleets import DAY_MS, HOUR_MS, at_signals, drive, in_traffic, limits_s, some_paths

LATER_MS = MONDAY_MS + 21 * DAY_MS  # a Monday


def learnt(town, *parts, **options):
    return calibrate(town, History.of(parts), "UTC", effort=0.1, **options)


def at(model, time_ms=LATER_MS + 12 * HOUR_MS):
    return Engine(model).cycle(time_ms)


def route(snapshot, path, wait_min=0):
    return Planner(snapshot, wait_min).along(snapshot.model.network.ids[path].to_list())


def busy(model):
    return model.visits > 200


@pytest.fixture(scope="module")
def signalled(town):
    return learnt(town, drive(town, MONDAY_MS, 6, 20, at_signals(town), pace=0))


def test_at_signals_a_segment_keeps_its_mean_beside_its_median(town, signalled):
    said, free_s = at(signalled).at(), limits_s(town)
    assert np.median((said.mean_s / (free_s + 12))[busy(signalled)]) == pytest.approx(1, abs=0.04)
    assert np.median((said.typical_s / free_s)[busy(signalled)]) == pytest.approx(1, abs=0.1)


def test_a_routes_time_is_the_median_of_the_trip_and_its_interval_holds(town, signalled):
    rng, snapshot, ratios, held = np.random.default_rng(1), at(signalled), [], []
    for path in some_paths(town, 40, np.random.default_rng(0)):
        taken_s = np.array([at_signals(town)(path, 0, rng).sum() for _ in range(300)])
        said = route(snapshot, path)
        ratios.append([said.travel_time_s / np.median(taken_s), said.mean_s / taken_s.mean()])
        held.append(np.mean((said.low_s <= taken_s) & (taken_s <= said.high_s)))
        assert said.hops["travel_time_s"].sum() < 0.85 * said.travel_time_s
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.04)
    assert np.mean(held) == pytest.approx(0.8, abs=0.06)


def test_a_route_of_one_segment_is_that_segments_prediction(signalled):
    snapshot = at(signalled)
    assert route(snapshot, [7]).travel_time_s == pytest.approx(snapshot.at().travel_time_s[7])


def test_where_vehicles_differ_and_traffic_never_does_no_gain_is_claimed(town):
    free_s = limits_s(town)
    rows = drive(town, MONDAY_MS, 6, 20, lambda path, *_: free_s[path], pace=0.25)
    pace = np.random.default_rng(0).lognormal(0, 0.2, 21)[rows.vehicle]
    # Each driver has a pace as well. The times no longer chain, so these are single readings.
    for history in (rows, replace(rows, travel_time_s=(rows.travel_time_s * pace).astype("f4"))):
        score = learnt(town, history).summary["held_out"]
        assert 0.98 < score["mae_s"] / score["typical_mae_s"] < 1.04


def test_where_traffic_varies_the_printed_score_is_what_routes_then_get(town, fleet_model):
    score = fleet_model.summary["held_out"]
    assert score["mae_s"] < 0.8 * score["typical_mae_s"]

    # Another Sunday, as the held-out day was.
    rows = drive(town, LATER_MS - DAY_MS, 1, 25, in_traffic(town, seed=9), seed=9)
    heard, others = rows[rows.vehicle <= 20], Traversals.of(rows[rows.vehicle > 20], fleet_model)
    trips = others.trips(fleet_model, np.ones(len(others), bool), others.rows.travel_time_s)
    trips = trips.take(np.argsort(trips.depart_ms))
    played = backtest(
        fleet_model, heard[np.argsort(heard.time_ms)], trips, asked_at(trips, 300_000)
    )
    trips, engine, said_s, fed_ms = played.trips, Engine(fleet_model), [], 0
    for trip, depart_ms in enumerate(trips.depart_ms.tolist()):
        now_ms = depart_ms // 300_000 * 300_000
        engine.add(heard[(fed_ms <= heard.time_ms) & (heard.time_ms < now_ms - 60_000)])
        path, fed_ms = trips.take([trip]).paths.segment, now_ms - 60_000
        said_s.append(
            route(engine.cycle(now_ms), path, (depart_ms - now_ms) / 60_000).travel_time_s
        )
    assert np.median(abs(said_s / Answers.of(played).median_s - 1)) < 0.002
    assert abs(said_s - trips.duration_s).mean() == pytest.approx(score["mae_s"], rel=0.25)


def by_day(town, holiday_ms):
    """A morning rush on working days, a slow Friday evening, and a slow Saturday noon."""

    def seconds(path, time_ms, rng):
        day, hour = (time_ms - MONDAY_MS) // DAY_MS % 7, time_ms % DAY_MS // HOUR_MS
        day = 6 if time_ms // DAY_MS == holiday_ms // DAY_MS else day
        slow = (day < 5 and 7 <= hour < 10) or (day, hour // 3) in ((4, 6), (5, 4))
        return limits_s(town)[path] * (2 if slow else 1.1)

    return seconds


@pytest.mark.parametrize("named", [True, False])
def test_fridays_saturdays_and_holidays_each_have_their_own_traffic(town, named):
    rows = drive(town, MONDAY_MS, 14, 12, by_day(town, MONDAY_MS + 2 * DAY_MS))
    holidays = frozenset(date(2024, 3, day).toordinal() for day in (6, 27) if named)
    model = learnt(town, rows, holidays=holidays)
    assert model.summary["history"]["days_off"] == ([] if named else ["2024-03-06"])
    assert model.calendar.holidays == holidays  # A guess does not become a holiday for good.

    def is_slow(day, hour):
        said = at(model, LATER_MS + day * DAY_MS + round(hour * HOUR_MS)).at()
        mean, median = (
            np.median((s / limits_s(town))[busy(model)]) for s in (said.mean_s, said.typical_s)
        )
        assert mean == pytest.approx(median, rel=0.1)
        assert not 1.25 < mean < 1.75
        return mean > 1.5

    assert [is_slow(day, 8.5) for day in (1, 2, 4, 5)] == [True, not named, True, False]
    assert [is_slow(day, 19.5) for day in (3, 4)] == [False, True]
    assert [is_slow(day, 13.5) for day in (5, 6)] == [True, False]


@pytest.mark.parametrize(("first_day", "days", "asked_day"), [(0, 7, 5), (0.8, 1.7, 1), (4, 3, 5)])
def test_what_only_one_day_shows_is_not_counted_twice(town, first_day, days, asked_day):
    seconds, start_ms = by_day(town, 0), MONDAY_MS + round(first_day * DAY_MS)
    model = learnt(town, drive(town, start_ms, days, 20, seconds))
    for hour in (8.5, 13.5):
        time_ms = LATER_MS + round(asked_day * DAY_MS + hour * HOUR_MS)
        ratios = [
            route(at(model, time_ms), path).travel_time_s / seconds(path, time_ms, None).sum()
            for path in some_paths(town, 10, np.random.default_rng(0))
        ]
        assert np.mean(ratios) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("days", [0.6, 1.6, 2.6])
def test_a_history_that_begins_minutes_before_midnight_is_not_misled_by_them(town, days):
    def seconds(path, *_):
        return 2.2 * limits_s(town)[path]

    rows = drive(town, MONDAY_MS + DAY_MS - HOUR_MS // 2, days, 20, seconds)
    rows = rows[(rows.time_ms >= MONDAY_MS + DAY_MS) | (np.arange(len(rows)) < 3)]
    engine = Engine(learnt(town, rows))
    engine.add(drive(town, LATER_MS + 8 * HOUR_MS, 2 / 24, 20, seconds))
    said = engine.cycle(LATER_MS + 10 * HOUR_MS).at()
    assert np.median(said.mean_s / seconds(slice(None))) == pytest.approx(1, abs=0.04)


def test_the_wait_for_a_left_turn_is_charged_to_those_who_turn(town):
    turns = calibrate(town, None, "UTC").turns

    def seconds(path, *_):
        return limits_s(town)[path] + 25 * np.append(
            turns.kind[turns.rows(path[:-1], path[1:])] == LEFT, 0
        )

    snapshot = at(learnt(town, drive(town, MONDAY_MS, 4, 20, seconds)))
    paths = some_paths(town, 50, np.random.default_rng(0))
    truth_s = np.array([seconds(path).sum() for path in paths])
    with_turns = abs([route(snapshot, path).mean_s for path in paths] - truth_s).mean()
    without = abs([snapshot.at().mean_s[path].sum() for path in paths] - truth_s).mean()
    assert with_turns < without / 2


def test_a_segment_that_nobody_drove_borrows_from_those_around_it(town):
    rows = drive(town, MONDAY_MS, 3, 10, lambda path, *_: 2.5 * limits_s(town)[path])
    unseen = np.bincount(rows.segment).argmax()
    model = learnt(town, rows[rows.segment != unseen])
    assert model.visits[unseen] == 0
    assert model.mean_s(LATER_MS)[unseen] == pytest.approx(2.5 * limits_s(town)[unseen], rel=0.05)


def test_stops_that_nothing_marks_and_a_talkative_van_leave_the_means_alone(town):
    def seconds(path, time_ms, rng):
        return limits_s(town)[path] + 400 * (rng.random(len(path)) < 0.01)

    rows = drive(town, MONDAY_MS, 4, 20, seconds)
    road = np.bincount(rows.segment).argmax()
    time_ms = MONDAY_MS + 10_000 * np.arange(20_000)
    van = Observations.of(np.full(20_000, road), time_ms, 3 * limits_s(town)[road], vehicle=99)
    model = learnt(town, rows, van)
    ratio = model.mean_s(LATER_MS + 12 * HOUR_MS) / limits_s(town)
    assert rows.travel_time_s.sum() > 1.15 * limits_s(town)[rows.segment].sum()
    assert ratio[busy(model)].mean() == pytest.approx(1, abs=0.04)
    assert ratio[road] < 1.3


def test_sensors_keep_their_own_segments_in_a_history_that_has_both_kinds(town):
    sensed = Observations.concat(list(sample_history(Traffic(town), MONDAY_MS, 4, 0.9)))
    sensed = sensed[sensed.segment < 20]
    driven = drive(town, MONDAY_MS, 4, 10, lambda path, *_: 4 * limits_s(town)[path])
    both, alone = (at(learnt(town, *parts)).at() for parts in ((sensed, driven), (sensed,)))
    np.testing.assert_allclose(both.typical_s[:20], alone.typical_s[:20], rtol=1e-4)
    assert np.median(both.typical_s[20:] / limits_s(town)[20:]) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("rows", "apart_ms"), [(1, 0), (2, DAY_MS), (9, 20_000), (40, 5 * HOUR_MS)]
)
def test_a_history_of_a_few_rows_still_gives_a_sound_model(town, rows, apart_ms):
    (path,) = some_paths(town, 1, np.random.default_rng(0))
    time_ms = MONDAY_MS + apart_ms * np.arange(rows)
    model = learnt(town, Observations.of(np.resize(path, rows), time_ms, 20, vehicle=1))
    said = route(at(model), path)
    assert 0 < said.low_s < said.travel_time_s < said.high_s < 1000
    assert model.summary["held_out"] is None
