"""San Francisco's taxis through a real server that learns by itself, with one change of its roads.

Needs ROADMIRROR_TEST_DATA. The clock is manual, and waits at the end of each day until the server
has finished learning, as real time would. Readiness is asked throughout.
"""

import argparse
import json
import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import osmium
import polars as pl
import psutil

from benchmarks.report import print_table
from roadmirror.tables.writing import json_bytes
from tests.servers import Server, running_server, wait_until

START_S = 1_211_194_800  # Monday 19 May 2008, 04:00 in San Francisco
DAY_S, STEP_S = 86_400, 1_800
RETENTION_DAYS = 2
ALLOWED_GROWTH = 1.2


def read_fixes(folder: Path, cabs: int) -> pl.DataFrame:
    return (
        pl.read_parquet(folder / "fixes.parquet")
        .filter(pl.col("cab") < cabs)
        .select(
            vehicle_id=pl.format("cab{}", "cab"),
            timestamp="epoch_s",
            lat=pl.col("lat_e5") / 1e5,
            lon=pl.col("lon_e5") / 1e5,
            in_traffic="occupied",
        )
    )


def change_roads(extract: Path) -> None:
    """Give every way another id, and so every segment, and remove one way in two hundred."""
    draft = extract.with_name(f"draft-{extract.name}")
    with osmium.SimpleWriter(draft) as writer:
        for number, item in enumerate(osmium.FileProcessor(extract)):
            if item.is_node():
                writer.add(item)
            elif item.is_way() and number % 200:
                writer.add(item.replace(id=item.id + 10**10))
    draft.replace(extract)


def metric(server: Server, name: str) -> float:
    pattern = rf"^roadmirror_{name}(?:{{.*}})? (\S+)"
    return sum(map(float, re.findall(pattern, server.client.get("/metrics").text, re.MULTILINE)))


@contextmanager
def watching(server: Server) -> Iterator[list[bool]]:
    """Whether the server was ready and had no problem, twice a second."""
    answers, over = [], threading.Event()

    def watch() -> None:
        while not over.wait(0.5):
            answer = server.client.get("/readyz")
            answers.append(answer.is_success and not answer.json()["problems"])
            if not answers[-1]:
                print(answer.text, file=sys.stderr)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield answers
    finally:
        over.set()
        thread.join()


def play_day(server: Server, fixes: pl.DataFrame, start_s: int) -> None:
    for end_s in range(start_s + STEP_S, start_s + DAY_S + 1, STEP_S):
        sent = fixes.filter(pl.col("timestamp").is_between(end_s - STEP_S, end_s - 1))
        server.client.post("/v1/probes", content=json_bytes(sent)).raise_for_status()
        server.client.post("/v1/cycles", json={"at": end_s}).raise_for_status()
        server.client.get("/v1/predictions", params={"format": "parquet"}).raise_for_status()


def is_settled(server: Server, store: Path) -> bool:
    """No attempt to learn is running, and the newest model is served."""
    version = server.client.post("/v1/cycles").json()["model"]
    threading.Event().wait(3)
    return not metric(server, "learning") and version == (store / "CURRENT").read_text().strip()


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cabs", type=int, default=25)
    parser.add_argument("--days", type=int, default=7)
    arguments = parser.parse_args()
    city = Path(os.environ.get("ROADMIRROR_TEST_DATA") or sys.exit(__doc__)) / "san_francisco"
    fixes, rows = read_fixes(city, arguments.cabs), []
    with tempfile.TemporaryDirectory() as folder:
        store, state, extract = (Path(folder, name) for name in ("models", "state", "city.osm.pbf"))
        extract.write_bytes((city / "network.osm.pbf").read_bytes())
        flags = ("--osm", extract, "--timezone", "America/Los_Angeles", "--clock", "manual")
        settings = {"ROADMIRROR_RETENTION_DAYS": RETENTION_DAYS}
        with (
            running_server(store, state, *flags, env=settings) as server,
            watching(server) as ready,
        ):
            for day in range(1, arguments.days + 1):
                if day == RETENTION_DAYS + 2:
                    change_roads(extract)
                play_day(server, fixes, START_S + (day - 1) * DAY_S)
                wait_until(lambda: is_settled(server, store), deadline_s=1_800)
                memory_mb = psutil.Process(server.process.pid).memory_info().rss / 1e6
                model = server.client.get("/v1/model").json()
                sizes = map(round, (memory_mb, megabytes(state), megabytes(store)))
                rows.append((day, model["version"], model["segments"], *sizes))
                print(*rows[-1], file=sys.stderr)
            told = re.findall(r'.*"(?:history_carried|learning_\w+)".*', server.log())
    print(*(json.loads(line)["message"] for line in told), sep="\n")
    print_table(
        f"{arguments.cabs} cabs; not ready, or with a problem, at {ready.count(False)} "
        f"of {len(ready):,} checks",
        ["Day", "Model", "Segments", "Resident memory (MB)", "State (MB)", "Models (MB)"],
        rows,
    )
    if not all(ready):
        sys.exit("The server was stale or had a problem.")
    if rows[0][2] == rows[-1][2]:
        sys.exit("The server did not take the new roads.")
    settled = rows[RETENTION_DAYS + 1 :]
    if any(row[k] > ALLOWED_GROWTH * settled[0][k] for row in settled for k in (3, 4, 5)):
        sys.exit("Memory or disk grew after the retention was reached.")


if __name__ == "__main__":
    main()
