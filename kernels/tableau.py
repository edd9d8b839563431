"""Solves small normal equations by exchange steps, each of which frees one unknown or holds it at zero again.

Once all are free, the tableau is the inverse that the errors need. On the way, its last row shows minus the value of
each free unknown and the gradient of each held one, so NNLS is solved when nothing in that row is positive.
"""

from typing import NamedTuple

import numpy as np

from .jit import Floats, Indices, inlined, kernel
from .lanes import LANES, choose, entry, load, load_some, ones_between, positive_part, repeated, store, total
from .matrices import ROWS_AT_ONCE, aligned_zeros
from .nnls import nnls_normal

# Keeps a singular matrix invertible, so that inseparable ions get huge errors instead of none.
_RIDGE = 1e-11
# The share of a column's squared length that the free ones leave unexplained. Below the first, undoing its exchange
# would lose too many digits. Above the second, it is likely to stay free.
_REVERSIBLE, _WELL_SEPARATED = 1e-9, 0.02
_MOST_EXCHANGES_FOR_EACH = 4


class Tableau(NamedTuple):
    """Room for one system at a time. Its rows are multiples of LANES long."""

    gram: Floats
    rhs: Floats
    inverse: Floats
    solution: Floats
    is_free: Floats  # 1 or 0
    spare: Floats
    spare_indices: Indices


@kernel
def make_tableau(columns: int) -> Tableau:
    size = columns + ROWS_AT_ONCE
    rows = aligned_zeros(3 * size + 3, columns)
    gram, inverse, spare = rows[:size], rows[size : 2 * size], rows[2 * size : 3 * size]
    return Tableau(gram, rows[-1], inverse, rows[-2], rows[-3], spare, np.empty((2, columns), np.int64))


@inlined
def hold_all(tableau: Tableau, n: int) -> None:
    gram, inverse, stride = tableau.gram, tableau.inverse, tableau.gram.shape[1]
    for c in range(0, n, LANES):
        for i in range(n):
            ridge = ones_between(i - c, i - c + 1) * (_RIDGE * entry(gram, i * stride + i) + 1e-150)
            store(inverse, i * stride + c, load_some(gram, i * stride + c, n - c) + ridge)
        store(inverse, n * stride + c, load_some(tableau.rhs, c, n - c))
        store(tableau.is_free, c, repeated(0.0))


@inlined
def _exchange(tableau: Tableau, n: int, k: int, pivot: float) -> None:
    """One step of Gauss-Jordan elimination, which is its own inverse."""
    inverse, stride, reciprocal = tableau.inverse, tableau.gram.shape[1], 1.0 / pivot
    # The block with the pivot's column comes last, since the others need that column as it was.
    c = k & -LANES
    while True:
        c = c + LANES if c + LANES < n else 0
        own = ones_between(k - c, k - c + 1)
        row = (load(inverse, k * stride + c) * (1.0 - own) + own) * reciprocal
        for i in range(n + 1):
            store(
                inverse,
                i * stride + c,
                load(inverse, i * stride + c) * (1.0 - own) - entry(inverse, i * stride + k) * row,
            )
        store(inverse, k * stride + c, row)
        if c == k & -LANES:
            break
    tableau.is_free[np.uint64(k)] = 1.0 - entry(tableau.is_free, k)


@inlined
def _diagonal(matrix: Floats, k: int) -> float:
    value: float = entry(matrix, k * matrix.shape[1] + k)
    return value


@inlined
def _read_solution(tableau: Tableau, n: int) -> None:
    for i in range(n):
        value = -entry(tableau.inverse, n * tableau.gram.shape[1] + i)
        tableau.solution[np.uint64(i)] = choose(entry(tableau.is_free, i) > 0.0, value, 0.0)


@inlined
def free_the_rest(tableau: Tableau, n: int) -> None:
    """Leaves `inverse`, and the `solution` without constraints."""
    for k in range(n):
        if not entry(tableau.is_free, k):
            _exchange(tableau, n, k, max(_diagonal(tableau.inverse, k), _RIDGE * _diagonal(tableau.gram, k)))
    _read_solution(tableau, n)


@inlined
def solve_freely(tableau: Tableau, n: int) -> None:
    hold_all(tableau, n)
    free_the_rest(tableau, n)


@inlined
def _most_wanted(tableau: Tableau, n: int) -> int:
    """The free unknown that is most clearly negative, or else the held one that would help most. -1 if none."""
    last_row, excess = n * tableau.gram.shape[1], repeated(0.0)
    for c in range(0, n, LANES):
        excess += positive_part(load(tableau.inverse, last_row + c))
    best, most = -1, 0.0
    for k in range(n if total(excess) > 0.0 else 0):
        value = entry(tableau.inverse, last_row + k)
        change = value * abs(value) * (1.0 + 1e30 * entry(tableau.is_free, k)) / abs(_diagonal(tableau.inverse, k))
        best, most = k if change > most else best, max(change, most)
    return best


@inlined
def solve_non_negative(tableau: Tableau, n: int, earlier: Floats, start: int) -> bool:
    """NNLS, beginning with the unknowns that are positive in `earlier`, from `start` on, or with a guess if that is -1.

    Returns whether the tableau is still exact enough to go on to `free_the_rest`.
    """
    hold_all(tableau, n)
    for k in range(n):
        pivot, needed = _diagonal(tableau.inverse, k), _WELL_SEPARATED if start < 0 else _REVERSIBLE
        if (start < 0 or entry(earlier, start + k) > 0.0) and pivot > needed * _diagonal(tableau.gram, k):
            _exchange(tableau, n, k, pivot)
    is_exact = True
    for _ in range(_MOST_EXCHANGES_FOR_EACH * n):
        wanted = _most_wanted(tableau, n)
        if wanted < 0:
            _read_solution(tableau, n)
            return is_exact
        pivot = _diagonal(tableau.inverse, wanted)
        if entry(tableau.is_free, wanted):
            is_exact = False
        elif not pivot > _REVERSIBLE * _diagonal(tableau.gram, wanted):
            break
        _exchange(tableau, n, wanted, pivot)
    # Greedy steps can go round in a circle, or meet a dependent column. Lawson and Hanson's method is slower, but sure.
    nnls_normal(tableau.gram, tableau.rhs, n, tableau.solution, tableau.spare, tableau.spare_indices)
    return False
