"""One date and time as people spell it. Slow and thorough: ISO and epoch times never get here."""

import re
import unicodedata
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import NamedTuple

DAY_MS = 86_400_000
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_LONGEST = 80

# English, then what differs in other West European languages.
_MONTHS = (
    "jan ene gen|feb fév fev|mar mär mrz mrt maa|apr avr abr|may mai maj mei mag|jun juin giu|"
    "jul juil lug|aug aoû aou ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_CLOCK = re.compile(
    r"(?:,? (?:at |- )?|[t_])(?P<hour>\d\d?)[:.h](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?:(?P<half>[ap])\.? ?m\.?)? ?"
    r"(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?"
    r"(?: ?(?:\[.*\]|\(.*\)|[a-z]{3,4}))?)?$",
    re.ASCII,
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d)(\d\d)(\d\d)?(?=$|[-+z.])", re.ASCII)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_AROUND_A_NAME = re.compile(
    r"(?:([0-9]{1,4})(?:st|nd|rd|th)?[-/. ]*)?([^\W\d_]{3,})[-/., ]*"
    r"([0-9]{1,4})(?:(?:st|nd|rd|th)?,? ([0-9]{4}))?"
)


class Spelled(NamedTuple):
    """What a text can mean. The times are UTC if it gave an offset, else wall-clock times."""

    ms_by_order: dict[str, int]  # for each order of day, month and year that gives a real date
    has_offset: bool = False
    has_clock: bool = False


def spell_out(text: str) -> Spelled:
    text = " ".join(unicodedata.normalize("NFKC", text[:_LONGEST]).lower().split())
    if not text.isascii():
        text = re.sub("[年月−]", "-", re.sub("日 ?", " ", text))
    text = _COMPACT.sub(lambda found: "{}-{}-{} {}:{}:{}".format(*found.groups("00")), text)
    clock = _CLOCK.search(text)
    since_midnight = _clock_ms(clock) if clock else 0
    if since_midnight is None:
        return Spelled({})
    days = _days(_WEEKDAY.sub("", text[: clock.start()] if clock else text).strip())
    return Spelled(
        {order: day * DAY_MS + since_midnight for order, day in days.items()},
        has_offset=bool(clock and (clock["utc"] or clock["sign"])),
        has_clock=clock is not None,
    )


def _clock_ms(clock: re.Match[str]) -> int | None:
    parts = clock.group("hour", "minute", "second", "hours", "minutes")
    hour, minute, second, hours, minutes = [int(part or 0) for part in parts]
    if clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (clock["half"] == "p")
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0) or hours > 18:
        return None
    offset_min = (60 * hours + minutes) * (-1 if clock["sign"] == "-" else 1)
    milliseconds = int((clock["fraction"] or "").ljust(3, "0")[:3])
    return ((60 * hour + minute - offset_min) * 60 + second) * 1000 + milliseconds


@lru_cache(maxsize=4096)
def _days(text: str) -> dict[str, int]:
    """Days since 1970 for each order. A date that shows its own order is the same in all."""
    days = {}
    for order, (year, month, day) in _orders(text).items():
        with suppress(ValueError):
            if len(year) in (2, 4) and len(day) <= 2:
                century = 2000 * (len(year) == 2)
                days[order] = date(century + int(year), int(month), int(day)).toordinal()
    return {order: day - _EPOCH_DAY for order, day in days.items()}


def _orders(text: str) -> dict[str, tuple[str, str, str]]:
    """The year, month and day that a text gives in each order."""
    if numbers := _THREE_NUMBERS.fullmatch(text):
        a, _, b, c = numbers.groups()
        if len(a) < 4:
            return {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
        fixed = (a, b, c)
    elif (named := _AROUND_A_NAME.fullmatch(text)) and bool(named[1]) != bool(named[4]):
        before, name, after, year = named.groups()
        if year:
            fixed = (year, _month(name), after)
        else:
            fixed = (
                (before, _month(name), after) if len(before) == 4 else (after, _month(name), before)
            )
    else:
        return {}
    return dict.fromkeys(("dmy", "mdy", "ymd"), fixed)


def _month(name: str) -> str:
    for number, starts in enumerate(_MONTHS.split("|"), start=1):
        if name.startswith(tuple(starts.split())):
            return str(number)
    return ""
