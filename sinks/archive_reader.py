"""Reads an archive back: one file, or all those below a folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..analysis.errors import UserError
from .archive_layout import FORMAT_VERSION


def is_archive_file(path: Path) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return "format_version" in file.attrs and "ion_rate" in file
    except OSError:
        return False


def archive_files(path: Path) -> list[Path]:
    """In order of their first rows. Other HDF5 files are passed over; an unreadable one is an error."""
    if not path.exists():
        raise UserError(f"{path}: no such file or folder; name an archive")
    starts = {}
    for candidate in sorted(path.rglob("*.h5")) if path.is_dir() else [path]:
        with open_archive(candidate) as file:
            if "format_version" in file.attrs and "ion_rate" in file:
                times = [file[name][0] for name in ("time", "species/time") if len(file[name])]
                starts[candidate] = (times[0] if times else np.inf, candidate.stat().st_mtime_ns)
    if not starts:
        raise UserError(f"{path}: holds no tofstream archive; name the folder that `run` or `process` wrote")
    return sorted(starts, key=starts.__getitem__)


@contextmanager
def open_archive(path: Path) -> Iterator[Any]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format_version", 0) > FORMAT_VERSION:
                raise UserError(f"{path}: written by a newer tofstream; upgrade to read it")
            yield file
    except (OSError, KeyError) as error:
        raise UserError(f"{path}: cannot be read ({error}); move it out of the archive") from None


def labels(dataset: Any) -> list[str]:
    return list(dataset.asstr()[...])


def finished_rows(times: Any) -> NDArray[np.int64]:
    """A writer that is killed, or still at work, may have rows without a time."""
    return np.flatnonzero(np.isfinite(times[...]))
