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

_NOT_RUNNING = 0
_SUCCESS = 4
_TIMEOUT = 8
_VALUE_ADJUSTED = 9
_WAIT_MILLISECONDS = 200
_NAME_BYTES = 256
_MOST_SOURCES = 256
_MOST_TRACES = 4096
_NEEDED_FUNCTIONS = ("WaitForNewData", "GetDescriptor", "GetTofSpectrumFromShMem", "GetBufTimeFromShMem")
_OPTIONAL_FUNCTIONS = (
    "InitializeDll",
    "CleanupDll",
    "SaturationWarning",
    "GetRegUserDataSources",
    "GetRegUserDataDesc",
    "ReadRegUserData",
)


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
        readable = self.bufs - 1 if self.memories > 1 else self.bufs
        return int(max(self.bufs_processed - max(readable, 1), 0))


def _texts(buffer: Any, count: int) -> list[str]:
    raw = bytes(buffer)
    return [raw[k * _NAME_BYTES :][:_NAME_BYTES].partition(b"\0")[0].decode("latin-1").strip() for k in range(count)]


class TofDaq:
    """The recorder on this PC. `library` is the path or the name of its DLL."""

    def __init__(self, library: str) -> None:
        try:
            self._dll = ctypes.CDLL(str(Path(library).absolute()) if Path(library).exists() else library)
        except OSError as error:
            raise UserError(
                f"{library}: cannot be loaded ({error}); give --dll the path of TofDaqDll.dll, on the recorder's PC"
            ) from None
        self._functions = {
            name: getattr(self._dll, f"_Tw{name}", None) for name in _NEEDED_FUNCTIONS + _OPTIONAL_FUNCTIONS
        }
        missing = [name for name in _NEEDED_FUNCTIONS if self._functions[name] is None]
        if missing:
            raise UserError(f"{library}: has no function _Tw{missing[0]}; give --dll the path of TofDaqDll.dll")
        self._complaint = ""
        self._labels: dict[tuple[str, int], list[str]] = {}
        self._warned: set[str] = set()

    def _call(self, name: str, *arguments: Any) -> int:
        function = self._functions[name]
        return _NOT_RUNNING if function is None else int(function(*arguments))

    def _complain(self, complaint: str) -> None:
        if complaint and complaint != self._complaint:
            log.warning("%s", complaint)
        self._complaint = complaint

    def spectra(self, stop: threading.Event) -> Iterator[Spectrum]:
        """In mV, until `stop`. A buf that was overwritten before it was read leaves a gap in `seq`."""
        pointers = (ctypes.c_void_p * 32)()
        run = ""
        next_buf = 0
        self._call("InitializeDll")
        try:
            while not stop.is_set():
                descriptor = _Descriptor()
                code = self._call(
                    "WaitForNewData", _WAIT_MILLISECONDS, byref(descriptor), byref(pointers), c_bool(True)
                )
                # The event may have fired while we were reading.
                missed_event = code == _TIMEOUT and self._call("GetDescriptor", byref(descriptor)) == _SUCCESS
                if code != _SUCCESS and not (missed_event and descriptor.run == run):
                    if code == _NOT_RUNNING:
                        self._complain("the TofDaq recorder is not running; waiting for it")
                    stop.wait(0.01 if code == _TIMEOUT else 0.5)
                    continue
                if descriptor.run != run or descriptor.bufs_processed < next_buf:
                    run = descriptor.run
                    next_buf = 0
                    self._labels = {}
                    self._warned = set()
                    log.info("run %s", run)
                elif descriptor.oldest_buf > next_buf:
                    log.warning("%d bufs were overwritten before they were read", descriptor.oldest_buf - next_buf)
                bufs = range(max(next_buf, descriptor.oldest_buf), descriptor.bufs_processed)
                if bufs:
                    yield from self._read_bufs(descriptor, bufs)
                    next_buf = bufs.stop
                else:
                    stop.wait(0.002)
        finally:
            self._call("CleanupDll")

    def _read_bufs(self, descriptor: _Descriptor, bufs: range) -> list[Spectrum]:
        passes = max(descriptor.blocks, 1) * max(descriptor.memories, 1) * max(descriptor.cubes, 1)
        segments = max(descriptor.segments, 1)
        # Co-added segments are steps after a trigger. They all span the whole buf, and so make one spectrum.
        spectra_per_buf = 1 if passes > 1 else segments
        extractions = descriptor.waveforms * passes * (segments // spectra_per_buf)
        duration = 1e-9 * descriptor.tof_period_ns * extractions
        size_is_sane = 0 < descriptor.samples <= MOST_BINS and descriptor.samples * segments <= 10 * MOST_BINS
        if not (size_is_sane and descriptor.bufs > 0 and duration > 0):
            self._complain("the recorder's description of its data makes no sense; check the DLL's version")
            return []
        aux = self._traces()
        # The DLL gives its bool in the lowest byte alone.
        saturated = bool(self._call("SaturationWarning") & 0xFF)
        bin_width = float(f"{descriptor.sample_interval:.7g}") or None
        single_ion = descriptor.single_ion_signal[0]
        spectra = []
        for number in bufs:
            write, buf = divmod(number, descriptor.bufs)
            seconds = c_double()
            after = _Descriptor()
            samples = np.zeros((segments, descriptor.samples), np.float32)
            if self._call("GetDescriptor", byref(after)) != _SUCCESS or after.run != descriptor.run:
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
            if after.run != descriptor.run or number < after.oldest_buf:
                continue
            if spectra_per_buf < segments:
                self._warn_once(f"the {segments} segments are steps after a trigger, and are summed into one spectrum")
                samples = samples.sum(axis=0, keepdims=True)
            start_seconds = seconds.value
            if not (start_seconds > 0 or start_seconds == number == 0):
                self._warn_once("the recorder gives no times, so they are rebuilt from the period, with no pauses")
                start_seconds = number * spectra_per_buf * duration
            spectra += [
                Spectrum(
                    run=descriptor.run,
                    seq=number * spectra_per_buf + segment,
                    time=unix_from_filetime(descriptor.time_zero) + start_seconds + segment * duration,
                    duration=duration,
                    samples=samples[segment],
                    scale=ions_per_millivolt(bin_width, single_ion),
                    hint=plausible_hint(
                        descriptor.calibration_mode, descriptor.parameters[: max(descriptor.parameter_count, 0)]
                    ),
                    bin_width=bin_width,
                    extractions=extractions,
                    aux=aux,
                    saturated=saturated,
                )
                for segment in range(spectra_per_buf)
            ]
        return spectra

    def _warn_once(self, words: str) -> None:
        if words not in self._warned:
            self._warned.add(words)
            log.warning("%s", words)

    def _traces(self) -> dict[str, float]:
        """As they read now, named as in the recorder's files."""
        count = c_int32(_MOST_SOURCES)
        names = (c_char * (_NAME_BYTES * _MOST_SOURCES))()
        sizes = (c_int32 * _MOST_SOURCES)()
        kinds = (c_int32 * _MOST_SOURCES)()
        if self._call("GetRegUserDataSources", byref(count), names, sizes, kinds) not in (_SUCCESS, _VALUE_ADJUSTED):
            return {}
        traces: dict[str, float] = {}
        for source, size in zip(_texts(names, min(count.value, _MOST_SOURCES)), sizes, strict=False):
            if not source or not 0 < size <= _MOST_TRACES:
                continue
            name = source.encode("latin-1")
            values = (c_double * size)()
            if (source, size) not in self._labels:
                labels = (c_char * (_NAME_BYTES * size))()
                self._call("GetRegUserDataDesc", name, byref(c_int32(size)), labels)
                self._labels[source, size] = [
                    f"{source.strip('/')}/{label or k}"[:300] for k, label in enumerate(_texts(labels, size))
                ]
            if self._call("ReadRegUserData", name, size, values) == _SUCCESS:
                traces.update(zip(self._labels[source, size], values, strict=True))
        return traces
