"""Live matching gives what batch matching gives, however the fixes arrive."""

import struct

import numpy as np
import polars as pl
import pytest

from benchmarks.matching.feed import Feed, agreement
from roadmirror.matching.live import REMEMBER_MS, REORDER_MS, SILENCE_MS, LiveMatcher, Track
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.network.segments import Network
from tests.matching.plain_live import TrackState
from tests.matching.streets import START_MS, drive, ladder, roam, with_outliers

EASTWARD = [(0, 100, 0), (80, 900, 0)]


def batch(network, fixes):
    return Matcher(network).match(sorted_fixes(fixes)).traversals


def path(feed, network):
    return " ".join(network.ids[feed.observations().segment])


@pytest.mark.parametrize(("period_s", "cycle_s"), [(1, 11), (5, 13), (30, 20), (60, 45)])
def test_late_and_repeated_fixes_give_the_batch_result(period_s, cycle_s):
    network = ladder()
    fixes = roam(network, vehicles=25, steps=10, period_s=period_s, noise_m=10, seed=period_s)
    sent = pl.concat([fixes, fixes.sample(fraction=0.3, seed=0)])
    late_ms = np.random.default_rng(0).integers(0, REORDER_MS, sent.height)
    feed = Feed(network).play(sent, sent["time_ms"].to_numpy() + late_ms, 1000 * cycle_s)
    # Live matching may use the first fix of a standstill, before that turns out to be parking.
    assert agreement(feed.observations(), batch(network, fixes)) >= (
        0.99 if period_s < 30 else 0.97
    )
    assert feed.counts.total() == sent.height
    assert feed.counts["repeated"] == sent.height - fixes.height


def test_a_feed_that_lags_by_minutes_is_still_matched():
    network, fixes = ladder(), drive(EASTWARD)
    feed = Feed(network).play(fixes, fixes["time_ms"].to_numpy() + 600_000, 5000)
    assert agreement(feed.observations(), batch(network, fixes)) == 1


def test_a_traversal_is_given_out_while_the_vehicle_drives_on():
    network, feed = ladder(), Feed(ladder())
    feed.step(drive(EASTWARD), START_MS + 80_000)
    assert path(feed, network) == "BC CD"


def test_fixes_are_forgotten_once_a_vehicle_is_silent_and_then_the_vehicle():
    fixes, feed = drive(EASTWARD), Feed(ladder())
    feed.step(fixes, START_MS + 80_000)
    assert 0 < len(TrackState.load(feed.tracks[1]).fixes) < fixes.height
    feed.step(fixes.clear(), START_MS + 80_000 + SILENCE_MS)
    assert path(feed, ladder()) == "BC CD DE"
    assert len(TrackState.load(feed.tracks[1]).fixes) == 0
    feed.step(fixes.clear(), START_MS + 81_000 + REMEMBER_MS)
    assert feed.tracks == {}


def test_fixes_sent_again_after_they_were_matched_add_nothing():
    fixes, feed = drive(EASTWARD, noise_m=10), Feed(ladder())
    for minute, sent in enumerate([fixes, fixes[1::2], fixes.clear(), fixes[::3], fixes], start=1):
        feed.step(sent, START_MS + 300_000 * minute)
    assert path(feed, ladder()) == "BC CD DE"


def test_a_backlog_that_arrives_after_newer_fixes_is_matched_too():
    feed = Feed(ladder())
    feed.step(drive([(1000, 900, 200), (1080, 100, 200)]), START_MS + 1_080_000)
    feed.step(drive(EASTWARD), START_MS + 1_085_000)
    feed.step(drive(EASTWARD).clear(), START_MS + 2_000_000)
    assert sorted(path(feed, ladder()).split()) == ["BC", "CD", "DE", "IH", "JI", "KJ"]


@pytest.mark.parametrize("north_m", [0, -500], ids=["parked", "off the roads"])
def test_a_track_stays_small_however_long_a_vehicle_stands(north_m):
    fixes = drive([(0, 100, 0), (40, 500, 0), (90, 500, north_m), (7200, 500, north_m)], noise_m=8)
    feed = Feed(ladder())
    for part in fixes.iter_slices(12):
        feed.step(part, part["time_ms"].max())
        assert len(TrackState.load(feed.tracks[1]).fixes) < 170
    assert path(feed, ladder()) == "BC"


def test_a_trace_goes_on_when_the_network_is_renumbered():
    network, fixes = ladder(), drive(EASTWARD)
    renumbered = Network(network.segments.reverse())
    first = LiveMatcher(network).step(fixes[:14], {}, START_MS + 65_000)
    second = LiveMatcher(renumbered).step(fixes[14:], first.tracks, START_MS + 600_000)
    assert network.ids[first.observations.segment].to_list() == ["BC"]
    assert renumbered.ids[second.observations.segment].to_list() == ["CD", "DE"]


@pytest.mark.parametrize("data", [b"", b"\x63\0\0\0\0\0\0\0", b"\x01\0\0\0\x09\0\0\0short"])
def test_an_unreadable_track_is_started_afresh(data):
    step = LiveMatcher(ladder()).step(drive(EASTWARD), {1: Track(0, data)}, START_MS + 600_000)
    assert len(step.observations) == 3


@pytest.mark.parametrize("seed", range(6))
def test_nonsense_in_any_order_is_all_accounted_for_and_never_timed_twice(seed):
    random, network = np.random.default_rng(seed), ladder()
    fixes = roam(network, vehicles=4, steps=10, period_s=4, noise_m=5 * seed, seed=seed)
    size = fixes.height
    fixes = fixes.with_columns(
        lat=pl.col("lat") + random.choice([0, 0.001, -0.02, 30], size, p=[0.94, 0.03, 0.02, 0.01]),
        time_ms=pl.col("time_ms") + random.choice([0, 1, -9000], size, p=[0.9, 0.05, 0.05]),
        heading_deg=random.uniform(0, 360, size),
        accuracy_m=random.choice([0.01, 10, 80, 900], size, p=[0.3, 0.5, 0.15, 0.05]),
    )
    late_ms = random.choice([0, 60_000, 900_000], size, p=[0.7, 0.2, 0.1])
    feed = Feed(network).play(fixes, fixes["time_ms"].to_numpy() + late_ms, 45_000)
    driven = feed.observations()
    assert feed.counts.total() == size
    assert np.all((driven.travel_time_s > 3) & (driven.travel_time_s < 1000))
    for vehicle in range(1, 5):
        own = driven[driven.vehicle == vehicle]
        own = own[np.argsort(own.time_ms)]
        middle_ms = own.time_ms - 500 * own.travel_time_s.astype(float)
        assert np.all(middle_ms[1:] > own.time_ms[:-1])


@pytest.mark.parametrize(("period_s", "cycle_s"), [(1, 7), (5, 13), (30, 20)])
def test_fixes_that_are_not_in_traffic_give_the_batch_result(period_s, cycle_s):
    network, random = ladder(), np.random.default_rng(period_s)
    fixes = roam(network, vehicles=12, steps=12, period_s=period_s, noise_m=5, seed=period_s)
    fixes = fixes.with_columns(in_traffic=random.random(fixes.height) > period_s / 150)
    late_ms = random.integers(0, REORDER_MS, fixes.height)
    feed = Feed(network).play(fixes, fixes["time_ms"].to_numpy() + late_ms, 1000 * cycle_s)
    assert agreement(feed.observations(), batch(network, fixes)) == 1
    assert feed.counts["not_in_traffic"] == (~fixes["in_traffic"]).sum()
    assert feed.counts.total() == fixes.height


def test_a_track_of_format_1_goes_on():
    network, fixes = ladder(), drive(EASTWARD)
    held = fixes[:8].select("vehicle", "time_ms", "lon", "lat").rows()
    data = struct.pack("<II", 1, 0)
    data += b"".join(struct.pack("<qqddffq", *fix, np.nan, np.nan, 0) for fix in held)
    step = LiveMatcher(network).step(fixes[8:], {1: Track(0, data)}, START_MS + 600_000)
    assert network.ids[step.observations.segment].to_list() == ["BC", "CD", "DE"]


@pytest.mark.parametrize("pattern", [".x", "x.", "....xx", ".....xxx"])
def test_outliers_give_the_batch_result(pattern):
    network = ladder()
    fixes = with_outliers(drive(EASTWARD, 2), pattern)
    feed = Feed(network).play(fixes, fixes["time_ms"].to_numpy(), 2000)
    assert agreement(feed.observations(), batch(network, fixes)) == 1
    assert path(feed, network) == "BC CD DE"


def test_an_old_position_is_recognised_from_poll_to_poll():
    fixes = drive(EASTWARD)
    polls = fixes[np.arange(17) // 4 * 4].with_columns(fixes["time_ms"], own_time=False)
    feed = Feed(ladder()).play(polls, polls["time_ms"].to_numpy(), 5000)
    assert agreement(feed.observations(), batch(ladder(), fixes[::4])) == 1
    assert feed.counts["unmoved"] == 12


@pytest.mark.parametrize(
    ("other", "period_s"), [((900, 200), 4), ((170, 0), 20)], ids=["far apart", "on one segment"]
)
def test_vehicles_that_share_an_id_keep_a_bounded_track(other, period_s):
    first = drive([(0, 100, 0), (10_800, 100, 0)], period_s)
    second = drive([(period_s / 2, *other), (10_800, *other)], period_s)
    feed = Feed(ladder())
    for part in pl.concat([first, second]).sort("time_ms").iter_slices(240 // period_s):
        feed.step(part, part["time_ms"].max())
        assert np.ptp(TrackState.load(feed.tracks[1]).fixes["time_ms"]) <= 3_600_000
    assert len(feed.observations()) == 0
