"""Real ``roadmirror`` servers in their own processes, on free loopback ports."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

# Generous, since a first start compiles the kernels and the machine may be busy.
DEADLINE_S = 240


@dataclass
class Server:
    url: str
    client: httpx.Client
    process: subprocess.Popen
    log_path: Path

    def log(self):
        """All that the process has printed."""
        return self.log_path.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def peak_memory_mb(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024

    def answers(self):
        assert self.process.poll() is None, f"The server has stopped:\n{self.log()}"
        try:
            return self.client.get("/healthz").is_success
        except httpx.TransportError:
            return False


def wait_until(condition, deadline_s=DEADLINE_S):
    """Poll until ``condition()`` is true, and return its value."""
    end = time.monotonic() + deadline_s
    while not (value := condition()):
        assert time.monotonic() < end, f"Still not true after {deadline_s} s: {condition}"
        time.sleep(0.05)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def running(*arguments, env=None, port=None, command=(sys.executable, "-m", "roadmirror")):
    """Run a command that takes ``--port``, from when it answers until the block ends."""
    port = port or free_port()
    url = f"http://127.0.0.1:{port}"
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("ROADMIRROR_")}
    with (
        tempfile.NamedTemporaryFile(suffix=".log") as log,
        httpx.Client(base_url=url, timeout=DEADLINE_S, trust_env=False) as client,
    ):
        process = subprocess.Popen(
            [*command, *map(str, arguments), "--port", str(port)],
            env=inherited | {name: str(value) for name, value in (env or {}).items()},
            stdout=log,
            stderr=log,
        )
        server = Server(url, client, process, Path(log.name))
        try:
            wait_until(server.answers)
            yield server
        finally:
            process.terminate()
            try:
                process.wait(DEADLINE_S)
            finally:
                server.kill()


def running_server(store, state, *flags, env=None, port=None):
    """``roadmirror serve`` on a model store and a state folder or database."""
    return running("serve", "--store", store, "--state", state, *flags, env=env, port=port)
