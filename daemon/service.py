"""The daemon: receive on the event loop, analyse on one worker thread, and fan out to the sinks."""

import asyncio
import contextlib
import logging
import signal
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any

from prometheus_client import CollectorRegistry, Histogram

from ..analysis.analyser import make_analyser
from ..analysis.records import Result, Spectrum
from ..sinks.archive_sink import ArchiveSink
from ..sinks.mqtt import MqttSink
from ..sinks.prometheus import MetricsServer
from ..sinks.queue import DroppingQueue
from ..sinks.sink import Sink
from ..sinks.status import Status
from ..sources import wire
from ..sources.subscriber import SequenceWatch, receive
from .health import Health
from .station import Station
from .warm_up import warm_up

log = logging.getLogger(__name__)

_ANALYSIS_BUCKETS_SECONDS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.3, 1.0, 3.0)
_COMPLAINT_SECONDS = 10.0
_FAILURES_BEFORE_STARTING_OVER = 3
# What a queued spectrum takes beside its samples, so that tiny ones are bounded too.
_SPECTRUM_OVERHEAD_BYTES, _AUX_BYTES = 2000, 200


class Service:
    """Create it inside the event loop."""

    def __init__(self, station: Station, extra_sinks: Sequence[Sink] = ()) -> None:
        self._settings = settings = station.settings
        self._analysis = make_analyser(station.method)
        self._health = Health(settings.species.interval)
        self._spectra: DroppingQueue[Spectrum] = DroppingQueue(1e6 * settings.source.queue_megabytes)
        self._complained_at: dict[str, float] = {}
        self.layout = layout = self._analysis.layout
        registry = CollectorRegistry()
        self._analysis_seconds = Histogram(
            "tofstream_analysis_seconds",
            "Time to analyse one spectrum.",
            buckets=_ANALYSIS_BUCKETS_SECONDS,
            registry=registry,
        )
        self._sinks: list[Sink] = [ArchiveSink(station.archive_writer(layout)), *extra_sinks]
        if settings.mqtt.url:
            self._sinks.append(
                MqttSink(settings.mqtt.url, settings.instrument.name, layout, lambda: self.status().summary())
            )
        listen = settings.prometheus.listen
        self.metrics = MetricsServer(listen, layout, self.status, registry) if listen else None

    def status(self) -> Status:
        return self._health.status(self._sinks, len(self._spectra))

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop`, or until a stage crashes. Either way, all that was accepted is analysed and delivered."""
        stages = [asyncio.create_task(sink.run()) for sink in self._sinks]
        try:
            log.info("compiling the kernels; the first start takes up to a minute")
            await asyncio.to_thread(warm_up)
            stages.append(worker := asyncio.create_task(asyncio.to_thread(self._analyse_until_closed)))
            for stage in stages:
                stage.add_done_callback(lambda _: stop.set())
            try:
                await self._receive(stop)
            finally:
                self._spectra.close()
                await asyncio.wait([worker])
        finally:
            for sink in self._sinks:
                sink.close()
            await asyncio.wait(stages)
            if self.metrics is not None:
                self.metrics.close()
        for stage in stages:
            stage.result()
        status = self.status()
        log.info("stopped: %d spectra analysed, %d lost", status.processed, sum(status.lost.values()))

    async def _receive(self, stop: asyncio.Event) -> None:
        watch, endpoint = SequenceWatch(), self._settings.source.endpoint
        log.info("subscribing to %s", endpoint)
        async for frames in receive(endpoint, stop):
            self._health.count_received()
            try:
                spectrum = wire.decode(frames)
            except wire.MalformedMessage as error:
                watch.note_unreadable()
                self._lose("malformed", 1, str(error))
                continue
            if watch.is_repeat(spectrum):
                self._lose("duplicate", 1, f"number {spectrum.seq} came again")
                continue
            self._lose("gap", watch.missed_before(spectrum), f"before number {spectrum.seq}")
            size = spectrum.samples.nbytes + _SPECTRUM_OVERHEAD_BYTES + _AUX_BYTES * len(spectrum.aux)
            self._lose("overload", self._spectra.put(spectrum, size), "the analysis cannot keep up")

    def _lose(self, reason: str, spectra: int, detail: str, with_traceback: bool = False) -> None:
        self._health.count_lost(reason, spectra)
        if spectra and time.monotonic() - self._complained_at.get(reason, -_COMPLAINT_SECONDS) >= _COMPLAINT_SECONDS:
            self._complained_at[reason] = time.monotonic()
            log.warning("lost %d (%s): %s", spectra, reason, detail, exc_info=with_traceback)

    def _analyse_until_closed(self) -> None:
        failures = 0
        while (spectrum := self._spectra.take()) is not None:
            try:
                with self._analysis_seconds.time():
                    results = self._analysis.analyse(spectrum)
            except Exception:
                self._lose("analysis_error", 1, f"number {spectrum.seq}; please report this", with_traceback=True)
                failures += 1
                if failures % _FAILURES_BEFORE_STARTING_OVER == 0:
                    self._analysis.start_over()
                continue
            failures = 0
            self._fan_out(results)
            try:
                self._analysis.learn_if_due()
            except Exception:
                log.exception("learning failed, and starts over; please report this")
                self._analysis.start_over()
        self._fan_out(self._analysis.finish())

    def _fan_out(self, results: Sequence[Result]) -> None:
        for result in results:
            self._health.observe(result)
            for sink in self._sinks:
                sink.offer(result)


@contextlib.contextmanager
def on_stop_signal(action: Callable[[], object]) -> Iterator[None]:
    """Ctrl-C and SIGTERM call `action`. Windows has no loop.add_signal_handler, so this uses plain handlers."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    previous = [signal.signal(number, lambda *_: action()) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)


def run_until_signal(main: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    # aiomqtt and zmq.asyncio need the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        stop, loop = asyncio.Event(), runner.get_loop()
        with on_stop_signal(lambda: loop.call_soon_threadsafe(stop.set)):
            runner.run(main(stop))
