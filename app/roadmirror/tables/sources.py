"""Where tables come from: files, gzipped files, folders, ZIP archives and pipes."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import IO, cast

import polars as pl

from roadmirror.errors import InputError

_TABLE_ENDINGS = {
    *(".csv", ".tsv", ".txt", ".parquet", ".json", ".jsonl", ".ndjson"),
    *(".geojson", ".gpx", ".pb", ".zip"),
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
SAVE_AS_CSV = "This is a workbook. Save the sheet as CSV."


@dataclass(frozen=True)
class Source:
    """One file's bytes, which can be opened more than once."""

    name: str
    _open: Callable[[], IO[bytes]]
    is_listed: bool  # found in a folder or archive, and so perhaps not the table that is wanted

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            file = stack.enter_context(self._open())
            is_gzipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            if is_gzipped:
                file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=file)))
            yield file


def list_files(path: Path, warn: Callable[[str], None]) -> list[Path]:
    """A file itself, or the tables in a folder and its subfolders, by name."""
    with naming_faults(str(path)):
        if not path.is_dir():
            return [path]
        inner = [file.relative_to(path) for file in path.rglob("*") if file.is_file()]
    return [path / name for name in _tables_among(inner, path, warn)]


def find_sources(paths: Iterable[Path], warn: Callable[[str], None]) -> Iterator[Source]:
    for path in paths:
        for file in list_files(path, warn):
            with naming_faults(str(file)):
                yield from _file_sources(file, is_listed=file != path, warn=warn)


def _tables_among(
    names: Iterable[PurePath], folder: Path, warn: Callable[[str], None]
) -> Iterator[PurePath]:
    for name in sorted(names):
        if any(part.startswith((".", "~$", "__MACOSX", "_SUCCESS")) for part in name.parts):
            continue
        if ending(name) in _TABLE_ENDINGS:
            yield name
        else:
            warn(f"Skipped {folder / name}: its ending is not that of a table.")


def _file_sources(path: Path, is_listed: bool, warn: Callable[[str], None]) -> Iterator[Source]:
    if not path.is_file():  # a pipe gives its bytes only once
        yield Source(str(path), partial(io.BytesIO, path.read_bytes()), is_listed)
        return
    with path.open("rb") as file:
        is_archive = file.read(4) == b"PK\3\4"
    if not is_archive:
        yield Source(str(path), lambda: path.open("rb"), is_listed)
        return
    with zipfile.ZipFile(path) as archive:
        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            raise InputError(SAVE_AS_CSV, "unknown_format")
        members = {PurePath(m.filename): m for m in archive.infolist() if not m.is_dir()}
        for name in _tables_among(members, path, warn):
            if members[name].flag_bits & 1:
                raise InputError("The archive has a password. Unpack it first.", "unreadable_file")
            yield Source(f"{path}/{name}", partial(archive.open, members[name]), is_listed=True)


def ending(path: PurePath) -> str:
    """The ending that names the format: ``.csv`` for both ``a.CSV`` and ``a.csv.gz``."""
    return PurePath(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def naming_faults(name: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into an error that starts with its name."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(name):
            raise
        raise type(error)(f"{name}: {error}", error.code) from error
    except (
        OSError,
        EOFError,
        NotImplementedError,  # a ZIP archive's compression method
        zlib.error,
        zipfile.BadZipFile,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        reason = getattr(error, "strerror", None) or f"Damaged or unsupported: {error}"
        message = f"{name}: Cannot be read. {reason.splitlines()[0].rstrip('.')}."
        raise InputError(message, "unreadable_file") from error
