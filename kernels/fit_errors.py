"""The errors of fitted areas. An area is a weighted sum of cells, so each error follows by a dot product."""

import math
from typing import NamedTuple

import numpy as np

from .baseline import BaselinePlan, Noise, baseline_variance, counting_variance
from .basis import LINK_FIRST_CELL, LINK_ION, LINK_IS_ISOTOPE, LINK_SHIFT, LINK_STOP_CELL, Basis
from .jit import Floats, inlined, inner_kernel
from .lanes import LANES, entry, load, load_some, ones_between, repeated, store, total
from .least_squares import Problem

# Natural isotope ratios vary by about this much.
_ISOTOPE_RATIO_ERROR = 0.01
# Where the baseline is raised, as behind a large peak, straight lines follow it only this well.
_RAISED_BASELINE_ERROR = 0.1

# Rows of the table of ions. The last two are left for `judge_fit`.
AREA, UNCLIPPED, COUNTING_VARIANCE, SHAPE_VARIANCE, PER_SHIFT, PER_BLUR, AREA_IN_PEAKS, FITTED_FRACTION = range(8)
# Rows of the table of groups.
RESIDUAL_SUM, RESIDUAL_VARIANCE, MISFIT, CHI2_REDUCED = range(4)
# Rows of one group's cells. Those from the last on are each ion's gains.
_VARIANCE, _SLOPE, _CURVATURE, _GAINS = range(4)


class Outcome(NamedTuple):
    ions: Floats
    groups: Floats
    peaks: Floats
    baseline: Floats
    coupling: Floats  # for each link and each ion of its group: what the one's area does to the other's
    for_each_ion: Floats  # scratch
    rows: Floats  # scratch


@inlined
def _judge_group(cells: Floats, basis: Basis, noise: Noise, outcome: Outcome, g: int, n: int, size: int) -> None:
    """Also leaves the cells' variances, and the fourth-order differences of the peaks, per bin."""
    first, stop, peaks, groups = (
        entry(basis.group_first_cell, g),
        entry(basis.group_stop_cell, g),
        outcome.peaks,
        outcome.groups,
    )
    residuals = variances = variance_squares = residual_squares = signal_squares = chi2 = repeated(0.0)
    for c in range(0, size, LANES):
        k = (first & -LANES) + c
        modelled, below, bins = load(peaks, k), load(outcome.baseline, k), load(basis.cell_bins, k)
        inside, variance = ones_between(first - k, stop - k), counting_variance(modelled, below, bins, noise)
        signal = (load_some(cells, k, stop - k) - below) * inside
        residual = signal - modelled * inside
        residuals += residual
        residual_squares += residual * residual
        signal_squares += signal * signal
        variances += variance * inside
        variance_squares += variance * variance * inside
        chi2 += residual * residual / (variance + load(basis.relative_variance, k) * modelled * modelled)
        a, b, d, e, per_bin = load(peaks, k - 2), load(peaks, k - 1), load(peaks, k + 1), load(peaks, k + 2), 1.0 / bins
        store(outcome.rows[_VARIANCE], c, variance)
        store(outcome.rows[_SLOPE], c, (a - e + 8.0 * (d - b)) * per_bin * (1 / 12))
        store(outcome.rows[_CURVATURE], c, (16.0 * (b + d) - 30.0 * modelled - a - e) * per_bin * per_bin * (1 / 12))
    groups[RESIDUAL_SUM, g], groups[RESIDUAL_VARIANCE, g] = total(residuals), total(variances)
    # Only what noise cannot explain counts as misfit.
    excess = total(residual_squares - variances) - 8.0 * math.sqrt(2.0 * total(variance_squares))
    groups[MISFIT, g] = math.sqrt(excess / max(total(signal_squares), excess)) if excess > 0.0 else 0.0
    freedom = max(stop - first - n, 1)
    groups[CHI2_REDUCED, g] = max(total(chi2) / freedom - 4.0 * math.sqrt(2.0 / freedom), 1.0)


@inlined
def find_errors(
    cells: Floats,
    basis: Basis,
    plan: BaselinePlan,
    noise: Noise,
    problem: Problem,
    outcome: Outcome,
    g: int,
    size: int,
    coupling: int,
) -> None:
    """Of the group that `problem` has just solved."""
    first, first_ion, ions, rows = (
        entry(basis.group_first_cell, g),
        entry(basis.group_ion_start, g),
        outcome.ions,
        outcome.rows,
    )
    n, at, middle = (
        entry(basis.group_ion_start, g + 1) - first_ion,
        first & -LANES,
        (first + entry(basis.group_stop_cell, g)) >> 1,
    )
    _judge_group(cells, basis, noise, outcome, g, n, size)
    node, share = entry(plan.left_node, middle), entry(plan.right_share, middle)
    level = entry(outcome.baseline, middle) / entry(basis.cell_bins, middle)
    per_quiet_bin = (1.0 - share) ** 2 / entry(plan.node_bins, node)
    per_quiet_bin += share**2 / entry(plan.node_bins, min(node + 1, plan.node_bins.size - 1))
    level_variance, chi2 = baseline_variance(level, 1.0, noise) * per_quiet_bin, outcome.groups[CHI2_REDUCED, g]
    raised_variance = (_RAISED_BASELINE_ERROR * max(level - noise.quiet_level_per_bin, 0.0)) ** 2
    for i in range(n):
        countings = shapes = per_levels = per_shifts = per_blurs = repeated(0.0)
        gains, c = rows[np.uint64(_GAINS + i)], 0
        while c < size:
            gain = repeated(0.0)
            for j in range(n):
                gain += problem.inverse[i, j] * load(problem.weighted[j], c)
            store(gains, c, gain)
            gained = gain * load(outcome.peaks, at + c)
            countings += gain * gain * load(rows[_VARIANCE], c)
            shapes += gained * gained * load(basis.relative_variance, at + c)
            per_levels += gain * load(basis.cell_bins, at + c)
            per_shifts -= gain * load(rows[_SLOPE], c)
            per_blurs += gain * load(rows[_CURVATURE], c)
            c += LANES
        ion, shape, per_level = np.uint64(first_ion + i), total(shapes), total(per_levels)
        # Where the ridge alone separates two ions, the gains miss what the inverse still shows.
        counting = max(total(countings), 0.5 * (problem.inverse[i, i] - 4.0 * shape) if n > 1 else 0.0)
        ions[COUNTING_VARIANCE, ion] = counting + per_level**2 * level_variance
        # A fit that is worse than noise and known shape errors allow is that much less certain.
        ions[SHAPE_VARIANCE, ion] = shape + (chi2 - 1.0) * (counting + shape) + per_level**2 * raised_variance
        ions[PER_SHIFT, ion], ions[PER_BLUR, ion] = total(per_shifts), total(per_blurs)
    for k in range(entry(basis.group_link_start, g), entry(basis.group_link_start, g + 1)):
        link = basis.links[np.uint64(k)]
        start, stop, shift = entry(link, LINK_FIRST_CELL), entry(link, LINK_STOP_CELL), entry(link, LINK_SHIFT)
        for i in range(n):
            gains, overlap, c = rows[np.uint64(_GAINS + i)], repeated(0.0), start
            while c < stop:
                overlap += load(gains, c - at) * load(basis.values, c + shift)
                c += LANES
            outcome.coupling[np.uint64(coupling + i)] = total(overlap)
        coupling += n


@inner_kernel
def carry_errors(basis: Basis, outcome: Outcome) -> None:
    """Pass the error of each ion on to those that sit on its isotopes or its tail."""
    starts, link_starts, cap, rows = basis.group_ion_start, basis.group_link_start, outcome.for_each_ion, outcome.rows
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
        first_ion, n, links = starts[g], starts[g + 1] - starts[g], link_starts[g + 1] - link_starts[g]
        for i in range(0, n, LANES):
            counting = shape = repeated(0.0)
            for k in range(links):
                link, couplings = (
                    basis.links[np.uint64(link_starts[g] + k)],
                    load_some(outcome.coupling, coupling + n * k + i, n - i),
                )
                parent = np.uint64(link[LINK_ION])
                ratio_variance = link[LINK_IS_ISOTOPE] * (_ISOTOPE_RATIO_ERROR * areas[parent]) ** 2
                counting += couplings * couplings * min(countings[parent], cap[parent])
                shape += couplings * couplings * (min(shapes[parent], cap[parent]) + ratio_variance)
            store(rows[0], 0, counting)
            store(rows[1], 0, shape)
            for k in range(min(LANES, n - i)):
                countings[np.uint64(first_ion + i + k)] += rows[0, k]
                shapes[np.uint64(first_ion + i + k)] += rows[1, k]
        coupling += n * links
