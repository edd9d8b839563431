"""All that the daemon keeps on disk, written by one thread, so that a slow disk holds up nothing else.

Each round writes in this order: the outbox, raw spectra, the archive, and the analysis's state. So after a crash,
whatever the saved state has seen is archived, and whatever is archived is on its way to the broker.
"""

import asyncio
import errno
import heapq
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from tofstream.analysis.vocabulary.records import IntervalResult, ModelReport, Position, Spectrum, SpectrumResult
from tofstream.analysis.vocabulary.snapshot import Snapshot
from tofstream.sinks.common.alerts import Record
from tofstream.sinks.common.progress import Progress
from tofstream.sinks.common.queue import DroppingQueue
from tofstream.sinks.common.sink import SinkState
from tofstream.sinks.common.status import DiskSpace

from .disk import delete_old_files, disk_space
from .raw import RAW_ROTATE_SECONDS, RawWriter
from .state_folder import StateFolder
from .writer import ArchiveWriter

log = logging.getLogger(__name__)

_QUEUED_BYTES = 30e6
_QUEUED_RAW_BYTES = 50e6
_GUEST_BYTES = 32
_RETRY_SECONDS = 5.0
_PRUNE_SECONDS = 3600.0
# Raw spectra stop early, and leave the rest of the disk to the results.
_RAW_RESERVES = 2.0
_QUIET_FAILURES = {
    "state": "the state folder cannot be written",
    "free space": "the free space cannot be measured, or old files cannot be deleted",
}


@dataclass(frozen=True)
class DiskPolicy:
    """How often to write, how much space to leave, and how long to keep files."""

    sync_seconds: float
    reserve_megabytes: float | None
    keep_days: float | None
    raw_keep_days: float | None


def _size_bytes(record: Record) -> int:
    """Roughly."""
    if isinstance(record, SpectrumResult):
        arrays = 5 * record.ions.rate.nbytes + record.unit_mass_rate.nbytes + _GUEST_BYTES * record.guests.mz.size
        if record.mixing_ratios is not None:
            arrays += 3 * record.mixing_ratios.ppb.nbytes
        return 2000 + arrays + 200 * len(record.aux)
    parts = list(vars(record).values())
    if isinstance(record, IntervalResult):
        parts += [*record.extras.values(), *vars(record.guests).values()]
    elif isinstance(record, ModelReport):
        for inner in (record.ions, record.guests, record.axis):
            parts += vars(inner).values()
        for fit in record.worst_fits:
            parts += [*vars(fit).values(), *fit.components.values(), *fit.guests.values()]
    return 3000 + sum(part.nbytes for part in parts if isinstance(part, np.ndarray))


class ArchiveSink:
    """Queues results, raw spectra and snapshots from any thread, and writes them in rounds."""

    name = "archive"

    def __init__(
        self,
        writer: ArchiveWriter,
        raw_writer: RawWriter | None,
        folder: StateFolder,
        policy: DiskPolicy,
        persist_outbox: Callable[[], None],
    ) -> None:
        self._writer = writer
        self._raw_writer = raw_writer
        self._folder = folder
        self._policy = policy
        self._persist_outbox = persist_outbox
        # Two queues, so that the rows of a long outage do not push out its intervals.
        self._rows: DroppingQueue[tuple[int, Record]] = DroppingQueue(_QUEUED_BYTES)
        self._others: DroppingQueue[tuple[int, Record]] = DroppingQueue(_QUEUED_BYTES)
        self._raw: DroppingQueue[Spectrum] = DroppingQueue(_QUEUED_RAW_BYTES)
        self._in_hand: deque[Record] = deque()
        self._raw_in_hand: deque[Spectrum] = deque()
        self._snapshots: dict[str, Snapshot] = {}
        self._saved: dict[str, Snapshot] = {}
        self._numbers = count()
        self._wake = threading.Event()
        self._closing = False
        self._failures: dict[str, float] = {}
        self._dropped = 0
        self._raw_dropped = 0
        self._prune_at = 0.0
        self.disk: DiskSpace | None = None
        self.last_written: Position | None = None
        self.snapshot_bytes = 0
        # A round that hangs holds up everything. One write may also keep failing while the rounds go on.
        self._round = Progress()
        self._writes = {what: Progress() for what in ("archive", "raw archive", "state")}

    @property
    def waited_seconds(self) -> dict[str, float]:
        """For each kind of write, how long it has had work and done none. Waiting for room does not count."""
        waited = {what: progress.waited_seconds for what, progress in self._writes.items()}
        return waited | {"archive": max(waited["archive"], self._round.waited_seconds)}

    @property
    def problems(self) -> list[str]:
        """The failures that `state` and `raw_state` do not show."""
        return [words for what, words in _QUIET_FAILURES.items() if what in self._failures]

    @property
    def state(self) -> SinkState:
        """Up while writing works and the disk has room."""
        queued = len(self._rows) + len(self._others) + len(self._in_hand)
        return SinkState("archive" not in self._failures and self._has_room(1.0), self._dropped, queued)

    @property
    def raw_state(self) -> SinkState:
        """The same for the raw archive."""
        up = "raw archive" not in self._failures and self._has_room(_RAW_RESERVES)
        return SinkState(up, self._raw_dropped, len(self._raw) + len(self._raw_in_hand))

    def _has_room(self, reserves: float) -> bool:
        if self.disk is None:
            return True
        return not self.disk.is_full and self.disk.free_bytes > reserves * self.disk.reserve_bytes

    def offer(self, record: Record) -> None:
        """Queues a record for the next round."""
        queue = self._rows if isinstance(record, SpectrumResult) else self._others
        self._dropped += queue.put((next(self._numbers), record), _size_bytes(record))
        if queue.share_used > 0.25:
            self._wake.set()

    def offer_raw(self, spectrum: Spectrum) -> None:
        """Queues a spectrum for the raw archive."""
        self._raw_dropped += self._raw.put(spectrum, spectrum.samples.nbytes + 2000)
        if self._raw.share_used > 0.25:
            self._wake.set()

    def offer_snapshot(self, name: str, snapshot: Snapshot, at_once: bool = False) -> None:
        """It is saved once all that was offered before it is on disk, unless a later one overtakes it."""
        self._snapshots[name] = snapshot
        if at_once:
            self._wake.set()

    def saved(self, name: str) -> Snapshot | None:
        """The last snapshot of this name that has reached the disk."""
        return self._saved.get(name)

    async def run(self) -> None:
        """Writes on a thread of its own until `close`, and then one more round."""
        await asyncio.to_thread(self._write_until_closed)

    def close(self) -> None:
        """Asks `run` to end."""
        self._closing = True
        self._wake.set()

    def _write_until_closed(self) -> None:
        try:
            while not self._closing:
                self._wake.clear()
                with self._round.step():
                    self._write_round()
                self._wake.wait(0 if self._closing else self._policy.sync_seconds)
            self._failures = dict.fromkeys(self._failures, 0.0)
            with self._round.step():
                self._write_round()
        finally:
            self._writer.close()
            if self._raw_writer is not None:
                self._raw_writer.close()
        unwritten = self.state.queued
        if unwritten:
            log.error("%d results never reached the archive", unwritten)

    def _write_round(self) -> None:
        snapshots = {name: one for name, one in self._snapshots.copy().items() if one is not self._saved.get(name)}
        self._attempt("free space", self._look_at_disk)
        if self._in_hand:
            self._write_in_hand()
        caught_up = not self._in_hand
        if caught_up:
            self._in_hand += (record for _, record in heapq.merge(self._rows.take_all(), self._others.take_all()))
        self._persist_outbox()
        if self._raw_writer is not None and self._has_room(_RAW_RESERVES):
            self._attempt("raw archive", self._write_raw)
        if caught_up and self._in_hand:
            self._write_in_hand()
        if snapshots and caught_up and not self._in_hand:
            self._attempt("state", lambda: self._save(snapshots))

    def _attempt(self, what: str, write: Callable[[], None]) -> None:
        if time.monotonic() < self._failures.get(what, 0.0):
            return
        progress = self._writes.get(what, Progress())
        progress.begin()
        try:
            write()
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                progress.done()  # a restart would make no room, and lose what waits in memory
            if what not in self._failures:
                log.error("%s: %s; trying again every %g s", what, error, _RETRY_SECONDS)
            self._failures[what] = time.monotonic() + _RETRY_SECONDS
        else:
            self._failures.pop(what, None)
            progress.done()

    def _look_at_disk(self) -> None:
        writer = self._writer
        policy = self._policy
        self.disk = disk_space(writer.directory, policy.reserve_megabytes, self.disk)
        for what, reserves in (("archive", 1.0), ("state", 1.0), ("raw archive", _RAW_RESERVES)):
            if not self._has_room(reserves):
                self._writes[what].done()
        if time.monotonic() >= self._prune_at:
            self._prune_at = time.monotonic() + _PRUNE_SECONDS
            if policy.keep_days:
                delete_old_files(writer.directory, writer.instrument, policy.keep_days, writer.rotate_seconds)
            if policy.raw_keep_days:
                delete_old_files(writer.directory / "raw", writer.instrument, policy.raw_keep_days, RAW_ROTATE_SECONDS)

    def _write_in_hand(self) -> None:
        last = next((record for record in reversed(self._in_hand) if isinstance(record, SpectrumResult)), None)
        if self._has_room(1.0):
            self._attempt("archive", lambda: self._writer.drain(self._in_hand))
        if last is not None and not self._in_hand:
            self.last_written = Position.of(last)

    def _write_raw(self) -> None:
        assert self._raw_writer is not None
        self._raw_writer.drain(self._raw_in_hand)
        self._raw_in_hand += self._raw.take_all()
        self._raw_writer.drain(self._raw_in_hand)

    def _save(self, snapshots: dict[str, Snapshot]) -> None:
        for name, snapshot in snapshots.items():
            self.snapshot_bytes = max(self.snapshot_bytes, self._folder.save(name, snapshot))
            self._saved[name] = snapshot
