"""Spectra from a Tofwerk TofDaq HDF5 file, one at a time."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Floats, ParticleTiming, Spectrum, ions_per_millivolt
from tofstream.sources.ptr_tables import PtrTables
from tofstream.sources.stream.wire import fits_ptof
from tofstream.sources.times import unix_from_filetime
from tofstream.sources.vendor_values import positive_pairs

from .event_list import EventList
from .hdf5_file import Hdf5File, number, text
from .read_ahead import ReadAhead
from .tofwerk_axis import Axis
from .written_rows import note_on_rebuilt, notes_on_unstamped, rows_up_to_last_signal

_LONGEST_RUN_SECONDS = 1e9


class TofwerkFile(Hdf5File):
    """The recorder stores (writes, bufs, segments, bins), in mV.

    Each segment of a written buf is one spectrum, unless the buf co-adds several passes through its segments. They are
    then steps after a trigger, which all span the whole buf, and the buf is one spectrum.
    """

    @property
    def middle_times(self) -> Floats:
        buf_starts = self._time_zero + self._buf_times[self._written, None]
        starts = buf_starts + self._duration * np.arange(self._spectra_per_buf)
        return np.asarray(starts.ravel() + self._duration / 2)

    @property
    def start_time(self) -> float:
        return self._time_zero + float(self._buf_times[self._written[0]])

    @property
    def end_time(self) -> float:
        return self._time_zero + float(self._buf_times[self._written[-1]]) + self._spectra_per_buf * self._duration

    @property
    def bins(self) -> int:
        return self._axis.bins

    def _spectrum(self, row: int) -> Spectrum:
        place, segment = divmod(row, self._spectra_per_buf)
        buf_number = int(self._written[place])
        write, buf = divmod(buf_number, self._bufs)
        aux = self._aux(write, buf)
        transmission = self._tables.active_transmission(aux)
        # A buf may have summed another number of memories than the file's usual one.
        share = self._per_buf("NbrMemories", write, buf) / self._memories or 1.0
        return Spectrum(
            run=self._run,
            seq=row,
            time=self._time_zero + float(self._buf_times[buf_number]) + segment * self._duration,
            duration=self._duration * share,
            samples=self._samples(write, buf, segment),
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
            particle_timing=self._particle_timing,
        )

    def _aux(self, write: int, buf: int) -> dict[str, float]:
        aux: dict[str, float] = {}
        for names, data in self._traces:
            if write < len(data):
                readings = data[write, buf] if data.ndim == 3 else data[write]
                aux.update(zip(names, readings.tolist(), strict=False))
        return aux

    def _per_buf(self, name: str, write: int, buf: int) -> float:
        data = self._per_buf_tables.get(name)
        return float(data[write, buf]) if data is not None and write < len(data) else 0.0

    def _samples(self, write: int, buf: int, segment: int) -> NDArray[np.float32]:
        if self._spectra_per_buf == self._segments:
            return self._axis.spread(self._data[write, buf, segment])
        steps = self._data[write, buf]
        return self._axis.spread(steps if self._particle_timing else steps.sum(axis=0, dtype=np.float64))

    def _describe(self) -> None:
        root = self._file
        spectra = self._chosen_analyser()
        first = root.get("FullSpectra", spectra)
        # Both analysers share a digitizer, but each has its own detector.
        self._bin_width = number(spectra, "SampleInterval") or number(first, "SampleInterval") or None
        self._scale = ions_per_millivolt(self._bin_width, number(spectra, "Single Ion Signal"))
        self._data: ReadAhead | EventList
        if "TofData" in spectra and spectra["TofData"].size:
            self._data = ReadAhead(spectra["TofData"])
        elif "EventList" in spectra and spectra["EventList"].size:
            self._data = EventList(root, spectra, self._bin_width, self._scale)
            self._scale = self._data.scale
        else:
            raise self._no_spectra(spectra.name.lstrip("/"))
        writes, self._bufs, self._segments, columns = map(int, self._data.shape)
        per_buf = {name: spectra.get(name, first.get(name)) for name in ("NbrMemories", "SaturationWarning")}
        self._per_buf_tables = {
            name: ReadAhead(data) for name, data in per_buf.items() if data is not None and data.ndim == 2
        }
        self._axis = Axis(spectra, columns)
        if self._axis.recorded:
            self.notes.append("its mass axis is cropped; ions outside it are not measured")

        self._tables = _ptr_tables(root)
        # The file states one polarity, which we take for the first analyser's.
        mode = text(root.attrs.get("IonMode", b"")).lower() if self._reading.tof == 1 else ""
        self._polarity = {"positive": "+", "negative": "-"}.get(mode)
        self._memories = number(root, "NbrMemories") or 1
        waveforms = number(root, "NbrWaveforms")
        period = 1e-9 * number(root.get("TimingData"), "TofPeriod")
        passes = (number(root, "NbrBlocks") or 1) * self._memories * (number(root, "NbrCubes") or 1)
        self._describe_segments(passes > 1, waveforms * period)
        self._extractions = waveforms * passes * (self._segments // self._spectra_per_buf)
        self._describe_times(writes * self._bufs, self._extractions * period)
        self._leave_out_copies()
        self._traces = _auxiliary_traces(root)
        self.notes += self._tables.doubts(self._aux(0, 0))

    def _no_spectra(self, group: str) -> UserError:
        return UserError(f"{self.path}: holds no raw spectra ({group}/TofData); record with full spectra saved")

    def _chosen_analyser(self) -> Any:
        root = self._file
        if self._reading.tof == 2:
            if "FullSpectra2" not in root:
                raise UserError(f"{self.path}: has no second ToF (FullSpectra2); leave out source.tof and --tof")
            return root["FullSpectra2"]
        if "FullSpectra" not in root:
            raise self._no_spectra("FullSpectra")
        if "FullSpectra2" in root:
            self.notes.append("only the first of its two mass analysers is read; source.tof or --tof chooses")
        return root["FullSpectra"]

    def _describe_segments(self, are_co_added: bool, step_seconds: float) -> None:
        steps = self._segments
        self._spectra_per_buf = 1 if are_co_added else steps
        self._particle_timing: ParticleTiming | None = None
        if self._spectra_per_buf == steps:
            return
        words = f"its {steps} segments are steps after a trigger"
        if not self._reading.ptof:
            self.notes.append(f"{words}, and are summed into one spectrum; for PToF, see source.ptof or --ptof")
        elif not fits_ptof(steps, step_seconds, self.bins):
            self.notes.append(f"{words}, but their number or length does not suit PToF, so they are summed")
        else:
            delay_seconds = self._reading.ptof_delay_seconds
            self._particle_timing = ParticleTiming(delay_seconds + step_seconds / 2, step_seconds)
            self.notes.append(
                f"{words}, and are read as PToF steps of {1e6 * step_seconds:g} µs, which begin"
                f" {1e6 * delay_seconds:g} µs after the middle of the chopper's opening; see source.ptof_delay"
            )

    def _describe_times(self, slots: int, duration: float) -> None:
        stamps = self._file.get("TimingData/BufTimes")
        times = np.zeros(0) if stamps is None else np.ravel(stamps[...])[:slots].astype(np.float64)
        if (np.abs(times) >= _LONGEST_RUN_SECONDS).any():
            raise ValueError("TimingData/BufTimes holds an absurd time")
        # An aborted run leaves bufs that were never written; their time reads zero or NaN. The first one's is zero.
        is_stamped = np.isfinite(times) & (times != 0)
        is_stamped[np.flatnonzero(times > 0).max(initial=0) + 1 :] = False
        is_stamped[:1] = np.isfinite(times[:1])
        self._written = np.flatnonzero(is_stamped)
        steps = np.diff(times[self._written]) / np.diff(self._written)
        if not duration > 0:
            duration = float(np.median(steps[steps > 0])) / self._spectra_per_buf if (steps > 0).any() else 0.0
            if not duration:
                duration = 1.0
                self.notes.append("it does not say how long a spectrum lasts; 1 s is assumed")
        self._duration = duration
        self._buf_times = times
        if steps.any():
            self.notes += notes_on_unstamped(self._written, slots, self._buf_data)
        else:
            first_seconds = times[0] if is_stamped[:1].any() else 0.0
            self._buf_times = first_seconds + np.arange(slots) * self._spectra_per_buf * duration
            self._written = rows_up_to_last_signal(slots, self._buf_data)
            if self._written.size > 1:
                self.notes.append(note_on_rebuilt(duration))
        time_zero = _time_zero(self._file)
        if time_zero is None:
            self.notes.append("it has no start time; its times count from 1970-01-01")
        self._time_zero = time_zero or 0.0

    def _buf_data(self, buf_number: int) -> Any:
        return self._data[divmod(buf_number, self._bufs)]

    def _leave_out_copies(self) -> None:
        """Some tools that crop a file drop its attributes, and fill its last write with its first spectra again."""
        count = int(self._written[-1]) + 1
        if len(self._file.attrs) or count < 3:
            return
        first = self._buf_data(0)
        if not first.any():
            return

        def is_same(one: int, other: int) -> bool:
            return np.array_equal(self._buf_data(one), self._buf_data(other), equal_nan=True)

        for start in range(max(count - self._bufs, 2, int(self._written[0]) + 1), count):
            if all(is_same(start + k, k) for k in range(count - start)):
                if not is_same(start - 1, 0):
                    self._written = self._written[self._written < start]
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


def _auxiliary_traces(root: Any) -> list[tuple[list[str], ReadAhead]]:
    """Each TwData table with the names of its columns, as `group/name`."""
    traces = []

    def visit(path: str, node: Any) -> None:
        if isinstance(node, h5py.Group) and "TwData" in node and "TwInfo" in node and node["TwData"].ndim in (2, 3):
            names = [text(name) for name in np.ravel(node["TwInfo"][...])]
            # The vendor's own results are no readings of the instrument.
            if path != "PTR-Concentration":
                traces.append(([f"{path}/{name}" for name in names], ReadAhead(node["TwData"])))

    root.visititems(visit)
    return traces
