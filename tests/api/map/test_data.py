"""What the map's page is sent, checked against the public API."""

import struct

import numpy as np
import pytest
import shapely


def report_jam(client, segment_id):
    jam = {"segment_id": segment_id, "speed_kmh": 5, "count": 10}
    client.post("/v1/observations", json=jam).raise_for_status()
    client.post("/v1/cycles").raise_for_status()


def test_the_geometry_unpacks_to_the_networks_lines(client, town):
    words = np.frombuffer(client.get("/map/geometry").content, "<i4")
    counts, _, steps = np.split(words, [len(town), 2 * len(town)])
    np.testing.assert_array_equal(counts, shapely.get_num_coordinates(town.geometries()))
    points = steps.reshape(-1, 2).cumsum(axis=0) / 1e6
    np.testing.assert_allclose(points, shapely.get_coordinates(town.geometries()), atol=1e-6)


@pytest.mark.parametrize("horizon_min", [0, 30])
def test_an_update_is_the_predictions_in_three_bytes_a_segment(client, horizon_min):
    report_jam(client, "s3")
    query = {"horizon_min": horizon_min}
    body = client.get("/map/speeds", params=query).content
    free_flow, typical, reported = np.frombuffer(body[8:], np.uint8).reshape(3, -1)
    rows = client.get("/v1/predictions", params=query).json()["predictions"]
    for sent, column in ((free_flow, "free_flow"), (typical, "typical")):
        expected = [100 * row[f"{column}_travel_time_s"] / row["travel_time_s"] for row in rows]
        np.testing.assert_allclose(sent, expected, atol=0.6)
    assert np.flatnonzero(reported).tolist() == [2]
    assert struct.unpack("<d", body[:8]) == (client.app.state.service.clock.now_ms(),)


def test_a_reported_jam_heads_the_list_and_slows_the_adjoining_roads(client, town):
    row = int(np.flatnonzero(town.segments["road_class"] == "primary")[4])

    def adjoining_s():
        return [s["travel_time_s"] for s in client.get(f"/map/segments/{row}").json()["adjoining"]]

    before_s = adjoining_s()
    report_jam(client, town.ids[row])
    assert np.mean(np.divide(adjoining_s(), before_s)) > 1.02

    listed = client.get("/map/segments?limit=5").json()["segments"]
    delays = [s["travel_time_s"] / s["typical_travel_time_s"] for s in listed]
    assert (listed[0]["row"], delays) == (row, sorted(delays, reverse=True))
    assert client.get("/map/segments?limit=5&reported=true").json()["matches"] == 1
    assert client.get("/map/segments?limit=5&search=(.*").json() == {"matches": 0, "segments": []}


@pytest.mark.parametrize(
    "path", ["/map/segments/-1", f"/map/segments/{10**30}", "/static/map.py", "/static/%2E%2E"]
)
def test_what_does_not_exist_is_not_found(client, path):
    assert client.get(path).json()["code"] == "not_found"


def test_the_maps_own_routes_are_no_part_of_the_api(client):
    assert not [path for path in client.get("/openapi.json").json()["paths"] if "map" in path]
