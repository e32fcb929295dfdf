"""A table gives the clean file's result in each form that people save it in."""

import csv
import gzip
import io
import json
import zipfile
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from roadmirror.errors import InputError
from roadmirror.tables import decoding, files
from roadmirror.tables.read_report import ReadReport
from tests.tables.samples import USES, ZONE, history

FILES = ["network", "history", "fixes"]
TIMED = [use for use in USES if use != "network"]


def as_csv(table, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows(table)
    return text.getvalue()


def records(table):
    return [dict(zip(table[0], row, strict=True)) for row in table[1:]]


def frame(table):
    return pl.DataFrame(records(table))


def parquet(table):
    buffer = io.BytesIO()
    table.write_parquet(buffer)
    return buffer.getvalue()


def renamed(table, rename):
    return [[rename(name) for name in table[0]], *table[1:]]


def numbers_as(table, spell):
    return [[spell(c) if isinstance(c, int | float) else c for c in row] for row in table]


def times_as(table, spell):
    place = table[0].index("timestamp")
    rows = [list(row) for row in table]
    for row in rows[1:]:
        row[place] = spell(datetime.fromisoformat(row[place]))
    return rows


def local(pattern):
    return lambda time: time.astimezone(ZoneInfo(ZONE)).strftime(pattern)


def continental(number, thousands=""):
    return f"{number:,}".translate({ord(","): thousands, ord("."): ","})


WORDS = {
    "segment_id": "Segment ID",
    "travel_time_s": "Travel Time (s)",
    "length_m": "Length [m]",
    "free_flow_kmh": "Free flow (km/h)",
    "vehicle_id": "vehicleId",
    "heading_deg": "Heading (deg)",
}
SYNONYMS = {
    "segment_id": "link_id",
    "timestamp": "datetime",
    "travel_time_s": "travel_time_seconds",
    "count": "vehicle_count",
    "length_m": "length_meters",
    "geometry": "WKT",
    "free_flow_kmh": "speed_limit_kph",
    "vehicle_id": "device_id",
    "lat": "latitude",
    "lon": "lng",
    "heading_deg": "bearing",
}
FORMS = {
    "utf-8 with a mark": lambda t: as_csv(t).encode("utf-8-sig"),
    "utf-16": lambda t: as_csv(t).encode("utf-16"),
    "utf-16 without a mark": lambda t: as_csv(t).encode("utf-16-be"),
    "windows-1252": lambda t: as_csv(t).encode("cp1252"),
    "unicode text": lambda t: as_csv(t, delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "semicolons": lambda t: as_csv(t, delimiter=";"),
    "tabs": lambda t: as_csv(t, delimiter="\t"),
    "bars": lambda t: as_csv(t, delimiter="|"),
    "separator line": lambda t: "sep=;\n" + as_csv(t, delimiter=";"),
    "decimal commas": lambda t: as_csv(numbers_as(t, continental), delimiter=";"),
    "quoted decimal commas": lambda t: as_csv(numbers_as(t, continental)),
    "thousands commas": lambda t: as_csv(numbers_as(t, "{:,}".format)),
    "thousands points": lambda t: as_csv(
        numbers_as(t, lambda n: continental(n, ".")), delimiter=";"
    ),
    "thousands spaces": lambda t: as_csv(
        numbers_as(t, lambda n: continental(n, "\xa0")), delimiter=";"
    ),
    "exponents": lambda t: as_csv(numbers_as(t, "{:.9E}".format)),
    "crlf": lambda t: as_csv(t, lineterminator="\r\n"),
    "cr": lambda t: as_csv(t, lineterminator="\r"),
    "no last line end": lambda t: as_csv(t).rstrip("\n"),
    "all quoted": lambda t: as_csv(t, quoting=csv.QUOTE_ALL),
    "spaces after separators": lambda t: as_csv(t, delimiter=";").replace(";", "; "),
    "title": lambda t: as_csv([["Export, week 9"], ["Date", "2024-03-04"], [], *t]),
    "padded title": lambda t: as_csv([["Report"] + [""] * (len(t[0]) - 1), *t]),
    "empty rows": lambda t: as_csv([[], *t[:2], [], ["  "], *t[2:], [""] * len(t[0]), []]),
    "trailing separator": lambda t: as_csv([[*row, ""] for row in t]),
    "row numbers": lambda t: as_csv([[n or "", *row] for n, row in enumerate(t)]),
    "notes column": lambda t: as_csv([[*t[0], "note"], *([*row, 'a,\n"b"'] for row in t[1:])]),
    "columns reversed": lambda t: as_csv([row[::-1] for row in t]),
    "capitals": lambda t: as_csv(renamed(t, lambda name: f" {name.upper()} ")),
    "words": lambda t: as_csv(renamed(t, lambda name: WORDS.get(name, name.title()))),
    "synonyms": lambda t: as_csv(renamed(t, lambda name: SYNONYMS.get(name, name))),
    "json": lambda t: json.dumps(records(t), indent=2),
    "json in an envelope": lambda t: json.dumps({"data": records(t)}),
    "json of texts": lambda t: json.dumps(records(numbers_as(t, str))),
    "json in utf-16": lambda t: json.dumps(records(t), ensure_ascii=False).encode("utf-16"),
    "json lines": lambda t: "\r\n\r\n".join(map(json.dumps, records(t))),
    "json of mixed keys": lambda t: json.dumps(
        records(t)[:1] + records(renamed(t, lambda name: SYNONYMS.get(name, name)))[1:]
    ),
}
FILE_FORMS = {
    "gzip": lambda t: gzip.compress(as_csv(t).encode()),
    "parquet": lambda t: parquet(frame(t)),
    "parquet of categories": lambda t: parquet(frame(t).cast({pl.String: pl.Categorical})),
    "parquet gzipped": lambda t: gzip.compress(parquet(frame(t))),
}
TIMES = {
    "offset": lambda time: time.astimezone(timezone(timedelta(hours=5.5))).isoformat(),
    "offset without a colon": local("%Y-%m-%dT%H:%M:%S%z"),
    "offset in hours": lambda time: time.strftime("%Y-%m-%d %H:%M:%S+00"),
    "fraction": lambda time: time.strftime("%Y-%m-%dT%H:%M:%S.000000Z"),
    "utc in words": lambda time: time.strftime("%Y-%m-%d %H:%M:%S UTC"),
    "epoch seconds": lambda time: int(time.timestamp()),
    "epoch seconds with a point": lambda time: time.timestamp(),
    "epoch milliseconds": lambda time: int(time.timestamp()) * 1000,
    "epoch nanoseconds": lambda time: int(time.timestamp()) * 10**9,
    "naive": local("%Y-%m-%d %H:%M:%S"),
    "slashes": local("%Y/%m/%d %H:%M:%S"),
    "day first": local("%d/%m/%Y %H:%M:%S"),
    "dotted": local("%d.%m.%Y %H.%M.%S"),
    "month first": local("%m/%d/%Y %I:%M:%S %p"),
    "short year": local("%m/%d/%y %H:%M:%S"),
    "month by name": local("%d-%b-%Y %H:%M:%S"),
    "in words": local("%A, %B %d, %Y %I:%M:%S %p"),
    "mail": lambda time: time.strftime("%a, %d %b %Y %H:%M:%S GMT"),
    "compact": local("%Y%m%d%H%M%S"),
    "japanese": local("%Y年%m月%d日 %H:%M:%S"),
}


@pytest.fixture
def compare(tmp_path):
    """Check that other content, or another path, reads as the clean CSV does."""

    def run(use, content=None, path=tmp_path / "saved", **options):
        table, read = USES[use]
        (tmp_path / "clean.csv").write_text(as_csv(table), encoding="utf-8")
        clean = read(tmp_path / "clean.csv", ReadReport())
        assert len(clean) == len(table) - 1
        if content is not None:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        report = ReadReport()
        assert read(path, report, **options) == clean
        assert report.dropped == {}
        return report

    return run


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("form", FORMS)
def test_saved_form(compare, use, form):
    compare(use, FORMS[form](USES[use][0]))


@pytest.mark.parametrize("use", FILES)
@pytest.mark.parametrize("form", FILE_FORMS)
def test_binary_form(compare, use, form):
    compare(use, FILE_FORMS[form](USES[use][0]))


@pytest.mark.parametrize("use", TIMED)
@pytest.mark.parametrize("spelling", TIMES)
def test_spelling_of_times(compare, use, spelling):
    table = times_as(USES[use][0], TIMES[spelling])
    compare(use, as_csv(table))
    compare(use, json.dumps(records(table)))


@pytest.mark.parametrize("use", ["history", "fixes"])
@pytest.mark.parametrize("zone", ["Asia/Tokyo", None])
def test_parquet_times(compare, use, zone):
    time = pl.col("timestamp").str.to_datetime(time_zone="UTC", time_unit="ns")
    time = time.dt.convert_time_zone(zone or ZONE).dt.replace_time_zone(zone)
    compare(use, parquet(frame(USES[use][0]).with_columns(time)))


@pytest.mark.parametrize("use", TIMED)
def test_date_and_time_in_two_columns(compare, use):
    header, *rows = times_as(USES[use][0], local("%d.%m.%Y %H:%M:%S"))
    table = [[row[0], *row[1].split(), *row[2:]] for row in rows]
    compare(use, as_csv([[header[0], "Date", "Time", *header[2:]], *table]))


@pytest.mark.parametrize("use", TIMED)
def test_a_header_can_say_that_times_are_utc(compare, use):
    table = times_as(USES[use][0], lambda time: time.strftime("%Y-%m-%d %H:%M:%S"))
    compare(use, as_csv(table).replace("timestamp", "Time (UTC)"))


@pytest.mark.parametrize("use", TIMED)
def test_local_times_wrongly_marked_as_utc(compare, use):
    compare(use, as_csv(times_as(USES[use][0], local("%Y-%m-%dT%H:%M:%SZ"))), local_times=True)


@pytest.mark.parametrize("use", USES)
def test_any_header_can_be_mapped(compare, use):
    table = USES[use][0]
    columns = tuple((name, f"Spalte {number}") for number, name in enumerate(table[0]))
    compare(use, as_csv(renamed(table, dict(columns).get)), columns=columns)


@pytest.mark.parametrize("use", USES)
def test_a_stated_code_page(compare, use):
    compare(use, as_csv(USES[use][0]).encode("cp850"), encoding="cp850")


@pytest.mark.parametrize("use", FILES)
def test_an_assumed_code_page_is_reported(compare, use):
    (warning,) = compare(use, as_csv(USES[use][0]).encode("cp1252")).warnings
    assert "Windows-1252" in warning
    assert "--text-encoding" in warning


@pytest.mark.parametrize("use", FILES)
@pytest.mark.parametrize(
    ("word", "encoding"), [("Улица", "cp1251"), ("中山路", "gbk"), ("バス", "cp932")]
)
def test_other_code_pages_must_be_stated(compare, use, word, encoding):
    content = word.encode(encoding) + b"\n" + as_csv(USES[use][0]).encode()
    with pytest.raises(InputError, match=r"not UTF-8.*--text-encoding"):
        compare(use, content)


@pytest.mark.parametrize("use", FILES)
@pytest.mark.parametrize("zipped", [False, True])
def test_a_folder_of_parts(compare, tmp_path, use, zipped):
    header, *rows = USES[use][0]
    parts = {
        "a.CSV": as_csv([header, rows[0]]).encode(),
        "more/b.parquet": parquet(frame([header, *rows[1:]])),
        "Contents.txt": b"This export holds two files.",
        "map.png": b"\x89PNG",
        ".hidden.csv": b"",
    }
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
        archive.extractall(tmp_path / "export [1]")
    report = compare(use, path=tmp_path / ("export.zip" if zipped else "export [1]"))
    assert [warning.startswith("Skipped") for warning in report.warnings] == [True, True]


@pytest.mark.parametrize("use", FILES)
@pytest.mark.parametrize("form", ["notes column", "json lines", "parquet", "json"])
def test_chunks_do_not_change_the_result(compare, monkeypatch, use, form):
    monkeypatch.setattr(decoding, "BLOCK_CHARS", 200)
    monkeypatch.setattr(files, "PARQUET_CHUNK_CELLS", 12)
    compare(use, (FORMS | FILE_FORMS)[form](USES[use][0]))


@pytest.mark.parametrize("use", FILES)
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "is empty"),
        (b"a,b\n1,2\n", "--column"),
        (gzip.compress(b"segment_id\n" * 99, mtime=0)[:-9], "Damaged"),
        (b"PAR1 cut short", "Damaged"),
        (b"\xd0\xcf\x11\xe0 workbook", "Save the sheet as CSV"),
        (b'[{"segment_id": "7"', "JSON cannot be read"),
    ],
)
def test_an_unusable_file_is_named_with_the_cause(tmp_path, use, content, message):
    if content is not None:
        (tmp_path / "given.csv").write_bytes(content)
    with pytest.raises(InputError, match=rf"given\.csv.*{message}"):
        USES[use][1](tmp_path / "given.csv", ReadReport())


def test_a_file_that_is_one_endless_row_is_refused(tmp_path):
    (tmp_path / "table.csv").write_text('"' + "a," * 300_000)
    with pytest.raises(InputError, match="line ends"):
        history(tmp_path / "table.csv")
