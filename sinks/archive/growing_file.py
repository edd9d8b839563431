"""What the archive's files and the raw ones share: their names, their commits and their end."""

import contextlib
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .staged_file import StagedFile

_STAMP = "%Y%m%dT%H%M%SZ"


def files_of(directory: Path, instrument: str) -> list[Path]:
    """One instrument's files, in the order in which they were written."""
    pattern = re.compile(re.escape(instrument) + r"_\d{8}T\d{6}Z(_\d+)?\.h5")
    paths = [path for path in directory.glob("*.h5") if pattern.fullmatch(path.name)]
    return sorted(paths, key=lambda path: (path.stat().st_mtime_ns, len(path.name), path.name))


def unused_path(directory: Path, stem: str) -> Path:
    """`stem`.h5, or else `stem`_2.h5, and so on."""
    path = directory / f"{stem}.h5"
    number = 1
    while path.exists():
        number += 1
        path = directory / f"{stem}_{number}.h5"
    return path


def write_block(dataset: Any, corner: tuple[int, ...], values: NDArray[Any]) -> None:
    """`values` are contiguous, and `corner` is the index of their first one in the dataset."""
    space = dataset.id.get_space()
    space.select_hyperslab(corner, values.shape)
    dataset.id.write(h5py.h5s.create_simple(values.shape), space, values)


def append_rows(dataset: Any, values: NDArray[Any]) -> None:
    """Several times quicker than h5py's own resize and assignment."""
    known = dataset.id.shape[0]
    values = np.ascontiguousarray(values)
    dataset.id.set_extent((known + len(values), *values.shape[1:]))
    if values.size:
        write_block(dataset, (known, *[0] * (values.ndim - 1)), values)


class GrowingFile:
    """Create every dataset in `root`, commit, and then append and commit in turn."""

    def __init__(self, directory: Path, instrument: str, time: float, durable: bool) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        start = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time)
        self.path = unused_path(directory, f"{instrument}_{start:{_STAMP}}")
        self._staged = StagedFile(self.path, durable)
        # The earliest format has no mark for "open", so the file can be read at any moment.
        self.root = h5py.File(self._staged, "w", libver="earliest", rdcc_nbytes=0)

    def commit(self) -> None:
        """Puts all that was appended on disk, at once."""
        self.root.flush()
        self._staged.commit()

    def close(self) -> None:
        """The file is whole after each commit, so nothing that HDF5 writes on closing is needed."""
        self.root.close()
        with contextlib.suppress(OSError):
            self._staged.close()
