"""Slow trackers and tunnels, in files and live."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import shapely

from benchmarks.matching.feed import Feed, agreement
from roadmirror.matching.live import LiveMatcher
from roadmirror.matching.long_steps import Placed, find_long_steps
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.matching.whole_files import match_files
from roadmirror.network.segments import Network
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport
from tests.matching.streets import (
    START_MS,
    as_file_columns,
    draw,
    drive,
    ladder,
    matched,
    with_tunnels,
)

AVENUE = {name: (500.0 * number, 0.0) for number, name in enumerate("ABCDEFGHIJKLMNOPQRSTUVWXYZ")}
#  A----B----C=========F----G----H     The street CDEF lies above the tunnel CF.
TOWN = with_tunnels(
    draw(one_way="ABCDEFGH CF", corners=AVENUE, speeds_kmh={"CF": 80, "CD": 30, "DE": 30}), "CF"
)


def through_the_tunnel(seconds):
    """A fix every 5 s at 10 m/s, and which of them would be taken in the tunnel."""
    fixes = drive([(0, 250, 0), (75, 1000, 0), (75 + seconds, 2500, 0), (150 + seconds, 3250, 0)])
    return fixes, fixes["time_ms"].is_between(START_MS + 75_001, START_MS + 74_999 + 1000 * seconds)


def assert_live_agrees(network, fixes):
    feed = Feed(network).play(fixes, fixes["time_ms"].to_numpy(), 20_000)
    whole = Matcher(network).match(sorted_fixes(fixes)).traversals
    assert agreement(feed.observations(), whole) == 1


@pytest.mark.parametrize("period_s", [180, 300])
def test_a_slow_tracker_is_followed(period_s):
    network = draw("".join(AVENUE), corners=AVENUE)
    fixes = drive([(0, 100, 0), (900, 12_400, 0)], period_s)
    path, seconds, _ = matched(network, fixes)
    assert len(path.split()) == 23
    assert seconds == pytest.approx([36.6] * 23, abs=0.2)
    assert_live_agrees(network, fixes)


def test_a_slow_trackers_delay_is_cut_for_detours_only_where_there_are_other_ways():
    fixes = drive([(0, 50, 0), (180, 950, 0)], 180)
    assert matched(draw("ABCDEF"), fixes)[1] == pytest.approx([40] * 3, abs=0.1)
    beyond_free_flow_s = 40 - 14.4
    cut_s = 40 - 0.12 * beyond_free_flow_s
    assert matched(ladder(), fixes)[1] == pytest.approx([cut_s] * 3, abs=0.1)


def test_a_long_step_holds_the_share_of_each_segment_that_it_drove_even_at_the_lines_end():
    roads = Matcher(draw(one_way="ABC")).roads
    line = SimpleNamespace(path=np.array([0, 1]), junction_m=np.array([0.0, 200, 400]))
    columns = [0, 180_000], [150, 400 + 1e-12], [0, 0], [np.inf, np.inf]
    steps = find_long_steps(roads, line, Placed(*map(np.array, columns)))
    assert (steps.driven.toarray().tolist(), steps.seconds.tolist()) == ([[0.25, 1]], [180])


def slow_trackers(jammed_s):
    """Fixes two minutes apart on the avenue, whose blocks take 36 s but for the jammed ``MN``."""
    passed_s = np.cumsum([jammed_s if name == "N" else 36 for name in AVENUE])
    trips = []
    for van in range(1, 121):
        timetable = [(time_s, *at) for time_s, at in zip(passed_s, AVENUE.values(), strict=True)]
        trips.append(drive(timetable, 1, vehicle=van)[van::120])
    return pl.concat(trips)


def test_times_learnt_in_a_first_pass_put_a_delay_nearer_to_where_it_was(tmp_path):
    network, fixes = draw(one_way="".join(AVENUE), corners=AVENUE), slow_trackers(90)
    as_file_columns(fixes).write_parquet(path := tmp_path / "fixes.parquet")
    one_pass = Matcher(network).match(sorted_fixes(fixes)).traversals.table(network)
    shares = match_files([path], Matcher(network), ReadOptions(), ReadReport())
    two_passes = pl.concat(share.observations for share in shares)
    true_s = pl.when(segment_id="MN").then(90).otherwise(36)
    error = (pl.col("travel_time_s") - true_s).abs().mean()
    assert two_passes.select(error).item() < 0.95 * one_pass.select(error).item()
    jam_s = pl.col("travel_time_s").filter(segment_id="MN").mean()
    assert one_pass.select(jam_s).item() + 5 < two_passes.select(jam_s).item() < 90


def test_usual_times_choose_the_way_and_share_the_time_of_a_long_step_only():
    corners = {"A": (0, 0), "B": (200, 0), "C": (900, 0), "D": (1100, 0), "E": (1300, 0)}
    network = draw(one_way="ABCDE BxyC", corners=corners | {"x": (300, 60), "y": (800, 60)})
    mean_s = network.length_m / 50 * 3.6 * [1, 4, 3, 1, 1]  # The straight way from B to C is slow.
    for step_s, way, share in ((100, 1, 200 / 900), (180, 4, 600 / 1333)):
        fixes = drive([(0, 100, 0), (step_s, 1200, 0)], step_s)
        live = LiveMatcher(network)
        live.use_means(mean_s)
        driven = live.step(fixes, {}, START_MS + 600_000).observations
        assert driven.segment.tolist() == [way, 2]
        assert driven.travel_time_s[1] / driven.travel_time_s.sum() == pytest.approx(share, 0.02)


@pytest.mark.parametrize("way", [1, 3])
def test_a_long_step_takes_the_way_that_the_fleet_drives(way):
    corners = {"A": (0, 0), "B": (200, 0), "C": (900, 0), "D": (1100, 0)}
    network = draw(one_way="ABCD BxyC", corners=corners | {"x": (300, 20), "y": (800, 20)})
    visits, live = np.array([50, 0, 50, 0]), LiveMatcher(network)
    visits[way] = 50
    live.use_means(network.length_m / 50 * 3.6, visits)
    fixes = drive([(0, 100, 0), (180, 1000, 0)], 180)
    assert live.step(fixes, {}, START_MS + 600_000).observations.segment.tolist() == [way]


def test_a_silence_of_over_five_minutes_ends_any_trace():
    assert matched(TOWN, drive([(0, 100, 0), (800, 3400, 0)], 400))[0] == ""


@pytest.mark.parametrize("frozen", [False, True], ids=["silent", "repeating its last position"])
@pytest.mark.parametrize("inside_s", [70, 290])
def test_a_tunnel_is_timed_across_its_silence(frozen, inside_s):
    fixes, inside = through_the_tunnel(inside_s)
    last_known = pl.when(~inside).then(pl.col("lon", "lat")).forward_fill()
    fixes = fixes.with_columns(last_known) if frozen else fixes.filter(~inside)
    path, seconds, _ = matched(TOWN, fixes)
    assert (path, seconds) == ("BC CF FG", pytest.approx([50, inside_s, 50], abs=1))
    assert_live_agrees(TOWN, fixes)


def test_a_long_silence_beside_a_tunnel_times_nothing():
    network = with_tunnels(draw("ABCDEFGH CZ", corners=AVENUE | {"Z": (1000, 900)}), "CZ")
    fixes, inside = through_the_tunnel(290)
    assert not {"CD", "DE", "EF"} & set(matched(network, fixes.filter(~inside))[0].split())
    assert_live_agrees(network, fixes.filter(~inside))


@pytest.mark.parametrize("every", [1, 4])
def test_good_fixes_are_on_the_street_above_a_tunnel(every):
    assert matched(TOWN, through_the_tunnel(180)[0][::every])[0] == "BC CD DE EF FG"


def test_a_street_that_follows_a_tunnel_only_briefly_is_no_rival_to_it():
    assert Matcher(TOWN).roads.pieces.below_a_street.any()
    brief = with_tunnels(draw(one_way="ABC FGH CF DE", corners=AVENUE), "CF")
    assert not Matcher(brief).roads.pieces.below_a_street.any()


def test_roads_on_both_sides_of_the_antimeridian_are_matched():
    def moved(lon):
        return (lon + 169.9999 + 180) % 360 - 180

    network = draw(
        "ABCD WXYZ", corners=AVENUE | {n: (-500.0 * (4 - i), 0) for i, n in enumerate("WXYZ")}
    )
    lines = shapely.transform(network.geometries(), lambda p: np.c_[moved(p[:, 0] + 2e-4), p[:, 1]])
    network = Network(
        network.segments.with_columns(geometry=pl.Series(shapely.to_wkb(lines).tolist()))
    )
    fixes = drive([(0, -1900, 0), (330, 1400, 0)]).with_columns(moved(pl.col("lon") + 2e-4))
    assert {"XY", "BC"} <= set(matched(network, fixes)[0].split())
