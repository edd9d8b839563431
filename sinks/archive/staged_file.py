"""A file for HDF5 to write, which changes on disk only at a commit, and then all at once.

HDF5 updates a file in many small writes, and does not survive one that fails. Here they wait in memory. A commit
first appends the new space, which nothing refers to yet, so a full disk leaves the file as it was. The datasets'
lengths lie in the head of the file, and change last, in one write. A journal completes what a power cut interrupts.
"""

import contextlib
import errno
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_SUPERBLOCK_BYTES = 96
_PATCH = struct.Struct("<QI")  # offset and length
_JOURNAL = struct.Struct("<QI")  # length and checksum
_Patch = tuple[int, bytes]


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}{suffix}")


def has_journal(path: Path) -> bool:
    """Whether a writer is at work on the file, or has left a commit for `recover` to complete."""
    return _beside(path, ".journal").exists()


def _write_at(file: BinaryIO, offset: int, data: bytes | bytearray) -> None:
    file.seek(offset)
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def sync_directory(directory: Path) -> None:
    """Makes a new name last. Windows has no such call, and needs none."""
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class StagedFile:
    """It gets its name at the first commit, which must hold every dataset's header."""

    def __init__(self, path: Path, durable: bool) -> None:
        self.path = path
        self._durable = durable
        self._file: BinaryIO = _beside(path, ".new").open("w+b", buffering=0)
        self._journal: BinaryIO | None = None
        self._patches: list[_Patch] = []
        self._head = bytearray()
        self._place = 0
        self._size = 0
        self._committed_size = 0
        self._is_torn = False

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> None:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._place, os.SEEK_END: self._size}
        self._place = origins[whence] + offset

    def tell(self) -> int:
        return self._place

    def read(self, size: int) -> bytes:
        start = self._place
        self._file.seek(start)
        content = bytearray(self._file.read(size).ljust(size, b"\0"))
        for offset, data in self._within(start, start + size):
            content[offset - start : offset - start + len(data)] = data
        self._place += size
        return bytes(content)

    def write(self, data: bytes) -> None:
        self._patches.append((self._place, bytes(data)))
        self._place += len(self._patches[-1][1])
        self._size = max(self._size, self._place)

    def truncate(self, size: int) -> None:
        self._size = max(size, self._size)

    def flush(self) -> None:
        """Only `commit` writes."""

    def _within(self, start: int, stop: int) -> Iterator[_Patch]:
        for offset, data in self._patches:
            if offset < stop and offset + len(data) > start:
                yield max(offset, start), data[max(start - offset, 0) : stop - offset]

    def commit(self) -> None:
        """After an OSError the file holds its last commit, and can only be closed."""
        if self._is_torn:
            raise OSError(errno.EIO, "its last commit is only in its journal", str(self.path))
        old_size = self._committed_size
        new_space = bytearray(self._size - self._committed_size)
        for offset, data in self._within(old_size, self._size):
            new_space[offset - old_size : offset - old_size + len(data)] = data
        changes = list(self._within(0, old_size))
        try:
            if not os.fstat(self._file.fileno()).st_nlink:
                raise OSError(errno.ENOENT, "the open file was deleted", str(self.path))
            _write_at(self._file, old_size, new_space)
            if self._durable:
                os.fsync(self._file.fileno())
                self._write_journal(changes)
        except OSError:
            self._forget_journal()
            self._file.truncate(old_size)
            raise
        if old_size:
            try:
                self._apply(changes)
            except OSError:
                # A durable file's journal holds the changes now, and the next start applies that.
                if not self._durable:
                    raise
        else:
            self._head = new_space
            self._take_name()
        self._patches = []
        self._committed_size = self._size

    def _write_journal(self, changes: list[_Patch]) -> None:
        if not changes:
            return
        if self._journal is None:
            self._journal = _beside(self.path, ".journal").open("wb", buffering=0)
            sync_directory(self.path.parent)
        content = b"".join(_PATCH.pack(offset, len(data)) + data for offset, data in changes)
        _write_at(self._journal, 0, _JOURNAL.pack(len(content), zlib.crc32(content)) + content)
        os.fsync(self._journal.fileno())

    def _apply(self, changes: list[_Patch]) -> None:
        head = self._head
        first = len(self._head)
        stop = 0
        for offset, data in self._within(0, len(head)):
            head[offset : offset + len(data)] = data
            if offset + len(data) > _SUPERBLOCK_BYTES:
                first = min(first, offset)
                stop = max(stop, offset + len(data))
        self._is_torn = True
        _write_at(self._file, 0, head[:_SUPERBLOCK_BYTES])  # it says where the file ends
        for offset, data in changes:
            if offset + len(data) > len(head):
                _write_at(self._file, max(offset, len(head)), data[max(len(head) - offset, 0) :])
        _write_at(self._file, first, head[first:stop])
        self._is_torn = False

    def _take_name(self) -> None:
        self._file.close()  # Windows renames no open file
        _beside(self.path, ".new").rename(self.path)
        self._file = self.path.open("r+b", buffering=0)
        if self._durable:
            sync_directory(self.path.parent)

    def _forget_journal(self) -> None:
        if self._journal is not None:
            self._journal.close()
            self._journal = None
            _beside(self.path, ".journal").unlink(missing_ok=True)

    def close(self) -> None:
        """What was not committed is dropped."""
        with self._file, self._journal or contextlib.nullcontext():
            if self._journal is not None and not self._is_torn:
                os.fsync(self._file.fileno())
                self._forget_journal()
        _beside(self.path, ".new").unlink(missing_ok=True)


def recover(directory: Path) -> None:
    """Complete the last commit of each file whose writer died. Nobody may be writing them."""
    for unnamed in directory.glob(".*.h5.new"):
        unnamed.unlink()
    for journal in directory.glob(".*.h5.journal"):
        path = journal.with_name(journal.stem[1:])
        written = journal.read_bytes().ljust(_JOURNAL.size, b"\0")
        length, checksum = _JOURNAL.unpack_from(written)
        content = written[_JOURNAL.size :][:length]
        place = 0
        if zlib.crc32(content) == checksum and path.exists():
            before = path.stat()
            with path.open("r+b", buffering=0) as file:
                while place < len(content):
                    offset, size = _PATCH.unpack_from(content, place)
                    place += _PATCH.size + size
                    _write_at(file, offset, content[place - size : place])
                os.fsync(file.fileno())
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))  # the order of writing is read from these
        journal.unlink()
