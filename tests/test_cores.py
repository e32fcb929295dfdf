"""One job's pieces on several cores."""

import threading

import pytest

from roadmirror import cores
from roadmirror.cores import on_cores, runs_of


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(cores, "usable_cores", lambda: 2)


def test_pieces_run_side_by_side_and_their_results_keep_their_order():
    meeting = threading.Barrier(2, timeout=60)

    def work(piece):
        meeting.wait()
        return 2 * piece

    assert on_cores(work, range(6)) == [0, 2, 4, 6, 8, 10]


def test_a_failure_on_another_thread_reaches_the_caller():
    caller, meeting = threading.current_thread(), threading.Barrier(2, timeout=60)

    def work(piece):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise ValueError(piece)

    with pytest.raises(ValueError, match=r"[01]"):
        on_cores(work, range(2))


@pytest.mark.parametrize(("size", "lengths"), [(0, [0]), (4, [4]), (5, [2, 3]), (9, [3, 3, 3])])
def test_runs_cover_all_rows_evenly(size, lengths):
    runs = [list(range(size))[run] for run in runs_of(size, 4)]
    assert list(map(len, runs)) == lengths
    assert [row for run in runs for row in run] == list(range(size))
