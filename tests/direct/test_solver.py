"""The direct solver: which way it takes, how many passes that is, and whether its bound holds."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.exact import exact_ridge
from rcgls_gpu import Status, lstsq, ridge, solve_spd
from rcgls_gpu._driver.regression import Regression, Terms
from rcgls_gpu._problems.operand import with_operand
from rcgls_gpu._problems.options import Options
from rcgls_gpu._progress import Progress

from ..helpers import assert_solves, error, graded, lapack, problem, quietly, to_host


@pytest.mark.parametrize("shape", [(120, 9), (15, 70)])
@pytest.mark.parametrize("intercept", [False, True])
def test_weights_and_penalty_factors_on_every_backend(xp, shape, intercept):
    (A, b), rng = problem(*shape, k=2), np.random.default_rng(1)
    weights, factors = np.arange(shape[0]) % 3.0, rng.uniform(0.1, 9, shape[1])
    options = {"fit_intercept": intercept, "sample_weight": weights}
    result = ridge(xp.matrix(A), xp.vector(b), 2.0, penalty_factor=factors, **options)
    x, level = lapack(A / np.sqrt(factors), b, 2.0, **options)
    x /= np.sqrt(factors)[:, None]
    assert result.plan.solver == "direct" and result.status is Status.PROVEN
    assert_solves(result, x)
    np.testing.assert_allclose(to_host(result.intercept), level, atol=1e-9)
    np.testing.assert_allclose(result.residual_norm, np.sqrt(weights @ (b - level - A @ x) ** 2))


@pytest.mark.parametrize("alpha", [0.0, 1.0])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_raw_table_in_a_file_takes_one_pass(tmp_path, alpha, dtype):
    rng = np.random.default_rng(0)
    A = ((rng.standard_normal((60_000, 12)) + 50) * np.geomspace(1e-2, 1e5, 12)).astype(dtype)
    b = (A / A.std(axis=0)) @ rng.standard_normal(12) + rng.standard_normal(len(A))
    np.save(tmp_path / "A.npy", A)
    result = ridge(np.load(tmp_path / "A.npy", mmap_mode="r"), b, alpha, fit_intercept=True)
    assert result.epochs == 1 and result.plan.solver == "direct"
    # An SVD of columns in such different units would be less accurate than the answer.
    units = np.geomspace(1e-2, 1e5, 12)
    stacked = np.vstack([A - A.mean(axis=0, dtype=float), alpha**0.5 * np.eye(12)]) / units
    x = np.linalg.lstsq(stacked, np.append(b - b.mean(), np.zeros(12)))[0] / units
    assert_solves(result, x, result.tol)


@pytest.mark.parametrize("shape", [(60, 12), (12, 60)])
@pytest.mark.parametrize("condition", np.geomspace(1e1, 1e9, 9))
@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_the_bound_holds_as_the_gram_matrix_loses_its_digits(shape, condition, offset):
    A, b = graded(*shape, condition)
    A, alpha = A + offset, 0.1 / condition**2
    result = quietly(A, b, alpha, fit_intercept=True)
    assert error(result.x, exact_ridge(A, b, alpha, True)) <= max(result.error_bound, 1e-15)
    assert condition > 1e3 or result.plan.solver == "direct"


@pytest.mark.parametrize("shape", [(4000, 450), (450, 4000)])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("condition", [3.0, 1e2, 1e5])
def test_a_float32_factor_is_refined_or_passed_over(shape, dtype, condition):
    A, b = graded(*shape, condition)
    A, alpha = (1e3 * A + 5).astype(dtype), 1e5 / condition**2
    result = ridge(A, b, alpha, fit_intercept=True)
    assert_solves(result, lapack(A, b, alpha, True)[0], result.tol)
    residual = b - np.float64(A) @ result.x - result.intercept
    assert abs(residual.mean()) < 10 * result.tol * np.abs(A).max() * np.linalg.norm(result.x)
    assert result.plan.solver == "direct"
    assert condition == 1e2 or ("float32" in result.plan.why) == (condition == 3)


def test_a_float32_factor_of_a_given_matrix():
    points = np.random.default_rng(0).random((1300, 1))
    K, b = np.exp(-20 * (points - points.T) ** 2), np.sin(9 * points[:, 0])
    result = solve_spd(K, b, 1.0)
    assert result.plan.solver == "direct" and "float32" in result.plan.why
    assert_solves(result, np.linalg.solve(K + np.eye(1300), b))
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - K @ result.x - result.x), 1e-3)


@pytest.mark.parametrize("kind", [np.asarray, np.float32, sparse.csr_array])
@pytest.mark.parametrize("rows", [200, 30_000])
def test_full_sets_of_dummies_get_the_shortest_answer(kind, rows):
    rng = np.random.default_rng(0)
    numbers = np.float32(rng.standard_normal((rows, 3)) * [1e-3, 1, 1e3])
    dummies = [np.eye(levels)[rng.integers(levels, size=rows)] for levels in (2, 7)]
    A = np.hstack([numbers, *dummies])
    b = (A / A.std(axis=0)) @ rng.standard_normal(12) + rng.standard_normal(rows)
    result = lstsq(kind(A), b, fit_intercept=True)
    assert result.plan.preconditioner == "pseudo-inverse"
    # Scaling the numbers changes nothing, since the null vectors do not involve them.
    scale = np.append([1e-3, 1, 1e3], np.ones(9))
    assert_solves(result, lapack(A / scale, b, 0.0, True)[0] / scale, result.tol)


def test_a_nearly_null_vector_is_not_taken_for_null():
    A, b = problem(80, 5, density=1)
    A[:, 1] = A[:, 0] + 1e-9 * A[:, 1]
    result = quietly(A, b, 0.0, tol=1e-3)
    assert result.plan.preconditioner != "pseudo-inverse"
    assert_solves(result, exact_ridge(A, b, 0.0), 1e-3)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_times_sent_and_received_converge(kind, alpha):
    """The two columns differ in their last digits, and the delay between them is the target."""
    rng = np.random.default_rng(0)
    sent, delay = np.round(1.7e15 + 1e8 * rng.random(200)), np.round(rng.exponential(50, 200))
    A = np.column_stack([sent, sent + delay, rng.standard_normal(200)])
    b = delay + rng.standard_normal(200)
    result = ridge(kind(A), b, alpha, fit_intercept=True)
    assert_solves(result, exact_ridge(A, b, alpha, True))


def test_huge_columns_of_a_wide_matrix_do_not_spoil_its_predictions():
    A, b = problem(20, 23, density=1)
    A[:, 0] = A[:, 1] = 1.7e9 + 2e6 * np.linspace(0, 1, 20)
    A[3, 1] += 128
    A = np.float32(A)
    (answer,) = with_operand(
        sparse.csr_array(A),
        None,
        None,
        lambda operand: Regression(operand, 30 * b, Terms(), Options(side="dual")).answers(
            [(200.0, None)], None, Progress()
        ),
    )
    exact = np.float64(A) @ exact_ridge(np.float64(A), 30 * b, 200.0)
    assert error(np.float64(A) @ answer.whole().x[:, 0], exact) < 1e-4
