"""All that a trip's time depends on: sums over its hops, its two ends and its departure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.model.calendar import DAY_PERIODS, DAY_TYPES
from roadmirror.model.model import Model
from roadmirror.model.trips import FIRST, LAST, MIDDLE
from roadmirror.model.turns import LEFT, RIGHT
from roadmirror.network.derived import part_of
from roadmirror.routing.hops import Hops, Paths

# The columns of a trip's sums. The last three are weighted by each hop's mean seconds.
(
    HOPS,
    LENGTH_M,
    LEFTS,
    RIGHTS,
    MEAN_S,
    USUAL_S,  # the mean with no live evidence
    FACTORED_S,  # the mean with the trip factors, which is about the trip's median
    SKEW_S,  # the mean less the median
    DOWN_S,  # the median less the 10% point
    UP_S,  # the 90% point less the median
    WIDTH_S2,  # the square of the interval's width
    RARE_TURNS_S,  # see ``rare_turn_s``
    FREE_FLOW_S,
    LEAST_S,  # the least usual mean of the week
    MIDDLE_S,  # the average of the week, in log time
    MOST_S,
    MOTORWAY_S,
    BUSYNESS_S,
    DOUBT_S,
) = range(19)
SUMS = DOUBT_S + 1

# The rows of a trip's features. Stored models depend on their order.
(
    _LOG_USUAL_S,
    _LOG_SPEED,
    _LOG_FREE_FLOW_SHARE,
    _LOG_TRIP_FACTOR,
    _LOG_HOPS_A_SECOND,
    _ROOT_LEFTS_A_SECOND,
    _ROOT_RIGHTS_A_SECOND,
    _DIRECTNESS,
    _MOTORWAY_SHARE,
    _BUSYNESS,
    _WIDTH_IF_SHARED,  # of the interval over the mean, if the hops' errors all went together
    _WIDTH_IF_INDEPENDENT,
    _LOG_OVER_WEEK,  # the usual mean at this hour, over that of the week
    _LOG_WEEK_RANGE,
    _LIVE_DELAY,
    _HAS_EVIDENCE,
    _FIRST_SINE,
) = range(17)
_WAVES = 3  # The time of day is a sine and a cosine for each of 1 to this many waves a day.
_FIRST_COSINE, _FIRST_DAY_TYPE = _FIRST_SINE + _WAVES, _FIRST_SINE + 2 * _WAVES
# The last feature is 1 only in training, for a trip that was cut from a longer trace.
FEATURES = _FIRST_DAY_TYPE + DAY_TYPES + 1
_TINY = 1e-6  # added to every sum, so that a trip of no length has features

_SEGMENT = np.dtype(
    [
        *((name, "f4") for name in ("length_m", "free_flow_s", "least_s", "middle_s", "most_s")),
        *((name, "f4") for name in ("motorway", "busyness", "east_m", "north_m")),
        *((name, "f4") for name in ("trip_factor", "if_first", "if_last")),  # ``TripFactors``
    ]
)
_TURN = np.dtype(
    [*((name, "f4") for name in ("before", "after", "trip_factor", "rare_s")), ("kind", "i4")]
)

_RARE_TURN_S = 8.0  # for each factor of e by which drivers prefer another way out of a segment
_ASSUMED_VISITS = 2  # added to those of every turn, so that a few visits show no preference


def rare_turn_s(model: Model) -> Floats:
    """``(T,)``: the seconds that each turn is charged because the history's drivers avoid it.

    The search pays them. A trip by its ends pays a share, since its driver will probably go another
    and longer way.
    """
    source, visits = model.turns.pairs[:, 0], model.turns.visits
    most = np.zeros(len(model.network), visits.dtype)
    np.maximum.at(most, source, visits)
    ratio = (most[source] + _ASSUMED_VISITS) / (visits + _ASSUMED_VISITS)
    return np.asarray(_RARE_TURN_S * np.log(ratio))


class TripSums(NamedTuple):
    """Some trips, as the trip model sees them."""

    sums: Floats  # (trips, SUMS)
    apart_m: Floats  # (trips,): the straight line between each one's first and last segment

    @classmethod
    def of(cls, model: Model, paths: Paths, hops: Hops) -> "TripSums":
        roads = part_of(model, Roads.of)
        return cls(*_add_up(roads, paths.segment, paths.turn, paths.bounds, hops))

    @classmethod
    def concat(cls, parts: Sequence["TripSums"]) -> "TripSums":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Roads(NamedTuple):
    """What the sums need of a model, packed so that a hop reads two records from memory."""

    segments: np.ndarray  # (N,) of ``_SEGMENT``
    turns: np.ndarray  # (T + 1,) of ``_TURN``. The last, which row -1 finds, stands for no turn.

    @classmethod
    def of(cls, model: Model) -> "Roads":
        segments, turns = np.ones(len(model.network), _SEGMENT), model.turns
        segments["length_m"], segments["free_flow_s"] = model.network.length_m, model.free_flow_s
        week_s = model.means.through_the_week.T
        segments["least_s"], segments["middle_s"], segments["most_s"] = week_s
        segments["motorway"], segments["busyness"] = model.areas.motorway, model.busyness
        segments["east_m"], segments["north_m"] = model.areas.position_m.T
        padded = np.ones(len(turns.pairs) + 1, _TURN)
        real, padded["kind"] = padded[:-1], -1
        real["before"], real["after"], real["kind"] = turns.before, turns.after, turns.kind
        padded["rare_s"] = np.append(rare_turn_s(model), 0)
        if model.trips:
            real["trip_factor"] = model.trips.factors.turn
            for name, column in (("trip_factor", MIDDLE), ("if_first", FIRST), ("if_last", LAST)):
                segments[name] = model.trips.factors.segment[:, column]
        return cls(segments, padded)


@borrowing
def add_hop(
    total: Floats,
    roads: Roads,
    where: tuple[int, int, bool, bool],
    length_m: float,
    points_s: tuple[float, float, float],
    mean_s: float,
    live: tuple[float, float],
) -> None:
    """Add a hop to a trip's row of sums.

    ``where`` has the hop's segment, the turn that ends it or -1, and whether it is its trip's first
    and its last. ``points_s`` has its 10%, 50% and 90% points, and ``live`` its factor and doubt.
    """
    (segment, ending, is_first, is_last), (low_s, median_s, high_s) = where, points_s
    (factor, doubt), road, turn = live, roads.segments[segment], roads.turns[ending]
    trip_factor = road["trip_factor"] * turn["trip_factor"]
    trip_factor *= (road["if_first"] if is_first else 1) * (road["if_last"] if is_last else 1)
    share = length_m / road["length_m"]
    total[HOPS] += 1
    total[LENGTH_M] += length_m
    total[LEFTS] += turn["kind"] == LEFT
    total[RIGHTS] += turn["kind"] == RIGHT
    total[MEAN_S] += mean_s
    total[USUAL_S] += mean_s / factor
    total[FACTORED_S] += mean_s * trip_factor
    total[SKEW_S] += mean_s - median_s
    total[DOWN_S] += median_s - low_s
    total[UP_S] += high_s - median_s
    total[WIDTH_S2] += (high_s - low_s) ** 2
    total[RARE_TURNS_S] += turn["rare_s"]
    total[FREE_FLOW_S] += share * road["free_flow_s"]
    total[LEAST_S] += share * road["least_s"]
    total[MIDDLE_S] += share * road["middle_s"]
    total[MOST_S] += share * road["most_s"]
    total[MOTORWAY_S] += mean_s * road["motorway"]
    total[BUSYNESS_S] += mean_s * road["busyness"]
    total[DOUBT_S] += mean_s * doubt


@borrowing
def metres_apart(roads: Roads, first: int, last: int) -> float:
    """The straight line between the middles of two segments."""
    origin, goal = roads.segments[first], roads.segments[last]
    east_m, north_m = goal["east_m"] - origin["east_m"], goal["north_m"] - origin["north_m"]
    return float(np.sqrt(east_m * east_m + north_m * north_m))


@kernel
def _add_up(
    roads: Roads, segment: Ints, turn: Ints, bounds: Ints, hops: Hops
) -> tuple[Floats, Floats]:
    """The columns of ``TripSums``. Trip t has the hops ``bounds[t]`` up to ``bounds[t + 1]``."""
    sums, apart_m = np.zeros((len(bounds) - 1, SUMS)), np.empty(len(bounds) - 1)
    for trip in range(len(sums)):
        first, last = bounds[trip], bounds[trip + 1] - 1
        for hop in range(first, last + 1):
            where = segment[hop], turn[hop], hop == first, hop == last
            points_s = hops.low_s[hop], hops.median_s[hop], hops.high_s[hop]
            live = hops.factor[hop], hops.doubt[hop]
            add_hop(sums[trip], roads, where, hops.length_m[hop], points_s, hops.mean_s[hop], live)
        apart_m[trip] = metres_apart(roads, segment[first], segment[last])
    return sums, apart_m


@kernel
def trip_features(trips: TripSums, depart_period: Floats) -> Floats:
    """``(FEATURES, trips)``. No feature tells where a trip is, and only the first its duration.

    ``depart_period`` is the calendar's period with its fraction, of each departure or of all.
    """
    features = np.zeros((FEATURES, len(trips.sums)), np.float32)
    total = np.empty(SUMS, np.float32)
    period = np.float32(-1)
    for trip in range(len(trips.sums)):
        for column in range(SUMS):
            total[column] = trips.sums[trip, column] + _TINY
        mean_s, usual_s, out = total[MEAN_S], total[USUAL_S], features[:, trip]
        out[_LOG_USUAL_S] = np.log(usual_s)
        out[_LOG_SPEED] = np.log(total[LENGTH_M] / usual_s)
        out[_LOG_FREE_FLOW_SHARE] = np.log(total[FREE_FLOW_S] / usual_s)
        out[_LOG_TRIP_FACTOR] = np.log(total[FACTORED_S] / mean_s)
        out[_LOG_HOPS_A_SECOND] = np.log(total[HOPS] / usual_s)
        out[_ROOT_LEFTS_A_SECOND] = np.sqrt(total[LEFTS] / usual_s)
        out[_ROOT_RIGHTS_A_SECOND] = np.sqrt(total[RIGHTS] / usual_s)
        out[_DIRECTNESS] = trips.apart_m[trip] / total[LENGTH_M]
        out[_MOTORWAY_SHARE] = total[MOTORWAY_S] / mean_s
        out[_BUSYNESS] = total[BUSYNESS_S] / mean_s
        out[_WIDTH_IF_SHARED] = (total[DOWN_S] + total[UP_S]) / mean_s
        out[_WIDTH_IF_INDEPENDENT] = np.sqrt(total[WIDTH_S2]) / mean_s
        out[_LOG_OVER_WEEK] = np.log(usual_s / total[MIDDLE_S])
        out[_LOG_WEEK_RANGE] = np.log(total[MOST_S] / total[LEAST_S])
        live_factor = (trips.sums[trip, MEAN_S] + _TINY) / (trips.sums[trip, USUAL_S] + _TINY)
        out[_LIVE_DELAY] = np.tanh(5 * np.log(live_factor))  # levels off beyond about 30%
        out[_HAS_EVIDENCE] = np.tanh(200 * abs(out[_LIVE_DELAY]))  # near 1 beyond about 0.2%
        before, period = period, depart_period[min(trip, len(depart_period) - 1)]
        if period == before:
            for row in range(_FIRST_SINE, FEATURES):
                out[row] = features[row, trip - 1]
            continue
        for wave in range(_WAVES):
            angle = (wave + 1) * 2 * np.pi * period / DAY_PERIODS
            out[_FIRST_SINE + wave], out[_FIRST_COSINE + wave] = np.sin(angle), np.cos(angle)
        out[_FIRST_DAY_TYPE + int(period) // DAY_PERIODS] = 1
    return features
