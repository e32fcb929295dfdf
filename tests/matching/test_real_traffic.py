"""Real fixes from Chicago, which have no true paths, and SUMO's simulated ones, which do."""

import numpy as np
import pytest

from benchmarks import peers
from benchmarks.matching.chicago import read_chicago, started_together
from benchmarks.matching.feed import Feed, agreement
from benchmarks.sumo.paths import as_table, match, score_paths
from benchmarks.sumo.scenario import Town
from roadmirror.matching.cleaning import Outcome
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.matching.twins import TwinsInFiles, fingerprints
from roadmirror.network.osm import read_osm


@pytest.fixture(scope="module")
def chicago(real_data):
    network, fixes = read_chicago(real_data)
    fixes = started_together(fixes)
    return network, fixes, Matcher(network).match(sorted_fixes(fixes))


def test_chicagos_fixes_are_matched_at_the_speeds_of_a_city(chicago):
    network, _, matching = chicago
    assert np.mean(matching.outcome == Outcome.MATCHED) >= 0.97
    driven = matching.traversals
    speed_kmh = 3.6 * network.length_m[driven.segment] / driven.travel_time_s
    assert 20 < np.median(speed_kmh) < 40
    assert np.mean(speed_kmh < 80) > 0.99


def test_live_and_batch_matching_agree_on_chicago(chicago):
    network, fixes, matching = chicago
    feed = Feed(network).play(fixes, fixes["time_ms"].to_numpy(), cycle_ms=120_000)
    # Seven of the trips are in the data twice.
    prints = fingerprints(matching.traversals)
    once = matching.traversals[~TwinsInFiles([prints]).are_copies(prints)]
    assert agreement(feed.observations(), once) >= 0.995


def test_matched_paths_are_those_that_sumo_drove(real_data, tmp_path):
    if not peers.FOLDER.exists():
        pytest.skip(peers.MISSING)
    town = Town(read_osm(real_data / "osm/Helsinki.osm.pbf"), tmp_path)
    morning = town.simulate(day=0, duration_s=900, trips_per_hour=2400)
    for period_s, on_true_path, found in ((10, 0.95, 0.8), (30, 0.90, 0.65)):
        score = score_paths(town, morning, as_table(match(town, town.fixes(morning, period_s))))
        assert score.on_true_path >= on_true_path
        assert score.found >= found
