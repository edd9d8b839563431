"""The peaks of one spectrum on its coarse axis, and their widths."""

import math
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Mask

from .baseline import Baseline, noise_of

# Noise alone reaches this in about one spectrum of a hundred.
_PEAK_SIGMAS = 5.0
# A station's own threshold decides down to here, unless it lies within the baseline's noise.
_LEAST_SIGMAS = 3.0
_MOST_PEAKS = 150
_MOST_MAXIMA = 1500
_BOX_FWHM = 0.8
_FIRST_RESOLVING_POWER = 1200.0
_PEAKS_FOR_THE_WIDTH = 12


@dataclass(frozen=True)
class Widths:
    """FWHM = th_at_one * mz ** exponent"""

    th_at_one: float
    exponent: float = 1.0

    def fwhm_th(self, mz: Floats) -> Floats:
        return self.th_at_one * np.maximum(mz, 1.0) ** self.exponent


@dataclass(frozen=True, eq=False)
class Trace:
    """One polarity's samples, where its axis rises."""

    edges_mz: Floats  # of the bins, on the coarse axis
    samples: Floats
    baseline: Baseline
    is_clipped: Mask
    running: Floats  # the signal above the baseline, summed up to each edge


@dataclass(frozen=True, eq=False)
class Peaks:
    """The tallest first."""

    mz: Floats
    mz_sigma_th: Floats  # from the noise and from clipping
    fwhm_th: Floats
    area: Floats
    is_clipped: Mask
    noise: float  # of a sum over n bins, divided by the root of n


def _half_height_span(smooth: Floats, top: int, reach_bins: int) -> tuple[int, int] | None:
    """The nearest bins on each side that are under half the height. None for a ripple on a taller peak."""
    is_low = smooth[max(top - reach_bins, 0) : top + reach_bins + 1] < smooth[top] / 2
    middle = min(top, reach_bins)
    left = top - int(is_low[middle::-1].argmax())
    right = top + int(is_low[middle:].argmax())
    if top in (left, right) or left + smooth[left:right].argmax() != top:
        return None
    return left, right


def _search(trace: Trace, widths: Widths, threshold: float | None, most: int) -> Peaks:
    """In sums over most of a width, so that the limit does not depend on how finely peaks are sampled."""
    edges = trace.edges_mz
    bin_th = np.diff(edges)
    mz = edges[:-1] + bin_th / 2
    index = np.arange(mz.size)
    side = np.minimum(_BOX_FWHM / 2 * widths.fwhm_th(mz) / bin_th, 100).astype(np.int64)
    box = 2.0 * side + 1
    sums = trace.running.take(index + side + 1, mode="clip") - trace.running.take(index - side, mode="clip")
    smooth = sums / box
    root = np.sqrt(box)
    # Measured on the sums, since the noise of neighbouring samples may be correlated.
    noise = noise_of(sums / root)
    step = trace.baseline.step
    decides = threshold is not None and threshold > trace.baseline.level.mean() + _LEAST_SIGMAS * trace.baseline.noise
    sigmas = _LEAST_SIGMAS if decides else _PEAK_SIGMAS
    # The last term allows for the long tail of sparse counts.
    tops = np.flatnonzero(sums[1:-1] > (sigmas * noise * root + sigmas**2 / 3 * step)[1:-1]) + 1
    tops = tops[(smooth[tops] > smooth[tops - 1]) & (smooth[tops] >= smooth[tops + 1])]
    found: list[tuple[float, ...]] = []
    for top in tops[np.argsort(-smooth[tops], kind="stable")[:_MOST_MAXIMA]].tolist():
        span = _half_height_span(smooth, top, int(2 / bin_th[top]) + 3)
        if span is None:
            continue
        left, right = span
        crown = slice(left + 1, right)
        if threshold is not None and trace.samples[crown].max() < threshold:
            continue
        height = smooth[top]
        above_half = smooth[left : right + 1] - height / 2
        outside_bins = above_half[0] / (above_half[0] - above_half[1]) + above_half[-1] / (
            above_half[-1] - above_half[-2]
        )
        smoothed_bins = right - left - outside_bins
        fwhm_bins = math.sqrt(max(smoothed_bins**2 - 0.55 * (box[top] ** 2 - 1), smoothed_bins**2 / 4))
        weight = np.maximum(smooth[left : right + 1] - height / 3, 0.0)
        centre = mz[left : right + 1] @ weight / weight.sum()
        area = 1.06 * height * smoothed_bins
        is_clipped = bool(trace.is_clipped[crown].any())
        # The middle of a clipped peak's flanks is its apex only if it is symmetric.
        variance = (noise[top] / area) ** 2 * smoothed_bins + 0.25 * step / area + 0.1**2 * is_clipped
        fwhm_th = fwhm_bins * bin_th[top]
        found.append((centre, fwhm_th * math.sqrt(variance), fwhm_th, area, is_clipped))
        if len(found) == most:
            break
    centres, errors, fwhm, areas, clipped = np.array(found).reshape(-1, 5).T
    return Peaks(centres, errors, fwhm, areas, clipped > 0, float(noise.min()))


def _widths_of(peaks: Peaks) -> Widths | None:
    """By medians, which pass over a blend or a spike. A clipped peak is too wide, and serves only if all are."""
    usable = np.flatnonzero((peaks.mz > 1) & (~peaks.is_clipped | peaks.is_clipped.all()))
    usable = usable[np.argsort(-peaks.area[usable])[:_PEAKS_FOR_THE_WIDTH]]
    if not usable.size:
        return None
    exponents = np.linspace(0, 1, 9)
    logs = np.log(peaks.fwhm_th[usable]) - exponents[:, None] * np.log(peaks.mz[usable])
    weight = 1 / np.hypot(0.05, 2 * peaks.mz_sigma_th[usable] / peaks.fwhm_th[usable])
    # For each exponent, the law through each peak. A constant resolving power wins where the peaks cannot tell.
    misfit = np.abs(logs[:, :, None] - logs[:, None, :]) @ weight + 4 * (1 - exponents[:, None])
    exponent, peak = np.unravel_index(misfit.argmin(), misfit.shape)
    return Widths(math.exp(logs[exponent, peak]), float(exponents[exponent]))


def find_peaks(trace: Trace, threshold: float | None) -> tuple[Peaks, Widths]:
    """`threshold` is the least that a peak's highest sample may be, with the baseline."""
    widths = Widths(1 / _FIRST_RESOLVING_POWER)
    first_look = _search(trace, widths, threshold, _PEAKS_FOR_THE_WIDTH)
    widths = _widths_of(first_look) or Widths(3 / _FIRST_RESOLVING_POWER)
    peaks = _search(trace, widths, threshold, _MOST_PEAKS)
    return peaks, _widths_of(peaks) or widths
