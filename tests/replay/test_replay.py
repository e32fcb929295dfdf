import time

import httpx
import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from roadmirror.cli import create_cli
from roadmirror.engine.engine import Engine
from roadmirror.errors import RoadmirrorError
from roadmirror.observations.batch import Observations
from roadmirror.replay import client
from roadmirror.replay.recording import Recording, read_recording
from roadmirror.simulation.traffic import Traffic
from roadmirror.simulation.vehicles import Fleet
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport
from tests.servers import free_port, running_server

MORNING_MS = 1_772_434_800_000  # 2026-03-02 07:00 UTC


@pytest.fixture(scope="module")
def wall_server(town_store, tmp_path_factory):
    with running_server(town_store, tmp_path_factory.mktemp("state")) as server:
        yield server


def write(path, town, start_ms, minutes):
    """A file of 300 readings in no order, and the same as columns."""
    rng = np.random.default_rng(0)
    segments = rng.integers(len(town), size=300)
    times_ms = start_ms + rng.integers(minutes * 60_000, size=300)
    rows = Observations.of(segments, times_ms, town.length_m[segments] / rng.uniform(3, 12, 300))
    columns = {"timestamp": times_ms, "travel_time_s": rows.travel_time_s}
    pl.DataFrame({"segment_id": town.ids.gather(segments), **columns}).write_csv(path)
    return rows


def replay(path, url, *flags, key=None):
    arguments = ["replay", str(path), "--url", url, *flags]
    env = {"ROADMIRROR_API_KEY": key}
    return CliRunner().invoke(create_cli(), arguments, env=env, catch_exceptions=False).stdout


def test_a_manual_clock_is_taken_through_the_file(town, town_model, town_store, tmp_path):
    path = tmp_path / "morning.csv"
    rows = write(path, town, MORNING_MS, 60)
    env = {"ROADMIRROR_API_KEY": "sesame"}
    with running_server(town_store, tmp_path / "state", "--clock", "manual", env=env) as server:
        with pytest.raises(RoadmirrorError, match="ROADMIRROR_API_KEY"):
            replay(path, server.url)
        assert "Accepted 300, duplicates 0" in replay(path, server.url, key="sesame")
        assert "Accepted 0, duplicates 300" in replay(path, server.url, key="sesame")
        served = server.client.get("/v1/predictions").json()
    assert (served["timestamp"], served["cycle"] >= 12) == ("2026-03-02T07:55:00Z", True)
    engine = Engine(town_model)
    engine.add(rows)
    expected = engine.cycle(int(rows.time_ms.max())).at(0).travel_time_s
    got = [row["travel_time_s"] for row in served["predictions"]]
    np.testing.assert_allclose(got, expected, rtol=2e-3)


def test_fixes_are_replayed_and_matched_slot_by_slot(town, town_store, tmp_path):
    path = tmp_path / "fixes.csv"
    fixes = Fleet(Traffic(town), 20, MORNING_MS).fixes(MORNING_MS + 20 * 60_000, 10_000)
    fixes.sample(fraction=1, shuffle=True, seed=0).rename({"lat": "Latitude"}).write_csv(path)
    with running_server(town_store, tmp_path / "state", "--clock", "manual") as server:
        assert f"Accepted {len(fixes):,}, duplicates 0, rejected 0" in replay(path, server.url)
        served = server.client.get("/v1/predictions").json()
    assert (served["timestamp"], served["cycle"] >= 4) == ("2026-03-02T07:15:00Z", True)
    assert sum(row["observed_age_s"] is not None for row in served["predictions"]) > 10


def test_vehicles_keep_their_ids_and_fixes_all_their_columns(town, tmp_path):
    def read(text):
        path = tmp_path / "rows.csv"
        path.write_text(text)
        return read_recording(path, town, ReadOptions(timezone="UTC"), ReadReport()).table

    observations = read(
        "segment_id,timestamp,speed_kmh,vehicle_id\n"
        "s1,2026-03-02 07:02,30,van 7\ns2,2026-03-02 07:01,30,\ns3,2026-03-02 07:00,30,007\n"
    )
    assert observations["vehicle_id"].to_list() == ["007", None, "van 7"]
    west, south, *_ = town.area
    fixes = read(
        "vehicle_id,timestamp,lat,lon,heading,accuracy,in_traffic,speed_kmh\n"
        f"van 7,2026-03-02 07:00:05,{south},{west},90,8,no,30\n"
    )
    kept = fixes.select("vehicle_id", "timestamp", "heading_deg", "accuracy_m", "in_traffic")
    assert kept.rows() == [("van 7", MORNING_MS + 5000, 90, 8, False)]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("segment_id,length_m\ns1,100\n", "neither observations nor fixes"),
        ("who,when\na,b\n", "(?s)As observations: .*segment_id.*As fixes: .*timestamp"),
        ("vehicle_id,timestamp,lat,lon\n", "has no|no table"),
    ],
)
def test_a_file_of_neither_kind_is_explained(wall_server, tmp_path, text, error):
    (tmp_path / "other.csv").write_text(text)
    with pytest.raises(RoadmirrorError, match=error):
        replay(tmp_path / "other.csv", wall_server.url)


def test_shifted_fixes_cannot_be_sped_up(wall_server, town, tmp_path):
    path = tmp_path / "fixes.csv"
    fixes = Fleet(Traffic(town), 3, MORNING_MS).fixes(MORNING_MS + 2000, 1000)
    fixes.write_csv(path)
    with pytest.raises(RoadmirrorError, match="how fast the vehicles drove"):
        replay(path, wall_server.url, "--shift", "--speed", "60")
    assert f"Accepted {len(fixes)}," in replay(path, wall_server.url, "--shift")


def test_on_the_wall_clock_an_old_file_is_sent_only_if_shifted(wall_server, town, tmp_path):
    path = tmp_path / "old.csv"
    write(path, town, MORNING_MS - 10**11, 60)
    with pytest.raises(RoadmirrorError, match=r"Nothing was sent.*--clock manual.*--shift"):
        replay(path, wall_server.url)
    assert "Accepted 300," in replay(path, wall_server.url, "--shift", "--speed", "3600")


def test_on_the_wall_clock_a_recent_file_goes_as_it_is(wall_server, town, tmp_path):
    path = tmp_path / "recent.csv"
    rows = write(path, town, time.time_ns() // 10**6 - 6 * 3_600_000, 350)
    with pytest.raises(RoadmirrorError, match="--speed needs"):
        replay(path, wall_server.url, "--speed", "2")
    assert "too_late" in replay(path, wall_server.url)
    newest = town.ids[int(rows.segment[rows.time_ms.argmax()])]
    assert wall_server.client.get(f"/v1/predictions/{newest}").json()["observed_age_s"] is not None


def test_a_busy_or_restarting_server_is_tried_again(wall_server, town, monkeypatch):
    faults = [httpx.Response(503), httpx.ConnectError("refused"), httpx.Response(429)]

    class Flaky(httpx.HTTPTransport):
        def handle_request(self, request):
            fault = faults.pop() if faults and request.method == "POST" else None
            if isinstance(fault, Exception):
                raise fault
            return fault or super().handle_request(request)

    monkeypatch.setattr(client, "_RETRY_PAUSE_S", 0)
    with httpx.Client(base_url=wall_server.url, transport=Flaky()) as http:
        server = client.ServerClient(http)
        row = {"segment_id": town.ids[0], "timestamp": server.info.now_ms, "travel_time_s": 77}
        server.send(Recording(pl.DataFrame([row])))
    assert (server.tally.accepted, faults) == (1, [])


def test_a_wrong_address_is_reported(wall_server, tmp_path):
    for url in (f"127.0.0.1:{free_port()}", f"{wall_server.url}/docs", "http://[bad"):
        with pytest.raises(RoadmirrorError, match="--url"):
            replay(tmp_path, url)
