from tests.api.answers import problem

ALLOWED = "access-control-allow-origin"
MAPS = "https://maps.example"
QUESTION = {"segment_ids": ["s1"]}


def page_of(origin):
    return {"Origin": origin, "Sec-Fetch-Site": "cross-site"}


def preflight(client, path, origin=MAPS):
    asked = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization,content-type",
    }
    return client.options(path, headers=page_of(origin) | asked)


def test_by_default_no_other_page_can_read(client):
    assert ALLOWED not in client.get("/v1/model", headers=page_of(MAPS)).headers
    assert ALLOWED not in preflight(client, "/v1/routes").headers


def test_a_named_origin_reads_and_sees_refusals_and_others_do_not(serve):
    client = serve(cors_origins="HTTPS://Maps.example:443/", api_key="sesame", read_key="barley")
    reader = page_of(MAPS) | {"Authorization": "Bearer barley"}
    answer = client.get("/v1/predictions", headers=reader)
    assert (answer.status_code, answer.headers[ALLOWED]) == (200, MAPS)
    assert "Roadmirror-Stale" in answer.headers["access-control-expose-headers"]
    assert preflight(client, "/v1/routes").status_code == 200
    route = client.post("/v1/routes", json=QUESTION, headers=reader)
    assert (route.status_code, route.headers[ALLOWED]) == (200, MAPS)
    refusal = client.get("/v1/predictions", headers=page_of(MAPS))
    assert (refusal.status_code, refusal.headers[ALLOWED]) == (401, MAPS)

    other = reader | page_of("https://other.example")
    assert ALLOWED not in client.get("/v1/predictions", headers=other).headers
    assert problem(client.post("/v1/routes", json=QUESTION, headers=other)) == (403, "cross_site")


def test_even_if_all_may_read_none_may_write(serve):
    client = serve(cors_origins="*")
    assert client.get("/v1/model", headers=page_of(MAPS)).headers[ALLOWED] == "*"
    assert ALLOWED not in preflight(client, "/v1/cycles").headers
    assert problem(client.post("/v1/cycles", headers=page_of(MAPS))) == (403, "cross_site")
