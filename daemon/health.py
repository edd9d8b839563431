"""Counts what happens in the daemon, and makes one state of it."""

import threading
import time
from collections.abc import Callable, Sequence

from ..analysis.records import Flag, IntervalResult, ModelReport, Result, SpectrumResult, flag_names
from ..sinks.sink import Sink
from ..sinks.status import Level, Status

LOSS_REASONS = ("gap", "malformed", "overload", "duplicate", "analysis_error")
_SHORTEST_SILENCE_SECONDS = 30.0
_RECENT_LOSS_SECONDS = 300.0


class Health:
    """Thread-safe. Ages are measured from arrival, so that a replay is as fresh as a live instrument."""

    def __init__(self, interval_seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._interval_seconds, self._clock, self._lock = interval_seconds, clock, threading.Lock()
        self._received = self._processed = 0
        self._lost = dict.fromkeys(LOSS_REASONS, 0)
        self._lost_at: dict[str, float] = {}
        self._row: SpectrumResult | None = None
        self._interval: IntervalResult | None = None
        self._model: ModelReport | None = None
        self._row_at = self._interval_at = clock()
        self._spacing_seconds = 0.0

    def count_received(self) -> None:
        with self._lock:
            self._received += 1

    def count_lost(self, reason: str, spectra: int = 1) -> None:
        if spectra:
            with self._lock:
                self._lost[reason] += spectra
                self._lost_at[reason] = self._clock()

    def observe(self, result: Result) -> None:
        with self._lock:
            if isinstance(result, SpectrumResult):
                step = result.time - self._row.time if self._row is not None and result.run == self._row.run else 0.0
                self._spacing_seconds = max(result.duration, min(step, 2 * self._spacing_seconds))
                self._row, self._row_at = result, self._clock()
                self._processed += 1
            elif isinstance(result, IntervalResult):
                self._interval, self._interval_at = result, self._clock()
            elif isinstance(result, ModelReport):
                self._model = result

    def status(self, sinks: Sequence[Sink], backlog: int) -> Status:
        states = {sink.name: sink.state for sink in sinks}
        with self._lock:
            now, last = self._clock(), self._row
            patience = max(_SHORTEST_SILENCE_SECONDS, 3 * self._spacing_seconds)
            row = last if now - self._row_at <= patience else None
            interval = self._interval if now - self._interval_at <= self._interval_seconds + patience else None
            critical: list[str] = []
            warnings: list[str] = []
            if row is None:
                (critical if now - self._row_at > patience else warnings).append(
                    f"no spectrum for {now - self._row_at:.0f} s"
                )
            else:
                critical += ["no mass calibration"] if Flag.NO_CALIBRATION in row.flags else []
                warnings += [f"last spectrum: {name}" for name in flag_names(row.flags & ~Flag.NO_CALIBRATION)]
            warnings += [interval.note] if interval is not None and interval.note else []
            for name, state in states.items():
                if not state.up:
                    (critical if name == "archive" else warnings).append(f"sink down: {name}")
            warnings += [
                f"spectra lost: {reason}" for reason, at in self._lost_at.items() if now - at < _RECENT_LOSS_SECONDS
            ]
            level: Level = "critical" if critical else "warning" if warnings else "ok"
            return Status(
                time=time.time(),
                level=level,
                reasons=(*critical, *warnings),
                received=self._received,
                processed=self._processed,
                lost=dict(self._lost),
                backlog=backlog,
                sinks=states,
                last_spectrum=(last.run, last.seq, last.time) if last else None,
                row=row,
                interval=interval,
                model=self._model if row is not None and row.model_version else None,
            )
