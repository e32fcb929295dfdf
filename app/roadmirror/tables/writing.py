"""Tables out: streamed, and in place only once whole."""

import gzip
import io
import itertools
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, TypeAlias, cast

import polars as pl
import polars.selectors as cs
from polars.io.plugins import register_io_source

from roadmirror.errors import InputError
from roadmirror.tables.sources import ending
from roadmirror.tables.spreadsheet import guard

Writer: TypeAlias = Callable[[Iterator[pl.DataFrame], IO[bytes]], None]


def write_table(
    frames: Iterable[pl.DataFrame], path: Path, metadata: dict[str, str] | None = None
) -> None:
    """Write frames of one schema as one table, in the format that the path's ending names.

    Only Parquet keeps ``metadata``.
    """
    write = _writer_for(path, metadata)
    with replacing(path) as file:
        write(iter(frames), file)


def csv_bytes(frame: pl.DataFrame) -> bytes:
    return _to_bytes(_write_csv, frame)


def parquet_bytes(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


def json_bytes(frame: pl.DataFrame) -> bytes:
    """A JSON list with an object for each row."""
    return _to_bytes(_write_json, frame)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` when the block ends well, gzipped if so named."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file.", "cannot_write")
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                if path.suffix.lower() == ".gz":
                    with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
                        yield cast(IO[bytes], packed)
                else:
                    yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {path}: {reason}.", "cannot_write") from error


def _writer_for(path: Path, metadata: dict[str, str] | None) -> Writer:
    writers: dict[str, Writer] = {
        ".csv": _write_csv,
        ".json": _write_json,
        ".jsonl": _write_json_lines,
        ".ndjson": _write_json_lines,
    }
    if path.suffix.lower() == ".parquet":
        return partial(_write_parquet, metadata=metadata)
    if ending(path) not in writers:
        raise InputError(
            f"Cannot tell the format of {path} from its ending. "
            "Use .csv, .csv.gz, .parquet, .json or .jsonl.",
            "unknown_format",
        )
    return writers[ending(path)]


def _to_bytes(write: Writer, frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    write(iter([frame]), buffer)
    return buffer.getvalue()


def with_text_times(frame: pl.DataFrame) -> pl.DataFrame:
    """Instants as ISO 8601 in UTC, with a fraction only where there is one."""
    instants = cs.datetime(time_zone="*").dt.convert_time_zone("UTC")
    return frame.with_columns(instants.dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ"))


def _write_csv(frames: Iterator[pl.DataFrame], file: IO[bytes]) -> None:
    for number, frame in enumerate(frames):
        cells = frame.with_columns(
            guard((cs.string() | cs.categorical() | cs.enum()).cast(pl.String)),
            cs.list().cast(pl.List(pl.String)).list.join(" "),
        )
        file.write(with_text_times(cells).write_csv(include_header=number == 0).encode())


def _write_json_lines(frames: Iterator[pl.DataFrame], file: IO[bytes]) -> None:
    for frame in frames:
        file.write(with_text_times(frame).write_ndjson().encode())


def _write_json(frames: Iterator[pl.DataFrame], file: IO[bytes]) -> None:
    file.write(b"[")
    for number, frame in enumerate(frame for frame in frames if frame.height):
        file.write(b"," * (number > 0) + with_text_times(frame).write_json().encode()[1:-1])
    file.write(b"]")


def _write_parquet(
    frames: Iterator[pl.DataFrame], file: IO[bytes], metadata: dict[str, str] | None
) -> None:
    first = next(frames, pl.DataFrame())
    failures: list[BaseException] = []

    def source(*_: object) -> Iterator[pl.DataFrame]:
        # Polars would wrap the producer's exception in one of its own, so it is carried round.
        try:
            yield from itertools.chain([first], frames)
        except BaseException as error:
            failures.append(error)

    try:
        register_io_source(source, schema=first.schema).sink_parquet(file, metadata=metadata)
    except pl.exceptions.ComputeError as error:
        _, is_io, reason = str(error).partition("IO error: ")
        if not is_io:
            raise
        raise OSError(reason) from error
    if failures:
        raise failures[0]
