"""Logs that each release wrote, in both databases. formats/write.py makes a format's fixtures."""

import gzip
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from roadmirror.log import closure_table, fix_queue, schema
from roadmirror.log.address import open_database
from roadmirror.log.counters import read_counters, select_counters
from roadmirror.log.past_observations import read_history
from roadmirror.log.sqlite import LOG_FILE
from roadmirror.log.transfer import copy_log
from tests.log.formats.write import CLOSURE
from tests.log.rows import NOON_MS, ROADS, fixes_at, numbered, writer_for

VERSIONS = range(1, schema.FORMAT_VERSION + 1)

# Opens the log again and again, each time in a child that is killed one statement later.
KILLS = """
import itertools, os, signal, sys
from roadmirror.log import postgres, sqlite
from roadmirror.log.address import open_database

def die_after(statements):
    count = itertools.count(1)
    for kind in (postgres._PostgresSession, sqlite._SqliteSession):
        def run(*call, run=kind.run):
            rows = run(*call)
            if next(count) == statements:
                os.kill(os.getpid(), signal.SIGKILL)
            return rows
        kind.run = run

for statements in itertools.count(1):
    if not os.fork():
        die_after(statements)
        open_database(sys.argv[1]).close()
        os._exit(0)
    print(code := os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
    if code >= 0 or not input():
        break
"""


def install(version, state, request):
    def fixture(kind):
        return gzip.decompress(
            (Path(__file__).parent / f"formats/{version}.{kind}.gz").read_bytes()
        )

    if "://" in state:
        request.getfixturevalue("postgres").run(fixture("sql"), state)
    else:
        Path(state).mkdir()
        Path(state, LOG_FILE).write_bytes(fixture("sqlite"))


def stored(state):
    with closing(open_database(state, read_only=True)) as database, database.read() as session:
        return schema.version(session), schema.vehicle_key(session), select_counters(session)


def assert_history_is_whole(state):
    [history] = read_history(state, ROADS)
    assert history.segment.tolist() == [0, 1, 2, 3, 0, 1]
    assert history.travel_time_s.tolist() == [10, 10.25, 10.5, 10.75, 11, 11.25]
    assert set(history.time_ms) == {NOON_MS}


def assert_opens_whole(state, version):
    assert_history_is_whole(state)
    closures = closure_table.read_closures(state).during(NOON_MS)
    assert list(map(vars, closures)) == [vars(CLOSURE)] * (version > 1)
    with closing(open_database(state)) as database:
        last_fix = read_counters(database).last_fix
        with database.read() as session:
            pending = fix_queue.read_pending(session, last_fix, NOON_MS + 60_000, 100)
        assert pending.fixes.equals(fixes_at(9, 10, 20))
        assert writer_for(database).store(numbered(0, 7)).new == 1


@pytest.mark.parametrize("version", VERSIONS)
def test_each_released_format_is_copied_and_opens_whole(version, state, tmp_path, request):
    install(version, state, request)
    before, copy = stored(state), str(tmp_path / "copy")
    copy_log(state, copy)
    assert stored(state) == before
    assert stored(copy) == (schema.FORMAT_VERSION, *before[1:])
    for each in (copy, state):
        assert_opens_whole(each, version)
        assert stored(each)[:2] == (schema.FORMAT_VERSION, before[1])


@pytest.mark.parametrize("version", VERSIONS[:-1])
def test_a_kill_after_any_statement_of_the_migration_loses_nothing(version, state, request):
    install(version, state, request)
    before, kills = stored(state), 0
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLS, state], **pipes) as openings:
        while (code := int(openings.stdout.readline())) == -signal.SIGKILL:
            kills += 1
            assert stored(state) == before
            assert_history_is_whole(state)
            print("again", file=openings.stdin, flush=True)
    assert code == 0
    assert kills > sum(map(len, schema._MIGRATIONS[version:]))
    assert stored(state) == (schema.FORMAT_VERSION, *before[1:])
    assert_opens_whole(state, version)
