"""For how many days the archive's disk will last."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from tofstream.sinks.archive.growing_file import files_of
from tofstream.sinks.common.status import DiskSpace

_DAY_SECONDS = 86400.0
_FIRST_STEP_SECONDS = 10.0
_STEP_SECONDS = 300.0
_FIRST_GUESS_SECONDS = 30.0
_TREND_SECONDS = 3600.0


class _Sample(NamedTuple):
    seconds: float  # on a steady clock
    written_bytes: float  # since the start
    free_bytes: float


class DiskForecast:
    """After a day it goes by the free space, which shows deletions and other programs too. Before, by our own files."""

    def __init__(self, folders: Sequence[Path], instrument: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._folders = folders
        self._instrument = instrument
        self._clock = clock
        self._samples: deque[_Sample] = deque()
        self._sizes_bytes: dict[Path, int] = {}
        self._written_bytes = 0
        self._due_at = -math.inf
        self._bytes_per_day: float | None = None

    def days_left(self, disk: DiskSpace | None) -> float | None:
        """Until the reserve. None until it can be told, and infinite if the disk is not filling."""
        if disk is not None and disk.is_full:
            return 0.0
        rate = self._bytes_per_day
        if disk is None or rate is None:
            return None
        return (disk.free_bytes - disk.reserve_bytes) / rate if rate > 0 else math.inf

    def measure(self, disk: DiskSpace | None) -> None:
        """Looks at the files, if that is due."""
        now = self._clock()
        if disk is None or now < self._due_at:
            return
        with contextlib.suppress(OSError):  # a file was deleted meanwhile
            self._add_growth()
        samples = self._samples
        samples.append(_Sample(now, self._written_bytes, disk.free_bytes))
        while len(samples) > 1 and now - samples[1].seconds >= _DAY_SECONDS:
            samples.popleft()
        first = samples[0]
        span_seconds = now - first.seconds
        self._due_at = now + (_FIRST_STEP_SECONDS if span_seconds < _STEP_SECONDS else _STEP_SECONDS)
        written = self._written_bytes - first.written_bytes
        taken = first.free_bytes - disk.free_bytes
        if span_seconds >= _DAY_SECONDS:
            self._bytes_per_day = taken * _DAY_SECONDS / span_seconds
        elif span_seconds >= _TREND_SECONDS:
            self._bytes_per_day = max(written, taken) * _DAY_SECONDS / span_seconds
        elif span_seconds >= _FIRST_GUESS_SECONDS and written:
            self._bytes_per_day = written * _DAY_SECONDS / span_seconds

    def _add_growth(self) -> None:
        """What a file holds when it is first seen is mostly its head, or from before the start."""
        newest = [path for folder in self._folders for path in files_of(folder, self._instrument)[-3:]]
        sizes = {path: path.stat().st_size for path in newest}
        self._written_bytes += sum(max(size - self._sizes_bytes.get(path, size), 0) for path, size in sizes.items())
        self._sizes_bytes = sizes
