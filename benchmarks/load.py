"""Load for the HTTP benchmarks: batches that never repeat, and clients that cost little."""

import time
from collections.abc import Iterator
from contextlib import closing
from datetime import UTC, datetime
from http.client import HTTPConnection
from itertools import count, cycle

import numpy as np
import orjson

from roadmirror.network.segments import Network

BATCH_ROWS = 1_000


def connect(url: str) -> closing[HTTPConnection]:
    return closing(HTTPConnection(url.removeprefix("http://"), timeout=300))


def call(
    server: HTTPConnection, path: str, body: bytes | None = None, headers: dict | None = None
) -> tuple[int, bytes]:
    server.request("GET" if body is None else "POST", path, body, headers or {})
    response = server.getresponse()
    return response.status, response.read()


def template(network: Network, rows: int, rng: np.random.Generator) -> bytes:
    """A JSON body of random readings, for ``filled`` to give a time and vehicles."""
    segments = rng.integers(len(network), size=rows)
    seconds = network.length_m[segments] / rng.uniform(4, 14, rows)
    observations = [
        {
            "segment_id": segment_id,
            "timestamp": f"SECOND.{row % 1000:03}Z",
            "travel_time_s": round(float(seconds[row]), 1),
            "vehicle_id": f"FLEET-{row}",
        }
        for row, segment_id in enumerate(network.ids.gather(segments))
    ]
    return orjson.dumps({"observations": observations})


def filled(body: bytes, fleet: str) -> bytes:
    second = datetime.fromtimestamp(time.time() - 1, UTC).strftime("%Y-%m-%dT%H:%M:%S")
    return body.replace(b"SECOND", second.encode()).replace(b"FLEET", fleet.encode())


def batches(templates: list[bytes], name: str) -> Iterator[bytes]:
    for number, body in zip(count(), cycle(templates)):
        yield filled(body, f"{name}{number}")


def post_for(url: str, bodies: Iterator[bytes], seconds: float) -> int:
    """Post one batch after another, and return the rows acknowledged. Any refusal is an error."""
    end, accepted = time.monotonic() + seconds, 0
    with connect(url) as server:
        while time.monotonic() < end:
            headers = {"Content-Type": "application/json"}
            status, answer = call(server, "/v1/observations", next(bodies), headers)
            if status != 200 or orjson.loads(answer)["accepted"] != BATCH_ROWS:
                raise RuntimeError(f"A batch was not accepted whole: {status} {answer[:300]!r}")
            accepted += BATCH_ROWS
    return accepted


def get_for(url: str, paths: list[str], seconds: float, period_s: float) -> list[float]:
    """Latencies at a fixed rate. Each counts from when it was due, so a stall hides nothing."""
    latencies = []
    started = time.monotonic()
    with connect(url) as server:
        for number, path in zip(range(max(1, round(seconds / period_s))), cycle(paths)):
            due = started + number * period_s
            time.sleep(max(0, due - time.monotonic()))
            status, answer = call(server, path, headers={"Accept-Encoding": "gzip"})
            if status != 200:
                raise RuntimeError(f"GET {path}: {status} {answer[:300]!r}")
            latencies.append(time.monotonic() - due)
    return latencies
