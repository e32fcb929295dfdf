import pytest

from roadmirror.api.server import check_exposure
from roadmirror.api.settings import load_settings
from roadmirror.errors import InputError
from tests.api.answers import problem

ROW = {"segment_id": "s1", "travel_time_s": 90}
KEY = {"Authorization": "Bearer sesame"}
QUESTION = {"segment_ids": ["s1"]}


def test_with_a_key_every_change_needs_it_and_reads_do_not(serve):
    client = serve(api_key="sesame")
    for path in ("/v1/observations", "/v1/probes", "/v1/cycles"):
        for wrong in ("", "sesame", "Basic sesame", "Bearer sesam", "Bearer sesame1", "Bearer é"):
            refusal = client.post(path, json=ROW, headers={"Authorization": wrong.encode()})
            assert problem(refusal) == (401, "unauthorized")
            assert refusal.headers["www-authenticate"] == "Bearer"
    assert client.post("/v1/observations", json=ROW, headers=KEY).json()["accepted"] == 1
    assert client.get("/v1/predictions", headers={"Host": "traffic.example.org"}).is_success
    assert client.post("/v1/routes", json=QUESTION).is_success


def test_guarded_reads_leave_open_only_what_holds_no_data(serve):
    client = serve(api_key="sesame", guard_reads=True)
    for path in ("/v1/predictions", "/v1/network", "/v1/model", "/metrics", "/map/speeds"):
        assert problem(client.get(path)) == (401, "unauthorized")
        assert client.get(path, headers=KEY).is_success
    assert client.get("/v1/stream").status_code == 401
    assert client.post("/v1/routes", json=QUESTION).status_code == 401
    for path in ("/", "/docs", "/openapi.json", "/healthz", "/readyz"):
        assert client.get(path).is_success


def test_another_sites_page_cannot_post(client):
    def post(headers):
        return client.post(
            "/v1/observations", json=ROW, headers={"Host": "localhost:8000"} | headers
        )

    for foreign in (
        {"Origin": "https://other.example"},
        {"Origin": "http://localhost:3000"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site", "Origin": "http://localhost:3000"},
    ):
        assert problem(post(foreign)) == (403, "cross_site")
    assert post({"Origin": "http://localhost:8000"}).json()["accepted"] == 1
    assert post({"Sec-Fetch-Site": "same-origin", "Origin": "https://via-proxy.example"}).is_success


def test_a_rebound_name_can_neither_post_nor_read(serve):
    client = serve(allowed_hosts="Traffic.example.org, other.example.org")
    rebound = {"Host": "rebound.example:8000", "Origin": "http://rebound.example:8000"}
    assert problem(client.post("/v1/cycles", headers=rebound)) == (403, "unknown_host")
    for host in ("rebound.example", "127.0.0.1.rebound.example", "localhost.rebound.example"):
        assert problem(client.get("/v1/model", headers={"Host": host})) == (403, "unknown_host")
    for host in (
        "localhost",
        "127.0.0.1:8000",
        "[::1]:80",
        "replica-1:8000",
        "traffic.example.ORG",
    ):
        assert client.get("/v1/model", headers={"Host": host}).is_success


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "192.0.2.1"])
def test_listening_beyond_loopback_takes_a_key_or_the_flag(address):
    check_exposure(load_settings().host, load_settings())
    check_exposure(address, load_settings(api_key="sesame"))
    check_exposure(address, load_settings(allow_keyless=True))
    with pytest.raises(InputError, match="ROADMIRROR_API_KEY"):
        check_exposure(address, load_settings(api_key=None))


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("API_KEY", "open sesame"),
        ("READ_KEY", "lonely"),
        ("ROOT_PATH", "/v1/x"),
        ("ROOT_PATH", "/a?b"),
        ("CORS_ORIGINS", "maps.example"),
        ("CORS_ORIGINS", "https://maps.example/page"),
        ("PORT", "70000"),
        ("MAX_ROWS", "many"),
        ("GUARD_READS", "true"),
    ],
)
def test_a_wrong_setting_is_named_but_not_quoted(monkeypatch, variable, value):
    monkeypatch.setenv(f"ROADMIRROR_{variable}", value)
    with pytest.raises(InputError, match=f"ROADMIRROR_{variable}") as error:
        load_settings()
    assert value not in str(error.value)


@pytest.mark.parametrize("prefix", ["", "/traffic"])
def test_the_read_key_guards_and_opens_the_reads_and_nothing_else(serve, prefix):
    client = serve(api_key="sesame", read_key="barley", root_path=prefix)
    reader = {"Authorization": "Bearer barley"}
    for path in ("/v1/predictions", "/metrics", "/map/speeds"):
        assert problem(client.get(prefix + path)) == (401, "unauthorized")
        assert client.get(prefix + path, headers=reader).is_success
        assert client.get(prefix + path, headers=KEY).is_success
    assert client.post(f"{prefix}/v1/routes", json=QUESTION, headers=reader).is_success
    path, batch = f"{prefix}/v1/routes/batch", {"routes": [QUESTION]}
    assert problem(client.post(path, json=batch)) == (401, "unauthorized")
    assert client.post(path, json=batch, headers=reader).is_success
    for path in ("/v1/observations", "/v1/probes", "/v1/cycles"):
        assert problem(client.post(prefix + path, json=ROW, headers=reader)) == (
            401,
            "unauthorized",
        )


def test_the_read_key_cannot_be_the_api_key():
    with pytest.raises(InputError, match="a different key"):
        load_settings(api_key="sesame", read_key="sesame")
