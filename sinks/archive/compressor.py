"""Replaces an instrument's closed files with compressed copies, in the background.

A child process writes and checks a hidden copy, and only this process renames it. So whoever is killed, and whenever,
the file's name holds either the whole original or the whole copy.
"""

import contextlib
import logging
import os
import shutil
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from . import compressed_copy
from .disk import disk_space
from .growing_file import files_of
from .staged_file import has_journal, sync_directory

log = logging.getLogger(__name__)

_SUFFIX = ".compressing"
_SWEEP_SECONDS = 60.0
_POLL_SECONDS = 0.1
# Some thirty times what it takes on an idle machine, since the child yields to everything else.
_LIMIT_SECONDS = 300.0
_LIMIT_SECONDS_PER_MEGABYTE = 2.0
# A copy must not bring the disk near the point at which the results stop.
_RESERVES_LEFT = 2.0
_WINDOWS_FLAGS = getattr(subprocess, "IDLE_PRIORITY_CLASS", 0) | getattr(subprocess, "CREATE_NO_WINDOW", 0)


class _Version(NamedTuple):
    """A file as it was at one time."""

    path: Path
    size_bytes: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> "_Version":
        status = path.stat()
        return cls(path, status.st_size, status.st_mtime_ns)


class Compressor:
    """`is_open` tells the file that is being written. `limit_seconds` replaces the usual limit for each file."""

    def __init__(
        self,
        directory: Path,
        instrument: str,
        is_open: Callable[[Path], bool],
        reserve_megabytes: float | None = None,
        limit_seconds: float | None = None,
    ) -> None:
        self._directory = directory
        self._instrument = instrument
        self._is_open = is_open
        self._reserve_megabytes = reserve_megabytes
        self._limit_seconds = limit_seconds
        self._settled: set[_Version] = set()  # compressed, or given up until the next start
        self._checked_copies: dict[_Version, Path] = {}
        self._reported: set[Path] = set()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="compressor", daemon=True)

    def start(self) -> None:
        """Sweeps now, and then every minute. Call it after `recover`, while holding the folder's lock."""
        self._thread.start()

    def stop(self) -> None:
        """Drops the copy in progress. It does no harm without `start`."""
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join(5.0)  # a disk that hangs must not hold up the daemon's end

    def _run(self) -> None:
        while not self._stopping.is_set():
            self.sweep()
            self._stopping.wait(_SWEEP_SECONDS)
        self._checked_copies.clear()
        self._delete_stray_copies()

    def sweep(self) -> None:
        """Compresses each closed file that is due, the oldest first."""
        self._delete_stray_copies()
        try:
            paths = files_of(self._directory, self._instrument)
        except OSError:  # one was deleted just now; the writer reports a disk that fails
            return
        self._checked_copies = {one: copy for one, copy in self._checked_copies.items() if one.path in paths}
        for path in paths:
            if self._stopping.is_set():
                break
            try:
                self._compress(path)
            except FileNotFoundError:
                pass  # `keep_days` or a person took it
            except OSError as error:
                self._report(path, f"{error.strerror or error}; it is tried again later")
        self._delete_stray_copies()

    def _delete_stray_copies(self) -> None:
        with contextlib.suppress(OSError):
            for copy in set(self._directory.glob(f".*{_SUFFIX}")) - set(self._checked_copies.values()):
                with contextlib.suppress(OSError):
                    copy.unlink()

    def _report(self, path: Path, reason: str) -> None:
        if path not in self._reported:
            self._reported.add(path)
            log.warning("%s stays uncompressed: %s", path, reason)

    def _compress(self, path: Path) -> None:
        # A journal's addresses fit the original alone.
        if self._is_open(path) or has_journal(path) or path.is_symlink():
            return
        version = _Version.of(path)
        if version in self._settled:
            return
        if compressed_copy.is_compressed(path):
            self._settled.add(version)
            return
        if version not in self._checked_copies:
            self._make_copy(version)
        if version in self._checked_copies:
            self._replace(version)

    def _has_room(self, needed_bytes: int) -> bool:
        space = disk_space(self._directory, self._reserve_megabytes, None)
        return space.free_bytes - needed_bytes > _RESERVES_LEFT * space.reserve_bytes

    def _make_copy(self, version: _Version) -> None:
        path = version.path
        if not self._has_room(version.size_bytes):
            self._report(path, "the disk has no room for a copy; it is tried again later")
            return
        # A name of its own, since the child of a killed daemon may still be writing.
        copy = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{_SUFFIX}")
        failure = self._run_child(version, copy)
        if failure is None:
            self._checked_copies[version] = copy
            return
        has_room = self._has_room(0)
        copy.unlink(missing_ok=True)
        if has_room:
            self._settled.add(version)
        # A supervisor's signal may reach the child before the daemon asks us to stop.
        if not self._stopping.wait(_POLL_SECONDS) and path.exists():
            self._report(path, failure)

    def _run_child(self, version: _Version, copy: Path) -> str | None:
        """Why it failed, or None if the copy is whole."""
        limit_seconds = self._limit_seconds or _LIMIT_SECONDS + _LIMIT_SECONDS_PER_MEGABYTE * version.size_bytes / 1e6
        deadline = time.monotonic() + limit_seconds
        with subprocess.Popen(
            [sys.executable, "-P", "-m", compressed_copy.__name__, version.path, copy, str(limit_seconds + 1)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"},
            creationflags=_WINDOWS_FLAGS,
        ) as child:
            try:
                while child.poll() is None:
                    if time.monotonic() > deadline:
                        return f"it took over {limit_seconds:.0f} s, and may be damaged"
                    if not self._has_room(0):
                        return "the disk filled up; it is tried again later"
                    if self._stopping.wait(_POLL_SECONDS):
                        return "stopped"
            finally:
                child.kill()
            assert child.stdout is not None
            words = child.stdout.read().decode(errors="replace").strip()
        if child.returncode == 0:
            return None
        return words or f"the process that copies it ended with status {child.returncode}"

    def _replace(self, version: _Version) -> None:
        path = version.path
        copy = self._checked_copies.pop(version)
        shutil.copymode(path, copy)
        # `keep_days`, and the order of the files after a restart, go by this time.
        os.utime(copy, ns=(version.modified_ns, version.modified_ns))
        with contextlib.suppress(PermissionError), copy.open("r+b") as file:
            os.fsync(file.fileno())
        if _Version.of(path) != version:
            return
        try:
            copy.replace(path)
        except PermissionError:
            # Windows replaces no file that a reader has open. The copy waits for the next sweep.
            self._checked_copies[version] = copy
            raise
        sync_directory(path.parent)
        log.info("compressed %s from %.1f to %.1f MB", path, version.size_bytes / 1e6, path.stat().st_size / 1e6)
