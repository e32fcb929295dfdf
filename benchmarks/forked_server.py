"""A real server that is forked with its libraries loaded, which saves most of the time of a start.

The parent has opened no model and no log, so each server still recovers from the disk alone.
"""

import multiprocessing
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import httpx
import numba

from roadmirror.api.server import run
from roadmirror.api.settings import load_settings
from roadmirror.service.service import Service
from tests.servers import DEADLINE_S, wait_until

numba.njit(lambda: 0)()  # Numba loads the rest of itself at its first call


class ForkedServer(NamedTuple):
    process: multiprocessing.process.BaseProcess
    client: httpx.Client

    def kill(self) -> None:
        self.process.kill()
        self.process.join()

    def answers(self) -> bool:
        assert self.process.is_alive(), "The server has stopped."
        with suppress(httpx.TransportError):
            return self.client.get("/healthz").is_success
        return False


def _serve(options: dict[str, object]) -> None:
    settings = load_settings(**options)
    run(settings, Service(settings))


@contextmanager
def forked_server(store: Path, state: str, port: int, **settings: object) -> Iterator[ForkedServer]:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "benchmarks.feed", "tests.databases"])
    options = {"store": store, "state": state, "port": port, "log_level": "warning", **settings}
    url = f"http://127.0.0.1:{port}"
    with httpx.Client(base_url=url, timeout=DEADLINE_S, trust_env=False) as client:
        server = ForkedServer(context.Process(target=_serve, args=(options,)), client)
        server.process.start()
        try:
            wait_until(server.answers)
            yield server
        finally:
            server.kill()
