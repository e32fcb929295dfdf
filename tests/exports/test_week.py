import polars as pl
import pytest

from roadmirror.closures import Closure, Closures
from roadmirror.exports.week import week_table
from roadmirror.model.store import ModelStore
from roadmirror.network.osm import read_osm
from tests.cli.commands import roadmirror
from tests.drawn_town import (
    HOUR_MS,
    MONDAY_MS,
    SHORT_CUT,
    learnt_model,
    weekday_mornings_are_slow,
    write_extract,
)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    extract = write_extract(tmp_path_factory.mktemp("town") / "town.osm")
    return learnt_model(read_osm(extract), weekday_mornings_are_slow)


def test_export_week_has_every_half_hour_in_local_time(model, tmp_path):
    ModelStore(tmp_path / "store").save(model)
    roadmirror("export", "week", "--store", tmp_path / "store", "--out", tmp_path / "week.csv")
    week = pl.read_csv(tmp_path / "week.csv").filter(segment_id=SHORT_CUT)
    assert week.select("weekday", "minute").n_unique() == week.height == 7 * 48
    assert week.filter(minute=480)["speed_kmh"].to_list() == pytest.approx(
        5 * [20] + 2 * [40], rel=0.15
    )


def test_a_closure_marks_the_next_time_that_its_steps_come_round(model):
    wednesday_ms, next_monday_ms = MONDAY_MS + 48 * HOUR_MS, MONDAY_MS + 168 * HOUR_MS
    closure = Closure("a", (SHORT_CUT,), next_monday_ms + HOUR_MS, next_monday_ms + 2 * HOUR_MS)
    week = pl.concat(week_table(model, Closures((closure,)), wednesday_ms))
    closed = week.filter("closed").select("segment_id", "weekday", "minute")
    assert closed.rows() == [(SHORT_CUT, 1, 60), (SHORT_CUT, 1, 90)]
