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
    EDGE_ROWS,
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
    add_peak_to_target,
    fit_stretch,
    try_peaks,
)
from .jit import Floats, Indices, inlined, kernel, lean_part, part_of_kernel
from .lanes import LANES, Lanes, load_some, repeated, where_less
from .matrices import add_to, aligned_zeros
from .shape import ShapeTables, heights_at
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


@inlined
def _bell(squared: Lanes) -> Lanes:
    """exp(-squared / 2) to twelve digits, and zero beyond four standard deviations."""
    small, value = squared * (-1 / 64), repeated(1.0)
    for term in range(10, 0, -1):
        value = 1.0 + value * (small * (1 / term))
    for _ in range(5):
        value = value * value
    return where_less(squared, 16.0, value, 0.0)


@inlined
def _doubt_tails(
    shape: ShapeTables, stretch: Stretch, top: int, per_bin: float, core_error: float, search: Search
) -> None:
    """Add to the variance and the humps what the tails of a peak with `per_bin` ions in the cell `top` may do."""
    edges, size = stretch.edges, stretch.target.size
    for c in range(0, size, LANES):
        low, high = load_some(edges, c, size - c), load_some(edges, c + 1, size - c)
        offset, height = (low + high - edges[top] - edges[top + 1]) * (0.5 / stretch.fwhm), per_bin * (high - low)
        squared = offset * offset
        error = 0.3 * core_error / (1.0 + squared * squared)
        error += where_less(1.2**2, squared, search.tail_error * heights_at(shape, offset), 0.0)
        add_to(stretch.weight, c, error * error * height * height)
        for hump in range(HUMPS):
            sigmas = (offset - _HUMP_FWHM[hump, 0]) * (1 / _HUMP_FWHM[hump, 1])
            add_to(stretch.design[FIRST_HUMP + hump], c, search.hump_error * height * _bell(sigmas * sigmas))


@lean_part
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
            _doubt_tails(shape, stretch, top, signal[top], core_error, search)
    for c in range(size):
        variance[c] = 1 / variance[c]


@inlined
def _is_unlisted(peaks: Floats, k: int) -> bool:
    is_unlisted: bool = peaks[CENTRE_ERROR, k] > 0.0 and peaks[AREA_ERROR, k] == math.inf
    return is_unlisted


@inlined
def _distance_to_listed(peaks: Floats, count: int, centre: float, shift: float) -> float:
    """In widths."""
    nearest = math.inf
    for k in range(count):
        if peaks[AREA_ERROR, k] == math.inf and peaks[CENTRE_ERROR, k] == 0.0:
            nearest = min(nearest, abs(peaks[CENTRE, k] + shift - centre) / peaks[FWHM, k])
    return nearest


@lean_part
def _copy(peaks: Floats, first: int, stop: int, into: Floats, place: int) -> None:
    for row in range(min(peaks.shape[0], into.shape[0])):
        for k in range(stop - first):
            into[row, place + k] = peaks[row, first + k]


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


@part_of_kernel
def _scan(
    shape: ShapeTables, stretch: Stretch, peaks: Floats, count: int, shared: Floats, unknowns: int, search: Search
) -> Floats:
    """For a peak at each trial place: its centre, area and significance, then how it would change each area."""
    edges, fwhm = stretch.edges, stretch.fwhm * math.exp(shared[LOG_WIDTH])
    trials = np.zeros((int((edges[-1] - edges[0]) / (_TRIAL_STEP_FWHM * fwhm)), 3 + count))
    which, centres, tried, cell = np.empty(len(trials), np.int64), np.empty(len(trials)), 0, 0
    for j in range(len(trials)):
        trials[j, 0] = centre = edges[0] + (j + 0.5) * _TRIAL_STEP_FWHM * fwhm
        while edges[cell + 1] < centre:
            cell += 1
        if edges[cell + 1] - edges[cell] > max(_COARSEST_CELL_FWHM * fwhm, 1.1):
            continue
        if _distance_to_listed(peaks, count, centre, shared[SHIFT]) < max(search.closest_fwhm, 0.08):
            continue
        which[tried], centres[tried] = j, centre
        tried += 1
    area, variance, effects = try_peaks(shape, stretch, unknowns, centres[:tried], fwhm)
    for i in range(tried):
        j = which[i]
        trials[j, 1], trials[j, 2] = area[i], area[i] / math.sqrt(variance[i])
        for k in range(count):
            trials[j, 3 + k] = -area[i] * effects[SHARED + k, i]
    return trials


@part_of_kernel
def _complete(
    shape: ShapeTables, stretch: Stretch, peaks: Floats, count: int, shared: Floats, search: Search
) -> tuple[int, float, float, Floats]:
    """Add peaks while they help, then drop those that do not.

    Returns their count, chi-squared, its scale and a scan.
    """
    known, size = count, stretch.target.size
    attempt, attempt_shared = np.zeros(peaks.shape), shared.copy()
    chi2, unknowns = fit_stretch(shape, stretch, peaks, count, shared)
    trials = _scan(shape, stretch, peaks, count, shared, unknowns, search)
    failures, is_stale = 0, False
    while count < known + _MOST_NEW and failures < 2 and len(trials) and unknowns + 4 < size:
        best = int(np.argmax(trials[:, 2]))
        if trials[best, 2] ** 2 < 0.6 * _CHI2_TO_JOIN or trials[best, 2] < 0:
            break
        _copy(peaks, 0, count, attempt, 0)
        _assign(attempt_shared, shared)
        attempt[:, count] = 0.0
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
            count, chi2, unknowns = count + 1, lower, more_unknowns
            _assign(shared, attempt_shared)
            _copy(attempt, 0, count, peaks, 0)
            trials = _scan(shape, stretch, peaks, count, shared, unknowns, search)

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
        trials = _scan(shape, stretch, peaks, count, shared, unknowns, search)
    return count, chi2, _scale(chi2, size, unknowns), trials


@lean_part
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
    table, found, most_peaks, most_cells = np.zeros((5, masses.fwhm.size)), 0, 0, 0
    for m in range(masses.fwhm.size):
        most_peaks = max(most_peaks, masses.stop_peak[m] - masses.first_peak[m] + _MOST_NEW)
        most_cells = max(most_cells, masses.stop_cell[m] - masses.first_cell[m])
    most_unknowns = SHARED + 2 * most_peaks
    tableau, peaks = make_tableau(most_unknowns), np.zeros((_ROWS, most_peaks))
    design, weighted = aligned_zeros(most_unknowns + LANES, most_cells), aligned_zeros(most_cells, most_unknowns)
    rows, at_edges = aligned_zeros(3, most_cells), aligned_zeros(EDGE_ROWS, most_cells + LANES)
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
        _weigh(shape, stretch, *own, noise, masses.core_error[m], search)
        peaks[:] = 0.0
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
    return refitted, new[:, :found], table
