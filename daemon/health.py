"""Counts what happens in the daemon, and makes one state of it."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from tofstream.analysis.vocabulary.records import (
    Flag,
    Floats,
    IntervalResult,
    ModelReport,
    Result,
    SpectrumResult,
    flag_names,
    resolving_power_at,
)
from tofstream.sinks.common.alerts import Alert
from tofstream.sinks.common.sink import SinkState
from tofstream.sinks.common.status import DiskSpace, Level, Status

log = logging.getLogger(__name__)

LOSS_REASONS = ("gap", "malformed", "overload", "duplicate", "analysis_error")
# With the words for those that are worth a warning.
EVENTS = {
    "new_run": "",
    "backfilled": "",
    "reanalysed": "",
    "backfill_failed": "the publisher's backfill socket does not answer",
    "reordered": "spectra came out of order",
    "time_jump": "the spectra's time jumped",
    "bad_samples": "a spectrum held NaN or absurd numbers",
}
_REFUSED_ON_ARRIVAL = ("malformed", "duplicate")
_RECENT_SECONDS = 300.0
_COMPLAINT_SECONDS = 10.0


@dataclass(frozen=True)
class Surroundings:
    """What the other parts of the daemon say of themselves."""

    sinks: Mapping[str, SinkState] = field(default_factory=dict)
    alerts: Mapping[tuple[str, str], Alert | None] = field(default_factory=dict)
    disk: DiskSpace | None = None
    backlog: int = 0
    behind: int = 0
    connection: str = "connected"


class Health:
    """Thread-safe. Ages are measured from arrival, so that a replay is as fresh as a live instrument."""

    def __init__(
        self,
        interval_seconds: float,
        silence_seconds: float,
        calibrant_mz: Floats,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._interval_seconds, self._silence_seconds, self._calibrant_mz = (
            interval_seconds,
            silence_seconds,
            calibrant_mz,
        )
        self._clock, self._lock = clock, threading.Lock()
        self._received = self._processed = 0
        self._lost, self._events = dict.fromkeys(LOSS_REASONS, 0), dict.fromkeys(EVENTS, 0)
        self._warned_at: dict[str, float] = {}
        self._logged_at: dict[str, float] = {}
        self._row: SpectrumResult | None = None
        self._interval: IntervalResult | None = None
        self._model: ModelReport | None = None
        self._resolving_power = math.nan
        self._row_at = self._interval_at = clock()
        self._spacing_seconds = 0.0

    def start(self) -> None:
        """A silence counts from here."""
        self._row_at = self._clock()

    def count_received(self) -> None:
        with self._lock:
            self._received += 1

    def count_lost(self, reason: str, spectra: int, detail: str, with_traceback: bool = False) -> None:
        if spectra:
            with self._lock:
                self._received += spectra * (reason in _REFUSED_ON_ARRIVAL)
                self._lost[reason] += spectra
            words = "spectra came twice" if reason == "duplicate" else f"spectra lost: {reason}"
            self._warn(words, f"lost {spectra} ({reason}): {detail}", with_traceback)

    def count_event(self, event: str) -> None:
        with self._lock:
            self._events[event] += 1
        if words := EVENTS[event]:
            self._warn(words, words)

    def _warn(self, reason: str, logged: str, with_traceback: bool = False) -> None:
        with self._lock:
            self._warned_at[reason] = now = self._clock()
        if now - self._logged_at.get(reason, -math.inf) >= _COMPLAINT_SECONDS:
            self._logged_at[reason] = now
            log.warning("%s", logged, exc_info=with_traceback)

    def observe(self, result: Result) -> None:
        if isinstance(result, SpectrumResult) and Flag.BAD_SAMPLES in result.flags:
            self.count_event("bad_samples")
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
                self._resolving_power = float(np.median(resolving_power_at(self._calibrant_mz, result.resolving_power)))

    def status(self, around: Surroundings) -> Status:
        with self._lock:
            now, last = self._clock(), self._row
            silence, patience = now - self._row_at, max(self._silence_seconds, 3 * self._spacing_seconds)
            row = last if silence <= patience else None
            interval = self._interval if now - self._interval_at <= self._interval_seconds + patience else None
            model = self._model if row is not None and row.model_version else None
            critical: list[str] = []
            warnings: list[str] = []
            if row is None:
                (critical if silence > patience else warnings).append(f"no spectrum for {silence:.0f} s")
                warnings += [] if around.connection == "connected" else [f"publisher: {around.connection}"]
            else:
                critical += ["no mass calibration"] if Flag.NO_CALIBRATION in row.flags else []
                warnings += [f"last spectrum: {name}" for name in flag_names(row.flags & ~Flag.NO_CALIBRATION)]
            warnings += [interval.note] if interval is not None and interval.note else []
            for name, state in around.sinks.items():
                if not state.up:
                    (critical if name == "archive" else warnings).append(f"sink down: {name}")
            for alert in filter(None, around.alerts.values()):
                (critical if alert.severity == "critical" else warnings).append(f"alert {alert.name}: {alert.message}")
            warnings += [reason for reason, at in self._warned_at.items() if now - at < _RECENT_SECONDS]
            level: Level = "critical" if critical else "warning" if warnings else "ok"
            return Status(
                time=time.time(),
                level=level,
                reasons=(*critical, *warnings),
                received=self._received,
                processed=self._processed,
                lost=dict(self._lost),
                events=dict(self._events),
                last_spectrum=(last.run, last.seq, last.time) if last else None,
                row=row,
                interval=interval,
                model=model,
                resolving_power=self._resolving_power if model else None,
                silence_seconds=silence,
                is_silent=silence > patience,
                spacing_seconds=self._spacing_seconds,
                **vars(around),
            )
