"""The median of a whole trip and its interval, from the sums over its hops.

The hops' distributions are added up, with errors that go together as the history's did. A model
that has seen whole trips then corrects that a little, but only on roads and days that it knows.
"""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.model.model import Model
from roadmirror.model.perceptron import NO_LAYERS, Layers, forward
from roadmirror.model.trips import Detour
from roadmirror.network.derived import part_of
from roadmirror.routing.trip_features import (
    DOUBT_S,
    DOWN_S,
    FACTORED_S,
    FREE_FLOW_S,
    HOPS,
    MEAN_S,
    RARE_TURNS_S,
    SKEW_S,
    SUMS,
    UP_S,
    USUAL_S,
    WIDTH_S2,
    TripSums,
    rare_turn_s,
    trip_features,
)

LOW, MEDIAN, HIGH = range(3)  # the rows of a trip's points: those of 10%, 50% and 90%
_OF_MEDIAN, _OF_DOWN, _OF_UP = range(3)  # the rows of a correction

# A path of these sizes is timed as a whole trip. A shorter one tends to the sum of its segments.
LEAST_TRIP_HOPS, LEAST_TRIP_S = 4, 60.0
MOST_CORRECTION = 0.2  # of the median, in log time
_LEAST_STRETCH, _MOST_STRETCH = -4, 2  # of each half of the interval, as logs

# What the ways of a city's taxis take: this times the best path's mean, plus these seconds.
ASSUMED_SCALE, ASSUMED_EXTRA_S = 1.025, 20.0
_ASSUMED_DETOUR = 0.07  # the same as a share of the path's median, for a model with no such line
# Drivers stray more among slow streets than on fast roads. A second of free flow counts this much
# less in a trip by its ends, and a second of delay correspondingly more.
_FREE_FLOW_DISCOUNT = 0.08
# A trip by its ends pays this share of what the search pays for rare turns. With none, a way by a
# third stop gains by taking a rare turn. With all, it gains by turning at the stop, which is free.
_RARE_TURN_SHARE = 0.5
# The rare turns of a best path, as a share of those on drivers' own ways.
_PLANNED_RARITY = 0.6

# Neighbouring hops' errors agree only weakly, because each has noise of its own. What they do share
# is assumed to reach this many segments along the road.
_SHARED_HOPS = 10.0
_SHARED_DOUBT = 0.3  # the share of a hop's doubt that the other hops have in common with it
_TRUSTED_DOUBT = 0.12  # At this mean doubt, the learnt correction has fallen by a factor of e.
_Z_90 = 1.28


def has_detours(model: Model) -> bool:
    """Whether trips by their ends take longer than the best path. Sensors cannot show that."""
    return bool(model.trips or model.learnt_turns or model.learns_live)


def time_trips(
    model: Model, trips: TripSums, depart_slot: Ints | int, *, by_ends: bool = False
) -> Floats:
    """The 10%, 50% and 90% points in seconds, ``(3, trips)``.

    ``depart_slot`` is that of each trip, or one for all. A trip ``by_ends`` is one whose driver
    may take another way than the path that was added up.
    """
    if isinstance(depart_slot, np.ndarray):
        periods = model.calendar.periods(depart_slot)
    else:
        _, periods = model.calendar.run(depart_slot, depart_slot)
    return _time_trips(part_of(model, _TripRule.of), trips, periods, by_ends)


class _TripRule(NamedTuple):
    """What a model knows of whole trips, as a kernel takes it."""

    correlation: tuple[float, float]  # the model's ``error_correlation``
    factored: bool  # It has trip factors.
    correction: Layers
    has_detours: bool
    detour: Detour  # with a scale of 0 if none was learnt
    straying: Floats  # from ``_straying_weights``

    @classmethod
    def of(cls, model: Model) -> "_TripRule":
        learnt, (adjacent, distant) = model.trips, model.variation.error_correlation
        detour = learnt and learnt.detour
        return cls(
            (float(adjacent), float(distant)),
            learnt is not None,
            learnt.correction.layers if learnt and learnt.correction else NO_LAYERS,
            has_detours(model),
            Detour._make(map(float, detour or (0, 0, 0, 0))),
            _straying_weights(model) if detour else np.zeros(SUMS),
        )


@kernel
def _time_trips(rule: _TripRule, trips: TripSums, periods: Floats, by_ends: bool) -> Floats:
    """The work of ``time_trips``. ``periods`` is as in ``trip_features``."""
    if len(rule.correction.widths):
        correction = forward(rule.correction, trip_features(trips, periods))
    else:
        correction = np.zeros((3, len(trips.sums)), np.float32)
    points = trip_points(trips.sums, rule.correlation, rule.factored, correction)
    if by_ends and rule.detour.scale:
        _add_detours(points, trips.sums, rule.straying, rule.detour)
    elif by_ends and rule.has_detours:
        _add_assumed_detours(points, trips.sums)
    return points


def _straying_weights(model: Model) -> Floats:
    """``(SUMS,)``: weights that turn a path's sums into seconds of detour beyond the usual.

    Rare turns and slow streets bring detours. On the city's average path, the terms cancel.
    """
    _, usual_s, _ = model.means.through_the_week.T
    visits, weights = model.visits.astype(np.float64), np.zeros(SUMS)
    free_flow_s, rare_s = visits @ model.free_flow_s, model.turns.visits @ rare_turn_s(model)
    average_s = _RARE_TURN_SHARE * _PLANNED_RARITY * rare_s - _FREE_FLOW_DISCOUNT * free_flow_s
    weights[RARE_TURNS_S] = _RARE_TURN_SHARE
    weights[FREE_FLOW_S] = -_FREE_FLOW_DISCOUNT
    weights[USUAL_S] = -average_s / max(visits @ usual_s, 1e-9)
    return weights


@kernel
def trip_points(
    sums: Floats, correlation: tuple[float, float], factored: bool, correction: Floats
) -> Floats:
    """The three points of each trip along its own path, ``(3, trips)``.

    ``sums`` is ``(trips, SUMS)``, and ``correlation`` the model's ``error_correlation``. If
    ``factored``, the model has trip factors. ``correction`` is ``(3, trips)``: it moves the median,
    and stretches the interval down and up.
    """
    points = np.empty((3, len(sums)))
    for trip, total in enumerate(sums):
        median_s, down, up = _summed(total, correlation)
        whole, doubt, trust = _standing(total)
        if factored:
            median_s += trust * (total[FACTORED_S] - median_s)
        median_s *= np.exp(trust * MOST_CORRECTION * np.tanh(correction[_OF_MEDIAN, trip]))
        shared = whole * _Z_90 * _SHARED_DOUBT * doubt
        down = np.sqrt((down * _stretch(correction[_OF_DOWN, trip], trust)) ** 2 + shared**2)
        up = np.sqrt((up * _stretch(correction[_OF_UP, trip], trust)) ** 2 + shared**2)
        points[LOW, trip], points[MEDIAN, trip] = median_s * np.exp(-down), median_s
        points[HIGH, trip] = median_s * np.exp(up)
    return points


@borrowing
def _stretch(correction: float, trust: float) -> float:
    """The factor on one half of an interval, from a learnt log correction and the trust in it."""
    return float(np.exp(trust * min(max(correction, _LEAST_STRETCH), _MOST_STRETCH)))


@borrowing
def _add_detours(points: Floats, sums: Floats, straying: Floats, detour: Detour) -> None:
    """Turn the points of paths into those of trips by their ends, in place.

    The median becomes linear in the path's sums, so that trips add up as their hops do. The
    weights ``straying`` count in full for a fleet that strays as taxis do, and not at all for one
    that keeps to the best paths.
    """
    like_taxis = min(max((detour.scale - 1) / _ASSUMED_DETOUR, 0.0), 1.0)
    for trip, total in enumerate(sums):
        (whole, _, trust), mean_s = _standing(total), total[MEAN_S]
        begun = min(mean_s / LEAST_TRIP_S, 1)
        # What drivers did on known roads says little of others, where the search is less sure.
        assumed_s = ASSUMED_SCALE * mean_s + ASSUMED_EXTRA_S * begun
        learnt_s = detour.scale * mean_s + detour.extra_s * begun
        for column in range(SUMS):
            learnt_s += like_taxis * straying[column] * total[column]
        by_ends_s = assumed_s + trust / max(whole, 1e-9) * (learnt_s - assumed_s)
        longer = 1 + whole * (by_ends_s / points[MEDIAN, trip] - 1)
        points[LOW, trip] *= longer * np.exp(-whole * detour.down)
        points[MEDIAN, trip] *= longer
        points[HIGH, trip] *= longer * np.exp(whole * detour.up)


@borrowing
def _add_assumed_detours(points: Floats, sums: Floats) -> None:
    """Add the assumed share in place, but only half of it on roads that nobody has driven."""
    for trip, total in enumerate(sums):
        whole, _, trust = _standing(total)
        for point in (LOW, MEDIAN, HIGH):
            points[point, trip] *= 1 + _ASSUMED_DETOUR * (whole + trust) / 2


@borrowing
def _standing(total: Floats) -> tuple[float, float, float]:
    """Three measures of a path, from its row of sums.

    The first runs from 0 for one segment to 1 for a whole trip. The second is its hops' mean doubt.
    The third, from 0 to 1, is the trust in what the model has learnt of trips.
    """
    by_hops, by_time = (total[HOPS] - 1) / (LEAST_TRIP_HOPS - 1), total[USUAL_S] / LEAST_TRIP_S
    whole, doubt = min(by_hops, 1) * min(by_time, 1), total[DOUBT_S] / max(total[MEAN_S], 1e-9)
    return whole, doubt, whole * np.exp(-((doubt / _TRUSTED_DOUBT) ** 4))


@borrowing
def _summed(total: Floats, correlation: tuple[float, float]) -> tuple[float, float, float]:
    """The median of a sum of hops, and its interval's reach down and up in log time.

    Means add up. As independent errors cancel, the median moves up to the mean, and the interval
    grows even.
    """
    adjacent, distant = correlation
    hops = max((total[DOWN_S] + total[UP_S]) ** 2 / max(total[WIDTH_S2], 1e-18), 1)
    shared = distant + max(adjacent - distant, 0) * _SHARED_HOPS / (_SHARED_HOPS + max(hops - 2, 0))
    left = shared + (1 - shared) / hops  # of the variance, if all errors went together
    # A hop's skew is that of its own waits, which the other hops do not share.
    median_s = max(total[MEAN_S] - total[SKEW_S] / hops, 1e-9)
    evening_s = (1 - np.sqrt(left)) * (total[UP_S] - total[DOWN_S]) / 2
    down_s = np.sqrt(left) * (total[DOWN_S] + evening_s)
    up_s = np.sqrt(left) * (total[UP_S] - evening_s)
    # Moving the median up must not carry the 90% point past the sum of the hops' own.
    room_s = total[MEAN_S] - total[SKEW_S] + total[UP_S] - median_s
    up_s = min(up_s, max(room_s * (1 + np.sqrt(left)) / 2, up_s / 2))
    return median_s, -np.log(max(1 - down_s / median_s, 0.01)), np.log1p(up_s / median_s)
