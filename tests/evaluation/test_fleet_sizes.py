import polars as pl
import pytest

from roadmirror.calibration.history import no_progress
from roadmirror.errors import InputError
from roadmirror.evaluation.fleet_findings import fleet_findings
from roadmirror.evaluation.fleet_sizes import evaluate_fleet
from roadmirror.model.calendar import Calendar
from roadmirror.simulation.traffic import Traffic
from roadmirror.simulation.vehicles import Fleet
from tests.cli.commands import roadmirror
from tests.conftest import MONDAY_MS
from tests.fleets import DAY_MS, drive, in_traffic, limits_s


def evaluated(town, rows):
    return evaluate_fleet(town, rows, Calendar("UTC"), no_progress)


def test_more_vehicles_time_other_vehicles_trips_better(town):
    evaluation = evaluated(town, drive(town, MONDAY_MS, 4, 30, in_traffic(town)))
    assert [trial.vehicles for trial in evaluation.trials] == [2, 8, 24]
    few, _, all_ = evaluation.trials
    assert all_.model_s < 0.9 * few.model_s
    assert all_.model_s < all_.typical_s < evaluation.limits_s
    verdict = fleet_findings(evaluation).verdict
    assert verdict.worthwhile
    assert f"Live data gains {1 - all_.model_s / all_.typical_s:.1%}" in verdict.headline


def test_a_city_where_vehicles_differ_and_traffic_never_does_is_told_so(town):
    rows = drive(town, MONDAY_MS, 4, 20, lambda path, *_: limits_s(town)[path], pace=0.3)
    verdict = fleet_findings(evaluated(town, rows)).verdict
    assert not verdict.worthwhile
    assert "Live data gains nothing" in verdict.headline


def test_one_vehicle_cannot_be_scored_on_itself(town):
    with pytest.raises(InputError, match="has 1 in all"):
        evaluated(town, drive(town, MONDAY_MS, 3, 1, in_traffic(town)))


def test_the_command_takes_gps_fixes(town, tmp_path):
    fleet = Fleet(Traffic(town), 3, MONDAY_MS + DAY_MS * 7 // 8)
    steps = range(MONDAY_MS + DAY_MS * 7 // 8, MONDAY_MS + DAY_MS * 5 // 4, 1_800_000)
    pl.concat(fleet.fixes(ms, 10_000) for ms in steps[1:]).write_parquet(tmp_path / "gps.parquet")
    town.segments.write_parquet(tmp_path / "roads.parquet")
    said = roadmirror(
        *("evaluate", "--network", tmp_path / "roads.parquet", "--timezone", "UTC"),
        *("--history", tmp_path / "gps.parquet", "--out", tmp_path / "report.html"),
    )
    assert "to 2024-03-05, which take" in " ".join(said.split())
    assert "Error by the size of the fleet" in (tmp_path / "report.html").read_text()
