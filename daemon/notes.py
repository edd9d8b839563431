"""The logbook as a running daemon knows it, and the maintenance periods in it."""

import logging
import math
from pathlib import Path

from tofstream.sinks.archive.logbook import Note, logbook_path, read_notes

log = logging.getLogger(__name__)


class Notes:
    """Only `refresh` touches the disk. Times are Unix seconds."""

    def __init__(self, archive_directory: Path) -> None:
        self._directory = archive_directory
        self._stamp: object = None
        self._bad_lines: list[str] = []
        self._periods: list[Note] = []
        self.all: tuple[Note, ...] = ()

    def refresh(self) -> None:
        """Reads the file again if it has changed."""
        try:
            status = logbook_path(self._directory).stat()
            stamp: object = status.st_size, status.st_mtime_ns, status.st_ctime_ns
        except OSError as error:
            stamp = error.errno
        if stamp == self._stamp:
            return
        problems: list[str] = []
        self.all = tuple(read_notes(self._directory, problems))
        self._stamp = stamp
        self._periods = [note for note in self.all if note.invalid]
        self._bad_lines = problems[:1]
        for problem in problems:
            log.warning("%s", problem)

    def _in_force(self, now: float) -> list[tuple[float, float]]:
        spans = ((note.start, math.inf if note.end is None else note.end) for note in self._periods)
        return [(start, end) for start, end in spans if start <= now < end]

    def holding_until(self, now: float, limit_seconds: float) -> float | None:
        """When the instrument's alerts will be raised again. None if they are not held back."""
        until = max((min(end, start + limit_seconds) for start, end in self._in_force(now)), default=now)
        return until if until > now else None

    def problems(self, now: float, limit_seconds: float) -> list[str]:
        """A period that somebody forgot to end keeps marking good data as invalid."""
        if self._in_force(now) and self.holding_until(now, limit_seconds) is None:
            return [*self._bad_lines, "a maintenance period is still open; end it with `tofstream note --end now`"]
        return self._bad_lines
