"""Before against after: what is found, and what must not be claimed."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from roadmirror.observations.batch import Observations
from roadmirror.reports import change
from roadmirror.reports.change import compare_corridor, compare_network
from roadmirror.reports.passages import passages_of
from roadmirror.simulation.fleet import driver_factors
from roadmirror.simulation.traffic import STEP_MS, Traffic
from tests.reports.scenes import at, corridor_across, every, usual

CHANGE_MS = at(7, 0)


@pytest.fixture(scope="module")
def corridor(town_model):
    return corridor_across(town_model)


@pytest.fixture(scope="module")
def compare(town_model, corridor):
    def compare(*parts, min_vehicles=3):
        passages = passages_of(town_model, Observations.concat(parts))
        own = corridor.passages(town_model, passages)
        return compare_corridor("Across", own, CHANGE_MS, min_vehicles)

    return compare


@pytest.fixture(scope="module")
def four_weeks_s(town, corridor):
    """The corridor's true times in simulated traffic, ``(days, steps, hops)``."""
    traffic = Traffic(town, seed=1, timezone="Europe/Copenhagen")
    times_ms = np.arange(at(-7, 0), at(21, 0), STEP_MS)
    seconds = [traffic.travel_times(time_ms)[corridor.segment] for time_ms in times_ms.tolist()]
    return np.reshape(seconds, (28, 288, -1))


def four_weeks(four_weeks_s, corridor, seed, factor, vehicles):
    """The simulated days in a new order, each with weather of its own, and driven 100 times.

    The last two weeks take ``factor`` times as long. Each vehicle has a pace of its own, and some
    drive far more than others.
    """
    rng, hops, drawn = np.random.default_rng(seed), len(corridor.segment), np.arange(28)
    for alike in (drawn % 7 < 5, drawn % 7 >= 5):
        drawn[alike] = rng.permutation(drawn[alike])
    day, step = np.repeat(np.arange(28), 100), rng.integers(288, size=28 * 100)
    seconds = four_weeks_s[drawn[day], step] * rng.lognormal(0, 0.02, 28)[day, None]
    seconds *= np.where(day >= 14, factor, 1)[:, None]
    seconds *= driver_factors(rng, seconds.size).reshape(seconds.shape)
    vehicle = np.zeros(len(day), int)
    if vehicles:
        vehicle = rng.choice(vehicles, len(day), p=rng.dirichlet(np.ones(vehicles))) + 1
        seconds *= rng.lognormal(0, 0.07, vehicles + 1)[vehicle, None]
    time_ms = at(-7, 0) + (day * 288 + step) * STEP_MS
    segment = np.tile(corridor.segment, len(day))
    return Observations.of(segment, time_ms.repeat(hops), seconds.ravel(), 1, vehicle.repeat(hops))


@pytest.mark.parametrize(
    ("vehicles", "factor", "verdict"),
    [
        (40, 1.15, "slower"),
        (40, 1, "no clear change"),
        (0, 0.85, "faster"),
        (0, 1, "no clear change"),
    ],
)
def test_the_verdict_is_right_in_19_of_20_seeds(
    compare, four_weeks_s, corridor, vehicles, factor, verdict
):
    found = [compare(four_weeks(four_weeks_s, corridor, s, factor, vehicles)) for s in range(20)]
    assert sum(each.verdict == verdict for each in found) >= 19
    mean_pct = np.mean([each.change_pct for each in found])
    assert mean_pct == pytest.approx(100 * (factor - 1), abs=2)


def test_one_bad_day_is_no_change_however_many_rows_it_has(compare, town_model, corridor):
    times_ms = every(5, 14)
    slower = np.where((at(9, 0) <= times_ms) & (times_ms < at(10, 0)), 2, 1)[:, None]
    found = compare(usual(town_model, corridor.segment, times_ms, slower))
    assert found.change_pct > 10
    assert found.verdict == "no clear change"


def test_one_slow_vehicle_is_no_change_however_often_it_reports(compare, town_model, corridor):
    times_ms = every(20, 14)
    fleet = usual(town_model, corridor.segment, times_ms, 1, np.arange(len(times_ms)) % 30 + 1)
    later_ms = every(2, 14)[every(2, 14) >= CHANGE_MS]
    found = compare(fleet, usual(town_model, corridor.segment, later_ms, 1.5, vehicle=99))
    assert found.change_pct > 10
    assert found.verdict == "no clear change"


def test_driving_at_other_hours_and_on_other_roads_is_no_change(town_model, town):
    """The model knows nothing of this rush hour, or of these slow roads."""
    times_ms, rng = every(60, 14), np.random.default_rng(0)
    rows = usual(town_model, np.arange(len(town)), times_ms)
    is_slow = ((rows.time_ms - at(0, 0)) // 3_600_000 % 24 < 12) & (rows.segment < 60)
    rows = replace(rows, travel_time_s=rows.travel_time_s * np.where(is_slow, 2, 1))
    is_favoured = is_slow == (rows.time_ms >= CHANGE_MS)
    rows = rows[rng.random(len(rows)) < np.where(is_favoured, 0.9, 0.3)]
    found = compare_network(town, passages_of(town_model, rows), CHANGE_MS, 3)
    assert found.change_pct == pytest.approx(0, abs=0.01)
    assert found.verdict == "no clear change"


def test_a_busy_segment_counts_only_by_its_share_of_the_corridor(compare, town_model, corridor):
    busy, often_ms = corridor.segment[2:3], every(5, 14)
    doubled = np.where(often_ms >= CHANGE_MS, 2, 1)[:, None]
    others = usual(town_model, np.delete(corridor.segment, 2), every(60, 14))
    found = compare(others, usual(town_model, busy, often_ms, doubled))
    slots = often_ms // town_model.slot_ms
    busy_s = corridor.factor[2] * town_model.mean_at(busy.repeat(len(slots)), slots).mean()
    assert found.after_s - found.before_s == pytest.approx(busy_s, rel=0.03)


def test_one_day_a_side_unlike_days_and_two_vehicles_are_too_little(compare, town_model, corridor):
    times_ms = every(20, 14)

    def on(*days, vehicle=0):
        own_ms = times_ms[np.isin((times_ms - at(0, 0)) // 86_400_000, days)]
        slower = np.where(own_ms >= CHANGE_MS, 1.5, 1)[:, None]
        return usual(town_model, corridor.segment, own_ms, slower, vehicle)

    two_vehicles = on(0, 1, 7, 8, vehicle=1), on(0, 1, 7, 8, vehicle=2)
    for parts in ([on(0, 7)], [on(5, 6, 7, 8)], two_vehicles):
        found = compare(*parts)
        assert (found.verdict, found.after_s) == ("too little data", None)
    allowed = compare(*two_vehicles, min_vehicles=2)
    assert (allowed.verdict, allowed.thin) == ("slower", True)


def test_the_jackknife_equals_leaving_each_day_out(town_model, town):
    rng = np.random.default_rng(0)
    rows = usual(town_model, np.arange(9), every(60, 14), rng.lognormal(0, 0.2, (14 * 24, 9)))
    passages = passages_of(town_model, rows[rng.random(len(rows)) < 0.3])
    passages = change._in_shared_cells(passages, CHANGE_MS, 3)
    cells = change._cells(passages, pl.col("usual_s").mean()).with_columns(weight="usual_s")
    weights = {row[:3]: row[3] for row in cells.select(*change._CELL, "weight").rows()}

    def slowly(some):
        ratios = {cell: ([], []) for cell in weights}
        for *cell, after, ratio in some.select(*change._CELL, "after", "ratio").rows():
            ratios[tuple(cell)][after].append(ratio)
        shared = [(weights[cell], sides) for cell, sides in ratios.items() if all(sides)]
        before, after = (sum(w * np.mean(sides[side]) for w, sides in shared) for side in (0, 1))
        return np.log(after / before)

    shifts = change._jackknife(passages, cells.with_columns(**change._weighted_times()), ("date",))
    assert len(shifts) == 14
    for date, shift in shifts.rows():
        without = slowly(passages.filter(pl.col("date") != date))
        assert shift == pytest.approx(without - slowly(passages), abs=1e-6)
