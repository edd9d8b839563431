"""A line in the log for each interval, and at least every ten minutes, so that a silent log means trouble."""

import logging
import time
from collections.abc import Callable

from tofstream.analysis.vocabulary.records import IntervalResult, flag_names
from tofstream.sinks.common.status import Status

log = logging.getLogger(__name__)

_LONGEST_SILENCE_SECONDS = 600.0


class Heartbeat:
    def __init__(self, status: Callable[[], Status], clock: Callable[[], float] = time.monotonic) -> None:
        self._status = status
        self._clock = clock
        self._logged_at = clock()

    def interval_ended(self, interval: IntervalResult) -> None:
        start = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(interval.time))
        flags = f" ({', '.join(flag_names(interval.flags))})" if interval.flags else ""
        self._log(f"interval {start}{flags}")

    def log_if_due(self) -> None:
        if self._clock() - self._logged_at >= _LONGEST_SILENCE_SECONDS:
            self._log("still running")

    def _log(self, news: str) -> None:
        self._logged_at = self._clock()
        status = self._status()
        health = f"{status.level} ({'; '.join(status.reasons)})" if status.reasons else status.level
        unwritten = status.sinks["archive"].queued
        counts = f"{status.processed} spectra analysed, {status.missed} lost, {unwritten} results yet to be written"
        log.info("%s; %s; health %s", news, counts, health)
