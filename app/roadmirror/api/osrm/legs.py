"""OSRM's route legs: their lines, their annotations, and their steps by street."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from roadmirror.api.osrm import polylines
from roadmirror.arrays import Floats, Ints
from roadmirror.network.geometry import bearing_deg, metres_per_degree, turn_deg
from roadmirror.network.segments import Network
from roadmirror.routing.courses import trace
from roadmirror.routing.journeys import Leg

_BEARING_OVER_M = 15.0  # A turn's angle is measured over this much road on either side.
_LEAST_TURN_DEG = 60  # A street that bends less at a junction needs no step.
# The widest angle of each modifier, but for a U-turn, which has the rest.
_MODIFIERS = ((20, "straight"), (50, "slight {}"), (130, "{}"), (170, "sharp {}"))
_MOTORWAYS, _RAMPS = ("motorway", "trunk"), ("motorway_link", "trunk_link")


def geometry(points: Floats, kind: str) -> object:
    if kind == "geojson":
        return {"type": "LineString", "coordinates": points.tolist()}
    return polylines.encode(points, 6 if kind == "polyline6" else 5)


def joined(lines: Sequence[Floats]) -> Floats:
    """One line of several, each of which starts where the one before ends."""
    first, *others = lines
    return np.concatenate([first, *(line[1:] for line in others)]) if others else first


def node_ids(network: Network, segment: int, vertices: Sequence[int]) -> list[int]:
    """The OpenStreetMap ids of some points of a segment's line, or 0 where they are not known."""
    nodes, first = network.segments["osm_nodes"][segment], network.lines.first
    if nodes is None or len(nodes) != first[segment + 1] - first[segment]:
        return [0] * len(vertices)
    ids = nodes.to_list()
    return [ids[vertex] for vertex in vertices]


def totals(duration_s: float, distance_m: float) -> dict[str, float]:
    seconds = round(float(duration_s), 1)
    return {"duration": seconds, "weight": seconds, "distance": round(float(distance_m), 1)}


class OsrmLeg:
    """Our legs from one waypoint to the next, as the pieces between the points of their line."""

    def __init__(self, network: Network, legs: Sequence[Leg]) -> None:
        self._network, self._legs = network, legs
        self._traces = [
            trace(network, path.segment, path.start.item(0), path.end.item(-1))
            for path in (leg.path for leg in legs)
            if path
        ]
        self.points = joined([each.points for each in self._traces])  # (pieces + 1, 2)
        self.duration_s = sum(leg.route.travel_time_s for leg in legs)
        self.distance_m = sum(leg.route.length_m for leg in legs)

    @cached_property
    def _segment(self) -> Ints:
        """By piece."""
        both = zip(self._legs, self._traces, strict=True)
        return np.concatenate([leg.route.segment[each.hop] for leg, each in both])

    @cached_property
    def _place_m(self) -> Floats:
        """The points in metres east and north."""
        return np.asarray(self.points * metres_per_degree(self.points[0, 1]))

    @cached_property
    def _drawn_m(self) -> Floats:
        """How far along the line each point lies."""
        return np.append(0, np.hypot(*np.diff(self._place_m, axis=0).T).cumsum())

    @cached_property
    def _so_far(self) -> Floats:
        """``(2, pieces + 1)``: the seconds and the metres of the route, up to each point."""
        parts, first = [np.zeros((2, 1))], 0
        for leg, each in zip(self._legs, self._traces, strict=True):
            route, drawn_m = leg.route, self._drawn_m[first : first + len(each.points)]
            # Where each segment starts along the line, and where the last one ends.
            joints_m = drawn_m[np.searchsorted(each.hop, np.arange(len(route.segment) + 1))]
            seconds = np.append(route.hops["enter_after_s"], route.travel_time_s)
            metres = np.append(0, route.hops["length_m"].cumsum())
            own = [np.interp(drawn_m[1:], joints_m, column) for column in (seconds, metres)]
            parts.append(parts[-1][:, -1:] + own)
            first += len(each.hop)
        return np.hstack(parts)

    def annotation(self, names: Sequence[str]) -> dict[str, Any]:
        seconds, metres = np.diff(self._so_far)
        columns = {
            "duration": lambda: seconds.round(2),
            "weight": lambda: seconds.round(2),
            "distance": lambda: metres.round(2),
            "speed": lambda: (metres / np.maximum(seconds, 1e-6)).round(1),
            "datasources": lambda: np.zeros(len(seconds), int),
            "nodes": self._nodes,
        }
        found: dict[str, Any] = {name: columns[name]().tolist() for name in names}
        if "datasources" in names:
            found["metadata"] = {"datasource_names": ["roadmirror"]}
        return found

    def _nodes(self) -> Ints:
        """The node before each piece, and the one after the last."""
        vertex, segment = np.concatenate([each.vertex for each in self._traces]), self._segment
        vertex, segment = np.append(vertex, vertex[-1] + 1), np.append(segment, segment[-1])
        firsts = np.flatnonzero(np.diff(segment, prepend=-1, append=-1)).tolist()
        runs = (
            node_ids(self._network, int(segment[first]), vertex[first:end].tolist())
            for first, end in pairwise(firsts)
        )
        return np.array([node for run in runs for node in run])

    def steps(self, kind: str) -> list[dict[str, Any]]:
        """A step for each street and each turn on one, and a last one for the arrival."""
        joints = np.flatnonzero(np.diff(self._segment, prepend=-1, append=-1))
        rows = self._segment[joints[:-1]].tolist()
        names = [self._network.name_of(row) or "" for row in rows]
        classes = [*map(self._network.segments["road_class"].item, rows)]
        before, after = self._bearings(joints)

        starts: list[tuple[int, dict[str, str]]] = [(0, {"type": "depart"})]
        for at in range(1, len(rows)):
            angle = turn_deg(before[at], after[at])
            renamed = names[at] != names[at - 1]
            if kind_of_turn := _turn_type(angle, renamed, classes[at - 1], classes[at]):
                starts.append((at, {"type": kind_of_turn, "modifier": _modifier(angle)}))
        starts.append((len(rows), {"type": "arrive"}))

        steps = []
        for (at, maneuver), (end, _) in pairwise([*starts, starts[-1]]):
            first, last = joints[at], joints[end]
            points = self.points[first : last + 1] if last > first else self.points[[first, first]]
            location = points[0].tolist()
            bearings = {"bearing_before": before[at], "bearing_after": after[at]}
            steps.append(
                totals(*(self._so_far[:, last] - self._so_far[:, first]))
                | {
                    "name": names[min(at, len(rows) - 1)],
                    "mode": "driving",
                    "driving_side": self._network.driving_side,
                    "geometry": geometry(points, kind),
                    "maneuver": maneuver | bearings | {"location": location},
                    "intersections": [
                        _intersection(location, maneuver["type"], before[at], after[at])
                    ],
                }
            )
        return steps

    def _bearings(self, joints: Ints) -> tuple[list[int], list[int]]:
        """The direction of travel before and after some points. It is 0 off the line's ends."""
        around_m = self._drawn_m[joints] + _BEARING_OVER_M * np.array([[-1], [0], [1]])
        east, north = (np.interp(around_m, self._drawn_m, axis) for axis in self._place_m.T)
        degrees = bearing_deg(np.diff(east, axis=0), np.diff(north, axis=0))
        before, after = (np.rint(degrees).astype(int) % 360).tolist()
        return before, after


def summary(steps: Sequence[dict[str, Any]]) -> str:
    """The two streets that carry most of a leg, in driving order."""
    metres: Counter[str] = Counter()
    for step in steps:
        if step["name"]:
            metres[step["name"]] += step["distance"]
    longest = dict(metres.most_common(2))
    return ", ".join(name for name in metres if name in longest)


def _turn_type(angle_deg: int, renamed: bool, left: str | None, entered: str | None) -> str | None:
    """The maneuver from a road of the class ``left`` to one of the class ``entered``, if any."""
    was_ramp, is_ramp = left in _RAMPS, entered in _RAMPS
    if is_ramp and not was_ramp:
        return "off ramp" if left in _MOTORWAYS else "on ramp"
    if was_ramp and entered in _MOTORWAYS:
        return "merge"
    if renamed:
        return "new name" if _modifier(angle_deg) == "straight" else "turn"
    return "continue" if abs(angle_deg) >= _LEAST_TURN_DEG else None


def _modifier(angle_deg: int) -> str:
    side = "right" if angle_deg > 0 else "left"
    words = (word.format(side) for widest, word in _MODIFIERS if abs(angle_deg) <= widest)
    return next(words, "uturn")


def _intersection(location: list[float], maneuver: str, before: int, after: int) -> dict[str, Any]:
    """It lists only the roads that the route takes."""
    roads = {"in": (before + 180) % 360, "out": after}
    roads.pop({"depart": "in", "arrive": "out"}.get(maneuver, ""), None)
    order = sorted(roads, key=roads.__getitem__)
    return {
        "location": location,
        "bearings": [roads[name] for name in order],
        "entry": [name == "out" or len(order) == 1 for name in order],
    } | {name: at for at, name in enumerate(order)}
