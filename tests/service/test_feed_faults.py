"""Ways in which a feed could lose rows, misdate them or look healthy, on the real service."""

import orjson
import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage

from roadmirror.feeds.kafka import KafkaSource
from roadmirror.feeds.urls import parse_feed_urls
from tests.brokers import MockKafka, mosquitto, vehicle_positions, web_feed
from tests.servers import wait_until
from tests.service.scenes import DAY_MS, HOUR_MS, MINUTE_MS, START_MS, jam, metric

UNTIMED_CSV = b"segment_id,travel_time_s\ns1,300\n"
UNTIMED = [UNTIMED_CSV, orjson.dumps([jam()]), orjson.dumps(jam())]


@pytest.fixture
def web():
    with web_feed() as feed:
        yield feed


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as broker:
        yield broker


def until_state(service, state):
    return wait_until(lambda: [f for f in service.feeds.statuses if f.state == state])[0]


def accepted(service):
    return metric(service, "rows_accepted_total", kind="observation")


def rejected(service, code):
    return metric(service, "rows_rejected_total", kind="observation", code=code) or 0


def test_retained_and_queued_rows_need_their_own_time_and_live_ones_do_not(serve, broker):
    for number, payload in enumerate(UNTIMED):
        broker.publish(f"city/{number}", [payload], retain=True)
    feed = [f"{broker.url}/city/#"]
    service = serve(feed=feed)
    wait_until(lambda: rejected(service, "missing_time") + accepted(service) == len(UNTIMED))
    assert accepted(service) == 0
    service.stop()

    for number in range(len(UNTIMED)):
        broker.publish(f"city/{number}", [b""], retain=True)
    backlog = 25 * UNTIMED  # several times what Mosquitto leaves unacknowledged
    broker.publish("city/van", [*backlog, orjson.dumps(jam(START_MS - MINUTE_MS))])
    service = serve(feed=feed)
    wait_until(lambda: accepted(service))
    assert (accepted(service), rejected(service, "missing_time")) == (1, len(backlog))

    # A row that comes during the backlog's last round cannot be told from it, and is refused too.
    for sent in range(len(backlog) + 2, len(backlog) + 12):
        broker.publish("city/van", [UNTIMED_CSV])
        wait_until(lambda sent=sent: accepted(service) + rejected(service, "missing_time") == sent)
        if accepted(service) > 1:
            break
    assert accepted(service) == 2


def test_a_fixed_client_id_gives_up_the_topic_that_it_had_before(serve, broker):
    service = serve(feed=[f"{broker.url}/old/+?client_id=ours"])
    until_state(service, "live")
    service.stop()
    service = serve(feed=[f"{broker.url}/new?client_id=ours"])
    until_state(service, "live")
    for count, topic in enumerate(("old/a", "old/b"), start=1):
        broker.publish(topic, [orjson.dumps(jam(START_MS, "s9"))])
        for step in (1, 0):  # The second is published only after the first round is over.
            broker.publish("new", [orjson.dumps(jam(START_MS - 2 * count + step))])
            wait_until(lambda wanted=2 * count - step: accepted(service) >= wanted)
    assert accepted(service) == 4
    name = f"{broker.url}/new"
    assert metric(service, "feed_messages_total", feed=name, outcome="passed_over") == 1


@pytest.mark.parametrize("fault", [(503, b""), (200, b"<html>Maintenance</html>")])
def test_a_polled_body_that_comes_back_after_a_fault_does_not_count_again(serve, clock, web, fault):
    web.offer(UNTIMED_CSV)
    service = serve(feed=[f"{web.url}#every_s=0.02"])
    wait_until(web.was_stored)
    web.status, web.body = fault
    wait_until(lambda: service.status().problems)
    clock.time_ms += MINUTE_MS
    web.offer(UNTIMED_CSV)
    wait_until(lambda: web.was_stored() and not service.status().problems)
    assert accepted(service) == 1


def test_rows_of_an_old_file_are_as_old_as_the_file(serve, web):
    web.headers["Last-Modified"] = "Mon, 04 Mar 2019 08:00:00 GMT"
    web.offer(UNTIMED_CSV)
    service = serve(feed=[f"{web.url}#every_s=0.02"])
    wait_until(web.was_stored)
    assert (accepted(service), rejected(service, "too_late")) == (0, 1)


def trip_updates():
    feed = FeedMessage()
    feed.header.gtfs_realtime_version = "2.0"
    feed.entity.add(id="1").trip_update.trip.trip_id = "a"
    return feed.SerializeToString()


def bus_at(time_ms):
    return vehicle_positions([("bus", time_ms // 1000, 55.001, 3.002)])


def test_a_feed_that_gives_nothing_usable_is_not_live_and_says_why(serve, web):
    service = serve(feed=[f"{web.url}#every_s=0.02"])
    for body, cause in (
        (b"<!DOCTYPE html><html><body>Sign in</body></html>", "login page"),
        (b"", "empty_body"),
        (trip_updates(), "TripUpdates"),
        (bus_at(START_MS + DAY_MS), "in the future"),
        (bus_at(START_MS - 2 * HOUR_MS), "120 minutes old"),
    ):
        web.offer(body)
        wait_until(
            lambda cause=cause: cause in service.status().problems.get("feed_frozen", ""), 60
        )
    web.offer(bus_at(START_MS))
    until_state(service, "live")


def test_one_bad_message_does_not_freeze_a_brokers_feed_and_many_do(serve, broker):
    service, name = serve(feed=[f"{broker.url}/city"]), f"{broker.url}/city"
    until_state(service, "live")
    broker.publish("city", [orjson.dumps(jam(START_MS))])
    wait_until(lambda: accepted(service))
    broker.publish("city", [b"{"])
    wait_until(lambda: metric(service, "feed_messages_total", feed=name, outcome="bad_json"))
    service.cycle()
    assert not service.status().problems
    broker.publish("city", 10 * [b"{"])
    assert "bad_json" in until_state(service, "frozen").detail


def test_kafka_from_the_end_loses_nothing_in_a_restart_and_takes_a_list_of_brokers():
    kafka = MockKafka("fixes")
    host = f"127.0.0.1:{kafka.port}"
    listed = kafka.url.replace(host, f"{host},localhost:{kafka.port}")
    [url] = parse_feed_urls([f"{listed}&auto.offset.reset=latest"])

    def received(source, count):
        bodies = []
        wait_until(
            lambda: bodies.extend(m.body for m in source.receive() or ()) or len(bodies) >= count,
            60,
        )
        source.close()
        return sorted(bodies)

    kafka.publish("van", [b"from before the first start"])
    source = KafkaSource(url, "ours")
    assert wait_until(lambda: [m] if (m := source.receive()) is not None else None) == [[]]
    source.close()
    missed = [b"%02d" % number for number in range(20)]
    for body in missed:
        kafka.publish(body, [body])
    assert received(KafkaSource(url, "ours"), len(missed)) == missed
