"""The peaks of one nominal mass, fitted with all that may be wrong about them set free within its known error."""

import math
from typing import NamedTuple

from tofstream.kernels.jit import Floats, inlined, lean_part
from tofstream.kernels.lanes import LANES, Lanes, entry, load, load_some, load_spaced, repeated, store, total
from tofstream.kernels.matrices import add_to, multiply
from tofstream.kernels.shape import ShapeTables, heights_at, look_up_lanes
from tofstream.kernels.tableau import Tableau, solve_freely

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
# Rows of `Stretch.at_edges`, for one peak: its area below each edge, its height there, and that times the offset.
_BELOW, _HEIGHT, _MOMENT = range(3)
EDGE_ROWS = 3


class Stretch(NamedTuple):
    """Adjoining cells, and room to fit them. Every row has room for a block of lanes beyond its end."""

    errors: Floats  # of the four unknowns that the peaks share
    edges: Floats
    target: Floats
    weight: Floats
    fwhm: float
    design: Floats  # (unknown, cell): the shared ones, each area, then each free centre
    residual: Floats
    at_edges: Floats
    weighted: Floats  # (cell, unknown): the design times the weight
    tableau: Tableau


@inlined
def _tabulate_peak(shape: ShapeTables, stretch: Stretch, centre: float, fwhm: float) -> None:
    edges, rows = stretch.edges, stretch.at_edges
    for e in range(0, edges.size, LANES):
        offsets = (load_some(edges, e, edges.size - e) - centre) * (1 / fwhm)
        heights = heights_at(shape, offsets)
        store(rows[_BELOW], e, look_up_lanes(shape.cumulative, offsets, shape.reach))
        store(rows[_HEIGHT], e, heights)
        store(rows[_MOMENT], e, heights * offsets)


@inlined
def add_peak_to_target(shape: ShapeTables, stretch: Stretch, centre: float, fwhm: float, area: float) -> None:
    edges, below = stretch.edges, stretch.at_edges[_BELOW]
    for e in range(0, edges.size, LANES):
        offsets = (load_some(edges, e, edges.size - e) - centre) * (1 / fwhm)
        store(below, e, look_up_lanes(shape.cumulative, offsets, shape.reach))
    for c in range(0, stretch.target.size, LANES):
        add_to(stretch.target, c, area * _across(below, c))


@inlined
def _across(at_edges: Floats, c: int) -> Lanes:
    """The rise over each of the cells from `c` on."""
    return load(at_edges, c + 1) - load(at_edges, c)


@inlined
def _lay_design(shape: ShapeTables, stretch: Stretch, peaks: Floats, count: int, shared: Floats) -> int:
    """Returns the number of unknowns."""
    design, rows, size = stretch.design, stretch.at_edges, stretch.target.size
    for i in range(LEVEL):
        for c in range(0, size, LANES):
            store(design, i * design.shape[1] + c, repeated(0.0))
    unknowns = SHARED + count
    for k in range(count):
        is_tied, oddness, area = peaks[CENTRE_ERROR, k] == 0.0, peaks[ODDNESS, k], max(peaks[AREA, k], 0.0)
        centre = peaks[CENTRE, k] + (shared[SHIFT] + oddness * shared[ODD_SHIFT] if is_tied else 0.0)
        fwhm = peaks[FWHM, k] * math.exp(shared[LOG_WIDTH] + oddness * shared[ODD_LOG_WIDTH])
        _tabulate_peak(shape, stretch, centre, fwhm)
        for c in range(0, size, LANES):
            per_width, per_shift = -area * _across(rows[_MOMENT], c), -area / fwhm * _across(rows[_HEIGHT], c)
            store(design[SHARED + k], c, _across(rows[_BELOW], c))
            add_to(design[LOG_WIDTH], c, per_width)
            add_to(design[ODD_LOG_WIDTH], c, oddness * per_width)
            if is_tied:
                add_to(design[SHIFT], c, per_shift)
                add_to(design[ODD_SHIFT], c, oddness * per_shift)
            else:
                store(design[unknowns], c, per_shift)
        unknowns += not is_tied
    return unknowns


@inlined
def _add_prior(tableau: Tableau, unknown: int, expected: float, error: float) -> None:
    tableau.gram[unknown, unknown] += error**-2
    tableau.rhs[unknown] += expected * error**-2


@inlined
def _solve_linearly(stretch: Stretch, peaks: Floats, count: int, shared: Floats, unknowns: int) -> None:
    """For the areas and the line, and for a step in all the rest."""
    design, tableau, weighted, size = stretch.design, stretch.tableau, stretch.weighted, stretch.target.size
    for i in range(0, unknowns, LANES):
        rhs = repeated(0.0)
        for c in range(size):
            row = load_spaced(design, i * design.shape[1] + c, design.shape[1]) * entry(stretch.weight, c)
            store(weighted, c * weighted.shape[1] + i, row)
            rhs += row * entry(stretch.target, c)
        store(tableau.rhs, i, rhs)
    multiply(design, False, weighted, tableau.gram, unknowns, size, unknowns)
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


@inlined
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


@lean_part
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
    design, size = stretch.design, stretch.target.size
    for c in range(0, size, LANES):
        residual = load(stretch.target, c)
        for i in range(unknowns):
            residual -= entry(stretch.tableau.solution, i) * load(design, i * design.shape[1] + c)
        store(stretch.residual, c, residual)
        inside = load_some(stretch.residual, c, size - c)
        chi2 += total(inside * inside * load_some(stretch.weight, c, size - c))
    for k in range(count):
        chi2 += ((peaks[AREA, k] - peaks[EXPECTED_AREA, k]) / peaks[AREA_ERROR, k]) ** 2
        if peaks[CENTRE_ERROR, k] > 0.0:
            chi2 += ((peaks[CENTRE, k] - peaks[EXPECTED_CENTRE, k]) / peaks[CENTRE_ERROR, k]) ** 2
    return chi2, unknowns
