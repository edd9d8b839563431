"""The daemon's condition at one moment, as the sinks show it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ..analysis.records import IntervalResult, ModelReport, SpectrumResult
from .sink import SinkState

Level = Literal["ok", "warning", "critical"]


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

    def summary(self) -> dict[str, Any]:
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
        }
