"""The analysis thread: from its queue to the sinks, and from where the last daemon left off."""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence

from prometheus_client import Histogram

from tofstream.analysis.analyser import Analyser, make_analyser
from tofstream.analysis.intervals.raw_sums import RawSums
from tofstream.analysis.state.migration import adapt
from tofstream.analysis.state.snapshot import Snapshot, fingerprint
from tofstream.analysis.vocabulary.records import (
    IntervalResult,
    ModelReport,
    Position,
    Result,
    Spectrum,
    SpectrumResult,
)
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
# While spectra wait, results do too: a fit empties the processor's caches, so the sinks cost less if they go together.
_MOST_UNPUBLISHED = 16
# The state is saved as often as this allows, which spares a small station's flash memory.
_STATE_BYTES_PER_SECOND, _LONGEST_SAVE_SECONDS = 50e3, 60.0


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
    ) -> None:
        self._station, self.analysis, self._health, self._archive = station, analysis, health, archive
        self._analysis_seconds, self._fan_out = analysis_seconds, fan_out
        self._raw, self._raw_sums = station.settings.archive.raw, RawSums(station.settings.species.interval)
        self.queue: DroppingQueue[Spectrum] = DroppingQueue(1e6 * station.settings.source.queue_megabytes)
        self.tail = ArchiveTail()
        self.alive_at = self._saved_at = time.monotonic()
        self._position: Position | None = None
        self._saved_position: Position | None = None
        self._restored_position: Position | None = None
        self._failures, self._save_is_wanted = 0, False
        self._unpublished: deque[Result] = deque()
        self.lose, self.note = health.count_lost, health.count_event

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
        return position == (saved.tree["position"] if saved else self._restored_position)

    def save_soon(self) -> None:
        """The publisher is ending, and with it the spectra from which the open interval could be made again."""
        self._save_is_wanted = True

    def resume(self, folder: StateFolder) -> None:
        folder.load("analysis", self._restore)
        station = self._station
        self.tail = ArchiveTail.read(station.archive_directory, station.settings.instrument.name, self._position)
        self._archive.last_written = self.tail.last

    def _restore(self, snapshot: Snapshot) -> None:
        method = self._station.method
        if not adapt(snapshot, method, self.analysis.layout):
            log.info("the ions or the intervals have changed, so the model is learned again")
            return
        analysis, raw_sums = make_analyser(method), RawSums(method.settings.species.interval)
        snapshot.restore(method, analysis=analysis, raw_sums=raw_sums)
        self._position = self._saved_position = self._restored_position = Position(*snapshot.tree["position"])
        self.analysis, self._raw_sums = analysis, raw_sums
        log.info("going on after number %d of run %s", self._position.seq, self._position.run)

    def run(self) -> None:
        """Until the queue is closed and empty."""
        while (spectrum := self.queue.take(_IDLE_SECONDS)) is not None or not self.queue.closed or self.queue:
            self.alive_at = time.monotonic()
            if spectrum is not None:
                self._analyse(spectrum)
                if not self.queue or len(self._unpublished) >= _MOST_UNPUBLISHED:
                    self._publish()
                self._learn()
            pause = min(self._archive.snapshot_bytes / _STATE_BYTES_PER_SECOND, _LONGEST_SAVE_SECONDS)
            if at_once := self._save_is_wanted and spectrum is None:
                self._save_is_wanted = False
            if (at_once or self.alive_at - self._saved_at > max(pause, 1.0)) and self._position != self._saved_position:
                self._archive.offer_snapshot("analysis", self._snapshot(), at_once)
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
        self._saved_at, self._saved_position = time.monotonic(), self._position
        snapshot = Snapshot.of(analysis=self.analysis, raw_sums=self._raw_sums)
        snapshot.tree |= {
            "position": self._position,
            "fingerprint": fingerprint(self._station.method, self.analysis.layout),
        }
        return snapshot

    def _analyse(self, spectrum: Spectrum) -> None:
        self._position = Position.of(spectrum)
        is_archived, began = self._position in self.tail.ahead, time.perf_counter()
        if self._raw == "spectra" and not is_archived:
            self._archive.offer_raw(spectrum)
        try:
            results = self.analysis.analyse(spectrum)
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
