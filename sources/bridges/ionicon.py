"""Spectra from an IoniTOF's MQTT broker. Nothing is published there."""

import logging
import ssl
import statistics
import threading
from collections import deque
from collections.abc import Iterator
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from tofstream.analysis.vocabulary.records import Spectrum
from tofstream.sources.ptr_tables import PtrTables
from tofstream.sources.stream.wire import MalformedMessage

from .ionicon_cycle import Cycle, parse_cycle, parse_tables

log = logging.getLogger(__name__)

_CYCLES = "DataCollection/Act/ACQ_SRV_FullCycleData"
_TABLES = "PTR-Instrument/Act/PTR_CalcConzInfo"
_RETRY_SECONDS = 1.0


class CycleStream:
    """A cycle does not say how long it lasted. Unless that is given, the first of a run waits for the second."""

    def __init__(self, duration: float | None) -> None:
        self.tables = PtrTables()
        self._duration = duration
        self._steps: deque[float] = deque(maxlen=9)
        self._recent: deque[tuple[int, float]] = deque(maxlen=100)
        self._waiting: list[Cycle] = []
        self._run: tuple[str, int] | None = None  # with its first cycle

    def add(self, cycle: Cycle) -> list[Spectrum]:
        """The spectra that are ready with this cycle. A repeated one gives none."""
        if not cycle.number or (cycle.number, cycle.end_time) in self._recent:
            return []
        number, end_time = self._recent[-1] if self._recent else (0, 0.0)
        self._recent.append((cycle.number, cycle.end_time))
        if self._run is None or cycle.number <= number:
            self._run = f"ionicon-{cycle.end_time:.3f}", cycle.number
            self._waiting = []
            self._steps.clear()
            for doubt in self.tables.doubts(cycle.aux):
                log.warning("the instrument: %s", doubt)
        else:
            step_seconds = (cycle.end_time - end_time) / (cycle.number - number)
            if 1e-6 < step_seconds < 86400:
                self._steps.append(step_seconds)
        self._waiting = [*self._waiting[-9:], cycle]
        if self._duration:
            duration = self._duration
        elif self._steps:
            duration = statistics.median_low(self._steps)
        else:
            return []
        run, first = self._run
        ready = self._waiting
        self._waiting = []
        return [
            Spectrum(
                run=run,
                seq=one.number - first,
                time=one.end_time - duration,
                duration=duration,
                samples=one.samples,
                scale=duration,  # counts per second, as in its files
                hint=one.hint,
                aux=one.aux,
                transmission=self.tables.active_transmission(one.aux),
                primary_ions=self.tables.active_primary_ions(one.aux),
            )
            for one in ready
        ]


def ionicon_spectra(
    host: str,
    port: int,
    username: str | None,
    password: str | None,
    tls: ssl.SSLContext | None,
    duration: float | None,
    stop: threading.Event,
) -> Iterator[Spectrum]:
    """Until `stop`, over any outage. `duration` is a cycle's, in seconds; without it their times tell."""
    # paho's own loop reads only when the caller asks for more, so nothing piles up here and nothing is dropped.
    stream = CycleStream(duration)
    messages: deque[paho.MQTTMessage] = deque()
    client = paho.Client(CallbackAPIVersion.VERSION2)
    complained = False

    def on_connect(client: paho.Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        nonlocal complained
        if not reason.is_failure:
            complained = False
            client.subscribe([(_TABLES, 1), (_CYCLES, 1)])

    client.on_connect = on_connect
    client.on_message = lambda _client, _data, message: messages.append(message)
    client.on_subscribe = lambda *_: log.info("subscribed to the instrument's broker at %s:%d", host, port)
    client.username_pw_set(username, password)
    if tls is not None:
        client.tls_set_context(tls)
    while not stop.is_set():
        try:
            client.connect(host, port, keepalive=30)
            # One turn of the loop reads few messages, and they are all taken before the next.
            while not stop.is_set():
                code = client.loop(0.1)
                if code:
                    break
                while messages:
                    yield from _spectra_of(messages.popleft(), stream)
            problem = "" if stop.is_set() else paho.error_string(code)
        except OSError as error:
            problem = str(error)
        if problem and not complained:
            log.warning("the instrument's broker at %s:%d: %s Trying again.", host, port, problem)
        complained = True
        stop.wait(_RETRY_SECONDS)
    client.disconnect()


def _spectra_of(message: paho.MQTTMessage, stream: CycleStream) -> list[Spectrum]:
    if message.topic == _TABLES:
        stream.tables = parse_tables(bytes(message.payload))
    # A retained cycle is from before we came, and may have been published already.
    elif message.payload and not message.retain:
        try:
            return stream.add(parse_cycle(bytes(message.payload)))
        except MalformedMessage as error:
            log.warning("a cycle cannot be read: %s", error)
    return []
