"""The constrained fit of every group of overlapping peaks."""

import numpy as np

from .baseline import BaselinePlan, Noise, counting_variance, estimate_baseline
from .basis import Basis
from .fit_errors import AREA, UNCLIPPED, Outcome, carry_errors, find_errors
from .jit import Floats, inner_kernel, kernel
from .lanes import LANES, entry, load, load_some, ones_between, prefetch, store
from .least_squares import Problem, aligned_zeros, make_non_negative, make_problem, solve_weighted

_VALUES_AHEAD = 1024


@kernel
def fit_groups(
    cells: Floats, basis: Basis, plan: BaselinePlan, noise: Noise, passes: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Fit the groups in order of m/z, `passes` times. Returns the two tables, the peaks and the baseline.

    Each fit sees the latest tails and isotopes of all other ions as known signal. The first pass is unweighted;
    later ones weight by the model, never by the data, which would bias weak ions low.
    """
    groups, ions, most_ions, most_cells, couplings = basis.group_first_cell.size, basis.ion_shift.size, 1, 1, 0
    for g in range(groups):
        n = basis.group_ion_start[g + 1] - basis.group_ion_start[g]
        most_ions = max(most_ions, n)
        most_cells = max(most_cells, basis.group_stop_cell[g] - basis.group_first_cell[g] + LANES)
        couplings += n * (basis.group_link_start[g + 1] - basis.group_link_start[g])
    problem, levels = make_problem(most_ions, most_cells), np.zeros(plan.node_bins.size + 1)
    peaks, baseline = aligned_zeros(1, cells.size)[0], aligned_zeros(1, cells.size)[0]
    rows = aligned_zeros(most_ions + 3, most_cells)
    outcome = Outcome(
        np.zeros((8, ions)), np.zeros((4, groups)), peaks, baseline, np.empty(couplings), np.empty(ions), rows
    )
    for sweep in range(passes):
        estimate_baseline(cells, peaks, basis.cell_bins, plan, noise, levels, baseline)
        _sweep(cells, basis, plan, noise, sweep > 0, sweep == passes - 1, problem, outcome)
    carry_errors(basis, outcome)
    return outcome.ions, outcome.groups, peaks[: cells.size], baseline[: cells.size]


@inner_kernel
def _sweep(
    cells: Floats,
    basis: Basis,
    plan: BaselinePlan,
    noise: Noise,
    is_weighted: bool,
    is_last: bool,
    problem: Problem,
    outcome: Outcome,
) -> None:
    values, starts, peaks, change = basis.values, problem.column_starts, outcome.peaks, outcome.for_each_ion
    area, unclipped, next_coupling = outcome.ions[AREA], outcome.ions[UNCLIPPED], 0
    for g in range(basis.group_first_cell.size):
        first, stop, first_ion = (
            entry(basis.group_first_cell, g),
            entry(basis.group_stop_cell, g),
            entry(basis.group_ion_start, g),
        )
        n, at = entry(basis.group_ion_start, g + 1) - first_ion, first & -LANES
        for i in range(n):
            starts[i] = entry(basis.ion_shift, first_ion + i) + at
        size = 0
        while at + size < stop:
            k = at + size
            modelled, below, weight = load(peaks, k), load(outcome.baseline, k), ones_between(first - k, stop - k)
            target = load_some(cells, k, stop - k) - below - modelled
            if is_weighted:
                variance = counting_variance(modelled, below, load(basis.cell_bins, k), noise)
                weight = weight / (variance + load(basis.relative_variance, k) * modelled * modelled)
                for i in range(n):
                    target += entry(area, first_ion + i) * load(values, starts[i] + size)
            store(problem.target, size, target)
            store(problem.weight, size, weight)
            size += LANES
        solve_weighted(values, problem, n, size)
        for i in range(n):
            unclipped[np.uint64(first_ion + i)] = problem.solution[i]
        make_non_negative(problem, n)
        for i in range(n):
            ion = np.uint64(first_ion + i)
            change[ion], area[ion] = problem.solution[i] - area[ion], problem.solution[i]
        block, stop_block = (
            entry(basis.ion_value_start, first_ion) >> 3,
            entry(basis.ion_value_start, first_ion + n) >> 3,
        )
        while block < stop_block:
            k, gained = entry(basis.block_cell, block), entry(change, entry(basis.block_ion, block))
            store(peaks, k, load(peaks, k) + gained * load(values, LANES * block))
            prefetch(values, LANES * block + _VALUES_AHEAD)
            block += 1
        if is_last:
            find_errors(cells, basis, plan, noise, problem, outcome, g, size, next_coupling)
            next_coupling += n * (entry(basis.group_link_start, g + 1) - entry(basis.group_link_start, g))
