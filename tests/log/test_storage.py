"""One suite for SQLite and PostgreSQL."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest

from roadmirror.errors import StateError
from roadmirror.log import batches, cache, fix_queue, schema
from roadmirror.log.address import open_database
from roadmirror.log.batches import Batch
from roadmirror.log.counters import read_counters, transaction
from roadmirror.log.past_observations import read_history
from roadmirror.log.transfer import copy_log
from roadmirror.observations.batch import Observations
from tests.log.rows import (
    HOUR_MS,
    NOON_MS,
    ROADS,
    fixes_at,
    logged,
    network_of,
    numbered,
    writer_for,
)


@pytest.fixture
def database(state):
    with closing(open_database(state)) as opened:
        yield opened


def move_late_line(database, time_ms):
    with transaction(database) as (_, counters):
        counters.open_from_ms = time_ms


def pending(database, second, about=100):
    last_fix = read_counters(database).last_fix
    with database.read() as session:
        return fix_queue.read_pending(session, last_fix, NOON_MS + 1000 * second, about)


def test_observations_come_back_exactly_and_follow_their_ids_to_another_network(state, database):
    sent = Observations.of(
        [0, 1, 2, 3], NOON_MS + np.arange(4), [0.1, 2, 3e4, 7], [1, 2, 3, 4], [0, -(2**63), 5, 6]
    )
    writer_for(database).store(Batch.of(sent, ROADS))

    [same] = read_history(state, ROADS)
    np.testing.assert_equal(vars(same), vars(sent))
    [moved] = read_history(state, network_of("new", "a\nb", "007"))
    assert moved.segment.tolist() == [2, 1]
    assert moved.count.tolist() == [1, 4]


def test_a_repeat_is_stored_once_even_after_a_restart(state):
    with closing(open_database(state)) as database:
        writer, batch = writer_for(database), numbered(0, 10)
        twice = Batch(
            batch.segment_ids * 2, np.tile(batch.readings, 2), np.tile(batch.network_keys, 2)
        )
        assert writer.store(twice).new == 10
        assert writer.store(numbered(5, 10)).new == 5
    with closing(open_database(state)) as database:
        assert writer_for(database).store(numbered(0, 20)).new == 5
        assert logged(database) == list(range(20))


def test_rows_before_the_late_line_are_refused(database):
    move_late_line(database, NOON_MS)
    writer = writer_for(database)
    stored = writer.store(numbered(0, 3, NOON_MS + np.array([0, -1, 1])))
    assert (stored.new, stored.late.tolist()) == (2, [False, True, False])
    assert logged(database) == [0, 2]
    assert writer.store(fixes_at(1, -1, 0)).late.tolist() == [True, False]


def test_repeats_are_still_known_when_the_late_line_moves_back(database):
    writer = writer_for(database)
    writer.store(numbered(0, 5))
    move_late_line(database, NOON_MS + HOUR_MS)
    writer.store(numbered(100, 30_000, NOON_MS + HOUR_MS))  # the index grows, and forgets noon
    move_late_line(database, NOON_MS - HOUR_MS)
    assert writer.store(numbered(0, 6)).new == 1


def test_concurrent_writers_store_each_row_once_and_a_reader_misses_none(database):
    writers = [writer_for(database), writer_for(database)]  # as on two servers
    seen, done = [], threading.Event()

    def tail():
        row = 0
        while True:
            finished, last_row = done.wait(0.002), read_counters(database).last_row
            for page in batches.read(database, row, last_row, NOON_MS):
                seen.extend(page.readings["vehicle"].tolist())
            row = last_row
            if finished:
                return

    with ThreadPoolExecutor(9) as pool:
        reader = pool.submit(tail)
        try:
            stored = list(
                pool.map(lambda n: writers[n % 2].store(numbered(10 * n, 30)), range(150))
            )
        finally:
            done.set()
        reader.result()
    assert sum(outcome.new for outcome in stored) == 1520
    assert sorted(seen) == list(range(1520))


@pytest.mark.parametrize("committed", [False, True], ids=["rolled back", "answer lost"])
def test_a_batch_whose_commit_failed_counts_once_when_sent_again(database, monkeypatch, committed):
    writer, write = writer_for(database), database.write

    @contextmanager
    def failing(**options):
        with write(**options) as session:
            yield session
            if not committed:
                raise StateError("before the commit")
        raise StateError("after the commit")

    writer.store(numbered(0, 2))
    with monkeypatch.context() as patch:
        patch.setattr(database, "write", failing)
        with pytest.raises(StateError):
            writer.store(numbered(0, 5))
    assert writer.store(numbered(0, 5)).new == (0 if committed else 3)
    assert logged(database) == list(range(5))


def test_an_overfull_late_window_refuses_rows_until_it_moves_on(database):
    writer = writer_for(database, max_open=10)
    writer.store(numbered(20, 16))
    with pytest.raises(StateError, match="MAX_OPEN_OBSERVATIONS") as refusal:
        writer.store(numbered(11, 1, NOON_MS + HOUR_MS))
    assert refusal.value.code == "overloaded"
    move_late_line(database, NOON_MS + HOUR_MS)
    assert writer.store(numbered(11, 1, NOON_MS + HOUR_MS)).new == 1


def test_reading_goes_page_by_page_past_old_batches(database, monkeypatch):
    monkeypatch.setattr(batches, "_PAGE_ROWS", 7)
    writer = writer_for(database)
    for n in range(12):
        writer.store(numbered(3 * n, 3, NOON_MS + n % 4))
    assert logged(database) == list(range(36))
    assert logged(database, NOON_MS + 3) == [9, 10, 11, 21, 22, 23, 33, 34, 35]


def test_a_batch_is_pruned_only_when_old_by_the_clock_and_in_running_time(database):
    writer = writer_for(database)
    writer.store(numbered(0, 2))
    writer.store(numbered(2, 2, NOON_MS + 5 * HOUR_MS))
    with transaction(database) as (session, counters):
        batches.prune(session, counters, NOON_MS + 10**6 * HOUR_MS, keep_ms=HOUR_MS)
    assert logged(database) == [0, 1, 2, 3]
    with transaction(database) as (session, counters):
        counters.running_ms += 2 * HOUR_MS
        batches.prune(session, counters, NOON_MS + 2 * HOUR_MS, keep_ms=HOUR_MS)
    assert logged(database) == [2, 3]


def test_a_damaged_batch_is_reported_and_spoils_no_other(database, caplog):
    writer = writer_for(database)
    for n in range(3):
        writer.store(numbered(n, 1))
    with database.write() as session:
        session.run("UPDATE batches SET readings = ? WHERE last_row = 2", bytes(24))
    assert logged(database) == [0, 2]
    assert "damaged" in caplog.text


def test_settling_deletes_the_fixes_that_were_read_and_no_others(database):
    writer = writer_for(database)
    assert writer.store(fixes_at(1, 10, 20, 20, 90)).new == 3
    work = pending(database, 60)
    assert work.fixes.sort("time_ms").equals(fixes_at(1, 10, 20))
    assert writer.store(fixes_at(1, 15, 20)).new == 1  # while the matcher runs

    with transaction(database) as (session, counters):
        fix_queue.settle(session, counters, work, {1: (NOON_MS + HOUR_MS, b"\0carry")})
    assert read_counters(database).pending_fixes == 2
    rest = pending(database, 100)
    assert rest.fixes.sort("time_ms").equals(fixes_at(1, 15, 90))
    assert rest.tracks == {1: (NOON_MS + HOUR_MS, b"\0carry")}


def test_a_track_is_offered_when_due_and_can_be_deleted(database):
    writer_for(database).store(fixes_at(1, 0))
    work = pending(database, 0)
    with transaction(database) as (session, counters):
        fix_queue.settle(session, counters, work, {1: (NOON_MS + 60_000, b"x")})
    assert pending(database, 59) is None
    work = pending(database, 60)
    with transaction(database) as (session, counters):
        fix_queue.settle(session, counters, work, {1: None})
    assert pending(database, 9999) is None


def test_a_backlog_of_fixes_is_bounded_and_comes_oldest_first(database):
    writer = writer_for(database, max_pending_fixes=5)
    writer.store(fixes_at(1, *range(9, -1, -1)))
    with pytest.raises(StateError, match="MAX_PENDING_FIXES"):
        writer.store(fixes_at(2, 0))
    work = pending(database, 60, about=3)
    assert (work.until_ms, work.fixes.height) == (NOON_MS + 3000, 4)


def test_a_checkpoint_serves_only_its_model_and_no_earlier_time(database):
    with database.write() as session:
        cache.save_checkpoint(session, "one", 5, b"old")
        cache.save_checkpoint(session, "two", 7, b"new")
        asked = [("two", 7), ("two", 6), ("one", 7)]
        assert [cache.read_checkpoint(session, *key) for key in asked] == [b"new", None, None]


@pytest.mark.parametrize("read_only", [False, True])
def test_a_log_from_a_later_release_is_left_alone(state, read_only):
    with closing(open_database(state)) as database, database.write() as session:
        session.run("INSERT INTO migrations VALUES (?)", schema.FORMAT_VERSION + 1)
    with pytest.raises(StateError, match="Upgrade roadmirror"):
        open_database(state, read_only=read_only)


def test_history_of_a_state_that_was_never_served_says_so(state):
    with pytest.raises(StateError, match="There is no log"):
        list(read_history(state, ROADS))


def test_a_frozen_session_does_not_see_later_writes(database):
    writer = writer_for(database)
    writer.store(numbered(0, 1))
    with database.freeze() as session:
        before = session.run("SELECT count(*) FROM batches")
        writer.store(numbered(1, 1))
        assert session.run("SELECT count(*) FROM batches") == before == [(1,)]


def test_a_log_in_use_is_copied_whole_but_never_over_another(state, tmp_path):
    def dump(database):
        with database.read() as session:
            tables = ("secret", "head", "batches", "fixes", "tracks")
            return [sorted(session.run(f"SELECT * FROM {table}")) for table in tables]

    source, back = str(tmp_path / "source"), str(tmp_path / "back")
    with closing(open_database(source)) as original:
        writer = writer_for(original)
        writer.store(fixes_at(1, *range(21_000)))
        work = pending(original, 0)
        with transaction(original) as (session, counters):
            fix_queue.settle(session, counters, work, {1: (5, b"carry")})
            for n in range(450):
                batches.append(session, counters, numbered(n, 1))
        copy_log(source, state)
        expected = dump(original)
    copy_log(state, back)
    with closing(open_database(back)) as restored:
        assert dump(restored) == expected
    with pytest.raises(StateError, match="already holds a log"):
        copy_log(source, state)


def test_a_write_waits_for_the_disk_again_after_one_that_did_not(tmp_path):
    full, normal, modes = 2, 1, []
    with closing(open_database(str(tmp_path))) as database:
        for durable in (True, False, True):
            with database.write(durable=durable) as session:
                modes += session.run("PRAGMA synchronous")
    assert modes == [(full,), (normal,), (full,)]
