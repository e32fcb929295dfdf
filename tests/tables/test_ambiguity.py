"""What a file leaves open is resolved from its own evidence or reported, never guessed."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from roadmirror.errors import InputError
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport
from roadmirror.tables.times import parse_time_ms
from tests.tables.samples import NOW_MS, ZONE, history


def ms(*fields):
    return int(datetime(*fields, tzinfo=UTC).timestamp() * 1000)


@pytest.fixture
def read(tmp_path):
    def run(rows, separator=";", measure="travel_time_s", **options):
        table = [("segment_id", "timestamp", measure), *rows]
        (tmp_path / "h.csv").write_text("\n".join(separator.join(map(str, row)) for row in table))
        return history(tmp_path / "h.csv", **options)

    return run


def at(*times):
    return [("7", time, 100) for time in times]


def of(*cells):
    return [("7", NOW_MS, cell) for cell in cells]


def test_day_and_month_need_evidence_or_the_option(read):
    with pytest.raises(InputError, match=r"row 2.*01/02/2024 09:00.*--date-order"):
        read(at("01/02/2024 09:00"))
    assert read(at("01/02/2024 09:00"), date_order="dmy").time_ms == [ms(2024, 2, 1, 8)]
    assert read(at("01/02/2024 09:00"), date_order="mdy").time_ms == [ms(2024, 1, 2, 8)]
    assert read(at("01/02/2024 09:00", "01/13/2024 09:00")).time_ms[0] == ms(2024, 1, 2, 8)
    assert read(at("02/02/2024 09:00")).time_ms == [ms(2024, 2, 2, 8)]


@pytest.mark.parametrize(
    "times", [("13/01/2024 09:00", "01/13/2024 09:00", "01/02/2024 09:00"), ("24/03/13 09:00",)]
)
def test_conflicting_orders_and_short_years_are_not_guessed(read, times):
    with pytest.raises(InputError, match="--date-order"):
        read(at(*times))


def test_naive_times_need_a_zone(read):
    with pytest.raises(InputError, match="--timezone"):
        read(at("2024-03-01 09:00"), timezone=None)


def autumn_night(segments, by_segment=False):
    """Each half hour through the night when the clocks go back, as local text and as UTC."""
    start = datetime(2024, 10, 26, 22, tzinfo=UTC)
    times = [start + timedelta(minutes=30 * step) for step in range(10)]
    pairs = [(segment, time) for time in times for segment in segments]
    pairs = sorted(pairs) if by_segment else pairs
    rows = [(s, t.astimezone(ZoneInfo(ZONE)).strftime("%Y-%m-%d %H:%M"), 100) for s, t in pairs]
    return rows, [int(time.timestamp() * 1000) for _, time in pairs]


@pytest.mark.parametrize("by_segment", [False, True])
def test_the_order_of_rows_resolves_the_repeated_hour(read, by_segment):
    rows, truth = autumn_night(["7", "007"], by_segment)
    assert read(rows).time_ms.tolist() == truth


@pytest.mark.parametrize(
    "reorder", [sorted, lambda rows: rows[::-1], lambda rows: random.Random(1).sample(rows, 10)]
)
def test_the_repeated_hour_is_reported_where_order_cannot_tell(read, reorder):
    rows, report = reorder(autumn_night(["7"])[0]), ReadReport()
    assert len(read(rows, report=report)) == 6
    assert report.dropped == {"ambiguous_time": 4}
    assert "--repeated-hour" in report.examples["ambiguous_time"][0]


@pytest.mark.parametrize(("choice", "hour"), [("earlier", 0), ("later", 1)])
def test_the_option_settles_the_repeated_hour(read, choice, hour):
    assert read(at("2024-10-27 02:30"), repeated_hour=choice).time_ms == [
        ms(2024, 10, 27, hour, 30)
    ]


@pytest.mark.parametrize(
    ("time", "code"),
    [
        ("2024-03-31 02:30", "nonexistent_time"),
        ("2024-02-30 08:00", "bad_time"),
        ("2024-03-01 25:00", "bad_time"),
        ("2024-03-01 08:00 IST", "bad_time"),
        ("1.70928E+09", "bad_time"),
        ("45352.333", "bad_time"),
        ("20240301", "bad_time"),
        ("0", "bad_time"),
        ("08:00", "bad_time"),
        ("9999-12-31T00:00:00Z", "bad_time"),
        ("", "missing_time"),
    ],
)
def test_an_unreadable_time_costs_its_row(read, time, code):
    report = ReadReport()
    assert read(at(time, NOW_MS), report=report).time_ms == [NOW_MS]
    assert report.dropped == {code: 1}


def test_a_date_alone_is_midnight_only_among_times(read):
    assert read(at("2024-03-01 23:55", "2024-03-02")).time_ms[1] == ms(2024, 3, 1, 23)
    with pytest.raises(InputError, match="time of day"):
        read(at("2024-03-01", "2024-03-02"))


@pytest.mark.parametrize(
    ("cells", "options", "seconds"),
    [
        (["1.234", "80,5"], {}, [1234, 80.5]),
        (["1,234", "80.5"], {}, [1234, 80.5]),
        (["64.375", "80.125"], {}, [64.375, 80.125]),
        (["1.234"], {"decimal": "comma"}, [1234]),
        (["1,234"], {"decimal": "point"}, [1234]),
    ],
)
def test_the_decimal_mark_follows_the_column_or_the_option(read, cells, options, seconds):
    assert read(of(*cells), **options).travel_time_s.tolist() == seconds


@pytest.mark.parametrize(("separator", "cell"), [(";", "1.234"), ("\t", "1,234"), (",", '"1,234"')])
def test_a_mark_that_can_mean_either_stops_the_reading(read, separator, cell):
    with pytest.raises(InputError, match=r"row 3.*--decimal"):
        read(of(80, cell), separator)


def test_an_unquoted_decimal_comma_is_not_cut_short(read):
    report = ReadReport()
    assert read(of("80,5", 90), ",", report=report).travel_time_s == [90]
    assert report.dropped == {"bad_row": 1}


def test_a_bare_speed_needs_its_unit(read):
    with pytest.raises(InputError, match="--speed-unit"):
        read(of(20), measure="Speed")
    assert read(of(20), measure="Speed", speed_unit="mps").travel_time_s == [100]


def test_a_stated_column_comes_before_one_that_is_only_known(read):
    columns = (("timestamp_utc", "Messzeit"), ("speed_mps", "v"))
    cells = "999;20;2024-03-01 08:00"
    found = read([("7", NOW_MS + 1, cells)], measure="travel_time_s;v;Messzeit", columns=columns)
    assert (found.time_ms, found.travel_time_s) == ([NOW_MS], [100])


def test_two_columns_of_one_name_stop_the_reading(read):
    with pytest.raises(InputError, match="Two columns"):
        read(of("80;90"), measure="travel_time_s;Travel Time (s)")


def test_one_time_as_an_argument():
    assert parse_time_ms("2024-03-01T09:00", ZONE) == NOW_MS
    assert parse_time_ms("2024-03-01T03:00:00-05:00", None) == NOW_MS
    assert parse_time_ms(str(NOW_MS // 1000), None) == NOW_MS
    assert parse_time_ms("2024-03-01", ZONE) == ms(2024, 2, 29, 23)
    for text in ("soon", "", "01/02/2024", "2024-10-27 02:30"):
        with pytest.raises(InputError, match="Write it as"):
            parse_time_ms(text, ZONE)


@pytest.mark.parametrize(
    "option",
    [
        {"timezone": "Copenhagen"},
        {"encoding": "base64"},
        {"wide": "speed"},
        {"columns": (("Link", "segment_id"),)},
    ],
)
def test_a_mistyped_option_is_refused(option):
    with pytest.raises(InputError):
        ReadOptions(**option)
