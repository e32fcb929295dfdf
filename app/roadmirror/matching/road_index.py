"""The network as the matcher needs it: in metres, with a spatial index and the turns."""

from typing import NamedTuple

import numpy as np
import shapely

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, kernel, prefetch
from roadmirror.errors import InputError
from roadmirror.network.projection import Projection
from roadmirror.network.segments import Network

# The side of the index's cells, and the longest straight piece that a line is cut into.
CELL_M = 50.0
# A cell's key is row * _ROW_STRIDE + column, so the cells of a row lie side by side.
_ROW_STRIDE = 1 << 32

# Costs are negative log-likelihoods in thousandths. They are whole numbers, so that a tie between
# two paths falls the same way wherever in a trace the search began.
COST_UNIT = 1000.0
_COST_PER_M = 0.03  # at the usual speed
_RIGHT_ANGLE_COST = 0.7
_U_TURN_COST, _U_TURN_RAD = 8.0, 0.95 * np.pi
_USUAL_KMH = 40.0
_MOUTH_M = 40.0  # A receiver seldom has a position in a tunnel, except this near to the open air.
# A street runs above a tunnel if it is this near to it, and this nearly parallel.
_ABOVE_M, _PARALLEL_RAD = 20.0, 0.3


class Pieces(NamedTuple):
    """The straight pieces of all lines, ordered by the cell of their middle.

    That order is the spatial index: a binary search of ``cell`` finds the pieces of a row of cells.
    """

    cell: Ints  # (P,), as are the others unless they say otherwise
    start: Floats  # (P, 2), metres east and north
    direction: Floats  # (P, 2), of length 1
    length_m: Floats
    offset_m: Floats  # from the segment's start
    segment: Ints
    # A run of pieces that bends by less than a right angle. The two sides of a hairpin are
    # different limbs, and so different candidates for a fix between them.
    limb: Ints
    below_a_street: Bools  # It lies in a tunnel that could draw the fixes of a street above.


@borrowing
def rows_near(pieces: Pieces, north_m: float, reach_m: float) -> range:
    """The rows of cells that may hold a piece within reach of a place."""
    if not len(pieces.cell):
        return range(0)
    middle_m = reach_m + CELL_M / 2  # Pieces are indexed by their middles.
    south = max(int((north_m - middle_m) // CELL_M), pieces.cell[0] // _ROW_STRIDE)
    north = min(int((north_m + middle_m) // CELL_M), pieces.cell[-1] // _ROW_STRIDE + 1)
    return range(south, north + 1)


@borrowing
def pieces_near(pieces: Pieces, row: int, east_m: float, reach_m: float) -> range:
    """The pieces in one of those rows that may lie within reach of the place."""
    middle_m, cell = reach_m + CELL_M / 2, pieces.cell
    west = row * _ROW_STRIDE + int((east_m - middle_m) // CELL_M)
    east = row * _ROW_STRIDE + int((east_m + middle_m) // CELL_M)
    first, left = 0, len(cell)
    while left > 1:  # a binary search with no branch to guess, which loads both next steps
        half = left >> 1
        prefetch(cell, first + (half >> 1))
        prefetch(cell, first + half + (half >> 1))
        first, left = first + half * (cell[np.uint64(first + half - 1)] < west), left - half
    end = first = first + (cell[first] < west)
    while end < len(cell) and cell[np.uint64(end)] <= east:
        end += 1
    return range(first, end)


# A turn, with all that the search reads of the segment that it enters, so that these lie together
# in memory. Costs are whole numbers, which float32 holds exactly.
TURN = np.dtype(
    [
        ("segment", "<i4"),
        ("cost", "<f4"),  # of the turn itself
        ("whole_cost", "<f4"),  # of driving the segment from end to end
        ("length_m", "<f4"),
        ("end_x", "<f4"),
        ("end_y", "<f4"),
    ]
)


class TurnTable(NamedTuple):
    """Segments, and the turns from each: ``turn[first_turn[s]:first_turn[s + 1]]``."""

    length_m: Floats  # (N,), of each segment's line
    cost_per_m: Floats  # (N,)
    end: Floats  # (N, 2): the position where each segment ends
    first_turn: Ints  # (N + 1,)
    turn: np.ndarray  # of ``TURN``
    least_cost_per_m: float  # of any path, by the straight line between its ends
    widest_gap_m: float  # between the lines of two segments that a turn joins


def can_match(network: Network) -> bool:
    """Whether any segment has a line to match fixes to."""
    west, south, east, north = network.bounds.T
    return bool(np.any((east > west) | (north > south)))


class RoadIndex:
    """A network's roads in metres. Segments without a line are never matched or driven through.

    Attributes:
        projection, to_metres: The flat map on which all positions lie, and the way onto it.
        pieces: The roads' straight pieces, for finding those near a position.
        bus_pieces: The same of the bus roads, railways and reversible lanes, which are not timed.
        turns: The graph that the search follows, with the costs of a short step.
        junctions: ``(N, 2)``, where each segment starts and ends.
        free_flow_mps, free_flow_s: ``(N,)``, each segment's speed and time on an empty road.
        ends_at_a_fork: ``(N,)``, whether a segment has several ways on, a U-turn aside.
        in_tunnel: ``(N,)``.
        portals: The positions where the segments in tunnels start, or None without tunnels.
    """

    def __init__(self, network: Network) -> None:
        if not can_match(network):
            raise InputError(
                "Fixes can only be matched to a network whose geometry column holds lines. "
                "Make one from an OpenStreetMap extract with `roadmirror network`.",
                code="no_geometry",
            )
        lon, lat = np.nanmedian(network.bounds[:, :2], axis=0)
        if np.nanmax(network.bounds[:, 0]) - np.nanmin(network.bounds[:, 0]) > 180:
            lon = np.nanmedian(network.bounds[:, 0] % 360)  # The roads cross the antimeridian.
        self.projection = Projection.around(lon, lat)
        self.to_metres = self.projection.to_metres
        self.junctions = network.junctions
        speed_kmh = network.segments["free_flow_kmh"].fill_null(_USUAL_KMH).to_numpy()
        self.free_flow_mps: Floats = speed_kmh / 3.6
        pieces = _cut(shapely.transform(network.geometries(), self.to_metres))
        self.turns = _connect(pieces, self.junctions, speed_kmh)
        self.free_flow_s: Floats = self.turns.length_m / self.free_flow_mps
        onward = np.append(0, np.cumsum(self.turns.turn["cost"] < COST_UNIT * _U_TURN_COST))
        self.ends_at_a_fork: Bools = np.diff(onward[self.turns.first_turn]) > 1
        self.in_tunnel = network.optional("tunnel").fill_null(False).to_numpy()
        pieces = self.pieces = _by_cell(pieces)
        inside = self.in_tunnel[pieces.segment]
        self.portals: shapely.STRtree | None = None
        if inside.any():
            self.portals = shapely.STRtree(
                shapely.points(pieces.start[inside & (pieces.offset_m == 0)])
            )
            deep = np.flatnonzero(inside & ~self._at_a_mouth(pieces))
            pieces.below_a_street[_below_a_street(pieces, deep, ~inside, speed_kmh)] = True
        bus_roads = shapely.from_wkt(network.optional("bus_roads").drop_nulls().to_numpy())
        self.bus_pieces = _by_cell(
            _cut(shapely.transform(shapely.get_parts(bus_roads), self.to_metres))
        )

    def _at_a_mouth(self, pieces: Pieces) -> Bools:
        """Whether each piece is near an end of its segment that meets a road in the open."""
        is_open = np.isin(self.junctions, self.junctions[~self.in_tunnel])[pieces.segment]
        middle_m = pieces.offset_m + pieces.length_m / 2
        to_ends_m = np.column_stack([middle_m, self.turns.length_m[pieces.segment] - middle_m])
        return np.asarray((is_open & (to_ends_m < _MOUTH_M)).any(axis=1))


def _below_a_street(pieces: Pieces, deep: Ints, in_the_open: Bools, speed_kmh: Floats) -> Ints:
    """Those of the ``deep`` pieces that would draw the fixes of a street which runs above them.

    A slower tunnel draws none, since a path on it costs more. Elsewhere a fix in a tunnel may well
    be right, for some receivers reckon their way through. So may one below a street that follows
    less than half of the tunnel's segment, since that street is no other way to drive it.
    """
    middle = pieces.start + pieces.direction * pieces.length_m[:, None] / 2
    tunnel, street = _pairs_near(pieces, middle, deep).T
    (east, north), (x, y) = pieces.direction[tunnel].T, (middle[street] - middle[tunnel]).T
    rival = _angle(pieces.direction[tunnel], pieces.direction[street]) < _PARALLEL_RAD
    rival &= in_the_open[street] & (np.hypot(x, y) <= CELL_M)
    rival &= np.abs(x * north - y * east) < _ABOVE_M
    rival &= speed_kmh[pieces.segment[street]] <= speed_kmh[pieces.segment[tunnel]]
    below = np.unique(tunnel[rival])
    below_m, deep_m = (
        np.bincount(pieces.segment[rows], pieces.length_m[rows], len(speed_kmh))
        for rows in (below, deep)
    )
    return np.asarray(below[(2 * below_m >= deep_m)[pieces.segment[below]]])


@kernel
def _pairs_near(pieces: Pieces, middle: Floats, some: Ints) -> Ints:
    """``(pairs, 2)``: each of some pieces, with each that may lie within a cell's side of it."""
    pairs = [0][:0]  # Numba takes an empty list's type from such an example.
    for piece in some:
        for row in rows_near(pieces, middle[piece, 1], CELL_M):
            for near in pieces_near(pieces, row, middle[piece, 0], CELL_M):
                pairs.append(piece)
                pairs.append(near)
    return np.array(pairs).reshape(-1, 2)


def _by_cell(pieces: Pieces) -> Pieces:
    order = np.argsort(pieces.cell, kind="stable")
    return Pieces._make(column[order] for column in pieces)


def _split(lines: np.ndarray) -> tuple[Floats, Floats, Ints]:
    """Split lines into straight pieces that are no longer than a cell.

    Returns each piece's start ``(P, 2)``, its vector to its end ``(P, 2)`` and its line ``(P,)``.
    """
    points, owner = shapely.get_coordinates(lines, return_index=True)
    step = np.diff(points, axis=0)
    parts = np.ceil(np.hypot(*step.T) / CELL_M).astype(np.int64) * (owner[1:] == owner[:-1])
    # A line of no length still joins its two junctions, so it keeps one piece.
    empty = np.bincount(owner[1:], parts, len(lines))[owner[1:]] == 0
    parts[empty & (owner[1:] == owner[:-1])] = 1
    source = np.repeat(np.arange(len(step)), parts)
    number = np.arange(len(source)) - np.searchsorted(source, source)
    step = step[source] / parts[source, None]
    return points[source] + number[:, None] * step, step, owner[source]


def _cut(lines: np.ndarray) -> Pieces:
    """The pieces of lines in metres, in driving order."""
    start, step, segment = _split(lines)
    length_m = np.hypot(*step.T)
    direction = step / np.maximum(length_m, 1e-9)[:, None]
    first = np.searchsorted(segment, segment)
    before_m = np.cumsum(length_m) - length_m
    bent = np.cumsum(_angle(direction, np.roll(direction, 1, axis=0)))
    right_angles = (bent - bent[first]) // (np.pi / 2)
    limb = np.cumsum((np.diff(segment, prepend=-1) != 0) | (np.diff(right_angles, prepend=0) != 0))
    column, row = ((start + step / 2) // CELL_M).astype(np.int64).T
    cell = row * _ROW_STRIDE + column
    offset_m, below = before_m - before_m[first], np.zeros(len(cell), bool)
    return Pieces(cell, start, direction, length_m, offset_m, segment, limb, below)


def _connect(pieces: Pieces, junctions: Ints, speed_kmh: Floats) -> TurnTable:
    """Join each segment to those that start where it ends. ``pieces`` are in driving order."""
    size = len(junctions)
    length_m = np.bincount(pieces.segment, pieces.length_m, size).astype(float)
    bounds = np.searchsorted(pieces.segment, np.arange(size + 1))
    drawn = np.diff(bounds) > 0
    first, last = bounds[:-1] * drawn, (bounds[1:] - 1) * drawn

    starts, ends = np.where(drawn, junctions[:, 0], -1), np.where(drawn, junctions[:, 1], -2)
    by_start = np.argsort(starts, kind="stable")
    low, high = (np.searchsorted(starts[by_start], ends, side) for side in ("left", "right"))
    first_turn = np.concatenate([[0], np.cumsum(high - low)])
    source = np.repeat(np.arange(size), high - low)
    target = by_start[low[source] + np.arange(len(source)) - first_turn[source]]

    angle = _angle(pieces.direction[last[source]], pieces.direction[first[target]])
    turn_cost = np.where(angle > _U_TURN_RAD, _U_TURN_COST, _RIGHT_ANGLE_COST * (1 - np.cos(angle)))
    # Drivers prefer fast roads, but less than in proportion.
    cost_per_m = COST_UNIT * (_COST_PER_M * np.sqrt(_USUAL_KMH / speed_kmh))
    turn_cost = np.rint(COST_UNIT * turn_cost)
    end = pieces.start[last] + pieces.direction[last] * pieces.length_m[last, None]
    gap_m = float(np.hypot(*(pieces.start[first[target]] - end[source]).T).max(initial=0))
    turn = np.zeros(len(target), TURN)
    turn["segment"], turn["length_m"] = target, length_m[target]
    turn["end_x"], turn["end_y"] = end[target].T
    table = TurnTable(length_m, cost_per_m, end, first_turn.astype(np.int32), turn, 0.0, gap_m)
    return with_costs(table, cost_per_m, turn_cost)


def with_costs(turns: TurnTable, cost_per_m: Floats, turn_cost: Floats) -> TurnTable:
    """The same turns at other costs, by segment and by turn, and the bound that those give."""
    source = np.repeat(np.arange(len(turns.end)), np.diff(turns.first_turn))
    turn = turns.turn.copy()
    ahead_m = np.hypot(*(turns.end[turn["segment"]] - turns.end[source]).T)
    whole_cost = np.rint(turns.length_m * cost_per_m)[turn["segment"]]
    turn["cost"], turn["whole_cost"], step_cost = turn_cost, whole_cost, turn_cost + whole_cost
    least = np.min(step_cost[ahead_m > 0] / ahead_m[ahead_m > 0], initial=cost_per_m.min())
    return turns._replace(cost_per_m=cost_per_m, turn=turn, least_cost_per_m=float(least))


def _angle(before: Floats, after: Floats) -> Floats:
    """The radians, from 0 to π, between each pair of unit vectors."""
    angle: Floats = np.arccos(np.einsum("ij,ij->i", before, after).clip(-1, 1))
    return angle
