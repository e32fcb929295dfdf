"""The faults of a state folder, and logs that earlier releases wrote."""

import gzip
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from roadmirror.errors import StateError
from roadmirror.log import fix_queue, schema
from roadmirror.log.address import open_database
from roadmirror.log.counters import read_counters
from roadmirror.log.history import read_history
from roadmirror.log.sqlite import LOG_FILE
from roadmirror.log.transfer import copy_log
from tests.log.rows import NOON_MS, ROADS, fixes_at, logged, numbered, writer_for


def test_a_second_server_is_refused_until_the_first_has_gone(tmp_path):
    with closing(open_database(str(tmp_path))) as first:
        with pytest.raises(StateError, match="Another roadmirror is using"):
            open_database(str(tmp_path))
        assert writer_for(first).store(numbered(0, 1)).new == 1
    with closing(open_database(str(tmp_path))) as second:
        assert logged(second) == [0]


def test_a_full_database_refuses_the_batch_whole_and_takes_it_later(tmp_path):
    def limit(pages):
        with database.write() as session:
            session.run(f"PRAGMA max_page_count = {pages}")

    with closing(open_database(str(tmp_path))) as database:
        writer = writer_for(database)
        limit(1)
        for write in (lambda: writer.store(numbered(0, 5000)), writer.check_writable):
            with pytest.raises(StateError, match="disk is full"):
                write()
        assert logged(database) == []
        limit(10_000)
        writer.check_writable()
        assert writer.store(numbered(0, 5000)).new == 5000


def test_a_damaged_file_is_named_and_left_as_it_is(tmp_path):
    (tmp_path / LOG_FILE).write_bytes(b"not a database" * 500)
    with pytest.raises(StateError, match=r"is damaged.*Restore a backup"):
        open_database(str(tmp_path))
    assert (tmp_path / LOG_FILE).read_bytes() == b"not a database" * 500


def test_a_state_that_is_no_folder_or_of_another_database_is_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StateError, match="must be a folder"):
        open_database(str(tmp_path / "file"))
    with pytest.raises(StateError, match="not mysql://"):
        open_database("mysql://")


@pytest.mark.parametrize("version", range(1, schema.FORMAT_VERSION + 1))
@pytest.mark.parametrize("migrated", [False, True])
def test_each_released_format_opens(version, migrated, state, tmp_path):
    """The fixture of a format is written once, by tests/log/formats/write.py."""
    old = tmp_path / "old"
    old.mkdir()
    fixture = Path(__file__).parent / "formats" / f"{version}.sqlite.gz"
    (old / LOG_FILE).write_bytes(gzip.decompress(fixture.read_bytes()))
    if migrated:
        open_database(str(old)).close()
    copy_log(str(old), state)

    [history] = read_history(state, ROADS)
    assert history.segment.tolist() == [0, 1, 2, 3, 0, 1]
    assert history.travel_time_s.tolist() == [10, 10.25, 10.5, 10.75, 11, 11.25]
    assert set(history.time_ms) == {NOON_MS}
    with closing(open_database(state)) as database:
        last_fix = read_counters(database).last_fix
        with database.read() as session:
            pending = fix_queue.read_pending(session, last_fix, NOON_MS + 60_000, 100)
        assert pending.fixes.equals(fixes_at(9, 10, 20))
        assert writer_for(database).store(numbered(0, 7)).new == 1


@pytest.mark.parametrize("files", [[""], ["", "-wal"], ["", "-wal", "-shm"]], ids="+".join)
def test_a_read_only_backup_is_restored_whole(files, tmp_path):
    def roadmirror(*arguments):
        # Root writes anywhere, unless it gives up that right.
        bound = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
        command = [*bound, sys.executable, "-m", "roadmirror", "state", "copy", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    backup = tmp_path / "backup"
    backup.mkdir()
    with closing(open_database(str(tmp_path / "state"))) as database:
        writer_for(database).store(numbered(0, 3))
        if "-wal" not in files:
            database.close()
        for ending in files:
            Path(shutil.copy(tmp_path / "state" / f"{LOG_FILE}{ending}", backup)).chmod(0o400)
    backup.chmod(0o500)
    restore = roadmirror("backup", "restored")
    assert restore.returncode == 0, restore.stderr
    with closing(open_database(str(tmp_path / "restored"))) as restored:
        assert logged(restored) == [0, 1, 2]
    assert "state copy backup NEW_FOLDER" in roadmirror("restored", "backup").stderr
