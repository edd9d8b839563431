"""The `process_` metrics on Windows, where prometheus_client has none."""

import ctypes
import time
from collections.abc import Iterator
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

_THIS_PROCESS = ctypes.c_void_p(-1)  # what GetCurrentProcess gives
_SIZES = (
    "PeakWorkingSetSize",
    "WorkingSetSize",
    "QuotaPeakPagedPoolUsage",
    "QuotaPagedPoolUsage",
    "QuotaPeakNonPagedPoolUsage",
    "QuotaNonPagedPoolUsage",
    "PagefileUsage",
    "PeakPagefileUsage",
)


class _MemoryCounters(ctypes.Structure):
    """PROCESS_MEMORY_COUNTERS."""

    _fields_ = (
        ("cb", ctypes.c_uint32),
        ("PageFaultCount", ctypes.c_uint32),
        *((name, ctypes.c_size_t) for name in _SIZES),
    )


class WindowsProcessCollector(Collector):
    """`kernel32` is that library, loaded by ctypes."""

    def __init__(self, kernel32: Any) -> None:
        self._kernel32 = kernel32
        self._start_time = time.time()

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("process_start_time_seconds", "Start, in Unix seconds.", self._start_time)
        yield CounterMetricFamily("process_cpu_seconds", "User and system time.", time.process_time())
        memory = _MemoryCounters(cb=ctypes.sizeof(_MemoryCounters))
        if self._kernel32.K32GetProcessMemoryInfo(_THIS_PROCESS, ctypes.byref(memory), memory.cb):
            yield GaugeMetricFamily("process_resident_memory_bytes", "The working set.", memory.WorkingSetSize)
            yield GaugeMetricFamily("process_virtual_memory_bytes", "Committed memory.", memory.PagefileUsage)
