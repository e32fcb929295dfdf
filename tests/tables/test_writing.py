import csv
import io
import os
from datetime import UTC, datetime
from pathlib import Path

import polars as pl
import psutil
import pytest

from roadmirror.errors import InputError
from roadmirror.network.segments import Network
from roadmirror.tables.writing import csv_bytes, write_table
from tests.tables.samples import NOW_MS, history

ORDINARY = ["007", "12345678901", "000+10001", "A+1/b c", "-4711#2", "-12", "'s-Gravenweg", "NA"]
RISKY = ["=1+1", "@SUM(A1)", "+cmd|' /C x'!A0", "-2+3", "'=quoted", '="007"']
ENDINGS = ["csv", "csv.gz", "parquet", "json", "jsonl"]


def table(ids):
    time = datetime.fromtimestamp(NOW_MS / 1000, UTC)
    return pl.DataFrame({"segment_id": ids, "timestamp": time, "travel_time_s": 50.5})


def test_csv_guards_formulas_and_leaves_ordinary_ids_alone():
    _, *rows = csv.reader(io.StringIO(csv_bytes(table(ORDINARY + RISKY)).decode()))
    assert [row[0] for row in rows] == ORDINARY + [f"'{cell}" for cell in RISKY]
    assert rows[0][1:] == ["2024-03-01T08:00:00Z", "50.5"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_table_written_in_parts_reads_back(tmp_path, ending):
    ids = ORDINARY + RISKY
    network = Network.from_columns(pl.DataFrame({"segment_id": ids, "length_m": 500.0}))
    path = tmp_path / "new" / f"out.{ending}"
    write_table([table(ORDINARY), table(RISKY).clear(), table(RISKY)], path)
    back = history(path, network=network)
    assert back.segment.tolist() == list(range(len(ids)))
    assert set(zip(back.time_ms, back.travel_time_s, strict=True)) == {(NOW_MS, 50.5)}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_failure_midway_leaves_the_old_file(tmp_path, ending):
    def frames():
        yield table(ORDINARY)
        raise InputError("no more")

    path = tmp_path / f"out.{ending}"
    path.write_text("old")
    with pytest.raises(InputError, match="no more"):
        write_table(frames(), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_disk_that_takes_no_more_gives_a_message_and_no_file(tmp_path, ending):
    def frames():
        # From here on, writes to the draft fail as they do on a full disk.
        (draft,) = tmp_path.iterdir()
        handle = next(f.fd for f in psutil.Process().open_files() if f.path == str(draft))
        with Path(os.devnull).open("rb") as read_only:
            os.dup2(read_only.fileno(), handle)
        yield table(ORDINARY * 5000)

    with pytest.raises(InputError, match="Cannot write"):
        write_table(frames(), tmp_path / f"out.{ending}")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("name", "message"), [("out.xlsx", "Use .csv"), ("file/out.csv", "Cannot write")]
)
def test_a_bad_path_is_refused_before_any_work(tmp_path, name, message):
    (tmp_path / "file").touch()
    frames = iter([table(ORDINARY)])
    with pytest.raises(InputError, match=message):
        write_table(frames, tmp_path / name)
    assert next(frames).height == len(ORDINARY)
