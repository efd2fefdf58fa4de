"""Kinds of input that have broken other solvers, each with its right answer."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
from scipy import sparse

from benchmarks.exact import exact_ridge
from rcgls_backends.interface.arrays import to_host
from rcgls_gpu import ConvergenceWarning, Status, lstsq, ridge

from ..helpers import METHODS, assert_solves, error, graded, lapack, problem, quietly


@pytest.fixture(
    params=product(METHODS, ["primal", "dual"], [np.asarray, sparse.csr_array]), ids=str
)
def solve(request):
    """`ridge` with every method and side, on dense and sparse input."""
    method, side, convert = request.param

    def call(A, b, alpha, solver=ridge, **options):
        options = {"method": method, "side": side, "rng": 0} | options
        return solver(convert(np.asarray(A)), b, alpha, **options)

    call.method, call.side = method, side
    return call


def test_intercept(solve):
    result = solve([[0], [1], [2]], [10, 12, 14], 2, fit_intercept=True)
    assert [*result.x, result.intercept] == pytest.approx([1, 11], rel=1e-6)


def test_weights(solve):
    result = solve(
        [[0], [1], [2], [3]], [0, 2, 3, 100], 1, fit_intercept=True, sample_weight=[2, 1, 1, 0]
    )
    assert [*result.x, result.intercept] == pytest.approx([17 / 15, 0.4], rel=3e-6)


def test_uneven_columns(solve):
    A, b = problem(200, 14, density=1)
    A[:, 3] *= 1e4
    result = solve(A, b, 1, quietly, fit_intercept=True, max_epochs=150)
    assert error(result.x, lapack(A, b, 1, True)[0]) <= max(result.error_bound, 1e-12)
    if solve.side == "primal" and solve.method != "grcd":
        assert result.converged


def test_running_out_of_epochs_warns():
    with pytest.warns(ConvergenceWarning, match="Raise max_epochs") as caught:
        result = lstsq(*graded(60, 30, 1e6), method="rcgls", max_epochs=2)
    assert not result.converged and caught[0].filename == __file__


def test_float32_claims_only_what_it_has(solve):
    A, b = graded(60, 12, 1e3)
    A = A.astype(np.float32)
    result = solve(A, b, 1e-7, quietly, tol=1e-7, max_epochs=100)
    assert error(result.x, lapack(A, b, 1e-7)[0]) <= result.error_bound
    assert result.converged == (result.error_bound <= 1e-7)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-10), (np.float64, 1e-18)])
def test_tol_beyond_the_float_type_stops_soon(solve, dtype, tol):
    A, b = problem(30, 10)
    with pytest.warns(ConvergenceWarning, match="raise tol"):
        result = solve(A.astype(dtype), b, 20.0, tol=tol)
    assert result.status is Status.PRECISION_LIMIT and result.epochs < 500


def test_a_start_never_changes_the_answer(solve):
    assert solve(np.eye(2), [2, 4], 1, x0=[10, 10]).x == pytest.approx([1, 2], rel=2e-6)
    assert solve([[1, 2, 0], [2, 4, 0]], [5, 10], 0, x0=[9, -3, 4]).x == pytest.approx(
        [1, 2, 0], abs=3e-6
    )


@pytest.mark.parametrize("alpha", [0, 1])
def test_zero_targets(solve, alpha):
    A, b = problem(6, 6, k=2, density=1)
    A, b[:, 0] = A + 6 * np.eye(6), 0
    assert not solve(A, b[:, 0], alpha, x0=np.ones(6)).x.any()
    assert not solve(A, np.full(6, 0.1), alpha, fit_intercept=True).x.any()
    assert not solve(0 * A, b[:, 1], alpha, max_epochs=60).x.any()
    result = solve(A, b, alpha)
    assert not result.x[:, 0].any() and error(result.x[:, 1], lapack(A, b[:, 1], alpha)[0]) < 1e-6


def test_large_offset_in_float32(xp):
    A = np.random.default_rng(0).uniform(9995, 10005, (5000, 3)).astype(np.float32)
    b = A.astype(float) @ [3, 1, -5] + 2
    result = ridge(xp.matrix(A), xp.vector(b), 1e-3, fit_intercept=True)
    assert to_host(result.x) == pytest.approx([3, 1, -5], rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_least_norm(solve, seed):
    result = solve([[1, 2, 0], [2, 4, 0]], [5, 10], 0, block_size=1, rng=seed)
    assert result.x == pytest.approx([1, 2, 0], abs=3e-6)


@pytest.mark.parametrize("transpose", [False, True])
def test_memory_of_a_long_sparse_matrix(transpose):
    A = sparse.random_array((100_000, 10), density=0.1, format="csr", rng=0)
    A = A.T if transpose else A
    b, options = np.arange(A.shape[0]) % 3, {"sample_weight": 1 + np.arange(A.shape[0]) % 2}
    ridge(A, b, fit_intercept=True, **options)
    tracemalloc.start()
    result = ridge(A, b, fit_intercept=True, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert_solves(result, lapack(A, b, 1.0, True, **options)[0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("compiled", [False, True])
def test_untidy_sparse(request, method, compiled):
    if compiled:
        request.getfixturevalue("kernels")
    arrays = np.array([1.0, 2, 3, 4, 5, 6]), np.array([2, 0, 2, 1, 1, 0]), np.array([0, 3, 4, 6])
    A = sparse.csr_array(arrays, shape=(3, 3))
    buffers = A.data, A.indices, A.indptr
    for buffer in buffers:
        buffer.flags.writeable = False
    dense, b = np.array([[2, 0, 4], [0, 4, 0], [6, 5, 0]]), np.array([1.0, 2, 3])
    assert_solves(ridge(A, b, method=method, block_size=1), lapack(dense, b, 1.0)[0])
    assert A.indices.tolist() == [2, 0, 2, 1, 1, 0] and A.data is buffers[0]


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_order_whose_square_overflows(index):
    A = 2 * sparse.eye_array(50_000, format="csr")
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    np.testing.assert_allclose(ridge(A, np.ones(50_000)).x, 0.4, rtol=1e-6)


def test_iterating_past_the_answer_is_harmless(solve):
    assert solve(np.eye(4), [1, 2, 3, 4], 0, quietly, tol=0, max_epochs=50).x == pytest.approx(
        [1, 2, 3, 4]
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(9, 2), (20, 6)])
def test_long_runs_at_the_rounding_floor_stay_there(method, shape):
    A, b = problem(*shape, density=1)
    A = np.column_stack([A, A[:, 0]])
    result = quietly(A, b, 0, method=method, block_size=1, tol=0, max_epochs=600, rng=0)
    assert error(result.x, lapack(A, b, 0)[0]) < 1e-8


def test_small_integers(solve):
    assert solve(np.full((2, 1), 100, np.int8), [1, 1], 20_000).x == pytest.approx([0.005])


@pytest.mark.parametrize("method", ["auto", "sweep", "cgls", "rcgls"])
@pytest.mark.parametrize(
    "powers", [(-120, 0, 0), (120, 100, 0), (0, -250, 0), (8, 200, -9), (-30, 5, 200)]
)
@pytest.mark.parametrize("alpha", [0.0, 3.0])
def test_units_do_not_matter(method, powers, alpha):
    (A, b), (a, t, w) = problem(40, 8), 10.0 ** np.array(powers)
    weights = 1.0 + np.arange(40) % 3
    result = ridge(
        a * A,
        t * b,
        alpha * a * a * w,
        fit_intercept=True,
        sample_weight=w * weights,
        method=method,
    )
    assert result.converged
    assert error(result.x * (a / t), lapack(A, b, alpha, True, weights)[0]) < 1e-6


def test_an_answer_that_overflows_is_not_a_success():
    with pytest.warns(ConvergenceWarning):
        assert not lstsq(np.float32([[1e-30]]), [1e30]).converged


@pytest.mark.parametrize("spread", [0, 4, 8])
@pytest.mark.parametrize("intercept", [False, True])
def test_repeated_and_constant_columns_in_any_units(xp, spread, intercept):
    A, b = problem(50, 6, density=1)
    A *= 10.0 ** (spread * np.array([1, -1, 0, 0, -1, 1]))
    A = np.column_stack([A, 2 * A[:, 0], A[:, 1], np.full(50, 0.1), np.zeros(50)])
    result = lstsq(xp.matrix(A), xp.vector(b), fit_intercept=intercept)
    assert_solves(result, exact_ridge(A, b, 0, intercept))
    assert result.plan.preconditioner in ("qr", "pseudo-inverse")


@pytest.mark.parametrize("transpose", [False, True])
def test_one_huge_line_is_not_taken_for_rank_one(transpose):
    A, _ = problem(20, 6, density=1)
    A[3] *= 1e17
    A = A.T if transpose else A
    b = np.arange(len(A), dtype=float)
    assert_solves(lstsq(A, b), exact_ridge(A, b, 0))


def test_a_vanishing_column_is_not_taken_for_zero():
    A, b = problem(20, 3, density=1)
    with pytest.raises(ValueError, match="rescale"):
        lstsq(A * [1, 1e-180, 1], b)


@pytest.mark.parametrize("degree", [6, 9, 12, 14])
def test_polynomials_as_well_as_qr(degree):
    points = np.linspace(0, 10, 80)
    A, b = np.vander(points, degree + 1), np.sin(points)
    q, r = np.linalg.qr(A)
    truth = exact_ridge(A, b, 1e-60)
    result = quietly(A, b, 0)
    assert error(result.x, truth) <= min(
        10 * error(np.linalg.solve(r, q.T @ b), truth), result.error_bound
    )


@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
def test_shortest_x_with_no_factorisation(unfactored, shape):
    A, b = problem(*shape)
    A[:, -1], A[-1] = 3 * A[:, 0], A[0]
    assert_solves(lstsq(A, b, x0=np.ones(shape[1])), lapack(A, b, 0)[0])
    with pytest.warns(ConvergenceWarning, match="may not be the shortest"):
        sampled = lstsq(A, b, method="sweep", side="primal", rng=0)
    assert sampled.status is Status.NOT_MINIMUM_NORM


@pytest.mark.parametrize("method", ["auto", "cgls", "whitened"])
def test_a_hidden_small_singular_value_is_found(unfactored, method):
    left, values, right = np.linalg.svd(problem(200, 40)[0], full_matrices=False)
    values[-1] *= 1e-7
    A, x = (left * values) @ right, np.ones(40)
    result = quietly(A, A @ x, 0, method=method, max_epochs=300, rng=0)
    assert error(result.x, x) <= min(max(result.error_bound, 1e-8), 1e-5)


def test_a_hopeless_probe_is_cut_short():
    """Singular values that fall steadily to rounding level leave no rank to be found."""
    with pytest.warns(ConvergenceWarning, match="Rounding errors allow no better"):
        assert lstsq(*graded(300, 200, 1e20), rng=0).epochs < 500
