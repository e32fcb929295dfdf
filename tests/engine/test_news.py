"""The quick ways of a cycle, each beside its slow twin."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from roadmirror.calibration.pipeline import calibrate
from roadmirror.engine import spreading
from roadmirror.engine.area_delays import AreaDelays
from roadmirror.engine.engine import Engine
from roadmirror.engine.readout import weigh
from roadmirror.engine.spreading import Spreader
from roadmirror.engine.terms import LEAST_SHIFT, LOWER, MOST_SHIFT, WIDER, inputs_at
from roadmirror.engine.votes import Vehicles, Votes
from roadmirror.model.profiles import FASTEST, SLOWEST
from roadmirror.model.readout_layout import DEFAULT_WEIGHTS
from roadmirror.model.variation import VEHICLE
from roadmirror.observations.batch import Observations
from roadmirror.simulation.city import grid_city
from tests.conftest import MONDAY_MS
from tests.fleets import DAY_MS, HOUR_MS, drive, in_traffic

NOON_MS = MONDAY_MS + 14 * DAY_MS + 12 * HOUR_MS
NOON = NOON_MS // 300_000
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
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


@pytest.mark.parametrize("with_vehicles", [True, False])
def test_news_within_a_slot_gives_what_a_new_engine_does(
    fleet_model, town_model, morning, with_vehicles, monkeypatch
):
    model, rng = fleet_model if with_vehicles else town_model, np.random.default_rng(0)
    told = [replace(morning, vehicle=morning.vehicle * with_vehicles)]
    monkeypatch.setattr(spreading, "_MOST_PATCHED", 1)  # in a town, any news reaches far
    engine = Engine(model)
    engine.add(told[0])
    engine.cycle(NOON_MS).at()
    afresh = calls_of(monkeypatch, Spreader, "_solve_all")
    for now_ms in range(NOON_MS + 10_000, NOON_MS + 100_000, 10_000):
        again = told[0][rng.integers(len(morning), size=1)]  # replaces a vote, or is a late reading
        time_ms = now_ms - rng.choice([0, HOUR_MS // 2])
        seconds = again.travel_time_s * 1.3
        told.append(Observations.of(again.segment, time_ms, seconds, vehicle=again.vehicle))
        engine.add(told[-1])
        running = engine.cycle(now_ms)
    assert not afresh

    fresh = Engine(model)
    fresh.add(Observations.concat(told))
    expected = fresh.cycle(now_ms)
    for horizon_min in (0, 30):
        for name in COLUMNS:
            ours, theirs = (getattr(each.at(horizon_min), name) for each in (running, expected))
            np.testing.assert_allclose(ours, theirs, rtol=2e-4, err_msg=name)


def test_in_a_large_city_with_no_history_a_little_news_is_a_little_work(monkeypatch):
    model, rng = calibrate(grid_city(32_000), None, "UTC"), np.random.default_rng(0)

    def news(count, from_ms, until_ms):
        segment = rng.integers(len(model.network), size=count)
        seconds = model.free_flow_s[segment] * rng.lognormal(0.4, 0.3, count)
        time_ms, vehicle = rng.integers(from_ms, until_ms, count), rng.integers(1, 500, count)
        return Observations.of(segment, time_ms, seconds, vehicle=vehicle)

    told = news(60_000, NOON_MS - 2 * HOUR_MS, NOON_MS), news(10, NOON_MS, NOON_MS + 1000)
    running, fresh = Engine(model), Engine(model)
    running.add(told[0])
    running.cycle(NOON_MS)
    running.add(told[1])
    fresh.add(Observations.concat(told))
    expected, tallied = fresh.cycle(NOON_MS + 1000).at(), calls_of(monkeypatch, spreading, "tally")
    said = running.cycle(NOON_MS + 1000).at()
    assert sum(len(given[1]) for given in tallied) < len(model.network) / 10
    np.testing.assert_allclose(said.mean_s, expected.mean_s, rtol=0.01)


def test_evidence_without_some_vehicles_is_that_of_the_others_alone(fleet_model, morning):
    votes, spreader, fleet = Votes(fleet_model), Spreader(fleet_model), np.unique(morning.vehicle)
    slot_of = morning.time_ms // fleet_model.slot_ms
    for slot in range(NOON - 30, NOON):  # for long enough that the areas' sums are made anew
        hidden, change = fleet[slot % 4 :: 4], votes.add(morning[slot_of == slot])
        got = spreader.without(Vehicles.of(hidden), votes, slot, change)
        others = Votes(fleet_model)
        others.add(morning[(slot_of >= NOON - 30) & (slot_of <= slot)])
        others, _ = others.without(Vehicles.of(hidden))
        expected = Spreader(fleet_model).solve(others, slot)
        for ours, theirs in zip(got.nest, expected.nest, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-4)
        np.testing.assert_allclose(got.incoming, expected.incoming, atol=1e-3)
    assert abs(got.nest.ordinary).max() > 0.005


def test_later_news_leaves_an_earlier_snapshots_forecasts_as_they_were(fleet_model, morning):
    engine, everywhere = Engine(fleet_model), np.arange(len(fleet_model.network))
    engine.add(morning)
    first = engine.cycle(NOON_MS)
    before = first.estimate(everywhere, NOON + 2).mean_s
    for step in range(1, 60):  # enough to fill the pool of tallies
        row = morning[step : step + 1]
        engine.add(Observations.of(row.segment, NOON_MS + step, 1.1 * row.travel_time_s, vehicle=7))
        last = engine.cycle(NOON_MS + step)
    np.testing.assert_array_equal(first.estimate(everywhere, NOON + 2).mean_s, before)
    assert (last.estimate(everywhere, NOON + 2).mean_s != before).any()


def test_votes_without_some_vehicles_are_those_of_the_others(votes):
    before = votes.rows().copy()
    hidden = np.unique(before["witness"])[::3]
    others, theirs = votes.without(Vehicles.of(hidden))
    np.testing.assert_array_equal(others.rows(), before[~np.isin(before["witness"], hidden)])
    np.testing.assert_array_equal(theirs[::-1], before[np.isin(before["witness"], hidden)])
    np.testing.assert_array_equal(votes.rows(), before)


def test_a_tally_is_the_gaussian_posterior_of_a_fading_delay(fleet_model, votes):
    no_base = replace(fleet_model.variation, usual_range=(9.0, 9.0))
    model = fleet_model.varied(variation=no_base)
    tallies, rows = Spreader(model).solve(votes, NOON).tallies, votes.rows()
    for segment in np.unique(rows["segment"])[::10]:
        own, shape = rows[rows["segment"] == segment], model.profiles.shape[segment]
        minutes, fade_min = 5.0 * own["slot"], model.variation.fade_min
        shared = np.exp(-abs(np.subtract.outer(minutes, minutes)) / fade_min)
        noise = model.variation.noise[segment, VEHICLE] * np.eye(len(own))
        weights = np.linalg.solve(shared + noise, np.exp((minutes - 5 * NOON) / fade_min))
        ratio = (own["log_time"] - own["log_usual"]).clip(shape[FASTEST], shape[SLOWEST])
        pin, score, delay = tallies.pool[["pin", "score", "delay"]][tallies.row[segment]]
        plain = [weights.sum(), weights @ own["score"], weights @ np.expm1(ratio).clip(max=1.5)]
        np.testing.assert_allclose([pin, pin * score, pin * delay], plain, atol=1e-3)


def test_a_citys_delay_is_a_mean_over_vehicles_after_votes_came_and_went(fleet_model, votes):
    rows, level = votes.rows(), np.zeros(len(fleet_model.network), np.float32)
    went = np.random.default_rng(0).random(len(rows)) < 0.3
    areas = AreaDelays(fleet_model, rows, level, NOON)
    areas.add(rows[went], -1.0)

    kept = rows[~went]
    table = {name: kept[name].copy() for name in ("witness", "slot", "log_time", "log_usual")}
    taken, usual = pl.col("log_time").exp().sum(), pl.col("log_usual").exp().sum()
    cells = (
        pl.DataFrame(table | {"area": fleet_model.areas.city[kept["segment"]]})
        .group_by("witness", "slot", "area")
        .agg(weight=usual / (usual + 60), delay=(taken / usual).log().tanh())
    )
    expected = cells["weight"].sum(), cells["weight"].dot(cells["delay"])
    np.testing.assert_allclose(areas.totals(), expected, rtol=1e-3)


def test_with_no_perceptron_a_shift_is_the_default_sum_of_the_terms(fleet_model, votes, town):
    evidence = Spreader(fleet_model).solve(votes, NOON)
    inputs = inputs_at(fleet_model, evidence, np.arange(len(town)), NOON + 2)
    inputs.facts[[WIDER, LOWER]] = [[1], [0]]
    plain = DEFAULT_WEIGHTS @ inputs.terms
    assert abs(plain).max() > 0.05
    np.testing.assert_allclose(
        weigh(inputs, np.empty((0, 0), np.float32))[:2],
        plain.clip(inputs.facts[LEAST_SHIFT], inputs.facts[MOST_SHIFT]),
        atol=1e-5,
    )


def test_a_routes_own_rows_are_decoded_as_the_whole_forecast_is(fleet_model, morning):
    engine = Engine(fleet_model)
    engine.add(morning)
    snapshot, segments = engine.cycle(NOON_MS), np.array([7, 30, 7])
    said = snapshot.estimate(segments, NOON + np.array([0, 3, 12]))
    expected = [
        snapshot.at(ahead).mean_s[s] for ahead, s in zip((0, 15, 60), segments, strict=True)
    ]
    np.testing.assert_allclose(said.mean_s, expected, rtol=1e-5)
