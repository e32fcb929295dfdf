"""How long two real replicas take to recover, on a real primary and a synchronous standby.

Clients write throughout, and at the end the promoted standby's log is audited.
"""

import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from benchmarks.crash import TOLERANCE, leads
from benchmarks.feed import Feed
from benchmarks.report import print_table
from roadmirror.calibration.pipeline import calibrate
from roadmirror.model.store import ModelStore
from roadmirror.simulation.city import grid_city
from tests.databases import find_binaries, primary_and_standby
from tests.servers import Server, running, wait_until

WRITES_LIMIT_S = 10
HANDOVER_LIMIT_S = 30

# The real command, but SIGUSR1 makes its cycles raise, and SIGUSR2 hang, until SIGHUP.
_FAULTY = """
import signal, time
from roadmirror.cli import main
from roadmirror.engine.engine import Engine

cycle, signals = Engine.cycle, [signal.SIGHUP]
for each in (signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP):
    signal.signal(each, lambda number, _: signals.append(number))

def faulty(*arguments):
    while signals[-1] == signal.SIGUSR2:
        time.sleep(0.1)
    assert signals[-1] != signal.SIGUSR1
    return cycle(*arguments)

Engine.cycle = faulty
main()
"""


def _seconds_until(condition: Callable[[], object]) -> float:
    start_s = time.monotonic()
    wait_until(condition)
    return time.monotonic() - start_s


def _writes_resume_s(servers: list[Server]) -> float:
    """Until each replica has committed something again."""

    def commits(server: Server) -> bool:
        closure = {"segment_ids": ["s2"], "until": "2036-01-01T00:00:00Z"}
        return server.client.post("/v1/closures", json=closure).is_success

    return _seconds_until(lambda: all(map(commits, servers)))


def _handover_s(servers: list[Server], fault: int, cure: int) -> float:
    """From the leader's fault until the other leads and has published a cycle."""
    [leader] = wait_until(lambda: [server for server in servers if leads(server)])
    [other] = (server for server in servers if server is not leader)
    leader.process.send_signal(fault)
    try:
        return _seconds_until(lambda: leads(other) and other.client.post("/v1/cycles").is_success)
    finally:
        leader.process.send_signal(cure)


def main() -> None:
    binaries, rows = find_binaries() or sys.exit("Install PostgreSQL's server first."), []
    with ExitStack() as stack:
        store = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ModelStore(store).save(calibrate(grid_city(2_000), None, "UTC"))
        primary, standby = stack.enter_context(primary_and_standby(binaries))
        state = standby.address_with(primary, primary.address())
        flags = ("serve", "--store", store, "--state", state, "--clock", "manual")
        command = (sys.executable, "-c", _FAULTY)
        servers = [stack.enter_context(running(*flags, command=command)) for _ in range(2)]
        with Feed(store, [server.url for server in servers], pause_s=0.05) as feed:
            for name, fault, cure in (
                ("The leader's cycles raise", signal.SIGUSR1, signal.SIGHUP),
                ("The leader's cycle hangs", signal.SIGUSR2, signal.SIGHUP),
                ("The leader's process is frozen", signal.SIGSTOP, signal.SIGCONT),
            ):
                feed.wait_for_progress()
                rows.append((name, _handover_s(servers, fault, cure), HANDOVER_LIMIT_S))
                wait_until(lambda: all(each.client.get("/readyz").is_success for each in servers))
            feed.wait_for_progress()
            with primary.away():
                time.sleep(5)
            rows.append(("The primary is restarted", _writes_resume_s(servers), WRITES_LIMIT_S))
            feed.wait_for_progress()
            primary.crash()
            time.sleep(5)
            standby.run("SELECT pg_promote()")
            rows.append(("The standby is promoted", _writes_resume_s(servers), WRITES_LIMIT_S))
            feed.wait_for_progress()
        audit = feed.audit(standby.address(), servers[0].client)
    print_table(
        f"{audit.acknowledged:,} observations, {audit.lost} lost, {audit.doubled} stored twice",
        ["Event", "Recovery (s)", "Limit (s)"],
        [(name, f"{took_s:.1f}", limit_s) for name, took_s, limit_s in rows],
    )
    if audit.lost or audit.doubled or audit.difference > TOLERANCE:
        sys.exit("The audit failed.")
    if any(took_s > limit_s for _, took_s, limit_s in rows):
        sys.exit("A recovery took too long.")


if __name__ == "__main__":
    main()
