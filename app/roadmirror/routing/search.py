"""The fastest path when travel times depend on when a segment is entered."""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.network.segments import Network
from roadmirror.routing.snapping import Nearby


@dataclass(frozen=True, eq=False)
class Path:
    """Segments in driving order. The first and the last may be driven only in part."""

    segment: Ints
    first_share: float = 0.0
    last_share: float = 1.0

    def shares(self) -> tuple[Floats, Floats]:
        """Where the path joins and leaves each of its segments."""
        start, end = np.zeros(len(self.segment)), np.ones(len(self.segment))
        start[0], end[-1] = self.first_share, self.last_share
        return start, end


@dataclass(frozen=True, eq=False)
class Timetable:
    """Travel times ``(slots, N)`` from the slot of departure on. The last row holds for ever."""

    travel_time_s: Floats
    slot_s: float
    depart_s: float  # since the start of the first slot

    def at(self, segment: int, time_s: float) -> float:
        slot = min(int(time_s // self.slot_s), len(self.travel_time_s) - 1)
        return float(self.travel_time_s[slot, segment])


class RoadGraph:
    """Junctions, and the segments that leave each."""

    def __init__(self, network: Network) -> None:
        self._start, self._end = np.ascontiguousarray(network.junctions.T)
        self._linked = (self._start >= 0) & (self._end >= 0)
        linked = np.flatnonzero(self._linked).astype(np.int32)
        self._size = int(network.junctions.max()) + 1
        self._leaving = linked[np.argsort(self._start[linked], kind="stable")]
        self._first = np.searchsorted(self._start[self._leaving], np.arange(self._size + 1))

    def leaving(self, junction: int) -> Ints:
        """The segments that start at a junction; none for the unknown junction, -1."""
        return self._leaving[self._first[junction] : self._first[junction + 1]]

    @cached_property
    def in_main_part(self) -> Bools:
        """The segments of the largest part in which each can be reached from every other."""
        links = np.ones(len(self._leaving)), self._end[self._leaving], self._first
        matrix = sparse.csr_array(links, shape=(self._size, self._size), copy=True)
        matrix.sum_duplicates()
        _, part = csgraph.connected_components(matrix, connection="strong")
        main = part == np.bincount(part).argmax()
        return np.asarray(self._linked & main[self._start] & main[self._end])

    def fastest(self, origins: Nearby, goals: Nearby, times: Timetable) -> Path | None:
        """The path that arrives first, from any of the origins to any of the goals."""
        arrival_s = np.full(self._size, np.inf)
        via = np.full(self._size, -1, np.int32)
        origin_at: dict[int, tuple[int, float]] = {}
        options: list[tuple[float, Path]] = []
        for segment, share in _places(origins):
            whole_s, junction = times.at(segment, times.depart_s), int(self._end[segment])
            if (time_s := times.depart_s + (1 - share) * whole_s) < arrival_s[junction]:
                arrival_s[junction], origin_at[junction] = time_s, (segment, share)
            for goal, last in _places(goals):
                if goal == segment and last >= share:
                    direct = Path(np.array([segment]), share, last)
                    options.append((times.depart_s + (last - share) * whole_s, direct))

        wanted = np.unique(self._start[goals.segment])
        links = self._first, self._leaving, self._end
        _dijkstra(*links, times.travel_time_s, times.slot_s, wanted, arrival_s, via)
        for goal, last in _places(goals):
            if np.isfinite(enter_s := arrival_s[self._start[goal]]):
                path = self._trace(via, origin_at, goal, last)
                options.append((enter_s + last * times.at(goal, enter_s), path))
        return _trim(min(options, key=lambda option: option[0])[1]) if options else None

    def _trace(
        self, via: Ints, origin_at: dict[int, tuple[int, float]], goal: int, last_share: float
    ) -> Path:
        backwards = [goal]
        while (before := via[self._start[backwards[-1]]]) >= 0:
            backwards.append(int(before))
        origin, first_share = origin_at[int(self._start[backwards[-1]])]
        return Path(np.array([origin, *reversed(backwards)]), first_share, last_share)


def _places(near: Nearby) -> list[tuple[int, float]]:
    return list(zip(near.segment.tolist(), near.share.tolist(), strict=True))


def _trim(path: Path) -> Path:
    """Drop an end segment that is only touched, as when a point lies on a junction."""
    if len(path.segment) > 1 and path.first_share == 1:
        path = Path(path.segment[1:], 0.0, path.last_share)
    if len(path.segment) > 1 and path.last_share == 0:
        path = Path(path.segment[:-1], path.first_share, 1.0)
    return path


@kernel
def _dijkstra(
    first: Ints,
    leaving: Ints,
    end: Ints,
    travel_time_s: Floats,
    slot_s: float,
    wanted: Ints,
    arrival_s: Floats,
    via: Ints,
) -> None:
    """Spread the finite ``arrival_s`` until every ``wanted`` junction is settled."""
    heap = [(arrival_s[source], source) for source in np.flatnonzero(np.isfinite(arrival_s))]
    heapq.heapify(heap)
    unsettled = len(wanted)
    while heap and unsettled:
        time_s, junction = heapq.heappop(heap)
        if time_s > arrival_s[junction]:
            continue
        if junction in wanted:
            unsettled -= 1
        slot = min(int(time_s // slot_s), len(travel_time_s) - 1)
        for segment in leaving[first[junction] : first[junction + 1]]:
            reached, reached_s = np.int64(end[segment]), time_s + travel_time_s[slot, segment]
            if reached_s < arrival_s[reached]:
                arrival_s[reached], via[reached] = reached_s, segment
                heapq.heappush(heap, (reached_s, reached))
