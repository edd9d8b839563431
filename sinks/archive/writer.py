"""Writes results to rotated HDF5 files that netCDF readers open."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from enum import IntFlag
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tofstream.analysis.vocabulary.records import Flag, IntervalResult, Layout, ModelReport, NewPeak, SpectrumResult
from tofstream.analysis.vocabulary.version import SOFTWARE_VERSION
from tofstream.sinks.common.alerts import Alert, Record

from .growing_file import GrowingFile, append_rows
from .guest_series import CHUNK_GUESTS, CHUNK_SPECTRA, GuestSeries
from .layout import (
    ALERT_COLUMNS,
    FORMAT_VERSION,
    INTERVAL_GUEST_COLUMNS,
    MODEL_COLUMNS,
    MODEL_GUEST_COLUMNS,
    PEAK_COLUMNS,
    TEXT,
    Column,
    GuestList,
    fixed_datasets,
    interval_columns,
    spectrum_columns,
)
from .units import unit_attributes

_CHUNK_BYTES = 32_768
_MOST_AUX_TRACES = 1000
_GUEST_TABLES: dict[type, tuple[str, Sequence[Column]]] = {
    IntervalResult: ("interval_guests/", INTERVAL_GUEST_COLUMNS),
    ModelReport: ("model_guests/", MODEL_GUEST_COLUMNS),
}
_QUICKLY_GROWING = ("", "interval_guests/", "model_guests/")


class _Tables:
    def __init__(self, file: Any, layout: Layout, attributes: Mapping[str, str]) -> None:
        self._file = file
        self._rate_unit = layout.rate_unit
        file.attrs.update(
            format_version=FORMAT_VERSION, software_version=SOFTWARE_VERSION, Conventions="CF-1.10", **attributes
        )
        file.attrs["history"] = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} created by tofstream {SOFTWARE_VERSION}"
        for fixed in fixed_datasets(layout):
            is_text = isinstance(fixed.values, tuple)
            dataset = file.create_dataset(
                fixed.path, data=list(fixed.values), dtype=h5py.string_dtype() if is_text else None
            )
            self._describe(dataset, fixed.meaning, fixed.units, [fixed.along] if fixed.along else [])
        self._tables: dict[type, tuple[str, Sequence[Column]]] = {
            SpectrumResult: ("", spectrum_columns(layout)),
            IntervalResult: ("species/", interval_columns(layout)),
            ModelReport: ("model/", MODEL_COLUMNS),
            NewPeak: ("peaks/", PEAK_COLUMNS),
            Alert: ("alerts/", ALERT_COLUMNS),
        }
        self._datasets = {kind: self._create_table(*table) for kind, table in self._tables.items()}
        self._guest_datasets = {kind: self._create_table(*table) for kind, table in _GUEST_TABLES.items()}
        self.guests = self._create_guest_series()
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
            dataset.attrs.update(unit_attributes(self._rate_unit if units == "ions/s" else units))
        if not dimensions:
            dataset.make_scale(dataset.name.rpartition("/")[2])
        for axis, dimension in enumerate(dimensions):
            dataset.dims[axis].attach_scale(self._file[dimension])

    def _create_guest_series(self) -> GuestSeries:
        group = self._file.create_group("guests")
        numbers = group.create_dataset("guest", (0,), "i8", maxshape=(None,), chunks=(256,))
        self._describe(numbers, "number of a guest: its m/z when it joined, in units of 1e-4 Th", None, [])
        mz = group.create_dataset("mz", (0,), "f8", maxshape=(None,), chunks=(256,), fillvalue=np.nan)
        self._describe(mz, "mass-to-charge ratio in its first spectrum of this file", "Th", ["guests/guest"])
        for name, meaning in (
            ("rate", "area of the guest's own peak; NaN while it is not fitted"),
            ("rate_sigma", "one standard deviation of rate"),
        ):
            dataset = group.create_dataset(
                name, (0, 0), "f4", maxshape=(None, None), chunks=(CHUNK_SPECTRA, CHUNK_GUESTS), fillvalue=np.nan
            )
            self._describe(dataset, meaning, "ions/s", ["time", "guests/guest"])
        return GuestSeries(group)

    def _create_table(self, prefix: str, columns: Sequence[Column]) -> list[Any]:
        return [self._create(prefix, column, columns[0]) for column in columns]

    def _create(self, prefix: str, column: Column, first: Column) -> Any:
        shape = tuple(len(self._file[dimension]) for dimension in column.dimensions)
        dtype = h5py.string_dtype() if column.dtype == TEXT else np.dtype(column.dtype)
        row_bytes = dtype.itemsize * math.prod(shape)
        most_rows = 512 if prefix in _QUICKLY_GROWING else 16
        rows = min(max(_CHUNK_BYTES // row_bytes, 1), most_rows)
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
            attribute = "flag_masks" if issubclass(column.codes, IntFlag) else "flag_values"
            dataset.attrs[attribute] = np.array(list(column.codes), dtype)
            dataset.attrs["flag_meanings"] = " ".join(str(code.name).lower() for code in column.codes)
        return dataset

    def append(self, results: Sequence[Record]) -> None:
        by_kind: dict[type, list[Any]] = defaultdict(list)
        for result in results:
            by_kind[type(result)].append(result)
        for kind, rows in by_kind.items():
            if kind in _GUEST_TABLES:
                self._append_guest_lists(kind, rows)
            _, columns = self._tables[kind]
            with np.errstate(over="ignore"):
                for column, dataset in zip(columns, self._datasets[kind], strict=True):
                    append_rows(dataset, np.array(list(map(column.value_of, rows)), dataset.dtype))
        spectra = by_kind[SpectrumResult]
        self._append_aux([spectrum.aux for spectrum in spectra])
        self.guests.append([spectrum.guests for spectrum in spectra])

    def _append_guest_lists(self, kind: type, results: Sequence[Any]) -> None:
        """Before the results themselves are appended."""
        first_row = len(self._datasets[kind][0])
        lists = [GuestList(one.time, row, one.guests) for row, one in enumerate(results, first_row)]
        lists = [one for one in lists if one.guests.mz.size]
        if not lists:
            return
        _, columns = _GUEST_TABLES[kind]
        for column, dataset in zip(columns, self._guest_datasets[kind], strict=True):
            values = [np.broadcast_to(column.value_of(one), one.guests.mz.shape) for one in lists]
            with np.errstate(over="ignore"):
                append_rows(dataset, np.concatenate(values).astype(dataset.dtype))

    def _append_aux(self, rows: Sequence[Mapping[str, float]]) -> None:
        names = self._aux_names
        for name in dict.fromkeys(chain.from_iterable(rows)):
            if len(names) < _MOST_AUX_TRACES:
                names.setdefault(name, len(names))
        new_names = list(names)[len(self._aux) :]
        if new_names:
            append_rows(self._aux, np.array(new_names, self._aux.dtype))
        if rows:
            values = [list(map(row.get, names, repeat(np.nan))) for row in rows]
            append_rows(self._aux_values, np.array(values, np.float64))


class ArchiveWriter:
    """Starts a new file when the spectra's time enters a new period of the UTC clock, or the last has too many guests.

    It never reopens one.
    """

    def __init__(
        self, directory: Path, instrument: str, layout: Layout, settings_json: str, rotate_seconds: float, durable: bool
    ) -> None:
        self.directory = directory
        self.instrument = instrument
        self.rotate_seconds = rotate_seconds
        self._layout = layout
        self._durable = durable
        self._attributes = {
            "title": f"Fitted time-of-flight mass spectra of {instrument}",
            "instrument": instrument,
            "settings": settings_json,
        }
        self._file: GrowingFile | None = None
        self._tables: _Tables
        self._period = 0
        self._model: ModelReport | None = None
        self._model_in_file: ModelReport | None = None
        self.paths: list[Path] = []

    def is_writing(self, path: Path) -> bool:
        """Whether this is the open file. Any thread may ask: a file is the open one before it has its name."""
        file = self._file
        return file is not None and file.path.name == path.name

    def write(self, records: Iterable[Record]) -> None:
        """Writes and commits them, in order."""
        self.drain(deque(records))

    def drain(self, waiting: deque[Record]) -> None:
        """Takes each record from `waiting` once it is on disk. After an OSError, the next call starts a new file."""
        try:
            while waiting:
                for _ in range(self._write_into_one_file(waiting)):
                    waiting.popleft()
        except OSError:
            self.close()
            raise

    def _write_into_one_file(self, records: deque[Record]) -> int:
        batch: list[Record] = []
        taken = 0
        model = self._model
        for record in records:
            if isinstance(record, ModelReport):
                model = record
            else:
                if self._needs_new_file(record):
                    if batch:
                        break
                    self._open(record.time)
                # Each file holds the models behind its rows.
                if model is not None and model is not self._model_in_file and isinstance(record, SpectrumResult):
                    batch.append(model)
                    self._model_in_file = model
                batch.append(record)
            taken += 1
        if batch and self._file is not None:
            self._tables.append(batch)
            self._file.commit()
        self._model = model
        return taken

    def _period_of(self, time: float) -> int:
        return math.floor(time / self.rotate_seconds)

    def _needs_new_file(self, record: Record) -> bool:
        """Other records stay with the last spectrum, and so does a straggler."""
        if self._file is None:
            return True
        is_due = self._period_of(record.time) != self._period or self._tables.guests.is_crowded
        return is_due and isinstance(record, SpectrumResult) and Flag.OUT_OF_ORDER not in record.flags

    def _open(self, time: float) -> None:
        self.close()
        self._file = GrowingFile(self.directory, self.instrument, time, self._durable)
        self._tables = _Tables(self._file.root, self._layout, self._attributes)
        self._file.commit()
        self._period = self._period_of(time)
        self._model_in_file = None
        self.paths = [*self.paths[-999:], self._file.path]

    def close(self) -> None:
        """Ends the open file. A later record starts another."""
        file = self._file
        self._file = None
        if file is not None:
            file.close()
