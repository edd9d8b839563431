"""Reads a file that may be in the middle of a commit.

HDF5 notes where a file ends when it opens it, and reads headers and indexes only as it needs them. After a commit in
between, datasets differ in length, and some point beyond that end. A stale index can even hide a chunk, which then
reads as missing values. Committed rows never change, though, so two readings of them must agree.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import h5py

from tofstream.analysis.vocabulary.errors import UserError

from .layout import FORMAT_VERSION
from .staged_file import has_journal

_ATTEMPTS = 12
_PAUSE_SECONDS = 0.005
_AT_REST_SECONDS = 600.0

T = TypeVar("T")


def _read_once(path: Path, read: Callable[[Any], T]) -> T:
    # Given a name, HDF5 would share its stale view with any other handle on the file in this process.
    with path.open("rb", buffering=0) as stream, h5py.File(stream, "r") as file:
        if file.attrs.get("format_version", 0) > FORMAT_VERSION:
            raise UserError(f"{path}: written by a newer tofstream; upgrade to read it")
        return read(file)


def _may_be_growing(path: Path) -> bool:
    return has_journal(path) or time.time() - path.stat().st_mtime < _AT_REST_SECONDS


def read_steadily(path: Path, read: Callable[[Any], T], is_confirmed: Callable[[T, T], bool]) -> T:
    """What `read` takes from the open file. If that may be growing, a later reading must confirm an earlier one."""
    trouble = "it changes while it is read"
    for attempt in range(_ATTEMPTS):
        try:
            earlier = _read_once(path, read)
            if not _may_be_growing(path) or is_confirmed(earlier, _read_once(path, read)):
                return earlier
        except FileNotFoundError:
            raise UserError(f"{path}: is gone; open the archive again") from None
        except (OSError, KeyError, RuntimeError, ValueError, IndexError, TypeError) as error:
            trouble = str(error)
        time.sleep(_PAUSE_SECONDS * attempt)
    raise UserError(f"{path}: cannot be read ({trouble}); move it out of the archive")
