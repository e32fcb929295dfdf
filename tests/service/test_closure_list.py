from roadmirror.log.closure_table import read_closures
from roadmirror.log.transfer import copy_log
from tests.servers import wait_until
from tests.service.scenes import HOUR_MS, START_MS


def in_force(closures):
    return [closure.segment_ids for closure in closures.during(START_MS)]


def test_closures_outlast_a_restart_and_a_copy(serve, state, tmp_path):
    service = serve(state=state)
    for segment_id in ("s1", "s2"):
        closure = service.closures.add([segment_id], None, START_MS + HOUR_MS, "Works")
    service.closures.lift(closure.id)
    service.stop()
    copy_log(state, str(tmp_path / "copy"))
    for closures in (serve(state=state).closures.current, read_closures(str(tmp_path / "copy"))):
        assert in_force(closures) == [("s1",)]
        assert len(closures.all) == 2


def test_a_closure_on_one_replica_reaches_the_other_with_a_new_snapshot(serve, postgres):
    address = postgres.new_database()
    leader, follower = serve(state=address), serve(state=address)
    cycle = leader.latest.cycle
    follower.closures.add(["s1"], None, START_MS + HOUR_MS, None)
    wait_until(lambda: in_force(leader.closures.current) and leader.latest.cycle > cycle)
