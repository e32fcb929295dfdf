"""An MQTT subscription, in a session that the broker keeps while we are away."""

import time
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from roadmirror.feeds.feed_source import (
    CONNECT_TIMEOUT_S,
    MAX_MESSAGES,
    WAIT_S,
    FeedError,
    Message,
    describe,
)
from roadmirror.feeds.urls import FeedUrl

_AT_LEAST_ONCE = 1
_KEEP_ALIVE_S = 30


class MqttSource:
    """The client has no thread of its own, so it reads no faster than the log stores."""

    def __init__(self, url: FeedUrl, subscriber: str) -> None:
        self._url = url
        self._client = Client(
            CallbackAPIVersion.VERSION2,
            url.options.get("client_id", subscriber),
            clean_session=False,
            manual_ack=True,
            reconnect_on_failure=False,
        )
        self._client.connect_timeout = CONNECT_TIMEOUT_S
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = self._on_subscribe
        self._client.on_message = lambda _, __, message: self._unacknowledged.append(message)
        self._unacknowledged: list[MQTTMessage] = []
        self._subscribed = False
        self._refusal: str | None = None

    def receive(self) -> list[Message]:
        if not self._subscribed:
            self._connect()
        wait_s, count = WAIT_S, -1
        while count < len(self._unacknowledged) < MAX_MESSAGES:
            count = len(self._unacknowledged)
            self._exchange_packets(wait_s)
            wait_s = 0
        return [
            Message(bytes(m.payload), sender=m.topic, retained=m.retain)
            for m in self._unacknowledged
        ]

    def acknowledge(self) -> None:
        for message in self._unacknowledged:
            self._client.ack(message.mid, message.qos)
        self._unacknowledged.clear()

    def close(self) -> None:
        self._client.disconnect()

    def _connect(self) -> None:
        url = self._url
        try:
            if url.username:
                self._client.username_pw_set(url.username, url.password)
            if url.scheme == "mqtts":
                self._client.tls_set(url.options.get("ca_file"))
            self._client.connect(url.host, url.port, _KEEP_ALIVE_S)
        except OSError as error:
            raise FeedError(f"The connection failed: {describe(error)}.") from None
        end_s = time.monotonic() + CONNECT_TIMEOUT_S
        while not self._subscribed:
            if time.monotonic() > end_s:
                raise FeedError("The broker does not answer. Check its port, and mqtt or mqtts.")
            self._exchange_packets(WAIT_S)

    def _exchange_packets(self, wait_s: float) -> None:
        outcome = self._client.loop(wait_s)
        if self._refusal:
            raise FeedError(self._refusal)
        if outcome != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise FeedError("The connection to the broker was lost.")

    def _on_connect(self, client: Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
        if reason.is_failure:
            self._refusal = f"The broker refuses us: {reason}. Check the user and the password."
        else:
            client.subscribe(self._url.target, _AT_LEAST_ONCE)

    def _on_subscribe(
        self, _: Any, __: Any, ___: Any, reasons: list[ReasonCode], *____: Any
    ) -> None:
        if reasons[0].is_failure:
            self._refusal = "The broker refuses the subscription. Check the user's rights."
        else:
            self._subscribed = True
