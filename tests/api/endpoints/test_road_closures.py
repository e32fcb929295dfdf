import polars as pl
import pytest

from tests.api.answers import problem

NOON = "2026-03-02T12:00:00Z"


def close(client, *segment_ids, **members):
    return client.post("/v1/closures", json={"segment_ids": segment_ids, "until": NOON} | members)


def closed(client, horizon_min=0):
    answer = client.get("/v1/predictions", params={"format": "csv", "horizon_min": horizon_min})
    return pl.read_csv(answer.content).filter("closed")["segment_id"].to_list()


def test_a_closure_shows_at_once_and_until_it_is_lifted(client):
    assert closed(client) == []
    made = close(client, "s2", "s1", reason="A parade").json()
    other = close(client, "s2").json()
    assert made == {
        "id": made["id"],
        "segment_ids": ["s2", "s1"],
        "from": "2026-03-02T07:42:00Z",
        "until": NOON,
        "reason": "A parade",
    }
    assert client.get("/v1/closures").json() == {"closures": [made, other]}
    assert closed(client) == ["s1", "s2"]
    assert client.get("/v1/predictions/s1").json()["closed"] is True

    assert client.delete(f"/v1/closures/{made['id']}").status_code == 204
    assert closed(client) == ["s2"]
    assert client.get("/v1/closures").json() == {"closures": [other]}
    assert problem(client.delete(f"/v1/closures/{made['id']}")) == (404, "unknown_closure")


def test_a_closure_holds_the_slots_that_it_touches(client):
    # In the model's zone, an hour ahead of UTC.
    close(client, "s1", **{"from": "2026-03-02 08:54", "until": "2026-03-02 09:00"})
    assert [closed(client, minutes) for minutes in (0, 10, 15, 20)] == [[], ["s1"], ["s1"], []]
    assert len(client.get("/v1/closures").json()["closures"]) == 1
    client.post("/v1/cycles", json={"at": "2026-03-02T08:00:00Z"})
    assert client.get("/v1/closures").json()["closures"] == []


def test_a_closure_diverts_routes_for_as_long_as_it_lasts(client, town):
    west, south, east, north = town.area
    question = {"from": [west, south], "to": [east, north]}
    usual = client.post("/v1/routes", json=question).json()["segment_ids"]
    middle = usual[len(usual) // 2]
    close(client, middle)
    assert middle not in client.post("/v1/routes", json=question).json()["segment_ids"]
    along = {"segment_ids": usual}
    assert client.post("/v1/routes", json=along).json()["closed"]
    assert not client.post("/v1/routes", json=along | {"depart_at": NOON}).json()["closed"]


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        ({"segment_ids": ["s1", "A9"]}, (404, "unknown_segment")),
        ({"segment_ids": []}, (422, "bad_input")),
        ({"until": "2026-03-02T07:00:00Z"}, (422, "bad_period")),
        ({"from": "2026-03-03T00:00:00Z"}, (422, "bad_period")),
        ({"until": "soon"}, (422, "bad_time")),
        ({"reason": "\0"}, (422, "bad_input")),
    ],
)
def test_a_wrong_closure_closes_nothing(client, members, expected):
    assert problem(close(client, "s1", **members)) == expected
    assert closed(client) == []
