"""History files: wide tables, the account of dropped rows, units, and real exports."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from roadmirror.errors import InputError
from roadmirror.network.segment_files import network_timezone, read_network
from roadmirror.network.segments import Network
from roadmirror.observations.parsing import read_observations
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport
from tests.tables.samples import NETWORK, NOW_MS, ZONE, history, values

WIDE = pd.DataFrame(
    {"007": [30.5, 31.0, None], "7": [40.0, None, 42.25], "A+1/b c": [50.0, 51.0, 52.0]},
    index=pd.date_range("2024-03-01 09:00", periods=3, freq="5min"),
)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: WIDE.to_csv(path),
        lambda path: WIDE.to_csv(path, index_label="Time", sep=";", decimal=","),
        lambda path: path.write_text("Speeds in mph\n\n" + WIDE.to_csv()),
        lambda path: WIDE.to_parquet(path),
    ],
)
def test_a_wide_table_gives_the_long_one(tmp_path, save):
    long = WIDE.rename_axis(index="timestamp", columns="segment_id").stack().dropna()
    long.rename("speed_mph").to_csv(tmp_path / "long.csv")
    clean = values(history(tmp_path / "long.csv"))
    save(tmp_path / "wide")
    assert len(clean) == 7
    assert values(history(tmp_path / "wide", wide="speed_mph")) == clean
    assert values(history(tmp_path / "wide", speed_unit="mph")) == clean
    with pytest.raises(InputError, match="--wide"):
        history(tmp_path / "wide")


def test_a_wide_table_reports_zeros_and_unknown_columns(tmp_path):
    WIDE.fillna(0).assign(other=1).to_csv(tmp_path / "wide.csv")
    report = ReadReport()
    assert len(history(tmp_path / "wide.csv", report, wide="speed_kmh")) == 7
    assert report.dropped == {"zero_value": 2, "unknown_segment": 3}


def test_the_report_counts_each_reason_and_names_the_rows(tmp_path):
    rows = ["7,80,1", "7,80,0", "", "7,0,3", "8,80,1", "7,0,1"]
    lines = ["Title", "timestamp,segment_id,travel_time_s,count"]
    (tmp_path / "h.csv").write_text("\n".join(lines + [row and f"{NOW_MS},{row}" for row in rows]))
    report = ReadReport()
    assert len(history(tmp_path / "h.csv", report)) == 1
    assert (report.rows_read, report.rows_kept) == (5, 1)
    assert report.dropped == {"no_vehicles": 1, "zero_value": 2, "unknown_segment": 1}
    assert "h.csv, row 7: The network has no segment '8'" in report.examples["unknown_segment"][0]


def test_a_file_with_no_usable_row_is_an_error(tmp_path):
    (tmp_path / "h.csv").write_text(f"segment_id,timestamp,speed_kmh\n8,{NOW_MS},50")
    with pytest.raises(InputError, match="unknown_segment"):
        history(tmp_path / "h.csv")


@pytest.mark.parametrize("free_flow_kmh", [None, 110.0])
@pytest.mark.parametrize(
    ("header", "scale", "warns"),
    [("speed_kmh", 1, False), ("speed_mph", 1, True), ("travel_time_s", 20, True)],
)
def test_speeds_that_suggest_a_wrong_unit(tmp_path, free_flow_kmh, header, scale, warns):
    network = Network.from_columns(NETWORK.segments.with_columns(free_flow_kmh=free_flow_kmh))
    cells = np.linspace(15, 120, 100) * scale
    table = pl.DataFrame({"segment_id": "007", "timestamp": NOW_MS, header: cells})
    table.write_csv(tmp_path / "h.csv")
    report = ReadReport()
    history(tmp_path / "h.csv", report, network)
    assert ["wrong unit" in warning for warning in report.warnings] == [True] * warns


@pytest.mark.parametrize(
    "header", ["id,timestamp,speed_kmh,strecke", "link,timestamp,travel_time,x"]
)
def test_a_vague_header_is_reported(tmp_path, header):
    (tmp_path / "h.csv").write_text(f"{header}\n7,{NOW_MS},50,1")
    report = ReadReport()
    assert len(history(tmp_path / "h.csv", report)) == 1
    assert ["--column" in warning for warning in report.warnings] == [True]


def test_an_infinite_time_in_parquet_costs_its_row(tmp_path):
    times = pl.Series([NOW_MS * 1000, 2**63 - 1]).cast(pl.Datetime("us"))
    table = pl.DataFrame({"segment_id": "7", "timestamp": times, "speed_kmh": 50})
    table.write_parquet(tmp_path / "h.parquet")
    report = ReadReport()
    assert history(tmp_path / "h.parquet", report, timezone="UTC").time_ms == [NOW_MS]
    assert report.dropped == {"bad_time": 1}


def test_a_worker_reads_its_own_rows(tmp_path):
    WIDE.to_parquet(path := tmp_path / "wide.parquet")
    options = ReadOptions(ZONE, wide="speed_kmh")
    (part,) = read_observations([path], NETWORK, options, ReadReport(), rows=range(1, 2))
    assert values(part) == values(history(path, wide="speed_kmh"))[3:5]


def test_every_aarhus_reading_passes(real_data):
    network, report = read_network(real_data / "aarhus/segments.csv"), ReadReport()
    found = history(real_data / "aarhus/travel_times.parquet", report, network)
    table = pl.read_parquet(real_data / "aarhus/travel_times.parquet")
    assert (report.dropped, report.warnings) == ({}, [])
    assert network.ids.gather(found.segment).equals(table["segment_id"])
    assert np.array_equal(found.time_ms, table["timestamp"].dt.epoch("ms"))
    assert np.array_equal(found.travel_time_s, table["travel_time_s"])


@pytest.mark.parametrize(("header", "per_kmh"), [("speed_mph", 1), ("speed_kmh", 1 / 3.6)])
def test_real_speeds_in_the_wrong_unit_get_a_warning(real_data, tmp_path, header, per_kmh):
    network, report = read_network(real_data / "aarhus/segments.csv"), ReadReport()
    table = pl.read_parquet(real_data / "aarhus/travel_times.parquet").gather_every(50)
    speed = 3.6 * per_kmh * pl.col("length_m") / pl.col("travel_time_s")
    table = table.join(network.segments, "segment_id", maintain_order="left")
    table.select("segment_id", "timestamp", speed.alias(header)).write_parquet(tmp_path / "h")
    history(tmp_path / "h", report, network)
    assert ["wrong unit" in warning for warning in report.warnings] == [True]


def test_every_los_angeles_reading_passes_as_a_wide_table(real_data, tmp_path):
    places = pd.read_csv(real_data / "los_angeles/graph_sensor_locations.csv")
    places.assign(length_m=1000).to_csv(tmp_path / "network.csv")
    mph = pd.read_csv(real_data / "los_angeles/los_speed.csv")
    mph.set_index(pd.date_range("2012-03-01", periods=len(mph), freq="5min")).to_csv(tmp_path / "h")
    report, network = ReadReport(), read_network(tmp_path / "network.csv")
    found = history(tmp_path / "h", report, network, wide="speed_mph")
    assert (report.dropped, report.warnings) == ({}, [])
    assert np.allclose(1000 / 0.44704 / found.travel_time_s, mph.to_numpy().ravel())


@pytest.mark.parametrize("names", [("TMC_Identification.csv", "Readings.csv"), ("", "")])
def test_an_npmrds_export_as_it_comes(real_data, names):
    segments, readings = (real_data / "npmrds" / name for name in names)
    network, report = read_network(segments), ReadReport()
    assert (len(network), network.ids[0]) == (10, "000+10001")
    assert network.length_m[0] == pytest.approx(2.04 * 1609.344)
    zone = network_timezone(segments, ReadOptions())
    assert zone == "America/Denver"
    found = history(readings, report, network, timezone=zone)
    assert (len(found), report.dropped) == (31_922, {"impossible_value": 6})
    assert any("--local-times" in warning for warning in report.warnings)
    assert not any("wrong unit" in warning for warning in report.warnings)
    shifted = history(readings, network=network, timezone=zone, local_times=True)
    assert shifted.time_ms[0] - found.time_ms[0] == 7 * 3_600_000
