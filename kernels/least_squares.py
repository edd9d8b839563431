"""The normal equations of a small weighted least-squares problem."""

from typing import NamedTuple

from .jit import Floats, Singles, inlined, part_of_kernel
from .lanes import LANES, entry, load_between, prefetch, repeated, store
from .matrices import ROWS_AT_ONCE, aligned_zeros, multiply
from .tableau import Tableau


class Problem(NamedTuple):
    """Room for one problem at a time."""

    target: Floats
    weight: Floats
    design: Floats  # (cell, column)
    weighted: Floats  # the same, times the weight


@part_of_kernel
def make_problem(columns: int, cells: int) -> Problem:
    rows = cells + ROWS_AT_ONCE
    for_each_cell, matrices = aligned_zeros(2, cells), aligned_zeros(2 * rows, columns)
    return Problem(for_each_cell[0], for_each_cell[1], matrices[:rows], matrices[rows:])


@inlined
def form_normal_equations(
    values: Singles, start: int, step: int, problem: Problem, tableau: Tableau, n: int, size: int
) -> None:
    """From `start` on, `values` holds the `n` columns of each of `size` cells, a `step` apart."""
    stride = problem.design.shape[1]
    for column in range(0, n, LANES):
        rhs = repeated(0.0)
        for c in range(size):
            row = load_between(values, start + c * step + column, 0, n - column)
            prefetch(values, start + c * step + column + n * size)
            weighted = row * entry(problem.weight, c)
            store(problem.design, c * stride + column, row)
            store(problem.weighted, c * stride + column, weighted)
            rhs += weighted * entry(problem.target, c)
        store(tableau.rhs, column, rhs)
    multiply(problem.design, True, problem.weighted, tableau.gram, n, size, n)
