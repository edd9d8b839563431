"""An ion's signal as the sum over a window: a laser's peaks have no shape to fit."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from tofstream.analysis.vocabulary.records import Floats, IonFlag
from tofstream.kernels.jit import Indices, Mask

from .calibration import ParticleCalibration
from .peaks import Peaks, Trace, Widths

_WINDOW_FWHM = 1.5
_RESOLVED_FWHM = 1.2
_FWHM_OVER_SIGMA_ROOT_TWO = 1.665
_FOREIGN_SHARE = 0.15
_STRONG_SHARE = 0.1  # of the largest peak
_POOR_TH = 0.1


@dataclass(frozen=True, eq=False)
class Calibrated:
    """One polarity's spectrum on its own mass axis."""

    trace: Trace
    peaks: Peaks
    widths: Widths
    line: ParticleCalibration
    edges_mz: Floats

    def signal_below(self, mz: Floats) -> Floats:
        """NaN outside the spectrum."""
        return np.interp(mz, self.edges_mz, self.trace.running, left=np.nan, right=np.nan)

    def signal_between(self, low_mz: Floats, high_mz: Floats) -> Floats:
        """As far as the spectrum reaches."""
        low, high = np.interp([low_mz, high_mz], self.edges_mz, self.trace.running)
        signal: Floats = high - low
        return signal

    @property
    def is_poor(self) -> bool:
        """Whether a strong peak lies so far beyond the references that its m/z is in doubt."""
        mz = self.peaks.mz[self.peaks.area > _STRONG_SHARE * self.peaks.area.max()]
        return bool((self.line.sigma_th(mz) > np.maximum(_POOR_TH, self.widths.fwhm_th(mz) / 4)).any())


def _model_variance(calibrated: Calibrated, mz: Floats, low: Floats, high: Floats, fwhm: Floats) -> Floats:
    """From the signal that crosses a window's ends, either way, and from the error of the axis."""
    area = calibrated.signal_between(low, high)
    crossing = np.zeros(mz.size)
    for end, side in ((low, -1), (high, 1)):
        beyond = side * calibrated.signal_between(end, end + side * _WINDOW_FWHM * fwhm)
        crossing += erfc(_FWHM_OVER_SIGMA_ROOT_TWO * np.abs(end - mz) / fwhm) / 2 * np.abs(area + beyond)
    two_sigma_th = 2 * calibrated.line.sigma_th(mz)
    moved = [calibrated.signal_between(low + shift, high + shift) - area for shift in (-two_sigma_th, two_sigma_th)]
    variance: Floats = crossing**2 + (np.abs(moved).max(axis=0) / 2) ** 2
    return variance


def _holds_a_foreign_peak(calibrated: Calibrated, mz: Floats, low: Floats, high: Floats, area: Floats) -> Mask:
    """Whether a peak that is no listed ion gives a window much of its signal."""
    peaks = calibrated.peaks
    centre = calibrated.line.true_mz(peaks.mz)[:, None]
    fwhm = peaks.fwhm_th[:, None]
    is_foreign = (np.abs(centre - mz) > fwhm / 2 + 2 * peaks.mz_sigma_th[:, None]).all(axis=1)
    above_low, above_high = (erfc(_FWHM_OVER_SIGMA_ROOT_TWO * (end - centre) / fwhm) / 2 for end in (low, high))
    foreign = (peaks.area * is_foreign) @ (above_low - above_high)
    holds: Mask = foreign > _FOREIGN_SHARE * np.maximum(area, peaks.area.min())
    return holds


def sum_ions(calibrated: Calibrated, listed_mz: Floats) -> tuple[Floats, Floats, Indices]:
    """Each ion's signal, its error and its flags."""
    order = np.argsort(listed_mz)
    mz = listed_mz[order]
    # A window ends half way to the next listed ion, or to the next whole mass, where any may lie.
    gaps = np.minimum(np.diff(mz, prepend=-np.inf, append=np.inf), 1.0)
    edges = calibrated.edges_mz
    bins = np.searchsorted(edges, mz).clip(1, edges.size - 1)
    bin_th = edges[bins] - edges[bins - 1]
    fwhm = np.maximum(calibrated.widths.fwhm_th(mz), 1.5 * bin_th)
    low = mz - np.minimum(_WINDOW_FWHM * fwhm, gaps[:-1] / 2)
    high = mz + np.minimum(_WINDOW_FWHM * fwhm, gaps[1:] / 2)
    area = calibrated.signal_below(high) - calibrated.signal_below(low)
    variance = np.maximum(area, 0.0) + 1 + calibrated.peaks.noise**2 * (high - low) / bin_th
    sigma = np.sqrt(variance + _model_variance(calibrated, mz, low, high, fwhm))
    clipped = np.flatnonzero(calibrated.trace.is_clipped)
    is_clipped = np.searchsorted(edges[clipped], high) > np.searchsorted(edges[clipped + 1], low)
    flags = (
        np.where(np.minimum(gaps[:-1], gaps[1:]) < _RESOLVED_FWHM * fwhm, IonFlag.UNRESOLVED, 0)
        | np.where(is_clipped, IonFlag.SATURATED, 0)
        | np.where(_holds_a_foreign_peak(calibrated, mz, low, high, area), IonFlag.UNEXPLAINED_SIGNAL, 0)
    )
    back = np.argsort(order)
    return area[back], sigma[back], np.where(np.isnan(area), IonFlag.NOT_MEASURED, flags)[back]
