"""Times: ISO, epoch numbers and local spellings, to milliseconds since 1970 UTC.

Inside this module they are floats, which hold whole milliseconds exactly and NaN for "unread".
"""

import re
from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.errors import InputError
from roadmirror.tables.dates import DAY_MS, spell_out
from roadmirror.tables.iso import ISO_SHAPE, read_iso
from roadmirror.tables.kinds import OBSERVATIONS, header_key
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.rows import ReadContext, Rows, quote
from roadmirror.tables.zones import both_instants, settle_by_order

# Narrow enough that a number's size tells its unit, and that no date such as 20240301 is an epoch.
EARLIEST_MS = datetime(1990, 1, 1, tzinfo=UTC).timestamp() * 1000
LATEST_MS = datetime(2100, 1, 1, tzinfo=UTC).timestamp() * 1000

_WITH_A_CLOCK = ("timestamp", "timestamp_utc")
_CALENDAR_MS = (-6e13, 2.5e14)  # within the years 1 to 9999
_OFFSET = r"(?i)(:\d\d(?:[.,]\d+)?) ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)$"
_ROUNDED_BY_A_SPREADSHEET = "^[0-9][.,][0-9]{0,5}[eE]"
_TIME_LIKE = re.compile("(?!.*(?:travel|journey|zone)).*(?:time|stamp|date$)")
_DATE_OR_CLOCK = re.compile(
    r"^(?:(?:19|20)\d\d[-/]\d\d?[-/]\d|\d\d?[-/.]\d\d?[-/.](?:19|20)\d\d|/Date\()"
    r"|(?:^| )[0-2]?\d:[0-5]\d(?::[0-5]\d)?(?:$|[ .Z+])"
)
_ISO_SHAPES_IN_BULK = 4
_LIVE_MS = (-30 * 60_000, 5 * 60_000)  # from the server's time; under an hour, so one pass fits
_RECENT_MS = (-3650 * DAY_MS, DAY_MS)  # where a number may be a time
_PLAIN_EPOCH_S = re.compile(r"[12]\d{9}", re.ASCII)
_PLAIN_ISO = re.compile(
    r"20\d\d-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{3})?)?(Z|[+-]\d\d:\d\d)?", re.ASCII
)


def parse_time_ms(text: str, timezone: str | None) -> int:
    """One time, such as a command's argument. A date alone means its midnight.

    It is read as a file's times are. That takes longer than a route does, so plain forms skip it.
    """
    if _PLAIN_EPOCH_S.fullmatch(text):
        return 1000 * int(text)
    with suppress(ValueError, KeyError):
        if _PLAIN_ISO.fullmatch(text):
            time = datetime.fromisoformat(text)
            time = time if time.tzinfo else time.replace(tzinfo=ZoneInfo(timezone or ""))
            if time.utcoffset() == time.replace(fold=1).utcoffset():  # The clocks do not change.
                return round(1000 * time.timestamp())
    context = ReadContext(OBSERVATIONS, ReadOptions(timezone))
    spelled = spell_out(text)
    clock = " 00:00" if spelled.ms_by_order and not spelled.has_clock else ""
    cell = (text + clock).encode(errors="replace").decode()
    rows = Rows(context, {"timestamp": pl.Series([cell])}, np.zeros(1, np.int64))
    time_ms = read_times_ms(rows, series=rows.index)
    for rejection in rows.rejections():
        cause = rejection.message.removeprefix("timestamp ").rpartition(". ")[0]
        raise InputError(f"{cause}. Write it as 2024-03-01T08:00:00+01:00.", rejection.code)
    return int(time_ms[0])


def read_times_ms(
    rows: Rows, series: Ints, now_ms: int | None = None, zones: pl.Series | None = None
) -> Ints:
    """Each row's time. A row without one is rejected, unless there is a ``now_ms`` to give it.

    ``series`` numbers the rows' segments or vehicles, whose order can settle the repeated hour.
    ``zones`` gives rows a time zone of their own.
    """
    _join_date_and_clock(rows)
    time_ms = np.full(len(rows), np.nan)
    absent = np.ones(len(rows), bool)
    for name in (*rows.among(_WITH_A_CLOCK), *rows.among(["date"])):
        if (wanted := absent & rows.present(name)).any():
            found, naive = _read_column(rows, name, wanted)
            for zone, these in _by_zone(rows, naive, zones):
                wall_ms = np.where(these, found, np.nan)
                found = np.where(these, _to_utc(rows, name, wall_ms, zone, series, now_ms), found)
            time_ms = np.where(wanted, found, time_ms)
            absent &= ~wanted
    if now_ms is None:
        rows.reject(absent, "missing_time", lambda _: "The timestamp is missing.")
    elif absent.any():
        _reject_if_misnamed(rows, absent, now_ms)
        sent_ms = np.array([origin.time_ms for origin in rows.origins()] or now_ms, float)
        time_ms = np.where(absent, sent_ms, time_ms)
        rows.reject(np.isnan(time_ms), "missing_time", lambda _: "An old row needs a timestamp.")
    return np.where(rows.good, time_ms, 0).astype(np.int64)


def _join_date_and_clock(rows: Rows) -> None:
    for name in _WITH_A_CLOCK:
        if "date" in rows.cells and name in rows.cells:
            clock = rows.trimmed(name)
            alone = clock.str.contains(r"^\d\d?[:h]\d\d|^\d\d?\.\d\d(?:\.\d\d)?$").fill_null(False)
            if alone.any():
                day = rows.trimmed("date").str.replace(r"[ T]00:00(?::00(?:\.0+)?)?$", "")
                joined = day.fill_null("") + " " + clock
                rows.cells[name] = joined.zip_with(alone, clock)


def _reject_if_misnamed(rows: Rows, absent: Bools, now_ms: int) -> None:
    """A time under a name that we do not know must not silently become "now"."""
    for header, cells in rows.other_cells().items():
        filled = cells.is_not_null().to_numpy() & absent
        if filled.any() and _may_be_time(header, str(cells[int(filled.argmax())]), now_ms):
            _reject_as_misnamed(rows, filled, header)


def _reject_as_misnamed(rows: Rows, where: Bools, header: str) -> None:
    message = f"The timestamp is missing. If {quote(header)} holds it, name that timestamp."
    rows.reject(where, "missing_time", lambda _: message)


def _may_be_time(header: str, cell: str, now_ms: int) -> bool:
    if _TIME_LIKE.match(header_key(header)) or _DATE_OR_CLOCK.search(cell[:80]):
        return True
    if re.fullmatch(r"[0-9]{10,19}(?:\.[0-9]*)?", cell) and not header_key(header).endswith("id"):
        return bool(
            _RECENT_MS[0] < _from_epoch(np.array([float(cell)]))[0] - now_ms < _RECENT_MS[1]
        )
    spelled = spell_out(cell)
    return bool(spelled.ms_by_order) and spelled.has_clock


def _by_zone(rows: Rows, naive: Bools, zones: pl.Series | None) -> list[tuple[str | None, Bools]]:
    default = rows.context.options.timezone
    if not naive.any():
        return []
    if zones is None:
        return [(default, naive)]
    zones = zones.fill_null(default or "")
    names = zones.filter(naive).unique().sort()
    return [(name or None, naive & (zones == name).to_numpy()) for name in names]


def _read_column(rows: Rows, name: str, wanted: Bools) -> tuple[Floats, Bools]:
    """Times, and which of them are still wall-clock times."""
    column, options = rows.cells[name], rows.context.options
    if isinstance(column.dtype, pl.Datetime):
        is_naive = column.dtype.time_zone is None or options.local_times
        # Databases write "infinity" as a number that no calendar function survives.
        on_calendar = column.dt.epoch("ms").is_between(*_CALENDAR_MS)
        if not on_calendar.all():
            column = rows.cells[name] = column.zip_with(on_calendar, column.clear(len(column)))
        column = column.dt.replace_time_zone(None) if is_naive else column
        time_ms = column.dt.epoch("ms").cast(pl.Float64).to_numpy()
        naive = np.full(len(rows), is_naive)
    else:
        time_ms, naive = _read_cells(rows, name, wanted)
    rows.reject(
        wanted & ~((time_ms >= EARLIEST_MS) & (time_ms < LATEST_MS)),
        "bad_time",
        lambda row: (
            f"{rows.show(name, row)} is not a date and time of day between 1990 and 2099. "
            "Write it as 2024-03-01T08:00:00Z, or as epoch seconds or milliseconds in full."
        ),
    )
    return time_ms, naive & wanted & rows.good & (name != "timestamp_utc")


def _read_cells(rows: Rows, name: str, wanted: Bools) -> tuple[Floats, Bools]:
    """Times and which of them are wall-clock times: in bulk where possible, the rest one by one."""
    dtype = rows.cells[name].dtype
    if dtype == pl.Float32:
        raise InputError("The times are 32-bit floats, which lose minutes. Save them as integers.")
    time_ms, naive = np.full(len(rows), np.nan), np.zeros(len(rows), bool)
    if dtype.is_integer() or dtype == pl.Float64:
        time_ms = _from_epoch(rows.cells[name].cast(pl.Float64).to_numpy())
    rest = np.flatnonzero(wanted & np.isnan(time_ms))
    if not len(rest):
        return time_ms, naive
    text = rows.text(name)
    if rows.context.options.local_times:
        text = text.str.replace(_OFFSET, "${1}")
    for _ in range(_ISO_SHAPES_IN_BULK):
        shape = ISO_SHAPE.fullmatch(text[int(rest[0])] or "")
        if not shape:
            break
        _warn_of_npmrds_times(rows.context, shape)
        time_ms[rest] = read_iso(text if len(rest) == len(text) else text.gather(rest), shape)
        naive[rest] = not shape["offset"]
        rest = rest[~(time_ms[rest] >= EARLIEST_MS)]
        if not len(rest):
            return time_ms, naive
    text = text.gather(rest).str.strip_chars()
    number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    rounded = text.str.contains(_ROUNDED_BY_A_SPREADSHEET).fill_null(False).to_numpy()
    time_ms[rest], naive[rest] = _from_epoch(np.where(rounded, np.nan, number.to_numpy())), False
    words = np.isnan(time_ms[rest])
    if words.any():
        _read_spelled(rows, name, text.filter(words).fill_null(""), rest[words], time_ms, naive)
    return time_ms, naive


def _from_epoch(numbers: Floats) -> Floats:
    """Seconds, milliseconds, microseconds or nanoseconds: only one gives a year in range."""
    time_ms = np.full(len(numbers), np.nan)
    for per_ms in (1e-3, 1, 1e3, 1e6):
        fits = (numbers >= EARLIEST_MS * per_ms) & (numbers < LATEST_MS * per_ms)
        np.divide(numbers, per_ms, out=time_ms, where=fits)
    return time_ms.round()


def _warn_of_npmrds_times(context: ReadContext, shape: re.Match[str]) -> None:
    header = header_key(context.headers.get("timestamp", ""))
    if shape["offset"] == "Z" and header == "measurementtstamp":
        context.warn(
            "the times are marked Z and were read as UTC. NPMRDS times can be local in spite of "
            "that mark: if the rush hours look shifted, give --local-times."
        )


def _read_spelled(
    rows: Rows, name: str, text: pl.Series, at: Ints, time_ms: Floats, naive: Bools
) -> None:
    """Fill in the rows ``at``. The whole file must agree on the order of day, month and year."""
    context = rows.context
    distinct = text.unique()
    spelled = [spell_out(cell) for cell in distinct]
    which = text.cast(pl.Enum(distinct)).to_physical().to_numpy()
    for one in spelled:
        context.date_orders &= one.ms_by_order.keys() or context.date_orders
    stated = context.options.date_order
    orders = {stated} if stated else context.date_orders or {"dmy", "mdy", "ymd"}
    # Spreadsheets leave the clock off midnight, but a column of dates alone is no use.
    has_clocks = any(one.has_clock for one in spelled) or bool((time_ms >= EARLIEST_MS).any())
    meanings = [
        {ms for order, ms in one.ms_by_order.items() if order in orders and has_clocks}
        for one in spelled
    ]
    time_ms[at] = np.array([min(times, default=np.nan) for times in meanings])[which]
    naive[at] = np.array([not one.has_offset for one in spelled])[which]
    unclear = np.zeros(len(rows), bool)
    unclear[at] = np.array([len(times) > 1 for times in meanings])[which]
    rows.reject(
        unclear,
        "ambiguous_date",
        lambda row: (
            f"{rows.show(name, row)} can be more than one date. "
            "Give --date-order dmy, mdy or ymd, or write dates as 2024-03-01."
        ),
    )


def _to_utc(
    rows: Rows, name: str, wall_ms: Floats, zone: str | None, series: Ints, now_ms: int | None
) -> Floats:
    options, naive = rows.context.options, np.isfinite(wall_ms)
    if zone is None:
        rows.reject(
            naive,
            "missing_timezone",
            lambda row: (
                f"{rows.show(name, row)} has no UTC offset. "
                "Give its zone, as in --timezone Europe/Copenhagen."
            ),
        )
        return wall_ms
    rows.context.report.zones.add(zone)
    earlier, later = both_instants(wall_ms, zone)
    rows.reject(
        naive & np.isnan(earlier),
        "nonexistent_time",
        lambda row: (
            f"{rows.show(name, row)} was skipped by the clocks of {zone}. "
            "If the times are in another zone, give --timezone or add their offset."
        ),
    )
    repeated = earlier < later
    if not repeated.any():
        return earlier
    fallback = {"earlier": earlier, "later": later}.get(options.repeated_hour or "", np.nan)
    if now_ms is None:
        ordered = settle_by_order(earlier, later, series)
    else:  # A request's rows are each taken alone, so that batching cannot change their meaning.
        is_live = [
            (_LIVE_MS[0] <= t - now_ms) & (t - now_ms <= _LIVE_MS[1]) for t in (earlier, later)
        ]
        ordered = np.select(is_live, [earlier, later], np.nan)
    settled = np.where(repeated, np.where(np.isnan(ordered), fallback, ordered), earlier)
    rows.reject(
        repeated & np.isnan(settled),
        "ambiguous_time",
        lambda row: (
            f"{rows.show(name, row)} came twice in {zone}, when the clocks went back. "
            "Add its UTC offset, or give --repeated-hour earlier or later."
        ),
    )
    return settled
