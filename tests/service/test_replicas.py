"""Two services on one real PostgreSQL."""

import shutil
import signal

import numpy as np
import pytest

from benchmarks.crash import TOLERANCE, kill_leaders, leads
from roadmirror.calibration.pipeline import calibrate
from roadmirror.errors import StateError
from roadmirror.log.transfer import copy_log
from roadmirror.model.store import ModelStore
from tests.servers import running_server, wait_until
from tests.service.scenes import (
    START_MS,
    assert_as_if_uninterrupted,
    jam,
    post,
    post_rows,
    shows_jam,
)


@pytest.fixture
def address(postgres):
    return postgres.new_database()


def test_both_take_writes_move_the_clock_and_serve_the_same(serve, address, recent):
    leader, follower = serve(manual=True, state=address), serve(manual=True, state=address)
    assert (leader.status().leader, follower.status().leader) == (True, False)
    post(leader, recent[::2])
    assert post(follower, recent).duplicates == len(recent[::2])

    copied = follower.cycle(START_MS)
    assert_as_if_uninterrupted(copied, recent)
    wait_until(lambda: leader.latest.cycle == follower.latest.cycle)
    for horizon_min in (0, 30):
        tables = (each.latest.snapshot.at(horizon_min).table() for each in (leader, follower))
        assert next(tables).equals(next(tables))
    assert follower.status().ready

    leader.stop()
    assert follower.cycle().cycle > copied.cycle
    assert follower.status().leader
    assert_as_if_uninterrupted(follower.latest, recent)


def test_a_follower_takes_the_leaders_model_or_says_that_it_lacks_it(
    serve, address, store, town, tmp_path
):
    copy = shutil.copytree(store, tmp_path / "copy")
    _, beside, apart = (serve(state=address, store=each) for each in (store, store, copy))
    new = ModelStore(store).save(calibrate(town, None, "UTC"))
    wait_until(lambda: beside.latest.snapshot.model.version == beside.model.version == new)
    status = wait_until(lambda: (status := apart.status()).stale and status)
    assert new in status.problems["no_model"]


def test_while_the_database_is_away_reads_go_on_and_writes_are_refused(
    serve, postgres, address, recent
):
    services = [serve(state=address), serve(state=address)]
    post(services[1], recent)
    services[1].cycle()
    with postgres.away():
        for service in services:
            status = wait_until(lambda: (status := service.status()).stale and status)  # noqa: B023
            assert not status.ready
            assert_as_if_uninterrupted(service.latest, recent)
        with pytest.raises(StateError, match="PostgreSQL is not available"):
            post_rows(services[1], jam())
    wait_until(lambda: all(service.status().ready for service in services))
    assert_as_if_uninterrupted(services[0].cycle(), recent)
    assert post_rows(services[1], jam()).accepted == 1
    wait_until(lambda: all(shows_jam(service.latest) for service in services))


def test_a_sqlite_state_moved_into_postgres_serves_the_same(serve, address, recent, tmp_path):
    before = serve(manual=True)
    post(before, recent)
    post_rows(before, jam(START_MS) | {"vehicle_id": "bus 7"})
    expected = before.cycle(START_MS).snapshot.at(0).travel_time_s
    copy_log(str(tmp_path / "state"), address)

    after = serve(manual=True, state=address)
    np.testing.assert_allclose(after.latest.snapshot.at(0).travel_time_s, expected, rtol=1e-3)
    assert post_rows(after, jam(START_MS) | {"vehicle_id": "bus 7"}).duplicates == 1


def test_a_frozen_leader_is_replaced_and_wakes_as_a_follower(serve, store, address):
    with running_server(store, address, "--clock", "manual") as frozen:
        wait_until(lambda: leads(frozen))
        successor = serve(manual=True, state=address)
        frozen.process.send_signal(signal.SIGSTOP)
        try:
            wait_until(lambda: successor.status().leader)
            post_rows(successor, jam(START_MS))
            cycle = successor.cycle(START_MS).cycle
        finally:
            frozen.process.send_signal(signal.SIGCONT)
        wait_until(lambda: frozen.client.get("/v1/predictions").json()["cycle"] >= cycle)
        assert frozen.client.get("/v1/predictions/s1").json()["travel_time_s"] > 299
        assert not leads(frozen)


def test_killing_the_leader_and_crashing_the_database_under_load_lose_nothing(store, postgres):
    audits, _ = kill_leaders(store, postgres, kills=1)
    for audit in audits:
        assert audit.acknowledged > audit.sent_again > 0
        assert min(audit.fixes, audit.closures) > 0
        assert (audit.lost, audit.doubled) == (0, 0)
        assert audit.difference < TOLERANCE
