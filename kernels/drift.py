"""Where the calibrants sit in one spectrum, and the filter that turns that into a drift."""

import math
from typing import NamedTuple

import numpy as np

from .baseline import Noise
from .held import Held
from .jit import Floats, Indices, Samples, Singles, kernel, lean_part, part_of_kernel
from .least_squares import form_normal_equations, make_problem
from .resample import resample, sum_of
from .tableau import make_tableau, solve_freely

# The columns of each anchor's template. Those of its neighbours follow.
PEAK, PER_SHIFT, PER_WIDTH, LEVEL = range(4)
# Rows of the table that `_locate_anchors` returns.
SIGNIFICANCE, SHIFT, SHIFT_VARIANCE, WIDTH_CHANGE, WIDTH_VARIANCE = range(5)

_SIGNIFICANCE_NEEDED = 4.5
_MEMORY_SPECTRA = 50


class Anchors(NamedTuple):
    """The calibrants that the drift is measured on: a window of cells around each, and the columns that describe it."""

    calibrant: Indices
    centre: Floats
    fwhm: Floats
    trusted: Floats  # 1 for a calibrant in use, else 0
    floor_variance: Floats  # bins squared: how far a position may wander for reasons of its own
    usual_shape: Floats  # 1 where a change of width tells of a retune
    law_residual_bins: Floats
    law_variance: Floats
    bins_per_ppm: Floats
    edges: Floats  # (anchor, edge)
    columns: Singles  # (anchor, cell, column)
    cell_count: Indices
    column_count: Indices


@part_of_kernel
def _locate_anchors(
    samples: Samples, scale: float, anchors: Anchors, stretch: float, offset_bins: float, noise: Noise
) -> Floats:
    """Each anchor's shift from where `stretch` and `offset_bins` put it. Significance is 0 where none is found."""
    count, most_cells, most_columns = anchors.columns.shape
    found = np.zeros((5, count))
    problem, tableau = make_problem(most_columns, most_cells), make_tableau(most_columns)
    cells, weight, inverse, solution = problem.target, problem.weight, tableau.inverse, tableau.solution
    for k in range(count):
        size, n, columns, fwhm = anchors.cell_count[k], anchors.column_count[k], anchors.columns[k], anchors.fwhm[k]
        shift = 0.0
        for _ in range(8):
            resample(samples, anchors.edges[k, : size + 1], stretch, offset_bins + shift, scale, cells)
            for c in range(size):
                weight[c] = 1.0
            form_normal_equations(columns, 0, most_columns, problem, tableau, n, size)
            solve_freely(tableau, n)
            for c in range(size):
                ions = 0.25 * noise.factor + max(solution[PEAK], 0.0) * columns[c, PEAK]
                ions += max(solution[LEVEL] - noise.quiet_level_per_bin, 0.0) * columns[c, LEVEL]
                for j in range(LEVEL + 1, n):
                    ions += max(solution[j], 0.0) * columns[c, j]
                # The small relative term keeps the far flanks from steering the fit.
                flank = (0.003 * solution[PEAK] * columns[c, LEVEL] / fwhm) ** 2
                weight[c] = 1.0 / (noise.factor * ions + noise.quiet_variance_per_bin * columns[c, LEVEL] + flank)
            form_normal_equations(columns, 0, most_columns, problem, tableau, n, size)
            solve_freely(tableau, n)
            area = solution[PEAK]
            if not area > 0.0:
                break
            step = solution[PER_SHIFT] / area
            shift += min(max(step, -0.4 * fwhm), 0.4 * fwhm)
            if abs(shift) > fwhm:
                break
            if abs(step) < 0.04 * fwhm:
                found[SIGNIFICANCE, k] = area / math.sqrt(inverse[PEAK, PEAK])
                found[SHIFT, k] = shift
                found[SHIFT_VARIANCE, k] = inverse[PER_SHIFT, PER_SHIFT] / area**2
                found[WIDTH_CHANGE, k] = solution[PER_WIDTH] / area
                found[WIDTH_VARIANCE, k] = inverse[PER_WIDTH, PER_WIDTH] / area**2
                break
    return found


@lean_part
def _update_filters(bank: Floats, wander: Floats, levers: Floats, shifts: Floats, variances: Floats) -> int:
    """Advance a bank of Kalman filters for shift = a * lever + b, and return the one that has predicted best.

    A row of `bank` is a, b, their variances, their covariance and a fading log-likelihood. The same row of `wander`
    is the variance that this filter expects a and b to gain from one spectrum to the next.
    """
    best = 0
    for row in range(bank.shape[0]):
        a, b, cab = bank[row, 0], bank[row, 1], bank[row, 4]
        va, vb = bank[row, 2] + wander[row, 0], bank[row, 3] + wander[row, 1]
        chi2, spreads = 0.0, 1.0
        for k in range(shifts.size):
            gain_a, gain_b = va * levers[k] + cab, cab * levers[k] + vb
            spread = gain_a * levers[k] + gain_b + variances[k]
            surprise = shifts[k] - a * levers[k] - b
            chi2, spreads = chi2 + surprise**2 / spread, spreads * spread
            if not 1e-100 < spreads < 1e100:
                chi2, spreads = chi2 + math.log(spreads), 1.0
            a += gain_a * surprise / spread
            b += gain_b * surprise / spread
            va, vb, cab = va - gain_a**2 / spread, vb - gain_b**2 / spread, cab - gain_a * gain_b / spread
        bank[row, 0], bank[row, 1], bank[row, 2], bank[row, 3], bank[row, 4] = a, b, va, vb, cab
        bank[row, 5] = 0.98 * bank[row, 5] - 0.5 * (chi2 + math.log(spreads))
        if bank[row, 5] > bank[best, 5]:
            best = row
    leader = bank[best, 5]
    for row in range(bank.shape[0]):
        bank[row, 5] -= leader
        if bank[row, 5] < -25.0:
            # A filter that has lost track restarts from the leader, so that it can win again once things are calm.
            for column in range(5):
                bank[row, column] = bank[best, column]
            bank[row, 5] = -25.0
    return best


@lean_part
def _median(values: Floats, count: int) -> float:
    """Of the first `count`, which it puts in order."""
    for i in range(1, count):
        while i and values[i - 1] > values[i]:
            values[i - 1], values[i], i = values[i], values[i - 1], i - 1
    return float(values[count // 2] + values[(count - 1) // 2]) / 2


@kernel
def follow_drift(
    samples: Samples,
    scale: float,
    held: Held[Anchors],
    noise: Noise,
    stretch: float,
    offset_bins: float,
    zero_bin: float,
    bank: Floats,
    wander: Floats,
    excess_variance: Floats,
) -> tuple[int, Floats, float, float, tuple[float, float, float]]:
    """Update `bank` and `excess_variance`, unless fewer than two calibrants agree; the best filter is then -1.

    Returns that filter, each anchor's residual in bins, the smallest step in widths, the share of the trusted anchors
    that were seen, and their change of width: its weighted mean, its weight and its median.
    """
    anchors = held.record
    found, count = _locate_anchors(samples, scale, anchors, stretch, offset_bins, noise), anchors.centre.size
    residual, table = np.full(count, np.nan), np.empty((4, count))
    scratch, levers, shifts, variances = table[0], table[1], table[2], table[3]
    a, b = 1e6 * (stretch - 1), offset_bins + (stretch - 1) * zero_bin
    visible = 0
    for k in range(count):
        if found[SIGNIFICANCE, k] > _SIGNIFICANCE_NEEDED:
            scratch[visible] = found[SHIFT, k] / (anchors.centre[k] - zero_bin)
            visible += 1
    consensus, seen, which = _median(scratch, visible) if visible else 0.0, 0, np.empty(count, np.int64)
    for k in range(count):
        own_variance, flight = found[SHIFT_VARIANCE, k] + anchors.floor_variance[k], anchors.centre[k] - zero_bin
        agrees = abs(found[SHIFT, k] - consensus * flight) < 0.25 * anchors.fwhm[k] + 4 * math.sqrt(own_variance)
        if agrees and found[SIGNIFICANCE, k] > _SIGNIFICANCE_NEEDED:
            which[seen], levers[seen], shifts[seen] = k, 1e-6 * flight, 1e-6 * flight * a + b + found[SHIFT, k]
            variances[seen] = own_variance + max(excess_variance[anchors.calibrant[k]], 0.0)
            seen += 1
    if seen < max(2, visible / 2):
        return -1, residual, 0.0, 0.0, (0.0, 0.0, 0.0)

    best = _update_filters(bank, wander, levers, shifts[:seen], variances)
    step_fwhm, trusted, usual, weighted_changes, weights = math.inf, 0.0, 0, 0.0, 0.0
    for i in range(seen):
        k = which[i]
        change = (bank[best, 0] - a) * levers[i] + bank[best, 1] - b
        residual[k], step_fwhm = found[SHIFT, k] - change, min(step_fwhm, abs(change / anchors.fwhm[k]))
        trusted += anchors.trusted[k]
        # A calibrant that keeps disagreeing with the others loses weight.
        excess = residual[k] ** 2 - 1.5 * (found[SHIFT_VARIANCE, k] + anchors.floor_variance[k])
        excess_variance[anchors.calibrant[k]] += (excess - excess_variance[anchors.calibrant[k]]) / _MEMORY_SPECTRA
        if anchors.usual_shape[k]:
            # The floor keeps the strongest calibrant, whose width follows its height, from deciding alone.
            weight = 1 / (found[WIDTH_VARIANCE, k] + 0.01**2)
            weighted_changes += weight * found[WIDTH_CHANGE, k]
            weights += weight
            scratch[usual] = found[WIDTH_CHANGE, k]
            usual += 1
    width = (weighted_changes / weights, weights, _median(scratch, usual)) if usual >= 2 else (0.0, 0.0, 0.0)
    return best, residual, step_fwhm, trusted / max(sum_of(anchors.trusted, 0, count), 1.0), width
