"""The daemon's condition at one moment, as the sinks show it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tofstream.analysis.vocabulary.records import (
    Floats,
    IntervalResult,
    ModelReport,
    SpectrumResult,
    resolving_power_at,
)

from .alerts import Alert
from .sink import SinkState

Level = Literal["ok", "warning", "critical"]


def median_resolving_power(model: ModelReport, calibrant_mz: Floats) -> float:
    """The model's m/z over FWHM, as one number: its median at `calibrant_mz` (calibrants,), in Th."""
    return float(np.median(resolving_power_at(calibrant_mz, model.resolving_power)))


@dataclass(frozen=True)
class DiskSpace:
    """The archive's disk. Writing stops while it is full, that is, down to its reserve."""

    free_bytes: float
    reserve_bytes: float
    is_full: bool


@dataclass(frozen=True, eq=False)
class Status:
    """Readings that are outdated are None."""

    time: float
    level: Level
    reasons: tuple[str, ...]
    received: int
    processed: int
    lost: Mapping[str, int]
    backlog: int
    sinks: Mapping[str, SinkState]
    last_spectrum: tuple[str, int, float] | None  # run, seq and time, however old
    row: SpectrumResult | None
    interval: IntervalResult | None
    model: ModelReport | None
    resolving_power: float | None  # the median over the calibrants
    silence_seconds: float
    is_silent: bool  # for longer than this instrument may be
    spacing_seconds: float  # between spectra
    events: Mapping[str, int]
    alerts: Mapping[tuple[str, str], Alert | None]  # every rule by name and subject, with the alert that it has raised
    disk: DiskSpace | None
    connection: str  # to the publisher, in words
    behind: int  # spectra that have yet to be fetched
    stalled: Mapping[str, float]  # the stages that have work and make no progress, with for how many seconds
    maintenance_until: float | None  # while the instrument's alerts are held back; Unix seconds
    disk_days_left: float | None  # infinite if the disk is not filling

    @property
    def missed(self) -> int:
        """The spectra that are lost for good. A duplicate is not, since its twin was analysed."""
        return sum(self.lost.values()) - self.lost["duplicate"]

    @property
    def active_alerts(self) -> list[Alert]:
        """The critical ones first, and then by age."""
        return sorted(filter(None, self.alerts.values()), key=lambda alert: (alert.severity, alert.time))

    def summary(self) -> dict[str, Any]:
        """As `/health` and the MQTT status topic show it."""
        run, seq, spectrum_time = self.last_spectrum or (None, None, None)
        return {
            "time": self.time,
            "run": run,
            "seq": seq,
            "state": self.level,
            "reasons": self.reasons,
            "last_spectrum_time": spectrum_time,
            "received": self.received,
            "processed": self.processed,
            "lost": dict(self.lost),
            "sinks": {name: vars(state) for name, state in self.sinks.items()},
            "alerts": [alert.summary() for alert in self.active_alerts],
            "events": dict(self.events),
            "silence": self.silence_seconds,
            "is_outdated": self.row is None,
            "backlog": self.backlog + self.behind,
            "disk_free_bytes": self.disk.free_bytes if self.disk else None,
            "calibration_error_ppm": self.row.calibration_sigma_ppm if self.row else None,
            "resolving_power": self.resolving_power,
            "stalled": dict(self.stalled),
            "maintenance_until": self.maintenance_until,
            "disk_days_left": self.disk_days_left,
        }
