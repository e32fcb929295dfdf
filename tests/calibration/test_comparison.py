import pytest

from roadmirror.calibration.comparison import compare
from roadmirror.calibration.pipeline import calibrate
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import Traffic
from tests.conftest import MONDAY_MS
from tests.fleets import DAY_MS, HOUR_MS, drive, in_traffic

FROM_MS = MONDAY_MS + 14 * DAY_MS + 6 * HOUR_MS


@pytest.mark.parametrize("by_trips", [True, False])
def test_a_learnt_model_beats_speed_limits_in_whatever_order_their_segments_are(
    town, town_model, fleet_model, by_trips
):
    if by_trips:
        learnt, rows = fleet_model, drive(town, FROM_MS, 0.3, 10, in_traffic(town, 4), seed=4)
    else:
        chunks = sample_history(Traffic(town, 4, town_model.timezone), FROM_MS, 0.3, 0.2)
        learnt, rows = town_model, Observations.concat(list(chunks))
    same, reversed_ = (
        compare(learnt, calibrate(network, None, "UTC"), rows, FROM_MS)
        for network in (town, Network(town.segments.reverse()))
    )
    assert same.whole_trips == by_trips
    assert same.first_s < same.second_s - 2 * same.doubt_s
    assert reversed_.second_s == pytest.approx(same.second_s, rel=0.03)
    assert compare(learnt, learnt, rows[:20], FROM_MS) is None
