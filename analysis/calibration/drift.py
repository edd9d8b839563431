"""The fast part of the calibration: how each spectrum is stretched and shifted against the grid of cells."""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.baseline import Noise
from tofstream.kernels.drift import Anchors, follow_drift
from tofstream.kernels.fitting.judgement import Unsteadiness
from tofstream.kernels.held import Held
from tofstream.kernels.jit import Samples

# Each filter of the bank expects one of these steps from spectrum to spectrum.
_STRETCH_STEPS_PPM = np.geomspace(0.003, 100.0, 10)
_OFFSET_STEPS_FWHM = (1e-5, 3e-4, 3e-3, 3e-2, 0.3)


class CalibrantReading(NamedTuple):
    """What the calibrants of one spectrum showed."""

    residual_bins: Floats  # for each anchor, NaN if it was not seen
    step_fwhm: float  # the change since the last spectrum
    trusted_share: float  # of the calibrants in use, how many were seen
    width_change: float  # relative, and zero unless it is significant


@dataclass(frozen=True, eq=False)
class SavedDrift:
    zero_bin: float
    step_variances: Floats  # (filter, 2)
    filters: Floats  # (filter, 6)
    best_filter: int
    excess_variance: Floats  # (calibrant), in bins squared
    width_change: float
    width_weight: float


class DriftTracker:
    """A bin x of the grid lies at x * stretch + offset_bins in the latest spectrum."""

    def __init__(self, start: SavedDrift) -> None:
        self._zero_bin = start.zero_bin
        self._wander = start.step_variances
        self._bank = start.filters
        self._best = start.best_filter
        self._excess_variance = start.excess_variance
        self._width_change = start.width_change
        self._width_weight = start.width_weight
        self._read_best_filter()

    @classmethod
    def at_rest(cls, zero_bin: float, fwhm_bins: float, calibrants: int) -> "DriftTracker":
        """`zero_bin` is where m/z 0 lies, and `fwhm_bins` the width of the narrowest calibrant."""
        steps = np.array(list(product(_STRETCH_STEPS_PPM, fwhm_bins * np.array(_OFFSET_STEPS_FWHM))))
        tracker = cls(SavedDrift(zero_bin, steps**2, np.zeros((len(steps), 6)), 0, np.zeros(calibrants), 0.0, 0.0))
        tracker.restart(1.0, 0.0)
        return tracker

    def save(self) -> SavedDrift:
        return SavedDrift(
            zero_bin=self._zero_bin,
            step_variances=self._wander,
            filters=self._bank,
            best_filter=self._best,
            excess_variance=self._excess_variance,
            width_change=self._width_change,
            width_weight=self._width_weight,
        )

    def restart(self, stretch: float, offset_bins: float) -> None:
        """Begin again from a rough drift."""
        self._bank[:] = 1e6 * (stretch - 1), offset_bins + (stretch - 1) * self._zero_bin, *self._wander[-1], 0.0, 0.0
        self._read_best_filter()

    def _read_best_filter(self) -> None:
        stretch_ppm, shift_bins = self._bank[self._best, :2].tolist()
        self.stretch: float = 1 + 1e-6 * stretch_ppm
        self.offset_bins: float = shift_bins - 1e-6 * stretch_ppm * self._zero_bin

    @property
    def lasting_width_change(self) -> float:
        """By how much the peaks have lately been broader or narrower than the model, beyond noise."""
        return math.sqrt(max(self._width_change**2 - 2 / self._width_weight, 0.0)) if self._width_weight else 0.0

    @property
    def unsteadiness(self) -> Unsteadiness:
        """How uncertain the latest drift is."""
        _, _, stretch_variance, offset_variance, covariance, _ = self._bank[self._best].tolist()
        square = 1e-12 * stretch_variance
        cross = 2e-6 * covariance
        zero = self._zero_bin
        constant = (square * zero - cross) * zero + offset_variance
        return Unsteadiness(constant, cross - 2 * square * zero, square, self.lasting_width_change)

    def follow(self, samples: Samples, scale: float, anchors: Held[Anchors], noise: Noise) -> CalibrantReading | None:
        """None, and no change, if fewer than two calibrants agree."""
        state = self.stretch, self.offset_bins, self._zero_bin, self._bank, self._wander, self._excess_variance
        best, residual, step_fwhm, trusted_share, width = follow_drift(samples, scale, anchors, noise, *state)
        if best < 0:
            return None
        self._best = best
        self._read_best_filter()
        return CalibrantReading(residual, step_fwhm, trusted_share, self._follow_width(*width))

    def _follow_width(self, change: float, weight: float, median_change: float) -> float:
        if not weight:
            return 0.0
        self._width_weight = 0.9 * self._width_weight + weight
        self._width_change += (change - self._width_change) * weight / self._width_weight
        agreed = min(change, median_change, key=abs)
        return agreed if agreed**2 * weight > 25 else 0.0
