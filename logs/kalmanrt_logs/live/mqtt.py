"""mqtt://[USER[:PASSWORD]@]HOST[:PORT]/TOPIC, or mqtts:// for TLS: taking messages from it, and sending them."""

import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion

from kalmanrt.errors import LogError
from kalmanrt_logs import stopping
from kalmanrt_logs.live.address import Outage, without_password

_PATIENCE = 10.0  # seconds, for the broker's first answer and for the last messages
_RETRY = 2.0  # seconds
_MOST_WAITING = 60_000  # messages
# A subscription such as car/# also brings this process's own estimates, by whatever name the broker is reached.
_subscriptions: set[str] = set()
_echoes: dict[int, None] = {}  # the hashes of those that have been sent, oldest first


class Connection:
    """paho's own thread keeps it up."""

    def __init__(self, address: str, warn: Callable[[str], None], subscribes: bool) -> None:
        self.name, self._warn, self._subscribes = without_password(address), warn, subscribes
        try:
            parts = urlsplit(address.replace("#", "%23").replace("?", "%3F"))
            is_secure, self._topic = parts.scheme == "mqtts", unquote(parts.path[1:])
            host, port = parts.hostname, parts.port or (8883 if is_secure else 1883)
            if not (host and self._topic):
                raise ValueError
        except ValueError:
            raise LogError(f"{self.name} should be mqtt://HOST:PORT/TOPIC.") from None
        if not subscribes and {"#", "+"} & set(self._topic):
            raise LogError(f"{self.name}: estimates go to one topic, which has no + or #.")
        _subscriptions.update([self._topic] * subscribes)
        self._outage, self._is_ready, self._refusal = Outage(self.name, warn), threading.Event(), ""
        self._inbox: queue.Queue[tuple[str, int, bytes]] = queue.Queue(_MOST_WAITING)
        self._is_closing, self._dropped = False, 0
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_disconnect, client.on_message = self._disconnected, self._received
        client.reconnect_delay_set(1, 2)
        client.max_queued_messages_set(_MOST_WAITING)
        if parts.username:
            password = unquote(parts.password) if parts.password else os.environ.get("KALMANRT_MQTT_PASSWORD")
            client.username_pw_set(unquote(parts.username), password)
        if is_secure:
            client.tls_set()
        try:
            client.connect(host, port, keepalive=10)
        except (OSError, ValueError) as error:
            raise LogError(f"Cannot connect to {self.name}: {error}.") from None
        client.loop_start()
        if not self._is_ready.wait(_PATIENCE) or self._refusal:
            self.close()
            raise LogError(f"Cannot connect to {self.name}: {self._refusal or 'the broker does not answer'}.")

    def _connected(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if self._subscribes and not reason.is_failure:
            try:
                client.subscribe(self._topic, qos=1)
                return
            except ValueError as error:
                self._refusal = str(error).rstrip(".")
        self._subscribed(client, _, 0, [reason], properties)

    def _subscribed(self, client: Client, _: Any, number: int, reasons: Any, properties: Any) -> None:
        if reasons[0].is_failure:
            if self._is_ready.is_set() and self._refusal != str(reasons[0]):
                self._warn(f"{self.name}: the broker refuses to reconnect ({reasons[0]}). Trying again.")
            self._refusal = str(reasons[0])
            if number:  # of a subscription. The connection stands, so paho would not try again
                threading.Timer(_RETRY, lambda: self._is_closing or client.subscribe(self._topic, qos=1)).start()
        else:
            self._refusal = ""
            self._outage.end()
        self._is_ready.set()

    def _disconnected(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if self._is_ready.is_set() and not (self._is_closing or self._refusal):
            self._outage.goes_on(reason)

    def _received(self, client: Client, _: Any, message: MQTTMessage) -> None:
        try:
            # A retained one is of some time past, and would come again at each reconnection.
            if not message.retain and hash((message.topic, bytes(message.payload))) not in _echoes:
                self._inbox.put_nowait((message.topic, time.time_ns(), bytes(message.payload)))
        except (queue.Full, UnicodeError):
            self._count_drop()

    def _count_drop(self) -> None:
        self._dropped += 1
        if str(self._dropped).rstrip("0") == "1":
            self._warn(f"{self.name}: {_MOST_WAITING:,} messages are waiting, so {self._dropped:,} have been dropped.")

    def messages(self) -> Iterator[tuple[str, int, bytes]]:
        """Each one's topic, time of arrival and content, until it is stopped. Those that wait by then still come."""
        try:
            while not stopping.asked.is_set():
                with suppress(queue.Empty):
                    yield self._inbox.get(timeout=stopping.POLL)
            self.close()
            while not self._inbox.empty():
                yield self._inbox.get()
        finally:
            self.close()
            if left := self._inbox.qsize() + self._dropped:
                self._warn(f"{self.name}: {left:,} readings arrived and were not taken.")

    def send(self, content: str, may_wait: bool) -> None:
        """With `may_wait`, a full queue holds the sender up. Otherwise it costs this message."""
        if any(topic_matches_sub(subscription, self._topic) for subscription in _subscriptions):
            _echoes[hash((self._topic, content.encode()))] = None
            for oldest in [*islice(_echoes, _MOST_WAITING)] if len(_echoes) > 2 * _MOST_WAITING else ():
                del _echoes[oldest]
        while self._client.publish(self._topic, content, qos=1).rc.name == "MQTT_ERR_QUEUE_SIZE":
            if not may_wait:
                return self._count_drop()
            time.sleep(0.05)

    def close(self) -> None:
        deadline = time.monotonic() + _PATIENCE
        while (waiting := len(self._client._out_messages)) and time.monotonic() < deadline:
            time.sleep(0.02)
            deadline = max(deadline, time.monotonic() + _PATIENCE * (len(self._client._out_messages) < waiting))
        if waiting:
            self._warn(f"{self.name}: the broker has not taken the last {waiting:,} estimates.")
        self._is_closing = True
        self._client.disconnect()
        self._client.loop_stop()
