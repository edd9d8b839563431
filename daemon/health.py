"""Counts what happens in the daemon, and makes one state of it."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from tofstream.analysis.vocabulary.records import (
    Flag,
    Floats,
    IntervalResult,
    ModelReport,
    Result,
    SpectrumResult,
    flag_names,
)
from tofstream.sinks.common.alerts import Alert
from tofstream.sinks.common.sink import SinkState
from tofstream.sinks.common.status import DiskSpace, Level, Status, median_resolving_power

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
    "dead_bins": "",
    "mqtt_refused": "the MQTT broker refuses messages, probably as too large",
}
_REFUSED_ON_ARRIVAL = ("malformed", "duplicate")
_RECENT_SECONDS = 300.0
_COMPLAINT_SECONDS = 10.0
_SPACINGS_IN_A_SILENCE = 3  # so that a slow instrument is not taken for a silent one


@dataclass(frozen=True)
class Surroundings:
    """What the other parts of the daemon say of themselves."""

    sinks: Mapping[str, SinkState] = field(default_factory=dict)
    alerts: Mapping[tuple[str, str], Alert | None] = field(default_factory=dict)
    disk: DiskSpace | None = None
    backlog: int = 0
    behind: int = 0
    connection: str = "connected"
    stalled: Mapping[str, float] = field(default_factory=dict)
    maintenance_until: float | None = None
    disk_days_left: float | None = None


def _reasons(
    row: SpectrumResult | None,
    lack: str,
    silence_seconds: float,
    is_silent: bool,
    around: Surroundings,
) -> tuple[list[str], list[str]]:
    """What is critical now, and what is worth a warning. `lack` is what the last interval lacked, in words."""
    critical: list[str] = []
    warnings: list[str] = []

    def add(reason: str, is_critical: bool = False) -> None:
        if is_critical:
            critical.append(reason)
        else:
            warnings.append(reason)

    for stage, seconds in around.stalled.items():
        # It is judged here too, since the alert may be turned off, or its own loop may hang.
        add(f"stalled: {stage} has made no progress for {seconds:.0f} s", is_critical=True)
    should_measure = around.maintenance_until is None
    if around.maintenance_until is not None:
        until = time.strftime("%Y-%m-%d %H:%M", time.gmtime(around.maintenance_until))
        add(f"maintenance: the instrument's alerts are held back, at most until {until} UTC")
    if row is None:
        add(f"no spectrum for {silence_seconds:.0f} s", is_critical=is_silent and should_measure)
        if around.connection != "connected":
            add(f"publisher: {around.connection}")
    else:
        if Flag.NO_CALIBRATION in row.flags:
            add("no mass calibration", is_critical=should_measure)
        if Flag.POLARITY_DOUBTFUL in row.flags:
            add("the spectra state the other polarity than the profile's, and the calibrants do not overrule that")
        for name in flag_names(row.flags & ~(Flag.NO_CALIBRATION | Flag.POLARITY_DOUBTFUL)):
            add(f"last spectrum: {name}")
    if lack:
        add(lack)
    for name, state in around.sinks.items():
        if not state.up:
            add(f"sink down: {name}", is_critical=name == "archive")
    for alert in around.alerts.values():
        if alert is not None and not (alert.name == "stalled" and alert.subject in around.stalled):
            add(f"alert {alert.name}: {alert.message}", is_critical=alert.severity == "critical")
    return critical, warnings


class Health:
    """Thread-safe. Ages are measured from arrival, so that a replay is as fresh as a live instrument.

    An interval's note also names corrections that worked, so it is a warning only with one of the flags `lacking`.
    """

    def __init__(
        self,
        interval_seconds: float,
        silence_seconds: float,
        calibrant_mz: Floats,
        clock: Callable[[], float] = time.monotonic,
        lacking: Flag = Flag.MISSING_INPUT,
    ) -> None:
        self._interval_seconds = interval_seconds
        self.allowed_silence_seconds = silence_seconds
        self._calibrant_mz = calibrant_mz
        self._clock = clock
        self._lacking = lacking
        self._lock = threading.Lock()
        self._received = 0
        self._processed = 0
        self._lost = dict.fromkeys(LOSS_REASONS, 0)
        self._events = dict.fromkeys(EVENTS, 0)
        self._warned_at: dict[str, float] = {}
        self._logged_at: dict[str, float] = {}
        self._row: SpectrumResult | None = None
        self._interval: IntervalResult | None = None
        self._model: ModelReport | None = None
        self._resolving_power = math.nan
        self._row_at = clock()
        self._interval_at = self._row_at
        self._spacing_seconds = 0.0

    def start(self) -> None:
        """A silence counts from here."""
        self._row_at = self._clock()

    @property
    def patience_seconds(self) -> float:
        """For how long this instrument may be silent."""
        return max(self.allowed_silence_seconds, _SPACINGS_IN_A_SILENCE * self._spacing_seconds)

    def count_received(self) -> None:
        """One spectrum was accepted for the analysis."""
        with self._lock:
            self._received += 1

    def count_lost(self, reason: str, spectra: int, detail: str, with_traceback: bool = False) -> None:
        """`reason` is one of LOSS_REASONS, and `detail` goes to the log."""
        if spectra:
            with self._lock:
                if reason in _REFUSED_ON_ARRIVAL:
                    self._received += spectra
                self._lost[reason] += spectra
            words = "spectra came twice" if reason == "duplicate" else f"spectra lost: {reason}"
            self._warn(words, f"lost {spectra} ({reason}): {detail}", with_traceback)

    def count_event(self, event: str) -> None:
        """`event` is one of EVENTS."""
        with self._lock:
            self._events[event] += 1
        words = EVENTS[event]
        if words:
            self._warn(words, words)

    def _warn(self, reason: str, logged: str, with_traceback: bool = False) -> None:
        with self._lock:
            now = self._clock()
            self._warned_at[reason] = now
        if now - self._logged_at.get(reason, -math.inf) >= _COMPLAINT_SECONDS:
            self._logged_at[reason] = now
            log.warning("%s", logged, exc_info=with_traceback)

    def observe(self, result: Result) -> None:
        """Takes note of a result as it is published."""
        if isinstance(result, SpectrumResult) and Flag.BAD_SAMPLES in result.flags:
            self.count_event("bad_samples")
        if isinstance(result, SpectrumResult) and result.dead_bins:
            self.count_event("dead_bins")
        with self._lock:
            if isinstance(result, SpectrumResult):
                step = 0.0
                if self._row is not None and result.run == self._row.run:
                    step = result.time - self._row.time
                self._spacing_seconds = max(result.duration, min(step, 2 * self._spacing_seconds))
                self._row = result
                self._row_at = self._clock()
                self._processed += 1
            elif isinstance(result, IntervalResult):
                self._interval = result
                self._interval_at = self._clock()
            elif isinstance(result, ModelReport):
                self._model = result
                self._resolving_power = median_resolving_power(result, self._calibrant_mz)

    def status(self, around: Surroundings, problems: Sequence[str] = ()) -> Status:
        """The condition at this moment, without the readings that are outdated. Each problem is a warning."""
        with self._lock:
            now = self._clock()
            last = self._row
            silence_seconds = now - self._row_at
            patience_seconds = self.patience_seconds
            is_silent = silence_seconds > patience_seconds
            row = None if is_silent else last
            interval_is_fresh = now - self._interval_at <= self._interval_seconds + patience_seconds
            interval = self._interval if interval_is_fresh else None
            model = self._model if row is not None and row.model_version else None

            lack = interval.note if interval is not None and interval.flags & self._lacking else ""
            critical, warnings = _reasons(row, lack, silence_seconds, is_silent, around)
            warnings += problems
            warnings += [reason for reason, at in self._warned_at.items() if now - at < _RECENT_SECONDS]
            level: Level = "ok"
            if critical:
                level = "critical"
            elif warnings:
                level = "warning"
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
                silence_seconds=silence_seconds,
                is_silent=is_silent,
                spacing_seconds=self._spacing_seconds,
                **vars(around),
            )
