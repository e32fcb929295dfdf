"""What only a real process and real sockets show."""

import asyncio
import json
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse

import psutil
import pytest

from roadmirror.api.connection import MAX_HEAD_BYTES
from tests.api.answers import problem
from tests.servers import DEADLINE_S, running_server, wait_until

KEY = {"Authorization": "Bearer open-sesame"}


@pytest.fixture(scope="module")
def server(town_store, tmp_path_factory):
    env = {"ROADMIRROR_MAX_STREAMS": 3, "ROADMIRROR_CLIENT_TIMEOUT_S": 2, "ROADMIRROR_CYCLE_S": 0.2}
    with running_server(town_store, tmp_path_factory.mktemp("state"), env=env) as server:
        yield server


@contextmanager
def sending(server, data):
    """A client that sends those bytes, and reads nothing unless told to."""
    with socket.socket() as line:
        line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        line.settimeout(DEADLINE_S)
        line.connect(("127.0.0.1", server.client.base_url.port))
        line.sendall(data)
        yield line


def answer(line):
    with HTTPResponse(line) as response:
        response.begin()
        return response.status, json.load(response)["code"]


@contextmanager
def events(server):
    with server.client.stream("GET", "/v1/stream") as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        yield (json.loads(line[6:]) for line in response.iter_lines() if line.startswith("data: "))


def stream_status(server):
    with server.client.stream("GET", "/v1/stream") as response:
        return response.status_code


def test_an_observation_reaches_the_stream_and_the_predictions_unasked(server):
    with events(server) as stream:
        first = next(stream)
        server.client.post("/v1/observations", json={"segment_id": "s5", "speed_kmh": 7})
        assert next(stream)["cycle"] > first["cycle"]
    wait_until(lambda: server.client.get("/v1/predictions/s5").json()["observed_age_s"] is not None)
    refusal = server.client.post("/v1/cycles", json={"at": "2030-01-01T00:00:00Z"})
    assert problem(refusal) == (422, "clock_not_manual")


def test_clients_that_never_read_hold_back_nobody_and_their_places_come_free(server):
    with events(server) as stream, ExitStack() as deaf:
        for _ in range(2):
            line = deaf.enter_context(sending(server, b"GET /v1/stream HTTP/1.1\r\n\r\n"))
            assert line.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 200"
        assert problem(server.client.get("/v1/stream")) == (429, "too_many_streams")
        for _ in range(20):
            cycle = server.client.post("/v1/cycles").json()["cycle"]
            assert any(event["cycle"] >= cycle for event in stream)
        deaf.close()
        wait_until(lambda: stream_status(server) == 200)


def test_a_stream_that_fell_behind_skips_to_the_newest_snapshot(client):
    async def scenario():
        stream = client.app.state.broadcast.events()
        await anext(stream)
        cycles = [await asyncio.to_thread(client.app.state.service.cycle) for _ in range(5)]
        assert f"id: {cycles[-1].cycle}\n".encode() in await anext(stream)

    client.portal.call(scenario)


def test_clients_that_stall_are_let_go(server):
    post = b"POST /v1/observations HTTP/1.1\r\nContent-Length: 100\r\n\r\n{"
    downloads = b"GET /docs/static/swagger-ui-bundle.js HTTP/1.1\r\n\r\n" * 20
    with (
        sending(server, b"") as silent,
        sending(server, b"GET /healthz HTTP/1.1\r\nHost: lo") as in_headers,
        sending(server, post) as in_body,
        sending(server, downloads) as deaf,
    ):
        assert answer(in_body) == (408, "request_timeout")
        for line in (silent, in_headers, deaf):
            wait_until(lambda line=line: not is_held_by(server, line))
    assert "Traceback" not in server.log()


def is_held_by(server, line):
    peers = (found.raddr for found in psutil.Process(server.process.pid).net_connections())
    return line.getsockname() in peers


def test_oversized_headers_and_other_protocols_get_a_problem(server):
    with sending(server, b"GET /v1/predictions?ids=".ljust(MAX_HEAD_BYTES, b"a")) as line:
        assert answer(line) == (431, "headers_too_large")
    with sending(server, b"\x16\x03\x01 a TLS greeting") as line:
        assert answer(line) == (400, "bad_request")
    many = server.client.get("/v1/predictions?ids=" + ",".join(["s1"] * 20_000))
    assert len(many.json()["predictions"]) == 1


def test_head_and_an_offer_of_http2_work_as_clients_expect(server):
    head = server.client.head("/v1/network")
    assert (head.headers["etag"], head.content) == (
        server.client.get("/v1/network").headers["etag"],
        b"",
    )
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    row = {"segment_id": "s9", "speed_kmh": 9}
    assert server.client.post("/v1/observations", json=row, headers=offer).json()["accepted"] == 1


def test_a_stated_length_past_the_limit_is_refused_before_the_body_is_sent(server):
    head = b"POST /v1/observations HTTP/1.1\r\nContent-Length: 999999999999\r\n\r\n"
    with sending(server, head) as line:
        assert answer(line) == (413, "too_large")


def test_a_stop_ends_streams_finishes_requests_and_logs_no_key(town_store, tmp_path):
    env = {"ROADMIRROR_API_KEY": "open-sesame", "ROADMIRROR_LOG_LEVEL": "debug"}
    body = b'{"segment_id": "s1", "speed_kmh": 7}'
    head = (
        "POST /v1/observations HTTP/1.1\r\nAuthorization: Bearer open-sesame\r\n"
        f"Expect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    with running_server(town_store, tmp_path, env=env) as server:
        assert server.client.post("/v1/cycles", headers=KEY).is_success
        with events(server) as stream, sending(server, head.encode()) as upload:
            next(stream)
            assert upload.recv(25, socket.MSG_WAITALL) == b"HTTP/1.1 100 Continue\r\n\r\n"
            server.process.send_signal(signal.SIGTERM)
            list(stream)  # raises unless it ends in good order
            upload.sendall(body)
            assert upload.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 200"
        assert server.process.wait(DEADLINE_S) == 0
        entries = [json.loads(line) for line in server.log().splitlines()]
        assert "sesame" not in server.log()
    assert {entry["level"] for entry in entries} <= {"debug", "info"}
    assert any(entry.get("url") == server.url for entry in entries)
    assert any(entry.get("path") == "/v1/observations" for entry in entries)
    assert entries[-1]["message"] == "Stopped"


def test_a_server_that_cannot_start_says_why(server, town_store, tmp_path):
    for flags, remedy in (
        (["--store", tmp_path / "none"], "roadmirror calibrate"),
        (["--store", town_store, "--port", server.client.base_url.port], "--port"),
    ):
        command = [sys.executable, "-m", "roadmirror", "serve", "--state", tmp_path, *flags]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        assert (done.returncode, remedy in done.stderr) == (1, True), done.stderr
        assert "Traceback" not in done.stderr
