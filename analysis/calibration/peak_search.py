"""Peaks in a spectrum of which nothing is known yet: neither calibration, nor width, nor units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.baseline import Noise
from tofstream.kernels.jit import Mask

_SIGNIFICANCE = 6.0
_MOST_PEAKS = 250
_NOISE_BLOCK_BINS = 8
_NOISE_CHUNK_BLOCKS = 32
_FEWEST_NOISE_IONS = 10.0
_WIDEST_NOISE_RATIO = 4.0
_CROWDED_NOISE_RATIO = 20.0
DEFAULT_NOISE_FACTOR = 1.2**2  # Hings's allowance for the spread of single-ion pulses


@dataclass(frozen=True, eq=False)
class FoundPeaks:
    """One value for each peak, the largest first. Areas are in the unit of the counts that were searched."""

    bin: Floats
    fwhm_bins: Floats
    area: Floats
    significance: Floats

    @property
    def sigma_bins(self) -> Floats:
        """The standard error of each position."""
        return self.fwhm_bins / self.significance


class _Candidate(NamedTuple):
    significance: float
    bin: float
    scale: int  # bins in one cell


def rough_noise(counts: Floats, recorded: Mask, units_known: bool) -> Noise:
    """The noise of the stretches without peaks. With unknown units it also tells the size of one ion."""
    chunk_bins = _NOISE_BLOCK_BINS * _NOISE_CHUNK_BLOCKS
    usable = counts[recorded]
    chunks = usable[: usable.size // chunk_bins * chunk_bins].reshape(-1, _NOISE_CHUNK_BLOCKS, _NOISE_BLOCK_BINS)
    if not chunks.size:
        return Noise(DEFAULT_NOISE_FACTOR, 0.0, 0.0)
    blocks = chunks.sum(axis=2)
    level = blocks.mean(axis=1) / _NOISE_BLOCK_BINS
    variance = (np.diff(blocks, axis=1) ** 2).mean(axis=1) / (2 * _NOISE_BLOCK_BINS)
    factor = DEFAULT_NOISE_FACTOR
    if not units_known and (level > 0).any():
        factor = float(np.median(variance[level > 0] / level[level > 0])) or factor
    quiet = variance <= np.quantile(variance, 0.5)
    # At a low resolving power most stretches hold peaks, and then far more than counting sets them apart.
    calmest = max(float(np.quantile(variance, 0.1)), factor * _FEWEST_NOISE_IONS / chunk_bins)
    if np.median(variance) > _CROWDED_NOISE_RATIO * calmest:
        quiet = variance <= _WIDEST_NOISE_RATIO * calmest
    return Noise(factor, float(level[quiet].mean()), float(variance[quiet].mean()))


def find_peaks(counts: Floats, recorded: Mask, noise: Noise) -> FoundPeaks:
    """Look at every scale, and keep each peak from the scale that shows it best. The arrays hold a value per bin."""
    taken = np.zeros(counts.size, bool)
    peaks: list[tuple[float, float, float, float]] = []
    for significance, guess, scale in _candidates(counts, recorded, noise)[: 16 * _MOST_PEAKS]:
        # A coarse scale finds a peak that is already measured a whole cell away.
        if taken[max(int(guess) - scale, 0) : int(guess) + scale + 1].any():
            continue
        measured = _measure(counts, int(guess), scale)
        if measured is None:
            continue
        centre, fwhm, area = measured
        if taken[int(centre)]:
            continue
        taken[max(int(centre - 0.7 * fwhm), 0) : int(centre + 0.7 * fwhm) + 2] = True
        peaks.append((centre, fwhm, area, significance))
        if len(peaks) == _MOST_PEAKS:
            break
    table = np.array(sorted(peaks, key=lambda peak: -peak[2])).reshape(-1, 4)
    centres, widths, areas, _ = table.T
    # Ringing and tails of a large peak are no ions.
    satellite = ((np.abs(centres[:, None] - centres) < 6 * widths) & (areas[:, None] < 0.05 * areas)).any(axis=1)
    return FoundPeaks(*table[~satellite].T)


def _candidates(counts: Floats, recorded: Mask, noise: Noise) -> list[_Candidate]:
    """The maxima of the spectrum in cells of 1, 2, 4, ... bins, the most significant first."""
    candidates: list[_Candidate] = []
    binned = counts
    whole = recorded
    scale = 1
    while binned.size >= 64 and scale <= 512:
        significance = _significance(binned, whole, scale, noise)
        middle = significance[1:-1]
        is_top = (middle > _SIGNIFICANCE) & (middle >= significance[:-2]) & (middle > significance[2:])
        tops = np.flatnonzero(is_top) + 1
        tops = tops[np.argsort(-significance[tops])[: 2 * _MOST_PEAKS]]
        candidates += [_Candidate(float(significance[top]), (top + 0.5) * scale - 0.5, scale) for top in tops]
        even = binned.size // 2 * 2
        binned = binned[:even:2] + binned[1:even:2]
        whole = whole[:even:2] & whole[1:even:2]
        scale *= 2
    # A strong peak is as significant at every coarse scale, so finer ones get a slight lead.
    return sorted(candidates, key=lambda candidate: -candidate.significance * candidate.scale**-0.1)


def _significance(binned: Floats, whole: Mask, scale: int, noise: Noise) -> Floats:
    """How far three cells stand above the higher of their two flanks."""
    triple = binned[:-2] + binned[1:-1] + binned[2:]
    centre = triple[4:-4]
    flank = np.maximum(triple[:-8], triple[8:])
    ions = np.maximum(centre + flank - 6 * scale * noise.quiet_level_per_bin, 0.0) + noise.factor
    significance = np.zeros(binned.size)
    sigma = np.sqrt(noise.factor * ions + 6 * scale * noise.quiet_variance_per_bin)
    is_recorded = whole[:-10] & whole[5:-5] & whole[10:]
    significance[5:-5] = np.where(is_recorded, (centre - flank) / sigma, 0.0)
    return significance


def _measure(counts: Floats, guess: int, scale: int) -> tuple[float, float, float] | None:
    """Apex, width at half height and area of the peak near `guess`."""
    start = max(guess - 8 * scale - 4, 0)
    window = counts[start : guess + 8 * scale + 5]
    box = scale | 1  # odd, so that smoothing moves nothing
    while True:
        smooth = np.convolve(window, np.full(box, 1.0 / box), "same")
        smooth -= np.sort(smooth)[smooth.size // 5]
        near = max(guess - start - 2 * scale, 0)
        top = near + int(smooth[near : guess - start + 2 * scale + 1].argmax())
        half = smooth[top] / 2
        below_left = np.flatnonzero(smooth[:top] < half)
        below_right = np.flatnonzero(smooth[top:] < half)
        if half <= 0 or not below_left.size or not below_right.size:
            return None
        left = below_left[-1]
        right = top + below_right[0]
        if smooth[left:right].max() > smooth[top]:
            return None
        fwhm = right - left - (half - smooth[left]) / (smooth[left + 1] - smooth[left])
        fwhm -= (half - smooth[right]) / (smooth[right - 1] - smooth[right])
        finer = int(fwhm / 3) | 1
        if finer >= box:
            break
        box = finer
    crown = np.maximum(smooth[left : right + 1] - half, 0.0)
    centre = start + left + float(crown @ np.arange(crown.size) / crown.sum())
    unblurred = np.sqrt(max(fwhm**2 - 0.46 * (box**2 - 1), 1.0))
    return centre, float(unblurred), float(2.13 * half * fwhm)
