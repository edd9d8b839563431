"""Spectra from an Ionicon IoniTOF HDF5 file. The layout is known from other readers, not from a real file."""

from functools import cached_property
from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.formats import SECONDS_FROM_1904_TO_1970
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats, Spectrum
from tofstream.sources.ptr_tables import PtrTables, Table
from tofstream.sources.vendor_values import positive_pairs

from .hdf5_file import Hdf5File, number, text
from .read_ahead import ReadAhead
from .written_rows import note_on_rebuilt, notes_on_unstamped, rows_up_to_last_signal

_YEAR_2100 = 4_102_444_800


class IoniconFile(Hdf5File):
    """One spectrum for each cycle that was written, with samples in counts per second."""

    def _describe(self) -> None:
        root = self._file
        intensities = root.get("SPECdata/Intensities")
        if intensities is None or not intensities.size:
            raise UserError(f"{self.path}: holds no raw spectra (SPECdata/Intensities); record with spectra saved")
        self._data = ReadAhead(intensities)
        cycles, self.bins = map(int, self._data.shape)
        if self._reading.tof != 1:
            raise UserError(f"{self.path}: an Ionicon file has no second ToF; leave out source.tof and --tof")
        self._describe_times(cycles)
        self._bin_width = 1e-12 * number(root, "Timebin width (ps)") or None
        period = 1e-9 * number(root, "Pulsing Period (ns)")
        extractions = round(self._duration / period) if period else 0
        self._extractions = extractions or None
        groups = dict(root.get("AddTraces", {}))
        if "PTR-Reaction" in root:
            groups.setdefault("PTR-Reaction", root["PTR-Reaction"])
        self._traces = [
            (_trace_names(name, group["Info"]), ReadAhead(group["Data"]))
            for name, group in groups.items()
            if "Data" in group and "Info" in group and group["Data"].ndim == 2
        ]
        calibrations = root.get("CALdata/Spectrum")
        self._calibrations = ReadAhead(calibrations) if calibrations is not None and calibrations.ndim == 2 else None
        self._tables = PtrTables(self._read_tables("PTR-Transmission"), self._read_tables("PTR-PrimaryIons"))
        self.notes += self._tables.doubts(self._aux(int(self._cycles[0])))
        self.notes.append("its intensities are taken as counts per second, which no real file has confirmed")

    def _describe_times(self, cycles: int) -> None:
        root = self._file
        ends = root["SPECdata/Times"][:cycles, 2].astype(np.float64) - SECONDS_FROM_1904_TO_1970
        # Cycles that were never written have no time.
        self._cycles = np.flatnonzero((ends > 0) & (ends < _YEAR_2100))
        steps = np.diff(ends[self._cycles])
        self._duration = 1e-3 * number(root, "Single Spec Duration (ms)")
        if not self._duration and steps.size:
            self._duration = float(np.median(steps))
        if not self._duration > 0:
            raise ValueError("it does not say how long a spectrum lasts")
        if steps.any():
            self.notes += notes_on_unstamped(self._cycles, cycles, self._data.__getitem__)
        else:
            stamped = self._cycles[:1]
            first_end = ends[stamped[0]] - stamped[0] * self._duration if stamped.size else self._first_end()
            ends = first_end + self._duration * np.arange(cycles)
            self._cycles = rows_up_to_last_signal(cycles, self._data.__getitem__)
            if self._cycles.size > 1 or not stamped.size:
                self.notes.append(note_on_rebuilt(self._duration))
        self._starts = ends - self._duration
        self.start_time = float(self._starts[self._cycles[0]])
        self.end_time = float(ends[self._cycles[-1]])

    def _first_end(self) -> float:
        """In Unix seconds, for a file whose cycles have no times."""
        created = number(self._file, "FileCreatedTime_UTC") - SECONDS_FROM_1904_TO_1970
        if 0 < created < _YEAR_2100:
            self.notes.append("its start is taken to be the time at which it was created")
            return created + self._duration
        self.notes.append("it has no start time; its times count from 1970-01-01")
        return self._duration

    def _read_tables(self, name: str) -> list[Table | None]:
        """One that has no name is not in use."""
        group = self._file.get(name)
        if group is None or "Masses_Factors" not in group:
            return []
        tables = zip(group["Descriptions"][...], group["Masses_Factors"][...], strict=False)
        return [positive_pairs(table.T) if text(description) else None for description, table in tables]

    def _aux(self, cycle: int) -> dict[str, float]:
        traces = ((names, data[cycle].tolist()) for names, data in self._traces if cycle < len(data))
        return {name: value for names, values in traces for name, value in zip(names, values, strict=False)}

    def _hint(self, cycle: int) -> CalibrationHint | None:
        """That cycle's own parameters, or else the file's."""
        if self._calibrations is not None and cycle < len(self._calibrations):
            parameters = self._calibrations[cycle][:2].astype(np.float64).tolist()
            if parameters[0] > 0:
                return CalibrationHint(0, tuple(parameters))
        return self._mapped_hint

    @cached_property
    def _mapped_hint(self) -> CalibrationHint | None:
        """A fit to the file's pairs of m/z and bin."""
        mapping = self._file.get("CALdata/Mapping")
        if mapping is None or mapping.ndim != 2:
            return None
        points = positive_pairs(mapping[...])
        if points is None or len(points) < 2:
            return None
        mz, bins = np.transpose(points)
        return CalibrationHint(0, tuple(np.polyfit(np.sqrt(mz), bins, 1).tolist()))

    @property
    def middle_times(self) -> Floats:
        return np.asarray(self._starts[self._cycles] + self._duration / 2)

    def _spectrum(self, row: int) -> Spectrum:
        cycle = int(self._cycles[row])
        aux = self._aux(cycle)
        return Spectrum(
            run=self._run,
            seq=row,
            time=float(self._starts[cycle]),
            duration=self._duration,
            samples=self._data[cycle].astype(np.float32, copy=False),
            scale=self._duration,
            hint=self._hint(cycle),
            bin_width=self._bin_width,
            extractions=self._extractions,
            aux=aux,
            transmission=self._tables.active_transmission(aux),
            primary_ions=self._tables.active_primary_ions(aux),
        )


def _trace_names(group: str, info: Any) -> list[str]:
    return [f"AddTraces/{group}/{text(name)}" for name in (info[0] if info.ndim == 2 else info[...])]
