"""Where the calibrants sit in one spectrum, and the filter that turns that into a drift."""

import math
from typing import NamedTuple

import numpy as np

from .baseline import Noise
from .fit import solve_weighted
from .jit import Floats, Indices, Samples, kernel
from .resample import resample

# The columns of each anchor's template. Those of its neighbours follow.
PEAK, PER_SHIFT, PER_WIDTH, LEVEL = range(4)
# Rows of the table that `locate_anchors` returns.
SIGNIFICANCE, SHIFT, SHIFT_VARIANCE, WIDTH_CHANGE, WIDTH_VARIANCE = range(5)


class Anchors(NamedTuple):
    """A window of cells around each calibrant, and the columns that describe it. Arrays are padded with zeros."""

    centre: Floats
    fwhm: Floats
    edges: Floats  # (anchor, edge)
    columns: Floats  # (anchor, column, cell)
    cell_count: Indices
    column_count: Indices


@kernel
def locate_anchors(
    samples: Samples, scale: float, anchors: Anchors, stretch: float, offset_bins: float, noise: Noise
) -> Floats:
    """Each anchor's shift from where `stretch` and `offset_bins` put it. Significance is 0 where none is found."""
    count, most_columns, most_cells = anchors.columns.shape
    found = np.zeros((5, count))
    cells, weight = np.zeros(most_cells), np.zeros(most_cells)
    gram, inverse = np.zeros((most_columns, most_columns)), np.zeros((most_columns, most_columns))
    rhs, solution = np.zeros(most_columns), np.zeros(most_columns)
    for k in range(count):
        size, n, columns, fwhm = anchors.cell_count[k], anchors.column_count[k], anchors.columns[k], anchors.fwhm[k]
        shift = 0.0
        for _ in range(8):
            resample(samples, anchors.edges[k, : size + 1], stretch, offset_bins + shift, scale, cells)
            for c in range(size):
                weight[c] = 1.0
            solve_weighted(columns, weight, cells, n, size, gram, inverse, rhs, solution)
            for c in range(size):
                ions = 0.25 * noise.factor + max(solution[PEAK], 0.0) * columns[PEAK, c]
                ions += max(solution[LEVEL] - noise.quiet_level_per_bin, 0.0) * columns[LEVEL, c]
                for j in range(LEVEL + 1, n):
                    ions += max(solution[j], 0.0) * columns[j, c]
                # The small relative term keeps the far flanks from steering the fit.
                flank = (0.003 * solution[PEAK] * columns[LEVEL, c] / fwhm) ** 2
                weight[c] = 1.0 / (noise.factor * ions + noise.quiet_variance_per_bin * columns[LEVEL, c] + flank)
            solve_weighted(columns, weight, cells, n, size, gram, inverse, rhs, solution)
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


@kernel
def update_filters(bank: Floats, wander: Floats, levers: Floats, shifts: Floats, variances: Floats) -> int:
    """Advance a bank of Kalman filters for shift = a * lever + b, and return the one that has predicted best.

    A row of `bank` is a, b, their variances, their covariance and a fading log-likelihood. The same row of `wander`
    is the variance that this filter expects a and b to gain from one spectrum to the next.
    """
    best = 0
    for row in range(bank.shape[0]):
        a, b, cab = bank[row, 0], bank[row, 1], bank[row, 4]
        va, vb = bank[row, 2] + wander[row, 0], bank[row, 3] + wander[row, 1]
        log_likelihood = 0.0
        for k in range(shifts.size):
            gain_a, gain_b = va * levers[k] + cab, cab * levers[k] + vb
            spread = gain_a * levers[k] + gain_b + variances[k]
            surprise = shifts[k] - a * levers[k] - b
            log_likelihood -= 0.5 * (surprise**2 / spread + math.log(spread))
            a += gain_a * surprise / spread
            b += gain_b * surprise / spread
            va, vb, cab = va - gain_a**2 / spread, vb - gain_b**2 / spread, cab - gain_a * gain_b / spread
        bank[row, 0], bank[row, 1], bank[row, 2], bank[row, 3], bank[row, 4] = a, b, va, vb, cab
        bank[row, 5] = 0.98 * bank[row, 5] + log_likelihood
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
