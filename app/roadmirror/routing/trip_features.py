"""What the trip model is told of a path. The planner and calibration use this same code."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.model.calendar import DAY_PERIODS, DAY_TYPES, MINUTE_MS
from roadmirror.model.delays import PARTS
from roadmirror.model.means import mean_at
from roadmirror.model.model import Model
from roadmirror.model.trips import TripFactors
from roadmirror.model.turns import LEFT, RIGHT
from roadmirror.routing.legs import Legs, Paths

_OF_ROADS, _OF_TIME, _OF_NEWS = 17, 9 + DAY_TYPES, 2 + len(PARTS)
# The last is 1 only in training, for a trip that was cut from a longer trace.
_FEATURES = _OF_ROADS + _OF_TIME + _OF_NEWS + 1


class _Roads(NamedTuple):
    """By segment, but for the kinds of the turns."""

    length_m: Floats
    free_flow_s: Floats
    position_m: Floats
    motorway: Bools
    busyness: Floats
    noise: Floats
    signal: Floats
    turn_kind: Ints


def trip_features(
    model: Model, factors: TripFactors, paths: Paths, legs: Legs, depart_slot: Ints
) -> tuple[Floats, Floats]:
    """For each path, the sum that the trip model corrects, and the features that it does so by."""
    assert model.means
    areas, delays = model.areas, model.delays
    roads = _Roads(
        model.network.length_m,
        model.free_flow_s,
        areas.position_m,
        areas.motorway,
        model.busyness,
        delays.noise,
        delays.signal,
        model.turns.kind,
    )
    usual_s, length_m = np.asarray(legs.usual_s, float), np.asarray(legs.length_m, float)
    calm_s = usual_s * paths.trip_factors(factors) + 1e-6
    live_s, bounds = calm_s * legs.factor, paths.bounds
    half_hour = max(30 * MINUTE_MS // model.slot_ms, 1)
    periods = model.calendar.periods(depart_slot), model.calendar.periods(depart_slot + half_hour)

    out = np.zeros((len(paths), _FEATURES), np.float32)
    sum_s = _of_roads(
        roads, paths.segment, paths.turn, bounds, length_m, usual_s, calm_s, live_s, out
    )
    _of_time(model.means.read_only, factors.week_s, paths.segment, bounds, *periods, out)
    _of_news(legs.delays.pin, legs.delays.parts, bounds, calm_s, live_s, out)
    return sum_s, out


@kernel
def _of_roads(
    roads: _Roads,
    segment: Ints,
    turn: Ints,
    bounds: Ints,
    length_m: Floats,
    usual_s: Floats,
    calm_s: Floats,
    live_s: Floats,
    out: Floats,
) -> Floats:
    sums_s = np.empty(len(out))
    for path, row in enumerate(out):
        first, end = bounds[path], bounds[path + 1]
        sum_s, path_m = live_s[first:end].sum(), length_m[first:end].sum() + 1e-6
        free_s = lefts = rights = motorway = busyness = noise = signal = variance = 0.0
        for leg in range(first, end):
            at, seconds = segment[leg], live_s[leg]
            free_s += length_m[leg] * roads.free_flow_s[at] / roads.length_m[at]
            if turn[leg] >= 0:
                lefts += roads.turn_kind[turn[leg]] == LEFT
                rights += roads.turn_kind[turn[leg]] == RIGHT
            motorway += seconds * roads.motorway[at]
            busyness += seconds * roads.busyness[at]
            noise += seconds * roads.noise[at]
            signal += seconds * roads.signal[at]
            variance += (seconds * roads.noise[at]) ** 2
        origin, goal = roads.position_m[segment[first]], roads.position_m[segment[end - 1]]
        sums_s[path] = sum_s
        row[0], row[1] = np.log(sum_s), np.log(path_m / sum_s)
        row[2] = np.log(free_s / sum_s + 1e-6)
        row[3] = np.log(usual_s[first:end].sum() / calm_s[first:end].sum() + 1e-6)
        row[4] = np.log((end - first) / sum_s)
        row[5], row[6] = np.sqrt(lefts / sum_s), np.sqrt(rights / sum_s)
        row[7] = np.hypot(goal[0] - origin[0], goal[1] - origin[1]) / path_m
        row[8], row[9] = motorway / sum_s, busyness / sum_s
        row[10], row[11], row[12] = noise / sum_s, signal / sum_s, np.sqrt(variance) / sum_s
        for axis in range(2):
            row[13 + axis] = np.arcsinh(origin[axis] / 2000)
            row[15 + axis] = np.arcsinh(goal[axis] / 2000)
    return sums_s


@kernel
def _of_time(
    means: Ints,
    week_s: Floats,
    segment: Ints,
    bounds: Ints,
    period: Floats,
    later_period: Floats,
    out: Floats,
) -> None:
    for path in range(len(out)):
        now_s = later_s = least_s = middle_s = most_s = 0.0
        for at in segment[bounds[path] : bounds[path + 1]]:
            now_s += float(mean_at(means, at, period[path]))
            later_s += float(mean_at(means, at, later_period[path]))
            least_s += week_s[at, 0]
            middle_s += week_s[at, 1]
            most_s += week_s[at, 2]
        row = out[path, _OF_ROADS:]
        row[0], row[1] = np.log(now_s / middle_s), np.log(later_s / now_s)
        row[2] = np.log(most_s / least_s)
        for wave in range(3):
            angle = (wave + 1) * 2 * np.pi * period[path] / DAY_PERIODS
            row[3 + wave], row[6 + wave] = np.sin(angle), np.cos(angle)
        row[9 + int(period[path]) // DAY_PERIODS] = 1


@kernel
def _of_news(
    pin: Floats, parts: Floats, bounds: Ints, calm_s: Floats, live_s: Floats, out: Floats
) -> None:
    for path in range(len(out)):
        first, end, row = bounds[path], bounds[path + 1], out[path, _OF_ROADS + _OF_TIME :]
        sum_s = live_s[first:end].sum()
        row[0] = np.log(sum_s / calm_s[first:end].sum())
        for leg in range(first, end):
            share = live_s[leg] / sum_s
            row[1] += share * pin[leg]
            for part in range(parts.shape[1]):
                row[2 + part] += share * parts[leg, part]
