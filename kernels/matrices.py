"""Work arrays for small matrices, their product and their inverse."""

import math

import numpy as np

from .jit import Floats, inlined, kernel, part_of_kernel
from .lanes import LANES, Lanes, entry, load, ones_between, repeated, store

ROWS_AT_ONCE = 4


@part_of_kernel
def aligned_zeros(rows: int, size: int) -> Floats:
    """Each row fills whole cache lines, and there is room for a load that begins just outside."""
    size = (size + LANES - 1) & -LANES
    block = np.zeros(rows * size + 3 * LANES)
    first = 2 * LANES - np.int64(block.ctypes.data) // 8 % LANES
    return block[first : first + rows * size].reshape(rows, size)


@inlined
def add_to(array: Floats, index: int, lanes: Lanes) -> None:
    store(array, index, load(array, index) + lanes)


@inlined
def _four(matrix: Floats, at: int, step: int) -> tuple[float, float, float, float]:
    return entry(matrix, at), entry(matrix, at + step), entry(matrix, at + 2 * step), entry(matrix, at + 3 * step)


@inlined
def _store_rows(matrix: Floats, at: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    stride = matrix.shape[1]
    store(matrix, at, a)
    store(matrix, at + stride, b)
    store(matrix, at + 2 * stride, c)
    store(matrix, at + 3 * stride, d)


@inlined
def multiply(left: Floats, is_transposed: bool, right: Floats, product: Floats, rows: int, depth: int, n: int) -> None:
    """product[:rows, :n] = left[:rows, :depth] @ right[:depth, :n]

    The rows are rounded up to ROWS_AT_ONCE and the columns to LANES, so the arrays need that much room.
    """
    down, along = (1, left.shape[1]) if is_transposed else (left.shape[1], 1)
    step, stride = right.shape[1], product.shape[1]
    for row in range(0, rows, ROWS_AT_ONCE):
        column = 0
        # Each sum waits for its own last step, so eight of them take no longer than four.
        while column + LANES < n:
            a = b = c = d = e = f = g = h = repeated(0.0)
            for k in range(depth):
                low, high = load(right, k * step + column), load(right, k * step + column + LANES)
                p, q, r, s = _four(left, row * down + k * along, down)
                a, b, c, d = a + p * low, b + q * low, c + r * low, d + s * low
                e, f, g, h = e + p * high, f + q * high, g + r * high, h + s * high
            _store_rows(product, row * stride + column, a, b, c, d)
            _store_rows(product, row * stride + column + LANES, e, f, g, h)
            column += 2 * LANES
        if column < n:
            a = b = c = d = repeated(0.0)
            for k in range(depth):
                low = load(right, k * step + column)
                p, q, r, s = _four(left, row * down + k * along, down)
                a, b, c, d = a + p * low, b + q * low, c + r * low, d + s * low
            _store_rows(product, row * stride + column, a, b, c, d)


@inlined
def multiply_part(left: Floats, block: Floats, product: Floats, rows: int, first: int, stop: int, column: int) -> None:
    """product[:rows, column : column + LANES] = left[:rows, first:stop] @ block[first:stop], with room as above."""
    down = left.shape[1]
    for row in range(0, rows, ROWS_AT_ONCE):
        a = b = c = d = repeated(0.0)
        for k in range(first, stop):
            lanes = load(block, k * LANES)
            p, q, r, s = _four(left, row * down + k, down)
            a, b, c, d = a + p * lanes, b + q * lanes, c + r * lanes, d + s * lanes
        _store_rows(product, row * product.shape[1] + column, a, b, c, d)


@kernel
def invert_each(matrices: Floats) -> tuple[Floats, Floats]:
    """The inverses of positive definite matrices, as (matrix, row, column), and the logs of their determinants.

    For dozens of small ones this is several times as quick as numpy.
    """
    count, n, _ = matrices.shape
    inverses, log_determinants, work = np.empty(matrices.shape), np.zeros(count), aligned_zeros(n + 1, n)
    stride, pivot_row = work.shape[1], work[n]
    for m in range(count):
        for i in range(n):
            for j in range(n):
                work[i, j] = matrices[m, i, j]
        for k in range(n):
            pivot, work[k, k] = work[k, k], 1.0
            log_determinants[m] += math.log(abs(pivot))
            for c in range(0, n, LANES):
                store(pivot_row, c, load(work, k * stride + c) * (1 / pivot))
            for i in range(n):
                factor = entry(work, i * stride + k)
                for c in range(0, n, LANES):
                    row = load(work, i * stride + c) * (1.0 - ones_between(k - c, k - c + 1))
                    store(work, i * stride + c, row - factor * load(pivot_row, c))
            for c in range(0, n, LANES):
                store(work, k * stride + c, load(pivot_row, c))
        for i in range(n):
            for j in range(n):
                inverses[m, i, j] = work[i, j]
    return inverses, log_determinants
