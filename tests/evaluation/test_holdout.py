"""What is learned from, what is shown and what is scored never mix."""

import numpy as np
import pytest

from roadmirror.errors import InputError
from roadmirror.evaluation.holdout import COVERAGES, HeldOut, split_days
from roadmirror.model.calendar import DAY_MS, Calendar
from roadmirror.observations.batch import Observations
from tests.conftest import MONDAY_MS

HOUR_MS = DAY_MS // 24
COPENHAGEN = Calendar("Europe/Copenhagen")
LOCAL_MIDNIGHT_MS = MONDAY_MS - HOUR_MS


def hourly(hours):
    return Observations.of(np.zeros(hours), LOCAL_MIDNIGHT_MS + np.arange(hours) * HOUR_MS, 30)


def cells(readings):
    return set(zip(readings.segment.tolist(), readings.slot.tolist(), strict=True))


@pytest.mark.parametrize(
    ("hours", "days", "days_kept"),
    [(48, None, 1), (8 * 24, None, 6), (8 * 24 + 1, None, 6), (26 * 24, None, 21), (96, 3, 1)],
)
def test_the_last_days_are_held_out_from_a_local_midnight(hours, days, days_kept):
    earlier, later = split_days(hourly(hours), COPENHAGEN, days)
    assert later.time_ms.min() == LOCAL_MIDNIGHT_MS + days_kept * DAY_MS > earlier.time_ms.max()
    assert len(earlier) + len(later) == hours


@pytest.mark.parametrize(
    ("hours", "days", "message"), [(0, 1, "has 0"), (24, None, "2 days"), (72, 3, "from 1 to 2")]
)
def test_a_history_too_short_to_split_is_refused(hours, days, message):
    with pytest.raises(InputError, match=message):
        split_days(hourly(hours), COPENHAGEN, days)


def test_too_few_readings_to_score_are_refused(morning, town_model):
    with pytest.raises(InputError, match="readings to score"):
        HeldOut.of(morning[::20], town_model, seed=0)


def test_each_coverage_shows_its_share_and_no_scored_reading(held_out, town):
    assert held_out.coverages() == list(COVERAGES)
    before = set()
    for coverage in COVERAGES:
        shown = cells(held_out.shown(coverage))
        assert len(shown) / (72 * len(town)) == pytest.approx(coverage, abs=0.01)
        assert before < shown
        assert not shown & cells(held_out.scored)
        before = shown


def test_a_sparse_history_is_tested_as_far_as_it_reaches(morning, town_model, town):
    sparse = HeldOut.of(morning[::4], town_model, seed=0)
    *standard, most = sparse.coverages()
    assert standard == list(COVERAGES[: len(standard)])
    assert standard[-1] < most < 0.3
    assert most == len(sparse.shown(most).slot) / (72 * len(town))
