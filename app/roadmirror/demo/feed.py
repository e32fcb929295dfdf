"""A simulated fleet that reports to a service, through the same intake as any request."""

import threading
from contextlib import suppress

import numpy as np

from roadmirror.errors import StateError
from roadmirror.service.service import Service
from roadmirror.simulation.traffic import STEP_MS, Traffic
from roadmirror.simulation.vehicles import Fleet
from roadmirror.tables.writing import csv_bytes

_COVERAGE = 0.1  # of the segments in five minutes, roughly
_VEHICLES = (3, 500)
_HEAD_START_MS = 30 * 60_000  # so that the first snapshot already has something to go on
_FIX_PERIOD_MS = 10_000
_PAUSE_S = 1.0


class Feed:
    def __init__(self, service: Service, traffic: Traffic, *, as_fixes: bool) -> None:
        self._service = service
        self._traffic = traffic
        self._as_fixes = as_fixes
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="fleet", daemon=True)
        whole_city_s = traffic.travel_times(service.clock.now_ms()).sum()
        self.vehicles = int(np.clip(_COVERAGE * whole_city_s / (STEP_MS / 1000), *_VEHICLES))

    def start(self) -> None:
        """Send the fleet's head start, publish it, and go on in a thread."""
        start_ms = self._service.clock.now_ms() - _HEAD_START_MS
        self._fleet = Fleet(self._traffic, self.vehicles, start_ms)
        self._report()
        self._service.cycle()
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        while not self._stopping.wait(_PAUSE_S):
            # The service is stopping, or has logged why it cannot write. Vehicles drive on.
            with suppress(StateError):
                self._report()

    def _report(self) -> None:
        passages = self._fleet.drive(self._service.clock.now_ms())
        if self._as_fixes:
            table, add = self._fleet.fixes(passages, _FIX_PERIOD_MS), self._service.add_fixes
        else:
            table, add = self._fleet.observations(passages), self._service.add_observations
        if table.height:
            add(csv_bytes(table), "text/csv", max_rows=table.height)
