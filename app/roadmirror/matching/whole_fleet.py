"""What can only be judged once all vehicles are matched: which standstills are stops, and twins."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from roadmirror.errors import InputError
from roadmirror.matching import stops
from roadmirror.matching.twins import TwinsInFiles
from roadmirror.tables.read_report import ReadReport
from roadmirror.tables.rows import quote


@dataclass(frozen=True, eq=False)
class MatchedShare:
    """What the fixes of some of the vehicles gave."""

    # segment_id, timestamp, travel_time_s and vehicle_id; also vehicle and fingerprint
    observations: pl.DataFrame
    standstills: np.ndarray  # of ``STANDSTILL``
    driving: np.ndarray  # of ``HABIT``
    doubled: list[str]  # the ids that seem to be in two places at once
    counts: Counter[str]  # fixes by outcome
    traces: Counter[str]  # as ``count_traces`` and ``count_symptoms`` give them
    fraction: float  # of all shares


def traffic_in(
    shares: Iterator[MatchedShare], counts: Counter[str], traces: Counter[str], report: ReadReport
) -> Iterator[pl.DataFrame]:
    """The shares' observations without stops and copies. Their counts are added up as well."""
    with tempfile.TemporaryDirectory() as folder:
        files, standstills, driving, doubled, prints = list[Path](), [], [], [], []
        for share in shares:
            counts.update(share.counts)
            traces.update(share.traces)
            standstills.append(share.standstills)
            driving.append(share.driving)
            doubled += share.doubled
            prints.append(share.observations["fingerprint"].to_numpy())
            files.append(Path(folder) / f"{len(files)}.arrow")
            try:
                share.observations.write_ipc(files[-1], compression="lz4")
            except (OSError, pl.exceptions.ComputeError) as error:
                raise no_room(Path(folder), error) from error
        _require_roads(counts)
        everyones = np.concatenate(standstills)
        lone = everyones[~stops.are_shared(everyones, everyones)]
        found = stops.find_stops(lone, stops.count_habits(lone, np.concatenate(driving)))
        twins, copies = TwinsInFiles(prints), 0
        prints.clear()
        for table in _without_stops(files, found):
            copied = twins.are_copies(table["fingerprint"].to_numpy())
            copies += int(copied.sum())
            traces["written"] += int((~copied).sum())
            yield table.filter(~copied).drop("vehicle", "fingerprint")
    _report(np.concatenate([found, everyones[everyones["parked"]]]), copies, doubled, report)


def _without_stops(files: list[Path], found: np.ndarray) -> Iterator[pl.DataFrame]:
    """Each file's traversals that touch no stop. The next is read while the caller writes one."""

    def read(file: Path) -> pl.DataFrame:
        table = pl.read_ipc(file.read_bytes())
        columns = table.select("vehicle", pl.col("timestamp").dt.epoch("ms"), "travel_time_s")
        return table.filter(~stops.during(found, *(column.to_numpy() for column in columns)))

    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(read, files[0])
        for file in files[1:]:
            table, coming = coming.result(), reader.submit(read, file)
            yield table
        yield coming.result()


def _report(found: np.ndarray, copies: int, doubled: list[str], report: ReadReport) -> None:
    if doubled:
        report.warn(
            f"The fixes of {', '.join(map(quote, sorted(doubled)[:3]))}"
            f"{f' and {len(doubled) - 3:,} more' * (len(doubled) > 3)} go to and fro between two "
            "places, so their travel times are doubtful. Vehicles may share an id, as when each "
            "file numbers its own tracks. Give each its own, or --column vehicle_id=HEADER."
        )
    if len(found):
        minutes = (found["end_ms"] - found["start_ms"]).sum() / 60_000
        amount = f"{minutes / 60:,.1f} hours" if minutes >= 120 else f"{minutes:.0f} minutes"
        report.notes.append(
            f"Set aside {amount} as stops that were not traffic: {found['parked'].sum():,} of "
            f"five minutes or more, and {(~found['parked']).sum():,} shorter."
        )
    if copies:
        report.warn(f"Some ids report the very same fixes. {copies:,} travel times count once.")


def no_room(folder: Path, error: Exception) -> InputError:
    return InputError(
        f"Cannot write temporary files in {folder.parent}: {error}. "
        "Set TMPDIR to a folder with about 200 bytes free for each fix.",
        code="cannot_write",
    )


def _require_roads(counts: Counter[str]) -> None:
    if counts["off_road"] and not counts["matched"] + counts["isolated"] + counts["bus_road"]:
        raise InputError(
            f"None of the {counts.total():,} fixes is near a road of the network. Check that both "
            "cover the same place, and that lat and lon are WGS 84 degrees.",
            code="off_network",
        )
