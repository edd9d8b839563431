"""One connection to an MQTT broker. paho is driven by hand, so that a message needs no change of thread."""

import select
import socket
import ssl
import threading
import time
from dataclasses import dataclass, field
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

TIMEOUT_SECONDS = 5.0


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


class Link:
    """Its methods raise OSError once it has failed. paho would resend old messages, so each attempt has its own."""

    def __init__(self, broker: Broker, will_topic: str, will: bytes) -> None:
        self._lock, self._refusal = threading.Lock(), ""
        self._client = client = paho.Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.connect_timeout, client.on_connect = TIMEOUT_SECONDS, self._note_answer
        client.username_pw_set(broker.username, broker.password)
        client.will_set(will_topic, will, qos=1, retain=True)
        if broker.tls is not None:
            client.tls_set_context(broker.tls)
        client.connect(broker.host, broker.port, keepalive=30)
        if not isinstance(connected := client.socket(), socket.socket):
            raise ConnectionError("the connection was closed")
        self._socket = connected
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _note_answer(self, client: paho.Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._refusal = str(reason) if reason.is_failure else ""

    @property
    def is_busy(self) -> bool:
        return self._client.want_write()

    def wait(self, seconds: float, *others: socket.socket) -> None:
        """Until one of `others` can be read, or the broker has said or taken something."""
        try:
            if not (isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()):
                select.select([self._socket, *others], [self._socket] * self.is_busy, [], max(seconds, 0.0))
        except ValueError:
            raise ConnectionError("the connection was closed") from None
        with self._lock:
            if code := self._client.loop_read() or self._client.loop_write() or self._client.loop_misc():
                raise ConnectionError(self._refusal or paho.error_string(code))

    def wait_until_accepted(self) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not self._client.is_connected():
            self._wait_before(deadline)

    def _wait_before(self, deadline: float) -> None:
        if time.monotonic() > deadline:
            raise TimeoutError("it does not answer")
        self.wait(0.1)

    def send(self, topic: str, payload: bytes) -> bool:
        """At QoS 0, from any thread. It never waits for the broker, and says whether it went well so far."""
        with self._lock:
            return not self._client.publish(topic, payload).rc

    def deliver(self, topic: str, payload: bytes, retain: bool, seconds: float = TIMEOUT_SECONDS) -> None:
        """At QoS 1, and until it is acknowledged. A long message gets longer."""
        with self._lock:
            sent = self._client.publish(topic, payload, qos=1, retain=retain)
        deadline = time.monotonic() + seconds + len(payload) / 10_000
        while sent.rc or not sent.is_published():
            self._wait_before(deadline)

    def close(self, on_purpose: bool) -> None:
        """Otherwise the broker publishes the will."""
        with self._lock:
            if on_purpose:
                self._client.disconnect()
            self._socket.close()
