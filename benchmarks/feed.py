"""Clients that write to real servers through any fault, and an audit of what they were promised."""

import itertools
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import httpx
import numpy as np
import polars as pl

from roadmirror.engine.engine import Engine
from roadmirror.log.past_observations import read_history
from roadmirror.model.store import ModelStore
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations
from roadmirror.service.service import Service
from roadmirror.service.settings import Settings
from roadmirror.simulation.traffic import Traffic
from roadmirror.simulation.vehicles import Fleet
from roadmirror.tables.writing import json_bytes

START_MS = 1_750_053_600_000  # a Monday, 06:00 UTC
_STEP_MS = 100_000
_LATENESS_MS = 1_800_000
_VEHICLES = 10


def observations_json(observations: Observations, network: Network) -> bytes:
    return json_bytes(observations.table(network))


def served_travel_times(client: httpx.Client) -> np.ndarray:
    table = client.get("/v1/predictions", params={"format": "parquet"}).raise_for_status().content
    return pl.read_parquet(table)["travel_time_s"].to_numpy()


class Audit(NamedTuple):
    acknowledged: int
    sent_again: int  # rows whose first answer never came
    fixes: int
    closures: int  # made or lifted
    lost: int  # observations, travel times that the fixes should have given, and closures
    doubled: int
    difference: float  # the largest relative one, from an engine that was never interrupted


class Feed:
    """Simulated observations, fixes and closures for servers on a manual clock, which it moves.

    As a real client should, each writer sends a batch until some server acknowledges it, and
    never again. So a lost batch stays lost, and one whose answer was lost arrives twice.
    """

    def __init__(self, store: Path, urls: list[str], writers: int = 4, pause_s: float = 0) -> None:
        self._store, self._model = store, ModelStore(store).load()
        self._urls, self._writers, self._pause_s = urls, writers, pause_s
        self._client = httpx.Client(timeout=240, trust_env=False)
        self._finishing, self._abandoned = threading.Event(), threading.Event()
        self._pool = ThreadPoolExecutor(writers + 2)
        self._repeats: list[int] = []
        self._fixes: list[tuple[bytes, int]] = []  # each body, and the time of the next cycle
        self._closures: dict[str, bool] = {}  # by id, whether it should be in force
        self.now_ms = START_MS
        self.acknowledged: list[Observations] = []

    def __enter__(self) -> "Feed":
        self._tasks = [self._pool.submit(self._write, seed) for seed in range(self._writers)]
        self._tasks.append(self._pool.submit(self._drive))
        self._tasks.append(self._pool.submit(self._close_roads))
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._finishing.set()
        if failure:
            self._abandoned.set()
        with closing(self._client), self._pool:
            for task in self._tasks:
                task.result()

    def wait_for_progress(self, batches: int = 8) -> None:
        """Until more batches are acknowledged and a cycle that began after this call is served."""
        count, time_ms = len(self.acknowledged) + batches, self.now_ms + 2 * _STEP_MS
        deadline_s = time.monotonic() + 240
        while len(self.acknowledged) < count or self.now_ms < time_ms:
            for task in self._tasks:
                if task.done():
                    task.result()
            if time.monotonic() > deadline_s:
                raise TimeoutError("The servers made no progress.")
            time.sleep(0.01)

    def _write(self, seed: int) -> None:
        rng, network = np.random.default_rng(seed), self._model.network
        while not self._finishing.wait(self._pause_s):
            segment = rng.integers(len(network), size=rng.choice([1, 20, 1000]))
            factor = rng.uniform(1, 3, len(segment))
            batch = Observations.of(
                segment,
                self.now_ms - rng.integers(_LATENESS_MS, size=len(segment)),
                np.ceil(self._model.free_flow_s[segment] * factor * 64) / 64,  # exact as text
            )
            body = observations_json(batch, network)
            receipt, attempts = self._send("POST", "/v1/observations", seed, content=body)
            if receipt:
                assert receipt["accepted"] + receipt["duplicates"] == len(batch), receipt
                self.acknowledged.append(batch)
                self._repeats.append(len(batch) if attempts > 1 else 0)

    def _drive(self) -> None:
        """Post a fleet's next fixes, then move the clock past them."""
        fleet = Fleet(Traffic(self._model.network), _VEHICLES, START_MS)
        for turn in itertools.count():
            if self._finishing.wait(0.1):
                return
            at_ms = self.now_ms + _STEP_MS
            body = json_bytes(fleet.fixes(at_ms, period_ms=15_000))
            self._send("POST", "/v1/probes", turn, content=body)
            self._fixes.append((body, at_ms))
            self._send("POST", "/v1/cycles", turn, json={"at": at_ms})
            self.now_ms = at_ms

    def _close_roads(self) -> None:
        """Every other closure is lifted at once. One whose answer was lost may stand twice."""
        closure = {"segment_ids": [self._model.network.ids[0]], "until": "2036-01-01T00:00:00Z"}
        for turn in itertools.count():
            if self._finishing.wait(0.1):
                return
            made, _ = self._send("POST", "/v1/closures", turn, json=closure)
            if made:
                self._closures[made["id"]] = turn % 2 == 0
                if turn % 2:
                    self._send("DELETE", f"/v1/closures/{made['id']}", turn)

    def _send(
        self, method: str, path: str, first_server: int, **body: object
    ) -> tuple[dict | None, int]:
        for attempt in itertools.count():
            url = self._urls[(first_server + attempt) % len(self._urls)]
            try:
                response = self._client.request(method, url + path, **body)
                if response.status_code == 204 or (response.status_code == 404 and attempt):
                    return {}, attempt + 1  # lifted, perhaps by the attempt that got no answer
                if response.status_code not in (429, 503):
                    return response.raise_for_status().json(), attempt + 1
            except httpx.TransportError:
                pass
            if self._abandoned.wait(0.05):
                break
        return None, 0

    def audit(self, state: str, server: httpx.Client) -> Audit:
        """Compare the log and the answers with what was acknowledged. Call it at the end."""
        server.post("/v1/cycles").raise_for_status()
        logged = Observations.concat(list(read_history(state, self._model.network)))
        sent = Observations.concat(self.acknowledged)
        traversals, fixes = self._match_without_a_fault()
        promised, found = {*_rows(sent), *_rows(traversals)}, Counter(_rows(logged))
        in_force = {closure["id"] for closure in server.get("/v1/closures").json()["closures"]}
        undone = sum((name in in_force) != stands for name, stands in self._closures.items())
        engine = Engine(self._model)
        engine.add(logged)
        expected_s = engine.cycle(self.now_ms).at(0).travel_time_s
        return Audit(
            len(set(_rows(sent))),
            sum(self._repeats),
            fixes,
            sum(2 - stands for stands in self._closures.values()),
            lost=len(promised - found.keys()) + undone,
            doubled=found.total() - len(promised & found.keys()),
            difference=float(np.abs(served_travel_times(server) / expected_s - 1).max()),
        )

    def _match_without_a_fault(self) -> tuple[Observations, int]:
        """What a service that is never interrupted makes of the fixes, and how many they were."""
        fixes = 0
        with tempfile.TemporaryDirectory() as state:
            with Service(Settings(store=self._store, state=state, clock="manual")) as service:
                for body, at_ms in self._fixes:
                    fixes += service.add_fixes(body, "", max_rows=len(body)).accepted
                    service.cycle(at_ms)
            return Observations.concat(list(read_history(state, self._model.network))), fixes


def _rows(observations: Observations) -> zip:
    columns = observations.segment, observations.time_ms, observations.travel_time_s
    return zip(*(column.tolist() for column in columns), strict=True)
