"""Sums spectra while there is no calibration, and tries for a lock now and then."""

from dataclasses import dataclass

import numpy as np

from tofstream.analysis.method.method import Method
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats
from tofstream.kernels.baseline import Noise
from tofstream.kernels.jit import Mask, Samples

from .lock import Lock, find_lock, lock_on_pins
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


def recorded_bins(ranges: Floats, bins: int) -> Mask:
    """For each bin, whether it lies in one of the stretches that hold data."""
    recorded: Mask = np.searchsorted(ranges.ravel(), np.arange(bins), side="right") % 2 == 1
    return recorded


def lock_for(method: Method, peaks: FoundPeaks, ranges: Floats, hint: CalibrationHint | None) -> Lock | None:
    """By the station's pins if it has any, and else by the pattern of its calibrants."""
    calibrant_mz = method.table.mz[method.calibrant_index]
    law = method.settings.calibration.law
    if method.pins.size:
        return lock_on_pins(peaks, calibrant_mz, method.known_mz, ranges, method.pins, law)
    return find_lock(peaks, calibrant_mz, method.known_mz, ranges, hint, law)


class LockSearch:
    """For spectra of one format. `ranges` is (stretch, 2): the bins that hold data."""

    def __init__(self, method: Method, bins: int, ranges: Floats, units_known: bool) -> None:
        self._method = method
        self._ranges = ranges
        self._units_known = units_known
        self._recorded = recorded_bins(ranges, bins)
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
        lock = lock_for(self._method, peaks, self._ranges, hint)
        if lock is None:
            return None
        return LockedSum(lock, peaks, self._counts.copy(), self._seconds, self._spectra, noise)
