"""Searches a fitted sum, one nominal mass at a time, for the peaks that the model lacks or no longer needs."""

import math
from typing import NamedTuple

import numpy as np

from tofstream.kernels.baseline import Noise
from tofstream.kernels.jit import Floats, Indices, inlined, kernel, lean_part, part_of_kernel
from tofstream.kernels.lanes import LANES, entry
from tofstream.kernels.matrices import aligned_zeros
from tofstream.kernels.shape import ShapeTables
from tofstream.kernels.tableau import make_tableau

from .free_fit import (
    AREA,
    AREA_ERROR,
    AREA_VARIANCE,
    CENTRE,
    CENTRE_ERROR,
    EDGE_ROWS,
    EXPECTED_AREA,
    EXPECTED_CENTRE,
    FWHM,
    IS_HELD,
    LOG_WIDTH,
    ODD_LOG_WIDTH,
    ODD_SHIFT,
    ODDNESS,
    PEAK_ROWS,
    SHARED,
    SHIFT,
    Stretch,
    add_peak_to_target,
    fit_stretch,
)
from .free_weights import Search, weigh
from .trial_peaks import TRIAL_STEP_FWHM, Trials, distance_to_listed, make_trials, scan

# Further rows of the tables of peaks that `examine_masses` returns. The first is the variance that a neighbour too
# faint to be admitted adds to the area. The second is the distance to the nearest peak with a free centre, in widths.
HIDDEN_VARIANCE, UNLISTED_DISTANCE, IS_DROPPED, SOURCE = range(PEAK_ROWS, PEAK_ROWS + 4)
_ROWS = PEAK_ROWS + 4
# Rows of the table of masses. They describe the strongest peak of each.
MASS_SHIFT, MASS_SHIFT_VARIANCE, MASS_LOG_WIDTH, MASS_WIDTH_VARIANCE, MASS_EXCESS_CHI2 = range(5)

# A peak joins if it lowers chi-squared by the first, and stays while it lowers it by the second.
_CHI2_TO_JOIN, _CHI2_TO_STAY = 25.0, 16.0
_MOST_NEW = 10
FREE_CENTRE_FWHM = 0.7
# Neighbours are taken to be equally likely in each of four decades of size.
_LOG_SIZE_RANGE = 9.2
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


class _Room(NamedTuple):
    """For an attempt with other peaks, and for the scan."""

    peaks: Floats
    shared: Floats
    trials: Trials


@inlined
def _is_unlisted(peaks: Floats, k: int) -> bool:
    is_unlisted: bool = peaks[CENTRE_ERROR, k] > 0.0 and peaks[AREA_ERROR, k] == math.inf
    return is_unlisted


@lean_part
def _copy(peaks: Floats, first: int, stop: int, into: Floats, place: int) -> None:
    for k in range(stop - first):
        for row in range(min(peaks.shape[0], into.shape[0])):
            into[row, np.uint64(place + k)] = entry(peaks, row * peaks.shape[1] + first + k)


@inlined
def _clear(peaks: Floats, first: int, stop: int) -> None:
    for k in range(first, stop):
        for row in range(_ROWS):
            peaks[row, k] = 0.0


@inlined
def _assign(into: Floats, values: Floats) -> None:
    """`into[:] = values`, whose message for unequal sizes would take seconds to compile."""
    for k in range(values.size):
        into[k] = values[k]


@inlined
def _scale(chi2: float, cells: int, unknowns: int) -> float:
    """By how much the fit is worse than its errors allow, beyond chance."""
    freedom = max(cells - unknowns, 3)
    return max(chi2 / freedom - 2 * math.sqrt(2 / freedom), 1.0)


@inlined
def _most_promising(trials: Trials, tried: int) -> int:
    """The trial peak that is worth a fit, or -1."""
    best, most = -1, math.sqrt(0.6 * _CHI2_TO_JOIN)
    for j in range(tried):
        if trials.significance[j] > most:
            best, most = j, trials.significance[j]
    return best


@lean_part
def _complete(
    shape: ShapeTables, stretch: Stretch, peaks: Floats, count: int, shared: Floats, search: Search, room: _Room
) -> tuple[int, float, float, int]:
    """Add peaks while they help, then drop those that do not.

    Returns their count, chi-squared, its scale, and how many of the room's trials belong to that fit.
    """
    known, size = count, stretch.target.size
    attempt, attempt_shared, trials = room
    chi2, unknowns = fit_stretch(shape, stretch, peaks, count, shared)
    tried = scan(shape, stretch, peaks, count, shared, unknowns, search.closest_fwhm, trials)
    failures, is_stale = 0, False
    while count < known + _MOST_NEW and failures < 2 and unknowns + 4 < size:
        best = _most_promising(trials, tried)
        if best < 0:
            break
        _copy(peaks, 0, count, attempt, 0)
        _assign(attempt_shared, shared)
        _clear(attempt, count, count + 1)
        attempt[CENTRE, count] = attempt[EXPECTED_CENTRE, count] = trials.centre[best]
        attempt[FWHM, count], attempt[AREA, count] = stretch.fwhm, trials.area[best]
        attempt[CENTRE_ERROR, count], attempt[AREA_ERROR, count] = FREE_CENTRE_FWHM * stretch.fwhm, math.inf
        attempt[SOURCE, count] = -1
        lower, more_unknowns = fit_stretch(shape, stretch, attempt, count + 1, attempt_shared)
        distance = distance_to_listed(attempt, count, attempt[CENTRE, count], attempt_shared[SHIFT])
        is_stale = not (chi2 - lower > _CHI2_TO_JOIN and distance >= search.closest_fwhm)
        if is_stale:
            reach = 3.5 * TRIAL_STEP_FWHM * stretch.fwhm * math.exp(shared[LOG_WIDTH])
            for j in range(tried):
                if abs(trials.centre[j] - trials.centre[best]) < reach:
                    trials.significance[j] = 0.0
            failures += 1
        else:
            count, chi2, unknowns = count + 1, lower, more_unknowns
            _assign(shared, attempt_shared)
            _copy(attempt, 0, count, peaks, 0)
            tried = scan(shape, stretch, peaks, count, shared, unknowns, search.closest_fwhm, trials)

    for k in range(count - 1, -1 if search.may_drop else known - 1, -1):
        needed = (_CHI2_TO_STAY if k < known else _CHI2_TO_JOIN) * _scale(chi2, size, unknowns)
        is_clear = not peaks[IS_HELD, k] and peaks[AREA, k] ** 2 > 1.5 * needed * peaks[AREA_VARIANCE, k]
        if is_clear or not _is_unlisted(peaks, k):
            continue
        _copy(peaks, 0, k, attempt, 0)
        _copy(peaks, k + 1, count, attempt, k)
        _assign(attempt_shared, shared)
        is_stale = True
        higher, fewer_unknowns = fit_stretch(shape, stretch, attempt, count - 1, attempt_shared)
        if higher - chi2 < needed:
            count, chi2, unknowns = count - 1, higher, fewer_unknowns
            _assign(shared, attempt_shared)
            _copy(attempt, 0, count, peaks, 0)
    if is_stale or failures:
        chi2, unknowns = fit_stretch(shape, stretch, peaks, count, shared)
        tried = scan(shape, stretch, peaks, count, shared, unknowns, search.closest_fwhm, trials)
    return count, chi2, _scale(chi2, size, unknowns), tried


@lean_part
def _allow_for_hidden_peaks(
    trials: Trials, tried: int, peaks: Floats, count: int, scale: float, peaks_per_fwhm: float
) -> None:
    """Average what one more peak would do to each area, over its places, by the odds that it is there."""
    all_odds, per_sigma = 1.0, 1 / math.sqrt(scale)
    for j in range(tried):
        z = trials.significance[j] * per_sigma
        if z > 1.5:
            odds = peaks_per_fwhm * TRIAL_STEP_FWHM * 2.5 / (_LOG_SIZE_RANGE * z) * math.exp(min(z * z / 2, 300.0))
            all_odds += odds
            for k in range(count):
                change = max(-trials.area[j] * trials.effects[SHARED + k, j], -max(peaks[AREA, k], 0.0))
                peaks[HIDDEN_VARIANCE, k] += odds * change**2 * (1 + z**-2)
    for k in range(count):
        peaks[HIDDEN_VARIANCE, k] /= all_odds


@part_of_kernel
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
            odd_chi2, _ = fit_stretch(shape, Stretch(errors, *stretch[1:]), odd, count, odd_shared)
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
    for k in range(known.shape[1]):
        refitted[SOURCE, k], refitted[UNLISTED_DISTANCE, k] = k, math.inf
    table, found, most_peaks, most_cells, most_fwhm = np.zeros((5, masses.fwhm.size)), 0, 0, 0, 0.0
    for m in range(masses.fwhm.size):
        most_peaks = max(most_peaks, masses.stop_peak[m] - masses.first_peak[m] + _MOST_NEW)
        most_cells = max(most_cells, masses.stop_cell[m] - masses.first_cell[m])
        most_fwhm = max(most_fwhm, (edges[masses.stop_cell[m]] - edges[masses.first_cell[m]]) / masses.fwhm[m])
    most_unknowns = SHARED + 2 * most_peaks
    tableau, peaks = make_tableau(most_unknowns), np.zeros((_ROWS, most_peaks))
    design, weighted = aligned_zeros(most_unknowns + LANES, most_cells), aligned_zeros(most_cells, most_unknowns)
    rows, at_edges = aligned_zeros(3, most_cells), aligned_zeros(EDGE_ROWS, most_cells + LANES)
    shared = np.zeros(SHARED)
    room = _Room(np.zeros((_ROWS, most_peaks)), np.zeros(SHARED), make_trials(most_fwhm, most_cells, most_unknowns))
    for m in range(masses.fwhm.size):
        first, stop, count = masses.first_cell[m], masses.stop_cell[m], masses.stop_peak[m] - masses.first_peak[m]
        stretch = Stretch(
            errors=masses.errors[m],
            edges=edges[first : stop + 1],
            target=rows[0, : stop - first],
            weight=rows[1, : stop - first],
            fwhm=masses.fwhm[m],
            design=design,
            residual=rows[2, : stop - first],
            at_edges=at_edges,
            weighted=weighted,
            tableau=tableau,
        )
        own = cells[first:stop], baseline[first:stop], modelled[first:stop]
        weigh(shape, stretch, *own, noise, masses.core_error[m], search)
        _clear(peaks, 0, count)
        _copy(known, masses.first_peak[m], masses.stop_peak[m], peaks, 0)
        for c in range(first, stop):
            stretch.target[c - first] = cells[c] - baseline[c] - modelled[c]
        strongest = 1e-30
        for k in range(count):
            peaks[SOURCE, k] = source = masses.first_peak[m] + k
            if masses.low_border[m] <= peaks[CENTRE, k] < masses.high_border[m]:
                refitted[IS_DROPPED, source] = 1.0
            add_peak_to_target(shape, stretch, peaks[CENTRE, k], peaks[FWHM, k], peaks[AREA, k])
            strongest = max(strongest, peaks[AREA, k])

        for k in range(count):
            peaks[ODDNESS, k] = (max(peaks[AREA, k], 0.0) / strongest) ** 0.7
        shared[:] = 0.0
        count, chi2, scale, tried = _complete(shape, stretch, peaks, count, shared, search, room)
        _allow_for_hidden_peaks(room.trials, tried, peaks, count, scale, search.peaks_per_fwhm)
        inverse, table[MASS_EXCESS_CHI2, m] = tableau.inverse, scale
        for row, common, odd in ((MASS_SHIFT, SHIFT, ODD_SHIFT), (MASS_LOG_WIDTH, LOG_WIDTH, ODD_LOG_WIDTH)):
            table[row, m] = shared[common] + shared[odd]
            table[row + 1, m] = scale * (inverse[common, common] + 2 * inverse[common, odd] + inverse[odd, odd])
        has_free_centres = False
        for k in range(count):
            has_free_centres |= peaks[CENTRE_ERROR, k] > 0.0
            peaks[AREA_VARIANCE, k] *= scale
            peaks[UNLISTED_DISTANCE, k] = math.inf
            for j in range(count):
                if peaks[CENTRE_ERROR, j] > 0.0:
                    distance = abs(peaks[CENTRE, j] - peaks[CENTRE, k]) / stretch.fwhm
                    peaks[UNLISTED_DISTANCE, k] = min(peaks[UNLISTED_DISTANCE, k], distance)
        if search.closest_fwhm == 0.0 and has_free_centres:
            _allow_for_odd_ions(shape, stretch, peaks, count, shared, chi2, scale)
        for k in range(count):
            source = int(peaks[SOURCE, k])
            if source >= 0 and masses.low_border[m] <= known[CENTRE, source] < masses.high_border[m]:
                _copy(peaks, k, k + 1, refitted, source)
            elif source < 0 and masses.low_border[m] <= peaks[CENTRE, k] < masses.high_border[m]:
                _copy(peaks, k, k + 1, new, found)
                found += 1
    return refitted, new[:, :found], table
