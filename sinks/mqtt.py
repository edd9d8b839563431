"""Publishes results to an MQTT broker. The only module that knows aiomqtt."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import aiomqtt

from ..analysis.records import IntervalResult, Layout, NewPeak, SpectrumResult
from .alerts import Alert, Record
from .messages import ions_message, peak_message, species_message, to_json
from .outbox import Outbox
from .queue import DroppingQueue
from .sink import SinkState

log = logging.getLogger(__name__)

_QUEUED_SPECTRA = 1000
_TIMEOUT_SECONDS = 5.0
_STATUS_SECONDS = 5.0
_LONGEST_RETRY_SECONDS = 10.0


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


class MqttSink:
    """Create it inside the event loop. `status` gives the content of the status topic."""

    name = "mqtt"

    def __init__(
        self, broker: Broker, instrument: str, layout: Layout, outbox: Outbox, status: Callable[[], dict[str, Any]]
    ) -> None:
        self._broker, self._layout, self._outbox, self._status = broker, layout, outbox, status
        self._prefix = f"tofstream/{instrument}/"
        self._spectra: DroppingQueue[SpectrumResult] = DroppingQueue(_QUEUED_SPECTRA)
        self._loop, self._wake, self._closing = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
        self._up, self._overflowed, self._failed = False, 0, 0

    @property
    def state(self) -> SinkState:
        dropped = self._overflowed + self._failed + self._outbox.dropped
        return SinkState(self._up, dropped, len(self._spectra) + len(self._outbox))

    def offer(self, record: Record) -> None:
        if isinstance(record, SpectrumResult):
            self._overflowed += self._spectra.put(record)
        elif isinstance(record, IntervalResult):
            self._outbox.add(self._prefix + "species", species_message(self._layout, record), retain=True)
        elif isinstance(record, NewPeak):
            self._outbox.add(self._prefix + "peaks", peak_message(record), retain=False)
        elif isinstance(record, Alert):
            self._outbox.add(self._prefix + "alerts", to_json(record.summary()), retain=False)
        self._loop.call_soon_threadsafe(self._wake.set)

    def close(self) -> None:
        self._closing.set()
        self._wake.set()

    async def run(self) -> None:
        retry_seconds, complained = 0.25, False
        while True:
            last_try = self._closing.is_set()
            try:
                await self._connect_and_deliver()
                return
            except aiomqtt.MqttError as error:
                if self._up:
                    retry_seconds, complained, last_try = 0.25, False, self._closing.is_set()
                if not complained:
                    log.warning(
                        "the MQTT broker %s:%d is unreachable; results wait for it (%s)",
                        self._broker.host,
                        self._broker.port,
                        error,
                    )
                complained = True
            finally:
                self._up = False
            if last_try:
                log.warning("%d messages for the MQTT broker wait on disk for the next start", len(self._outbox))
                return
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), retry_seconds)
            retry_seconds = min(2 * retry_seconds, _LONGEST_RETRY_SECONDS)

    def _offline(self) -> dict[str, Any]:
        return {key: self._status()[key] for key in ("time", "run", "seq")} | {"online": False, "state": "offline"}

    async def _connect_and_deliver(self) -> None:
        # A client that is entered a second time reports success without a broker, so each attempt has its own.
        client = aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            username=self._broker.username,
            password=self._broker.password,
            tls_context=self._broker.tls,
            will=aiomqtt.Will(self._prefix + "status", to_json(self._offline() | {"time": None}), qos=1, retain=True),
            timeout=_TIMEOUT_SECONDS,
            keepalive=30,
            max_queued_outgoing_messages=10,
        )
        async with client:
            try:
                await self._deliver(client)
            finally:
                # The broker sends the will only if we vanish, not if we leave.
                await client.publish(self._prefix + "status", to_json(self._offline()), qos=1, retain=True, timeout=1.0)

    async def _deliver(self, client: aiomqtt.Client) -> None:
        status_due = 0.0
        while True:
            self._wake.clear()
            # Being acknowledged, the status also shows that the broker is alive; a QoS 0 publish never would.
            if time.monotonic() >= status_due:
                self._up = True
                await client.publish(
                    self._prefix + "status", to_json(self._status() | {"online": True}), qos=1, retain=True
                )
                status_due = time.monotonic() + _STATUS_SECONDS
            if self._outbox and (message := await asyncio.to_thread(self._outbox.first)):
                await client.publish(message.topic, message.payload, qos=1, retain=message.retain)
                self._outbox.acknowledge(message.number)
            elif (row := self._spectra.take(0)) is not None:
                try:
                    await client.publish(self._prefix + "ions", ions_message(self._layout, row))
                except aiomqtt.MqttError:
                    self._failed += 1
                    raise
            elif self._closing.is_set():
                return
            else:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), status_due - time.monotonic())
