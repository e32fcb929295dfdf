"""The log read as history: over a change of network, since a time, and as a file."""

from contextlib import closing

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from roadmirror.cli import create_cli
from roadmirror.log import networks
from roadmirror.log.address import open_database
from roadmirror.log.batches import Batch
from roadmirror.log.carrying import CarryReport
from roadmirror.log.counters import transaction
from roadmirror.log.past_observations import read_history
from roadmirror.log.transfer import copy_log
from roadmirror.observations.batch import Observations
from roadmirror.observations.parsing import read_observations
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport
from roadmirror.tables.writing import write_table
from tests.log.rows import HOUR_MS, NOON_MS, ROADS, numbered, writer_for
from tests.network.test_correspondence import noded

OLD = noded(a=[1, 2, 3], b=[3, 4], gone=[8, 9])
NEW = noded(b=[1, 2], x=[2, 3], a=[3, 4])


def log(state, network, *columns):
    with closing(open_database(state)) as database:
        networks.record(database, network)
        writer_for(database).store(Batch.of(Observations.of(*columns), network))


def rows(state, network, **options):
    found = Observations.concat(list(read_history(state, network, **options)))
    columns = found.segment, found.time_ms - NOON_MS, found.travel_time_s
    return sorted((network.ids[int(s)], ms, time_s) for s, ms, time_s in zip(*columns, strict=True))


def export(state, out, *flags):
    result = CliRunner().invoke(create_cli(), ["state", "export", state, "--out", str(out), *flags])
    assert result.exit_code == 0, result.exception
    return result.output


def test_each_row_is_carried_from_its_own_network_at_its_own_speed(state, tmp_path):
    log(state, OLD, [0, 1, 2], NOON_MS, [20, 7, 5], 1, 42)
    log(state, NEW, [2], NOON_MS, 9)
    copy_log(state, copy := str(tmp_path / "copy"))
    report = CarryReport()
    expected = [("a", 0, 7), ("a", 0, 9), ("b", -10_000, 10), ("x", 0, 10)]
    assert rows(copy, NEW, report=report) == expected
    assert report == CarryReport(rows=4, carried=2, lost=1, lost_ids={"gone"})
    assert rows(state, OLD) == [("a", 0, 20), ("b", 0, 7), ("b", 0, 9), ("gone", 0, 5)]


def test_a_network_is_kept_for_as_long_as_its_rows(state):
    log(state, OLD, [0], NOON_MS, 20)
    log(state, NEW, [0], NOON_MS, 9)
    kept = []
    with closing(open_database(state)) as database:
        for hour, in_use in ((0, NEW), (30, OLD), (50, NEW), (97, NEW), (99, NEW)):
            with transaction(database) as (session, counters):
                counters.running_ms = hour * HOUR_MS
                networks.prune(session, counters, in_use, 24 * HOUR_MS)
                kept.append(len(session.run("SELECT 1 FROM networks")))
    assert kept == [2, 2, 2, 2, 1]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_an_export_reads_back_as_the_same_history(state, tmp_path, name):
    with closing(open_database(state)) as database:
        for batch in (numbered(0, 3, NOON_MS - HOUR_MS), numbered(0, 8, NOON_MS + 1)):
            writer_for(database).store(batch)
    out = tmp_path / name
    assert "Wrote 8 observations" in export(state, out, "--since", "2025-06-16 12:00")
    back = Observations.concat(list(read_observations([out], ROADS, ReadOptions(), ReadReport())))
    [logged] = read_history(state, ROADS, NOON_MS)
    for column in ("segment", "time_ms", "travel_time_s", "count"):
        np.testing.assert_array_equal(getattr(back, column), getattr(logged, column))
    assert back.vehicle[0] == 0
    assert len(set(back.vehicle)) == 8
    assert "Wrote 0 observations" in export(state, out, "--since", "2030-01-01")


def test_an_export_to_another_network_says_what_it_left_out(state, tmp_path):
    log(state, OLD, [0, 1, 2], NOON_MS, [20, 7, 5])
    write_table([NEW.segments], tmp_path / "new.parquet")
    said = export(state, tmp_path / "out.csv", "--network", str(tmp_path / "new.parquet"))
    assert "Left out 1 of 3" in said
    assert "'gone'" in said
    assert pl.read_csv(tmp_path / "out.csv")["segment_id"].to_list() == ["b", "x", "a"]
