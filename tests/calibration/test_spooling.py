"""The history on disk, against the one in memory."""

import tracemalloc

import numpy as np
import pytest

from roadmirror.calibration import spooling
from roadmirror.calibration.history import History, Job
from roadmirror.observations.batch import Observations

SEGMENTS = 500


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(spooling, "_RUN_ROWS", 5_000)


def minutes(count, rows=2_000):
    rng = np.random.default_rng(0)
    for minute in rng.permutation(count):
        segment = rng.integers(1, SEGMENTS - 1, size=rows)
        time_ms = 60_000 * minute + rng.integers(60_000, size=rows)
        yield Observations.of(segment, time_ms, rng.uniform(5, 50, rows), 2, segment % 7)


def listed(rows):
    return sorted(zip(*(column.tolist() for column in vars(rows).values()), strict=True))


@pytest.mark.parametrize("count", [0, 1, 10])
def test_a_job_gets_what_it_would_get_from_memory(count):
    jobs = [Job(np.array(rows, np.int32), listed) for rows in ([0], [499, 7, 300, 8], range(500))]
    with spooling.spooled(minutes(count)) as history:
        assert list(history.run(jobs)) == list(History.of(minutes(count)).run(jobs))
        assert (len(history), history.cut_at_ms) == (2_000 * count, None)


def test_a_long_history_is_never_whole_in_memory(monkeypatch):
    monkeypatch.setattr(spooling, "MOST_ROWS", 10_000)
    tracemalloc.start()
    try:
        with spooling.spooled(minutes(500)) as history:
            assert np.ptp(history.part(np.arange(3)).time_ms) > 490 * 60_000
            assert history.cut_at_ms is None
            newest = history.part(np.arange(SEGMENTS))
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert len(newest) == 10_000
    assert newest.time_ms.min() >= history.cut_at_ms == 495 * 60_000
    assert peak_bytes < 28 * len(history) / 5
