import polars as pl

from roadmirror.observations.vehicle_ids import hash_vehicles


def test_a_long_column_of_few_vehicles_is_hashed_as_its_rows_would_be():
    ids = pl.Series(["bus-7", " bus-7 ", None, "", "  ", "ｂus-7", "van"])
    few = hash_vehicles(ids, b"key").tolist()
    assert few[:6] == [few[0], few[0], 0, 0, 0, few[0]]
    assert 0 != few[0] != few[6]
    assert hash_vehicles(pl.concat([ids] * 5000), b"key").tolist() == few * 5000
    assert not hash_vehicles(ids[2:3].extend_constant(None, 30_000), b"key").any()
