from datetime import date

import pytest

from roadmirror.calibration.holiday_dates import read_holidays
from roadmirror.errors import InputError


def test_a_region_adds_its_own_days_to_the_countrys():
    memorial_day, chavez_day = date(2008, 5, 26).toordinal(), date(2026, 3, 31).toordinal()
    assert {memorial_day, chavez_day} & read_holidays("US") == {memorial_day}
    assert {memorial_day, chavez_day} <= read_holidays("us-ca")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_may_have_a_heading_names_and_comments(tmp_path, encoding):
    text = 'date;name\r\n2026-12-25;Jul\r\n\r\n# moved\r\n"2027/1/1","Nytår"\r\n20270405\r\n'
    (tmp_path / "days.csv").write_text(text, encoding)
    days = sorted(map(date.fromordinal, read_holidays(str(tmp_path / "days.csv"))))
    assert days == [date(2026, 12, 25), date(2027, 1, 1), date(2027, 4, 5)]


@pytest.mark.parametrize(
    ("text", "words"),
    [("2026-12-25\n01/02/2027", "Line 2"), ("2026-02-30", "Line 1"), ("date\n", "holds no date")],
)
def test_a_file_that_leaves_a_date_in_doubt_is_refused(tmp_path, text, words):
    (tmp_path / "days.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        read_holidays(str(tmp_path / "days.txt"))


@pytest.mark.parametrize(("named", "words"), [("days.txt", "neither a file"), ("US-XX", "CA, CO")])
def test_an_unknown_name_says_what_would_do(named, words):
    with pytest.raises(InputError, match=words):
        read_holidays(named)
