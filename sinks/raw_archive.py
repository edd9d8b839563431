"""Raw spectra in hourly HDF5 files: the wire format's header as text, and the samples compressed."""

import logging
import math
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .. import __version__
from ..analysis.records import Position, Spectrum
from .growing_file import GrowingFile, append_rows, files_of

log = logging.getLogger(__name__)

RAW_FORMAT_VERSION = 1
RAW_ROTATE_SECONDS = 3600.0
_SAMPLES_IN_A_CHUNK = 1 << 20
_REMEMBERED = 10_000
_SPECTRA_IN_A_COMMIT = 20

Encoder = Callable[[Spectrum], Sequence[bytes | memoryview]]


class RawWriter:
    def __init__(self, directory: Path, instrument: str, encode: Encoder) -> None:
        self.directory, self._instrument, self._encode = directory, instrument, encode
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
                count = next(
                    (k for k, one in enumerate(waiting) if k == _SPECTRA_IN_A_COMMIT or self._kind_of(one) != kind),
                    len(waiting),
                )
                # What was written just before a crash comes again.
                if new := [waiting[k] for k in range(count) if Position.of(waiting[k]) not in self._written]:
                    self._append(new, kind)
                for _ in range(count):
                    waiting.popleft()
        except OSError:
            self.close()
            raise

    @staticmethod
    def _kind_of(spectrum: Spectrum) -> object:
        return math.floor(spectrum.time / RAW_ROTATE_SECONDS), spectrum.samples.shape, spectrum.samples.dtype

    def _append(self, spectra: list[Spectrum], kind: object) -> None:
        if self._file is None or kind != self._kind:
            self.close()
            self._file, self._kind = GrowingFile(self.directory, self._instrument, spectra[0].time, durable=True), kind
            _lay_out(self._file.root, spectra[0].samples)
            self._file.commit()
        root = self._file.root
        for name in ("time", "duration", "run", "seq"):
            append_rows(root[name], np.array([getattr(one, name) for one in spectra], root[name].dtype))
        append_rows(root["header"], np.array([bytes(self._encode(one)[1]) for one in spectra], h5py.string_dtype()))
        append_rows(root["samples"], np.array([one.samples.ravel() for one in spectra]))
        self._file.commit()

    def _last_written(self) -> set[Position]:
        written: set[Position] = set()
        for path in reversed(files_of(self.directory, self._instrument)[-20:]):
            try:
                with h5py.File(path, "r", locking=False) as file:
                    columns = (file["run"].asstr(), file["seq"], file["time"])
                    written.update(map(Position, *(column[-_REMEMBERED:].tolist() for column in columns)))
            except (OSError, KeyError) as error:
                log.warning("%s cannot be read: %s", path, error)
            if len(written) >= _REMEMBERED:
                break
        return written

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()


def _lay_out(root: Any, samples: Any) -> None:
    root.attrs.update(raw_format_version=RAW_FORMAT_VERSION, software_version=__version__)
    text = h5py.string_dtype()
    for name, dtype in {"time": "f8", "duration": "f8", "run": text, "seq": "i8", "header": text}.items():
        root.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(256,))
    root["time"].attrs["units"] = "seconds since 1970-01-01 00:00:00"
    root["time"].make_scale("time")
    root.create_dataset(
        "samples",
        (0, samples.size),
        samples.dtype,
        maxshape=(None, samples.size),
        chunks=(1, min(samples.size, _SAMPLES_IN_A_CHUNK)),
        compression="gzip",
        compression_opts=1,
        shuffle=True,
    )
    # netCDF readers want a scale on every axis or on none. This one takes no space.
    root.create_dataset("bin", (samples.size,), "i4").make_scale(
        f"This is a netCDF dimension but not a netCDF variable.{samples.size:10d}"
    )
    root["samples"].dims[1].attach_scale(root["bin"])
    for name in ("duration", "run", "seq", "header", "samples"):
        root[name].dims[0].attach_scale(root["time"])
