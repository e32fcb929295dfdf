import re

from prometheus_client.parser import text_string_to_metric_families

from roadmirror.engine.engine import Engine
from tests.api.answers import problem


def test_metrics_count_rows_and_requests(client):
    client.post("/v1/observations", json=[{"segment_id": "s1", "speed_kmh": -1}])
    for name in ("s1", "s2", "nowhere"):
        client.get(f"/v1/predictions/{name}")
    families = text_string_to_metric_families(client.get("/metrics").text)
    values = {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}
    assert values["roadmirror_http_requests_total", "/v1/predictions/{segment_id}", "200"] == 2
    assert values["roadmirror_http_requests_total", "/v1/predictions/{segment_id}", "404"] == 1
    assert [v for k, v in values.items() if k[0] == "roadmirror_rows_rejected_total"] == [1]


def test_the_model_shows_the_error_on_each_reading_before_it_was_used(client, town_model, town):
    before = client.get("/v1/predictions/s1").json()["travel_time_s"]
    client.post("/v1/observations", json={"segment_id": "s1", "travel_time_s": before + 20})
    client.post("/v1/cycles")
    model = client.get("/v1/model").json()
    assert (model["live_score"]["observations"], round(model["live_score"]["mae_s"])) == (1, 20)
    assert model["segments"] == len(town)
    assert model.keys() >= town_model.summary.keys()


def test_while_cycles_fail_reads_are_marked_stale_and_the_server_is_not_ready(client, monkeypatch):
    assert client.get("/readyz").json()["status"] == "ready"
    assert client.get("/v1/predictions").json()["stale"] is False
    monkeypatch.setattr(Engine, "cycle", lambda *_: 1 / 0)
    assert problem(client.post("/v1/cycles")) == (503, "cycle_failed")
    assert problem(client.get("/readyz")) == (503, "not_ready")
    assert client.get("/healthz").is_success
    assert client.get("/v1/predictions").json()["stale"] is True
    assert client.get("/v1/predictions/s1").headers["roadmirror-stale"] == "true"


def test_the_docs_page_needs_no_other_host(client):
    page = client.get("/docs").text
    addresses = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", page)
    assert len(addresses) >= 3
    for address in addresses:
        assert re.match("/[^/]", address)
        assert client.get(address).is_success


def test_the_documented_examples_are_taken(client):
    paths = client.get("/openapi.json").json()["paths"]
    for path in ("/v1/observations", "/v1/probes"):
        for kind, content in paths[path]["post"]["requestBody"]["content"].items():
            if example := content.get("example"):
                body = {"content": example} if isinstance(example, str) else {"json": example}
                receipt = client.post(path, headers={"Content-Type": kind}, **body).json()
                assert receipt["accepted"] + receipt["duplicates"] == 2, receipt
