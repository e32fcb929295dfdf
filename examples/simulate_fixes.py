"""Writes a week of simulated GPS fixes on any network, for a reader who has none of their own.

The traffic has rush hours and jams, but says nothing of the real city.
"""

import argparse
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import polars as pl

from roadmirror.errors import RoadmirrorError
from roadmirror.network.segment_files import read_network
from roadmirror.simulation.traffic import STEP_MS, Traffic
from roadmirror.simulation.vehicles import Fleet

VEHICLES = 3  # on the road at a time
FIX_PERIOD_MS = 20_000
FIRST_HOUR, HOURS = 7, 12


def week_of_fixes(traffic: Traffic, zone: ZoneInfo) -> Iterator[pl.DataFrame]:
    monday = datetime(2026, 3, 2, FIRST_HOUR, tzinfo=zone)
    for day in range(7):
        start_ms = 1000 * int((monday + timedelta(days=day)).timestamp())
        fleet = Fleet(traffic, VEHICLES, start_ms, seed=day)
        for step in range(1, HOURS * 3_600_000 // STEP_MS + 1):
            fixes = fleet.fixes(start_ms + step * STEP_MS, FIX_PERIOD_MS)
            yield fixes.with_columns(pl.col("vehicle_id") + f"-day-{day + 1}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path, help="a file that `roadmirror network` wrote")
    parser.add_argument("--timezone", required=True, help="the city's, such as Europe/Monaco")
    parser.add_argument("--out", type=Path, required=True, help="a new CSV file")
    given = parser.parse_args()
    if given.out.exists():
        parser.error(f"{given.out} exists, and may hold real fixes. Name another file.")
    try:
        zone = ZoneInfo(given.timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        parser.error(f"{given.timezone!r} is no time zone. Give a name such as Europe/Monaco.")
    try:
        traffic = Traffic(read_network(given.network), timezone=given.timezone)
        fixes = pl.concat(week_of_fixes(traffic, zone)).sort("timestamp", "vehicle_id")
        fixes.write_csv(given.out, datetime_format="%Y-%m-%dT%H:%M:%SZ")
    except (RoadmirrorError, OSError) as error:
        parser.error(str(error))
    print(f"Wrote {len(fixes):,} simulated fixes to {given.out}.")


if __name__ == "__main__":
    main()
