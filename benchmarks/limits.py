"""Input at ten times each limit, and how cost grows with input below the limits.

The server runs under a cap on its data segment (Linux), so that a refusal which first swallowed
the input would fail. The limits are the defaults, but for the rate: one Python client cannot send
ten times the default.
"""

import argparse
import gzip
import resource
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from http.client import HTTPResponse
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import orjson

from benchmarks import load
from benchmarks.report import median_seconds, print_table
from roadmirror.api.connection import MAX_HEAD_BYTES
from roadmirror.api.middleware.load import BURST_S
from roadmirror.api.settings import MIB, ServerSettings
from roadmirror.calibration.pipeline import calibrate
from roadmirror.model.store import ModelStore
from roadmirror.network.segments import Network
from roadmirror.simulation.city import grid_city
from roadmirror.tables.records import MAX_DEPTH
from tests.servers import Server, running_server

HEADROOM_MB = 256
LOW_RATE = 20


def post(body: bytes, *headers: str) -> bytes:
    lines = ["POST /v1/observations HTTP/1.1", *(headers or [f"Content-Length: {len(body)}"])]
    return "\r\n".join([*lines, "", ""]).encode() + body


def oversized(limits: ServerSettings) -> Iterator[tuple[str, bytes]]:
    large = bytes(10 * limits.max_body_bytes)
    yield "Body, length stated", post(large)
    yield (
        "Body, chunked",
        post(b"%x\r\n%b\r\n0\r\n\r\n" % (len(large), large), "Transfer-Encoding: chunked"),
    )
    yield "Body, once decompressed", post(gzip.compress(large))
    rows = 10 * limits.max_rows
    yield "Rows, CSV", post(b"segment_id,speed_kmh\n" + b"s1,30\n" * rows)
    yield "Rows, JSON", post(b"[" + b",".join([b'{"id":1}'] * rows) + b"]")
    yield "Rows, JSON Lines", post(b'{"id":1}\n' * rows)
    yield "Nesting", post(b"[" * 10 * MAX_DEPTH + b"]" * 10 * MAX_DEPTH)
    yield "URL and headers", b"GET /?" + b"a" * 10 * MAX_HEAD_BYTES + b" HTTP/1.1\r\n\r\n"


def send(server: Server, request: bytes) -> socket.socket:
    line = socket.create_connection(("127.0.0.1", urlsplit(server.url).port), timeout=30)
    with suppress(ConnectionError):  # refused before it was all sent
        line.sendall(request)
    return line


def answer(line: socket.socket) -> str:
    with HTTPResponse(line) as response:
        response.begin()
        code = orjson.loads(response.read())["code"] if response.status >= 400 else ""
        return f"{response.status} {code}".strip()


def one_by_one(server: Server, name: str, request: bytes, times: int = 1) -> list[str]:
    """Repeat a request, leaving those that were admitted open. The time is the slowest refusal."""
    answers, slowest_s = Counter[str](), 0.0
    with ExitStack() as admitted:
        for _ in range(times):
            started = time.perf_counter()
            line = admitted.enter_context(send(server, request))
            answers[said := answer(line)] += 1
            if int(said[:3]) >= 400:
                slowest_s = max(slowest_s, time.perf_counter() - started)
                line.close()
    summary = ", ".join(f"{count:,} × {said}" for said, count in answers.items())
    return [name, summary, f"{1000 * slowest_s:.0f}", f"{server.peak_memory_mb():.0f}"]


def crowded(server: Server, limits: ServerSettings) -> list[str]:
    """Uploads that never finish take every place, and nine times as many requests follow."""
    with ExitStack() as stuck:
        for _ in range(limits.max_open_requests):
            line = stuck.enter_context(
                send(server, post(b"", "Content-Length: 9", "Expect: 100-continue"))
            )
            line.recv(100)
        request = b"GET /v1/model HTTP/1.1\r\n\r\n"
        return one_by_one(server, "Open requests", request, 9 * limits.max_open_requests)


def cap_memory(server: Server) -> None:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    cap = 1024 * int(status.split("VmData:")[1].split()[0]) + HEADROOM_MB * MIB
    resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (cap, cap))


def growth(server: Server, network: Network) -> list[list[str]]:
    rows, before_s = [], None
    with load.connect(server.url) as connection:
        for size in (1_000, 10_000, 100_000):
            bodies = load.batches(
                [load.template(network, size, np.random.default_rng(0))], f"{size}-"
            )
            ready = [next(bodies) for _ in range(6)]

            def accept(ready: list[bytes] = ready, size: int = size) -> None:
                _, receipt = load.call(connection, "/v1/observations", ready.pop())
                assert orjson.loads(receipt).get("accepted") == size, receipt[:300]

            seconds = median_seconds(accept, 5)
            ratio = f"{seconds / before_s:.1f}" if before_s else ""
            rows.append([f"{size:,}", f"{1000 * seconds:.1f}", ratio])
            before_s = seconds
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=10_000)
    network = grid_city(parser.parse_args().segments)
    limits = ServerSettings.model_construct()
    with tempfile.TemporaryDirectory() as folder:
        store, state = Path(folder, "store"), Path(folder, "state")
        ModelStore(store).save(calibrate(network, None, "UTC"))
        with running_server(store, state) as server:
            server.client.post("/v1/observations", content="segment_id,speed_kmh\ns1,30")
            server.client.post("/v1/cycles")
            cap_memory(server)
            rows = [["None", "", "", f"{server.peak_memory_mb():.0f}"]]
            rows += [one_by_one(server, name, request) for name, request in oversized(limits)]
            stream = b"GET /v1/stream HTTP/1.1\r\n\r\n"
            rows.append(one_by_one(server, "Streams", stream, 10 * limits.max_streams))
            rows.append(crowded(server, limits))
            server.client.get("/readyz").raise_for_status()
        with running_server(
            store, state, env={"ROADMIRROR_MAX_REQUESTS_PER_S": LOW_RATE}
        ) as server:
            name, request = f"Rate, set to {LOW_RATE} a second", b"GET /v1/model HTTP/1.1\r\n\r\n"
            cap_memory(server)
            rows.append(one_by_one(server, name, request, 10 * LOW_RATE * BURST_S))
            header = ["Limit", "Answers", "Slowest refusal ms", "Peak memory so far MB"]
            print_table(f"Ten times each limit, with {HEADROOM_MB} MB to spare", header, rows)
        with running_server(store, state) as server:
            header = ["Rows in a request", "ms", "Against a tenth as many"]
            print_table("Below the limits", header, growth(server, network))


if __name__ == "__main__":
    main()
