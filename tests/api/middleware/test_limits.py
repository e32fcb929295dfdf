import gzip
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

from roadmirror.api.middleware.load import BURST_S, RateLimiter
from roadmirror.service.service import Service
from tests.api.answers import problem

PATH = "/v1/observations"
ROW = b'{"segment_id": "s1", "travel_time_s": 90}'


def test_the_body_may_reach_its_limit_and_no_more_however_it_is_sent(serve):
    client = serve(max_body_bytes=3_000_000)
    for pack in (bytes, gzip.compress, lambda body: iter([body])):
        assert client.post(PATH, content=pack(ROW.ljust(3_000_000))).is_success
        assert problem(client.post(PATH, content=pack(ROW.ljust(3_000_001)))) == (413, "too_large")
    assert problem(client.post("/v1/routes", content=b" " * 2_000_000)) == (413, "too_large")


def test_a_gzip_bomb_is_refused_without_being_unpacked(serve):
    client = serve(max_body_bytes=1_000_000)
    bomb = gzip.compress(bytes(10**7)) * 50
    tracemalloc.start()
    try:
        refusal = client.post(PATH, content=bomb, headers={"Content-Encoding": "gzip"})
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert problem(refusal) == (413, "too_large")
    assert peak < 10**7


def test_rows_and_nesting_have_limits(serve):
    client = serve(max_rows=1000)
    assert client.post(PATH, content=b"\n".join([ROW] * 1000)).is_success
    assert problem(client.post(PATH, content=b"\n".join([ROW] * 1001))) == (413, "too_many_rows")
    deep = b"[" * 5000 + b"]" * 5000
    assert problem(client.post(PATH, content=deep)) == (413, "too_deep")
    assert problem(client.post("/v1/cycles", content=deep)) == (400, "bad_request")


def test_each_client_has_its_own_rate():
    rates = RateLimiter(per_s=10)
    assert sum(rates.allows("a", 0) for _ in range(1000)) == 10 * BURST_S
    assert rates.allows("b", 0)
    assert sum(rates.allows("a", 1) for _ in range(1000)) == 10
    assert sum(rates.allows("a", 1000) for _ in range(1000)) == 10 * BURST_S


def test_past_its_rate_a_client_gets_429_but_probes_pass(serve):
    client = serve(max_requests_per_s=0.0001)
    assert client.get("/v1/model").is_success
    assert problem(client.get("/v1/model")) == (429, "rate_limited")
    assert client.get("/readyz").is_success


def while_writes_are_stuck(client, monkeypatch, bodies, ask):
    """Ask something while the log holds those requests up, then see that they all succeed."""
    arrived, proceed = threading.Semaphore(0), threading.Event()
    add = Service.add_observations

    def stuck(*arguments, **options):
        arrived.release()
        proceed.wait()
        return add(*arguments, **options)

    monkeypatch.setattr(Service, "add_observations", stuck)
    with ThreadPoolExecutor(len(bodies)) as pool:
        posts = [pool.submit(client.post, PATH, content=body) for body in bodies]
        try:
            assert all(arrived.acquire(timeout=60) for _ in bodies)
            answers = ask()
        finally:
            proceed.set()
    assert all(post.result().is_success for post in posts)
    return answers


def test_too_many_open_requests_give_503_until_they_end(serve, monkeypatch):
    client = serve(max_open_requests=3)
    refusal, health = while_writes_are_stuck(
        client, monkeypatch, [ROW] * 3, lambda: (client.get("/v1/model"), client.get("/healthz"))
    )
    assert (problem(refusal), health.status_code) == ((503, "overloaded"), 200)
    assert client.get("/v1/model").is_success


def test_too_many_large_bodies_give_503_while_reads_go_on(serve, monkeypatch):
    client = serve(max_body_bytes=1000)
    large = ROW.ljust(1000)
    refusal, read = while_writes_are_stuck(
        client,
        monkeypatch,
        [large] * 4,
        lambda: (client.post(PATH, content=large), client.get("/v1/predictions/s1")),
    )
    assert (problem(refusal), read.status_code) == ((503, "overloaded"), 200)
    assert client.post(PATH, content=large).is_success
