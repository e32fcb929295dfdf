import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from roadmirror.errors import StateError
from roadmirror.log.writer import GroupCommit
from tests.servers import wait_until


def test_jobs_that_wait_share_a_commit_and_its_fate_and_the_queue_is_bounded():
    groups, flushed = [], threading.Event()

    def commit(jobs):
        groups.append(sorted(jobs))
        flushed.wait()
        if len(jobs) > 1:
            raise StateError("no room")
        return [-job for job in jobs]

    queue = GroupCommit(commit, max_waiting_rows=30)
    with ThreadPoolExecutor(4) as pool:
        try:
            first = pool.submit(queue.submit, 1, 10)
            wait_until(lambda: groups)
            others = [pool.submit(queue.submit, job, 10) for job in (2, 3, 4)]
            wait_until(lambda: len(queue._waiting) == 3)
            with pytest.raises(StateError, match="faster than the log"):
                queue.submit(5, 1)
            assert not first.done()
        finally:
            flushed.set()
    assert first.result() == -1
    assert [str(other.exception()) for other in others] == ["no room"] * 3
    assert queue.submit(6, 10) == -6
    assert groups == [[1], [2, 3, 4], [6]]
