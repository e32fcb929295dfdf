"""Replicas on a real primary and standby, and leaders that no longer do their work."""

import threading
from contextlib import closing, suppress

import pytest

from roadmirror.engine.engine import Engine
from roadmirror.errors import StateError
from roadmirror.log import postgres as postgres_module
from roadmirror.log.address import open_database
from roadmirror.service import service as service_module
from tests.databases import binaries_or_skip, primary_and_standby
from tests.log.rows import logged, numbered, writer_for
from tests.servers import wait_until
from tests.service.scenes import (
    START_MS,
    assert_as_if_uninterrupted,
    jam,
    post,
    post_rows,
    shows_jam,
)


@pytest.fixture
def servers():
    with primary_and_standby(binaries_or_skip()) as servers:
        yield servers


def once_it_works(action):
    def attempt():
        with suppress(StateError):
            return action()

    return wait_until(attempt)


@pytest.mark.parametrize("old_primary", ["crashed", "read-only"])
def test_replicas_shun_the_standby_until_it_is_promoted(serve, servers, recent, old_primary):
    primary, standby = servers
    address = standby.address_with(primary, primary.address())
    services = [serve(state=address), serve(state=address)]
    post(services[1], recent)
    with primary.away():
        wait_until(lambda: not any(service.status().leader for service in services))
    assert_as_if_uninterrupted(once_it_works(services[0].cycle), recent)
    assert standby.run("SELECT 1 FROM pg_stat_activity WHERE application_name = 'roadmirror'") == []

    if old_primary == "crashed":
        primary.crash()
    else:
        primary.configure("default_transaction_read_only", "on")
    standby.run("SELECT pg_promote()")
    # The lead moves over with no write to prompt it.
    wait_until(lambda: standby.run("SELECT 1 FROM pg_locks WHERE locktype = 'advisory'"))
    for service in services:
        assert once_it_works(lambda: post(service, recent)).accepted == 0  # noqa: B023
        assert_as_if_uninterrupted(once_it_works(service.cycle), recent)
    assert standby.leader_pid(standby.address())


def test_rows_that_a_lagging_standby_lost_are_taken_when_sent_again(servers):
    primary, standby = servers
    address = primary.address_with(standby, primary.address())
    with closing(open_database(address)) as database:
        writer = writer_for(database)
        primary.configure("synchronous_standby_names", "")
        standby.crash()
        writer.store(numbered(0, 2))
        primary.crash()
        standby.start()
        standby.run("SELECT pg_promote()")
        with closing(open_database(address)) as other:
            writer_for(other).store(numbered(2, 3))
        assert once_it_works(lambda: writer.store(numbered(0, 2))).new == 2
        assert logged(database) == [2, 3, 4, 0, 1]


@pytest.mark.parametrize("fault", ["raises", "hangs"])
def test_a_leader_whose_cycles_do_not_finish_hands_over(serve, postgres, monkeypatch, fault):
    monkeypatch.setattr(service_module, "_RESIGN_AFTER_S", 0.5)
    address, released, cycle = postgres.new_database(), threading.Event(), Engine.cycle
    stuck, other = serve(state=address), serve(state=address)

    def faulty(engine, *times_ms):
        if engine.model is stuck.model:
            assert fault == "hangs" and released.wait()  # noqa: PT018
        return cycle(engine, *times_ms)

    monkeypatch.setattr(Engine, "cycle", faulty)
    if fault == "hangs":
        stuck._leader.lease.term_s = 2
    try:
        post_rows(other, jam(START_MS))
        wait_until(lambda: other.status().leader and shows_jam(other.latest))
    finally:
        released.set()
    wait_until(lambda: stuck.status().ready and shows_jam(stuck.latest))
    assert not stuck.status().leader


def test_a_lone_server_whose_cycles_outlast_the_lease_still_starts(
    serve, postgres, monkeypatch, caplog
):
    monkeypatch.setattr(postgres_module, "_TERM_S", 0.4)
    cycle = Engine.cycle
    monkeypatch.setattr(Engine, "cycle", lambda *call: threading.Event().wait(1.2) or cycle(*call))
    assert serve(state=postgres.new_database()).status().leader
    assert "gave up the lead" in caplog.text


def test_old_snapshots_do_not_pile_up(serve, postgres):
    address = postgres.new_database()
    service = serve(state=address)
    postgres.run("CREATE EXTENSION pgstattuple", address)
    for _ in range(30):
        service.cycle()
    [(dead,)] = postgres.run(
        "SELECT dead_tuple_count FROM pgstattuple('roadmirror.announcement')", address
    )
    assert dead <= 3
