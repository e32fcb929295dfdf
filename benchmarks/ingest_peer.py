"""The peer for ingest: a bare FastAPI route that parses JSON and commits it to SQLite.

It checks nothing, has no index and looks for no repeats. It is as durable as roadmirror's log.
"""

import argparse
import sqlite3
import threading
from operator import itemgetter

import orjson
import uvicorn
from fastapi import FastAPI, Request
from fastapi.concurrency import run_in_threadpool


def create_app(path: str) -> FastAPI:
    database = sqlite3.connect(path, check_same_thread=False)
    database.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
        "CREATE TABLE observations (segment_id, timestamp, travel_time_s, vehicle_id)"
    )
    cells = itemgetter("segment_id", "timestamp", "travel_time_s", "vehicle_id")
    turn = threading.Lock()
    app = FastAPI()

    def insert(body: bytes) -> int:
        rows = orjson.loads(body)["observations"]
        with turn, database:
            database.executemany("INSERT INTO observations VALUES (?, ?, ?, ?)", map(cells, rows))
        return len(rows)

    @app.post("/v1/observations")
    async def add(request: Request) -> dict[str, int]:
        return {"accepted": await run_in_threadpool(insert, await request.body())}

    @app.get("/healthz")
    async def health() -> None:
        return None

    return app


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database")
    parser.add_argument("--port", type=int, required=True)
    arguments = parser.parse_args()
    uvicorn.run(create_app(arguments.database), port=arguments.port, log_level="warning")
