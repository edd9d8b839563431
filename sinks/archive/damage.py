"""Finds damaged HDF5 files, and remembers them."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import h5py

from .other_process import DamagedFile, OtherProcess, next_step

log = logging.getLogger(__name__)

_Content = TypeVar("_Content")
_TEXTS_AT_ONCE = 20_000


def _objects(file: Any) -> Iterator[Any]:
    names: list[bytes] = []

    def add(name: bytes) -> None:
        names.append(name)
        if len(names) % 100 == 0:
            next_step()

    h5py.h5o.visit(file.id, add)
    for name in names:
        next_step()
        with contextlib.suppress(KeyError):  # its reader will say so, if it needs this one
            yield file[name]


def _read_texts(node: Any) -> None:
    if isinstance(node, h5py.Dataset) and node.dtype.hasobject:
        if not node.shape:
            node[()]
        # A row of anything but single texts, such as of an EventList, may hold megabytes.
        rows = _TEXTS_AT_ONCE if node.ndim == 1 and h5py.check_string_dtype(node.dtype) else 1
        for first in range(0, len(node) if node.shape else 0, rows):
            next_step()
            node[first : first + rows]


def read_archive_texts(file: Any) -> None:
    """Texts lie in the heaps on which HDF5 hangs. The numbers, which are most of a file, can only fail."""
    dict(file.attrs)
    for node in _objects(file):
        node.attrs.get("units")
        _read_texts(node)


def _try_any_file(path: Path) -> None:
    """Only a hang or a crash counts, since a vendor's file may hold oddities that its reader never meets."""
    with contextlib.suppress(Exception), h5py.File(path, "r", locking=False) as file:
        for node in (file, *_objects(file)):
            next_step()
            with contextlib.suppress(Exception):
                _read_texts(node)
            with contextlib.suppress(Exception):
                for name in node.attrs:
                    with contextlib.suppress(Exception):
                        node.attrs[name]


@contextlib.contextmanager
def vetting() -> Iterator[Callable[[Path], None]]:
    """Gives a function that raises DamagedFile for a file on which HDF5 would hang or crash."""
    with OtherProcess() as other:
        yield partial(other.read, _try_any_file)


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_ctime_ns


class DamagedFiles:
    """Those that a daemon has met. Each is logged once, and skipped until it changes. Thread-safe."""

    def __init__(self) -> None:
        self._found: dict[Path, tuple[tuple[int, int] | None, str]] = {}

    @property
    def problems(self) -> list[str]:
        """It does not touch the disk."""
        return [problem for _, problem in self._found.copy().values()]

    def forget_the_mended(self) -> None:
        """Those that have been replaced, or moved away."""
        for path, (stamp, _) in self._found.copy().items():
            if stamp is None or _stamp(path) != stamp:
                self._found.pop(path, None)

    def read_each(
        self, function: Callable[..., _Content], paths: Sequence[Path], *arguments: Any
    ) -> Iterator[_Content]:
        """What `function` makes of each sound file, in another process. It reads no further than it is asked."""
        with OtherProcess() as other:
            for path in paths:
                if path in self._found:
                    continue
                stamp = _stamp(path)
                try:
                    yield other.read(function, path, *arguments)
                except DamagedFile as error:
                    log.warning("%s. It is skipped", error)
                    self._found[path] = stamp, str(error)
