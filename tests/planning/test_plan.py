"""What auto makes of a matrix's measurable properties."""

import numpy as np
import pytest
from scipy import sparse

from rcgls_backends.dispatch import as_matrix
from rcgls_gpu import ridge
from rcgls_gpu._planning import forecast
from rcgls_gpu._problems.design import Design
from rcgls_gpu.methods import _whitened

from ..helpers import assert_solves, lapack


def test_an_exact_factor_needs_no_pass_for_its_step(iterative):
    A = np.random.default_rng(0).random((30_000, 20))
    result = ridge(A, A[:, 0] ** 2)
    assert_solves(result, lapack(A, A[:, 0] ** 2, 1.0)[0])
    assert result.epochs == 3  # Half each for the norms and Aᵀb, the Gram matrix, and the check.


def test_a_float32_factor_spends_its_passes_on_checks(monkeypatch):
    A = np.random.default_rng(0).random((20_000, 700))
    result = ridge(A, A[:, 0] ** 2, tol=1e-8)
    assert_solves(result, np.linalg.solve(A.T @ A + np.eye(700), A.T @ A[:, 0] ** 2), 1e-8)
    monkeypatch.setattr(_whitened, "_STEEP", 0.0)
    assert result.plan.preconditioner == "cholesky-float32"
    assert result.epochs < ridge(A, A[:, 0] ** 2, tol=1e-8).epochs


def one_hot(rows, fields, levels):
    rng = np.random.default_rng(0)
    picks = (levels * rng.random((rows, fields)) ** 2).astype(int) + levels * np.arange(fields)
    A = np.zeros((rows, fields * levels))
    np.put_along_axis(A, picks, 1.0, axis=1)
    return A, 3 + rng.standard_normal(rows)


@pytest.mark.parametrize("intercept", [False, True])
def test_auto_takes_whole_passes_over_short_rows(xp, unfactored, intercept):
    A, b = one_hot(400, 4, 15)
    alpha = 0.5 if xp.is_sparse else 300.0  # Uncompiled sweeps take long to converge.
    result = ridge(xp.matrix(A), xp.vector(b), alpha, fit_intercept=intercept, rng=0)
    assert_solves(result, lapack(A, b, alpha, intercept)[0])
    assert result.plan.preconditioner == "projected-jacobi" or not xp.is_sparse


@pytest.mark.parametrize("convert", [sparse.csr_array, sparse.csc_array])
def test_a_few_long_rows_among_short_ones_are_swept(kernels, unfactored, convert):
    A, b = one_hot(900, 2, 150)
    A[:20] = np.random.default_rng(0).random((20, 300))
    assert ridge(convert(A), b, 0.5).plan.method == "sweep"


@pytest.mark.parametrize("rows", [400, 3000])
@pytest.mark.parametrize("mean", [0.0, 2.0])
@pytest.mark.parametrize("convert", [np.array, np.asfortranarray])
def test_the_sampled_rate_is_the_spread_of_the_eigenvalues(convert, rows, mean):
    A = np.random.default_rng(0).standard_normal((rows, 200))
    values = np.linalg.eigvalsh(np.corrcoef(A.T))
    side = Design(as_matrix(convert((A + mean) * np.geomspace(1, 100, 200))), None, None).short
    spread = values.std() / values.mean()
    assert spread - 0.05 < forecast.rate(side, 1.0) < spread + 0.12


@pytest.mark.parametrize("alpha", [0.0, 1.0])
@pytest.mark.parametrize(
    ("columns", "outcome"),
    [("independent", "jacobi"), ("correlated", "cholesky"), ("two alike", "cholesky")],
)
def test_auto_iterates_only_on_a_dense_matrix_that_suits_it(alpha, columns, outcome):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((9000, 1200)), rng.standard_normal(9000)
    if columns == "correlated":
        A += 2 * np.roll(A, 1, axis=1) + 2 * np.roll(A, 2, axis=1)
    if columns == "two alike":
        A[:, :30] = A[:, 30:60] + np.geomspace(1e-3, 0.1, 30) * A[:, :30]
    result = ridge(A, b, alpha, tol=1e-5, rng=0)
    x = np.linalg.solve(A.T @ A + alpha * np.eye(1200), A.T @ b)
    assert_solves(result, x, 1e-5)
    assert result.plan.preconditioner.startswith(outcome)
    assert (result.epochs < 8) == (columns == "correlated")  # No epoch was spent on trying.
