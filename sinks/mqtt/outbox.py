"""Messages that wait for the broker, in order: first in memory, and from the next `persist` on in SQLite."""

import logging
import sqlite3
import threading
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

from tofstream.sinks.archive.state_folder import replace_file, set_aside
from tofstream.sinks.common.progress import Progress

log = logging.getLogger(__name__)

_FORMAT_VERSION = 1
_MEMORY_BYTES = 20e6
_REFUSED_KEPT = 100
_OVERHEAD_BYTES = 1000  # so that the number of small messages is bounded too


class Message(NamedTuple):
    """Numbers rise in the order of adding."""

    number: int
    topic: str
    payload: bytes
    retain: bool


def _is_locked(error: Exception) -> bool:
    """As by a backup or a virus scanner. That passes."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)


class Outbox:
    """Thread-safe. When it is full the oldest go. Only `first` and `persist` wait for the disk."""

    def __init__(self, path: Path, capacity_bytes: float) -> None:
        self._path = path
        self._capacity_bytes = capacity_bytes
        self._lock = threading.Lock()
        self._disk_lock = threading.RLock()
        self._in_memory: deque[Message] = deque()
        self._on_disk: deque[tuple[int, int]] = deque()  # number and size
        self._memory_bytes = 0
        self._disk_bytes = 0
        self._done = 0
        self._deleted = 0
        self.dropped = 0
        self._database: sqlite3.Connection | None = None
        self._failing = False
        self.progress = Progress()  # of `persist`
        if path.exists():
            self._read_index()
        self._last_number = self._on_disk[-1][0] if self._on_disk else 0

    def __len__(self) -> int:
        return len(self._in_memory) + len(self._on_disk)

    def _connect(self) -> sqlite3.Connection:
        if self._database is None:
            database = sqlite3.connect(self._path, check_same_thread=False)
            try:
                version = database.execute("PRAGMA user_version").fetchone()[0]
                if version > _FORMAT_VERSION:
                    raise sqlite3.DatabaseError("a newer tofstream wrote it")
                if not version:
                    database.executescript(
                        "PRAGMA auto_vacuum = FULL; BEGIN;"
                        "CREATE TABLE messages (number INTEGER PRIMARY KEY, topic TEXT, payload BLOB, retain INTEGER);"
                        f"PRAGMA user_version = {_FORMAT_VERSION}; COMMIT;"
                    )
            except sqlite3.Error:
                database.close()
                raise
            self._database = database
        return self._database

    def _read_index(self) -> None:
        try:
            for number, size in self._connect().execute("SELECT number, length(payload) FROM messages ORDER BY 1"):
                self._on_disk.append((number, size + _OVERHEAD_BYTES))
                self._disk_bytes += size + _OVERHEAD_BYTES
        except (sqlite3.Error, TypeError) as error:
            self._give_up_file(error)

    def _give_up_file(self, why: object) -> None:
        self.close()
        set_aside(self._path, why)
        with self._lock:
            self.dropped += len(self._on_disk)
            self._on_disk.clear()
            self._disk_bytes = 0

    def add(self, topic: str, payload: bytes, retain: bool) -> None:
        """Queues a message in memory."""
        with self._lock:
            self._last_number += 1
            self._in_memory.append(Message(self._last_number, topic, payload, retain))
            self._memory_bytes += len(payload) + _OVERHEAD_BYTES
            while self._memory_bytes > _MEMORY_BYTES and len(self._in_memory) > 1:
                self._leave_memory(self._in_memory[0].number)
                self.dropped += 1

    def first(self) -> Message | None:
        """The oldest message, if any. None too while another program locks the file."""
        with self._lock:
            if not self._on_disk:
                return self._in_memory[0] if self._in_memory else None
        with self._disk_lock:
            try:
                query = "SELECT * FROM messages WHERE number > ? ORDER BY 1 LIMIT 1"
                number, topic, payload, retain = self._connect().execute(query, (self._done,)).fetchone()
                return Message(number, topic, payload, bool(retain))
            except (sqlite3.Error, TypeError) as error:
                if _is_locked(error):
                    return None
                self._give_up_file(error)
                return self.first()

    def acknowledge(self, number: int) -> None:
        """The broker has this message, and all before it."""
        with self._lock:
            self._finish(number)

    def set_aside(self, message: Message) -> None:
        """Gives up the first message. The latest such are kept as files in `refused/`. It waits for the disk."""
        with self._lock:
            if message.number <= self._done:
                return
            self._finish(message.number)
            self.dropped += 1
        folder = self._path.with_name("refused")
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        path = folder / f"{stamp}-{message.number}-{message.topic.rpartition('/')[2]}.json"
        what = f"the MQTT broker refuses a message of {len(message.payload)} bytes on {message.topic}"
        try:
            replace_file(path, message.payload)
            log.warning("%s; it is set aside as %s. Raise the broker's size limit", what, path)
            for old in sorted(folder.glob("*.json"))[:-_REFUSED_KEPT]:
                old.unlink()
        except OSError as error:
            log.warning("%s, and it cannot be set aside: %s", what, error)

    def _finish(self, number: int) -> None:
        self._done = max(self._done, number)
        self._leave_memory(number)
        while self._on_disk and self._on_disk[0][0] <= number:
            self._disk_bytes -= self._on_disk.popleft()[1]

    def _leave_memory(self, number: int) -> None:
        while self._in_memory and self._in_memory[0].number <= number:
            self._memory_bytes -= len(self._in_memory.popleft().payload) + _OVERHEAD_BYTES

    def persist(self) -> None:
        """If the disk takes nothing, the messages stay in memory."""
        with self._disk_lock:
            with self._lock:
                while self._on_disk and self._disk_bytes + self._memory_bytes > self._capacity_bytes:
                    self._finish(self._on_disk[0][0])
                    self.dropped += 1
                new = list(self._in_memory)
                done = self._done
            if not new and (done == self._deleted or self._database is None):
                self.progress.done()
                return
            if new:
                self.progress.begin()
            try:
                with self._connect() as database:
                    database.execute("DELETE FROM messages WHERE number <= ?", (done,))
                    database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", new)
            except sqlite3.OperationalError as error:
                if not self._failing:
                    log.warning("%s cannot be written (%s); messages wait in memory", self._path, error)
                self._failing = True
                if not new or getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL:
                    self.progress.done()  # a full disk has its own alert, and a restart would make no room
                return
            except sqlite3.Error as error:
                self._give_up_file(error)
                return
            self._failing = False
            self.progress.done()
            self._deleted = done
            with self._lock:
                sizes = [(one.number, len(one.payload) + _OVERHEAD_BYTES) for one in new if one.number > self._done]
                self._on_disk += sizes
                self._disk_bytes += sum(size for _, size in sizes)
                self._leave_memory(new[-1].number if new else 0)

    def close(self) -> None:
        """Closes the file. Call `persist` first."""
        with self._disk_lock:
            if self._database is not None:
                self._database.close()
            self._database = None
