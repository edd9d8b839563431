"""The constrained fit of every group of overlapping peaks, and the errors of its areas."""

import math
from typing import NamedTuple

import numpy as np

from .baseline import BaselinePlan, Noise, baseline_variance, estimate_baseline
from .jit import Floats, Indices, inner_kernel, kernel
from .nnls import invert, nnls_normal

# With no ion seen, a peak's error is about one ion rather than zero.
_FLOOR_IONS_PER_CELL = 0.12
# Natural isotope ratios vary by about this much.
_ISOTOPE_RATIO_ERROR = 0.01

# Where the baseline is raised, as behind a large peak, straight lines follow it only this well.
_RAISED_BASELINE_ERROR = 0.1

# Rows of the table of ions.
AREA, UNCLIPPED, COUNTING_VARIANCE, SHAPE_VARIANCE, PER_SHIFT, PER_BLUR = range(6)
# Rows of the table of groups.
RESIDUAL_SUM, RESIDUAL_VARIANCE, MISFIT, CHI2_REDUCED = range(4)


class Basis(NamedTuple):
    """Each ion's footprint on the cells. Ions are in order of m/z; every `*_start` has a closing entry.

    A segment is one nominal mass of one ion's isotope pattern. An ion's first segment is its own peak, of unit
    area, and covers its group's window. A link joins a group to another ion's segment that reaches into it.
    """

    cell_bins: Floats
    relative_variance: Floats  # for each cell: the squared relative error of the modelled peaks
    values: Floats
    segment_start: Indices  # into values
    segment_cell: Indices
    segment_ion: Indices
    ion_segment_start: Indices
    group_ion_start: Indices
    group_first_cell: Indices
    group_stop_cell: Indices
    group_link_start: Indices
    link_segment: Indices


@inner_kernel
def _counting_variances(
    peaks: Floats, baseline: Floats, cell_bins: Floats, first: int, size: int, noise: Noise, variance: Floats
) -> None:
    for c in range(np.uint64(size)):
        cell = np.uint64(first) + c
        ions = max(peaks[cell], 0.0) + _FLOOR_IONS_PER_CELL * noise.factor
        variance[c] = noise.factor * ions + baseline_variance(baseline[cell], cell_bins[cell], noise)


@inner_kernel
def _normal_equations(
    columns: Floats, weight: Floats, target: Floats, n: int, size: int, gram: Floats, rhs: Floats
) -> None:
    for i in range(n):
        total = 0.0
        for c in range(size):
            total += columns[i, c] * weight[c] * target[c]
        rhs[i] = total
        for j in range(i + 1):
            total = 0.0
            for c in range(size):
                total += columns[i, c] * weight[c] * columns[j, c]
            gram[i, j] = gram[j, i] = total


@inner_kernel
def solve_weighted(
    columns: Floats,
    weight: Floats,
    target: Floats,
    n: int,
    size: int,
    gram: Floats,
    inverse: Floats,
    rhs: Floats,
    solution: Floats,
) -> None:
    """Least squares. The last four arguments are filled in."""
    _normal_equations(columns, weight, target, n, size, gram, rhs)
    invert(gram, n, inverse)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += inverse[i, j] * rhs[j]
        solution[i] = total


@inner_kernel
def _derivatives(peaks: Floats, cell_bins: Floats, first: int, size: int, slope: Floats, curvature: Floats) -> None:
    """Fourth-order differences of the modelled peaks, per bin. Cells near a peak are almost equally wide."""
    for c in range(np.uint64(size)):
        k = np.uint64(first - 2) + c
        a, b, centre = peaks[k], peaks[k + np.uint64(1)], peaks[k + np.uint64(2)]
        d, e = peaks[k + np.uint64(3)], peaks[k + np.uint64(4)]
        per_bin = 1.0 / cell_bins[k + np.uint64(2)]
        slope[c] = (a - e + 8.0 * (d - b)) * per_bin / 12.0
        curvature[c] = (16.0 * (b + d) - 30.0 * centre - a - e) * per_bin * per_bin / 12.0


@kernel
def fit_groups(
    cells: Floats, basis: Basis, plan: BaselinePlan, noise: Noise, passes: int, peaks: Floats, baseline: Floats
) -> tuple[Floats, Floats]:
    """Fit the groups in order of m/z, `passes` times, and return the tables of ions and of groups.

    Each fit sees the latest tails and isotopes of all other ions as known signal. The first pass is unweighted;
    later ones weight by the model, never by the data, which would bias weak ions low.
    """
    (cell_bins, relative_variance, values, segment_start, segment_cell, _, ion_segment_start) = basis[:7]
    (group_ion_start, group_first_cell, group_stop_cell, group_link_start, link_segment) = basis[7:]
    left_node, right_share, node_bins = plan.left_node, plan.right_share, plan.node_bins
    group_count = group_first_cell.size
    most_ions, most_cells, couplings = 1, 1, 0
    for g in range(group_count):
        n = group_ion_start[g + 1] - group_ion_start[g]
        most_ions = max(most_ions, n)
        most_cells = max(most_cells, group_stop_cell[g] - group_first_cell[g])
        couplings += n * (group_link_start[g + 1] - group_link_start[g])
    ions, groups = np.zeros((6, ion_segment_start.size - 1)), np.zeros((4, group_count))
    coupling = np.zeros(couplings)
    columns, rows = np.zeros((most_ions, most_cells)), np.zeros((6, most_cells))
    target, weight, variance, gain, slope, curvature = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    gram, inverse = np.zeros((most_ions, most_ions)), np.zeros((most_ions, most_ions))
    rhs, solution, clipped = np.zeros(most_ions), np.zeros(most_ions), np.zeros(most_ions)
    work, index_work = np.zeros((most_ions + 1, most_ions)), np.zeros((2, most_ions), np.int64)
    for cell in range(peaks.size):
        peaks[cell] = 0.0

    next_coupling = 0
    for sweep in range(passes):
        estimate_baseline(cells, peaks, cell_bins, plan, noise, baseline)
        for g in range(group_count):
            first_ion, n = group_ion_start[g], group_ion_start[g + 1] - group_ion_start[g]
            first, size = group_first_cell[g], group_stop_cell[g] - group_first_cell[g]
            at, span = np.uint64(first), np.uint64(size)
            _counting_variances(peaks, baseline, cell_bins, first, size, noise, variance)
            for c in range(span):
                target[c] = cells[at + c] - baseline[at + c] - peaks[at + c]
                weight[c] = 1.0 / (variance[c] + relative_variance[at + c] * peaks[at + c] ** 2) if sweep else 1.0
            for i in range(n):
                own = ion_segment_start[first_ion + i]
                source, area = np.uint64(segment_start[own] + first - segment_cell[own]), ions[AREA, first_ion + i]
                for c in range(span):
                    columns[i, c] = values[source + c]
                    target[c] += area * values[source + c]
            solve_weighted(columns, weight, target, n, size, gram, inverse, rhs, solution)
            feasible = True
            for i in range(n):
                ions[UNCLIPPED, first_ion + i] = clipped[i] = solution[i]
                feasible = feasible and clipped[i] >= 0.0
            if not feasible:
                nnls_normal(gram, rhs, n, clipped, work, index_work)
            for ion in range(first_ion, first_ion + n):
                change = clipped[ion - first_ion] - ions[AREA, ion]
                ions[AREA, ion] = clipped[ion - first_ion]
                for segment in range(ion_segment_start[ion], ion_segment_start[ion + 1]):
                    source, into = np.uint64(segment_start[segment]), np.uint64(segment_cell[segment])
                    for c in range(np.uint64(segment_start[segment + 1] - segment_start[segment])):
                        peaks[into + c] += change * values[source + c]
            if sweep < passes - 1:
                continue

            _counting_variances(peaks, baseline, cell_bins, first, size, noise, variance)
            _derivatives(peaks, cell_bins, first, size, slope, curvature)
            _judge_group(cells, peaks, baseline, relative_variance, variance, first, size, n, groups, g)
            middle = first + size // 2
            node, share = left_node[middle], right_share[middle]
            per_quiet_bin = (1.0 - share) ** 2 / node_bins[node] + share**2 / node_bins[
                min(node + 1, node_bins.size - 1)
            ]
            raised_level = max(baseline[middle] / cell_bins[middle] - noise.quiet_level_per_bin, 0.0)
            level_variance = baseline_variance(baseline[middle] / cell_bins[middle], 1.0, noise) * per_quiet_bin
            for i in range(n):
                # The area is this weighted sum of the cells, so every error follows from it by a dot product.
                for c in range(size):
                    gain[c] = 0.0
                for j in range(n):
                    for c in range(size):
                        gain[c] += inverse[i, j] * columns[j, c] * weight[c]
                counting, shape, per_level, per_shift, per_blur = 0.0, 0.0, 0.0, 0.0, 0.0
                for c in range(span):
                    counting += gain[c] ** 2 * variance[c]
                    shape += (gain[c] * peaks[at + c]) ** 2 * relative_variance[at + c]
                    per_level += gain[c] * cell_bins[at + c]
                    per_shift -= gain[c] * slope[c]
                    per_blur += gain[c] * curvature[c]
                ion = first_ion + i
                # Where the ridge alone separates two ions, the gains miss what the inverse still shows.
                counting = max(counting, 0.5 * (inverse[i, i] - 4.0 * shape) if n > 1 else 0.0)
                ions[COUNTING_VARIANCE, ion] = counting + per_level**2 * level_variance
                # A fit that is worse than noise and known shape errors allow is that much less certain.
                shape += (groups[CHI2_REDUCED, g] - 1.0) * (counting + shape)
                shape += (_RAISED_BASELINE_ERROR * raised_level * per_level) ** 2
                ions[SHAPE_VARIANCE, ion], ions[PER_SHIFT, ion], ions[PER_BLUR, ion] = shape, per_shift, per_blur
                for link in range(group_link_start[g], group_link_start[g + 1]):
                    segment = link_segment[link]
                    start = segment_cell[segment]
                    stop = start + segment_start[segment + 1] - segment_start[segment]
                    total = 0.0
                    for cell in range(max(first, start), min(first + size, stop)):
                        total += (
                            gain[np.uint64(cell - first)] * values[np.uint64(segment_start[segment] + cell - start)]
                        )
                    coupling[next_coupling] = total
                    next_coupling += 1
    _carry_errors(basis, coupling, ions)
    return ions, groups


@inner_kernel
def _judge_group(
    cells: Floats,
    peaks: Floats,
    baseline: Floats,
    relative_variance: Floats,
    variance: Floats,
    first: int,
    size: int,
    ion_count: int,
    groups: Floats,
    group: int,
) -> None:
    residual_sum, variance_sum, variance_squares, residual_squares, signal_squares, chi2 = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for c in range(np.uint64(size)):
        cell = np.uint64(first) + c
        residual = cells[cell] - baseline[cell] - peaks[cell]
        residual_sum += residual
        residual_squares += residual**2
        signal_squares += (cells[cell] - baseline[cell]) ** 2
        variance_sum += variance[c]
        variance_squares += variance[c] ** 2
        chi2 += residual**2 / (variance[c] + relative_variance[cell] * peaks[cell] ** 2)
    groups[RESIDUAL_SUM, group] = residual_sum
    groups[RESIDUAL_VARIANCE, group] = variance_sum
    # Only what noise cannot explain counts as misfit.
    excess = residual_squares - variance_sum - 8.0 * math.sqrt(2.0 * variance_squares)
    groups[MISFIT, group] = math.sqrt(excess / max(signal_squares, excess)) if excess > 0.0 else 0.0
    freedom = max(size - ion_count, 1)
    groups[CHI2_REDUCED, group] = max(chi2 / freedom - 4.0 * math.sqrt(2.0 / freedom), 1.0)


@kernel
def _carry_errors(basis: Basis, coupling: Floats, ions: Floats) -> None:
    """Pass the error of each ion on to those that sit on its isotopes or its tail."""
    group_ion_start, group_link_start, link_segment = basis.group_ion_start, basis.group_link_start, basis.link_segment
    segment_ion, ion_segment_start = basis.segment_ion, basis.ion_segment_start
    # A clipped area cannot be wrong by more than its whole group holds, however poorly it is resolved.
    cap = np.zeros(ions.shape[1])
    for g in range(group_ion_start.size - 1):
        total = 0.0
        for ion in range(group_ion_start[g], group_ion_start[g + 1]):
            total += ions[AREA, ion]
        for ion in range(group_ion_start[g], group_ion_start[g + 1]):
            cap[ion] = total**2
    next_coupling = 0
    for g in range(group_ion_start.size - 1):
        for ion in range(group_ion_start[g], group_ion_start[g + 1]):
            counting, shape = 0.0, 0.0
            for link in range(group_link_start[g], group_link_start[g + 1]):
                segment = link_segment[link]
                parent = segment_ion[segment]
                squared = coupling[next_coupling] ** 2
                next_coupling += 1
                counting += squared * min(ions[COUNTING_VARIANCE, parent], cap[parent])
                shape += squared * min(ions[SHAPE_VARIANCE, parent], cap[parent])
                if segment != ion_segment_start[parent]:
                    shape += squared * (_ISOTOPE_RATIO_ERROR * ions[AREA, parent]) ** 2
            ions[COUNTING_VARIANCE, ion] += counting
            ions[SHAPE_VARIANCE, ion] += shape
