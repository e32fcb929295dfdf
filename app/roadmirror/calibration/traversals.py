"""A history's observations in driving order, and the trips that they make up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.threads import side_by_side
from roadmirror.compiled import kernel
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations
from roadmirror.routing.hops import Paths
from roadmirror.routing.trip_times import LEAST_TRIP_HOPS, LEAST_TRIP_S

# A vehicle counts once on a segment in the first time, or in the second if it never left it.
_ONE_VOTE_MS, _ONE_STAY_MS = 30 * 60_000, 12 * 3_600_000
_SEAM_MS = 2000  # the most by which one traversal's end may miss the next one's start
# The matcher cuts a slow tracker's times for detours. A row may fall short by this share of itself.
_CUT_SHARE = 0.2
_WITNESS_MS = 10 * 60_000
_LONGEST_TRIP_S = 3600
_LEAST_UNCUT_SHARE = 0.4
_MOST_WINDING, _DIRECT_WINDING = 2.0, 1.3  # a trip's length over the distance between its ends


@dataclass(frozen=True, eq=False)
class Traversals:
    """Sorted by vehicle and time, without repeats. A sensor has one row for each slot."""

    rows: Observations
    slot: Ints
    period: Ints
    day: Ints
    follows: Bools  # it starts where and when the row before ended
    turn: Ints  # into the next row's segment, if that follows; else -1
    counts: Bools  # it is its vehicle's vote on the segment, and not a further row

    @classmethod
    def of(cls, observations: Observations, model: Model) -> "Traversals":
        keys = ("vehicle", "time_ms", "segment", "travel_time_s", "count")
        is_new = pl.any_horizontal(pl.col(key).ne_missing(pl.col(key).shift()) for key in keys[:-1])
        table = pl.DataFrame(vars(observations)).sort(keys).filter(is_new)
        readings = table.filter(vehicle=0).group_by(
            "segment", slot=pl.col("time_ms") // model.slot_ms
        )
        combined = readings.agg(
            pl.col("time_ms", "vehicle").max(),
            pl.col("travel_time_s").median(),
            pl.col("count").clip(upper_bound=1000).sum(),
        )
        table = pl.concat(
            [combined.select(table.columns).sort(keys), table.filter(pl.col("vehicle") != 0)]
        )
        rows = Observations(*(table[name].to_numpy() for name in vars(observations)))

        def place_in_time() -> tuple[Ints, Ints, Ints]:
            slot, calendar = (rows.time_ms // model.slot_ms).astype(np.int32), model.calendar
            return slot, calendar.periods(slot).astype(np.uint8), calendar.days(slot)

        links, times = side_by_side(lambda: _links(rows, model), place_in_time)
        counts = _first_votes(rows.vehicle, rows.segment, rows.time_ms, len(model.network))
        return cls(rows, *times, *links, counts)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def in_time_order(self) -> Observations:
        return self.rows[np.argsort(self.rows.time_ms, kind="stable")]

    @cached_property
    def by_segment(self) -> Ints:
        """The rows, sorted by segment and then time."""
        since_ms = self.rows.time_ms - self.rows.time_ms.min()
        return np.argsort((self.rows.segment.astype(np.int64) << 40) + since_ms).astype(np.int32)

    def forget_orders(self) -> None:
        """Free ``in_time_order`` and ``by_segment``, which are made again if they are asked for."""
        for name in ("in_time_order", "by_segment"):
            vars(self).pop(name, None)

    def stops(self, expected_s: Floats) -> Bools:
        """Long waits that were no traffic, since no other vehicle was held up there just then."""
        rows, order = self.rows, self.by_segment
        slow = order[(rows.travel_time_s > 2 * expected_s + 10)[order]]
        witnessed = np.zeros(len(self), np.bool_)
        together = (np.diff(rows.segment[slow]) == 0) & (np.diff(rows.time_ms[slow]) < _WITNESS_MS)
        together &= np.diff(rows.vehicle[slow]) != 0
        witnessed[slow[:-1][together]] = witnessed[slow[1:][together]] = True
        is_long = rows.travel_time_s > 3 * expected_s + 100
        return np.asarray(is_long & ~witnessed & (rows.vehicle != 0))

    def singly(self, usable: Bools) -> "Trips":
        """Each vote as a trip of one hop."""
        rows = np.flatnonzero(usable & self.counts)
        return Trips(self, rows, np.ones_like(rows))

    def trips(self, model: Model, usable: Bools, expected_s: Floats) -> "Trips":
        """The unbroken runs of usable rows, halved until each leads somewhere within an hour.

        A vehicle that cruises for a fare or a parking space is not timing a trip.
        """
        usable = usable & (self.rows.vehicle != 0)
        joined = self.follows & usable & np.roll(usable, 1)
        first, last = (np.flatnonzero(usable & ~edge) for edge in (joined, np.roll(joined, -1)))
        segment = self.rows.segment
        along_m, along_s = (
            np.append(0, np.cumsum(by_row, dtype=np.float64))
            for by_row in (model.network.length_m[segment], expected_s)
        )
        has_place, position_m = ~np.isnan(model.network.bounds[:, 0]), model.areas.position_m
        found = [np.empty((2, 0), np.intp)]
        while len(first):
            usual_s = along_s[last + 1] - along_s[first]
            long_enough = (last - first + 1 >= LEAST_TRIP_HOPS) & (usual_s >= LEAST_TRIP_S)
            apart_m = np.hypot(*(position_m[segment[last]] - position_m[segment[first]]).T)
            direct = along_m[last] - along_m[first] <= _MOST_WINDING * apart_m
            whole = (direct | ~has_place[segment[first]]) & (usual_s <= _LONGEST_TRIP_S)
            found.append(np.array([first, last])[:, long_enough & whole])
            first, last = first[long_enough & ~whole], last[long_enough & ~whole]
            middle = (first + last) // 2
            first, last = np.append(first, middle + 1), np.append(middle, last)
        first, last = np.hstack(found)
        order = np.argsort(first)
        return Trips(self, first[order], (last - first + 1)[order])


@dataclass(frozen=True, eq=False)
class Trips:
    """Runs of rows of some traversals."""

    traversals: Traversals
    first_row: Ints
    sizes: Ints

    def __len__(self) -> int:
        return len(self.first_row)

    def take(self, trips: Ints | Bools | slice) -> "Trips":
        return Trips(self.traversals, self.first_row[trips], self.sizes[trips])

    @cached_property
    def rows(self) -> Ints:
        """The row of each hop."""
        first = np.cumsum(self.sizes) - self.sizes
        rows = np.arange(self.sizes.sum()) + np.repeat(self.first_row - first, self.sizes)
        return np.asarray(rows, np.int32)

    @cached_property
    def paths(self) -> Paths:
        first, turn = np.cumsum(self.sizes) - self.sizes, self.traversals.turn[self.rows]
        turn[first - 1] = -1
        return Paths(self.traversals.rows.segment[self.rows], turn, first)

    @cached_property
    def duration_s(self) -> Floats:
        return self.paths.total(self.traversals.rows.travel_time_s[self.rows])

    @cached_property
    def depart_ms(self) -> Ints:
        first = self.traversals.rows[self.first_row]
        driven_ms = (1000 * first.travel_time_s).astype(np.int64) * (first.vehicle != 0)
        return np.asarray(first.time_ms - driven_ms)

    @property
    def vehicle(self) -> Ints:
        return self.traversals.rows.vehicle[self.first_row]

    @cached_property
    def _is_a_trace(self) -> Bools:
        follows = np.append(self.traversals.follows, False)
        return np.asarray(~follows[self.first_row] & ~follows[self.first_row + self.sizes])

    @property
    def from_cruising(self) -> bool:
        """Whether most had to be cut from longer traces, as when vehicles never end one."""
        return bool(self._is_a_trace.sum() < _LEAST_UNCUT_SHARE * len(self))

    def uncut(self) -> Bools:
        """Those that are a whole trace, or all if they come from cruising.

        The pieces of a longer trace teach the median as well, but vary more than a trip does.
        """
        return np.asarray(self._is_a_trace | self.from_cruising)

    def direct(self, model: Model) -> Bools:
        """Those that keep close to a straight line, as cruising does not."""
        paths, position_m = self.paths, model.areas.position_m
        start, end = (position_m[paths.segment[hops]] for hops in (paths.first, paths.last))
        length_m = model.network.length_m[paths.segment]
        between_m = paths.total(length_m) - (length_m[paths.first] + length_m[paths.last]) / 2
        return np.asarray(between_m <= _DIRECT_WINDING * np.hypot(*(end - start).T))

    def lie_in(self, rows: Bools) -> Bools:
        """Whether each lies wholly among these rows, which are whole days or whole vehicles."""
        return np.asarray(rows[self.first_row] & rows[self.first_row + self.sizes - 1])

    def within(self, rows: Bools) -> "Trips":
        return self.take(self.lie_in(rows))


def _links(rows: Observations, model: Model) -> tuple[Bools, Ints]:
    """The ``follows`` and ``turn`` of rows that are sorted by vehicle and time."""
    turn = model.turns.rows(rows.segment, np.roll(rows.segment, -1))
    meets = (turn >= 0) | (model.network.junctions[rows.segment, 1] < 0)
    # A row's time may be that of leaving the segment, as ours is, or that of entering it.
    gap_ms, taken_ms = np.diff(rows.time_ms).astype(np.float32), 1000 * rows.travel_time_s
    untimed_ms = gap_ms - taken_ms[1:]
    untimed_ms -= untimed_ms.clip(0, _CUT_SHARE * taken_ms[1:])
    seam_ms = np.minimum(abs(untimed_ms), abs(gap_ms - taken_ms[:-1]))
    follows = np.zeros(len(rows), np.bool_)
    follows[1:] = (np.diff(rows.vehicle) == 0) & meets[:-1] & (seam_ms <= _SEAM_MS)
    follows &= rows.vehicle != 0
    turn[~np.roll(follows, -1)] = -1
    return follows, turn


@kernel
def _first_votes(vehicle: Ints, segment: Ints, time_ms: Ints, size: int) -> Bools:
    """``Traversals.counts`` for rows sorted by vehicle and time, on ``size`` segments."""
    counts, last = np.empty(len(vehicle), np.bool_), np.full(size, -1)
    for row in range(len(vehicle)):
        before = last[segment[row]]
        again = before >= 0 and vehicle[before] == vehicle[row] != 0
        stayed = row > 0 and segment[row - 1] == segment[row]
        wait_ms = _ONE_STAY_MS if stayed else _ONE_VOTE_MS
        counts[row] = not again or time_ms[row] - time_ms[before] >= wait_ms
        if counts[row]:
            last[segment[row]] = row
    return counts
