"""The analysis thread: from its queue to the sinks, and from where the last daemon left off."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence

from prometheus_client import Histogram

from tofstream.analysis.analyser import Analyser, make_analyser
from tofstream.analysis.intervals.raw_sums import RawSums
from tofstream.analysis.state.saving import restore_state, save_state
from tofstream.analysis.vocabulary.records import (
    IntervalResult,
    ModelReport,
    Position,
    Result,
    Spectrum,
    SpectrumResult,
)
from tofstream.analysis.vocabulary.snapshot import Snapshot
from tofstream.sinks.archive.damage import DamagedFiles
from tofstream.sinks.archive.sink import ArchiveSink
from tofstream.sinks.archive.state_folder import StateFolder
from tofstream.sinks.archive.tail import ArchiveTail
from tofstream.sinks.common.queue import DroppingQueue
from tofstream.sources.stream.sequence import size_bytes
from tofstream.station.station import Station

from .health import Health

log = logging.getLogger(__name__)

_FAILURES_BEFORE_STARTING_OVER = 3
_IDLE_SECONDS = 0.25
# Intervals, learning and saving hold the interpreter, so results get this long to leave first, unless a spectrum comes.
_HEAD_START_SECONDS = 0.015
# While spectra wait, results do too: a fit empties the processor's caches, so the sinks cost less if they go together.
_MOST_UNPUBLISHED = 16
# The state is saved as often as this allows, which spares a small station's flash memory.
_STATE_BYTES_PER_SECOND = 50e3
_LONGEST_SAVE_SECONDS = 60.0


class Worker:
    """The consumer of the subscriber's spectra."""

    def __init__(
        self,
        station: Station,
        analysis: Analyser,
        health: Health,
        archive: ArchiveSink,
        analysis_seconds: Histogram,
        fan_out: Callable[[Result], None],
        send_early: Callable[[SpectrumResult], None] | None,
    ) -> None:
        self._station = station
        self.analysis = analysis
        self._health = health
        self._archive = archive
        self._analysis_seconds = analysis_seconds
        self._fan_out = fan_out
        self._send_early = send_early
        self._raw = station.settings.archive.raw
        self._raw_sums = RawSums(station.settings.species.interval)
        self.queue: DroppingQueue[Spectrum] = DroppingQueue(1e6 * station.settings.source.queue_megabytes)
        self.tail = ArchiveTail()
        self.alive_at = time.monotonic()
        self._saved_at = self.alive_at
        self._position: Position | None = None
        self._saved_position: Position | None = None
        self._restored_position: Position | None = None
        self._interval_ends_at = math.inf  # on our own clock, had the spectra gone on
        self._failures = 0
        self._save_is_wanted = False
        self._unpublished: deque[Result] = deque()
        self.lose = health.count_lost
        self.note = health.count_event

    @property
    def load(self) -> float:
        return self.queue.share_used

    @property
    def backlog(self) -> int:
        return len(self.queue) + sum(isinstance(result, SpectrumResult) for result in self._unpublished.copy())

    def accept(self, spectrum: Spectrum) -> None:
        if Position.of(spectrum) not in self.tail.ahead:
            self._health.count_received()
        self.lose("overload", self.queue.put(spectrum, size_bytes(spectrum)), "the analysis cannot keep up")

    def has_saved(self, position: Position | None) -> bool:
        saved = self._archive.saved("analysis")
        return position == (Position(*saved.tree["position"]) if saved else self._restored_position)

    def save_soon(self) -> None:
        """The publisher is ending, and with it the spectra from which the open interval could be made again."""
        self._save_is_wanted = True

    def resume(self, folder: StateFolder, damaged: DamagedFiles) -> None:
        folder.load("analysis", self._restore)
        station = self._station
        name = station.settings.instrument.name
        self.tail = ArchiveTail.read(station.archive_directory, name, self._position, damaged)
        self._archive.last_written = self.tail.last
        if self._position is not None:
            self._expect_end_of_interval(self._position.time, 0.0)
        self.alive_at = time.monotonic()

    def _restore(self, snapshot: Snapshot) -> None:
        method = self._station.method
        try:
            state = restore_state(snapshot, method, self.analysis, self._raw_sums)
        except Exception:
            self.analysis = make_analyser(method)  # it may hold a part of the damaged state
            raise
        if state is None or state.position is None:
            log.info("the ions or the intervals have changed, so the model is learned again")
            return
        self._position = state.position
        self._saved_position = state.position
        self._restored_position = state.position
        log.info("going on after number %d of run %s", state.position.seq, state.position.run)

    def run(self) -> None:
        """Until the queue is closed and empty."""
        while not (self.queue.closed and not self.queue):
            spectrum = self.queue.take(_IDLE_SECONDS)
            self.alive_at = time.monotonic()
            if spectrum is not None:
                self._analyse(spectrum)
                if not self.queue or len(self._unpublished) >= _MOST_UNPUBLISHED:
                    self._publish()
                    self.queue.wait(_HEAD_START_SECONDS)
                self._learn()
            elif self.alive_at > self._interval_ends_at + self._health.patience_seconds:
                self._publish_overdue_part()
            self._save_if_due(is_idle=spectrum is None)
        self._finish()

    def _expect_end_of_interval(self, start: float, duration: float) -> None:
        """The instrument's clock may be wrong, so it only says how much of the interval is left."""
        length = self._station.settings.species.interval
        self._interval_ends_at = time.monotonic() + length - (start + duration / 2) % length

    def _publish_overdue_part(self) -> None:
        """A copy of the analysis ends the interval, so that no later number depends on the silence."""
        self._interval_ends_at = math.inf
        assert self._position is not None
        method = self._station.method
        try:
            copy = make_analyser(method)
            snapshot = save_state(method, self.analysis, self._raw_sums, self._position)
            restore_state(snapshot, method, copy, RawSums(self._station.settings.species.interval))
            parts = [result for result in copy.finish() if isinstance(result, IntervalResult)]
        except Exception:
            log.exception("the overdue interval cannot be published; please report this")
            return
        for part in parts:
            if news := self.tail.news_of_part(part, self._position.time):
                self._unpublished.append(news)
        self._publish()

    def _save_if_due(self, is_idle: bool) -> None:
        at_once = self._save_is_wanted and is_idle
        if at_once:
            self._save_is_wanted = False
        pause = min(self._archive.snapshot_bytes / _STATE_BYTES_PER_SECOND, _LONGEST_SAVE_SECONDS)
        is_due = at_once or self.alive_at - self._saved_at > max(pause, 1.0)
        if is_due and self._position != self._saved_position:
            self._archive.offer_snapshot("analysis", self._snapshot(), at_once)

    def _finish(self) -> None:
        for summed in self._raw_sums.close():
            self._archive.offer_raw(summed)
        # The state keeps the interval open, and the archive gets it as a part.
        snapshot = self._snapshot() if self._position is not None else None
        self._keep(self.analysis.finish(), is_archived=False)
        self._publish()
        if snapshot is not None:
            self._archive.offer_snapshot("analysis", snapshot)

    def _snapshot(self) -> Snapshot:
        self._publish()  # a saved state must not be ahead of the archive
        self._saved_at = time.monotonic()
        self._saved_position = self._position
        return save_state(self._station.method, self.analysis, self._raw_sums, self._position)

    def _analyse(self, spectrum: Spectrum) -> None:
        self._position = Position.of(spectrum)
        is_archived = self._position in self.tail.ahead
        self._expect_end_of_interval(spectrum.time, spectrum.duration)
        began = time.perf_counter()
        if self._raw == "spectra" and not is_archived:
            self._archive.offer_raw(spectrum)

        def show_early(row: SpectrumResult) -> None:
            nonlocal began
            if self._send_early and not (is_archived or self._unpublished or self.queue):
                paused = time.perf_counter()
                self._send_early(row)
                self.queue.wait(_HEAD_START_SECONDS)
                began += time.perf_counter() - paused

        try:
            results = self.analysis.analyse(spectrum, show_early)
        except Exception:
            self.lose("analysis_error", 1, f"number {spectrum.seq}; please report this", with_traceback=True)
            self._failures += 1
            if self._failures % _FAILURES_BEFORE_STARTING_OVER == 0:
                self.analysis.start_over()
            return
        self._failures = 0
        if is_archived:
            self.note("reanalysed")
        else:
            self._analysis_seconds.observe(time.perf_counter() - began)
        self._keep(results, is_archived)
        if self._raw == "sums":
            row = next(result for result in results if isinstance(result, SpectrumResult))
            for summed in self._raw_sums.add(spectrum, row):
                self._archive.offer_raw(summed)

    def _learn(self) -> None:
        try:
            self.analysis.learn_if_due()
        except Exception:
            log.exception("learning failed, and starts over; please report this")
            self.analysis.start_over()

    def _keep(self, results: Sequence[Result], is_archived: bool) -> None:
        for result in results:
            news = self.tail.news_of(result) if isinstance(result, IntervalResult) else result
            if news is not None and (not is_archived or isinstance(news, IntervalResult | ModelReport)):
                self._unpublished.append(news)

    def _publish(self) -> None:
        while self._unpublished:
            self._fan_out(self._unpublished.popleft())
