"""Which peaks are which references: the line that explains the most peaks as known ions.

Listed ions that are no references count too, or an organic ion would pass for the salt of its nominal mass.
"""

import math
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices

from .peaks import Peaks, Widths

STRETCH_SIGMA = 0.004  # of a coarse axis
_OFFSET_REACH_TH = 0.5
_LONGEST_REACH_TH = 0.7
# How far a strong peak may lie off the line: by itself, by its shape, and because the axis's error is not straight.
_SCATTER_TH = 0.006
_SCATTER_FWHM = 0.05
_BEND_SHARE = 0.03
_MATCH_SIGMAS = 4.0
_ODDS_OF_ANOTHER_ION = 0.15  # against a reference's, of being in a particle
_MOST_ANCHORS = 30
# Natural logarithms of odds: against chance, and against a line that differs by over _SAME_LINE_TH.
_LEAST_EVIDENCE = 8.0
_LEAST_LEAD = 2.0
_SAME_LINE_TH = 0.1


@dataclass(frozen=True, eq=False)
class Matches:
    """The references that were found."""

    reference: Indices
    coarse_mz: Floats
    sigma_th: Floats


@dataclass(frozen=True, eq=False)
class _Pairings:
    """Each peak with each ion that it may be, in the order of the peaks."""

    peak: Indices
    ion: Indices
    coarse_mz: Floats
    shift_th: Floats  # from there to the ion
    sigma_th: Floats
    odds: Floats  # against chance, of a perfect match

    def gains(self, shift_th: Floats) -> Floats:
        """The evidence of each, given the shift that a line predicts for it. Real misses have long tails."""
        squares = ((shift_th - self.shift_th) / self.sigma_th) ** 2
        gains: Floats = np.log1p(self.odds / (1 + squares / 9) ** 5)
        return gains

    def evidence(self, shift_th: Floats) -> Floats:
        """For each of several lines. A peak counts once, as its likeliest ion."""
        firsts = np.flatnonzero(np.diff(self.peak, prepend=-1))
        total: Floats = np.maximum.reduceat(self.gains(shift_th), firsts, axis=1).sum(axis=1)
        return total


def _pair(peaks: Peaks, widths: Widths, known_mz: Floats, references: int, tolerance_th: float | None) -> _Pairings:
    reach_th = tolerance_th or np.clip(STRETCH_SIGMA * 1.25 * known_mz, _OFFSET_REACH_TH, _LONGEST_REACH_TH)
    peak, ion = np.nonzero(np.abs(known_mz - peaks.mz[:, None]) <= reach_th)
    shift_th = known_mz[ion] - peaks.mz[peak]
    fwhm_th = widths.fwhm_th(known_mz)
    gap_th = (np.abs(known_mz - known_mz[:, None]) + np.diag(np.full(known_mz.size, np.inf))).min(axis=1)
    blend_th = np.where(gap_th < fwhm_th, gap_th / 4, 0.0)
    variance = _SCATTER_TH**2 + (_SCATTER_FWHM * fwhm_th) ** 2 + blend_th**2
    sigma_th = np.sqrt(variance[ion] + peaks.mz_sigma_th[peak] ** 2 + (_BEND_SHARE * shift_th) ** 2)
    # Chance seldom puts a tall peak in the right place, since there are few as tall.
    as_tall_per_th = (peak + 2) / peaks.mz.max(initial=100.0)
    odds = np.where(ion < references, 1.0, _ODDS_OF_ANOTHER_ION) / (math.sqrt(2 * math.pi) * sigma_th * as_tall_per_th)
    return _Pairings(peak, ion, peaks.mz[peak], shift_th, sigma_th, odds)


def _lines(pairings: _Pairings) -> tuple[Floats, Floats, Floats]:
    """Stretch and offset through each two of the likeliest pairings, and the evidence that choosing them costs."""
    anchors = np.argsort(-pairings.odds, kind="stable")[:_MOST_ANCHORS]
    one, other = (anchors[side] for side in np.triu_indices(anchors.size, 1))
    span_th = pairings.coarse_mz[other] - pairings.coarse_mz[one]
    is_apart = np.abs(span_th) > 3
    one, other, span_th = one[is_apart], other[is_apart], span_th[is_apart]
    stretch = (pairings.shift_th[other] - pairings.shift_th[one]) / span_th
    offset = pairings.shift_th[one] - stretch * pairings.coarse_mz[one]
    # A line that is pinned finely has had many tries.
    sigma_th = np.sqrt(pairings.sigma_th[one] * pairings.sigma_th[other])
    tries = _OFFSET_REACH_TH / sigma_th * np.hypot(1, STRETCH_SIGMA * span_th / sigma_th)
    return stretch, offset, np.log(tries) + (stretch / STRETCH_SIGMA) ** 2 / 2


def _fits_a_whole_mass_away(peaks: Peaks, true_mz: Floats, reference_mz: Floats, found: int) -> bool:
    """Whether the axis is off by more than was sought, so that the references' neighbours were taken for them."""

    def weight(shift_th: float) -> tuple[int, float]:
        is_reference = np.abs(true_mz[:, None] + shift_th - reference_mz).min(axis=1) < _SAME_LINE_TH
        return int(is_reference.sum()), float(peaks.area[is_reference].sum())

    area = weight(0.0)[1]
    return any(count > found and other > 3 * area for count, other in map(weight, (-1.0, 1.0)))


def find_pattern(
    peaks: Peaks, widths: Widths, reference_mz: Floats, other_mz: Floats, tolerance_th: float | None
) -> Matches | None:
    """None if chance could have made the best pattern, or another is nearly as good."""
    pairings = _pair(peaks, widths, np.append(reference_mz, other_mz), reference_mz.size, tolerance_th)
    is_reference = pairings.ion < reference_mz.size
    stretch, offset, cost = _lines(pairings)
    if not stretch.size or not is_reference.any():
        return None
    shift_th = offset[:, None] + stretch[:, None] * pairings.coarse_mz
    evidence = pairings.evidence(shift_th) - cost
    best = evidence.argmax()
    gains = pairings.gains(shift_th[best])
    is_near = np.abs(shift_th[best] - pairings.shift_th) < _MATCH_SIGMAS * pairings.sigma_th
    chosen: list[int] = []
    for k in sorted(np.flatnonzero(is_reference & is_near).tolist(), key=lambda k: -gains[k]):
        if pairings.peak[k] not in pairings.peak[chosen] and pairings.ion[k] not in pairings.ion[chosen]:
            chosen.append(k)
    same_th = np.maximum(_SAME_LINE_TH, _MATCH_SIGMAS * pairings.sigma_th[chosen])
    is_rival = (np.abs(shift_th[:, chosen] - shift_th[best, chosen]) > same_th).any(axis=1)
    if evidence[best] < max(_LEAST_EVIDENCE, evidence[is_rival].max(initial=0.0) + _LEAST_LEAD):
        return None
    if _fits_a_whole_mass_away(peaks, peaks.mz * (1 + stretch[best]) + offset[best], reference_mz, len(chosen)):
        return None
    return Matches(pairings.ion[chosen], pairings.coarse_mz[chosen], pairings.sigma_th[chosen])
