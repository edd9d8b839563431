"""Spectra from a running TofDaq recorder, through the vendor's DLL. Only functions that read are called."""

import ctypes
import logging
import threading
from collections.abc import Iterator
from ctypes import byref, c_bool, c_char, c_double, c_float, c_int32, c_int64, c_uint32, c_uint64
from pathlib import Path
from typing import Any

import numpy as np

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.analysis.vocabulary.records import Spectrum, ions_per_millivolt
from tofstream.sources.stream.wire import MOST_BINS
from tofstream.sources.times import unix_from_filetime
from tofstream.sources.vendor_values import plausible_hint

log = logging.getLogger(__name__)

_NOT_RUNNING, _SUCCESS, _TIMEOUT, _VALUE_ADJUSTED = 0, 4, 8, 9
_WAIT_MILLISECONDS = 200
_NAME_BYTES, _MOST_SOURCES, _MOST_TRACES = 256, 256, 4096
_FUNCTIONS = (
    *("WaitForNewData", "GetDescriptor", "GetTofSpectrumFromShMem", "GetBufTimeFromShMem"),
    *("InitializeDll", "CleanupDll", "SaturationWarning"),
    *("GetRegUserDataSources", "GetRegUserDataDesc", "ReadRegUserData"),
)
_NEEDED_FUNCTIONS = _FUNCTIONS[:4]


def _integers(names: str) -> list[tuple[str, Any]]:
    return [(name, c_int32) for name in names.split()]


class _Descriptor(ctypes.Structure):
    """TSharedMemoryDesc. Sources disagree about what follows TimeZero, so that is only given room."""

    _fields_ = (
        *_integers("samples raw_samples peaks waveforms segments blocks memories bufs writes runs"),
        *_integers("i_waveform i_segment i_block i_memory i_buf i_write i_run"),
        *_integers("bufs_recorded bufs_processed bufs_written overall_bufs all_memories memories_processed"),
        ("raw_data_counts", c_uint32 * 8),
        ("sample_interval", c_float),
        *_integers("tof_period_ns cubes"),
        ("block_times", c_int64 * 3),
        ("single_ion_signal", c_float * 2),
        *_integers("calibration_mode second_mode parameter_count second_count"),
        ("parameters", c_double * 16),
        ("unused", c_char * (1248 - 312)),
        ("time_zero", c_uint64),
        ("room", c_char * 4096),
    )

    @property
    def run(self) -> str:
        """The same for a bridge that starts again."""
        return f"tofdaq-{self.time_zero}-{self.i_run}"

    @property
    def oldest_buf(self) -> int:
        """With several memories, the oldest slot is being summed into."""
        return int(max(self.bufs_processed - max(self.bufs - (self.memories > 1), 1), 0))


def _texts(buffer: Any, count: int) -> list[str]:
    raw = bytes(buffer)
    return [raw[k * _NAME_BYTES :][:_NAME_BYTES].partition(b"\0")[0].decode("latin-1").strip() for k in range(count)]


class TofDaq:
    def __init__(self, library: str) -> None:
        try:
            self._dll = ctypes.CDLL(str(Path(library).absolute()) if Path(library).exists() else library)
        except OSError as error:
            raise UserError(
                f"{library}: cannot be loaded ({error}); give --dll the path of TofDaqDll.dll, on the recorder's PC"
            ) from None
        self._functions = {name: getattr(self._dll, f"_Tw{name}", None) for name in _FUNCTIONS}
        if missing := [name for name in _NEEDED_FUNCTIONS if self._functions[name] is None]:
            raise UserError(f"{library}: has no function _Tw{missing[0]}; give --dll the path of TofDaqDll.dll")
        self._complaint = ""
        self._labels: dict[tuple[str, int], list[str]] = {}

    def _call(self, name: str, *arguments: Any) -> int:
        function = self._functions[name]
        return _NOT_RUNNING if function is None else int(function(*arguments))

    def _complain(self, complaint: str) -> None:
        if complaint and complaint != self._complaint:
            log.warning("%s", complaint)
        self._complaint = complaint

    def spectra(self, stop: threading.Event) -> Iterator[Spectrum]:
        """A buf that was overwritten before it was read leaves a gap in `seq`."""
        pointers, run, next_buf = (ctypes.c_void_p * 32)(), "", 0
        self._call("InitializeDll")
        try:
            while not stop.is_set():
                now = _Descriptor()
                code = self._call("WaitForNewData", _WAIT_MILLISECONDS, byref(now), byref(pointers), c_bool(True))
                # The event may have fired while we were reading.
                missed_event = code == _TIMEOUT and self._call("GetDescriptor", byref(now)) == _SUCCESS
                if code != _SUCCESS and not (missed_event and now.run == run):
                    if code == _NOT_RUNNING:
                        self._complain("the TofDaq recorder is not running; waiting for it")
                    stop.wait(0.01 if code == _TIMEOUT else 0.5)
                    continue
                if now.run != run or now.bufs_processed < next_buf:
                    run, next_buf, self._labels = now.run, 0, {}
                    log.info("run %s", run)
                elif now.oldest_buf > next_buf:
                    log.warning("%d bufs were overwritten before they were read", now.oldest_buf - next_buf)
                if bufs := range(max(next_buf, now.oldest_buf), now.bufs_processed):
                    yield from self._read_bufs(now, bufs)
                    next_buf = bufs.stop
                else:
                    stop.wait(0.002)
        finally:
            self._call("CleanupDll")

    def _read_bufs(self, now: _Descriptor, bufs: range) -> list[Spectrum]:
        extractions = now.waveforms * max(now.blocks, 1) * max(now.memories, 1) * max(now.cubes, 1)
        duration, segments = 1e-9 * now.tof_period_ns * extractions, max(now.segments, 1)
        if not (0 < now.samples <= MOST_BINS and now.samples * segments <= 10 * MOST_BINS and now.bufs > 0 < duration):
            self._complain("the recorder's description of its data makes no sense; check the DLL's version")
            return []
        # The DLL gives its bool in the lowest byte alone.
        aux, saturated = self._traces(), bool(self._call("SaturationWarning") & 0xFF)
        bin_width, single_ion = float(f"{now.sample_interval:.7g}") or None, now.single_ion_signal[0]
        spectra = []
        for number in bufs:
            (write, buf), seconds, after = divmod(number, now.bufs), c_double(), _Descriptor()
            samples = np.zeros((segments, now.samples), np.float32)
            if self._call("GetDescriptor", byref(after)) != _SUCCESS or after.run != now.run:
                break  # the next run's spectra may be longer than our array
            codes = (
                self._call("GetTofSpectrumFromShMem", samples.ctypes.data_as(ctypes.c_void_p), -1, -1, buf, c_bool()),
                self._call("GetBufTimeFromShMem", byref(seconds), buf, write),
                self._call("GetDescriptor", byref(after)),
            )
            if any(code != _SUCCESS for code in codes):
                self._complain(f"the recorder gives no spectra (codes {codes}); set its ProcessingLevel to 4 or more")
                continue
            self._complain("")
            if after.run != now.run or number < after.oldest_buf:
                continue
            spectra += [
                Spectrum(
                    run=now.run,
                    seq=number * segments + segment,
                    time=unix_from_filetime(now.time_zero) + seconds.value + segment * duration,
                    duration=duration,
                    samples=samples[segment],
                    scale=ions_per_millivolt(bin_width, single_ion),
                    hint=plausible_hint(now.calibration_mode, now.parameters[: max(now.parameter_count, 0)]),
                    bin_width=bin_width,
                    extractions=extractions,
                    aux=aux,
                    saturated=saturated,
                )
                for segment in range(segments)
            ]
        return spectra

    def _traces(self) -> dict[str, float]:
        """As they read now, named as in the recorder's files."""
        count, names = c_int32(_MOST_SOURCES), (c_char * (_NAME_BYTES * _MOST_SOURCES))()
        sizes, kinds = (c_int32 * _MOST_SOURCES)(), (c_int32 * _MOST_SOURCES)()
        if self._call("GetRegUserDataSources", byref(count), names, sizes, kinds) not in (_SUCCESS, _VALUE_ADJUSTED):
            return {}
        traces: dict[str, float] = {}
        for source, size in zip(_texts(names, min(count.value, _MOST_SOURCES)), sizes, strict=False):
            if not source or not 0 < size <= _MOST_TRACES:
                continue
            name, values = source.encode("latin-1"), (c_double * size)()
            if (source, size) not in self._labels:
                labels = (c_char * (_NAME_BYTES * size))()
                self._call("GetRegUserDataDesc", name, byref(c_int32(size)), labels)
                self._labels[source, size] = [
                    f"{source.strip('/')}/{label or k}"[:300] for k, label in enumerate(_texts(labels, size))
                ]
            if self._call("ReadRegUserData", name, size, values) == _SUCCESS:
                traces.update(zip(self._labels[source, size], values, strict=True))
        return traces
