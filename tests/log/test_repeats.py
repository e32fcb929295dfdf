import numpy as np

from roadmirror.log.batches import Batch
from roadmirror.log.repeats import RepeatIndex
from roadmirror.observations.batch import Observations
from tests.log.rows import NOON_MS, ROADS, numbered


def test_the_index_agrees_with_a_set_as_it_grows_forgets_and_withdraws():
    rng, index, known = np.random.default_rng(0), RepeatIndex(), set()
    for minute in range(60):
        open_from_ms = NOON_MS + minute * 60_000 + 1234
        index.forget_before(open_from_ms)
        columns = rng.integers(1, [[5], [9], [9], [9], [9]], (5, 2000))
        segment, ahead_min, *rest = columns
        time_ms = open_from_ms + (ahead_min - 1) * 60_000
        batch = Batch.of(Observations.of(segment - 1, time_ms, *rest), ROADS)
        rows = list(zip(batch.segment_ids, batch.readings.tolist(), strict=True))
        expected = [row not in known and not known.add(row) for row in rows]

        new = index.add(batch)
        assert new.tolist() == expected
        if minute % 7 == 0:
            index.withdraw(batch.where(new))
            known -= {row for row, added in zip(rows, expected, strict=True) if added}
    assert len(index) < len(known) // 4


def test_the_newest_observations_begin_at_a_whole_minute():
    index = RepeatIndex()
    for minute in range(5):
        index.add(numbered(10 * minute, 10, NOON_MS + minute * 60_000 + 1234))
    starts_ms = [index.start_of_newest(count) for count in (9, 10, 49, 50)]
    assert starts_ms == [NOON_MS + 4 * 60_000, NOON_MS + 3 * 60_000, NOON_MS, None]


def test_a_million_similar_rows_are_all_distinct():
    assert RepeatIndex().add(numbered(0, 10**6)).all()
