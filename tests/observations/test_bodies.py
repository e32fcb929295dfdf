"""Request bodies: every form is taken, and a bad row is rejected alone."""

import json

import pytest

from roadmirror.errors import InputError, TooLargeError
from tests.tables.samples import NOW_MS, post, values

GOOD = {"segment_id": "007", "timestamp": "2024-03-01T07:59:00Z", "travel_time_s": 80}
GOOD_VALUES = (0, NOW_MS - 60_000, 80, 1, 0)
LINE = json.dumps(GOOD)
HEADER, CSV_ROW = "segment_id,timestamp,travel_time_s", "007,2024-03-01T07:59:00Z,80"


def post_json(document, **options):
    return post(json.dumps(document).encode(), "application/json", **options)


def codes(checked):
    return [(rejection.index, rejection.code) for rejection in checked.rejected]


@pytest.mark.parametrize("content_type", ["", "application/json", "text/csv; charset=UTF-8"])
@pytest.mark.parametrize(
    ("body", "rows"),
    [
        (f'{{"observations": [{LINE}, {LINE}]}}', 2),
        (f'{{"observations": [\n{LINE},\n{LINE}\n]}}', 2),
        (f'{{"observations": [{LINE},\n{LINE}]}}', 2),
        (f"[\n{LINE},\n{LINE}\n]", 2),
        (LINE, 1),
        (json.dumps(GOOD, indent=2), 1),
        (f"{LINE}\n\n{LINE}\n", 2),
        (f"{HEADER}\n{CSV_ROW}\n{CSV_ROW}", 2),
        ("[]", 0),
        (HEADER, 0),
    ],
)
def test_each_form_of_body(body, rows, content_type):
    checked = post(body.encode(), content_type)
    assert values(checked.observations) == [GOOD_VALUES] * rows
    assert checked.index.tolist() == list(range(rows))
    assert checked.rejected == []


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"segment_id": "07"}, "unknown_segment"),
        ({"segment_id": ["007"]}, "unknown_segment"),
        ({"segment_id": None}, "missing_segment"),
        ({"travel_time_s": float("nan")}, "not_a_number"),
        ({"travel_time_s": float("inf")}, "not_a_number"),
        ({"travel_time_s": "slow"}, "not_a_number"),
        ({"travel_time_s": True}, "not_a_number"),
        ({"travel_time_s": None}, "missing_value"),
        ({"travel_time_s": 0}, "zero_value"),
        ({"travel_time_s": -80}, "negative_value"),
        ({"travel_time_s": 8}, "impossible_value"),
        ({"travel_time_s": 10**40}, "impossible_value"),
        ({"travel_time_s": None, "speed_kmh": 0}, "zero_value"),
        ({"travel_time_s": None, "speed_mph": 300}, "impossible_value"),
        ({"travel_time_s": None, "speed": 50}, "missing_unit"),
        ({"speed_kmh": 5}, "conflicting_values"),
        ({"count": 0}, "no_vehicles"),
        ({"count": -1}, "bad_count"),
        ({"timestamp": "yesterday"}, "bad_time"),
        ({"timestamp": "2024-02-30T07:59:00Z"}, "bad_time"),
        ({"timestamp": ""}, "bad_time"),
        ({"timestamp": 12}, "bad_time"),
        ({"timestamp": "01/02/2024 08:00"}, "ambiguous_date"),
        ({"timestamp": "2024-10-27 02:30"}, "ambiguous_time"),
    ],
)
def test_a_bad_row_is_rejected_alone(change, code):
    checked = post_json([GOOD, GOOD | change, GOOD])
    assert codes(checked) == [(1, code)]
    assert checked.index.tolist() == [0, 2]
    assert values(checked.observations) == [GOOD_VALUES] * 2


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize(
    "line", ['{"segment_id": "00', "oops", "17", '{"a":' * 99 + "1" + "}" * 99]
)
def test_a_broken_json_line_is_rejected_alone(line, place):
    lines = [LINE, LINE]
    lines.insert(place, line)
    checked = post("\n".join(lines).encode())
    assert codes(checked) == [(place, "bad_row")]
    assert len(checked.observations) == 2


@pytest.mark.parametrize("line", ['"007,2024', '0"07,,80', "007,2024-03-01T07:59:00Z,80,5", "\xff"])
def test_a_broken_csv_line_is_rejected_alone(line):
    checked = post(f'{HEADER}\n{CSV_ROW}\n{line}\n"007"{CSV_ROW[3:]}\n'.encode("latin-1"))
    assert [index for index, _ in codes(checked)] == [1]
    assert values(checked.observations) == [GOOD_VALUES] * 2


def test_rows_may_differ_in_their_measure():
    measures = {"speed_kmh": 36, "speed_mps": 10, "speed_mph": 22.369363, "travel_time_ms": 1e5}
    checked = post_json([{"segment_id": "007", name: value} for name, value in measures.items()])
    assert checked.observations.travel_time_s == pytest.approx([100] * 4)


def test_a_standstill_is_possible():
    jams = [GOOD | {"travel_time_s": 20 * 3596}, {"segment_id": "7", "speed_kmh": 0.1}]
    assert post_json(jams).rejected == []


def test_a_number_as_an_id_is_its_text():
    rows = [GOOD | {"segment_id": name} for name in (7, 7.0, " 007", 12345678901, "A\u030avej")]
    assert post_json(rows).observations.segment.tolist() == [1, 1, 0, 2, 4]


def test_a_missing_timestamp_means_now_but_a_misnamed_one_does_not():
    row = {"segment_id": "007", "travel_time_s": 80}
    assert post_json([row, GOOD]).observations.time_ms.tolist() == [NOW_MS, NOW_MS - 60_000]
    assert codes(post_json(row | {"event_time": "2024-03-01T07:00Z"})) == [(0, "missing_time")]


def test_a_declared_charset_is_used():
    body = "segment_id,speed_kmh\nÅvej,30".encode("cp850")
    assert post(body, "text/csv; charset=cp850").observations.segment == [4]


@pytest.mark.parametrize(
    ("body", "content_type", "code"),
    [
        (b" \n", "", "empty_body"),
        (f'{{"observations": [\n{LINE},\n{LINE}'.encode(), "", "bad_json"),
        (b'{"observations": 3}', "", "bad_json"),
        (b"hello", "", "bad_body"),
        (b"<rows/>", "application/xml", "unsupported_media_type"),
        (b"--part", "multipart/form-data; boundary=part", "unsupported_media_type"),
        (LINE.encode(), "text/plain; charset=none", "bad_encoding"),
    ],
)
def test_a_body_that_cannot_be_read_at_all(body, content_type, code):
    with pytest.raises(InputError) as caught:
        post(body, content_type)
    assert caught.value.code == code


@pytest.mark.parametrize(
    "make",
    [
        lambda rows: json.dumps([GOOD] * rows),
        lambda rows: f"{LINE}\n" * rows,
        lambda rows: HEADER + f"\n{CSV_ROW}" * rows,
    ],
)
def test_the_row_limit(make):
    assert len(post(make(50).encode(), max_rows=50).observations) == 50
    for rows in (51, 5000):
        with pytest.raises(TooLargeError, match="more than 50 rows"):
            post(make(rows).encode(), max_rows=50)


def test_the_limit_on_keys():
    with pytest.raises(TooLargeError, match="keys"):
        post_json(GOOD | dict.fromkeys(map(str, range(1000))))


def test_the_nesting_limit_counts_structure_and_not_text():
    with pytest.raises(TooLargeError, match="nested"):
        post(b"[" * 33 + b"]" * 33)
    assert codes(post(b"[" * 32 + b"]" * 32)) == [(0, "bad_row")]
    assert post_json([GOOD | {"note": '\\"' + "[" * 99}]).rejected == []
