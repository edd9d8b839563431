"""The first calibration, from the pattern of peaks. A false lock is worse than none.

Every pair of strong peaks is tried as every pair of calibrants, as in Holzinger 2.1.2. A trial is scored by the
likelihood ratio of what else it explains against peaks at random places. It must beat the number of trials by a wide
margin, and every other trial too.
"""

from dataclasses import dataclass

import numpy as np

from ...kernels.jit import Indices
from ..records import CalibrationHint, Floats
from .law import Calibration, bins_from_hint
from .peak_search import FoundPeaks
from .regression import NO_POSITIONS, CalibrationFit, Law, Positions, fit_calibration

_HINT_TOLERANCE = 3e-3  # relative m/z
_LOG_ODDS_NEEDED = 9.0
_LOG_MARGIN_OVER_RIVAL = 4.0
_SHORTLIST = 40
_PEAKS_SCORED = 80
_MOST_HINTED = 150
_LOWEST_RESOLVING_POWER = 80.0


@dataclass(frozen=True, eq=False)
class Lock:
    fit: CalibrationFit
    calibrants: Positions
    library_matches: Positions


@dataclass(frozen=True, eq=False)
class _Trial:
    law: Calibration
    log_odds: float
    calibrants: Indices
    peaks: Indices


def _nearest(ordered: Floats, values: Floats) -> Indices:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


class _Matcher:
    def __init__(self, peaks: FoundPeaks, calibrant_mz: Floats, known_mz: Floats, ranges: Floats) -> None:
        self.peaks, self.calibrant_mz, self.known_mz = peaks, np.unique(calibrant_mz), known_mz
        self.range_ends = ranges.ravel()
        self.by_position = np.argsort(peaks.bin)
        # How thickly peaks at least this strong lie around each peak: the chance of hitting it by accident.
        distance = np.abs(peaks.bin[:, None] - peaks.bin)
        reach = max(float(np.diff(ranges).sum()) / 8, 1.0)
        rivals = (distance < reach) & (peaks.area > 0.5 * peaks.area[:, None])
        self.density = (rivals.sum(axis=1) + 1) / (2 * reach)

    def match(self, expected: Floats, bins_per_ppm: Floats, slack_ppm: float) -> tuple[Indices, Floats]:
        """The peak nearest to each expected calibrant position, and the log of the odds that this is no accident."""
        nearest = self.by_position[_nearest(self.peaks.bin[self.by_position], expected)]
        sigma = np.sqrt(
            (0.12 * self.peaks.fwhm_bins[nearest]) ** 2
            + self.peaks.sigma_bins[nearest] ** 2
            + (slack_ppm * bins_per_ppm) ** 2
        )
        likelihood = np.exp(-0.5 * ((self.peaks.bin[nearest] - expected) / sigma) ** 2) / (2.507 * sigma)
        in_range = np.searchsorted(self.range_ends, expected) % 2 == 1
        return nearest, np.where(in_range, np.log(0.4 + 0.6 * likelihood / self.density[nearest]), -0.3)

    def pairs(self, strongest: int, hinted: Floats | None) -> Floats:
        """Rows of p1 and p2 for the most promising pairs of pairs."""
        top = np.sort(self.peaks.bin[:strongest])
        root = np.sqrt(self.calibrant_mz)
        early, late = np.triu_indices(top.size, 1)
        trials, scores = [], []
        for light, heavy in zip(*np.triu_indices(root.size, 1), strict=True):
            if root[heavy] < 1.05 * root[light]:
                continue
            p1 = (top[late] - top[early]) / (root[heavy] - root[light])
            p2 = top[early] - p1 * root[light]
            if hinted is not None:
                miss = np.maximum(
                    abs(top[early] - hinted[light]) / root[light], abs(top[late] - hinted[heavy]) / root[heavy]
                )
                near = miss < 0.5 * _HINT_TOLERANCE * p1
                p1, p2 = p1[near], p2[near]
            flight = p1[:, None] * root
            scores.append(self.match(flight + p2[:, None], 0.5e-6 * flight, 150.0)[1].sum(axis=1))
            trials.append(np.stack([p1, p2], axis=1))
        if not trials:
            return np.empty((0, 2))
        return np.concatenate(trials)[np.argsort(-np.concatenate(scores))]

    def polish(self, law: Calibration) -> _Trial | None:
        """Refit on every calibrant that the trial explains, and weigh all the evidence."""
        mz = self.calibrant_mz
        freedoms = 2
        for slack_ppm in (200.0, 80.0, 40.0):
            nearest, log_odds = self.match(law.bin(mz), law.bins_per_ppm(mz), slack_ppm)
            hit = np.flatnonzero(log_odds > 0)
            if hit.size < 2 or np.unique(nearest[hit]).size < hit.size:
                return None
            freedoms = 3 if hit.size >= 5 else 2
            law = _quick_fit(mz[hit], self.peaks.bin[nearest[hit]], law.p3, freedoms)
        widths_th = self.peaks.fwhm_bins[nearest[hit]] / law.bins_per_th(mz[hit])
        if law.p1 <= 0 or np.median(mz[hit] / widths_th) < _LOWEST_RESOLVING_POWER:
            return None
        nearest, log_odds = self.match(law.bin(mz), law.bins_per_ppm(mz), 40.0)
        # As many matches as there are parameters come for free.
        earned = np.sort(log_odds)[:-freedoms].sum()
        return _Trial(law, float(earned + self.comb_log_odds(law, nearest[hit])), hit, nearest[hit])

    def comb_log_odds(self, law: Calibration, matched: Indices) -> float:
        """Evidence from the other peaks: real ions lie near whole masses, and most of them on known formulas."""
        others = np.setdiff1d(np.arange(min(self.peaks.bin.size, _PEAKS_SCORED)), matched)
        mz = np.maximum(law.mz(self.peaks.bin[others]), 1e-3)
        # Peaks within one nominal mass are not independent witnesses.
        _, first = np.unique(np.round(mz), return_index=True)
        others, mz = others[first], mz[first]
        per_th = law.bins_per_th(mz)
        sigma_th = np.hypot(np.hypot(0.12 * self.peaks.fwhm_bins, self.peaks.sigma_bins)[others] / per_th, 60e-6 * mz)
        band_th = np.minimum(0.01 + 0.0013 * mz + 2 * sigma_th, 0.5)
        near_whole = (np.abs(mz - np.round(mz)) <= band_th) / (2 * band_th)
        on_formula = near_whole.copy()
        starts, stops = np.searchsorted(self.known_mz, np.round(mz)[:, None] + [-0.5, 0.5]).T
        for k in np.flatnonzero(stops > starts):
            misses = (self.known_mz[starts[k] : stops[k]] - mz[k]) / sigma_th[k]
            on_formula[k] = np.exp(-0.5 * misses**2).mean() / (2.507 * sigma_th[k])
        odds = np.where(mz < 0.9, 0.3, 0.1 + 0.5 * near_whole + 0.4 * on_formula)
        return float(np.log(odds).sum())

    def best(self, strongest: int, hinted: Floats | None) -> _Trial | None:
        pairs = self.pairs(strongest, hinted)
        trials: list[_Trial] = []
        tried: list[Floats] = []
        span = self.calibrant_mz[[0, -1]]
        for p1, p2 in pairs[: 20 * _SHORTLIST]:
            law = Calibration(p1, p2)
            if tried and (np.abs(np.array(tried) - law.bin(span)) < 100 * law.bins_per_ppm(span)).all(axis=1).any():
                continue
            tried.append(law.bin(span))
            if (trial := self.polish(law)) is not None:
                trials.append(trial)
            if len(tried) == _SHORTLIST:
                break
        if not trials:
            return None
        winner = max(trials, key=lambda trial: trial.log_odds)
        if hinted is None:
            convincing = winner.calibrants.size >= 3 and winner.log_odds > np.log(len(pairs)) + _LOG_ODDS_NEEDED
        else:
            # Two peaks close to where the hint puts them are evidence in themselves.
            window = 2e6 * _HINT_TOLERANCE * winner.law.bins_per_ppm(self.calibrant_mz[winner.calibrants])
            from_hint = np.sort(-np.log(np.minimum(window * self.density[winner.peaks], 1.0)))[-2:].sum()
            convincing = winner.log_odds + from_hint > np.log(len(pairs)) + 0.6 * _LOG_ODDS_NEEDED
        matched_mz = self.calibrant_mz[winner.calibrants]
        for rival in trials:
            apart = (
                np.abs(rival.law.bin(matched_mz) - self.peaks.bin[winner.peaks]) / self.peaks.fwhm_bins[winner.peaks]
            )
            if np.median(apart) > 1.0 and rival.log_odds > winner.log_odds - _LOG_MARGIN_OVER_RIVAL:
                return None
        return winner if convincing else None

    def refine(self, trial: _Trial, law: Law) -> Lock:
        """Reach beyond the calibrants, step by step, through peaks that only one known formula can explain."""
        peaks = self.peaks
        mz, widths = self.calibrant_mz[trial.calibrants], peaks.fwhm_bins[trial.peaks]
        calibrants = Positions(
            mz, peaks.bin[trial.peaks], np.hypot(peaks.sigma_bins[trial.peaks], 0.03 * widths), widths
        )
        others = np.setdiff1d(np.flatnonzero(peaks.significance > 10), trial.peaks)
        found, widths = peaks.bin[others], peaks.fwhm_bins[others]
        support = NO_POSITIONS
        for _ in range(5 if self.known_mz.size > 1 else 0):
            fit = fit_calibration(calibrants, support, "sqrt" if law == "sqrt" else "free")
            expected = fit.law.bin(self.known_mz)
            nearest = _nearest(expected, found)
            doubt = fit.sigma_bins(self.known_mz[nearest])
            reach = 0.6 * widths + 2 * doubt
            alone = np.searchsorted(expected, found + reach) - np.searchsorted(expected, found - reach) == 1
            sure = alone & (doubt < 0.3 * widths) & (np.abs(expected[nearest] - found) < 0.2 * widths + 1.5 * doubt)
            if sure.sum() == support.mz.size:
                break
            sigma = np.hypot(peaks.sigma_bins[others], 0.2 * widths)
            support = Positions(self.known_mz[nearest], found, sigma, widths)[sure]
        return Lock(fit_calibration(calibrants, support, law), calibrants, support)


def _quick_fit(mz: Floats, bins: Floats, exponent: float, freedoms: int) -> Calibration:
    if freedoms == 3:
        design = np.stack([np.ones_like(mz), mz**exponent, mz**exponent * np.log(mz)], axis=1)
        _, slope, bend = np.linalg.lstsq(design, bins)[0]
        exponent = float(np.clip(exponent + bend / slope, 0.497, 0.503))
    p1, p2 = np.polyfit(mz**exponent, bins, 1)
    return Calibration(float(p1), float(p2), exponent)


def find_lock(
    peaks: FoundPeaks, calibrant_mz: Floats, known_mz: Floats, ranges: Floats, hint: CalibrationHint | None, law: Law
) -> Lock | None:
    """`known_mz` is the sorted library, and `ranges` holds the start and stop of each stretch of recorded bins."""
    if peaks.bin.size < 2:
        return None
    matcher = _Matcher(peaks, calibrant_mz, known_mz, ranges)
    trial = None
    if hint is not None:
        hinted = bins_from_hint(hint, matcher.calibrant_mz)
        trial = matcher.best(_MOST_HINTED, np.clip(hinted, -1e12, 1e12))
    if trial is None or trial.log_odds < 3 * _LOG_ODDS_NEEDED:
        # The pattern overrules a hint that finds only a weak match.
        for strongest in (16, 48):
            unhinted = matcher.best(strongest, None)
            if unhinted is not None and (trial is None or unhinted.log_odds > trial.log_odds):
                trial = unhinted
            if unhinted is not None or peaks.bin.size <= strongest:
                break
    return None if trial is None else matcher.refine(trial, law)
