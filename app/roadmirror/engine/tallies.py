"""What each segment's own votes say, once the delay of its district and city is taken out.

Two Kalman filters run over the votes: one follows the last minutes, and one the last hours. A
sensor and a vehicle differ only in their noise, and so in how far each moves the filters.
"""

from typing import Any, NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel, prefetch
from roadmirror.engine.votes import VoteLists
from roadmirror.model.profiles import FASTEST, KNOT_STEP, MEDIAN, SLOWEST, score_of
from roadmirror.model.variation import SENSOR, VEHICLE
from roadmirror.vector_math import exp

NEVER = -(2**30)  # the slot of what has not happened
HOURS_FADE_MIN, JAM_FADE_MIN = np.float32(180), np.float32(30)

# A segment's *tally* is the outcome of both filters. Times are log seconds, with the base and the
# level taken out. A filter's values are weighted means over the votes. Its *pin*, from 0 to 1, says
# how much those values are worth now. The fields named ``hours_`` are the slower filter's.
TALLY = np.dtype(
    [
        # Neighbours read these five, so they lie together.
        ("pin", "<f4"),
        ("hours_pin", "<f4"),
        ("hours_delay", "<f4"),
        ("last_excess", "<f4"),  # the newest witness's log time, less the typical median then
        ("unusual", "<f4"),  # the vehicles' worth of witnesses that were off the usual time
        ("score", "<f4"),  # the log-odds of the votes' rank in the profile
        ("log_time", "<f4"),
        ("delay", "<f4"),  # the ratio to the usual time, less 1
        ("drift", "<f4"),  # the field on the spin, in log-odds, from the last hours' scores
        ("last_log_time", "<f4"),  # of the newest witness
        ("last_slot", "<i4"),
        ("jam", "<f4"),  # the log ratio to the usual time that several vehicles agree on
        ("jam_trust", "<f4"),  # from 0 to 1
        ("reading", "<f4"),  # the log seconds that sensors read in this slot, as read; or NaN
        ("shared_slot", "<i4"),  # the latest slot since which ``min_vehicles`` vehicles were seen
        ("reading_ms", "<i8"),  # the time of the newest reading, or NEVER
        # What the neighbours' tallies say. The first three are sums with the couplings as weights.
        ("support", "<f4"),  # of their pins
        ("nearby_excess", "<f4"),  # of their newest witnesses' excess
        ("nearby_hours", "<f4"),  # of their delays over hours
        ("most_unusual", "<f4"),  # the greatest ``unusual`` of theirs and its own, and at least 1
    ]
)
_BLANK = np.zeros(1, TALLY)
_BLANK["last_slot"] = _BLANK["shared_slot"] = _BLANK["reading_ms"] = NEVER
_BLANK["reading"], _BLANK["most_unusual"] = np.nan, 1

_f32 = np.float32
_HOURS_SHARE = _f32(0.3)  # of the variance that witnesses share: the part that lasts for hours
_SHARED_SCATTER = _f32(0.25)  # of the scatter that comes with a base: the part that witnesses share
_READING_WORTH = _f32(10)  # in vehicles that were off the usual time
_MOST_SCORE = _f32((MEDIAN + 1) * KNOT_STEP)
# One vote counts up to this ratio to the usual time in the hours' delay, and up to the second in
# the minutes'. A long wait is rare, but it often tells of a queue that the next vehicle will meet.
_MOST_RATIO, _MOST_FULL_RATIO = _f32(2.5), _f32(8)
_MOST_EXTRA_PRIOR = 8  # what doubt and an unusual day can add to a filter's prior variance
_LEAST_TO_AGREE = 3  # vehicles, for a jam to show in full
_LEAST_JAM_SPREAD = 0.2  # in log time: the noise that is assumed of even the steadiest road
_CONTRADICTING_MIN = 10  # vehicles that are older than this cannot contradict a sensor
_MOST_COMBINED = 16  # of one slot's readings: more would hardly move their median
_SEGMENTS_AHEAD, _VOTES_AHEAD = 6, 4  # The lists lie scattered, so their starts are prefetched.
_STRANGER_PULL = np.log(1.25)  # how far one wild reading can pull an evenly split slot


class Tallies(NamedTuple):
    """Segment s has the tally ``pool[row[s]]``. Most share the blank row 0.

    A segment has a row of its own only if it or a neighbour has votes. News gets new rows and
    leaves the old ones as they are, so that a slot's snapshots can share one pool.
    """

    pool: np.ndarray  # of ``TALLY``
    row: Ints  # (N,), int32

    @classmethod
    def blank(cls, size: int, rows: int) -> "Tallies":
        """For ``size`` segments without votes. It has room for ``rows``, and then for any news."""
        pool = np.empty(1 + rows + size, TALLY)  # Rows that are never used take no memory.
        pool[0] = _BLANK[0]
        return cls(pool, np.zeros(size, np.int32))

    def compacted(self) -> tuple["Tallies", int]:
        """A copy without the rows that news has replaced, and the number of rows that it uses."""
        own = np.flatnonzero(self.row)
        copy, used = self.blank(len(self.row), len(own)), 1 + len(own)
        self.pool.take(self.row[own], out=copy.pool[1:used])
        copy.row[own] = np.arange(1, used)
        return copy, used


class Setting(NamedTuple):
    """What a tally needs besides the votes. Arrays are by segment unless their shape is given."""

    slot: int
    slot_min: float
    min_vehicles: int
    fading: Floats  # (ages, 2): what is left of the minutes and of the hours, after so many slots
    drift: float  # the share of the last hours' score that becomes a field
    shape: Floats  # (N, KNOTS)
    timed_row: Ints  # -1 unless the segment has a profile by time of day
    spread: Floats  # the profile's standard deviation in log time
    noise: Floats  # (N, 2), by kind of witness
    visits: Ints
    ignorance: float
    level: Floats
    district: Ints
    base: Floats  # (districts, ages)
    scatter: Floats  # (districts, ages)


@kernel
def renew(tallies: Tallies, segments: Ints, first_row: int) -> None:
    """Move some segments' tallies to the rows from ``first_row`` on, where they may be changed."""
    for row, segment in enumerate(segments, first_row):
        tallies.pool[row], tallies.row[segment] = tallies.pool[tallies.row[segment]], row


@kernel
def tally(lists: VoteLists, segments: Ints, setting: Setting, tallies: Tallies) -> Floats:
    """Tally the votes of ``segments``, which ``renew`` has given new rows.

    Returns the evidence on their spins, ``(3, segments)``: the fields, the pins and the targets.
    These are the tallies' ``drift``, ``pin`` and ``score``.
    """
    ratios = np.empty(2 * max(setting.min_vehicles, _LEAST_TO_AGREE), np.float32)
    spins = np.empty((3, len(segments)), np.float32)
    _tally(lists, segments, setting, ratios, tallies, spins)
    return spins


@borrowing
def _tally(
    lists: VoteLists,
    segments: Ints,
    setting: Setting,
    ratios: Floats,
    tallies: Tallies,
    spins: Floats,
) -> None:
    """The loop of ``tally``. ``ratios`` is scratch space for ``_find_agreement``."""
    pool, first, held = lists
    for at, segment in enumerate(segments):
        ahead = first[segments[min(at + _SEGMENTS_AHEAD, len(segments) - 1)]]
        for vote in range(_VOTES_AHEAD):
            prefetch(pool, ahead + vote)
        tallies.pool[tallies.row[segment]] = tallies.pool[0]
        out, start = tallies.pool[tallies.row[segment]], first[segment]
        end = start + held[segment]
        if start < end and pool[end - 1]["count"]:
            out["reading_ms"] = pool[end - 1]["time_ms"]
        while start < end and setting.slot - pool[start]["slot"] >= setting.base.shape[1]:
            start += 1
        if start < end:
            credible = _find_agreement(pool, start, end, segment, setting, ratios, out)
            _filter(pool, start, end, segment, setting, credible, out)
        spins[0, at], spins[1, at], spins[2, at] = out["drift"], out["pin"], out["score"]


@borrowing
def own_base(base: np.float32, timed_row: int) -> np.float32:
    """The part of its district's base that applies to a segment.

    A profile by time of day already knows when its road runs freely. A quiet day cannot make that
    road any faster, so only a slowdown applies to it.
    """
    return base if timed_row < 0 else max(base, _f32(0))


@borrowing
def widening(scatter: np.float32, spread: np.float32) -> tuple[np.float32, np.float32]:
    """Return the factor by which a base widens a profile, and the log time its median drops by.

    ``scatter`` is the base's variance, and ``spread`` the profile's standard deviation, both in log
    time. The median drops so that the mean stays.
    """
    if scatter == 0:
        return _f32(1), _f32(0)
    added = min(scatter, _f32(2) * spread * spread)
    return _f32(np.sqrt(_f32(1) + added / (spread * spread))), _f32(_f32(0.5) * added)


@borrowing
def _shift(setting: Setting, segment: int, slot: int) -> np.float32:
    """The log of the factor that its level and its base put on a segment in a slot."""
    base = setting.base[setting.district[segment], setting.slot - slot]
    return _f32(setting.level[segment] + own_base(base, setting.timed_row[segment]))


@borrowing
def _find_agreement(
    pool: np.ndarray, start: int, end: int, segment: int, setting: Setting, ratios: Floats, out: Any
) -> tuple[float, float]:
    """Find what a majority of the last few vehicles agree on, and write any jam to ``out``.

    The votes are ``pool[start:end]``, and ``out`` is the segment's ``TALLY``, which also gets its
    ``shared_slot`` and ``reading_ms`` here. ``ratios`` is scratch space, and half its length is the
    number of vehicles that must agree. They can show a standstill that the history never saw.

    Returns the log ratios to the usual time between which a reading does not contradict them.
    """
    needed, vehicles, recent = len(ratios) // 2, 0, 0
    newest = slow_slot = NEVER
    oldest = setting.slot - max(float(JAM_FADE_MIN) / setting.slot_min, 1)
    for row in range(end - 1, start - 1, -1):
        vote = pool[row]
        if vote["count"]:
            out["reading_ms"] = max(out["reading_ms"], vote["time_ms"])
            continue
        vehicles += 1
        if vehicles == setting.min_vehicles:
            out["shared_slot"] = vote["slot"]
        if vehicles < 2 * needed and vote["slot"] >= oldest:
            # A base that has risen since does not come on top of what these vehicles took.
            shift = max(
                _shift(setting, segment, vote["slot"]), _shift(setting, segment, setting.slot)
            )
            ratio, newest = vote["log_time"] - vote["log_usual"] - shift, max(newest, vote["slot"])
            place, recent = recent, recent + 1
            while place and ratios[place - 1] < ratio:  # keeps the slowest first
                ratios[place], place = ratios[place - 1], place - 1
            ratios[place] = ratio
            if ratio > setting.spread[segment]:
                slow_slot = max(slow_slot, vote["slot"])
    if recent < needed:
        return -np.inf, np.inf
    at_least, at_most = ratios[needed - 1], ratios[recent - needed]
    doubt = 2 * max(setting.spread[segment], _LEAST_JAM_SPREAD) / np.sqrt(needed)
    if at_least > doubt:
        overdue_min = max(setting.slot - slow_slot - 1, 0) * setting.slot_min
        out["jam"] = at_least
        out["jam_trust"] = min(at_least / doubt - 1, 1) * np.exp(-overdue_min / JAM_FADE_MIN)
    if (setting.slot - newest - 1) * setting.slot_min > _CONTRADICTING_MIN:
        return -np.inf, np.inf
    return at_least - 2 * doubt, at_most + 2 * doubt


@borrowing
def _filter(
    pool: np.ndarray,
    start: int,
    end: int,
    segment: int,
    setting: Setting,
    credible: tuple[float, float],
    out: Any,
) -> None:
    """Run both filters over a segment's votes, ``pool[start:end]``, and write them to ``out``.

    The hidden state is the delay that all witnesses share, and its variance is the unit of all
    variances here. Between votes, the state fades towards typical. Each vote then moves it by the
    Kalman gain. The pin is the sum of the votes' weights in the state.

    ``credible`` is the range of readings that ``_find_agreement`` returned.
    """
    shape, district, one, zero = setting.shape, setting.district[segment], _f32(1), _f32(0)
    fading = setting.fading
    # Votes count for more where the typical time is in doubt, or the day is unusual.
    shared = setting.spread[segment] ** 2 / (one + setting.noise[segment, VEHICLE])
    doubt = setting.ignorance**2 / (1 + (setting.visits[segment] + end - start) / 2)
    surprise = _SHARED_SCATTER * setting.scatter[district, 0]
    prior = _f32(1 + min(surprise / shared, _MOST_EXTRA_PRIOR))
    hours_prior = _f32(_HOURS_SHARE + min((doubt + surprise) / shared, _MOST_EXTRA_PRIOR))

    variance, hours_variance, at_slot = prior, hours_prior, setting.slot
    pin = score = log_time = delay = hours_pin = hours_delay = hours_score = unusual = zero
    was_disputed = False
    for row in range(start, end):
        vote = pool[row]
        if vote["count"] and _has_later_reading(pool, row, end):
            continue
        shift, seen, count = _shift(setting, segment, vote["slot"]), vote["log_time"], 0
        if vote["count"]:
            seen, count = _combine(pool, start, row, vote["log_usual"] + shift)
        ratio = seen - vote["log_usual"] - shift
        # A reading newer than all the vehicles stands, unless the one before was disputed too.
        is_disputed = count > 0 and not credible[0] <= ratio <= credible[1]
        is_contradicted = is_disputed and (was_disputed or row < end - 1)
        was_disputed = is_disputed if count else was_disputed
        if not count:
            noise = setting.noise[segment, VEHICLE]
            worth = min(max(abs(ratio) * _f32(10) - one, zero), one)
        elif not is_contradicted:
            noise = setting.noise[segment, SENSOR] / np.sqrt(_f32(min(count, 100)))
            worth = _READING_WORTH
            if vote["slot"] == setting.slot:
                out["reading"] = seen
        else:  # Several vehicles contradict this reading.
            continue

        # Measure the vote against its own slot's base, and keep a lone vehicle within the profile.
        wider, lower = widening(
            setting.scatter[district, setting.slot - vote["slot"]], setting.spread[segment]
        )
        ratio, own_score = (ratio + lower) / wider, vote["score"]
        if shift != 0 or seen != vote["log_time"]:
            own_score = score_of(shape, segment, ratio)
            if setting.timed_row[segment] >= 0:  # Its shape only stands in for that hour's knots.
                own_score += vote["score"]
                own_score -= score_of(shape, segment, vote["log_time"] - vote["log_usual"])
                own_score = min(max(own_score, -_MOST_SCORE), _MOST_SCORE)
        full_delay = min(exp(ratio), _MOST_FULL_RATIO) - one
        if worth < _READING_WORTH:
            ratio = min(max(ratio, shape[segment, FASTEST]), shape[segment, SLOWEST])
        own_delay = min(exp(ratio), _MOST_RATIO) - one

        # One step of the minutes' filter, and then one of the hours'.
        gap = np.uint32(abs(vote["slot"] - at_slot))
        kept, hours_kept, at_slot = fading[gap, 0], fading[gap, 1], vote["slot"]
        variance = prior + kept * kept * (variance - prior)
        gain = variance / (variance + noise)
        variance, kept = variance * (one - gain), kept * (one - gain)
        pin, score = kept * pin + gain, kept * score + gain * own_score
        log_time = kept * log_time + gain * (vote["log_usual"] + ratio)
        delay = kept * delay + gain * full_delay

        unusual = hours_kept * unusual + worth
        hours_variance = hours_prior + hours_kept * hours_kept * (hours_variance - hours_prior)
        gain = hours_variance / (hours_variance + noise + one)
        hours_variance, kept = hours_variance * (one - gain), hours_kept * (one - gain)
        hours_pin, hours_delay = kept * hours_pin + gain, kept * hours_delay + gain * own_delay
        hours_score = kept * hours_score + gain * own_score
        out["last_log_time"], out["last_slot"] = vote["log_usual"] + ratio, at_slot
        out["last_excess"] = ratio - shape[segment, MEDIAN]

    gap, tiny = np.uint32(setting.slot - at_slot), _f32(1e-20)
    out["pin"], pin = min(pin * fading[gap, 0], one), max(pin, tiny)
    out["score"], out["log_time"], out["delay"] = score / pin, log_time / pin, delay / pin
    out["hours_pin"] = hours_pin * fading[gap, 1]
    out["hours_delay"] = hours_delay / max(hours_pin, tiny)
    out["drift"] = _f32(setting.drift) * hours_score * fading[gap, 1]
    out["unusual"] = unusual * fading[gap, 1]


@borrowing
def _has_later_reading(pool: np.ndarray, row: int, end: int) -> bool:
    """Whether another reading follows in the same slot. A slot's readings count once, together."""
    for later in range(row + 1, end):
        if pool[later]["slot"] != pool[row]["slot"]:
            break
        if pool[later]["count"]:
            return True
    return False


@borrowing
def _combine(pool: np.ndarray, start: int, last: int, usual: float) -> tuple[np.float32, int]:
    """Combine the readings in the slot of row ``last``: their median log time and their vehicles.

    Each reading counts by the vehicles that it averages. An even split has two medians. The result
    is then their mean, but it stays close to the one nearer to the log time ``usual``, so that
    one wild value cannot rule a pair.
    """
    first, readings, count = last + 1, 0, 0
    while first > start and pool[first - 1]["slot"] == pool[last]["slot"]:
        first -= 1
        readings, count = readings + (pool[first]["count"] > 0), count + pool[first]["count"]
        if readings == _MOST_COMBINED:
            break
    if readings == 1:
        return pool[last]["log_time"], count
    lower = upper = _f32(np.inf)
    for row in range(first, last + 1):
        value, not_above = pool[row]["log_time"], 0
        for other in range(first, last + 1):
            not_above += pool[other]["count"] * (pool[other]["log_time"] <= value)
        if pool[row]["count"] and 2 * not_above >= count:
            lower = min(lower, value)
            upper = min(upper, value) if 2 * not_above > count else upper
    middle = (lower + upper) / 2
    nearer = lower if usual < middle else upper
    return _f32(min(max(middle, nearer - _STRANGER_PULL), nearer + _STRANGER_PULL)), count
