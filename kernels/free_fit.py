"""The peaks of one nominal mass, fitted with all that may be wrong about them set free within its known error."""

import math
from typing import NamedTuple

from .jit import Floats, inlined, inner_kernel, kernel
from .shape import ShapeTables, look_up
from .tableau import Tableau, solve_freely

# Rows of a table of peaks, in bins and ions. A centre's error of 0 ties the peak to the mass axis, and an area's error
# of infinity leaves it free, but not negative. ODDNESS, from 0 to 1, is its part in a further shift and width.
CENTRE, FWHM, AREA, EXPECTED_CENTRE, CENTRE_ERROR, EXPECTED_AREA, AREA_ERROR, ODDNESS = range(8)
IS_HELD, AREA_VARIANCE, CENTRE_VARIANCE = range(8, 11)
PEAK_ROWS = 11
# What the peaks share: a shift of the axis in bins and the log of a ratio of widths, for all and for the odd ones.
SHIFT, LOG_WIDTH, ODD_SHIFT, ODD_LOG_WIDTH = range(4)
# What lies under them follows: a line, and humps in their tails. The caller lays these rows of the design.
LEVEL, SLOPE, FIRST_HUMP = range(4, 7)
HUMPS = 4
SHARED = FIRST_HUMP + HUMPS

_MOST_STEPS = 14
_LARGEST_STEP_FWHM = 0.3
_SETTLED_FWHM = 0.01


class Stretch(NamedTuple):
    """Adjoining cells, and room to fit them."""

    edges: Floats
    target: Floats
    weight: Floats
    fwhm: float
    errors: Floats  # of the four unknowns that the peaks share
    design: Floats  # (unknown, cell): the shared ones, each area, then each free centre
    residual: Floats
    tableau: Tableau


@inner_kernel
def _lay_design(shape: ShapeTables, stretch: Stretch, peaks: Floats, count: int, shared: Floats) -> int:
    """Returns the number of unknowns."""
    design, edges, size = stretch.design, stretch.edges, stretch.target.size
    for c in range(size):
        design[SHIFT, c] = design[LOG_WIDTH, c] = design[ODD_SHIFT, c] = design[ODD_LOG_WIDTH, c] = 0.0
    unknowns = SHARED + count
    for k in range(count):
        is_tied = peaks[CENTRE_ERROR, k] == 0.0
        centre = peaks[CENTRE, k] + (shared[SHIFT] + peaks[ODDNESS, k] * shared[ODD_SHIFT] if is_tied else 0.0)
        fwhm = peaks[FWHM, k] * math.exp(shared[LOG_WIDTH] + peaks[ODDNESS, k] * shared[ODD_LOG_WIDTH])
        area = max(peaks[AREA, k], 0.0)
        below = height = offset = 0.0
        for e in range(size + 1):
            below_before, height_before, offset_before = below, height, offset
            offset = (edges[e] - centre) / fwhm
            below = look_up(shape.cumulative, offset, shape.reach)
            height = look_up(shape.density, offset, shape.reach) if abs(offset) < shape.reach else 0.0
            if e:
                design[SHARED + k, e - 1] = below - below_before
                per_width = area * (height_before * offset_before - height * offset)
                design[LOG_WIDTH, e - 1] += per_width
                design[ODD_LOG_WIDTH, e - 1] += peaks[ODDNESS, k] * per_width
                per_shift = area * (height_before - height) / fwhm
                if is_tied:
                    design[SHIFT, e - 1] += per_shift
                    design[ODD_SHIFT, e - 1] += peaks[ODDNESS, k] * per_shift
                else:
                    design[unknowns, e - 1] = per_shift
        unknowns += not is_tied
    return unknowns


@inlined
def _add_prior(tableau: Tableau, unknown: int, expected: float, error: float) -> None:
    tableau.gram[unknown, unknown] += error**-2
    tableau.rhs[unknown] += expected * error**-2


@inner_kernel
def _solve_linearly(stretch: Stretch, peaks: Floats, count: int, shared: Floats, unknowns: int) -> None:
    """For the areas and the line, and for a step in all the rest."""
    design, tableau, weighted, size = stretch.design, stretch.tableau, stretch.residual, stretch.target.size
    for i in range(unknowns):
        rhs = 0.0
        for c in range(size):
            weighted[c] = design[i, c] * stretch.weight[c]
            rhs += weighted[c] * stretch.target[c]
        tableau.rhs[i] = rhs
        for j in range(i + 1):
            product = 0.0
            for c in range(size):
                product += weighted[c] * design[j, c]
            tableau.gram[i, j] = tableau.gram[j, i] = product
    for i in range(LEVEL):
        _add_prior(tableau, i, -shared[i], stretch.errors[i])
    for hump in range(FIRST_HUMP, SHARED):
        _add_prior(tableau, hump, 0.0, 1.0)
    step = SHARED + count
    for k in range(count):
        if peaks[IS_HELD, k]:
            tableau.gram[SHARED + k, SHARED + k] *= 1e8
        elif peaks[AREA_ERROR, k] < math.inf:
            _add_prior(tableau, SHARED + k, peaks[EXPECTED_AREA, k], peaks[AREA_ERROR, k])
        if peaks[CENTRE_ERROR, k] > 0.0:
            _add_prior(tableau, step, peaks[EXPECTED_CENTRE, k] - peaks[CENTRE, k], peaks[CENTRE_ERROR, k])
            step += 1
    solve_freely(tableau, unknowns)


@inlined
def _limited(step: float, largest: float) -> float:
    return min(max(step, -largest), largest)


@inner_kernel
def _take_step(stretch: Stretch, peaks: Floats, count: int, shared: Floats, may_release: bool) -> bool:
    """Returns whether the fit has settled. An area that comes out negative is held at zero in the next step."""
    solution, inverse, fwhm = stretch.tableau.solution, stretch.tableau.inverse, stretch.fwhm
    largest = 0.0
    for shift in (SHIFT, ODD_SHIFT):
        shared[shift] += _limited(solution[shift], _LARGEST_STEP_FWHM * fwhm)
        largest = max(largest, abs(solution[shift]) / fwhm)
    for width in (LOG_WIDTH, ODD_LOG_WIDTH):
        shared[width] = _limited(shared[width] + _limited(solution[width], 0.2), 0.7)
        largest = max(largest, abs(solution[width]))
    step = SHARED + count
    for k in range(count):
        area = solution[SHARED + k]
        peaks[AREA, k], peaks[AREA_VARIANCE, k] = area, inverse[SHARED + k, SHARED + k]
        is_held = area <= 0.0 or (peaks[IS_HELD, k] > 0.0 and not may_release)
        if is_held != (peaks[IS_HELD, k] > 0.0):
            peaks[IS_HELD, k], largest = is_held, math.inf
        if peaks[CENTRE_ERROR, k] > 0.0:
            peaks[CENTRE, k] += _limited(solution[step], _LARGEST_STEP_FWHM * fwhm)
            peaks[CENTRE_VARIANCE, k] = inverse[step, step]
            largest = max(largest, abs(solution[step]) / fwhm)
            step += 1
    has_settled: bool = largest < _SETTLED_FWHM
    return has_settled


@kernel
def fit_stretch(shape: ShapeTables, stretch: Stretch, peaks: Floats, count: int, shared: Floats) -> tuple[float, int]:
    """Gauss-Newton from the first `count` of `peaks` and from `shared`, which it updates.

    Returns chi-squared, with the priors', and the number of unknowns. The stretch is left with their design, their
    covariance and the residual.
    """
    unknowns = 0
    for step in range(_MOST_STEPS):
        unknowns = _lay_design(shape, stretch, peaks, count, shared)
        _solve_linearly(stretch, peaks, count, shared, unknowns)
        if _take_step(stretch, peaks, count, shared, step < _MOST_STEPS // 2):
            break
    chi2 = 0.0
    for i in range(LEVEL):
        chi2 += (shared[i] / stretch.errors[i]) ** 2
    for hump in range(FIRST_HUMP, SHARED):
        chi2 += stretch.tableau.solution[hump] ** 2
    for c in range(stretch.target.size):
        residual = stretch.target[c]
        for i in range(unknowns):
            residual -= stretch.tableau.solution[i] * stretch.design[i, c]
        stretch.residual[c] = residual
        chi2 += residual**2 * stretch.weight[c]
    for k in range(count):
        chi2 += ((peaks[AREA, k] - peaks[EXPECTED_AREA, k]) / peaks[AREA_ERROR, k]) ** 2
        if peaks[CENTRE_ERROR, k] > 0.0:
            chi2 += ((peaks[CENTRE, k] - peaks[EXPECTED_CENTRE, k]) / peaks[CENTRE_ERROR, k]) ** 2
    return chi2, unknowns


@inner_kernel
def try_peak(
    shape: ShapeTables, stretch: Stretch, unknowns: int, centre: float, fwhm: float, overlaps: Floats, effects: Floats
) -> tuple[float, float]:
    """The area of one more peak at `centre`, and its variance, to first order about the last fit.

    `effects` gets how much each unknown would fall for each ion in that peak.
    """
    edges, size = stretch.edges, stretch.target.size
    for i in range(unknowns):
        overlaps[i] = 0.0
    gain = norm = 0.0
    below = look_up(shape.cumulative, (edges[0] - centre) / fwhm, shape.reach)
    for c in range(size):
        before, below = below, look_up(shape.cumulative, (edges[c + 1] - centre) / fwhm, shape.reach)
        if below - before > 1e-4:
            weighted = (below - before) * stretch.weight[c]
            gain += weighted * stretch.residual[c]
            norm += weighted * (below - before)
            for i in range(unknowns):
                overlaps[i] += weighted * stretch.design[i, c]
    novelty = norm
    for i in range(unknowns):
        effect = 0.0
        for j in range(unknowns):
            effect += stretch.tableau.inverse[i, j] * overlaps[j]
        effects[i] = effect
        novelty -= effect * overlaps[i]
    novelty = max(novelty, 1e-5 * norm, 1e-300)
    return gain / novelty, 1 / novelty
