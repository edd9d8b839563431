import numba
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from tofstream.kernels.nnls import nnls
from tofstream.kernels.tableau import make_tableau, solve_non_negative

problems = st.tuples(st.integers(1, 40), st.integers(1, 14), st.integers(0, 2**32))


def draw(problem):
    rows, columns, seed = problem
    random = np.random.default_rng(seed)
    return random.standard_normal((rows, columns)), random.standard_normal(rows), random


def assert_as_good_as_scipy(matrix, target, column_scale=1.0, target_scale=1.0):
    """The solution need not be unique, but the fitted vector is. scipy gets the problem before it is scaled."""
    ours = nnls(matrix * column_scale, target * target_scale) * column_scale / target_scale
    theirs, _ = scipy.optimize.nnls(matrix, target, maxiter=1000)
    assert (ours >= 0).all()
    np.testing.assert_allclose(matrix @ ours, matrix @ theirs, atol=1e-6 * np.linalg.norm(target))
    return ours, theirs


@given(problems)
def test_random_problems(problem):
    matrix, target, _ = draw(problem)
    ours, theirs = assert_as_good_as_scipy(matrix, target)
    if matrix.shape[0] > matrix.shape[1]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


@given(problems)
def test_rank_deficient_problems(problem):
    matrix, target, random = draw(problem)
    repeated = matrix[:, random.integers(matrix.shape[1], size=3)]
    mixed = matrix @ random.random((matrix.shape[1], 2))
    assert_as_good_as_scipy(random.permutation(np.hstack([matrix, repeated, mixed, 0 * mixed]), axis=1), target)


@given(problems, st.integers(-100, 100))
def test_badly_scaled_problems(problem, target_exponent):
    matrix, target, random = draw(problem)
    assert_as_good_as_scipy(matrix, target, 10 ** random.uniform(-100, 100, matrix.shape[1]), 10.0**target_exponent)


@given(problems)
def test_heavily_overlapping_peaks(problem):
    _, columns, seed = problem
    random = np.random.default_rng(seed)
    matrix = np.exp(-((np.arange(60)[:, None] - random.uniform(20, 40, columns)) ** 2) / 30)
    assert_as_good_as_scipy(matrix, random.poisson(matrix @ 10 ** random.uniform(0, 5, columns)).astype(float))


@pytest.mark.parametrize(
    ("matrix", "target"),
    [(np.zeros((5, 3)), np.ones(5)), (np.ones((5, 3)), np.zeros(5)), (np.zeros((1, 1)), np.zeros(1))],
)
def test_all_zero_problems(matrix, target):
    ours, theirs = assert_as_good_as_scipy(matrix, target)
    assert not ours.any() and not theirs.any()


@numba.njit
def by_exchange_steps(gram, rhs, earlier, start):
    tableau, n = make_tableau(rhs.size), rhs.size
    for i in range(n):
        tableau.rhs[i] = rhs[i]
        for j in range(n):
            tableau.gram[i, j] = gram[i, j]
    solve_non_negative(tableau, n, earlier, start)
    return tableau.solution[:n]


@given(st.integers(1, 64), st.floats(0.5, 100), st.booleans(), st.integers(0, 2**32))
def test_the_groups_solver_is_as_good_as_scipy_from_any_start(columns, spread, has_a_start, seed):
    random = np.random.default_rng(seed)
    centres = 10 + spread * random.random(columns)
    centres[random.random(columns) < 0.1] = centres[0]
    matrix = np.exp(-((np.arange(20 + spread)[:, None] - centres) ** 2) / 6)
    target = random.poisson(5 + matrix @ (10 ** random.uniform(0, 5, columns) * random.integers(2, size=columns))) - 5.0
    earlier = random.standard_normal(columns)
    ours = by_exchange_steps(matrix.T @ matrix, matrix.T @ target, earlier, 0 if has_a_start else -1)
    theirs, _ = scipy.optimize.nnls(matrix, target, maxiter=10_000)
    assert (ours >= 0).all()
    np.testing.assert_allclose(matrix @ ours, matrix @ theirs, atol=1e-6 * np.linalg.norm(target))
