"""The first calibration, from the pattern of peaks. A false lock is worse than none.

Every pair of strong peaks is tried as every pair of calibrants, as in Holzinger 2.1.2. A trial is scored by the
likelihood ratio of what else it explains against peaks at random places. It must beat the number of trials by a wide
margin, and every other trial too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tofstream.analysis.vocabulary.mass_axis import Calibration, bins_from_hint
from tofstream.analysis.vocabulary.records import CalibrationHint, Floats
from tofstream.analysis.vocabulary.settings import Law
from tofstream.kernels.jit import Indices, Mask

from .peak_search import FoundPeaks
from .regression import NO_POSITIONS, CalibrationFit, Positions, fit_calibration

_HINT_TOLERANCE = 3e-3  # relative m/z
_GOOD_HINT_PPM = 1000.0
_LOG_ODDS_NEEDED = 9.0
_LOG_MARGIN_OVER_RIVAL = 4.0
# Peaks on whole masses show that a spectrum is real, but hardly which masses they are: the calibrants must.
_MOST_COMB_LOG_ODDS = 12.0
_FINAL_SLACK_PPM = 40.0
_SHORTLIST = 24
_OTHER_EXPONENTS = (0.4993, 0.5007, 0.4984, 0.5016)
_TRIALS_AT_ONCE = 2000
_MOST_TRIALS = 400_000
_PEAKS_SCORED = 80
_MOST_HINTED = 150
_LOWEST_RESOLVING_POWER = 80.0
# A pin reaches this far: for a bin that was read off a plot, and for the drift since.
_PIN_REACH_FWHM = 1.5
_PIN_REACH_SHARE = 3e-4


@dataclass(frozen=True, eq=False)
class Lock:
    """A first calibration, and the peaks that it rests on: calibrants, and known formulas beyond them."""

    fit: CalibrationFit
    calibrants: Positions
    library_matches: Positions
    log_odds: float = 0.0  # against peaks at random places


@dataclass(frozen=True, eq=False)
class _Trial:
    """A law, with the evidence from the calibrants and from the comb of whole masses."""

    law: Calibration
    calibrant_log_odds: float
    comb_log_odds: float
    calibrants: Indices  # those that were matched
    peaks: Indices  # the peak of each

    @property
    def log_odds(self) -> float:
        return self.calibrant_log_odds + self.comb_log_odds

    @property
    def safe_log_odds(self) -> float:
        return self.calibrant_log_odds + min(self.comb_log_odds, _MOST_COMB_LOG_ODDS)


class _Search(NamedTuple):
    strongest: int  # how many peaks to try
    hinted: Floats | None  # the calibrants' bins, if a hint is to be followed
    exponent: float


def _normal(miss: Floats, sigma: Floats) -> Floats:
    return np.exp(-0.5 * (miss / sigma) ** 2) / (2.507 * sigma)


def _nearest(ordered: Floats, values: Floats) -> Indices:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


class _Matcher:
    def __init__(self, peaks: FoundPeaks, calibrant_mz: Floats, known_mz: Floats, ranges: Floats) -> None:
        self.peaks = peaks
        self.calibrant_mz = np.unique(calibrant_mz)
        self.known_mz = known_mz
        # A long list of calibrants is there to suit many instruments, so fewer of them are expected in any one.
        self.presence = min(0.6, 7 / self.calibrant_mz.size)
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
        miss = self.peaks.bin[nearest] - expected
        likelihood = _normal(miss, sigma)
        if slack_ppm <= _FINAL_SLACK_PPM:
            # Most true matches are far closer than the few that blends pull aside; accidental ones are not.
            close = np.hypot(self.peaks.sigma_bins[nearest], 0.25 * sigma)
            likelihood = 0.35 * likelihood + 0.65 * _normal(miss, close)
        in_range = np.searchsorted(self.range_ends, expected) % 2 == 1
        odds = 1 - self.presence + self.presence * likelihood / self.density[nearest]
        return nearest, np.where(in_range, np.log(odds), -0.3)

    def pairs(self, strongest: int, hinted: Floats | None, exponent: float) -> Floats:
        """Rows of p1 and p2 for the most promising pairs of pairs."""
        top = np.sort(self.peaks.bin[:strongest])
        root = self.calibrant_mz**exponent
        early, late = np.triu_indices(top.size, 1)
        far_apart = root > 1.05 * root[:, None]
        # The outermost pair is always tried, so that every list that a station may name can lock.
        far_apart[0, -1] = root.size > 1
        light, heavy = np.nonzero(far_apart)
        p1 = (top[late] - top[early]) / (root[heavy] - root[light])[:, None]
        p2 = top[early] - p1 * root[light, None]
        possible = np.ones(p1.shape, bool)
        if hinted is not None:
            for calibrant, peak in ((light, early), (heavy, late)):
                tolerance_bins = 0.5 * _HINT_TOLERANCE * p1 * root[calibrant, None]
                possible &= np.abs(top[peak] - hinted[calibrant, None]) < tolerance_bins
        trials = np.stack([p1[possible], p2[possible]], axis=1)
        scores = np.empty(len(trials))
        for start in range(0, len(trials), _TRIALS_AT_ONCE):
            some = slice(start, start + _TRIALS_AT_ONCE)
            flight = trials[some, :1] * root
            _, log_odds = self.match(flight + trials[some, 1:], 0.5e-6 * flight, 150.0)
            scores[some] = log_odds.sum(axis=1)
        return trials[np.argsort(-scores)]

    def polish(self, law: Calibration) -> _Trial | None:
        """Refit on every calibrant that the trial explains, and weigh all the evidence."""
        mz = self.calibrant_mz
        freedoms = 2
        for slack_ppm in (200.0, 80.0, 50.0):
            nearest, log_odds = self.match(law.bin(mz), law.bins_per_ppm(mz), slack_ppm)
            hit = np.flatnonzero(log_odds > 0)
            if hit.size < 2 or np.unique(nearest[hit]).size < hit.size:
                return None
            hits_for_free_exponent = 5 if law.p3 == 0.5 else 3
            freedoms = 3 if hit.size >= hits_for_free_exponent else 2
            law = _quick_fit(
                mz[hit], self.peaks.bin[nearest[hit]], self.peaks.fwhm_bins[nearest[hit]], law.p3, freedoms
            )
        widths_th = self.peaks.fwhm_bins[nearest[hit]] / law.bins_per_th(mz[hit])
        if law.p1 <= 0 or np.median(mz[hit] / widths_th) < _LOWEST_RESOLVING_POWER:
            return None
        nearest, log_odds = self.match(law.bin(mz), law.bins_per_ppm(mz), _FINAL_SLACK_PPM)
        # As many matches as there are parameters come for free.
        earned = float(np.sort(log_odds)[:-freedoms].sum())
        comb = self.comb_log_odds(law, nearest[hit])
        return _Trial(law, earned, comb, hit, nearest[hit]) if np.isfinite(comb) else None

    def comb_log_odds(self, law: Calibration, matched: Indices) -> float:
        """Evidence from the other peaks: real ions lie near whole masses, and most of them on known formulas."""
        others = np.setdiff1d(np.arange(min(self.peaks.bin.size, _PEAKS_SCORED)), matched)
        mz = np.maximum(law.mz(self.peaks.bin[others]), 1e-3)
        # Peaks at one nominal mass are not independent witnesses, but those half way between two are.
        _, first = np.unique(np.round(2 * mz), return_index=True)
        others = others[first]
        mz = mz[first]
        per_th = law.bins_per_th(mz)
        sigma_th = np.hypot(np.hypot(0.12 * self.peaks.fwhm_bins, self.peaks.sigma_bins)[others] / per_th, 60e-6 * mz)
        band_th = np.minimum(0.01 + 0.0013 * mz + 2 * sigma_th, 0.5)
        is_near_whole = np.abs(mz - np.round(mz)) <= band_th
        telling = (band_th < 0.3) & (mz > 0.9)
        if _looks_rescaled(np.round(mz[telling]), is_near_whole[telling]):
            return -np.inf
        # Probability densities, per Th.
        near_whole = np.where(is_near_whole, 1 / (2 * band_th), 0.0)
        on_formula = near_whole.copy()
        starts, stops = np.searchsorted(self.known_mz, np.round(mz)[:, None] + [-0.5, 0.5]).T
        for k in np.flatnonzero(stops > starts):
            on_formula[k] = _normal(self.known_mz[starts[k] : stops[k]] - mz[k], sigma_th[k]).mean()
        odds = np.where(mz < 0.9, 0.3, 0.1 + 0.5 * near_whole + 0.4 * on_formula)
        return float(np.log(odds).sum())

    def best(self, search: _Search) -> _Trial | None:
        """None unless one trial is both convincing and without a rival."""
        pairs = self.pairs(search.strongest, search.hinted, search.exponent)
        trials = self._shortlist(pairs, search.exponent)
        if not trials:
            return None
        winner = max(trials, key=lambda trial: trial.log_odds)
        trial_count = len(pairs)
        if search.exponent != 0.5:
            trial_count *= 10 * len(_OTHER_EXPONENTS)
        log_trials = np.log(trial_count)
        if search.hinted is None:
            convincing = winner.calibrants.size >= 3 and winner.safe_log_odds > log_trials + _LOG_ODDS_NEEDED
        else:
            convincing = self._hint_is_confirmed(winner, search.hinted, log_trials)
        return winner if convincing and not self._has_rival(winner, trials) else None

    def pinned(self, pin_mz: Floats, pin_bins: Floats) -> _Trial | None:
        """None unless each pin has a peak, and the other peaks do not speak against the axis through the two."""
        peaks = self.peaks
        reach = np.maximum(_PIN_REACH_FWHM * peaks.fwhm_bins, _PIN_REACH_SHARE * peaks.bin)
        is_near = np.abs(peaks.bin - pin_bins[:, None]) <= reach
        strongest = is_near.argmax(axis=1)
        if not is_near.any(axis=1).all() or strongest[0] == strongest[1]:
            return None
        trial = self.polish(_quick_fit(pin_mz, peaks.bin[strongest], peaks.fwhm_bins[strongest], 0.5, 2))
        if trial is None or trial.comb_log_odds < -_LOG_MARGIN_OVER_RIVAL or not np.isin(strongest, trial.peaks).all():
            return None
        return trial

    def _shortlist(self, pairs: Floats, exponent: float) -> list[_Trial]:
        """Polish the first of the laws that differ from each other."""
        trials: list[_Trial] = []
        tried: list[Floats] = []
        span = self.calibrant_mz[[0, -1]]
        same_bins = 2 * np.median(self.peaks.fwhm_bins)
        for p1, p2 in pairs[: 40 * _SHORTLIST]:
            law = Calibration(p1, p2, exponent)
            if tried and (np.abs(np.array(tried) - law.bin(span)) < same_bins).all(axis=1).any():
                continue
            tried.append(law.bin(span))
            trial = self.polish(law)
            if trial is not None:
                trials.append(trial)
            if len(tried) == _SHORTLIST:
                break
        return trials

    def _has_rival(self, winner: _Trial, trials: list[_Trial]) -> bool:
        """Whether a trial that puts the calibrants elsewhere is nearly as good."""
        mz = self.calibrant_mz[winner.calibrants]
        for rival in trials:
            apart_fwhm = np.abs(rival.law.bin(mz) - self.peaks.bin[winner.peaks]) / self.peaks.fwhm_bins[winner.peaks]
            if np.median(apart_fwhm) > 1.0 and rival.log_odds > winner.log_odds - _LOG_MARGIN_OVER_RIVAL:
                return True
        return False

    def _hint_is_confirmed(self, trial: _Trial, hinted: Floats, log_trials: float) -> bool:
        per_ppm = trial.law.bins_per_ppm(self.calibrant_mz[trial.calibrants])
        # Two peaks close to where the hint puts them are evidence against noise.
        chance = np.minimum(2e6 * _HINT_TOLERANCE * per_ppm * self.density[trial.peaks], 1.0)
        not_noise = trial.safe_log_odds - np.log(np.sort(chance)[:2]).sum() > log_trials + 0.6 * _LOG_ODDS_NEEDED
        # But other ions of the same nominal masses lie there too, a little further off and less complete.
        close = np.median(np.abs(self.peaks.bin[trial.peaks] - hinted[trial.calibrants]) / per_ppm) < _GOOD_HINT_PPM
        in_range = int(np.count_nonzero(np.searchsorted(self.range_ends, hinted) % 2))
        complete = 2 * trial.calibrants.size > min(in_range, 9)
        needed = _LOG_ODDS_NEEDED
        if close:
            needed -= 6
        if complete:
            needed -= 6
        return bool(not_noise and trial.calibrant_log_odds > needed)

    def refine(self, trial: _Trial, law: Law) -> Lock:
        """The final fit, through the trial's calibrants and the library's matches."""
        peaks = self.peaks
        widths = peaks.fwhm_bins[trial.peaks]
        sigma = np.hypot(peaks.sigma_bins[trial.peaks], 0.03 * widths)
        calibrants = Positions(self.calibrant_mz[trial.calibrants], peaks.bin[trial.peaks], sigma, widths)
        support = self._library_matches(trial, calibrants, law) if self.known_mz.size > 1 else NO_POSITIONS
        return Lock(fit_calibration(calibrants, support, law), calibrants, support, trial.log_odds)

    def _library_matches(self, trial: _Trial, calibrants: Positions, law: Law) -> Positions:
        """Reach beyond the calibrants, step by step, through peaks that only one known formula can explain."""
        peaks = self.peaks
        # The library has no isotopes, and would take one for a compound with nitrogen.
        rough_mz = trial.law.mz(peaks.bin)
        above = rough_mz[:, None] - rough_mz
        one_or_two_above = np.abs(np.abs(above - 1.503) - 0.5) < 0.012
        is_isotope = (one_or_two_above & (peaks.area[:, None] < 0.25 * peaks.area)).any(axis=1)
        others = np.setdiff1d(np.flatnonzero((peaks.significance > 10) & ~is_isotope), trial.peaks)
        found = peaks.bin[others]
        widths = peaks.fwhm_bins[others]
        support = NO_POSITIONS
        for _ in range(10):
            fit = fit_calibration(calibrants, support, "sqrt" if law == "sqrt" else "free")
            expected = fit.law.bin(self.known_mz)
            nearest = _nearest(expected, found)
            doubt = fit.sigma_bins(self.known_mz[nearest])
            reach = 0.6 * widths + 2.5 * doubt
            alone = np.searchsorted(expected, found + reach) - np.searchsorted(expected, found - reach) == 1
            sure = alone & (doubt < widths) & (np.abs(expected[nearest] - found) < 0.2 * widths + 2 * doubt)
            if sure.sum() == support.mz.size:
                break
            sigma = np.hypot(peaks.sigma_bins[others], 0.12 * widths)
            support = Positions(self.known_mz[nearest], found, sigma, widths)[sure]
        return support


def _looks_rescaled(nominal: Floats, near_whole: Mask) -> bool:
    """Halving or doubling every m/z keeps many peaks on whole masses, and can match calibrants too."""
    strays = np.count_nonzero(~near_whole)
    on_multiples = max(np.count_nonzero(nominal[near_whole] % factor == 0) for factor in (2, 3))
    looks_halved = strays > 2 + 0.2 * nominal.size
    looks_multiplied = nominal.size >= 12 and on_multiples >= 0.95 * near_whole.sum()
    return bool(looks_halved or looks_multiplied)


def _quick_fit(mz: Floats, bins: Floats, fwhm_bins: Floats, exponent: float, freedoms: int) -> Calibration:
    """Least squares in which a calibrant that a blend pulls aside loses its weight."""
    design = np.stack([np.ones_like(mz), mz**exponent, mz**exponent * np.log(mz)][:freedoms], axis=1)
    root_weight = np.ones(mz.size)
    for _ in range(4 if mz.size > freedoms + 1 else 1):
        solution = np.linalg.lstsq(design * root_weight[:, None], bins * root_weight)[0]
        root_weight = 1 / np.hypot(1.0, (bins - design @ solution) / (0.08 * fwhm_bins))
    if freedoms == 3:
        exponent = float(np.clip(exponent + solution[2] / solution[1], 0.497, 0.503))
    p1, p2 = np.polyfit(mz**exponent, bins, 1, w=root_weight)
    return Calibration(float(p1), float(p2), exponent)


def find_lock(
    peaks: FoundPeaks,
    calibrant_mz: Floats,
    known_mz: Floats,
    ranges: Floats,
    hint: CalibrationHint | None,
    law: Law,
    quick: bool = False,
) -> Lock | None:
    """None unless the peaks leave no doubt. A `quick` search tries only the hint and the strongest peaks.

    `known_mz` is the sorted library, and `ranges` is (stretch, 2): start and stop of the recorded bins.
    """
    if peaks.bin.size < 2:
        return None
    matcher = _Matcher(peaks, calibrant_mz, known_mz, ranges)
    hinted = None if hint is None else np.clip(bins_from_hint(hint, matcher.calibrant_mz), -1e12, 1e12)
    best = None
    for search in _quick_searches(hinted) if quick else _searches(peaks.bin.size, calibrant_mz.size, hinted):
        trial = matcher.best(search)
        if trial is not None and (best is None or trial.log_odds > best.log_odds + _LOG_MARGIN_OVER_RIVAL):
            best = trial
        # Only a strong match ends the search, so the pattern overrules a hint that finds a weak one.
        if best is not None and _is_strong(best, calibrant_mz.size):
            break
    return None if best is None else matcher.refine(best, law)


def lock_on_pins(
    peaks: FoundPeaks, calibrant_mz: Floats, known_mz: Floats, ranges: Floats, pins: Floats, law: Law
) -> Lock | None:
    """From two peaks that the user has named. `pins` is (2, 2): the m/z of a calibrant, and its bin.

    Pins that the spectrum contradicts give no lock at all, so that they are never overruled in silence.
    """
    if peaks.bin.size < 2:
        return None
    matcher = _Matcher(peaks, calibrant_mz, known_mz, ranges)
    trial = matcher.pinned(pins[:, 0], pins[:, 1])
    if trial is None:
        return None
    unaided = matcher.best(_Search(16, None, 0.5))
    if unaided is not None and unaided.log_odds > trial.log_odds + _LOG_MARGIN_OVER_RIVAL:
        apart_bins = np.abs(unaided.law.bin(matcher.calibrant_mz[trial.calibrants]) - peaks.bin[trial.peaks])
        if (apart_bins > peaks.fwhm_bins[trial.peaks]).any():
            return None
    return matcher.refine(trial, law)


def _quick_searches(hinted: Floats | None) -> list[_Search]:
    unaided = [_Search(16, None, 0.5)]
    return unaided if hinted is None else [_Search(_MOST_HINTED, hinted, 0.5), *unaided]


def _searches(peak_count: int, calibrant_count: int, hinted: Floats | None) -> list[_Search]:
    """The likeliest to succeed first."""
    searches = []
    if hinted is not None:
        searches += [_Search(_MOST_HINTED, hinted, exponent) for exponent in (0.5, *_OTHER_EXPONENTS)]
    searches += [_Search(16, None, 0.5), _Search(48, None, 0.5)]
    # With few calibrants there is time to try the weak peaks too.
    affordable = int(_MOST_TRIALS**0.5 * 2 / calibrant_count)
    if affordable > 48 and peak_count > 48:
        searches.append(_Search(affordable, None, 0.5))
    return searches + [_Search(32, None, exponent) for exponent in _OTHER_EXPONENTS]


def _is_strong(trial: _Trial, calibrant_count: int) -> bool:
    return trial.log_odds > 3 * _LOG_ODDS_NEEDED and trial.calibrants.size > min(2 * calibrant_count / 3, 8)
