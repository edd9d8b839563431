"""Publishes results to an MQTT broker."""

import asyncio
import contextlib
import logging
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

from tofstream.analysis.vocabulary.records import IntervalResult, Layout, NewPeak, SpectrumResult
from tofstream.sinks.common.alerts import Alert, Record
from tofstream.sinks.common.queue import DroppingQueue
from tofstream.sinks.common.sink import SinkState

from .link import TIMEOUT_SECONDS, Broker, Link
from .messages import IonsMessages, peak_message, species_message, to_json
from .outbox import Outbox

log = logging.getLogger(__name__)

_QUEUED_SPECTRA = 1000
_STATUS_SECONDS = 5.0
_LONGEST_RETRY_SECONDS = 10.0


class MqttSink:
    """`status` gives the content of the status topic."""

    name = "mqtt"

    def __init__(
        self, broker: Broker, instrument: str, layout: Layout, outbox: Outbox, status: Callable[[], dict[str, Any]]
    ) -> None:
        self._broker, self._layout, self._outbox, self._status = broker, layout, outbox, status
        self._prefix, self._ions_messages = f"tofstream/{instrument}/", IonsMessages(layout)
        self._spectra: DroppingQueue[SpectrumResult] = DroppingQueue(_QUEUED_SPECTRA)
        self._closing, self._sending = threading.Event(), threading.Lock()
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._bell.setblocking(False)
        self._link: Link | None = None
        self._overflowed = self._failed = 0

    @property
    def state(self) -> SinkState:
        dropped = self._overflowed + self._failed + self._outbox.dropped
        return SinkState(self._link is not None, dropped, len(self._spectra) + len(self._outbox))

    def offer(self, record: Record) -> None:
        if isinstance(record, SpectrumResult):
            self._overflowed += self._spectra.put(record)
            if self._send_a_spectrum():
                return
        elif isinstance(record, IntervalResult):
            self._outbox.add(self._prefix + "species", species_message(self._layout, record), retain=True)
        elif isinstance(record, NewPeak):
            self._outbox.add(self._prefix + "peaks", peak_message(record), retain=False)
        elif isinstance(record, Alert):
            self._outbox.add(self._prefix + "alerts", to_json(record.summary()), retain=False)
        self._ring()

    def _send_a_spectrum(self) -> bool:
        """If the socket takes it now. True if nothing is then left to do."""
        link = self._link
        if link is None or link.is_busy or not self._sending.acquire(blocking=False):
            return False
        try:
            if (row := self._spectra.take(0)) is not None:
                self._failed += not link.send(self._prefix + "ions", self._ions_messages.of(row))
        finally:
            self._sending.release()
        return not link.is_busy and not self._spectra

    def _ring(self) -> None:
        with contextlib.suppress(OSError):
            self._ringer.send(b"!")

    def close(self) -> None:
        self._closing.set()
        self._ring()

    async def run(self) -> None:
        with self._bell, self._ringer:
            await asyncio.to_thread(self._keep_connected)

    def _keep_connected(self) -> None:
        retry_seconds, complained = 0.25, False
        while True:
            is_last_try = self._closing.is_set()
            try:
                self._connect_and_deliver()
                break
            except (OSError, UnicodeError) as error:
                if self._link is not None:
                    retry_seconds, complained, is_last_try = 0.25, False, self._closing.is_set()
                if not complained:
                    where = self._broker.host, self._broker.port
                    log.warning("the MQTT broker %s:%d is unreachable; results wait for it (%s)", *where, error)
                complained = True
            finally:
                self._link = None
            if is_last_try:
                break
            self._closing.wait(retry_seconds)
            retry_seconds = min(2 * retry_seconds, _LONGEST_RETRY_SECONDS)
        if self._outbox:
            log.warning("%d messages for the MQTT broker wait on disk for the next start", len(self._outbox))

    def _offline(self) -> dict[str, Any]:
        return {key: self._status()[key] for key in ("time", "run", "seq")} | {"online": False, "state": "offline"}

    def _connect_and_deliver(self) -> None:
        link, has_said_goodbye = (
            Link(self._broker, self._prefix + "status", to_json(self._offline() | {"time": None})),
            False,
        )
        try:
            link.wait_until_accepted()
            self._link = link
            self._deliver(link)
            link.deliver(self._prefix + "status", to_json(self._offline()), retain=True)
            has_said_goodbye = True
        finally:
            link.close(has_said_goodbye)

    def _deliver(self, link: Link) -> None:
        status_due, deadline = 0.0, None
        while True:
            with contextlib.suppress(BlockingIOError):
                self._bell.recv(4096)
            if self._closing.is_set():
                deadline = deadline or time.monotonic() + TIMEOUT_SECONDS
                if not (self._outbox or self._spectra) or time.monotonic() > deadline:
                    return
            # Being acknowledged, the status also shows that the broker is alive; a QoS 0 publish never would.
            if time.monotonic() >= status_due:
                link.deliver(self._prefix + "status", to_json(self._status() | {"online": True}), retain=True)
                status_due = time.monotonic() + _STATUS_SECONDS
            elif message := self._outbox.first():
                link.deliver(message.topic, message.payload, message.retain)
                self._outbox.acknowledge(message.number)
            elif self._spectra and not link.is_busy:
                self._send_a_spectrum()
                link.wait(0)
            else:
                link.wait(min(status_due - time.monotonic(), 1.0), self._bell)
