"""Writes results to rotated HDF5 files that netCDF readers open.

The files use HDF5's earliest format without compression, and are flushed after each batch: that is the
combination that a killed writer leaves readable.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from enum import IntFlag
from itertools import count
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .. import __version__
from ..analysis.records import IntervalResult, Layout, ModelReport, NewPeak, Result, SpectrumResult
from .archive_layout import (
    FORMAT_VERSION,
    MODEL_COLUMNS,
    PEAK_COLUMNS,
    SPECTRUM_COLUMNS,
    TEXT,
    Column,
    fixed_datasets,
    interval_columns,
)

_CHUNK_BYTES = 32_768
_MOST_AUX_TRACES = 1000


class _ArchiveFile:
    def __init__(self, path: Path, layout: Layout, attributes: Mapping[str, str]) -> None:
        self._rate_unit = layout.rate_unit
        # Without the lock, others can read the file while it grows. A chunk cache would only delay the flush.
        self._file = file = h5py.File(path, "x", libver="earliest", locking=False, rdcc_nbytes=0)
        file.attrs.update(
            format_version=FORMAT_VERSION, software_version=__version__, Conventions="CF-1.10", **attributes
        )
        for fixed in fixed_datasets(layout):
            is_text = isinstance(fixed.values, tuple)
            dataset = file.create_dataset(
                fixed.path, data=list(fixed.values), dtype=h5py.string_dtype() if is_text else None
            )
            self._describe(dataset, fixed.meaning, fixed.units, [fixed.along] if fixed.along else [])
        self._tables: dict[type, tuple[str, Sequence[Column]]] = {
            SpectrumResult: ("", SPECTRUM_COLUMNS),
            IntervalResult: ("species/", interval_columns(layout)),
            ModelReport: ("model/", MODEL_COLUMNS),
            NewPeak: ("peaks/", PEAK_COLUMNS),
        }
        self._datasets = {
            kind: [self._create(prefix, column, columns[0]) for column in columns]
            for kind, (prefix, columns) in self._tables.items()
        }
        self._aux_names: dict[str, int] = {}
        self._aux = file.create_dataset("aux", (0,), h5py.string_dtype(), maxshape=(None,), chunks=(64,))
        self._describe(self._aux, "name of an auxiliary trace", None, [])
        self._aux_values = file.create_dataset(
            "aux_value", (0, 0), "f8", maxshape=(None, None), chunks=(64, 32), fillvalue=np.nan
        )
        self._describe(self._aux_values, "auxiliary trace, in its own unit", None, ["time", "aux"])

    def _describe(self, dataset: Any, meaning: str, units: str | None, dimensions: Sequence[str]) -> None:
        dataset.attrs["long_name"] = meaning
        if units:
            dataset.attrs["units"] = self._rate_unit if units == "ions/s" else units
        if not dimensions:
            dataset.make_scale(dataset.name.rpartition("/")[2])
        for axis, dimension in enumerate(dimensions):
            dataset.dims[axis].attach_scale(self._file[dimension])

    def _create(self, prefix: str, column: Column, first: Column) -> Any:
        shape = tuple(len(self._file[dimension]) for dimension in column.dimensions)
        dtype = h5py.string_dtype() if column.dtype == TEXT else np.dtype(column.dtype)
        rows = min(max(_CHUNK_BYTES // (dtype.itemsize * math.prod(shape)), 1), 16 if prefix else 512)
        fill = np.nan if dtype.kind == "f" else None
        dataset = self._file.create_dataset(
            prefix + column.name, (0, *shape), dtype, maxshape=(None, *shape), chunks=(rows, *shape), fillvalue=fill
        )
        self._describe(
            dataset,
            column.meaning,
            column.units,
            [] if column is first else [prefix + first.name, *column.dimensions],
        )
        if column.source == "time":
            dataset.attrs.update(standard_name="time", calendar="standard")
        if column.codes is not None:
            dataset.attrs["flag_masks" if issubclass(column.codes, IntFlag) else "flag_values"] = np.array(
                list(column.codes), dtype
            )
            dataset.attrs["flag_meanings"] = " ".join(str(code.name).lower() for code in column.codes)
        return dataset

    def append(self, results: Sequence[Result]) -> None:
        for kind, (_, columns) in self._tables.items():
            if not (rows := [result for result in results if isinstance(result, kind)]):
                continue
            # Time goes last: a row without it was never finished.
            for column, dataset in reversed([*zip(columns, self._datasets[kind], strict=True)]):
                with np.errstate(over="ignore"):
                    values = np.array([column.value_of(row) for row in rows], dataset.dtype)
                dataset.resize(len(dataset) + len(rows), axis=0)
                dataset[-len(rows) :] = values
        self._append_aux([result.aux for result in results if isinstance(result, SpectrumResult)])
        self._file.flush()

    def _append_aux(self, rows: Sequence[Mapping[str, float]]) -> None:
        names = self._aux_names
        for row in rows:
            for name in [name for name in row if name not in names][: _MOST_AUX_TRACES - len(names)]:
                names[name] = len(names)
        if len(names) > (known := len(self._aux)):
            self._aux.resize((len(names),))
            self._aux[known:] = list(names)[known:]
        self._aux_values.resize((len(self._aux_values) + len(rows), len(names)))
        if rows and names:
            self._aux_values[-len(rows) :] = [[row.get(name, np.nan) for name in names] for row in rows]

    def close(self) -> None:
        self._file.close()


class ArchiveWriter:
    """Starts a new file when the spectra's time enters a new period of the UTC clock. It never reopens one."""

    def __init__(
        self, directory: Path, instrument: str, layout: Layout, settings_json: str, rotate_seconds: float
    ) -> None:
        self._directory, self._instrument, self._layout, self._rotate_seconds = (
            directory,
            instrument,
            layout,
            rotate_seconds,
        )
        self._attributes = {"instrument": instrument, "settings": settings_json}
        self._file: _ArchiveFile | None = None
        self._period = 0
        self._model: ModelReport | None = None
        self.paths: list[Path] = []

    def write(self, results: Sequence[Result]) -> None:
        batch: list[Result] = []
        for result in results:
            period = math.floor(result.time / self._rotate_seconds)
            # An interval stays with its last spectrum.
            if self._file is None or (period != self._period and isinstance(result, SpectrumResult | ModelReport)):
                if self._file is not None:
                    self._file.append(batch)
                self._open(result.time)
                # Each file holds the model behind its first rows.
                batch = [self._model] if self._model and not isinstance(result, ModelReport) else []
                self._period = period
            if isinstance(result, ModelReport):
                self._model = result
            batch.append(result)
        if self._file is not None and batch:
            self._file.append(batch)

    def _open(self, time: float) -> None:
        self.close()
        self._directory.mkdir(parents=True, exist_ok=True)
        start = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time)
        stem = f"{self._instrument}_{start:%Y%m%dT%H%M%SZ}"
        names = (f"{stem}.h5" if k == 1 else f"{stem}_{k}.h5" for k in count(1))
        path = next(path for name in names if not (path := self._directory / name).exists())
        self._file = _ArchiveFile(path, self._layout, self._attributes)
        self.paths = [*self.paths[-999:], path]

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def abandon(self) -> None:
        """After an error: the next write starts a new file."""
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            self.close()
