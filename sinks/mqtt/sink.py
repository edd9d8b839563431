"""Publishes results to an MQTT broker, as a task on the daemon's event loop."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from tofstream.analysis.vocabulary.records import IntervalResult, Layout, NewPeak, SpectrumResult
from tofstream.sinks.common.alerts import Alert, Record
from tofstream.sinks.common.progress import Progress
from tofstream.sinks.common.queue import DroppingQueue
from tofstream.sinks.common.sink import SinkState
from tofstream.sinks.common.strict_json import to_json

from .link import TIMEOUT_SECONDS, Broker, Link, connect
from .messages import IonsMessages, peak_message, species_message
from .outbox import Message, Outbox
from .refusals import Refusals

log = logging.getLogger(__name__)

_QUEUED_SPECTRA = 1000
_SPECTRA_AT_ONCE = 6
_STATUS_SECONDS = 5.0
_LONGEST_IDLE_SECONDS = 1.0  # nothing tells us when another program unlocks the outbox
_FIRST_RETRY_SECONDS = 0.25
_LONGEST_RETRY_SECONDS = 10.0
_SHORT_STATUS = ("time", "run", "seq", "online", "state")


async def _wait_for(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


class MqttSink:
    """Each spectrum's ions go out at QoS 0, and all else through the outbox at QoS 1.

    Create it inside the event loop. `status` gives the content of the status topic. `count_refusal` is called for
    each message that the broker will not take.
    """

    name = "mqtt"

    def __init__(
        self,
        broker: Broker,
        instrument: str,
        layout: Layout,
        outbox: Outbox,
        status: Callable[[], dict[str, Any]],
        client_id: str | None = None,
        count_refusal: Callable[[], None] = lambda: None,
    ) -> None:
        self._client_id = client_id or f"tofstream-{instrument}"
        self._count_refusal = count_refusal
        self._refusals = Refusals()
        self._in_flight: Message | None = None
        self._reading: asyncio.Task[Message | None] | None = None
        self.progress = Progress()  # of reading the outbox; every wait for the broker has its own limit
        self._broker = broker
        self._layout = layout
        self._outbox = outbox
        self._status = status
        self._prefix = f"tofstream/{instrument}/"
        self._ions_messages = IonsMessages(layout)
        self._spectra: DroppingQueue[SpectrumResult] = DroppingQueue(_QUEUED_SPECTRA)
        self._loop = asyncio.get_running_loop()
        self._wake = asyncio.Event()
        self._is_woken = False
        self._offered_early: SpectrumResult | None = None
        self._closing = asyncio.Event()
        self._is_connected = False
        self._overflowed = 0
        self._failed = 0

    @property
    def state(self) -> SinkState:
        """Up while the broker is connected."""
        dropped = self._overflowed + self._failed + self._outbox.dropped
        return SinkState(self._is_connected, dropped, len(self._spectra) + len(self._outbox))

    def offer(self, record: Record) -> None:
        """Queues a record, from any thread."""
        if record is self._offered_early:
            return
        if isinstance(record, SpectrumResult):
            self._overflowed += self._spectra.put(record)
        elif isinstance(record, IntervalResult):
            self._outbox.add(self._prefix + "species", species_message(self._layout, record), retain=True)
        elif isinstance(record, NewPeak):
            self._outbox.add(self._prefix + "peaks", peak_message(record), retain=False)
        elif isinstance(record, Alert):
            self._outbox.add(self._prefix + "alerts", to_json(record.summary()), retain=False)
        # One call serves a whole batch, since each would lend the interpreter to the loop.
        if not self._is_woken:
            self._is_woken = True
            self._loop.call_soon_threadsafe(self._wake_up)

    def offer_early(self, row: SpectrumResult) -> None:
        """Ahead of the other sinks. It is not queued again when its turn comes."""
        self.offer(row)
        self._offered_early = row

    def _wake_up(self) -> None:
        self._is_woken = False
        self._wake.set()

    def close(self) -> None:
        """Asks `run` to end. Call it on the event loop."""
        self._closing.set()
        self._wake.set()

    async def run(self) -> None:
        """Connects again after each failure. After `close` it tries once more, to deliver what is left."""
        retry_seconds = _FIRST_RETRY_SECONDS
        has_complained = False
        while True:
            is_last_try = self._closing.is_set()
            try:
                await self._connect_and_deliver()
                break
            except OSError as error:
                await self._give_up_if_refused()
                if self._is_connected:  # a new outage
                    self._is_connected = False
                    retry_seconds = _FIRST_RETRY_SECONDS
                    has_complained = False
                    is_last_try = self._closing.is_set()
                if not has_complained:
                    where = f"{self._broker.host}:{self._broker.port}"
                    log.warning("the MQTT broker %s is unreachable; results wait for it (%s)", where, error)
                    has_complained = True
            if is_last_try:
                break
            await _wait_for(self._closing, retry_seconds)
            retry_seconds = min(2 * retry_seconds, _LONGEST_RETRY_SECONDS)
        self._is_connected = False
        if self._outbox:
            log.warning("%d messages for the MQTT broker wait on disk for the next start", len(self._outbox))

    async def _give_up_if_refused(self) -> None:
        topic = self._refusals.connection_lost()
        message, self._in_flight = self._in_flight, None
        if topic is None:
            return
        self._count_refusal()
        if message is not None and message.topic == topic:
            with self.progress.step():
                await asyncio.to_thread(self._outbox.set_aside, message)
        else:
            log.warning("the MQTT broker refuses the messages on %s; raise its size limit", topic)

    def _offline_status(self) -> dict[str, Any]:
        status = self._status()
        return {key: status[key] for key in ("time", "run", "seq")} | {"online": False, "state": "offline"}

    async def _connect_and_deliver(self) -> None:
        will = to_json(self._offline_status() | {"time": None})
        async with connect(self._broker, self._client_id, self._prefix + "status", will) as link:
            self._is_connected = True
            await link.while_connected(self._deliver(link))

    async def _deliver(self, link: Link) -> None:
        """Until `close`, and then for a short while if something is left."""
        status_due = 0.0
        deadline = math.inf
        while True:
            self._wake.clear()
            now = time.monotonic()
            if self._closing.is_set():
                deadline = min(deadline, now + TIMEOUT_SECONDS)
                if not (self._outbox or self._spectra) or now > deadline:
                    break
            # The outbox comes first on a slow line. On one that keeps up, a spectrum need not wait for its interval.
            if len(self._spectra) == 1:
                await self._publish_ions(link)
            # Being acknowledged, the status also shows that the broker is alive; a QoS 0 publish never would.
            if now >= status_due:
                await self._publish_status(link, self._status() | {"online": True})
                status_due = time.monotonic() + _STATUS_SECONDS
            elif message := await self._first_in_outbox():
                self._in_flight = message
                await self._publish_surely(link, message.topic, message.payload, message.retain)
                self._in_flight = None
                self._outbox.acknowledge(message.number)
            elif self._spectra:
                await self._publish_ions(link)
            elif not self._closing.is_set() or self._outbox:
                await _wait_for(self._wake, min(status_due - now, _LONGEST_IDLE_SECONDS))
        # The broker sends the will only if we vanish, not if we leave.
        await self._publish_status(link, self._offline_status())

    async def _first_in_outbox(self) -> Message | None:
        """None too while the disk is slow to give it, so that the status goes on, and can say so."""
        if self._reading is None:
            if not self._outbox:
                return None
            self._reading = asyncio.create_task(asyncio.to_thread(self._read_outbox))
        reading = self._reading
        await asyncio.wait([reading], timeout=_LONGEST_IDLE_SECONDS)
        if not reading.done():
            return None
        self._reading = None
        return reading.result()

    def _read_outbox(self) -> Message | None:
        with self.progress.step():
            return self._outbox.first()

    async def _publish_surely(self, link: Link, topic: str, payload: bytes, retain: bool) -> None:
        self._refusals.sending(topic, len(payload))
        await link.publish(topic, payload, retain)
        self._refusals.acknowledged()

    async def _publish_status(self, link: Link, status: dict[str, Any]) -> None:
        topic = self._prefix + "status"
        payload = to_json(status)
        if self._refusals.is_too_large(topic, len(payload)):
            self._count_refusal()
            payload = to_json({key: status[key] for key in _SHORT_STATUS if key in status})
        await self._publish_surely(link, topic, payload, retain=True)

    async def _publish_ions(self, link: Link) -> None:
        topic = self._prefix + "ions"
        payloads = []
        for payload in map(self._ions_messages.of, self._spectra.take_some(_SPECTRA_AT_ONCE)):
            if self._refusals.is_too_large(topic, len(payload)):
                self._failed += 1
                self._count_refusal()
            else:
                self._refusals.sending(topic, len(payload))
                payloads.append(payload)
        try:
            await link.stream(topic, payloads)
        except BaseException:  # a lost connection cancels it
            self._failed += len(payloads)
            raise
