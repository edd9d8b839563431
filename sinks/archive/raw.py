"""Raw spectra in hourly HDF5 files: the wire format's header as text, and the samples compressed.

A spectrum takes the rows of `samples` before its `stop_row`: one, or one for each polarity or PToF step.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tofstream.analysis.vocabulary.formats import RAW_FORMAT_VERSION
from tofstream.analysis.vocabulary.records import Position, Spectrum
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION

from .damage import DamagedFiles
from .growing_file import GrowingFile, append_rows, files_of
from .tail import last_rows

RAW_ROTATE_SECONDS = 3600.0
_SAMPLES_IN_A_CHUNK = 1 << 20
_ENOUGH_REMEMBERED = 10_000
_FILES_LOOKED_AT = 20
_SPECTRA_IN_A_COMMIT = 20

Encoder = Callable[[Spectrum], Sequence[bytes | memoryview]]


class RawWriter:
    """Starts a new file each hour, and when the number of bins or their type changes.

    It learns where it left off through `damaged`, so that a damaged file cannot hang it.
    """

    def __init__(self, directory: Path, instrument: str, encode: Encoder, damaged: DamagedFiles | None = None) -> None:
        self.directory = directory
        self._instrument = instrument
        self._encode = encode
        self._damaged = damaged or DamagedFiles()
        self._file: GrowingFile | None = None
        self._kind: object = None
        self._written: set[Position] | None = None

    def drain(self, waiting: deque[Spectrum]) -> None:
        """Takes each spectrum from `waiting` once it is on disk. After an OSError, the next call starts a new file."""
        if self._written is None:
            self._written = self._last_written()
        try:
            while waiting:
                kind = self._kind_of(waiting[0])
                batch = list(islice(waiting, _SPECTRA_IN_A_COMMIT))
                count = next((k for k, one in enumerate(batch) if self._kind_of(one) != kind), len(batch))
                # What was written just before a crash comes again.
                new = [one for one in batch[:count] if Position.of(one) not in self._written]
                if new:
                    self._append(new, kind)
                for _ in range(count):
                    waiting.popleft()
        except OSError:
            self.close()
            raise

    @staticmethod
    def _kind_of(spectrum: Spectrum) -> object:
        return math.floor(spectrum.time / RAW_ROTATE_SECONDS), spectrum.samples.shape[-1], spectrum.samples.dtype

    def _append(self, spectra: list[Spectrum], kind: object) -> None:
        if self._file is None or kind != self._kind:
            self.close()
            self._file = GrowingFile(self.directory, self._instrument, spectra[0].time, durable=True)
            self._kind = kind
            _lay_out(self._file.root, spectra[0].samples)
            self._file.commit()
        root = self._file.root
        for name in ("time", "duration", "run", "seq"):
            append_rows(root[name], np.array([getattr(one, name) for one in spectra], root[name].dtype))
        append_rows(root["header"], np.array([bytes(self._encode(one)[1]) for one in spectra], h5py.string_dtype()))
        rows = [np.atleast_2d(one.samples) for one in spectra]
        append_rows(root["stop_row"], len(root["samples"]) + np.cumsum([len(part) for part in rows]))
        append_rows(root["samples"], np.concatenate(rows))
        self._file.commit()

    def _last_written(self) -> set[Position]:
        written: set[Position] = set()
        newest_first = files_of(self.directory, self._instrument)[::-1][:_FILES_LOOKED_AT]
        for positions in self._damaged.read_each(_last_positions, newest_first):
            written.update(positions)
            if len(written) >= _ENOUGH_REMEMBERED:
                break
        return written

    def close(self) -> None:
        """Ends the open file. A later `drain` starts another."""
        file = self._file
        self._file = None
        if file is not None:
            file.close()


def _last_positions(path: Path) -> list[Position]:
    with h5py.File(path, "r", locking=False) as file:
        return [Position(*row) for row in last_rows(file, Position._fields)]


def _lay_out(root: Any, samples: Any) -> None:
    root.attrs.update(raw_format_version=RAW_FORMAT_VERSION, software_version=SOFTWARE_VERSION)
    text = h5py.string_dtype()
    dtypes = {"time": "f8", "duration": "f8", "run": text, "seq": "i8", "header": text, "stop_row": "i8"}
    for name, dtype in dtypes.items():
        root.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(256,))
    root["time"].attrs["units"] = "seconds since 1970-01-01 00:00:00"
    root.create_dataset(
        "samples",
        (0, samples.shape[-1]),
        samples.dtype,
        maxshape=(None, samples.shape[-1]),
        chunks=(1, min(samples.shape[-1], _SAMPLES_IN_A_CHUNK)),
        compression="gzip",
        compression_opts=1,
        shuffle=True,
    )
