import gzip
import json

import pytest

from roadmirror.service.service import Service
from tests.api.answers import problem

ROW = {"segment_id": "s1", "travel_time_s": 90.0}
CSV = b"segment_id,travel_time_s\ns1,90\n"
CURL = "application/x-www-form-urlencoded"


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        (json.dumps({"observations": [ROW]}), {"Content-Type": "application/json"}),
        (json.dumps([ROW]), {"Content-Type": CURL}),
        (json.dumps(ROW), {}),
        (json.dumps(ROW) + "\n", {"Content-Type": "application/x-ndjson"}),
        (CSV, {"Content-Type": "text/csv"}),
        (CSV, {"Content-Type": CURL}),
        (CSV.decode().encode("utf-16-le"), {"Content-Type": "text/plain; charset=utf-16-le"}),
        (gzip.compress(CSV), {"Content-Encoding": "gzip"}),
        (gzip.compress(CSV), {"Content-Type": "application/gzip"}),
        (gzip.compress(CSV[:9]) + gzip.compress(CSV[9:]), {"Content-Encoding": "gzip"}),
    ],
    ids=range(10),
)
def test_each_form_of_a_reading_shows_in_the_predictions(client, body, headers):
    receipt = client.post("/v1/observations", content=body, headers=headers)
    assert receipt.json() == {"accepted": 1, "duplicates": 0, "rejected": []}
    client.post("/v1/cycles")
    row = client.get("/v1/predictions/s1").json()
    assert (row["source"], row["travel_time_s"]) == ("observed", pytest.approx(90, abs=0.01))


def test_a_bad_row_is_rejected_alone_and_only_all_bad_rows_give_422(client):
    bad = {"segment_id": "nowhere", "travel_time_s": 9}
    mixed = client.post("/v1/observations", json=[ROW, bad, ROW])
    assert (mixed.status_code, mixed.json()["accepted"], mixed.json()["duplicates"]) == (200, 1, 1)
    (rejected,) = mixed.json()["rejected"]
    assert (rejected["index"], rejected["code"]) == (1, "unknown_segment")
    assert "nowhere" in rejected["message"]

    all_bad = client.post("/v1/observations", json=[bad])
    assert all_bad.status_code == 422
    assert all_bad.json() == {"accepted": 0, "duplicates": 0, "rejected": [rejected | {"index": 0}]}
    assert client.post("/v1/observations", json=[ROW, bad]).status_code == 200
    assert client.post("/v1/observations", json=[]).status_code == 200


def test_the_query_settles_what_the_body_leaves_open(client):
    body = "segment_id,speed,timestamp\ns1,10,2026-03-02 08:41\n"
    assert client.post("/v1/observations", content=body).status_code == 422
    assert problem(client.post("/v1/observations?speed_unit=knots", content=body))[0] == 422
    options = {"speed_unit": "mps", "timezone": "Europe/Paris"}
    assert client.post("/v1/observations", content=body, params=options).json()["accepted"] == 1
    client.post("/v1/cycles")
    row = client.get("/v1/predictions/s1").json()
    assert (row["speed_kmh"], row["observed_age_s"]) == (pytest.approx(36, abs=0.01), 60)


@pytest.mark.parametrize(
    ("body", "headers", "expected"),
    [
        (b'{"observations": [', {}, (422, "bad_json")),
        (b"", {}, (422, "empty_body")),
        (CSV, {"Content-Type": "image/png"}, (415, "unsupported_media_type")),
        (CSV, {"Content-Encoding": "br"}, (415, "unsupported_media_type")),
        (CSV, {"Content-Encoding": "gzip"}, (400, "bad_compression")),
        (gzip.compress(CSV)[:-4], {"Content-Encoding": "gzip"}, (400, "bad_compression")),
    ],
    ids=range(6),
)
def test_a_body_that_cannot_be_read_is_a_problem(client, body, headers, expected):
    assert problem(client.post("/v1/observations", content=body, headers=headers)) == expected


def test_fixes_get_a_receipt_too(client, town):
    west, south, *_ = town.bounds[0].tolist()
    fix = {"vehicle_id": "bus", "timestamp": "2026-03-02T07:41:00Z", "lat": south, "lon": west}
    receipt = client.post("/v1/probes", json={"probes": [fix, fix, fix | {"lat": 0, "lon": 0}]})
    assert (receipt.json()["accepted"], receipt.json()["duplicates"]) == (1, 1)
    assert [row["index"] for row in receipt.json()["rejected"]] == [2]


def test_an_observation_waits_until_the_manual_clock_reaches_it(client):
    client.post("/v1/observations", json=ROW | {"timestamp": "2026-03-02T08:01:00Z"})
    assert client.post("/v1/cycles").json()["coverage"] == 0
    at = '{"at": "2026-03-02T08:02:00Z"}'
    cycle = client.post("/v1/cycles", content=at, headers={"Content-Type": CURL}).json()
    assert (cycle["timestamp"], cycle["coverage"] > 0) == ("2026-03-02T08:00:00Z", True)
    assert client.get("/v1/predictions").json()["cycle"] == cycle["cycle"]
    assert client.get("/v1/model").json()["clock"] == {
        "kind": "manual",
        "time": "2026-03-02T08:02:00Z",
    }


@pytest.mark.parametrize(
    ("body", "code"),
    [
        ({"at": "2026-03-01T00:00:00Z"}, "clock_backwards"),
        ({"at": "soon"}, "bad_time"),
        ({"time": "2026-03-03T00:00:00Z"}, "bad_input"),
    ],
)
def test_a_wrong_time_for_the_clock_is_refused(client, body, code):
    assert problem(client.post("/v1/cycles", json=body)) == (422, code)


def test_a_fault_of_ours_shows_the_client_nothing_of_it(client, monkeypatch):
    def fail(*_, **__):
        raise ValueError("a secret")

    monkeypatch.setattr(Service, "add_observations", fail)
    response = client.post("/v1/observations", json=ROW)
    assert problem(response) == (500, "error")
    assert "secret" not in response.text
