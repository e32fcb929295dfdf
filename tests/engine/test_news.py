"""The quick ways of a cycle, each beside its slow twin."""

import numpy as np
import polars as pl
import pytest

from roadmirror.engine import sensor_state
from roadmirror.engine.area_delays import AreaDelays
from roadmirror.engine.engine import Engine
from roadmirror.engine.predictions import at_rest, with_votes
from roadmirror.engine.sensor_state import SensorState
from roadmirror.engine.spreading import Spreader
from roadmirror.engine.tallies import Tallies, Weighing, tally
from roadmirror.engine.votes import Votes
from roadmirror.model.delays import FADES_MIN
from roadmirror.observations.batch import Observations
from tests.conftest import MONDAY_MS
from tests.fleets import DAY_MS, HOUR_MS, drive, in_traffic

NOON_MS = MONDAY_MS + 14 * DAY_MS + 12 * HOUR_MS
COLUMNS = ("low_s", "travel_time_s", "high_s", "typical_s", "mean_s", "belief", "observed_age_s")


@pytest.fixture(scope="module")
def morning(town):
    rows = drive(town, NOON_MS - 3 * HOUR_MS, 3 / 24, 100, in_traffic(town, seed=5), seed=5)
    return rows[rows.time_ms < NOON_MS]


@pytest.fixture
def votes(fleet_model, morning):
    votes = Votes(fleet_model)
    votes.add(morning)
    return votes


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(name) or original(*given))
    return calls


@pytest.mark.parametrize("with_vehicles", [True, False])
def test_news_within_a_slot_gives_what_a_new_engine_does(
    fleet_model, town_model, morning, with_vehicles, monkeypatch
):
    model, rng = fleet_model if with_vehicles else town_model, np.random.default_rng(0)
    told = [Observations.of(morning.segment, morning.time_ms, morning.travel_time_s)]
    told = [morning] if with_vehicles else told
    monkeypatch.setattr(sensor_state, "_MOST_PATCHED", 1)  # in a town, any news reaches far
    engine = Engine(model)
    engine.add(told[0])
    engine.cycle(NOON_MS).at()
    afresh = calls_of(monkeypatch, *((Spreader, "solve") if with_vehicles else (SensorState, "of")))
    for now_ms in range(NOON_MS + 10_000, NOON_MS + 100_000, 10_000):
        again = told[0][rng.integers(len(morning), size=1)]  # replaces a vote, or is a late reading
        time_ms = now_ms - rng.choice([0, HOUR_MS // 2])
        seconds = again.travel_time_s * 1.3
        told.append(Observations.of(again.segment, time_ms, seconds, vehicle=again.vehicle))
        engine.add(told[-1])
        running = engine.cycle(now_ms)
        running.at()
    assert not afresh

    fresh = Engine(model)
    fresh.add(Observations.concat(told))
    expected = fresh.cycle(now_ms)
    for horizon_min in (0, 30):
        for name in COLUMNS:
            ours, theirs = (getattr(each.at(horizon_min), name) for each in (running, expected))
            np.testing.assert_allclose(ours, theirs, rtol=2e-4, err_msg=name)


def test_votes_without_some_vehicles_are_those_of_the_others(votes):
    before = votes.rows().copy()
    hidden = np.unique(before["vehicle"])[::3]
    others = votes.without(hidden).rows()
    np.testing.assert_array_equal(others, before[~np.isin(before["vehicle"], hidden)])
    np.testing.assert_array_equal(votes.rows(), before)


def test_tallies_are_sums_of_faded_votes(fleet_model, votes):
    size, slot, rows = len(fleet_model.network), NOON_MS // fleet_model.slot_ms, votes.rows()
    tallies, weighing = Tallies.empty(size), Weighing.of(fleet_model, slot, np.ones(size, "f4"))
    tally(votes.lists, np.arange(size, dtype=np.int32), weighing, 3, tallies)

    seconds = np.minimum(rows["seconds"], 2.5 * rows["due_s"] + 5)
    delay = seconds / rows["due_s"] - 1 - fleet_model.delays.centre
    for part in range(2):
        weight = np.exp(-(slot - rows["slot"]) * 5 / FADES_MIN[part])
        for ours, summed in ((tallies.weight, weight), (tallies.total, weight * delay)):
            np.testing.assert_allclose(
                ours[part], np.bincount(rows["segment"], summed, size), atol=1e-4
            )


def test_an_areas_delay_is_the_mean_over_its_vehicles_after_votes_came_and_went(votes):
    rng, rows = np.random.default_rng(0), votes.rows()
    area = rng.integers(40, size=rows["segment"].max() + 1, dtype=np.int32)
    due_s, delay = rows["due_s"].copy(), rng.normal(0.2, 0.5, len(rows)).astype(np.float32)
    went = rng.random(len(rows)) < 0.3
    sums = AreaDelays(area, usual_s=300, prior=5, most=0.4)
    sums.add(rows, due_s, delay)
    assert sums.by_area().any()
    sums.add(rows[went], -due_s[went], delay[went])

    table = {"area": area[rows["segment"]], "vehicle": rows["vehicle"].copy(), "due_s": due_s}
    share = pl.col("due_s") / (pl.col("due_s") + 300)
    own_delay = (pl.col("late_s") / pl.col("due_s")).clip(None, 0.4)
    expected = (
        pl.DataFrame(table | {"late_s": due_s * delay})
        .filter(~went)
        .group_by("area", "vehicle")
        .sum()
        .group_by("area")
        .agg((share * own_delay).sum() / (share.sum() + 5))
    )
    np.testing.assert_allclose(sums.by_area()[expected["area"]], expected[:, 1], atol=1e-5)


@pytest.mark.parametrize("ahead", [0, 6])
def test_published_means_are_the_usual_ones_times_what_the_delays_say(fleet_model, votes, ahead):
    slot = NOON_MS // fleet_model.slot_ms
    fleet, usual = Spreader(fleet_model).solve(votes, slot), at_rest(fleet_model, slot + ahead)
    factor = np.exp(fleet.delays.ahead(5 * ahead).log_factor(fleet_model.delays.weights))
    assert abs(factor - 1).max() > 0.05
    said = with_votes(usual, fleet, slot)
    np.testing.assert_allclose(said.mean_s, usual.mean_s * factor, rtol=1e-5)
    np.testing.assert_allclose(said.factor, factor, rtol=1e-5)
