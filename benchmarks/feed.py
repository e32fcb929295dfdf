"""Clients that write to real servers through any fault, and an audit of what they were promised."""

import itertools
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

import httpx
import numpy as np
import polars as pl

from roadmirror.engine.engine import Engine
from roadmirror.log.history import read_history
from roadmirror.model.model import Model
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations
from roadmirror.tables.writing import json_bytes

START_MS = 1_750_053_600_000  # a Monday, 06:00 UTC
_STEP_MS = 100_000
_LATENESS_MS = 1_800_000


def observations_json(observations: Observations, network: Network) -> bytes:
    return json_bytes(observations.table(network))


def served_travel_times(client: httpx.Client) -> np.ndarray:
    table = client.get("/v1/predictions", params={"format": "parquet"}).raise_for_status().content
    return pl.read_parquet(table)["travel_time_s"].to_numpy()


class Audit(NamedTuple):
    acknowledged: int
    sent_again: int  # rows whose first answer never came
    lost: int
    doubled: int
    difference: float  # the largest relative one, from an engine that was never interrupted


class Feed:
    """Simulated observations for servers on a manual clock, which the feed also moves.

    As a real client should, each writer sends a batch until some server acknowledges it, and
    never again. So a lost batch stays lost, and one whose answer was lost arrives twice.
    """

    def __init__(self, model: Model, urls: list[str], writers: int = 4, pause_s: float = 0) -> None:
        self._model, self._urls, self._writers, self._pause_s = model, urls, writers, pause_s
        self._client = httpx.Client(timeout=240, trust_env=False)
        self._finishing, self._abandoned = threading.Event(), threading.Event()
        self._pool = ThreadPoolExecutor(writers + 1)
        self._repeats: list[int] = []
        self.now_ms = START_MS
        self.acknowledged: list[Observations] = []

    def __enter__(self) -> "Feed":
        self._tasks = [self._pool.submit(self._write, seed) for seed in range(self._writers)]
        self._tasks.append(self._pool.submit(self._move_clock))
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
            receipt, attempts = self._post("/v1/observations", seed, content=body)
            if receipt:
                assert receipt["accepted"] + receipt["duplicates"] == len(batch), receipt
                self.acknowledged.append(batch)
                self._repeats.append(len(batch) if attempts > 1 else 0)

    def _move_clock(self) -> None:
        for turn in itertools.count():
            if self._finishing.wait(0.1):
                return
            self._post("/v1/cycles", turn, json={"at": self.now_ms + _STEP_MS})
            self.now_ms += _STEP_MS

    def _post(self, path: str, first_server: int, **body: object) -> tuple[dict | None, int]:
        for attempt in itertools.count():
            url = self._urls[(first_server + attempt) % len(self._urls)]
            try:
                response = self._client.post(url + path, **body)
                if response.status_code not in (429, 503):
                    return response.raise_for_status().json(), attempt + 1
            except httpx.TransportError:
                pass
            if self._abandoned.wait(0.05):
                break
        return None, 0

    def audit(self, state: str, server: httpx.Client) -> Audit:
        """Compare the log and the predictions with what was acknowledged. Call it at the end."""
        server.post("/v1/cycles").raise_for_status()
        sent = Observations.concat(self.acknowledged)
        logged = Counter(_rows(Observations.concat(list(read_history(state, self._model.network)))))
        promised = set(_rows(sent))
        engine = Engine(self._model)
        engine.add(sent)
        expected_s = engine.cycle(self.now_ms).at(0).travel_time_s
        return Audit(
            len(promised),
            sum(self._repeats),
            lost=len(promised - logged.keys()),
            doubled=logged.total() - len(promised & logged.keys()),
            difference=float(np.abs(served_travel_times(server) / expected_s - 1).max()),
        )


def _rows(observations: Observations) -> zip:
    columns = observations.segment, observations.time_ms, observations.travel_time_s
    return zip(*(column.tolist() for column in columns), strict=True)
