"""The daemon: threads receive, analyse, write and answer windows; the event loop watches them, and speaks MQTT."""

import asyncio
import contextlib
import gc
import logging
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from prometheus_client import CollectorRegistry, Counter, Histogram, Info

from tofstream.analysis.analyser import make_analyser
from tofstream.analysis.vocabulary.records import Flag, IntervalResult, Result
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION
from tofstream.daemon.alerts.alerting import Alerting
from tofstream.sinks.archive.compressor import Compressor
from tofstream.sinks.archive.damage import DamagedFiles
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
from tofstream.sinks.page.day import Day
from tofstream.sinks.page.page import StatusPage
from tofstream.sinks.prometheus.server import MetricsServer
from tofstream.sources.stream import wire
from tofstream.sources.stream.address import Address
from tofstream.sources.stream.sequence import Sequencer
from tofstream.sources.stream.subscriber import Subscriber
from tofstream.station.credentials import read_credentials
from tofstream.station.settings import Settings
from tofstream.station.station import Station
from tofstream.station.warm_up import warm_up_for

from . import systemd
from .disk_forecast import DiskForecast
from .health import Health, Surroundings
from .heartbeat import Heartbeat
from .housekeeping import Housekeeping
from .notes import Notes
from .reload import Reloader, ReloadSource
from .stalls import Stalls
from .worker import Worker

log = logging.getLogger(__name__)

_ANALYSIS_BUCKETS_SECONDS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.3, 1.0, 3.0)
_TICK_SECONDS = 0.5
_MOST_FILES_NAMED = 3
_THREADS = 10
# A result takes the interpreter a dozen times on its way out, and waits this long each time that a thread is busy.
_SWITCH_SECONDS = 0.001


class Service:
    """One station's daemon. Create it inside the event loop, which on Windows must be a selector loop."""

    def __init__(
        self, station: Station, extra_sinks: Sequence[Sink] = (), reload_from: ReloadSource | None = None
    ) -> None:
        settings = station.settings
        self._settings = settings
        source = settings.source
        name = settings.instrument.name
        self._method = station.method
        analysis = make_analyser(station.method)
        source_keys, feed_keys, broker = read_credentials(settings, station.folder)
        self._address = Address(source.endpoint, source.backfill, source_keys)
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

        self._damaged = DamagedFiles()
        self._notes = Notes(station.archive_directory)
        self._notes.refresh()
        self._forecast = DiskForecast([station.archive_directory, raw_directory], name)
        self._outbox = Outbox(self._folder.path / "outbox.sqlite", 1e6 * settings.mqtt.queue_megabytes)
        archive = settings.archive
        self._archive = ArchiveSink(
            writer,
            None if archive.raw == "none" else RawWriter(raw_directory, name, wire.encode, self._damaged),
            self._folder,
            DiskPolicy(archive.sync, archive.reserve_megabytes, archive.keep_days, archive.raw_keep_days),
            self._outbox.persist,
        )
        self._compressor = Compressor(station.archive_directory, name, writer.is_writing, archive.reserve_megabytes)
        # The archive comes last: what it holds has then reached the outbox.
        self._sinks: list[Sink] = [*extra_sinks, self._archive]
        self._mqtt: MqttSink | None = None
        if broker is not None:
            self._mqtt = MqttSink(
                broker,
                name,
                layout,
                self._outbox,
                lambda: self.status().summary(),
                settings.mqtt.client_id,
                lambda: self._health.count_event("mqtt_refused"),
            )
            self._sinks.insert(0, self._mqtt)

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
        send_early = self._mqtt.offer_early if self._mqtt else None
        self._worker = Worker(
            station, analysis, self._health, self._archive, analysis_seconds, self._fan_out, send_early
        )
        self._subscriber: Subscriber | None = None
        self._running: dict[str, Callable[[], float]] = {}  # when each loop that runs now last came round
        self._judged_at = time.monotonic()
        self._heartbeat = Heartbeat(self.status)
        self._logs_intervals = not extra_sinks  # the demo prints its own
        chores = [
            self._notes.refresh,
            self._damaged.forget_the_mended,
            lambda: self._forecast.measure(self._archive.disk),
        ]
        if reload_from is not None:
            chores.append(Reloader(reload_from, station, layout, self._take_up).serve)
        self._housekeeping = Housekeeping(chores)
        self._stalls = Stalls(settings.alerts.stall, self._stages())
        self._alerting = Alerting(settings, layout, self._sink_states(), self._offer, self._stalls.names)
        self._folder.load("alerts", self._alerting.restore)
        answers = Answers(
            about,
            layout,
            station.archive_directory,
            self.status,
            lambda: self._worker.analysis.latest_spectra,
            self._damaged,
            lambda: self._notes.all,
        )
        requests = Counter("tofstream_monitor_requests", "Requests answered for windows.", registry=registry)
        self._feed = Feed(settings.monitor.listen, answers, feed_keys.guard if feed_keys else None, requests.inc)
        self._day = Day(len(layout.species), settings.species.interval, answers.history)
        page = StatusPage(about, layout, self._day, self.status, lambda: self._notes.all)
        listen = settings.prometheus.listen
        self.metrics = MetricsServer(listen, layout, self.status, registry, page.render) if listen else None

    def _stages(self) -> dict[str, Callable[[], float]]:
        """For each, how long it has had work and made no progress."""

        def of_loop(name: str) -> float:
            alive_at = self._running.get(name)
            return 0.0 if alive_at is None else time.monotonic() - alive_at()

        stages: dict[str, Callable[[], float]] = {
            **{name: partial(of_loop, name) for name in ("receiver", "analysis", "alerts")},
            "archive": lambda: self._archive.waited_seconds["archive"],
            "state": lambda: max(self._archive.waited_seconds["state"], self._outbox.progress.waited_seconds),
            "feed": lambda: self._feed.progress.waited_seconds,
            "housekeeping": lambda: self._housekeeping.progress.waited_seconds,
        }
        if self._settings.archive.raw != "none":
            stages["raw archive"] = lambda: self._archive.waited_seconds["raw archive"]
        if mqtt := self._mqtt:
            stages["mqtt"] = lambda: mqtt.progress.waited_seconds
        return stages

    def _take_up(self, settings: Settings) -> None:
        self._settings = settings
        self._health.allowed_silence_seconds = settings.alerts.no_data
        self._stalls.limit_seconds = settings.alerts.stall
        self._alerting.configure(settings)

    def _sink_states(self) -> dict[str, SinkState]:
        states = {sink.name: sink.state for sink in self._sinks}
        if self._settings.archive.raw != "none":
            states["raw"] = self._archive.raw_state
        return states

    def status(self) -> Status:
        """The condition at this moment. Any thread may ask."""
        subscriber = self._subscriber
        now = time.time()
        maintenance_seconds = self._settings.alerts.maintenance
        problems = [
            *self._archive.problems,
            *self._housekeeping.problems,
            *(f"skipped: {problem}" for problem in self._damaged.problems[:_MOST_FILES_NAMED]),
            *self._notes.problems(now, maintenance_seconds),
        ]
        return self._health.status(
            Surroundings(
                sinks=self._sink_states(),
                alerts=self._alerting.board.alerts,
                disk=self._archive.disk,
                backlog=self._worker.backlog,
                behind=subscriber.behind if subscriber else 0,
                connection=subscriber.connection if subscriber else "starting",
                stalled=self._stalls.now(),
                maintenance_until=self._notes.holding_until(now, maintenance_seconds),
                disk_days_left=self._forecast.days_left(self._archive.disk),
            ),
            problems,
        )

    def _fan_out(self, result: Result) -> None:
        self._offer(result)
        self._feed.offer(result)
        self._alerting.instrument.observe(result)
        self._health.observe(result)
        if isinstance(result, IntervalResult):
            self._day.add(result)
            if self._logs_intervals:
                self._heartbeat.interval_ended(result)

    def _offer(self, record: Record) -> None:
        for sink in self._sinks:
            sink.offer(record)

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop`, or until a stage crashes. Either way, all that was accepted is analysed and delivered."""
        # Most of these threads are taken for good, and the usual pool may have only five.
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
        stages = [asyncio.create_task(sink.run()) for sink in self._sinks]
        stages += [asyncio.create_task(self._feed.run()), asyncio.create_task(self._housekeeping.run())]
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
            self._housekeeping.close()
            await self._stalls.wait_for_end(stages)
            self._outbox.persist()
            self._outbox.close()
            self._folder.close()
            if self.metrics is not None:
                self.metrics.close()
        for stage in stages:
            stage.result()
        status = self.status()
        log.info("stopped: %d spectra received, %d analysed, %d lost", status.received, status.processed, status.missed)

    def _prepare(self) -> None:
        warm_up_for(self._method)
        self._worker.resume(self._folder, self._damaged)
        sys.setswitchinterval(_SWITCH_SECONDS)
        gc.freeze()  # or a full collection stops every thread while it goes through the libraries' objects

    async def _receive_and_analyse(self, stages: list[asyncio.Task[None]], stop: asyncio.Event) -> None:
        worker = self._worker
        source = self._settings.source
        stop_receiving = threading.Event()
        hold_bytes = min(1e6 * source.queue_megabytes / 4, 50e6)
        sequencer = Sequencer(worker, bool(source.backfill), hold_bytes, worker.tail.earlier, worker.tail.ahead)
        subscriber = Subscriber(self._address, sequencer, worker, lambda: self._archive.last_written)
        self._subscriber = subscriber
        self._alerting.hold_back(self.status().maintenance_until is not None)
        receiving = asyncio.create_task(asyncio.to_thread(subscriber.run, stop_receiving))
        analysing = asyncio.create_task(asyncio.to_thread(worker.run))
        stages += [receiving, analysing]
        for stage in stages:
            stage.add_done_callback(lambda _: stop.set())
        self._health.start()
        log.info("subscribing to %s", source.endpoint)
        systemd.notify("READY=1")
        self._judged_at = time.monotonic()
        self._running = {
            "receiver": lambda: subscriber.alive_at,
            "analysis": lambda: worker.alive_at,
            "alerts": lambda: self._judged_at,
        }
        try:
            while not stop.is_set():
                self._watch()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), _TICK_SECONDS)
        finally:
            del self._running["alerts"]
            stop_receiving.set()
            await self._stalls.wait_for_end([receiving])
            del self._running["receiver"]
            worker.queue.close()
            await self._stalls.wait_for_end([analysing])
            del self._running["analysis"]

    def _watch(self) -> None:
        self._judged_at = time.monotonic()
        status = self.status()
        self._alerting.hold_back(status.maintenance_until is not None)
        self._alerting.judge(status, self._worker.load)
        if self._alerting.save_is_due:
            self._archive.offer_snapshot("alerts", self._alerting.snapshot())
        self._heartbeat.log_if_due()
        if not status.stalled:
            systemd.notify("WATCHDOG=1")
