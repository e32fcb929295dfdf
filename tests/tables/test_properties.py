"""Whatever the readers are given, they answer with sound values or with an InputError."""

import csv
import io
import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from roadmirror.errors import InputError
from roadmirror.network.segment_files import read_network, write_network
from roadmirror.network.segments import Network
from roadmirror.tables.dates import spell_out
from roadmirror.tables.iso import ISO_SHAPE, read_iso
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport
from roadmirror.tables.times import EARLIEST_MS, LATEST_MS, parse_time_ms
from tests.tables import samples
from tests.tables.test_forms import FILE_FORMS, FORMS, records

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

AWKWARD = [
    *("", " ", "NaN", "-inf", "1e999", "1e-320", "0", "-1", "1,234", "1.234", '"', "7", "\ud800"),
    *("2024-10-27 02:30", "2024-03-31 02:30", "01/02/2024 8:00", "9999-12-31T23:59:59-23:59"),
    *("LINESTRING (1 2)", "LINESTRING (nan 2, 3 inf)", "POINT EMPTY", "POINT (1e308 -1e308)"),
    *("MULTILINESTRING ((0 0, 1 1), (nan 2, 3 3))", '{"type": "Point"}', "0101", 10**30, 2**63),
]
CELLS = st.recursive(
    st.one_of(
        st.sampled_from(AWKWARD), st.none(), st.booleans(), st.integers(), st.floats(), st.text()
    ),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=2,
)


def check_observations(found):
    assert ((found.segment >= 0) & (found.segment < len(samples.NETWORK))).all()
    assert ((found.time_ms >= EARLIEST_MS - 864e5) & (found.time_ms < LATEST_MS + 864e5)).all()
    assert (np.isfinite(found.travel_time_s) & (found.travel_time_s > 0) & (found.count > 0)).all()


def check_fixes(found):
    assert (np.abs(found.select("lat", "lon").to_numpy()) <= (90, 180)).all()
    assert found.select(pl.col("heading_deg", "accuracy_m").is_finite().all()).row(0) == (
        True,
        True,
    )


def check_everywhere(content, path):
    path.write_bytes(content)
    with suppress(InputError):
        network = read_network(path)
        assert network.ids.is_unique().all()
        assert (np.isfinite(network.length_m) & (network.length_m > 0)).all()
        assert not np.isinf(network.bounds).any()
    with suppress(InputError):
        report = ReadReport()
        check_observations(found := samples.history(path, report))
        assert len(found) == report.rows_kept
    with suppress(InputError):
        for chunk in samples.read_fixes([path], ReadOptions(samples.ZONE), ReadReport()):
            check_fixes(chunk)
    with suppress(InputError):
        check_observations(samples.post(content).observations)
    with suppress(InputError):
        check_fixes(samples.post_fixes(content)[0])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


TABLES = st.sampled_from([samples.SEGMENTS, samples.READINGS, samples.FIXES])


@seeded
@given(TABLES, st.sampled_from(sorted(FORMS)), st.data())
def test_damaged_bytes(folder, table, form, data):
    content = FORMS[form](table)
    content = bytearray(content if isinstance(content, bytes) else content.encode())
    patches = st.binary(max_size=4) | st.sampled_from([b'"', b"\n", b",", b"[", b"\\", b"\0"])
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(content)))
        content[start : start + data.draw(st.sampled_from([0, 1, 9, 999]))] = data.draw(patches)
    check_everywhere(bytes(content), folder / "damaged")


@settings(seeded, max_examples=40)
@given(TABLES, st.sampled_from(sorted(FILE_FORMS)), st.floats(0, 1))
def test_files_cut_short(folder, table, form, share):
    content = FILE_FORMS[form](table)
    check_everywhere(content[: int(share * len(content))], folder / "cut")


@seeded
@given(TABLES, st.booleans(), st.data())
def test_any_cells(folder, table, as_json, data):
    table = [list(row) for row in table]
    for _ in range(data.draw(st.integers(1, 5))):
        row = table[data.draw(st.integers(1, len(table) - 1))]
        row[data.draw(st.integers(0, len(row) - 1))] = data.draw(CELLS)
    text = io.StringIO()
    csv.writer(text, escapechar="\\").writerows(table)
    content = json.dumps(records(table)) if as_json else text.getvalue()
    check_everywhere(content.encode(errors="replace"), folder / "cells")


@seeded
@given(st.lists(CELLS | st.dictionaries(st.sampled_from(samples.READINGS[0]), CELLS)), st.data())
def test_other_rows_never_change_a_good_one(others, data):
    good = records(samples.READINGS)
    rows = data.draw(st.permutations(good + others))
    checked = samples.post(json.dumps(rows).encode())
    check_observations(checked.observations)
    rejected = [rejection.index for rejection in checked.rejected]
    assert sorted([*checked.index, *rejected]) == list(range(len(rows)))
    found = dict(zip(checked.index, samples.values(checked.observations), strict=True))
    alone = samples.values(samples.post(json.dumps(good).encode()).observations)
    assert [found[rows.index(row)] for row in good] == alone


@seeded
@given(
    st.datetimes(datetime(1991, 1, 1), datetime(2098, 1, 1), timezones=st.just(UTC)),  # noqa: DTZ001
    st.just(0) | st.integers(-12 * 60, 14 * 60),
    st.sampled_from("T "),
)
def test_bulk_and_single_parsers_agree_with_the_standard_library(time, offset_min, between):
    text = time.astimezone(timezone(timedelta(minutes=offset_min))).isoformat(between)
    expected = (time - datetime.fromtimestamp(0, UTC)) // timedelta(milliseconds=1)
    assert parse_time_ms(text, None) == expected
    assert read_iso(pl.Series([text, text + "?"]), ISO_SHAPE.fullmatch(text))[0] == expected
    assert set(spell_out(text).ms_by_order.values()) == {expected}


IDS = st.text("=+-@'\",;#. \t\n07aé", min_size=1, max_size=6) | st.text(min_size=1, max_size=6)


@settings(seeded, max_examples=60)
@given(
    st.lists(
        IDS.filter(lambda text: text == text.strip().strip("\0\ufeff")), min_size=1, unique=True
    ),
    st.sampled_from(["csv", "csv", "jsonl", "geojson"]),
)
def test_ids_read_back_as_they_were_written(folder, ids, ending):
    ids = list(dict.fromkeys(text.replace("\r", "_") for text in ids))
    network = Network.from_columns(pl.DataFrame({"segment_id": ids, "length_m": 5.0}))
    write_network(network, folder / f"ids.{ending}")
    assert read_network(folder / f"ids.{ending}").ids.to_list() == ids
