"""Small weighted least-squares problems, whose columns are stretches of one array of singles."""

from typing import NamedTuple

import numpy as np

from .jit import Floats, Indices, Singles, inlined, kernel
from .lanes import LANES, entry, load, load_some, ones_between, repeated, store, total
from .nnls import nnls_normal

# Keeps a singular matrix invertible, so that inseparable ions get huge errors instead of none.
_RIDGE = 1e-11
_WELL_CONDITIONED = 1e6


class Problem(NamedTuple):
    """Room for one problem at a time. Its rows are multiples of LANES long."""

    column_starts: Indices
    target: Floats
    weight: Floats
    weighted: Floats  # each column times the weight
    gram: Floats
    inverse: Floats
    rhs: Floats
    solution: Floats
    spare: Floats
    spare_indices: Indices


@kernel
def aligned_zeros(rows: int, size: int) -> Floats:
    """Each row fills whole cache lines, and there is room for a load that begins just outside."""
    size = (size + LANES - 1) & -LANES
    block = np.zeros(rows * size + 3 * LANES)
    first = 2 * LANES - np.int64(block.ctypes.data) // 8 % LANES
    return block[first : first + rows * size].reshape(rows, size)


@kernel
def make_problem(columns: int, cells: int) -> Problem:
    long, short = aligned_zeros(columns + 2, cells), aligned_zeros(3 * columns + 3, columns)
    indices = np.empty((3, columns), np.int64)
    gram, inverse, spare = short[2 : 2 + columns], short[2 + columns : 2 + 2 * columns], short[2 + 2 * columns :]
    return Problem(indices[0], long[0], long[1], long[2:], gram, inverse, short[0], short[1], spare, indices[1:])


@inlined
def solve_normal(problem: Problem, n: int) -> None:
    """From `gram` and `rhs`, to `inverse` and `solution`, by Gauss-Jordan elimination."""
    gram, inverse = problem.gram, problem.inverse
    for i in range(n):
        for c in range(0, n, LANES):
            ridge = ones_between(i - c, i - c + 1) * (_RIDGE * gram[i, i] + 1e-150)
            store(inverse[i], c, load_some(gram[i], c, n - c) + ridge)
    for k in range(n):
        pivot = 1.0 / max(inverse[k, k], _RIDGE * gram[k, k])
        # The block with the pivot's column comes last, since the others need that column as it was.
        c = k & -LANES
        while True:
            c = c + LANES if c + LANES < n else 0
            own = ones_between(k - c, k - c + 1)
            row = (load(inverse[k], c) * (1.0 - own) + own) * pivot
            for i in range(n):
                store(inverse[i], c, load(inverse[i], c) * (1.0 - own) - inverse[i, k] * row)
            store(inverse[k], c, row)
            if c == k & -LANES:
                break
    for c in range(0, n, LANES):
        solution = repeated(0.0)
        for j in range(n):
            solution += problem.rhs[j] * load(inverse[j], c)
        store(problem.solution, c, solution)


@inlined
def solve_weighted(values: Singles, problem: Problem, n: int, size: int) -> None:
    """The first `n` columns, over `size` cells, a multiple of LANES."""
    for i in range(n):
        start, weighted = entry(problem.column_starts, i), problem.weighted[i]
        projection = square = repeated(0.0)
        c = 0
        while c < size:
            column = load(values, start + c)
            part = column * load(problem.weight, c)
            store(weighted, c, part)
            projection += part * load(problem.target, c)
            square += part * column
            c += LANES
        problem.rhs[i], problem.gram[i, i] = total(projection), total(square)
        for j in range(i):
            product, c = repeated(0.0), 0
            while c < size:
                product += load(values, start + c) * load(problem.weighted[j], c)
                c += LANES
            problem.gram[i, j] = problem.gram[j, i] = total(product)
    solve_normal(problem, n)


@inlined
def make_non_negative(problem: Problem, n: int) -> None:
    """Turn `solution` into that of NNLS."""
    solution, inverse, lowest = problem.solution, problem.inverse, 0
    for i in range(n):
        lowest = i if solution[i] < entry(solution, lowest) else lowest
    if solution[lowest] >= 0.0:
        return
    # Mostly it is enough to hold one at zero, and the inverse tells where that puts the others.
    step = solution[lowest] / inverse[lowest, lowest]
    is_solved = inverse[lowest, lowest] * problem.gram[lowest, lowest] < _WELL_CONDITIONED
    for i in range(n):
        solution[i] = 0.0 if i == lowest else solution[i] - step * inverse[lowest, i]
        is_solved &= solution[i] >= 0.0
    if not is_solved:
        nnls_normal(problem.gram, problem.rhs, n, solution, problem.spare, problem.spare_indices)
