"""Kill real servers with SIGKILL under concurrent writes, then audit the log and the predictions.

Alone, the server is killed and started again on its SQLite log. With --replicas, two servers share
a scratch PostgreSQL: the leader is killed each time, and at the end the database crashes too.
"""

import argparse
import random
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks.feed import Audit, Feed
from benchmarks.forked_server import forked_server
from benchmarks.report import print_table
from roadmirror.calibration.pipeline import calibrate
from roadmirror.model.store import ModelStore
from roadmirror.simulation.city import grid_city
from tests.databases import Postgres, find_binaries, running_postgres
from tests.servers import Server, free_port, running_server, wait_until

TOLERANCE = 1e-3
_PAUSE_S = 0.05
_LATE_WINDOW_MIN = 40  # just over the feed's lateness, so that slots are sealed all along


def kill_alone(store: Path, state: str, kills: int) -> Audit:
    port, rng = free_port(), random.Random(0)
    feed = Feed(store, [f"http://127.0.0.1:{port}"], pause_s=_PAUSE_S)
    with ExitStack() as servers:
        with feed:
            for life in range(kills + 1):
                servers.close()
                server = servers.enter_context(
                    forked_server(
                        store, state, port, clock="manual", late_window_min=_LATE_WINDOW_MIN
                    )
                )
                feed.wait_for_progress()
                if life < kills:
                    time.sleep(rng.uniform(0, 0.2))
                    server.kill()
                    print(f"{life + 1} kills", end="\r", file=sys.stderr)
        return feed.audit(state, server.client)


def kill_leaders(store: Path, postgres: Postgres, kills: int) -> tuple[list[Audit], list[float]]:
    """Each replica's audit, and the seconds from each kill to the survivor's first own cycle."""
    state, ports, takeovers_s = postgres.new_database(), [free_port(), free_port()], []
    urls = [f"http://127.0.0.1:{port}" for port in ports]
    feed = Feed(store, urls, pause_s=_PAUSE_S)
    with ExitStack() as stack:
        servers = [_serve(stack, store, state, port) for port in ports]
        with feed:
            for _ in range(kills):
                feed.wait_for_progress()
                leader = wait_until(lambda: [s for s in servers if leads(s)])[0]
                place = servers.index(leader)
                takeovers_s.append(_take_over(leader, servers[1 - place]))
                servers[place] = _serve(stack, store, state, ports[place])
            feed.wait_for_progress()
            with postgres.away():
                time.sleep(1)
            feed.wait_for_progress()
        return [feed.audit(state, server.client) for server in servers], takeovers_s


def leads(server: Server) -> bool:
    return "roadmirror_leader 1.0" in server.client.get("/metrics").text


def _take_over(leader: Server, survivor: Server) -> float:
    leader.kill()
    killed_s = time.monotonic()
    wait_until(lambda: survivor.client.post("/v1/cycles").is_success)
    return time.monotonic() - killed_s


def _serve(stack: ExitStack, store: Path, state: str, port: int) -> Server:
    return stack.enter_context(running_server(store, state, "--clock", "manual", port=port))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=5_000)
    parser.add_argument("--kills", type=int, default=300)
    parser.add_argument("--replicas", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "models")
        ModelStore(store).save(calibrate(grid_city(arguments.segments), None, "UTC"))
        if arguments.replicas:
            binaries = find_binaries() or sys.exit("Install PostgreSQL's server first.")
            with running_postgres(binaries) as postgres:
                audits, takeovers_s = kill_leaders(store, postgres, arguments.kills)
            print(f"Slowest takeover: {max(takeovers_s):.2f} s")
        else:
            audits = [kill_alone(store, f"{folder}/state", arguments.kills)]
    print_table(
        f"{arguments.kills} kills under concurrent writes, {arguments.segments:,} segments",
        [
            "Observations",
            "Sent again",
            "Fixes",
            "Closures",
            "Lost",
            "Stored twice",
            "Largest relative difference",
        ],
        [[*(f"{count:,}" for count in audit[:6]), f"{audit.difference:.1e}"] for audit in audits],
    )
    if any(audit.lost or audit.doubled or audit.difference > TOLERANCE for audit in audits):
        sys.exit("The audit failed.")


if __name__ == "__main__":
    main()
