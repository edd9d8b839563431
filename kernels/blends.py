"""Searches a fitted sum, one nominal mass at a time, for the peaks that the model lacks or no longer needs."""

import math
from typing import NamedTuple

import numpy as np

from .baseline import Noise
from .free_fit import (
    AREA,
    AREA_ERROR,
    AREA_VARIANCE,
    CENTRE,
    CENTRE_ERROR,
    EXPECTED_AREA,
    EXPECTED_CENTRE,
    FIRST_HUMP,
    FWHM,
    HUMPS,
    IS_HELD,
    LEVEL,
    LOG_WIDTH,
    ODD_LOG_WIDTH,
    ODD_SHIFT,
    ODDNESS,
    PEAK_ROWS,
    SHARED,
    SHIFT,
    SLOPE,
    Stretch,
    fit_stretch,
    try_peak,
)
from .jit import Floats, Indices, inlined, inner_kernel, kernel
from .shape import ShapeTables, look_up
from .tableau import make_tableau

# Further rows of the tables of peaks that `examine_masses` returns. The first is the variance that a neighbour too
# faint to be admitted adds to the area. The second is the distance to the nearest peak with a free centre, in widths.
HIDDEN_VARIANCE, UNLISTED_DISTANCE, IS_DROPPED, SOURCE = range(PEAK_ROWS, PEAK_ROWS + 4)
_ROWS = PEAK_ROWS + 4
# Rows of the table of masses. They describe the strongest peak of each.
MASS_SHIFT, MASS_SHIFT_VARIANCE, MASS_LOG_WIDTH, MASS_WIDTH_VARIANCE, MASS_EXCESS_CHI2 = range(5)

# A peak joins if it lowers chi-squared by the first, and stays while it lowers it by the second.
_CHI2_TO_JOIN, _CHI2_TO_STAY = 25.0, 16.0
_MOST_NEW = 10
_TRIAL_STEP_FWHM = 0.2
_COARSEST_CELL_FWHM = 0.62
FREE_CENTRE_FWHM = 0.7
# Neighbours are taken to be equally likely in each of four decades of size.
_LOG_SIZE_RANGE = 9.2
_RAISED_BASELINE_ERROR = 0.05
# Real tails differ from peak to peak by broad humps. These are their places and standard deviations, in widths.
_HUMP_FWHM = np.array([[-5.5, 2.6], [-2.3, 1.0], [2.3, 1.0], [5.5, 2.6]])
# An ion that is born elsewhere in the source lies out of place and has another width. It then looks like a blend.
_ODD_SHIFT_FWHM = 0.2
_ODD_WIDTH_ERROR = 0.2
_ODD_REACH_FWHM = 1.2
# The odds that it is one, if that fits as well: the first, times the second for each peak that it makes needless.
_ODD_ODDS, _ODDS_PER_PEAK = 0.02, 15.0


class Masses(NamedTuple):
    """For each nominal mass. Peaks between its two borders are its own; the others in its cells are fitted along."""

    first_cell: Indices
    stop_cell: Indices
    first_peak: Indices
    stop_peak: Indices
    low_border: Floats  # bins
    high_border: Floats
    fwhm: Floats
    errors: Floats  # (mass, 4): those of `Stretch`. The stronger a peak is within its mass, the odder it may be
    core_error: Floats  # of the shape, relative to the signal


class Search(NamedTuple):
    tail_error: float  # of the shape, relative to its tails
    hump_error: float  # relative to a peak's height
    ripple_per_bin: float  # of the baseline, in ions
    closest_fwhm: float  # no peak is admitted nearer than this to a listed ion
    peaks_per_fwhm: float  # how many unlisted peaks are to be expected
    may_drop: bool


@inner_kernel
def _weigh(
    shape: ShapeTables,
    stretch: Stretch,
    cells: Floats,
    baseline: Floats,
    modelled: Floats,
    noise: Noise,
    core_error: float,
    search: Search,
) -> None:
    """By the model, or by the smoothed data where those are higher, since a peak may be missing.

    It also lays the line and the humps, in units of their errors.
    """
    edges, size, signal, variance = stretch.edges, cells.size, stretch.residual, stretch.weight
    for c in range(size):
        smoothed = 0.0
        for other in (max(c - 1, 0), c, c, min(c + 1, size - 1)):
            smoothed += (cells[other] - baseline[other]) / (edges[other + 1] - edges[other]) / 4
        bins = edges[c + 1] - edges[c]
        stretch.design[LEVEL, c] = bins / stretch.fwhm
        stretch.design[SLOPE, c] = bins / stretch.fwhm * ((edges[c] - edges[0]) / (edges[size] - edges[0]) - 0.5)
        for hump in range(HUMPS):
            stretch.design[FIRST_HUMP + hump, c] = 0.0
        signal[c] = max(smoothed, modelled[c] / bins, 0.0)
        raised = max(baseline[c] - noise.quiet_level_per_bin * bins, 0.0)
        variance[c] = noise.factor * (signal[c] * bins + raised + noise.factor) + noise.quiet_variance_per_bin * bins
        variance[c] += (core_error * signal[c] * bins) ** 2 + (_RAISED_BASELINE_ERROR * raised) ** 2
        variance[c] += (2 * search.ripple_per_bin * bins) ** 2  # doubled, since neighbouring cells share it
    for top in range(size):
        is_top = signal[top] > signal[max(top - 1, 0)] * (top > 0) and signal[top] >= signal[min(top + 1, size - 1)]
        if is_top and (core_error * signal[top] * (edges[top + 1] - edges[top])) ** 2 > 1e-3 * noise.factor**2:
            for c in range(size):
                offset = (edges[c] + edges[c + 1] - edges[top] - edges[top + 1]) / (2 * stretch.fwhm)
                error = 0.3 * core_error / (1 + offset**4)
                if 1.2 < abs(offset) < shape.reach:
                    error += search.tail_error * look_up(shape.density, offset, shape.reach)
                height = signal[top] * (edges[c + 1] - edges[c])
                variance[c] += (error * height) ** 2
                for hump in range(HUMPS):
                    squared = ((offset - _HUMP_FWHM[hump, 0]) / _HUMP_FWHM[hump, 1]) ** 2
                    if squared < 16.0:
                        stretch.design[FIRST_HUMP + hump, c] += search.hump_error * height * math.exp(-squared / 2)
    for c in range(size):
        variance[c] = 1 / variance[c]


@inlined
def _is_unlisted(peaks: Floats, k: int) -> bool:
    is_unlisted: bool = peaks[CENTRE_ERROR, k] > 0.0 and peaks[AREA_ERROR, k] == math.inf
    return is_unlisted


@inner_kernel
def _distance_to_listed(peaks: Floats, count: int, centre: float, shift: float) -> float:
    """In widths."""
    nearest = math.inf
    for k in range(count):
        if peaks[AREA_ERROR, k] == math.inf and peaks[CENTRE_ERROR, k] == 0.0:
            nearest = min(nearest, abs(peaks[CENTRE, k] + shift - centre) / peaks[FWHM, k])
    return nearest


@inner_kernel
def _copy(peaks: Floats, first: int, stop: int, into: Floats, place: int) -> None:
    for row in range(min(peaks.shape[0], into.shape[0])):
        for k in range(stop - first):
            into[row, place + k] = peaks[row, first + k]


@inlined
def _scale(chi2: float, cells: int, unknowns: int) -> float:
    """By how much the fit is worse than its errors allow, beyond chance."""
    freedom = max(cells - unknowns, 3)
    return max(chi2 / freedom - 2 * math.sqrt(2 / freedom), 1.0)


@kernel
def _scan(
    shape: ShapeTables, stretch: Stretch, peaks: Floats, count: int, shared: Floats, unknowns: int, search: Search
) -> Floats:
    """For a peak at each trial place: its centre, area and significance, then how it would change each area."""
    edges, fwhm = stretch.edges, stretch.fwhm * math.exp(shared[LOG_WIDTH])
    trials = np.zeros((int((edges[-1] - edges[0]) / (_TRIAL_STEP_FWHM * fwhm)), 3 + count))
    scratch, cell = np.empty((2, unknowns)), 0
    for j in range(len(trials)):
        trials[j, 0] = centre = edges[0] + (j + 0.5) * _TRIAL_STEP_FWHM * fwhm
        while edges[cell + 1] < centre:
            cell += 1
        if edges[cell + 1] - edges[cell] > max(_COARSEST_CELL_FWHM * fwhm, 1.1):
            continue
        if _distance_to_listed(peaks, count, centre, shared[SHIFT]) < max(search.closest_fwhm, 0.08):
            continue
        area, variance = try_peak(shape, stretch, unknowns, centre, fwhm, scratch[0], scratch[1])
        trials[j, 1], trials[j, 2] = area, area / math.sqrt(variance)
        for k in range(count):
            trials[j, 3 + k] = -area * scratch[1, SHARED + k]
    return trials


@kernel
def _complete(
    shape: ShapeTables, stretch: Stretch, peaks: Floats, count: int, shared: Floats, search: Search
) -> tuple[int, float, float, Floats]:
    """Add peaks while they help, then drop those that do not.

    Returns their count, chi-squared, its scale and a scan.
    """
    known, size = count, stretch.target.size
    attempt, attempt_shared = np.zeros_like(peaks), shared.copy()
    chi2, unknowns = fit_stretch(shape, stretch, peaks, count, shared)
    trials = _scan(shape, stretch, peaks, count, shared, unknowns, search)
    failures, is_stale = 0, False
    while count < known + _MOST_NEW and failures < 2 and len(trials) and unknowns + 4 < size:
        best = int(np.argmax(trials[:, 2]))
        if trials[best, 2] ** 2 < 0.6 * _CHI2_TO_JOIN or trials[best, 2] < 0:
            break
        _copy(peaks, 0, count, attempt, 0)
        attempt[:, count], attempt_shared[:] = 0.0, shared
        attempt[CENTRE, count] = attempt[EXPECTED_CENTRE, count] = trials[best, 0]
        attempt[FWHM, count], attempt[AREA, count] = stretch.fwhm, trials[best, 1]
        attempt[CENTRE_ERROR, count], attempt[AREA_ERROR, count] = FREE_CENTRE_FWHM * stretch.fwhm, math.inf
        attempt[SOURCE, count] = -1
        lower, more_unknowns = fit_stretch(shape, stretch, attempt, count + 1, attempt_shared)
        distance = _distance_to_listed(attempt, count, attempt[CENTRE, count], attempt_shared[SHIFT])
        is_stale = not (chi2 - lower > _CHI2_TO_JOIN and distance >= search.closest_fwhm)
        if is_stale:
            trials[max(best - 3, 0) : best + 4, 2] = 0.0
            failures += 1
        else:
            count, chi2, unknowns, shared[:] = count + 1, lower, more_unknowns, attempt_shared
            _copy(attempt, 0, count, peaks, 0)
            trials = _scan(shape, stretch, peaks, count, shared, unknowns, search)

    for k in range(count - 1, -1 if search.may_drop else known - 1, -1):
        needed = (_CHI2_TO_STAY if k < known else _CHI2_TO_JOIN) * _scale(chi2, size, unknowns)
        is_clear = not peaks[IS_HELD, k] and peaks[AREA, k] ** 2 > 1.5 * needed * peaks[AREA_VARIANCE, k]
        if is_clear or not _is_unlisted(peaks, k):
            continue
        _copy(peaks, 0, k, attempt, 0)
        _copy(peaks, k + 1, count, attempt, k)
        attempt_shared[:], is_stale = shared, True
        higher, fewer_unknowns = fit_stretch(shape, stretch, attempt, count - 1, attempt_shared)
        if higher - chi2 < needed:
            count, chi2, unknowns, shared[:] = count - 1, higher, fewer_unknowns, attempt_shared
            _copy(attempt, 0, count, peaks, 0)
    if is_stale or failures:
        chi2, unknowns = fit_stretch(shape, stretch, peaks, count, shared)
        trials = _scan(shape, stretch, peaks, count, shared, unknowns, search)
    return count, chi2, _scale(chi2, size, unknowns), trials


@inner_kernel
def _allow_for_hidden_peaks(trials: Floats, peaks: Floats, count: int, scale: float, peaks_per_fwhm: float) -> None:
    """Average what one more peak would do to each area, over its places, by the odds that it is there."""
    all_odds = 1.0
    for j in range(len(trials)):
        z = trials[j, 2] / math.sqrt(scale)
        if z > 1.5:
            odds = peaks_per_fwhm * _TRIAL_STEP_FWHM * 2.5 / (_LOG_SIZE_RANGE * z) * math.exp(min(z * z / 2, 300.0))
            all_odds += odds
            for k in range(count):
                change = max(trials[j, 3 + k], -max(peaks[AREA, k], 0.0))
                peaks[HIDDEN_VARIANCE, k] += odds * change**2 * (1 + z**-2)
    for k in range(count):
        peaks[HIDDEN_VARIANCE, k] /= all_odds


@kernel
def _allow_for_odd_ions(
    shape: ShapeTables, stretch: Stretch, peaks: Floats, count: int, shared: Floats, chi2: float, scale: float
) -> None:
    """Try each listed ion as an odd one, in place of the unlisted peaks beside it."""
    for k in range(count):
        is_listed = peaks[CENTRE_ERROR, k] == 0.0 and peaks[AREA_ERROR, k] == math.inf
        if not (is_listed and peaks[UNLISTED_DISTANCE, k] < _ODD_REACH_FWHM):
            continue
        odd, odd_shared = peaks.copy(), shared.copy()
        area, odds = max(peaks[AREA, k], 0.0), _ODD_ODDS
        moment = area * peaks[CENTRE, k]
        for j in range(count):
            if _is_unlisted(peaks, j) and abs(peaks[CENTRE, j] - peaks[CENTRE, k]) < _ODD_REACH_FWHM * stretch.fwhm:
                area, moment = area + max(peaks[AREA, j], 0.0), moment + max(peaks[AREA, j], 0.0) * peaks[CENTRE, j]
                odd[AREA, j], odd[EXPECTED_AREA, j], odd[AREA_ERROR, j], odd[IS_HELD, j] = 0.0, 0.0, 1e-3, 0.0
                odds *= _ODDS_PER_PEAK
        if area > 0.0:
            # The strong peaks give up their own width to this one, so all share their freedom.
            odd[ODDNESS], errors = 0.0, stretch.errors.copy()
            odd[AREA, k], odd[CENTRE, k], odd[IS_HELD, k], odd[ODDNESS, k] = area, moment / area, 0.0, 1.0
            odd[CENTRE_ERROR, k] = math.hypot(_ODD_SHIFT_FWHM * stretch.fwhm, errors[SHIFT])
            errors[SHIFT] = math.hypot(errors[SHIFT], errors[ODD_SHIFT])
            errors[LOG_WIDTH] = math.hypot(errors[LOG_WIDTH], errors[ODD_LOG_WIDTH])
            errors[ODD_LOG_WIDTH] = _ODD_WIDTH_ERROR
            odd_chi2, _ = fit_stretch(shape, Stretch(*stretch[:4], errors, *stretch[5:]), odd, count, odd_shared)
            odds *= math.exp(min((chi2 - odd_chi2) / (2 * scale), 300.0))
            for j in range(count):
                peaks[HIDDEN_VARIANCE, j] += odds / (1 + odds) * (odd[AREA, j] - peaks[AREA, j]) ** 2


@kernel
def examine_masses(
    shape: ShapeTables,
    edges: Floats,
    cells: Floats,
    baseline: Floats,
    modelled: Floats,
    noise: Noise,
    known: Floats,
    masses: Masses,
    search: Search,
) -> tuple[Floats, Floats, Floats]:
    """`known` is a table of the peaks in `modelled`, in order of position.

    Returns that table as it turned out, a like one of the new peaks, and the table of masses. A known peak that
    belongs to no mass comes back as it was, with variances of 0.
    """
    refitted, new = np.zeros((_ROWS, known.shape[1])), np.zeros((_ROWS, _MOST_NEW * masses.fwhm.size))
    _copy(known, 0, known.shape[1], refitted, 0)
    refitted[SOURCE], refitted[UNLISTED_DISTANCE] = np.arange(known.shape[1]), math.inf
    table, found, most_peaks = np.zeros((5, masses.fwhm.size)), 0, 0
    for m in range(masses.fwhm.size):
        most_peaks = max(most_peaks, masses.stop_peak[m] - masses.first_peak[m] + _MOST_NEW)
    tableau, peaks = make_tableau(SHARED + 2 * most_peaks), np.zeros((_ROWS, most_peaks))
    for m in range(masses.fwhm.size):
        first, stop, count = masses.first_cell[m], masses.stop_cell[m], masses.stop_peak[m] - masses.first_peak[m]
        room = np.empty((3 + SHARED + 2 * (count + _MOST_NEW), stop - first))
        cell_edges = edges[first : stop + 1]
        stretch = Stretch(cell_edges, room[0], room[1], masses.fwhm[m], masses.errors[m], room[3:], room[2], tableau)
        own = cells[first:stop], baseline[first:stop], modelled[first:stop]
        _weigh(shape, stretch, *own, noise, masses.core_error[m], search)
        peaks[:] = 0.0
        _copy(known, masses.first_peak[m], masses.stop_peak[m], peaks, 0)
        for c in range(first, stop):
            stretch.target[c - first] = cells[c] - baseline[c] - modelled[c]
        for k in range(count):
            peaks[SOURCE, k] = source = masses.first_peak[m] + k
            if masses.low_border[m] <= peaks[CENTRE, k] < masses.high_border[m]:
                refitted[IS_DROPPED, source] = 1.0
            below = look_up(shape.cumulative, (edges[first] - peaks[CENTRE, k]) / peaks[FWHM, k], shape.reach)
            for c in range(first, stop):
                before = below
                below = look_up(shape.cumulative, (edges[c + 1] - peaks[CENTRE, k]) / peaks[FWHM, k], shape.reach)
                stretch.target[c - first] += peaks[AREA, k] * (below - before)

        for k in range(count):
            peaks[ODDNESS, k] = (max(peaks[AREA, k], 0.0) / max(peaks[AREA, :count].max(), 1e-30)) ** 0.7
        shared = np.zeros(SHARED)
        count, chi2, scale, trials = _complete(shape, stretch, peaks, count, shared, search)
        _allow_for_hidden_peaks(trials, peaks, count, scale, search.peaks_per_fwhm)
        inverse, table[MASS_EXCESS_CHI2, m] = tableau.inverse, scale
        for row, common, odd in ((MASS_SHIFT, SHIFT, ODD_SHIFT), (MASS_LOG_WIDTH, LOG_WIDTH, ODD_LOG_WIDTH)):
            table[row, m] = shared[common] + shared[odd]
            table[row + 1, m] = scale * (inverse[common, common] + 2 * inverse[common, odd] + inverse[odd, odd])
        for k in range(count):
            peaks[AREA_VARIANCE, k] *= scale
            peaks[UNLISTED_DISTANCE, k] = math.inf
            for j in range(count):
                if peaks[CENTRE_ERROR, j] > 0.0:
                    distance = abs(peaks[CENTRE, j] - peaks[CENTRE, k]) / stretch.fwhm
                    peaks[UNLISTED_DISTANCE, k] = min(peaks[UNLISTED_DISTANCE, k], distance)
        if search.closest_fwhm == 0.0:
            _allow_for_odd_ions(shape, stretch, peaks, count, shared, chi2, scale)
        for k in range(count):
            source = int(peaks[SOURCE, k])
            if source >= 0 and masses.low_border[m] <= known[CENTRE, source] < masses.high_border[m]:
                _copy(peaks, k, k + 1, refitted, source)
            elif source < 0 and masses.low_border[m] <= peaks[CENTRE, k] < masses.high_border[m]:
                _copy(peaks, k, k + 1, new, found)
                found += 1
    return refitted, new[:, :found].copy(), table
