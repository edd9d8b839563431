"""The constrained fit of every group of overlapping peaks."""

from typing import NamedTuple

import numpy as np

from tofstream.kernels.baseline import BaselinePlan, Noise, counting_variance, estimate_baseline
from tofstream.kernels.basis import Basis
from tofstream.kernels.held import Held
from tofstream.kernels.jit import Bytes, Floats, inlined, kernel, lean_part
from tofstream.kernels.lanes import LANES, entry, load, load_some, prefetch, repeated, store
from tofstream.kernels.least_squares import Problem, form_normal_equations, make_problem
from tofstream.kernels.tableau import Tableau, free_the_rest, hold_all, make_tableau, solve_non_negative

from .fit_errors import AREA, UNCLIPPED, Outcome, carry_errors, find_errors, make_outcome
from .judgement import Neighbourhoods, judge_fit

_VALUES_AHEAD = 1024


class FitPlan(NamedTuple):
    basis: Basis
    baseline: BaselinePlan
    neighbourhoods: Neighbourhoods


@kernel
def fit_groups(
    cells: Floats, held: Held[FitPlan], noise: Noise, passes: int
) -> tuple[Floats, Floats, Floats, Floats, Bytes, float]:
    """Fit the groups in order of m/z, `passes` times.

    Returns the tables of ions and of groups, the peaks, the baseline, the ions' flags and the sum of their areas.
    Each fit sees the latest tails and isotopes of all other ions as known signal. The first pass is unweighted;
    later ones weight by the model, never by the data, which would bias weak ions low.
    """
    basis, plan, neighbourhoods = held.record
    most_ions = most_cells = 1
    for g in range(basis.group_first_cell.size):
        most_ions = max(most_ions, basis.group_ion_start[g + 1] - basis.group_ion_start[g])
        most_cells = max(most_cells, basis.group_stop_cell[g] - basis.group_first_cell[g])
    problem, tableau = make_problem(most_ions, most_cells), make_tableau(most_ions)
    outcome, nodes = make_outcome(basis, cells.size, most_ions, most_cells), np.zeros((3, plan.node_bins.size + 1))
    for sweep in range(passes):
        estimate_baseline(cells, outcome.peaks, basis.cell_bins, plan, noise, nodes, outcome.baseline)
        _sweep(cells, basis, plan, noise, sweep > 0, sweep == passes - 1, problem, tableau, outcome)
    carry_errors(basis, outcome)
    peaks, baseline = outcome.peaks[: cells.size], outcome.baseline[: cells.size]
    flags, total_area = judge_fit(cells, peaks, baseline, outcome.ions, outcome.groups, neighbourhoods, noise)
    return outcome.ions, outcome.groups, peaks, baseline, flags, total_area


@inlined
def _weigh_residuals(
    cells: Floats,
    basis: Basis,
    noise: Noise,
    is_weighted: bool,
    problem: Problem,
    outcome: Outcome,
    first: int,
    size: int,
) -> None:
    for c in range(0, size, LANES):
        k = first + c
        modelled, below, weight = load(outcome.peaks, k), load(outcome.baseline, k), repeated(1.0)
        if is_weighted:
            variance = counting_variance(modelled, below, load(basis.cell_bins, k), noise)
            weight = 1.0 / (variance + load(basis.relative_variance, k) * modelled * modelled)
        store(problem.target, c, load_some(cells, k, size - c) - below - modelled)
        store(problem.weight, c, weight)


@inlined
def _put_back(area: Floats, first_ion: int, tableau: Tableau, n: int) -> None:
    """The residuals lack the group's own peaks, which are to be fitted anew."""
    for c in range(0, n, LANES):
        rhs = load(tableau.rhs, c)
        for i in range(n):
            rhs += entry(area, first_ion + i) * load(tableau.gram, i * tableau.gram.shape[1] + c)
        store(tableau.rhs, c, rhs)


@inlined
def _adopt_areas(solution: Floats, basis: Basis, outcome: Outcome, first_ion: int, n: int) -> None:
    area, peaks = outcome.ions[AREA], outcome.peaks
    for ion in range(first_ion, first_ion + n):
        gained = entry(solution, ion - first_ion) - entry(area, ion)
        area[np.uint64(ion)] = entry(solution, ion - first_ion)
        block, stop = entry(basis.ion_value_start, ion) >> 3, entry(basis.ion_value_start, ion + 1) >> 3
        while gained and block < stop:
            k = entry(basis.block_cell, block)
            store(peaks, k, load(peaks, k) + gained * load(basis.values, LANES * block))
            prefetch(basis.values, LANES * block + _VALUES_AHEAD)
            block += 1


@lean_part
def _sweep(
    cells: Floats,
    basis: Basis,
    plan: BaselinePlan,
    noise: Noise,
    is_weighted: bool,
    is_last: bool,
    problem: Problem,
    tableau: Tableau,
    outcome: Outcome,
) -> None:
    area, unclipped, design, coupling = outcome.ions[AREA], outcome.ions[UNCLIPPED], 0, 0
    for g in range(basis.group_first_cell.size):
        first, first_ion = entry(basis.group_first_cell, g), entry(basis.group_ion_start, g)
        size, n = entry(basis.group_stop_cell, g) - first, entry(basis.group_ion_start, g + 1) - first_ion
        _weigh_residuals(cells, basis, noise, is_weighted, problem, outcome, first, size)
        form_normal_equations(basis.designs, design, n, problem, tableau, n, size)
        design += n * size
        if is_weighted:
            _put_back(area, first_ion, tableau, n)
        is_exact = solve_non_negative(tableau, n, area, first_ion if is_weighted else -1)
        _adopt_areas(tableau.solution, basis, outcome, first_ion, n)
        if is_last:
            if not is_exact:
                hold_all(tableau, n)
            free_the_rest(tableau, n)
            for i in range(n):
                unclipped[np.uint64(first_ion + i)] = entry(tableau.solution, i)
            coupling = find_errors(cells, basis, plan, noise, problem, tableau.inverse, outcome, g, coupling)
