"""Each fault is named, loses nothing, and shows in readiness for as long as it lasts."""

import threading
from contextlib import closing

import pytest

from roadmirror.engine.engine import Engine
from roadmirror.errors import StateError
from roadmirror.log.address import open_database
from roadmirror.service import service as service_module
from tests.servers import wait_until
from tests.service.scenes import (
    DAY_MS,
    HOUR_MS,
    MINUTE_MS,
    START_MS,
    assert_as_if_uninterrupted,
    jam,
    metric,
    post,
    post_rows,
    shows_jam,
)


def tamper(state, sql, *values):
    with closing(open_database(state)) as database, database.write() as session:
        session.run(sql, *values)


@pytest.fixture
def sealed(serve, clock, recent, tmp_path):
    """The state of a stopped service, whose checkpoint has sealed all the recent rows."""
    service = serve(late_window_min=120)
    post(service, recent)
    service.stop()
    clock.time_ms += HOUR_MS // 6
    serve(late_window_min=5).stop()
    return str(tmp_path / "state")


def test_a_sound_checkpoint_spares_reading_the_sealed_rows(serve, sealed, recent):
    tamper(sealed, "DELETE FROM batches")
    assert_as_if_uninterrupted(serve(late_window_min=5).latest, recent)


@pytest.mark.parametrize("damage", ["x''", "substr(data, 1, 999)", "zeroblob(length(data))"])
def test_a_damaged_checkpoint_is_rebuilt_from_the_log(serve, sealed, recent, caplog, damage):
    tamper(sealed, f"UPDATE checkpoint SET data = {damage}")
    assert_as_if_uninterrupted(serve(late_window_min=5).latest, recent)
    assert "saved messages are damaged" in caplog.text


def test_a_cycle_that_raises_keeps_the_last_snapshot_and_takes_writes(
    serve, recent, monkeypatch, caplog
):
    def half_a_cycle(engine, *_):
        engine._waiting.clear()
        raise ZeroDivisionError("private detail")

    service = serve()
    before = service.latest
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "cycle", half_a_cycle)
        assert post(service, recent).accepted == len(recent)
        with pytest.raises(StateError) as failure:
            service.cycle()
        status = service.status()
        assert (status.ready, status.stale, service.latest) == (False, True, before)
        assert status.problems == {failure.value.code: str(failure.value)}
        assert "private detail" in caplog.text
        assert "private detail" not in str(status.problems)
        assert metric(service, "cycles_total", outcome="failed") >= 1
    wait_until(lambda: service.status().ready)
    assert_as_if_uninterrupted(service.latest, recent)


def test_a_cycle_that_hangs_makes_the_snapshot_stale(serve, monkeypatch):
    monkeypatch.setattr(service_module, "_OVERDUE_S", 0.3)
    service, released, cycle = serve(), threading.Event(), Engine.cycle
    monkeypatch.setattr(Engine, "cycle", lambda *call: released.wait() and cycle(*call))
    try:
        post_rows(service, jam())
        status = wait_until(lambda: (status := service.status()).stale and status)
        assert (status.ready, list(status.problems)) == (False, ["cycle_overdue"])
    finally:
        released.set()
    wait_until(lambda: service.status().ready and shows_jam(service.latest))


def test_a_subscriber_that_raises_stops_nothing(serve):
    service, heard = serve(), []
    service.subscribe(lambda _: 1 / 0)
    service.subscribe(heard.append)
    publication = service.cycle()
    wait_until(lambda: publication in heard)
    assert service.status().ready


def test_time_stands_still_through_a_small_step_back(serve, clock):
    service = serve()
    clock.time_ms -= 5000
    post_rows(service, jam(START_MS))
    assert shows_jam(service.cycle())
    assert service.latest.snapshot.time_ms == START_MS
    assert metric(service, "clock_jumps_total", direction="back") == 0


@pytest.mark.parametrize(
    ("jump_ms", "refusal"), [(3650 * DAY_MS, "too_late"), (-3650 * DAY_MS, "future_time")]
)
def test_a_clock_that_is_wrong_by_years_and_set_right_loses_nothing(
    serve, state, clock, recent, caplog, jump_ms, refusal
):
    service = serve(state=state)
    post(service, recent)
    service.cycle()
    clock.time_ms += jump_ms
    service.cycle()
    assert service.cycle().snapshot.time_ms == clock.time_ms  # and it has had its turn to prune
    assert [row.code for row in post_rows(service, jam(START_MS)).rejected] == [refusal]
    assert "The clock jumped" in caplog.text

    clock.time_ms = START_MS
    assert_as_if_uninterrupted(service.cycle(), recent)
    assert post(service, recent).duplicates == len(recent)
    for direction in ("back", "forward"):
        assert metric(service, "clock_jumps_total", direction=direction) == 1


def test_a_second_service_on_the_same_folder_is_refused_and_harms_nothing(serve):
    first = serve()
    with pytest.raises(StateError, match="Another roadmirror"):
        serve()
    post_rows(first, jam())
    assert shows_jam(first.cycle())


def test_a_full_late_window_is_shortened_and_grows_again(serve, clock, recent, caplog):
    limit = len(recent) * 3 // 4
    service = serve(max_open_observations=limit)
    post(service, recent)
    wait_until(lambda: service.cycle() and metric(service, "late_window_seconds") < 7200)
    assert "The late window is full" in caplog.text
    [late] = post_rows(service, jam(START_MS - 119 * MINUTE_MS)).rejected
    assert late.code == "too_late"
    again = post(service, recent)
    assert (again.accepted, again.duplicates + len(again.rejected)) == (0, len(recent))
    assert limit < again.duplicates < len(recent)
    assert_as_if_uninterrupted(service.cycle(), recent)

    service.stop()
    service = serve(max_open_observations=limit)
    assert post(service, recent) == again
    assert_as_if_uninterrupted(service.cycle(), recent)
    clock.time_ms += 2 * HOUR_MS
    wait_until(lambda: service.cycle() and metric(service, "late_window_seconds") == 3 * 3600)


def test_overload_refuses_writes_but_leaves_the_service_ready(serve, recent):
    service = serve(max_open_observations=10)
    post(service, recent)
    with pytest.raises(StateError, match="late window already holds"):
        post_rows(service, jam())
    assert service.status().ready
