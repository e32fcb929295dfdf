"""The engine: observations in, a snapshot a cycle out. It has no clock, disk or socket."""

from functools import cached_property

from roadmirror.arrays import Ints
from roadmirror.engine.packing import pack, unpack
from roadmirror.engine.sensor_state import SensorState, evidence_at
from roadmirror.engine.snapshot import Snapshot
from roadmirror.engine.spreading import DEFAULT_MIN_VEHICLES, FleetState, Spreader
from roadmirror.engine.votes import Votes, vote_memory_ms
from roadmirror.engine.window import Window
from roadmirror.errors import InputError
from roadmirror.model.memory import MEMORY_MS, blank_memory
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations

LATE_WINDOW_MS = 3 * 3_600_000
_CHECKPOINT_VERSION = 3


class Engine:
    """Its answers depend on the set of observations added: not on order, batching or repeats.

    Readings with no vehicle are a sensor's word, and go to each segment's memory. Those of a
    vehicle are its votes. Each kind is spread by mirror BP, and a snapshot joins the two.

    One thread at a time may use it. The snapshots that it returns are free to share.
    """

    def __init__(
        self,
        model: Model,
        late_window_ms: int = LATE_WINDOW_MS,
        min_vehicles: int = DEFAULT_MIN_VEHICLES,
        retention_ms: int | None = None,
    ) -> None:
        self.model = model
        # Older observations no longer matter. No vote is held for longer than the log holds it.
        kept_ms = vote_memory_ms(model)
        self.memory_ms = max(MEMORY_MS, min(kept_ms, retention_ms or kept_ms))
        self._vote_memory_ms = min(kept_ms, self.memory_ms)
        self.votes = Votes(model)
        self._min_vehicles = min_vehicles
        self._sensors: SensorState | None = None
        self._fleet: FleetState | None = None
        self.open_from_ms: int | None = None  # observations before this are too late to count
        self._late_window_ms = late_window_ms
        self._window = Window(model, blank_memory(len(model.network)))
        self._solver = model.new_solver()
        self._waiting: list[Observations] = []
        self._last_cycle_ms: int | None = None

    def add(self, observations: Observations) -> None:
        """Queue observations for the first cycle at or after their time."""
        if self.open_from_ms is not None:
            observations = observations[observations.time_ms >= self.open_from_ms]
        self._waiting.append(observations)

    def cycle(self, now_ms: int, open_from_ms: int | None = None) -> Snapshot:
        """Take in what is due and solve, starting from the last cycle's messages.

        ``open_from_ms`` makes the late window shorter than usual.
        """
        last_ms, slot_ms = self._last_cycle_ms, self.model.slot_ms
        if last_ms is not None and now_ms < last_ms:
            raise InputError("A cycle cannot run at a time before the last.", "clock_backwards")
        slot = now_ms // slot_ms
        lines_ms = now_ms - self._late_window_ms, self.open_from_ms, open_from_ms
        first_open = max(line_ms for line_ms in lines_ms if line_ms is not None) // slot_ms

        waiting = Observations.concat(self._waiting)
        due = waiting.time_ms <= now_ms
        voted = waiting.vehicle != 0
        told = self._window.advance(waiting[due & ~voted], first_open)
        self._waiting = [waiting[~due]]
        self._last_cycle_ms, self.open_from_ms = now_ms, first_open * slot_ms

        is_new_slot = last_ms is None or last_ms // slot_ms != slot
        if is_new_slot:
            self.model.release_pages()
            self.votes.forget_before(slot * slot_ms - self._vote_memory_ms)
        self._sensors = self._after_readings(slot, told)
        if is_new_slot or (due & voted).any():
            change = self.votes.add(waiting[due & voted])
            self._fleet = self._spreader.update(self.votes, slot, change) if self.votes else None
        return Snapshot(self.model, now_ms, self._sensors, self._fleet)

    def _after_readings(self, slot: int, told: Ints) -> SensorState:
        model, memory, solver, last = self.model, self._window.memory, self._solver, self._sensors
        if last and last.slot == slot:
            if not len(told):
                return last
            convergence = solver.update(told, *evidence_at(model, memory, slot, told))
            return last.told(told, memory, solver.incoming, convergence, solver.tolerance)
        if last and last.newest_ms is None and not len(told):
            return last.still_silent_in(slot)
        convergence = solver.solve(*evidence_at(model, memory, slot))
        return SensorState.of(model, slot, memory, solver.incoming, convergence)

    @cached_property
    def _spreader(self) -> Spreader:
        return Spreader(self.model, self._min_vehicles)

    def without(self, vehicles: Ints, snapshot: Snapshot) -> Snapshot:
        """The last cycle's snapshot as it would be without the votes of some vehicles."""
        votes = self.votes.without(vehicles)
        return snapshot.with_fleet(
            self._spreader.twin().solve(votes, snapshot.slot) if votes else None
        )

    def checkpoint(self) -> bytes:
        """The sealed memory, votes and messages: all but the observations from ``open_from_ms``."""
        return pack(
            self.model,
            _CHECKPOINT_VERSION,
            open_from_ms=[] if self.open_from_ms is None else [self.open_from_ms],
            sealed=self._window.sealed,
            messages=self._solver.messages,
            votes=self.votes.rows(),
        )

    @classmethod
    def restore(
        cls,
        model: Model,
        data: bytes,
        late_window_ms: int = LATE_WINDOW_MS,
        min_vehicles: int = DEFAULT_MIN_VEHICLES,
        retention_ms: int | None = None,
    ) -> "Engine":
        """Resume from a checkpoint. The caller then adds the observations from ``open_from_ms``."""
        saved = unpack(model, _CHECKPOINT_VERSION, data)
        engine = cls(model, late_window_ms, min_vehicles, retention_ms)
        engine.open_from_ms = int(saved["open_from_ms"][0]) if len(saved["open_from_ms"]) else None
        engine._window = Window(model, saved["sealed"])
        engine._solver.messages = saved["messages"]
        engine.votes = Votes(model, saved["votes"])
        return engine
