"""The dates that ``--holidays`` names: a country's, or those in a file."""

import re
from datetime import UTC, date, datetime
from pathlib import Path

import holidays

from roadmirror.errors import InputError
from roadmirror.tables.decoding import marked_encoding

# A model keeps the dates themselves, so that it predicts the same with any later package.
_FIRST_YEAR, _YEARS_AHEAD = 2000, 15
_DATE = re.compile(r"\b(\d{4})([-/.]?)(\d\d?)\2(\d\d?)(?!\d)")


def read_holidays(named: str) -> frozenset[int]:
    """Local dates, as ordinals."""
    if Path(named).is_file():
        return _in_file(Path(named))
    country, _, region = named.strip().replace("_", "-").partition("-")
    regions = holidays.list_supported_countries().get(country.upper())
    if regions is None:
        raise InputError(
            f"--holidays {named} is neither a file nor a country. Give a code such as DK or US-CA, "
            "or a file with one date such as 2026-12-25 on each line."
        )
    known = {name.upper(): name for name in regions}
    if region and region.upper() not in known:
        remedy = f"Use one of {', '.join(regions)}." if regions else "Give the country alone."
        raise InputError(f"--holidays knows no region {region} in {country.upper()}. {remedy}")
    years = range(_FIRST_YEAR, datetime.now(UTC).year + _YEARS_AHEAD + 1)
    days = holidays.country_holidays(country.upper(), known.get(region.upper()), years)
    return frozenset(day.toordinal() for day in days)


def _in_file(path: Path) -> frozenset[int]:
    """A date a line, year first. A heading, comments and words beside a date are passed over."""
    data, days = path.read_bytes(), set()
    text = data.decode(marked_encoding(data) or "utf-8", "replace")
    lines = [
        (n, line.partition("#")[0].strip(' \t\ufeff,;"'))
        for n, line in enumerate(text.splitlines(), 1)
    ]
    for place, (number, line) in enumerate(filter(lambda pair: pair[1], lines)):
        found = _DATE.search(line)
        try:
            days.add(date(*map(int, found.group(1, 3, 4) if found else (0, 0, 0))).toordinal())
        except ValueError:
            if place or any(map(str.isdigit, line)):
                raise InputError(
                    f"Line {number} of {path}, {line[:40]!r}, holds no date. "
                    "Write it year first, as in 2026-12-25."
                ) from None
    if not days:
        raise InputError(f"{path} holds no date. Write one such as 2026-12-25 on each line.")
    return frozenset(days)
