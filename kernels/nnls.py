"""Non-negative least squares by Lawson and Hanson's active-set method, on the normal equations.

The matrices are work arrays that may be larger than the problem: only their first `n` rows and columns count.
"""

import math

import numpy as np

from .jit import Floats, Indices, inlined, inner_kernel
from .lanes import LANES, entry, load_some, positive_part, repeated, total

# A column counts as dependent when the others explain all but this share of its squared length.
_DEPENDENT = 1e-14


@inlined
def _dot(left: Floats, right: Floats, count: int) -> float:
    sums = repeated(0.0)
    for k in range(0, count, LANES):
        sums += load_some(left, k, count - k) * load_some(right, k, count - k)
    product: float = total(sums)
    return product


@inlined
def _solve_passive(
    gram: Floats, rhs: Floats, passive: Indices, known: int, count: int, factor: Floats, solution: Floats
) -> bool:
    """Cholesky solution for the passive columns, of which the first `known` are factored. False if dependent."""
    for i in range(known, count):
        row, of_gram = factor[np.uint64(i)], gram[np.uint64(entry(passive, i))]
        for j in range(i):
            row[j] = (entry(of_gram, entry(passive, j)) - _dot(row, factor[j], j)) / factor[j, j]
        square = entry(of_gram, entry(passive, i))
        value = square - _dot(row, row, i)
        if not value > _DEPENDENT * square:
            return False
        row[i] = math.sqrt(value)
    for i in range(count):
        solution[i] = (entry(rhs, entry(passive, i)) - _dot(factor[i], solution, i)) / factor[i, i]
    for i in range(count - 1, -1, -1):
        value = solution[i]
        for k in range(i + 1, count):
            value -= factor[k, i] * solution[k]
        solution[i] = value / factor[i, i]
    return True


@inner_kernel
def nnls_normal(gram: Floats, rhs: Floats, n: int, x: Floats, work: Floats, index_work: Indices) -> None:
    """Minimise x'Gx/2 - rhs'x over x >= 0. `work` is at least (n + 1, n) and `index_work` (2, n)."""
    trial = work[n]
    passive = index_work[0]
    barred = index_work[1]  # 1: passive already; 2: refused since x last changed
    count = known = 0
    for i in range(n):
        x[i] = 0.0
        barred[i] = 0
    for _ in range(30 * n):
        best, steepest = -1, 0.0
        for i in range(n):
            if barred[i] == 0 and gram[i, i] > 0.0:
                terms = sizes = repeated(0.0)
                for k in range(0, n, LANES):
                    term = load_some(gram[i], k, n - k) * load_some(x, k, n - k)
                    terms += term
                    sizes += positive_part(term)
                gradient, magnitude = rhs[i] - total(terms), abs(rhs[i]) + total(2.0 * sizes - terms)
                # Dividing by the column's length makes the choice independent of its scale.
                slope = gradient / math.sqrt(gram[i, i])
                if gradient > 4e-16 * magnitude and slope > steepest:
                    best, steepest = i, slope
        if best < 0:
            return
        passive[count] = best
        if not _solve_passive(gram, rhs, passive, known, count + 1, work, trial) or trial[count] <= 0.0:
            barred[best] = 2
            continue
        count += 1
        known = count
        while True:
            step, blocking = 1.0, -1
            for k in range(count):
                if trial[k] <= 0.0:
                    reach = x[passive[k]] / (x[passive[k]] - trial[k])
                    if reach <= step:
                        step, blocking = reach, k
            kept = 0
            for k in range(count):
                column = passive[k]
                x[column] += step * (trial[k] - x[column])
                if k == blocking or x[column] <= 0.0:
                    x[column], known = 0.0, min(known, kept)
                else:
                    passive[kept] = column
                    kept += 1
            count = kept
            if blocking < 0 or not _solve_passive(gram, rhs, passive, known, count, work, trial):
                break
            known = count
        for i in range(n):
            barred[i] = 1 if x[i] > 0.0 else 0


def nnls(matrix: Floats, target: Floats) -> Floats:
    """The x >= 0 that minimises |matrix @ x - target|."""
    n = matrix.shape[1]
    # Scaling first keeps the squares within the range of a float.
    column_scale = np.abs(matrix).max(axis=0, initial=0.0)
    column_scale[column_scale == 0] = 1.0
    target_scale = np.abs(target).max(initial=0.0) or 1.0
    scaled = matrix / column_scale
    x = np.zeros(n)
    gram = np.ascontiguousarray(scaled.T @ scaled)
    nnls_normal(gram, scaled.T @ (target / target_scale), n, x, np.empty((n + 1, n)), np.empty((2, n), np.int64))
    solution: Floats = x * target_scale / column_scale
    return solution
