"""The errors of fitted areas. An area is a weighted sum of cells, so each error follows by a dot product."""

import math
from typing import NamedTuple

import numpy as np

from tofstream.kernels.baseline import BaselinePlan, Noise, baseline_variance, counting_variance
from tofstream.kernels.basis import LINK_FIRST_CELL, LINK_ION, LINK_IS_ISOTOPE, LINK_SHIFT, LINK_STOP_CELL, Basis
from tofstream.kernels.jit import Floats, Singles, inlined, lean_part, part_of_kernel
from tofstream.kernels.lanes import LANES, entry, load, load_between, load_some, ones_between, repeated, store, total
from tofstream.kernels.least_squares import Problem
from tofstream.kernels.matrices import ROWS_AT_ONCE, aligned_zeros, multiply

# Where the baseline is raised, as behind a large peak, straight lines follow it only this well.
_RAISED_BASELINE_ERROR = 0.1

# Rows of the table of ions. The last two are left for `judge_fit`.
AREA, UNCLIPPED, COUNTING_VARIANCE, SHAPE_VARIANCE, PER_SHIFT, PER_BLUR, AREA_IN_PEAKS, FITTED_FRACTION = range(8)
# Rows of the table of groups.
RESIDUAL_SUM, RESIDUAL_VARIANCE, MISFIT, CHI2_REDUCED = range(4)
# Rows of one group's cells, and of its ions.
_VARIANCE, _SHAPE_VARIANCE, _BINS, _SLOPE, _CURVATURE = range(5)


class Outcome(NamedTuple):
    ions: Floats
    groups: Floats
    peaks: Floats
    baseline: Floats
    couplings: Singles  # for each link, in whole blocks: what its ion's area does to each area of its group
    # The rest is scratch.
    for_each_ion: Floats
    cell_rows: Floats
    ion_rows: Floats  # what each of the cell rows does to each area
    gains: Floats  # (cell, ion)
    link_cells: Floats
    link_ions: Floats


@part_of_kernel
def make_outcome(basis: Basis, cells: int, most_ions: int, most_cells: int) -> Outcome:
    groups, ions, most_links, couplings = basis.group_first_cell.size, basis.ion_shift.size, 0, 0
    for g in range(groups):
        n, links = (
            basis.group_ion_start[g + 1] - basis.group_ion_start[g],
            basis.group_link_start[g + 1] - basis.group_link_start[g],
        )
        most_links, couplings = max(most_links, links), couplings + links * ((n + LANES - 1) & -LANES)
    return Outcome(
        np.zeros((8, ions)),
        np.zeros((4, groups)),
        aligned_zeros(1, cells)[0],
        aligned_zeros(1, cells)[0],
        np.empty(couplings, np.float32),
        np.empty(ions),
        aligned_zeros(5, most_cells),
        aligned_zeros(5, most_ions),
        aligned_zeros(most_cells + ROWS_AT_ONCE, most_ions),
        aligned_zeros(most_links + ROWS_AT_ONCE, most_cells),
        aligned_zeros(most_links + ROWS_AT_ONCE, most_ions),
    )


@inlined
def _judge_group(cells: Floats, basis: Basis, noise: Noise, outcome: Outcome, g: int, n: int, size: int) -> None:
    """Also fills the cell rows. Slope and curvature are fourth-order differences of the peaks, per bin."""
    first, peaks, groups, rows = entry(basis.group_first_cell, g), outcome.peaks, outcome.groups, outcome.cell_rows
    residuals = variances = variance_squares = residual_squares = signal_squares = chi2 = repeated(0.0)
    for c in range(0, size, LANES):
        k = first + c
        modelled, below, bins = load(peaks, k), load(outcome.baseline, k), load(basis.cell_bins, k)
        inside, variance = ones_between(0, size - c), counting_variance(modelled, below, bins, noise)
        signal = (load_some(cells, k, size - c) - below) * inside
        residual, shape_variance = signal - modelled * inside, load(basis.relative_variance, k) * modelled * modelled
        residuals += residual
        residual_squares += residual * residual
        signal_squares += signal * signal
        variances += variance * inside
        variance_squares += variance * variance * inside
        chi2 += residual * residual / (variance + shape_variance)
        a, b, d, e, per_bin = load(peaks, k - 2), load(peaks, k - 1), load(peaks, k + 1), load(peaks, k + 2), 1.0 / bins
        store(rows[_VARIANCE], c, variance)
        store(rows[_SHAPE_VARIANCE], c, shape_variance)
        store(rows[_BINS], c, bins)
        store(rows[_SLOPE], c, (a - e + 8.0 * (d - b)) * per_bin * (1 / 12))
        store(rows[_CURVATURE], c, (16.0 * (b + d) - 30.0 * modelled - a - e) * per_bin * per_bin * (1 / 12))
    groups[RESIDUAL_SUM, g], groups[RESIDUAL_VARIANCE, g] = total(residuals), total(variances)
    # Only what noise cannot explain counts as misfit.
    excess = total(residual_squares - variances) - 8.0 * math.sqrt(2.0 * total(variance_squares))
    groups[MISFIT, g] = math.sqrt(excess / max(total(signal_squares), excess)) if excess > 0.0 else 0.0
    freedom = max(size - n, 1)
    groups[CHI2_REDUCED, g] = max(total(chi2) / freedom - 4.0 * math.sqrt(2.0 / freedom), 1.0)


@inlined
def _propagate(outcome: Outcome, n: int, size: int) -> None:
    """From the cell rows to the ion rows."""
    rows, stride = outcome.cell_rows, outcome.gains.shape[1]
    for i in range(0, n, LANES):
        counting = shape = per_level = per_slope = per_blur = repeated(0.0)
        for c in range(size):
            gain = load(outcome.gains, c * stride + i)
            square = gain * gain
            counting += square * entry(rows[_VARIANCE], c)
            shape += square * entry(rows[_SHAPE_VARIANCE], c)
            per_level += gain * entry(rows[_BINS], c)
            per_slope += gain * entry(rows[_SLOPE], c)
            per_blur += gain * entry(rows[_CURVATURE], c)
        store(outcome.ion_rows[_VARIANCE], i, counting)
        store(outcome.ion_rows[_SHAPE_VARIANCE], i, shape)
        store(outcome.ion_rows[_BINS], i, per_level)
        store(outcome.ion_rows[_SLOPE], i, per_slope)
        store(outcome.ion_rows[_CURVATURE], i, per_blur)


@inlined
def _couple(basis: Basis, outcome: Outcome, g: int, n: int, size: int, coupling: int) -> int:
    first, first_link = entry(basis.group_first_cell, g), entry(basis.group_link_start, g)
    links = entry(basis.group_link_start, g + 1) - first_link
    for c in range(0, size, LANES):
        for k in range(links):
            link, cell = basis.links[np.uint64(first_link + k)], first + c
            start, stop = entry(link, LINK_FIRST_CELL) - cell, entry(link, LINK_STOP_CELL) - cell
            values = load_between(basis.values, cell + entry(link, LINK_SHIFT), start, stop)
            store(outcome.link_cells, k * outcome.link_cells.shape[1] + c, values)
    multiply(outcome.link_cells, False, outcome.gains, outcome.link_ions, links, size, n)
    for i in range(0, n, LANES):
        for k in range(links):
            store(outcome.couplings, coupling, load(outcome.link_ions, k * outcome.link_ions.shape[1] + i))
            coupling += LANES
    return coupling


@inlined
def find_errors(
    cells: Floats,
    basis: Basis,
    plan: BaselinePlan,
    noise: Noise,
    problem: Problem,
    inverse: Floats,
    outcome: Outcome,
    g: int,
    coupling: int,
) -> int:
    """Of the group that has just been solved. Its couplings start at `coupling`; returns where they end."""
    first, first_ion, ions, rows = (
        entry(basis.group_first_cell, g),
        entry(basis.group_ion_start, g),
        outcome.ions,
        outcome.ion_rows,
    )
    size, n = entry(basis.group_stop_cell, g) - first, entry(basis.group_ion_start, g + 1) - first_ion
    multiply(problem.weighted, False, inverse, outcome.gains, size, n, n)
    _judge_group(cells, basis, noise, outcome, g, n, size)
    _propagate(outcome, n, size)
    middle = first + (size >> 1)
    node, share = entry(plan.left_node, middle), entry(plan.right_share, middle)
    level = entry(outcome.baseline, middle) / entry(basis.cell_bins, middle)
    per_quiet_bin = (1.0 - share) ** 2 / entry(plan.node_bins, node)
    per_quiet_bin += share**2 / entry(plan.node_bins, min(node + 1, plan.node_bins.size - 1))
    level_variance, chi2 = baseline_variance(level, 1.0, noise) * per_quiet_bin, outcome.groups[CHI2_REDUCED, g]
    raised_variance = (_RAISED_BASELINE_ERROR * max(level - noise.quiet_level_per_bin, 0.0)) ** 2
    for i in range(n):
        ion, shape, per_level = np.uint64(first_ion + i), entry(rows[_SHAPE_VARIANCE], i), entry(rows[_BINS], i)
        # Where the ridge alone separates two ions, the gains miss what the inverse still shows.
        counting = max(entry(rows[_VARIANCE], i), 0.5 * (inverse[i, i] - 4.0 * shape) if n > 1 else 0.0)
        ions[COUNTING_VARIANCE, ion] = counting + per_level**2 * level_variance
        # A fit that is worse than noise and known shape errors allow is that much less certain.
        ions[SHAPE_VARIANCE, ion] = shape + (chi2 - 1.0) * (counting + shape) + per_level**2 * raised_variance
        ions[PER_SHIFT, ion], ions[PER_BLUR, ion] = -entry(rows[_SLOPE], i), entry(rows[_CURVATURE], i)
    return _couple(basis, outcome, g, n, size, coupling)


@lean_part
def carry_errors(basis: Basis, outcome: Outcome) -> None:
    """Pass the error of each ion on to those that sit on its isotopes or its tail."""
    starts, link_starts, cap, rows = (
        basis.group_ion_start,
        basis.group_link_start,
        outcome.for_each_ion,
        outcome.ion_rows,
    )
    areas, countings, shapes = outcome.ions[AREA], outcome.ions[COUNTING_VARIANCE], outcome.ions[SHAPE_VARIANCE]
    # A clipped area cannot be wrong by more than its whole group holds, however poorly it is resolved.
    for g in range(starts.size - 1):
        area = 0.0
        for ion in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
            area += areas[ion]
        for ion in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
            cap[ion] = area**2
    coupling = 0
    for g in range(starts.size - 1):
        first_ion, n = starts[g], starts[g + 1] - starts[g]
        for i in range(0, n, LANES):
            counting = shape = repeated(0.0)
            for k in range(link_starts[g], link_starts[g + 1]):
                link, couplings = basis.links[np.uint64(k)], load(outcome.couplings, coupling)
                parent = np.uint64(entry(link, LINK_ION))
                ratio_variance = link[LINK_IS_ISOTOPE] * (basis.ion_isotope_error[parent] * areas[parent]) ** 2
                counting += couplings * couplings * min(countings[parent], cap[parent])
                shape += couplings * couplings * (min(shapes[parent], cap[parent]) + ratio_variance)
                coupling += LANES
            store(rows[_VARIANCE], 0, counting)
            store(rows[_SHAPE_VARIANCE], 0, shape)
            for k in range(min(LANES, n - i)):
                countings[np.uint64(first_ion + i + k)] += rows[_VARIANCE, k]
                shapes[np.uint64(first_ion + i + k)] += rows[_SHAPE_VARIANCE, k]
