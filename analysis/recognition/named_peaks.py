"""The peaks of a sum on a mass axis: which ions are there, and how much of the signal they hold."""

from collections.abc import Iterable, Sequence

import numpy as np

from tofstream.analysis.calibration.lock import Lock
from tofstream.analysis.vocabulary.ions import parse_ion
from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices

from .spectrum_sum import SpectrumSum

_MATCH_FWHM = 0.3
_AXIS_SLACK_PPM = 50.0
_CLEAREST = 20
_CHANCE_SIGMAS = 3.0
_CLOSE_FWHM = 0.2
_DECOY_SHIFTS_FWHM = (-0.9, -0.5, 0.5, 0.9)
# In the rolling sum, which is fifteen times as long, such a peak reaches the ten sigma that a calibrant needs.
_FAINT_SIGMAS = 3.0


def mz_of_labels(labels: Iterable[str]) -> Floats:
    return np.array([parse_ion(label).mz for label in labels])


class NamedPeaks:
    """Ions are given as formulas with their charge."""

    def __init__(self, summed: SpectrumSum, lock: Lock) -> None:
        self.summed = summed
        self.lock = lock
        self.law = lock.fit.law
        self.mz = self.law.mz(summed.peaks.bin)
        # The extraction pulse leaves artefacts before the first ion.
        self._area = np.where(self.mz > 4, summed.peaks.area, 0.0)

    def peaks_of(self, labels: Sequence[str], shift_fwhm: float = 0.0) -> Indices:
        """For each ion its peak, or -1. With a shift, the peak that lies so far beside it."""
        peaks = self.summed.peaks
        mz = mz_of_labels(labels)
        miss = np.abs(self.law.bin(mz)[:, None] + shift_fwhm * peaks.fwhm_bins - peaks.bin)
        nearest = miss.argmin(axis=1)
        fwhm = peaks.fwhm_bins[nearest]
        slack = _AXIS_SLACK_PPM * self.law.bins_per_ppm(mz) + np.minimum(2 * self.lock.fit.sigma_bins(mz), fwhm)
        return np.where(miss.min(axis=1) < np.hypot(_MATCH_FWHM * fwhm, slack), nearest, -1)

    def present(self, labels: Sequence[str]) -> list[str]:
        return [label for label, peak in zip(labels, self.peaks_of(labels), strict=True) if peak >= 0]

    def share(self, labels: Sequence[str], shift_fwhm: float = 0.0) -> float:
        """Of the area of all peaks."""
        found = np.unique(self.peaks_of(labels, shift_fwhm))
        return float(self._area[found[found >= 0]].sum() / (self._area.sum() or 1.0))

    def share_beyond_chance(self, labels: Sequence[str]) -> float:
        """A long list meets some peaks by accident, and about as many if it is shifted."""
        return self.share(labels) - float(np.median([self.share(labels, 2 * shift) for shift in _DECOY_SHIFTS_FWHM]))

    def are_more_than_chance(self, labels: Sequence[str]) -> bool:
        """Whether clearly more peaks lie right on these ions than do a little beside them."""
        peaks = self.summed.peaks
        miss_fwhm = (self.law.bin(mz_of_labels(labels))[:, None] - peaks.bin) / peaks.fwhm_bins
        found, *beside = (
            np.count_nonzero((np.abs(miss_fwhm + shift) < _CLOSE_FWHM).any(axis=0))
            for shift in (0.0, *_DECOY_SHIFTS_FWHM)
        )
        chance = np.mean(beside)
        return bool(found > chance + _CHANCE_SIGMAS * np.sqrt(chance + 1))

    @property
    def resolving_power(self) -> float:
        """The median of the strongest peaks."""
        strongest = np.argsort(-self._area)[: min(_CLEAREST, max(np.count_nonzero(self._area), 1))]
        mz = np.maximum(self.mz[strongest], 1.0)
        return float(np.median(mz * self.law.bins_per_th(mz) / self.summed.peaks.fwhm_bins[strongest]))

    def stands_out(self, label: str) -> bool:
        """Whether an ion's place is higher than both its sides, even if too faintly for the search for peaks."""
        summed = self.summed
        mz = mz_of_labels([label])
        centre = float(self.law.bin(mz)[0])
        width = max(round(float((mz * self.law.bins_per_th(mz))[0]) / self.resolving_power), 2)
        start = round(centre - 1.5 * width + 0.5)
        if start < 0 or start + 3 * width > summed.counts.size or not summed.recorded[start : start + 3 * width].all():
            return False
        left, middle, right = summed.counts[start : start + 3 * width].reshape(3, width).sum(axis=1)
        side = max(left, right)
        return bool(middle - side > _FAINT_SIGMAS * np.sqrt(summed.noise.factor * (abs(middle) + abs(side) + 1)))

    def has_the_axis_of(self, other: Lock) -> bool:
        """Whether this axis puts the other's calibrants on the same peaks."""
        theirs = other.calibrants
        apart_bins = np.abs(self.law.bin(theirs.mz) - theirs.bin)
        return bool(np.median(apart_bins / (theirs.fwhm_bins + 3 * self.lock.fit.sigma_bins(theirs.mz))) < 1)
