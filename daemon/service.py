"""The daemon: threads receive, analyse, write and answer windows; the event loop watches them, and speaks MQTT."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from prometheus_client import CollectorRegistry, Counter, Histogram, Info

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.vocabulary.records import Flag, Result
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION
from tofstream.daemon.alerts.alerting import Alerting
from tofstream.sinks.archive.compressor import Compressor
from tofstream.sinks.archive.raw import RawWriter
from tofstream.sinks.archive.sink import ArchiveSink, DiskPolicy
from tofstream.sinks.archive.staged_file import recover
from tofstream.sinks.archive.state_folder import StateFolder
from tofstream.sinks.common.alerts import Record
from tofstream.sinks.common.sink import Sink, SinkState
from tofstream.sinks.common.status import Status
from tofstream.sinks.feed.answers import Answers
from tofstream.sinks.feed.server import Feed
from tofstream.sinks.mqtt.outbox import Outbox
from tofstream.sinks.mqtt.sink import MqttSink
from tofstream.sinks.prometheus import MetricsServer
from tofstream.sources.stream import wire
from tofstream.sources.stream.curve import ClientKeys, ServerKeys
from tofstream.sources.stream.sequence import Sequencer
from tofstream.sources.stream.subscriber import Address, Subscriber
from tofstream.station.credentials import broker_of
from tofstream.station.station import Station
from tofstream.station.warm_up import warm_up

from . import systemd
from .health import Health, Surroundings
from .worker import Worker

log = logging.getLogger(__name__)

_ANALYSIS_BUCKETS_SECONDS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.3, 1.0, 3.0)
_TICK_SECONDS = 0.5
_STUCK_SECONDS = 60.0
_THREADS = 8


class Service:
    """One station's daemon. Create it inside the event loop, which on Windows must be a selector loop."""

    def __init__(self, station: Station, extra_sinks: Sequence[Sink] = ()) -> None:
        settings = station.settings
        self._settings = settings
        source = settings.source
        name = settings.instrument.name
        analysis = make_analyser(station.method)
        keys = ClientKeys.read(station.path(source.server_key_file), station.path(source.secret_key_file))
        self._address = Address(source.endpoint, source.backfill, keys)
        feed_keys = ServerKeys.read(
            station.path(settings.monitor.secret_key_file), station.path(settings.monitor.allowed_keys)
        )
        broker = broker_of(settings.mqtt, station.folder) if settings.mqtt.url else None
        layout = analysis.layout
        self.layout = layout
        station.check_species(layout)
        of_files = sorted(settings.source.model_fields_set & {"tof", "ptof", "ptof_delay"})
        for key in of_files:
            option = key.replace("_", "-")
            log.warning("source.%s concerns only files; give --%s to `replay` or `bridge folder`", key, option)
        writer = station.archive_writer(layout, durable=True)
        self._folder = StateFolder(station.archive_directory)
        raw_directory = station.archive_directory / "raw"
        for directory in (station.archive_directory, raw_directory):
            try:
                recover(directory)
            except OSError as error:
                log.warning("%s: the last commit before a crash cannot be completed: %s", directory, error)

        self._outbox = Outbox(self._folder.path / "outbox.sqlite", 1e6 * settings.mqtt.queue_megabytes)
        archive = settings.archive
        self._archive = ArchiveSink(
            writer,
            None if archive.raw == "none" else RawWriter(raw_directory, name, wire.encode),
            self._folder,
            DiskPolicy(archive.sync, archive.reserve_megabytes, archive.keep_days, archive.raw_keep_days),
            self._outbox.persist,
        )
        self._compressor = Compressor(station.archive_directory, name, writer.is_writing, archive.reserve_megabytes)
        # The archive comes last: what it holds has then reached the outbox.
        self._sinks: list[Sink] = [*extra_sinks, self._archive]
        if broker is not None:
            self._sinks.insert(0, MqttSink(broker, name, layout, self._outbox, lambda: self.status().summary()))

        registry = CollectorRegistry()
        about = {"instrument": name, "profile": settings.instrument.profile, "version": SOFTWARE_VERSION}
        Info("tofstream_station", "What is being measured.", registry=registry).info(about)
        analysis_seconds = Histogram(
            "tofstream_analysis_seconds",
            "Time to analyse one spectrum.",
            buckets=_ANALYSIS_BUCKETS_SECONDS,
            registry=registry,
        )
        lacking = Flag.MISSING_INPUT
        if settings.species.quantifier == "ptr":
            lacking |= Flag.UNCALIBRATED  # there it means that the reagent ion is not the expected one
        self._health = Health(settings.species.interval, settings.alerts.no_data, layout.calibrant_mz, lacking=lacking)
        self._worker = Worker(station, analysis, self._health, self._archive, analysis_seconds, self._fan_out)
        self._subscriber: Subscriber | None = None
        self._alerting = Alerting(settings, layout, self._sink_states(), self._offer)
        self._folder.load("alerts", self._alerting.restore)
        answers = Answers(
            about, layout, station.archive_directory, self.status, lambda: self._worker.analysis.latest_spectra
        )
        requests = Counter("tofstream_monitor_requests", "Requests answered for windows.", registry=registry)
        self._feed = Feed(settings.monitor.listen, answers, feed_keys.guard if feed_keys else None, requests.inc)
        listen = settings.prometheus.listen
        self.metrics = MetricsServer(listen, layout, self.status, registry) if listen else None

    def _sink_states(self) -> dict[str, SinkState]:
        states = {sink.name: sink.state for sink in self._sinks}
        if self._settings.archive.raw != "none":
            states["raw"] = self._archive.raw_state
        return states

    def status(self) -> Status:
        """The condition at this moment. Any thread may ask."""
        subscriber = self._subscriber
        return self._health.status(
            Surroundings(
                sinks=self._sink_states(),
                alerts=self._alerting.board.alerts,
                disk=self._archive.disk,
                backlog=self._worker.backlog,
                behind=subscriber.behind if subscriber else 0,
                connection=subscriber.connection if subscriber else "starting",
            )
        )

    def _fan_out(self, result: Result) -> None:
        self._offer(result)
        self._feed.offer(result)
        self._alerting.instrument.observe(result)
        self._health.observe(result)

    def _offer(self, record: Record) -> None:
        for sink in self._sinks:
            sink.offer(record)

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop`, or until a stage crashes. Either way, all that was accepted is analysed and delivered."""
        # Most of these threads are taken for good, and the usual pool may have only five.
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
        stages = [asyncio.create_task(sink.run()) for sink in self._sinks]
        stages.append(asyncio.create_task(self._feed.run()))
        try:
            await asyncio.to_thread(self._prepare)
            if self._settings.archive.compress:
                self._compressor.start()
            await self._receive_and_analyse(stages, stop)
        finally:
            systemd.notify("STOPPING=1")
            self._compressor.stop()
            self._archive.offer_snapshot("alerts", self._alerting.snapshot())
            for sink in self._sinks:
                sink.close()
            self._feed.close()
            await asyncio.wait(stages)
            self._outbox.persist()
            self._outbox.close()
            self._folder.close()
            if self.metrics is not None:
                self.metrics.close()
        for stage in stages:
            stage.result()
        status = self.status()
        lost = sum(status.lost.values())
        log.info("stopped: %d spectra received, %d analysed, %d lost", status.received, status.processed, lost)

    def _prepare(self) -> None:
        warm_up()
        self._worker.resume(self._folder)

    async def _receive_and_analyse(self, stages: list[asyncio.Task[None]], stop: asyncio.Event) -> None:
        worker = self._worker
        source = self._settings.source
        stop_receiving = threading.Event()
        hold_bytes = min(1e6 * source.queue_megabytes / 4, 50e6)
        sequencer = Sequencer(worker, bool(source.backfill), hold_bytes, worker.tail.earlier, worker.tail.ahead)
        subscriber = Subscriber(self._address, sequencer, worker, lambda: self._archive.last_written)
        self._subscriber = subscriber
        receiving = asyncio.create_task(asyncio.to_thread(subscriber.run, stop_receiving))
        analysing = asyncio.create_task(asyncio.to_thread(worker.run))
        stages += [receiving, analysing]
        for stage in stages:
            stage.add_done_callback(lambda _: stop.set())
        self._health.start()
        log.info("subscribing to %s", source.endpoint)
        systemd.notify("READY=1")
        try:
            while not stop.is_set():
                self._alerting.judge(self.status(), worker.load)
                if self._alerting.save_is_due:
                    self._archive.offer_snapshot("alerts", self._alerting.snapshot())
                if time.monotonic() - min(worker.alive_at, subscriber.alive_at) < _STUCK_SECONDS:
                    systemd.notify("WATCHDOG=1")
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), _TICK_SECONDS)
        finally:
            stop_receiving.set()
            await asyncio.wait([receiving])
            worker.queue.close()
            await asyncio.wait([analysing])
