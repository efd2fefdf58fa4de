"""Problems at the edge of float64: no false claim, and an answer as good as a peer's."""

import warnings

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, spsolve

from benchmarks.exact import exact_ridge
from benchmarks.families import dummies
from rcgls_gpu import ConvergenceWarning, solve_spd

from ..helpers import assert_solves, error, problem, quietly

STORES = [np.asarray, sparse.csr_array]


def assert_honest(result, truth):
    assert error(result.x, truth) <= max(result.error_bound, 1e-13)
    assert result.converged == (result.error_bound <= result.tol)


def by_numpy(X, y, alpha):
    rows = np.vstack([X - X.mean(axis=0), alpha**0.5 * np.eye(X.shape[1])])
    goal = np.append(y - y.mean(), np.zeros(X.shape[1]))
    return np.linalg.lstsq(rows, goal, rcond=1e-17 if alpha else None)[0]


def spd_quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve_spd(*arguments, **options)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(("rows", "others"), [(500, 0), (20, 30)])
@pytest.mark.parametrize(("epoch", "tick"), [(1.7e15, 1), (1.7e18, 512)])
def test_times_sent_and_received_keep_their_rank(store, rows, others, epoch, tick):
    rng = np.random.default_rng(0)
    sent = np.round(epoch * (1 + 0.02 * rng.random(rows)))
    delay = np.round(rng.exponential(5, rows))
    X = np.column_stack([sent, sent + tick * delay, rng.normal(size=(rows, others))])
    y = tick * (delay + 0.5 * rng.normal(size=rows))
    result, truth = quietly(store(X), y, 1.0, fit_intercept=True), exact_ridge(X, y, 1.0, True)
    assert_honest(result, truth)
    assert error(result.x, truth) < max(10 * error(by_numpy(X, y, 1.0), truth), 1e-6)
    assert result.epochs < 100


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("alpha", [1.0, 1e-6])
@pytest.mark.parametrize(("rate", "is_exact"), [(0.92, False), (1.0, True), (100.0, True)])
def test_only_exact_dependence_is_left_out_above_alpha_0(store, alpha, rate, is_exact):
    rng = np.random.default_rng(0)
    dollars, other = np.round(np.exp(rng.normal(12, 1.5, (2, 300))))
    X, y = np.column_stack([dollars, rate * dollars, other]), dollars / 1e6 + rng.normal(size=300)
    result = quietly(store(X), y, alpha, fit_intercept=True)
    assert_honest(result, exact_ridge(X, y, alpha, True))
    assert result.converged or not is_exact


@pytest.mark.parametrize("weighted", [False, True])
def test_repeated_rows_of_a_wide_matrix_at_a_tiny_alpha(weighted):
    A, b = problem(12, 30, density=1)
    A[1], weights = A[0], 1.0 + np.arange(12) % 3 if weighted else None
    result = quietly(A, b, 1e-13, fit_intercept=True, sample_weight=weights)
    assert_solves(result, exact_ridge(A, b, 1e-13, True, weights))


def start_and_end(levels, rows, epoch, duration):
    """Return fixed effects beside two times, and the answer, from well-conditioned variables."""
    rng = np.random.default_rng(1)
    codes = np.append(np.arange(levels), rng.integers(levels, size=rows - levels))
    F, span = dummies(codes, levels), epoch / 50
    start, length = np.round([epoch + span * rng.random(rows), rng.exponential(duration, rows)])
    y = rng.normal(size=levels)[codes] + length / duration + 0.1 * rng.normal(size=rows)
    table = np.column_stack([(start - epoch) / span, length / duration, y])
    means = (F.T @ table) / np.bincount(codes)[:, None]
    within = table - means[codes]
    p, q = np.linalg.lstsq(within[:, :2], within[:, 2])[0]
    effects = means @ [-p, -q, 1]
    truth = np.append(effects - effects.mean(), [p / span - q / duration, q / duration])
    return sparse.hstack([F, np.column_stack([start, start + length])], "csr"), y, truth


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("shape", [(10, 2000, 1.7e9, 2), (200, 2000, 1.7e12, 200)])
def test_dummies_beside_two_times_do_as_well_as_numpy(is_dense, shape):
    X, y, truth = start_and_end(*shape)
    result = quietly(X.toarray() if is_dense else X, y, 0, fit_intercept=True)
    assert_honest(result, truth)
    assert error(result.x, truth) < max(10 * error(by_numpy(X.toarray(), y, 0), truth), 1e-6)
    assert result.epochs < 200


@pytest.mark.parametrize("tol", [0.2, 1e-6])
def test_a_near_null_vector_of_a_large_matrix_is_not_taken_for_null(monkeypatch, tol):
    monkeypatch.setattr("rcgls_gpu._planning.costs.GRAM_BUDGET", 0)
    X, y, truth = start_and_end(3000, 30_000, 1.7e12, 200)
    result = quietly(X, y, 0, fit_intercept=True, tol=tol)
    assert_honest(result, truth)
    assert error(result.x, truth) < 1e-3 and result.epochs < 300


def poisson(size):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


@pytest.mark.parametrize(("size", "power"), [(300_000, 1), (1000, 2), (10_000, 2)])
def test_rods_and_beams_do_as_well_as_superlu(size, power):
    K = sparse.linalg.matrix_power(poisson(size), power).tocsc()
    x = np.arange(1.0, size + 1) * np.arange(size, 0.0, -1)  # Integers, so K @ x is exact.
    result = spd_quietly(K, K @ x)
    assert_honest(result, x)
    assert error(result.x, x) < max(10 * error(spsolve(K, K @ x), x), 1e-6)
    assert result.epochs < 60 and result.plan.preconditioner == "banded"


@pytest.mark.parametrize(("degree", "alpha"), [(3, 1.0), (2, 1e-6), (1, 1e-12)])
def test_alpha_below_the_rounding_of_a_kernel(degree, alpha):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(500, 200, 300), rng.integers(18, 70, 300), rng.random(300)])
    K, y = (X @ X.T / 3 + 1) ** degree, X @ [0.01, 0.1, 2] + rng.normal(size=300)
    with pytest.warns(ConvergenceWarning, match="singular"):
        result = solve_spd(K, y, alpha)
    peer = linalg.lstsq(K + alpha * np.eye(300), y)[0]
    assert np.linalg.norm(y - K @ result.x) < 1.1 * np.linalg.norm(y - K @ peer)
    assert result.epochs < 60


@pytest.mark.parametrize("store", ["sparse", "dense", "operator", "unfactored"])
def test_a_singular_laplacian_is_solved_and_named(request, store):
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(24, 25))
    K = sparse.kronsum(steps.T @ steps, steps.T @ steps).tocsr()
    b = K @ np.random.default_rng(0).normal(size=625)
    if store == "unfactored":
        request.getfixturevalue("unfactored")
    stored = {"dense": K.toarray(), "operator": LinearOperator(K.shape, K.dot, dtype=float)}
    with pytest.warns(ConvergenceWarning, match="singular"):
        result = solve_spd(stored.get(store, K), b)
    assert error(K @ result.x, b) < 1e-6 and result.epochs < 500


@pytest.mark.parametrize("store", ["sparse", "dense", "unfactored"])
@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_penalised_boundary_rows_converge(request, store, penalty):
    K, b = sparse.kronsum(poisson(15), poisson(15)).toarray(), np.ones(225)
    edge = np.arange(15)
    K[edge, edge], b[edge] = penalty, penalty * np.sin(edge)
    if store == "unfactored":
        request.getfixturevalue("unfactored")
    truth = np.linalg.solve(K / K.diagonal()[:, None], b / K.diagonal())
    assert_solves(solve_spd(K if store == "dense" else sparse.csr_array(K), b), truth)


@pytest.mark.parametrize("alpha", [1e-4, 1.0, 100.0])
def test_two_times_among_more_columns_than_rows(alpha):
    rng = np.random.default_rng(0)
    sent, delay = np.round([1.7e15 + 1e9 * rng.random(15), rng.exponential(20, 15)])
    X = np.column_stack([sent, sent + delay, rng.normal(size=(15, 17))])
    assert_honest(quietly(X, delay, alpha), exact_ridge(X, delay, alpha))


@pytest.mark.parametrize("alpha", [1e-3, 1e-6])
@pytest.mark.parametrize(("rate", "is_exact"), [(0.92, False), (1.0, True)])
def test_a_derived_column_with_no_factorisation(unfactored, alpha, rate, is_exact):
    rng = np.random.default_rng(0)
    amounts = np.round(np.exp(rng.normal(12, 1, (70, 5))))
    X, y = np.column_stack([amounts, rate * amounts[:, 0]]), rng.normal(size=70)
    result = quietly(X, y, alpha)
    assert_honest(result, exact_ridge(X, y, alpha))
    assert (result.converged or not is_exact) and result.epochs < 500


def test_repeated_indicators_at_a_tiny_alpha_with_no_factorisation(unfactored):
    A = 1.0 * (problem(300, 20)[0] > 0.5)
    A, b = np.hstack([A, A[:, :3]]), problem(300, 1)[1]
    result = quietly(sparse.csr_array(A), b, 1e-12, fit_intercept=True)
    assert_solves(result, exact_ridge(A, b, 1e-12, True))


@pytest.mark.parametrize("alpha", [1e-3, 1e-6])
@pytest.mark.parametrize(("rate", "is_exact"), [(0.92, False), (1.0, True)])
def test_a_derived_row_of_wide_data_with_no_factorisation(unfactored, alpha, rate, is_exact):
    rng = np.random.default_rng(0)
    amounts = np.round(np.exp(rng.normal(12, 1, (6, 20))))
    X, y = np.vstack([amounts, rate * amounts[0]]), rng.normal(size=7)
    result = quietly(X, y, alpha)
    assert_honest(result, exact_ridge(X, y, alpha))
    assert error(result.x, exact_ridge(X, y, alpha)) < 1e-6 or not is_exact
    assert result.epochs < 500


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_wide_data_at_a_tiny_alpha_with_no_factorisation(unfactored, fit_intercept):
    A, b = problem(20, 60)[:2]
    result = quietly(A, b, 1e-12, fit_intercept=fit_intercept)
    assert_solves(result, exact_ridge(A, b, 1e-12, fit_intercept))


def test_a_repeated_row_at_a_tiny_alpha_does_not_use_up_the_epochs(unfactored):
    rng = np.random.default_rng(0)
    amounts = np.round(np.exp(rng.normal(12, 1, (6, 20))))
    X, y = np.vstack([amounts, amounts[0]]), rng.normal(size=7)
    y[-1] = y[0]
    result = quietly(X, y, 1e-10, fit_intercept=True)
    assert_honest(result, exact_ridge(X, y, 1e-10, True))
    assert result.epochs < 500
