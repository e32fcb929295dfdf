"""What each segment's own votes say: how many they are, their delay, and whether it is jammed."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import inline, kernel
from roadmirror.engine.votes import VoteLists
from roadmirror.model.delays import FADES_MIN, JAM_FADE_MIN, capped
from roadmirror.model.memory import NEVER
from roadmirror.model.model import Model

_LEAST_TO_AGREE = 3
_LEAST_JAM_NOISE = 0.2
_FADED_AWAY = 30  # in factors of e, which stops short of the denormal numbers


class Weighing(NamedTuple):
    """How votes count in one slot. Ages are in whole slots, so within it only news counts."""

    slot: int
    slot_min: float
    fading: Floats  # (PARTS, ages): the last holds for any greater age
    level: Floats  # by segment: the factor on its usual mean
    centre: np.float32

    @classmethod
    def of(cls, model: Model, slot: int, level: Floats) -> "Weighing":
        slot_min = model.calendar.slot_min
        minutes = np.arange(0, _FADED_AWAY * FADES_MIN.max() + slot_min, slot_min)
        fading = np.exp(-np.minimum(minutes / FADES_MIN[:, None], _FADED_AWAY), dtype=np.float32)
        return cls(slot, slot_min, fading, level, np.float32(model.delays.centre))


class Tallies(NamedTuple):
    """By segment. The first two have a row for the last minutes, and one for the last hours."""

    weight: Floats  # the votes, each faded by its age
    total: Floats  # of the delays
    unusual: Floats  # the weight of the last hours' votes that were off the usual time
    jam: Floats
    jam_trust: Floats
    newest_slot: Ints
    shared_slot: Ints  # the last slot from which on enough vehicles were seen to tell of them

    @classmethod
    def empty(cls, size: int) -> "Tallies":
        return cls(
            *np.empty((2, 2, size), np.float32),
            *np.empty((3, size), np.float32),
            *np.empty((2, size), np.int32),
        )


@inline
def unusualness(delay: Floats) -> Floats:
    """A vote begins to count as unusual when it is a tenth off, and does in full at a fifth."""
    share: Floats = np.minimum(np.maximum(np.abs(delay) * 10 - 1, 0), 1)
    return share


@kernel
def weigh(votes: np.ndarray, weighing: Weighing, fading: Floats) -> tuple[Floats, Floats]:
    """Each vote's usual seconds, faded by its age, and its delay."""
    weight_s, delay = np.empty(len(votes), np.float32), np.empty(len(votes), np.float32)
    for row, vote in enumerate(votes):
        due_s = vote["due_s"] * weighing.level[vote["segment"]]
        weight_s[row] = due_s * fading[min(weighing.slot - vote["slot"], len(fading) - 1)]
        delay[row] = capped(vote["seconds"], due_s) - weighing.centre
    return weight_s, delay


@kernel
def tally(
    lists: VoteLists, segments: Ints, weighing: Weighing, min_vehicles: int, out: Tallies
) -> None:
    (pool, first, held), (slot, _, fading, level, centre) = lists, weighing
    count, total, unusual, _, _, newest_slot, shared_slot = out
    for segment in segments:
        end, factor = first[segment] + held[segment], level[segment]
        minutes = hours = late_minutes = late_hours = off = 0.0
        for row in range(first[segment], end):
            age = min(slot - pool[row]["slot"], fading.shape[1] - 1)
            delay = capped(pool[row]["seconds"], pool[row]["due_s"] * factor) - centre
            minutes, late_minutes = minutes + fading[0, age], late_minutes + fading[0, age] * delay
            hours, late_hours = hours + fading[1, age], late_hours + fading[1, age] * delay
            off += fading[1, age] * unusualness(delay)
        count[0, segment], count[1, segment], unusual[segment] = minutes, hours, off
        total[0, segment], total[1, segment] = late_minutes, late_hours
        newest_slot[segment] = pool[end - 1]["slot"] if held[segment] else NEVER
        enough = held[segment] >= min_vehicles
        shared_slot[segment] = pool[end - min_vehicles]["slot"] if enough else NEVER


@kernel
def find_jams(
    lists: VoteLists,
    segments: Ints,
    weighing: Weighing,
    noise: Floats,
    min_vehicles: int,
    out: Tallies,
) -> None:
    """The delay that enough of a segment's last few vehicles had at least, and how sure it is.

    Capped votes cannot show a standstill. Agreement can, even if the history never saw one.
    """
    (pool, first, held), (slot, slot_min, _, level, _) = lists, weighing
    jam, trust, needed = out.jam, out.jam_trust, max(min_vehicles, _LEAST_TO_AGREE)
    oldest = slot - max(JAM_FADE_MIN, slot_min) / slot_min
    ratios, slots = np.empty(2 * needed), np.empty(2 * needed, np.int64)  # the slowest first
    for segment in segments:
        jam[segment] = trust[segment] = 0
        end, slow = first[segment] + held[segment], 0
        if held[segment] < needed or pool[end - needed]["slot"] < oldest:
            continue
        for row in range(max(end - 2 * needed + 1, first[segment]), end):
            ratio = pool[row]["seconds"] / (pool[row]["due_s"] * level[segment])
            if ratio > 1 and pool[row]["slot"] >= oldest:
                place, slow = slow, slow + 1
                while place and ratios[place - 1] < ratio:
                    ratios[place], slots[place] = ratios[place - 1], slots[place - 1]
                    place -= 1
                ratios[place], slots[place] = ratio, pool[row]["slot"]
        if slow >= needed:
            jam[segment] = np.log(ratios[needed - 1])
            doubt = 2 * max(noise[segment], _LEAST_JAM_NOISE) / np.sqrt(needed)
            overdue_min = max(slot - slots[:needed].max() - 1, 0) * slot_min
            sure = min(max(jam[segment] / doubt - 1, 0), 1)
            trust[segment] = sure * np.exp(-overdue_min / JAM_FADE_MIN)
