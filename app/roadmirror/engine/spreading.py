"""From the votes to evidence on every segment.

The city's and the districts' delays move each segment's base. What is left of its votes pins its
spin, and mirror BP carries that along the graph.
"""

from dataclasses import dataclass, replace

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.cores import on_cores, runs_of
from roadmirror.engine.area_delays import AreaDelays, Nest
from roadmirror.engine.levels import learn_levels
from roadmirror.engine.neighbours import Neighbours, hear, with_neighbours
from roadmirror.engine.tallies import HOURS_FADE_MIN, Setting, Tallies, renew, tally
from roadmirror.engine.votes import Vehicles, VoteChange, Votes
from roadmirror.ising.solver import Convergence
from roadmirror.model.model import Model

DEFAULT_MIN_VEHICLES = 3
_DRIFT = 0.2  # the share of the last hours' mean score that acts on a spin as its field
# On a large network, news within a slot is followed only as far as it moves a time by about 0.3%,
# and to the areas only once it is some share of all the votes. The next slot starts afresh.
_NEST_TOLERANCE, _LOG_ODDS_TOLERANCE, _NEST_NEWS_SHARE = 0.003, 0.02, 0.002
_ERROR_IN_TOLERANCES = 3  # about how far from its fixed point a solve ends
_MOST_PATCHED = 0.25  # of the segments: beyond this, starting afresh is no slower
_TALLIED_TOGETHER, _HEARD_TOGETHER = 4_000, 40_000  # segments, on one core
_FEW_VOTES = 20_000  # up to this many, levels are learnt again with all news, and not once a slot


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that is known of the traffic in one slot. Arrays are ``(N,)``, and never change."""

    slot: int
    level: Floats  # the log factor that a model with no history has learnt for each segment, or 0
    nest: Nest
    incoming: Floats  # the sum of the messages that each spin receives, in log-odds
    votes: Ints  # how many each segment holds
    convergence: Convergence
    newest_ms: int  # of all votes, or 0
    tallies: Tallies


class Spreader:
    """Turns votes into evidence. It keeps its sums and messages, so a little news costs little."""

    def __init__(
        self, model: Model, min_vehicles: int = DEFAULT_MIN_VEHICLES, tolerance: float = 0.0
    ) -> None:
        """``tolerance`` may ask for a rougher solve than the model's own."""
        self._model, self._min_vehicles = model, min_vehicles
        self.solver = model.new_solver()
        self.solver.tolerance = max(self.solver.tolerance, tolerance)
        self._graph = Neighbours.of(model)
        self._tallies, self._used = Tallies.blank(0, 0), 1  # the last ones, and their rows in use
        self._areas: AreaDelays | None = None
        self._last: Evidence | None = None
        self._unnested = 0  # the votes that have come since the nest was made

    def twin(self) -> "Spreader":
        """A spreader for ``without``, which starts from this one's messages and leaves them be."""
        twin = Spreader(self._model, self._min_vehicles)
        twin.solver, twin._areas = self.solver.copy(), self._areas
        return twin

    def solve(self, votes: Votes, slot: int) -> Evidence:
        """Work the evidence out from all the votes. BP starts from the last solve's messages."""
        level = learn_levels(self._model, votes, slot)
        self._areas = AreaDelays(self._model, votes.rows(), level, slot)
        return self._solve_all(votes, slot, level, self._areas.nest(slot))

    def without(
        self, hidden: Vehicles, votes: Votes, slot: int, change: VoteChange | None = None
    ) -> Evidence:
        """The evidence of all but some vehicles. ``change`` is what the votes last went through.

        A spreader that is asked this can no longer ``update``.
        """
        others, theirs = votes.without(hidden)
        if self._model.learns_live:  # The areas' sums then depend on what the others have taught.
            return self.solve(others, slot)
        level, areas = learn_levels(self._model, others, slot), self._areas
        if areas is None or (change and not areas.take_in(change, slot)):
            areas = self._areas = AreaDelays(self._model, votes.rows(), level, slot)
        return self._solve_all(others, slot, level, areas.nest_without(slot, hidden, theirs))

    def update(self, votes: Votes, slot: int, change: VoteChange) -> tuple[Evidence, Ints | None]:
        """Bring the last evidence up to date with a change of the votes.

        Also returns the segments whose estimates may have moved, or None if that is all of them.
        """
        model, last, areas = self._model, self._last, self._areas
        if last is None or areas is None:
            return self.solve(votes, slot), None
        learns = model.learns_live and (slot != last.slot or len(votes) <= _FEW_VOTES)
        if learns or not areas.take_in(change, slot):
            return self.solve(votes, slot), None
        if slot != last.slot:
            return self._solve_all(votes, slot, last.level, areas.nest(slot)), None
        return self._patch(votes, change, last, areas)

    def _patch(
        self, votes: Votes, change: VoteChange, last: Evidence, areas: AreaDelays
    ) -> tuple[Evidence, Ints | None]:
        """Within a slot, tally and solve again only where the news reaches."""
        model, slot = self._model, last.slot
        nest, self._unnested = last.nest, self._unnested + len(change.came)
        if self._unnested >= _NEST_NEWS_SHARE * len(votes) * model.is_large:
            nest, self._unnested = areas.nest(slot), 0

        # A segment is tallied again if it has news, or if its district's delay has moved.
        moved = np.zeros(len(nest.base), np.bool_)
        moved[nest.differs_from(last.nest, _NEST_TOLERANCE * model.is_large)] = True
        marks = moved[model.areas.district] if moved.any() else np.zeros(len(last.level), np.bool_)
        marks[change.segments] = True
        if len(told := _marked(marks)) > _MOST_PATCHED * len(marks):
            return self._solve_all(votes, slot, last.level, nest), None
        told = told[votes.lists.held[told] > 0]
        stirred = _marked(with_neighbours(self._graph, told))
        if self._used + len(stirred) > len(self._tallies.pool):
            self._tallies, self._used = self._tallies.compacted()
        nest = Nest(
            *(np.where(moved[:, None], *pair) for pair in zip(nest, last.nest, strict=True))
        )
        self._tallies = self._tallies._replace(row=self._tallies.row.copy())
        pins = self._tally(votes, told, stirred, self._setting(slot, last.level, nest))
        convergence = self.solver.update(told, *pins)

        # Its estimate can also move with its incoming messages, and with its neighbours' tallies.
        incoming, tolerance = self.solver.incoming, _ERROR_IN_TOLERANCES * self.solver.tolerance
        tolerance = _LOG_ODDS_TOLERANCE if model.is_large else tolerance
        marks[_keep_unmoved(incoming, last.incoming, tolerance)] = True
        marks[stirred] = True
        self._last = replace(
            last,
            nest=nest,
            incoming=incoming,
            votes=votes.lists.held.copy(),
            convergence=convergence,
            newest_ms=int(change.came["time_ms"].max(initial=last.newest_ms)),
            tallies=self._tallies,
        )
        return self._last, np.flatnonzero(marks)

    def _solve_all(self, votes: Votes, slot: int, level: Floats, nest: Nest) -> Evidence:
        """Tally every segment that has votes, and solve the whole graph."""
        size, voted = len(level), _marked(votes.lists.held > 0)
        stirred = _marked(with_neighbours(self._graph, voted))
        self._tallies, self._used = Tallies.blank(size, len(stirred)), 1
        pins = self._tally(votes, voted, stirred, self._setting(slot, level, nest))
        spins, self._unnested = np.zeros((3, size), np.float32), 0
        for column, values in zip(spins, pins, strict=True):
            column[voted] = values
        convergence = self.solver.solve(*spins)
        self._last = Evidence(
            slot,
            level,
            nest,
            self.solver.incoming,
            votes.lists.held.copy(),
            convergence,
            votes.newest_ms(voted),
            self._tallies,
        )
        return self._last

    def _tally(self, votes: Votes, voted: Ints, stirred: Ints, setting: Setting) -> Floats:
        """Tally the ``voted`` segments. Returns their fields, pins and targets, ``(3, voted)``.

        ``stirred`` holds them and their neighbours, whose tallies change too.
        """
        tallies, paper = self._tallies, self._model.paper
        renew(tallies, stirred, self._used)
        self._used += len(stirred)
        pieces = [voted[run] for run in runs_of(len(voted), _TALLIED_TOGETHER)]
        pins = np.hstack(on_cores(lambda some: tally(votes.lists, some, setting, tallies), pieces))
        if paper:
            tallies.pool["score"][tallies.row[voted]] = pins[-1] = paper.target(pins[-1])
        pieces = [stirred[run] for run in runs_of(len(stirred), _HEARD_TOGETHER)]
        on_cores(lambda some: hear(self._graph, some, tallies), pieces)
        return pins

    def _setting(self, slot: int, level: Floats, nest: Nest) -> Setting:
        model = self._model
        ages_min = np.arange(nest.base.shape[1])[:, None] * model.calendar.slot_min
        fades_min = np.array([model.variation.fade_min, HOURS_FADE_MIN])
        return Setting(
            slot,
            model.calendar.slot_min,
            self._min_vehicles,
            np.exp(-np.minimum(ages_min / fades_min, 20), dtype=np.float32),
            0.0 if model.paper else _DRIFT,
            model.profiles.shape,
            model.profiles.row,
            model.profiles.spread,
            model.variation.noise,
            model.visits,
            model.means.ignorance,
            level,
            model.areas.district,
            nest.base,
            nest.scatter,
        )


def _marked(marks: Bools) -> Ints:
    return np.flatnonzero(marks).astype(np.int32)


@kernel
def _keep_unmoved(new: Floats, old: Floats, tolerance: float) -> Ints:
    """Return the rows where ``new`` differs from ``old`` by more than ``tolerance``.

    In all other rows, ``new`` is overwritten with ``old``. Both are ``(N,)``.
    """
    moved, count = np.empty(len(new), np.int32), 0
    for row in range(len(new)):
        if abs(new[row] - old[row]) > tolerance:
            moved[count], count = row, count + 1
        else:
            new[row] = old[row]
    return moved[:count]
