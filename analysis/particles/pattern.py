"""Which peaks are which references: the line that explains the most peaks as known ions.

Listed ions that are no references count too, and so does an unnamed organic ion at each whole mass. Else an organic
ion would pass for the salt of its nominal mass.
"""

import math
from dataclasses import dataclass

import numpy as np

from tofstream.analysis.vocabulary.records import Floats
from tofstream.kernels.jit import Indices, Mask

from .known_ions import KnownIons
from .peaks import Peaks, Widths

STRETCH_SIGMA = 0.004  # of a coarse axis
_OFFSET_REACH_TH = 0.5
_STRETCH_REACH = 0.005
_LONGEST_REACH_TH = 0.7
# Lines beyond the reach compete too, or on an axis that far off the references' neighbours would be taken for them.
_WIDEST_LOOK_TH = 1.4
# From carbon clusters to alkyl ions, the mass defect runs from 0 to about twice this share of the mass.
_ORGANIC_DEFECT = 5e-4
# How far a strong peak may lie off the line: by itself, by its shape, and because the axis's error is not straight.
_SCATTER_TH = 0.006
_SCATTER_FWHM = 0.05
_BEND_SHARE = 0.03
_MATCH_SIGMAS = 4.0
_ODDS_OF_ANOTHER_ION = 0.15  # against a reference's, of being in a particle
_ODDS_OF_AN_ORGANIC_ION = 0.4  # against a stray peak at any m/z
_ISOTOPE_EXCESS = 2.5  # over nature's ratio
_ODDS_OF_AN_EXCESS = 0.02
_MOST_ANCHORS = 24
# Natural logarithms of odds: of the best line against chance, and against a line that need not be heard.
_LEAST_EVIDENCE = 8.0
_LEAST_LEAD = 2.0
_COST_BEYOND_REACH = 1.0  # for each of the two peaks that a line goes through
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
    is_in_reach: Mask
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


def _priors(peaks: Peaks, known: KnownIons) -> Floats:
    """As (peak, ion). By their m/z alone, a row of hydrocarbons fits a row of salts; their isotopes tell them apart."""
    priors = np.tile(
        np.where(np.arange(known.mz.size) < known.references, 1.0, _ODDS_OF_ANOTHER_ION), (peaks.mz.size, 1)
    )
    forms = np.flatnonzero(np.isfinite(known.ratio))
    parent_mz = peaks.mz[:, None] + (known.parent_mz - known.mz)[forms]
    is_parent = np.abs(parent_mz[:, :, None] - peaks.mz) < np.maximum(_SAME_LINE_TH, peaks.fwhm_th / 2)
    parent_area = np.where(is_parent, np.where(peaks.is_clipped, np.inf, peaks.area), 0.0).max(axis=2)
    is_excess = peaks.area[:, None] > _ISOTOPE_EXCESS * known.ratio[forms] * parent_area
    priors[:, forms] *= np.where(is_excess, _ODDS_OF_AN_EXCESS, 1.0)
    return priors


def _pair(peaks: Peaks, widths: Widths, known: KnownIons, tolerance_th: float | None) -> _Pairings:
    """The ions are the known ones, and then the unnamed."""
    named_mz = known.mz
    whole = np.unique(np.round(peaks.mz)[:, None] + [-1, 0, 1])
    whole = whole[whole >= 12]
    ion_mz = np.append(named_mz, whole * (1 + _ORGANIC_DEFECT))
    fwhm_th = widths.fwhm_th(ion_mz)
    gap_th = (np.abs(named_mz - named_mz[:, None]) + np.diag(np.full(named_mz.size, np.inf))).min(axis=1)
    blend_th = np.where(gap_th < fwhm_th[: named_mz.size], gap_th / 4, 0.0)
    doubt_th = np.append(blend_th, 0.01 + 0.6 * _ORGANIC_DEFECT * whole)
    variance = _SCATTER_TH**2 + (_SCATTER_FWHM * fwhm_th) ** 2 + doubt_th**2

    peak, ion = np.nonzero(np.abs(ion_mz - peaks.mz[:, None]) <= _WIDEST_LOOK_TH)
    shift_th = ion_mz[ion] - peaks.mz[peak]
    reach_th = tolerance_th or np.clip(_STRETCH_REACH * ion_mz[ion], _OFFSET_REACH_TH, _LONGEST_REACH_TH)
    is_in_reach = np.abs(shift_th) <= reach_th
    bend_th = _BEND_SHARE * np.minimum(np.abs(shift_th), _OFFSET_REACH_TH)
    sigma_th = np.sqrt(variance[ion] + peaks.mz_sigma_th[peak] ** 2 + bend_th**2)
    # Chance seldom puts a tall peak in the right place, since there are few as tall.
    as_tall_per_th = (peak + 2) / peaks.mz.max(initial=100.0)
    prior = _priors(peaks, known)[peak, np.minimum(ion, named_mz.size - 1)] / as_tall_per_th
    odds = np.where(ion < named_mz.size, prior, _ODDS_OF_AN_ORGANIC_ION) / (math.sqrt(2 * math.pi) * sigma_th)
    return _Pairings(peak, ion, is_in_reach, peaks.mz[peak], shift_th, sigma_th, odds)


def _lines(pairings: _Pairings) -> tuple[Floats, Floats, Floats]:
    """Stretch and offset through each two of the likeliest pairings, and the evidence that choosing them costs."""
    likeliest = np.argsort(-pairings.odds, kind="stable")
    is_in_reach = pairings.is_in_reach[likeliest]
    anchors = np.append(likeliest[is_in_reach][:_MOST_ANCHORS], likeliest[~is_in_reach][: _MOST_ANCHORS // 2])
    one, other = (anchors[side] for side in np.triu_indices(anchors.size, 1))
    span_th = pairings.coarse_mz[other] - pairings.coarse_mz[one]
    rise_th = pairings.shift_th[other] - pairings.shift_th[one]
    is_possible = (np.abs(span_th) > 3) & (np.abs(rise_th) < 5 * STRETCH_SIGMA * np.abs(span_th))
    one, other, span_th = one[is_possible], other[is_possible], span_th[is_possible]
    stretch = rise_th[is_possible] / span_th
    offset = pairings.shift_th[one] - stretch * pairings.coarse_mz[one]
    # A line that is pinned finely has had many tries.
    sigma_th = np.sqrt(pairings.sigma_th[one] * pairings.sigma_th[other])
    tries = _OFFSET_REACH_TH / sigma_th * np.hypot(1, STRETCH_SIGMA * span_th / sigma_th)
    beyond_reach = 2.0 - pairings.is_in_reach[one] - pairings.is_in_reach[other]
    return stretch, offset, np.log(tries) + (stretch / STRETCH_SIGMA) ** 2 / 2 + _COST_BEYOND_REACH * beyond_reach


def find_pattern(peaks: Peaks, widths: Widths, known: KnownIons, tolerance_th: float | None) -> Matches | None:
    """The references on which all good lines agree. None if chance could have made the best line."""
    if not known.references or not peaks.mz.size:
        return None
    pairings = _pair(peaks, widths, known, tolerance_th)
    candidates = np.flatnonzero((pairings.ion < known.references) & pairings.is_in_reach)
    stretch, offset, cost = _lines(pairings)
    if not stretch.size or not candidates.size:
        return None
    shift_th = offset[:, None] + stretch[:, None] * pairings.coarse_mz
    evidence = pairings.evidence(shift_th) - cost
    if evidence.max() < _LEAST_EVIDENCE:
        return None
    ranked = np.argsort(-evidence, kind="stable")
    good_th = shift_th[ranked[evidence[ranked] > evidence.max() - _LEAST_LEAD]]
    miss_th = np.abs(good_th - pairings.shift_th)[:, candidates]
    near_th = _MATCH_SIGMAS * pairings.sigma_th[candidates]
    is_match = (miss_th < near_th) & (miss_th.max(axis=0) < np.maximum(near_th, _SAME_LINE_TH))
    best = is_match.sum(axis=1).argmax()
    gains = pairings.gains(good_th[best])
    chosen: list[int] = []
    for k in sorted(candidates[is_match[best]].tolist(), key=lambda k: -gains[k]):
        if pairings.peak[k] not in pairings.peak[chosen] and pairings.ion[k] not in pairings.ion[chosen]:
            chosen.append(k)
    return Matches(pairings.ion[chosen], pairings.coarse_mz[chosen], pairings.sigma_th[chosen])
