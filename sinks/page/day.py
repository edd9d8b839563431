"""The species of the last day, in a bounded number of steps."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.records import Floats, IntervalResult, Singles

DAY_SECONDS = 86400.0
_SHORTEST_STEP_SECONDS = 300.0
_HISTORY_WAIT_SECONDS = 3.0


class _Steps:
    """Means over steps of the UTC clock. The day ends with the latest interval, wherever the clock has gone."""

    def __init__(self, step_seconds: float) -> None:
        self._step_seconds = step_seconds
        self.sums: dict[int, Singles] = {}  # total and count, for each species
        self._last: tuple[float, Singles] | None = None

    def add(self, time: float, values: Floats) -> None:
        step = math.floor(time / self._step_seconds)
        is_known = np.isfinite(values)
        with np.errstate(over="ignore", invalid="ignore"):
            addend = np.array([np.where(is_known, values, 0.0), is_known], np.float32)
            if step not in self.sums:
                first = step - DAY_SECONDS / self._step_seconds
                self.sums = {key: sums for key, sums in self.sums.items() if first < key < step}
                self.sums[step] = np.zeros_like(addend)
            elif self._last is not None and self._last[0] == time:  # it replaces a part
                self.sums[step] = self.sums[step] - self._last[1]
            self.sums[step] = self.sums[step] + addend
        self._last = time, addend


class Day:
    """Thread-safe. `history` reads the archive as a window gets it, once somebody first looks."""

    def __init__(self, species: int, interval_seconds: float, history: Callable[[], dict[str, Any]]) -> None:
        self._species = species
        self.step_seconds = interval_seconds * math.ceil(_SHORTEST_STEP_SECONDS / interval_seconds)
        self._history = history
        self._lock = threading.Lock()
        self._live = _Steps(self.step_seconds)
        self._stored = _Steps(self.step_seconds)
        self._reading: threading.Thread | None = None
        self.latest: IntervalResult | None = None  # however old

    def add(self, interval: IntervalResult) -> None:
        with self._lock:
            self._live.add(interval.time, interval.value)
            self.latest = interval

    def _read_history(self) -> None:
        table = self._history().get("intervals", {})
        stored = _Steps(self.step_seconds)
        for time, values in zip(table.get("time", ()), table.get("value", ()), strict=True):
            stored.add(float(time), values)
        self._stored = stored

    def series(self) -> tuple[Floats, Floats]:
        """The start of each step that has data, and the means as (step, species)."""
        with self._lock:
            is_first = self._reading is None
            reading = self._reading = self._reading or threading.Thread(target=self._read_history, daemon=True)
        if is_first:
            reading.start()
            reading.join(_HISTORY_WAIT_SECONDS)  # the page is needed most when the disk hangs
        with self._lock:
            live = dict(self._live.sums)
        sums = self._stored.sums | live
        last = max(live or sums, default=0)
        steps = sorted(step for step in sums if last - DAY_SECONDS / self.step_seconds < step <= last)
        table = np.array([sums[step] for step in steps], float).reshape(len(steps), 2, self._species)
        return np.array(steps) * self.step_seconds, table[:, 0] / np.where(table[:, 1] > 0, table[:, 1], np.nan)
