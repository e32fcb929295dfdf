"""What the real OSRM makes of our files."""

import numpy as np
import pytest
import shapely

from benchmarks.routers import Osrm
from roadmirror.calibration.pipeline import calibrate
from roadmirror.closures import Closure, Closures
from roadmirror.exports.osrm import rate_file
from roadmirror.model.store import ModelStore
from roadmirror.network.osm import read_osm
from tests.cli.commands import roadmirror
from tests.drawn_town import (
    ACROSS,
    HOUR_MS,
    MAIN_ROAD,
    MONDAY_MS,
    POINTS,
    SHORT_CUT,
    TIMEZONE,
    learnt_model,
    weekday_mornings_are_slow,
    write_extract,
)

pytestmark = pytest.mark.usefixtures("routers")
NOON_MS = MONDAY_MS + 12 * HOUR_MS


def file_of(model, *closures):
    return rate_file(model, model.mean_s(NOON_MS), Closures(closures), NOON_MS)


def across(osrm, speeds, afresh=True):
    printed = osrm.load(speeds, afresh)
    assert "warn" not in printed
    return osrm.routes([ACROSS])[0]


def test_a_model_with_no_data_leaves_monacos_routes_as_they_are(monaco, bare_model, tmp_path):
    places = shapely.get_coordinates(bare_model.network.geometries())
    trips = places[np.random.default_rng(0).integers(len(places), size=(200, 2))]
    osrm = Osrm(monaco, tmp_path)
    osrm.load(None)
    alone = osrm.routes(trips)
    osrm.load(file_of(bare_model))
    assert osrm.routes(trips) == alone
    assert sum(route is not None for route in alone) > 150


@pytest.mark.parametrize(
    "short_cut",
    [
        {"short_cut": {"highway": "unclassified", "surface": "mud"}},
        {"short_cut": {"highway": "service", "service": "alley"}},
        {"node_7": {"barrier": "bollard"}},
    ],
)
def test_mud_alleys_and_bollards_stay_out_of_routes(short_cut, tmp_path):
    extract = write_extract(tmp_path / "town.osm", **short_cut)
    network, osrm = read_osm(extract), Osrm(extract, tmp_path)
    main_road_only = learnt_model(network, lambda name, _: name == MAIN_ROAD and 30, days=1)
    for model in (calibrate(network, None, TIMEZONE), main_road_only):
        assert 5 in across(osrm, file_of(model)).path


def test_an_alley_keeps_its_penalty_when_it_is_known_to_be_a_little_quicker(tmp_path):
    extract = write_extract(tmp_path / "town.osm", {"highway": "service", "service": "alley"})
    model = learnt_model(read_osm(extract), lambda *_: 20, days=1)
    assert 5 in across(Osrm(extract, tmp_path), file_of(model)).path


def test_a_closure_diverts_and_the_next_file_undoes_it(tmp_path):
    extract = write_extract(tmp_path / "town.osm")
    model, osrm = calibrate(read_osm(extract), None, TIMEZONE), Osrm(extract, tmp_path)
    alone = across(osrm, None)
    assert 7 in alone.path
    closure = Closure("a", (SHORT_CUT,), MONDAY_MS, NOON_MS + 1)
    assert 5 in across(osrm, file_of(model, closure), afresh=False).path
    assert 7 in osrm.routes([ACROSS[::-1]])[0].path
    over = Closure("a", (SHORT_CUT,), MONDAY_MS, NOON_MS)
    again = across(osrm, file_of(model, over), afresh=False)
    assert (again.path, again.duration_s) == (alone.path, pytest.approx(alone.duration_s, rel=0.01))


def test_the_delay_of_a_turn_counts_once(tmp_path):
    """All keep to the main road, and for its four turns, there and back, OSRM charges 19 s."""
    extract = write_extract(tmp_path / "town.osm", node_7={"barrier": "bollard"})
    network, osrm = read_osm(extract), Osrm(extract, tmp_path)
    model = learnt_model(network, lambda name, _: not name.startswith("4:") and 36, days=1)
    on_main_road = ~network.ids.str.starts_with("4:").to_numpy()
    osrm.load(file_of(model))
    routes = osrm.routes([[POINTS[1], POINTS[4]], [POINTS[4], POINTS[1]]])
    assert sum(route.duration_s for route in routes) == pytest.approx(
        model.mean_s(NOON_MS)[on_main_road].sum(), abs=6
    )


def test_export_osrm_gives_the_speeds_of_the_time_asked(tmp_path):
    extract = write_extract(tmp_path / "town.osm")
    ModelStore(tmp_path / "store").save(learnt_model(read_osm(extract), weekday_mornings_are_slow))
    osrm, out, seconds = Osrm(extract, tmp_path), tmp_path / "speeds.csv", []
    for at in ("2026-03-03 08:00", "2026-03-03T13:00Z"):
        roadmirror("export", "osrm", "--store", tmp_path / "store", "--out", out, "--at", at)
        seconds.append(across(osrm, out.read_bytes(), afresh=not seconds).duration_s)
    assert seconds == pytest.approx([1300 * 3.6 / 20, 1300 * 3.6 / 40], rel=0.1)
