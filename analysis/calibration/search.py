"""Sums spectra while there is no calibration, and tries for a lock now and then."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats
from tofstream.kernels.baseline import Noise
from tofstream.kernels.jit import Mask, Samples

from .lock import Lock, find_lock
from .peak_search import FoundPeaks, find_peaks, rough_noise

_RETRY_SECONDS = 20.0
# Beyond these, drift or a change in the instrument would blur the sum.
_LONGEST_SUM_SECONDS = 120.0
_LONGEST_SUM_SPECTRA = 1024


@dataclass(frozen=True, eq=False)
class LockedSum:
    """A lock, and the sum that gave it."""

    lock: Lock
    peaks: FoundPeaks
    counts: Floats  # (bin), in ions
    seconds: float
    spectra: int
    noise: Noise


class LockSearch:
    """For spectra of one format. `ranges` is (stretch, 2): the bins that hold data."""

    def __init__(self, method: Method, bins: int, ranges: Floats, units_known: bool) -> None:
        self._method = method
        self._ranges = ranges
        self._units_known = units_known
        self._recorded: Mask = np.searchsorted(ranges.ravel(), np.arange(bins), side="right") % 2 == 1
        self._tried_at_total = 0.0
        self._start_sum()

    def _start_sum(self) -> None:
        self._counts = np.zeros(self._recorded.size)
        self._spectra = 0
        self._seconds = 0.0
        self._total = 0.0
        self._tried_at_seconds = 0.0

    def add(self, samples: Samples, scale: float, seconds: float, hint: CalibrationHint | None) -> LockedSum | None:
        """Add a spectrum to the sum. Returns the lock, if one was tried for and found."""
        total = float(samples.sum(dtype=np.float64)) * scale
        if not np.isfinite(total):
            return None
        if self._seconds >= _LONGEST_SUM_SECONDS or self._spectra >= _LONGEST_SUM_SPECTRA:
            self._start_sum()
        self._counts += samples * np.float64(scale)
        self._spectra += 1
        self._seconds += seconds
        self._total += total
        grown = self._spectra.bit_count() == 1 or self._total > 1.4 * self._tried_at_total > 0
        if not (grown or self._seconds - self._tried_at_seconds >= _RETRY_SECONDS):
            return None
        self._tried_at_seconds = self._seconds
        self._tried_at_total = self._total
        noise = rough_noise(self._counts, self._recorded, self._units_known)
        peaks = find_peaks(self._counts, self._recorded, noise)
        method = self._method
        calibrant_mz = method.table.mz[method.calibrant_index]
        lock = find_lock(peaks, calibrant_mz, method.known_mz, self._ranges, hint, method.settings.calibration.law)
        if lock is None:
            return None
        return LockedSum(lock, peaks, self._counts.copy(), self._seconds, self._spectra, noise)
