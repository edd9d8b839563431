"""What one more peak would do to a free fit, at each of many places, to first order."""

import math
from typing import NamedTuple

from tofstream.kernels.jit import Floats, inlined, lean_part, part_of_kernel
from tofstream.kernels.lanes import LANES, entry, load, load_some, repeated, store, where_less
from tofstream.kernels.matrices import ROWS_AT_ONCE, aligned_zeros, multiply, multiply_part
from tofstream.kernels.shape import ShapeTables, look_up, look_up_lanes

from .free_fit import AREA_ERROR, CENTRE, CENTRE_ERROR, FWHM, LOG_WIDTH, SHIFT, Stretch

TRIAL_STEP_FWHM = 0.2
_COARSEST_CELL_FWHM = 0.62
_CLOSEST_FWHM = 0.08
# A trial peak counts only in the cells that hold more than this share of it.
_SMALLEST_SHARE = 1e-4


class Trials(NamedTuple):
    """Room for one scan at a time."""

    centre: Floats  # rising
    area: Floats
    significance: Floats
    effects: Floats  # (unknown, trial): how much each unknown would fall for each ion in the trial peak
    # The rest is scratch.
    norm: Floats
    overlaps: Floats  # (unknown, trial)
    weighted: Floats  # (cell, lane)


@part_of_kernel
def make_trials(most_fwhm: float, most_cells: int, most_unknowns: int) -> Trials:
    """For stretches of up to so many widths, which may prove to be half as wide."""
    rows = most_unknowns + ROWS_AT_ONCE
    room = aligned_zeros(4 + 2 * rows, int(2.1 * most_fwhm / TRIAL_STEP_FWHM) + 1)
    weighted = aligned_zeros(most_cells, LANES)
    return Trials(room[0], room[1], room[2], room[4 : 4 + rows], room[3], room[4 + rows :], weighted)


@inlined
def distance_to_listed(peaks: Floats, count: int, centre: float, shift: float) -> float:
    """In widths."""
    nearest = math.inf
    for k in range(count):
        if peaks[AREA_ERROR, k] == math.inf and peaks[CENTRE_ERROR, k] == 0.0:
            nearest = min(nearest, abs(peaks[CENTRE, k] + shift - centre) / peaks[FWHM, k])
    return nearest


@inlined
def _choose_places(
    edges: Floats, peaks: Floats, count: int, shift: float, fwhm: float, closest_fwhm: float, centres: Floats
) -> int:
    """Evenly spaced, but neither on coarse cells nor on listed ions. Returns how many there are."""
    step, tried, cell = TRIAL_STEP_FWHM * fwhm, 0, 0
    for j in range(min(int((edges[-1] - edges[0]) / step), centres.size)):
        centre = edges[0] + (j + 0.5) * step
        while entry(edges, cell + 1) < centre:
            cell += 1
        centres[tried] = centre
        tried += entry(edges, cell + 1) - entry(edges, cell) <= max(_COARSEST_CELL_FWHM * fwhm, 1.1)
    for k in range(count):
        if peaks[AREA_ERROR, k] == math.inf and peaks[CENTRE_ERROR, k] == 0.0:
            listed, reach, kept = peaks[CENTRE, k] + shift, max(closest_fwhm, _CLOSEST_FWHM) * peaks[FWHM, k], 0
            for j in range(tried):
                centre = entry(centres, j)
                centres[kept] = centre
                kept += abs(centre - listed) >= reach
            tried = kept
    return tried


@inlined
def _area_below(shape: ShapeTables, edge: float, centre: float, fwhm: float) -> float:
    return look_up(shape.cumulative, (edge - centre) / fwhm, shape.reach)


@inlined
def _project(shape: ShapeTables, stretch: Stretch, unknowns: int, fwhm: float, trials: Trials, tried: int) -> None:
    """The weighted products of each trial peak: with the residual, with itself, and with the design."""
    edges, size, first, stop = stretch.edges, stretch.target.size, 0, 0
    for j in range(0, tried, LANES):
        # The cells that may hold enough of any of these peaks.
        lowest, highest = trials.centre[j], trials.centre[min(j + LANES, tried) - 1]
        while first < size and _area_below(shape, edges[first + 1], lowest, fwhm) < _SMALLEST_SHARE:
            first += 1
        while stop < size and _area_below(shape, edges[stop], highest, fwhm) < 1 - _SMALLEST_SHARE:
            stop += 1
        some = load_some(trials.centre, j, tried - j)
        gain = norm = repeated(0.0)
        below = look_up_lanes(shape.cumulative, (edges[first] - some) * (1 / fwhm), shape.reach)
        for c in range(first, stop):
            offsets = (entry(edges, c + 1) - some) * (1 / fwhm)
            before, below = below, look_up_lanes(shape.cumulative, offsets, shape.reach)
            share = below - before
            weighted_share = where_less(_SMALLEST_SHARE, share, share * entry(stretch.weight, c), 0.0)
            store(trials.weighted, c * LANES, weighted_share)
            gain += weighted_share * entry(stretch.residual, c)
            norm += weighted_share * share
        store(trials.area, j, gain)
        store(trials.norm, j, norm)
        multiply_part(stretch.design, trials.weighted, trials.overlaps, unknowns, first, stop, j)


@lean_part
def scan(
    shape: ShapeTables,
    stretch: Stretch,
    peaks: Floats,
    count: int,
    shared: Floats,
    unknowns: int,
    closest_fwhm: float,
    trials: Trials,
) -> int:
    """Fill `trials`, about the fit that the stretch was left with. Returns how many places were tried."""
    fwhm, stride = stretch.fwhm * math.exp(shared[LOG_WIDTH]), trials.effects.shape[1]
    tried = _choose_places(stretch.edges, peaks, count, shared[SHIFT], fwhm, closest_fwhm, trials.centre)
    _project(shape, stretch, unknowns, fwhm, trials, tried)
    multiply(stretch.tableau.inverse, False, trials.overlaps, trials.effects, unknowns, unknowns, tried)
    for j in range(0, tried, LANES):
        # The part of each trial peak that the fit cannot already mimic.
        novelty = norm = load(trials.norm, j)
        for i in range(unknowns):
            novelty -= load(trials.effects, i * stride + j) * load(trials.overlaps, i * stride + j)
        least = 1e-5 * norm + 1e-300
        novelty = where_less(novelty, least, least, novelty)
        store(trials.area, j, load(trials.area, j) / novelty)
        store(trials.norm, j, novelty)
    for j in range(tried):
        trials.significance[j] = trials.area[j] * math.sqrt(trials.norm[j])
    return tried
