"""Spectra from a Tofwerk TofDaq HDF5 file, one at a time."""

from typing import Any

import h5py
import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats, Spectrum, ions_per_millivolt
from tofstream.sources.ptr_tables import PtrTables
from tofstream.sources.times import unix_from_filetime
from tofstream.sources.vendor_values import positive_pairs

from .event_list import EventList
from .hdf5_file import Hdf5File, number, text
from .tofwerk_axis import Axis

_LONGEST_RUN_SECONDS = 1e9


class TofwerkFile(Hdf5File):
    """The recorder stores (writes, bufs, segments, bins). Each segment of a written buf is one spectrum, in mV."""

    @property
    def middle_times(self) -> Floats:
        buf_starts = self._time_zero + self._buf_times[: self._written_bufs, None]
        starts = buf_starts + self._duration * np.arange(self._segments)
        return np.asarray(starts.ravel() + self._duration / 2)

    @property
    def start_time(self) -> float:
        return self._time_zero + float(self._buf_times[0])

    @property
    def end_time(self) -> float:
        return self._time_zero + float(self._buf_times[self._written_bufs - 1]) + self._segments * self._duration

    @property
    def bins(self) -> int:
        return self._axis.bins

    def _spectrum(self, row: int) -> Spectrum:
        buf_number, segment = divmod(row, self._segments)
        write, buf = divmod(buf_number, self._bufs)
        aux = self._aux(write, buf)
        transmission = self._tables.active_transmission(aux)
        # A buf may have summed another number of memories than the file's usual one.
        share = self._per_buf("NbrMemories", write, buf) / self._memories or 1.0
        return Spectrum(
            run=self.path.stem,
            seq=row,
            time=self._time_zero + float(self._buf_times[buf_number]) + segment * self._duration,
            duration=self._duration * share,
            samples=self._axis.spread(self._data[write, buf, segment]),
            scale=self._scale,
            hint=self._axis.hint(write),
            bin_width=self._bin_width,
            extractions=round(self._extractions * share) or None,
            polarity=self._polarity,
            aux=aux,
            transmission=transmission,
            interpolation="pchip" if transmission else None,  # as the Ionicon program that writes these tables does
            primary_ions=self._tables.active_primary_ions(aux),
            recorded=self._axis.recorded,
            saturated=bool(self._per_buf("SaturationWarning", write, buf)),
        )

    def _aux(self, write: int, buf: int) -> dict[str, float]:
        aux: dict[str, float] = {}
        for names, data in self._traces:
            if write < len(data):
                readings = data[write, buf] if data.ndim == 3 else data[write]
                aux.update(zip(names, readings.tolist(), strict=False))
        return aux

    def _per_buf(self, name: str, write: int, buf: int) -> float:
        data = self._per_buf_tables[name]
        return float(data[write, buf]) if data is not None and data.ndim == 2 and write < len(data) else 0.0

    def _describe(self) -> None:
        root = self._file
        self._data = root.get("FullSpectra/TofData")
        if (self._data is None or not self._data.size) and "FullSpectra/EventList" in root:
            self._data = EventList(root)
        if self._data is None or not self._data.size:
            raise UserError(f"{self.path}: holds no raw spectra (FullSpectra/TofData); record with full spectra saved")
        writes, self._bufs, self._segments, columns = map(int, self._data.shape)
        spectra = root["FullSpectra"]
        self._per_buf_tables = {name: spectra.get(name) for name in ("NbrMemories", "SaturationWarning")}
        self._axis = Axis(spectra, columns)
        if self._axis.recorded:
            self.notes.append("its mass axis is cropped; ions outside it are not measured")
        if "FullSpectra2" in root:
            self.notes.append("only the first of its two mass analysers is read")

        self._bin_width = number(spectra, "SampleInterval") or None
        single_ion = number(spectra, "Single Ion Signal")
        self._scale = ions_per_millivolt(self._bin_width, single_ion)
        self._tables = _ptr_tables(root)
        self._polarity = {"positive": "+", "negative": "-"}.get(text(root.attrs.get("IonMode", b"")).lower())
        self._memories = number(root, "NbrMemories") or 1
        waveforms = number(root, "NbrWaveforms")
        period = 1e-9 * number(root.get("TimingData"), "TofPeriod")
        self._extractions = (
            waveforms * (number(root, "NbrBlocks") or 1) * self._memories * (number(root, "NbrCubes") or 1)
        )
        self._describe_times(writes * self._bufs, self._extractions * period)
        self._leave_out_copies()
        self._traces = _auxiliary_traces(root)
        self.notes += self._tables.doubts(self._aux(0, 0))

    def _describe_times(self, slots: int, duration: float) -> None:
        stamps = self._file.get("TimingData/BufTimes")
        times = np.zeros(0) if stamps is None else np.ravel(stamps[...])[:slots].astype(np.float64)
        if not (np.abs(times) < _LONGEST_RUN_SECONDS).all():
            raise ValueError("TimingData/BufTimes holds a time that is no number, or absurd")
        # An aborted run leaves bufs that were never written; their time reads zero.
        stamped = np.flatnonzero(times > 0)
        if stamped.size:
            self._written_bufs = int(stamped[-1]) + 1
        elif times.size:
            self._written_bufs = 1
        else:
            self._written_bufs = slots
            while self._written_bufs > 1 and not self._buf_data(self._written_bufs - 1).any():
                self._written_bufs -= 1
        if not duration > 0:
            steps = np.diff(times[: self._written_bufs])
            duration = float(np.median(steps[steps > 0])) / self._segments if (steps > 0).any() else 0.0
            if not duration:
                duration = 1.0
                self.notes.append("it does not say how long a spectrum lasts; 1 s is assumed")
        self._duration = duration
        self._buf_times = times if times.size else np.arange(slots) * self._segments * duration
        time_zero = _time_zero(self._file)
        if time_zero is None:
            self.notes.append("it has no start time; its times count from 1970-01-01")
        self._time_zero = time_zero or 0.0

    def _buf_data(self, buf_number: int) -> Any:
        return self._data[divmod(buf_number, self._bufs)]

    def _leave_out_copies(self) -> None:
        """Some tools that crop a file drop its attributes, and fill its last write with its first spectra again."""
        if len(self._file.attrs) or self._written_bufs < 3:
            return
        first = self._buf_data(0)
        if not first.any():
            return
        count = self._written_bufs
        for start in range(max(count - self._bufs, 2), count):
            if all(np.array_equal(self._buf_data(start + k), self._buf_data(k)) for k in range(count - start)):
                if not np.array_equal(self._buf_data(start - 1), first):
                    self._written_bufs = start
                    self.notes.append(f"its last {count - start} spectra are copies of its first, and are left out")
                return


def _ptr_tables(root: Any) -> PtrTables:
    """There is one transmission. Each column of the primary ions is a table, with m/z and factor in turn."""
    transmission = root.get("PTR-Transmission/Data")
    primary_ions = root.get("PTR-PrimaryIonSettings/Data")
    columns = [] if primary_ions is None or primary_ions.ndim != 2 else primary_ions[...].T
    return PtrTables(
        transmissions=[] if transmission is None else [positive_pairs(transmission[...])],
        primary_ions=[positive_pairs(column[: column.size // 2 * 2].reshape(-1, 2)) for column in columns],
    )


def _time_zero(root: Any) -> float | None:
    """Unix seconds, from the attribute or else from the first entry of the log."""
    timing = root.get("TimingData")
    log = root.get("AcquisitionLog/Log")
    stamps = []
    if timing is not None and "AcquisitionTimeZero" in timing.attrs:
        stamps.append(np.ravel(timing.attrs["AcquisitionTimeZero"]))
    if log is not None and len(log) and "timestamp" in (log.dtype.names or ()):
        stamps.append(np.ravel(log[:1]["timestamp"]))
    for stamp in stamps:
        if stamp.dtype.names:
            stamp = np.array(stamp[0].tolist())
        if stamp.size == 2:  # two 32-bit halves, in either order
            low, high = (int(half) & 0xFFFFFFFF for half in stamp)
            readings = [high << 32 | low, low << 32 | high]
        elif stamp.dtype.kind == "f":  # a rewritten file may hold the integer's bits as a float
            readings = [int(np.nan_to_num(stamp[0])), int(stamp.astype(np.float64).view(np.uint64)[0])]
        else:
            readings = [int(stamp[0])]
        for filetime in readings:
            seconds = unix_from_filetime(filetime)
            if 6e8 < seconds < 4e9:  # the years 1989 to 2096
                return seconds
    return None


def _auxiliary_traces(root: Any) -> list[tuple[list[str], Any]]:
    """Each TwData table with the names of its columns, as `group/name`."""
    traces = []

    def visit(path: str, node: Any) -> None:
        if isinstance(node, h5py.Group) and "TwData" in node and "TwInfo" in node and node["TwData"].ndim in (2, 3):
            names = [text(name) for name in np.ravel(node["TwInfo"][...])]
            # The vendor's own results are no readings of the instrument.
            if path != "PTR-Concentration":
                traces.append(([f"{path}/{name}" for name in names], node["TwData"]))

    root.visititems(visit)
    return traces
