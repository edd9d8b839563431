"""Publishes each vendor file of a folder once it has stopped changing, and remembers how far it has come."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sources.files.reading import USUAL_READING, Reading
from tofstream.sources.files.recordings import Recording, open_recording, survey
from tofstream.sources.stream.publisher import Publisher

log = logging.getLogger(__name__)

_FORMAT_VERSION = 1
_SCAN_SECONDS = 1.0
_SAVE_SECONDS = 1.0
_FIRST_RETRY_SECONDS = 15.0
_LONGEST_RETRY_SECONDS = 6 * 3600.0
_COMPLAINT_SECONDS = 60.0


Stamp = tuple[int, int]  # a file's size in bytes, and when it last changed in nanoseconds


class _Failure(NamedTuple):
    stamp: Stamp
    time: float
    pause_seconds: float  # until the next try


class Place(NamedTuple):
    """How far one file has come. A file that grows goes on from there."""

    start_time: float  # Unix seconds
    spectra: int  # how many are done
    finished_stamp: Stamp | None = None  # from when nothing more was to be had


def read_places(content: bytes) -> dict[str, Place]:
    """By each file's path below the folder. Raises ValueError for anything but what `FolderBridge` saves."""
    try:
        saved = json.loads(content)
        if saved["format_version"] > _FORMAT_VERSION:
            raise ValueError("a newer tofstream wrote it")
        return {
            name: Place(float(start), int(spectra), stamp and (int(stamp[0]), int(stamp[1])))
            for name, (start, spectra, stamp) in saved["files"].items()
        }
    except (TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(repr(error)) from None


class FolderBridge:
    """Files are their own buffer, so it waits for the daemon. With backfill, a place counts once it is archived.

    `rate` is the most spectra a second. `save` is given what `read_places` reads. `vet` raises UserError for a file
    on which HDF5 would hang.
    """

    def __init__(
        self,
        folder: Path,
        pattern: str,
        settle_seconds: float,
        rate: float,
        publisher: Publisher,
        places: dict[str, Place],
        save: Callable[[bytes], None],
        reading: Reading = USUAL_READING,
        vet: Callable[[Path], None] = lambda path: None,
    ) -> None:
        self._vet = vet
        self._reading = reading
        self._folder = folder
        self._pattern = pattern
        self._settle_seconds = settle_seconds
        self._rate = rate
        self._publisher = publisher
        self._save = save
        self._sent = dict(places)
        self._safe = dict(places)
        self._unconfirmed: deque[tuple[int, str, Place]] = deque()  # with the count that the daemon must reach
        self._unchanged_since: dict[str, tuple[Stamp, float]] = {}
        self._failed: dict[Path, _Failure] = {}
        self._saved = dict(places)
        self._saved_at = 0.0

    def run(self) -> None:
        """Until the publisher is told to stop."""
        try:
            while not self._publisher.stop.is_set():
                began = time.monotonic()
                complete = dict(self._complete_files())
                scan_seconds = time.monotonic() - began
                problems: list[str] = []
                recordings = survey(list(complete), problems, problems, self._reading, self._vet)
                for path in complete.keys() - {recording.path for recording in recordings}:
                    self._put_off(path, complete[path])
                for problem in problems:
                    log.warning("%s", problem)
                for recording in recordings:
                    self._publish(recording, complete[recording.path])
                self._save_places()
                self._publisher.stop.wait(max(_SCAN_SECONDS, 10 * scan_seconds))
            self._publisher.wait_until_archived()
        finally:
            self._saved_at = 0.0
            self._save_places()

    def _name(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()

    def _complete_files(self) -> Iterator[tuple[Path, Stamp]]:
        now = time.monotonic()
        earlier = self._unchanged_since
        self._unchanged_since = {}
        try:
            stats = {path: path.stat() for path in self._folder.rglob(self._pattern) if path.is_file()}
        except OSError as error:
            log.warning("%s cannot be listed: %s", self._folder, error)
            return
        for path, stat in stats.items():
            name = self._name(path)
            stamp = (stat.st_size, stat.st_mtime_ns)
            if name in self._sent and self._sent[name].finished_stamp == stamp:
                continue
            failure = self._failed.get(path)
            if failure and failure.stamp == stamp and now < failure.time + failure.pause_seconds:
                continue
            earlier_stamp, since = earlier.get(name, (stamp, now))
            if earlier_stamp != stamp:
                since = now
            self._unchanged_since[name] = stamp, since
            # Our own clock, since a share's or a copy's times may be anything.
            if now - since >= self._settle_seconds:
                yield path, stamp

    def _publish(self, recording: Recording, stamp: Stamp) -> None:
        name = self._name(recording.path)
        publisher = self._publisher
        # It may have been moved to another folder.
        same = (
            one
            for key, one in self._sent.items()
            if one.start_time == recording.start_time and Path(key).name == recording.path.name
        )
        done = max((place.spectra for place in same), default=0)
        try:
            with open_recording(recording.path, recording.reading) as file:
                for spectrum in file.read(range(done, len(file))):
                    if not self._wait_for_daemon():
                        return
                    publisher.send(replace(spectrum, run=f"{spectrum.run}-{recording.start_time:.0f}"))
                    done += 1
                    self._mark(name, Place(recording.start_time, done))
                    self._save_places()
            log.info("published %s: %d spectra", recording.path, done)
        except UserError as error:
            log.warning("%s", error)
            self._put_off(recording.path, stamp)
        else:
            self._mark(name, Place(recording.start_time, done, stamp))

    def _put_off(self, path: Path, stamp: Stamp) -> None:
        """The cause may pass, as a lock or a lost share does."""
        pause_seconds = _FIRST_RETRY_SECONDS
        if path in self._failed:
            pause_seconds = min(4 * self._failed[path].pause_seconds, _LONGEST_RETRY_SECONDS)
        self._failed[path] = _Failure(stamp, time.monotonic(), pause_seconds)

    def _wait_for_daemon(self) -> bool:
        """False if the bridge is to stop."""
        publisher = self._publisher
        pause = 1 / self._rate
        complain_at = time.monotonic() + _COMPLAINT_SECONDS
        while not publisher.stop.wait(pause):
            may_send = not publisher.buffer.is_crowded if publisher.buffer else publisher.has_subscriber
            if may_send:
                return True
            self._save_places()
            pause = 0.1
            if time.monotonic() > complain_at:
                which = " whose source.backfill names this bridge" if publisher.buffer else ""
                log.warning("waiting for a daemon%s", which)
                complain_at = float("inf")
        return False

    def _mark(self, name: str, place: Place) -> None:
        self._sent[name] = place
        buffer = self._publisher.buffer
        self._unconfirmed.append((buffer.added if buffer else 0, name, place))

    def _save_places(self) -> None:
        buffer = self._publisher.buffer
        while self._unconfirmed and self._unconfirmed[0][0] <= (buffer.archived if buffer else 0):
            _, name, place = self._unconfirmed.popleft()
            self._safe[name] = place
        if time.monotonic() - self._saved_at >= _SAVE_SECONDS and self._safe != self._saved:
            self._saved_at = time.monotonic()
            try:
                self._save(json.dumps({"format_version": _FORMAT_VERSION, "files": self._safe}).encode())
                self._saved = dict(self._safe)
            except OSError as error:
                log.warning("the bridge's place cannot be saved: %s", error)
