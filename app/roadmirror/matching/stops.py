"""Which standstills are a vehicle's own stops, such as deliveries, and not traffic.

Traffic holds a taxi or a bus for minutes about once in an hour of driving. A vehicle that
stands alone several times as often is making stops, and so most of its standstills are stops. Of
those, only the ones that other vehicles share, or that may be a red light, count as traffic.
"""

from typing import Any

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, kernel

COMPANY_MS = 600_000  # Standstills that begin this soon after each other may have one cause.
_COMPANY_M = 100.0  # They must also be this near to each other.
_FEWEST_OTHERS = 2  # A standstill that so many other vehicles share is a queue.
# One more vehicle is needed for each so many standstills elsewhere within this distance.
_DISTRICT_M, _ELSEWHERE_FOR_ONE = 500.0, 12
_SAME_WAY_COSINE = 0.5  # Two vehicles came the same way if their directions are within 60°.
_HABIT_PER_HOUR = 3.5  # A vehicle that stands alone this often in an hour of driving makes stops.
_BY_CHANCE = 3  # So many standstills say nothing of a fleet, however little it has driven.
_FLEET_WEIGHT_H = 2.0  # A vehicle's own driving outweighs the fleet's habit after this long.
_HOUR_MS = 3_600_000

# How often a vehicle has stood alone, in how much driving.
HABIT = np.dtype([("vehicle", "<i8"), ("lone", "<f8"), ("driven_ms", "<f8")])


def are_shared(standstills: np.ndarray, others: np.ndarray) -> Bools:
    """Whether several vehicles that came the same way stood about then and there too.

    Both arrays are of ``STANDSTILL``.
    """
    others = others[np.lexsort((others["y"], others["x"], others["start_ms"]))]
    return _are_shared(standstills, others, others["start_ms"].copy())


@kernel
def _are_shared(standstills: np.ndarray, others: np.ndarray, start_ms: Ints) -> Bools:
    """The loop of ``are_shared``. ``start_ms`` is that column of ``others``.

    ``others`` are sorted by it and then by place, so that copies lie side by side.
    """
    shared, company = np.empty(len(standstills), np.bool_), np.empty(len(others), np.int64)
    for row, one in enumerate(standstills):
        first = np.searchsorted(start_ms, one["start_ms"] - COMPANY_MS)
        vehicles = elsewhere = 0
        for at in range(first, np.searchsorted(start_ms, one["start_ms"] + COMPANY_MS + 1)):
            other = others[at]
            away_m = max(abs(other["x"] - one["x"]), abs(other["y"] - one["y"]))
            if away_m > _DISTRICT_M or (at > first and _is_copy(other, others[at - 1])):
                continue
            # The cosine is NaN if either was not seen to come, and then counts as the same way.
            cosine = one["east"] * other["east"] + one["north"] * other["north"]
            if away_m > _COMPANY_M:
                elsewhere += 1
            elif not (
                other["vehicle"] == one["vehicle"]
                or _is_copy(other, one)
                or cosine <= _SAME_WAY_COSINE
                or other["vehicle"] in company[:vehicles]
            ):
                company[vehicles], vehicles = other["vehicle"], vehicles + 1
        # Where a fleet stops all over a district, some of its stops meet by chance.
        shared[row] = vehicles >= _FEWEST_OTHERS + elsewhere // _ELSEWHERE_FOR_ONE
    return shared


@borrowing
def _is_copy(one: Any, other: Any) -> bool:
    """Whether two standstills have one start and place, as when a vehicle has several ids."""
    return bool(
        one["start_ms"] == other["start_ms"] and one["x"] == other["x"] and one["y"] == other["y"]
    )


def driving_times(vehicle: Ints, driven_ms: Floats) -> np.ndarray:
    """Each vehicle's ``HABIT`` with its driving alone, from columns of sorted fixes."""
    first = np.flatnonzero(np.append(True, vehicle[1:] != vehicle[:-1])[: len(vehicle)])
    driving = np.zeros(len(first), HABIT)
    driving["vehicle"], driving["driven_ms"] = vehicle[first], np.add.reduceat(driven_ms, first)
    return driving


def count_habits(lone: np.ndarray, habits: np.ndarray) -> np.ndarray:
    """Add the ``lone`` standstills to rows of ``HABIT``. Returns one for each vehicle, sorted.

    Parking, waits at lights and standstills that were not seen to begin are not counted.
    """
    vehicles, owner = np.unique(np.append(lone["vehicle"], habits["vehicle"]), return_inverse=True)
    arrived = (lone["from_ms"] < lone["start_ms"]) & ~lone["parked"] & ~lone["at_a_light"]
    totals = np.empty(len(vehicles), HABIT)
    totals["vehicle"] = vehicles
    totals["lone"] = np.bincount(owner, np.append(arrived, habits["lone"]))
    totals["driven_ms"] = np.bincount(owner, np.append(np.zeros(len(lone)), habits["driven_ms"]))
    return totals


def find_stops(lone: np.ndarray, habits: np.ndarray) -> np.ndarray:
    """Those ``lone`` standstills that are stops, by the habits that ``count_habits`` gives.

    The habits must have all their vehicles. Parking is left out, since it has ended its trace.
    """
    hours = habits["driven_ms"] / _HOUR_MS
    fleet = (habits["lone"].sum() - _BY_CHANCE) / max(hours.sum(), 1e-3)
    if fleet <= 0:
        return lone[:0]
    per_hour = (habits["lone"] + _FLEET_WEIGHT_H * fleet) / (hours + _FLEET_WEIGHT_H)
    makes_stops = per_hour[habits["vehicle"].searchsorted(lone["vehicle"])] >= _HABIT_PER_HOUR
    return np.asarray(lone[makes_stops & ~lone["at_a_light"] & ~lone["parked"]])


def during(stops: np.ndarray, vehicle: Ints, time_ms: Ints, travel_time_s: Floats) -> Bools:
    """Whether one of its vehicle's stops touches each traversal that ends at ``time_ms``.

    The steps to and from a stop hold an unknown part of it, so they count as the stop.
    """
    stops = stops[np.lexsort((stops["from_ms"], stops["vehicle"]))]
    owner, from_ms, until_ms = (stops[name].copy() for name in ("vehicle", "from_ms", "until_ms"))
    entered_ms = time_ms - 1000 * travel_time_s.astype(float)
    return _during(owner, from_ms, until_ms, np.array(vehicle), entered_ms, np.array(time_ms))


@kernel
def _during(
    owner: Ints, from_ms: Ints, until_ms: Ints, vehicle: Ints, entered_ms: Floats, left_ms: Ints
) -> Bools:
    """The loop of ``during``, which returns a flag for each traversal.

    The first three arrays describe the stops, sorted by vehicle and time. The last three describe
    the traversals.
    """
    touched = np.empty(len(vehicle), np.bool_)
    for row, own in enumerate(vehicle):
        first, stop = np.searchsorted(owner, own), np.searchsorted(owner, own, "right")
        latest = first + np.searchsorted(from_ms[first:stop], left_ms[row], "right") - 1
        touched[row] = latest >= first and until_ms[latest] > entered_ms[row]
    return touched
