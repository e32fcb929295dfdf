"""What only a real process can suffer: SIGKILL, SIGTERM and a disk that takes no more."""

import resource
import subprocess
import sys

from benchmarks.crash import TOLERANCE, kill_alone
from benchmarks.feed import observations_json
from roadmirror.log.past_observations import read_history
from roadmirror.log.sqlite import LOG_FILE
from tests.servers import running_server, wait_until
from tests.service.scenes import START_MS, assert_as_if_uninterrupted


def test_kills_under_concurrent_writes_lose_and_double_nothing(store, tmp_path):
    audit = kill_alone(store, str(tmp_path / "state"), kills=2)
    assert audit.acknowledged > audit.sent_again > 0
    assert min(audit.fixes, audit.closures) > 0
    assert (audit.lost, audit.doubled) == (0, 0)
    assert audit.difference < TOLERANCE


def test_a_full_disk_then_a_backup_then_a_graceful_stop(serve, store, town, recent, tmp_path):
    state, backup = tmp_path / "live", str(tmp_path / "backup")
    first, second = (observations_json(recent[start::2], town) for start in (0, 1))
    with running_server(store, state, "--clock", "manual") as server:

        def limit_files_to(size):
            resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, -1))

        client = server.client
        client.post("/v1/observations", content=first).raise_for_status()
        client.post("/v1/cycles", json={"at": START_MS}).raise_for_status()
        limit_files_to(16_384)  # less than a page of the log, and enough for the server's messages
        refusal = client.post("/v1/observations", content=second)
        assert (refusal.status_code, refusal.json()["code"]) == (503, "disk_full")
        assert "Retry-After" in refusal.headers
        assert "disk is full" in client.get("/readyz").json()["detail"]
        assert client.get("/v1/predictions").is_success

        limit_files_to(resource.RLIM_INFINITY)
        wait_until(lambda: client.get("/readyz").is_success)
        assert client.post("/v1/observations", content=second).json()["accepted"] == len(
            recent[1::2]
        )
        command = [sys.executable, "-m", "roadmirror", "state", "copy", state, backup]
        subprocess.run(command, check=True)

        server.process.terminate()
        assert server.process.wait() == 0
        assert "Traceback" not in server.log()
    assert not (state / f"{LOG_FILE}-wal").exists()
    assert sum(map(len, read_history(str(state), town))) == len(recent)
    assert_as_if_uninterrupted(serve(manual=True, state=backup).latest, recent)
