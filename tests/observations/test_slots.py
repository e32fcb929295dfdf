import numpy as np
import pytest

from roadmirror.observations.batch import Observations
from roadmirror.observations.slots import KEPT_PER_READING, combine, distinct

SLOT_MS = 300_000


def reading_s(travel_times_s, counts=1, typical_s=None):
    size = len(travel_times_s)
    rows = distinct(Observations.of([0] * size, np.arange(size), travel_times_s, counts), SLOT_MS)
    typical = None if typical_s is None else np.full(size, np.log(typical_s))
    return float(np.exp(combine(rows, SLOT_MS, typical).log_time[0]))


def test_one_wild_vehicle_among_three_changes_little():
    assert reading_s([60, 6000, 64]) == pytest.approx(64)


def test_one_wild_vehicle_of_two_cannot_rule():
    assert reading_s([60, 6000], typical_s=55) == pytest.approx(75)
    assert reading_s([60, 1], typical_s=55) == pytest.approx(48)


def test_two_vehicles_that_agree_on_a_jam_are_believed():
    assert reading_s([400, 441], typical_s=55) == pytest.approx(420)


def test_an_average_of_many_vehicles_outweighs_single_ones():
    assert reading_s([50, 52, 90], counts=[1, 1, 5]) == pytest.approx(90)


def test_agrees_with_a_plain_median_of_each_segment_and_slot():
    rng = np.random.default_rng(0)
    rows = Observations.of(
        rng.integers(20, size=500),
        rng.integers(6 * SLOT_MS, size=500),
        rng.uniform(10, 99, 500),
        rng.integers(1, 4, 500),
    )
    readings = combine(distinct(rows, SLOT_MS), SLOT_MS)
    assert readings.vehicles.sum() == rows.count.sum()
    for segment, slot, log_time, _, newest_ms in zip(*readings, strict=True):
        own = rows[(rows.segment == segment) & (rows.time_ms // SLOT_MS == slot)]
        expected = np.median(np.log(np.repeat(own.travel_time_s, own.count)))
        assert (log_time, newest_ms) == (pytest.approx(expected), own.time_ms.max())


def test_a_crowded_slot_keeps_the_same_few_in_any_order_and_batching():
    rng = np.random.default_rng(1)
    rows = Observations.of([3] * 200, rng.integers(2, size=200), rng.uniform(10, 99, 200))
    kept = Observations.concat([])
    for batch in np.array_split(rng.permutation(np.tile(np.arange(200), 2)), 7):
        kept = distinct(Observations.concat([kept, rows[batch]]), SLOT_MS)
    assert len(kept) == KEPT_PER_READING
    np.testing.assert_array_equal(kept.travel_time_s, distinct(rows, SLOT_MS).travel_time_s)
    assert 35 < np.median(kept.travel_time_s) < 75  # not the fastest nor the slowest
