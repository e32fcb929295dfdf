from roadmirror.engine.engine import Engine
from roadmirror.service.score import LiveScore, ScoringSnapshots
from tests.conftest import MONDAY_MS
from tests.fleets import DAY_MS, HOUR_MS, drive, in_traffic, limits_s

START_MS = MONDAY_MS + 14 * DAY_MS + 6 * HOUR_MS


def live_gain(model, rows, *, honest=True):
    """With a cycle every 20 s, so that a vehicle's last segment is known before its next."""
    engine, scoring, score = Engine(model), ScoringSnapshots(), LiveScore()
    for now_ms in range(START_MS, START_MS + 3 * HOUR_MS, 20_000):
        news = rows[(now_ms - 20_000 < rows.time_ms) & (rows.time_ms <= now_ms)]
        pairs = scoring.share_out(news) if honest else [(news, engine.cycle(now_ms - 1))]
        for some, snapshot in pairs:
            score = score.including(some, snapshot)
        engine.add(news)
        scoring.note(engine, engine.cycle(now_ms))
    assert score.observations > 0
    return 1 - score.error_s / score.typical_error_s


def test_no_vehicle_is_scored_on_what_it_said_itself(town, fleet_model):
    """A lone slow van. Its last segment foretells its next, but no other vehicle's."""
    rows = drive(town, START_MS, 0.125, 1, lambda path, *_: 4 * limits_s(town)[path])
    assert live_gain(fleet_model, rows) == 0
    assert live_gain(fleet_model, rows, honest=False) > 0.02


def test_what_other_vehicles_tell_does_count(town, fleet_model):
    traffic = in_traffic(town, seed=3)
    rows = drive(
        town, START_MS, 0.125, 40, lambda *asked: traffic(*asked) + limits_s(town)[asked[0]]
    )
    assert live_gain(fleet_model, rows) > 0.2
