import pytest

from roadmirror.errors import InputError
from roadmirror.tables.times import parse_time_ms


@pytest.mark.parametrize(
    "text",
    [
        "1772438400",
        "2026-03-02T08:00",
        "2026-07-02 08:00:30.250",
        "2026-03-02T08:00:00Z",
        "2026-03-02T08:00-05:00",
        "2026-03-29T02:30",  # The clocks skip it.
        "2026-10-25T02:30",  # They repeat it.
        "2026-02-30T08:00",
    ],
)
def test_the_quick_way_to_read_a_time_agrees_with_that_of_files(text):
    def outcome(given):
        try:
            return parse_time_ms(given, "Europe/Berlin")
        except InputError as error:
            return error.code

    assert outcome(text) == outcome(f" {text}")  # A space keeps it from the quick way.
