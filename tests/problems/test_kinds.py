"""Operators, complex data and penalty factors, against LAPACK."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr

from benchmarks.report import peak_bytes
from rcgls_gpu import lstsq, ridge, ridge_path
from rcgls_gpu.estimators import Ridge, RidgeCV

from ..helpers import assert_solves, error, graded, lapack, problem, to_host


class Bare:
    """The least that an operator can be. It counts its products."""

    def __init__(self, A):
        self.A, self.shape, self.dtype, self.products = A, A.shape, A.dtype, 0

    def matvec(self, v):
        self.products += 1
        return self.A @ v

    def rmatvec(self, r):
        self.products += 1
        return self.A.conj().T @ r


def stacked(A, b, penalties, intercept=False, weights=None):
    """Return the shortest x and the intercept, real or complex, by LAPACK on the stacked system."""
    weights = np.ones(len(A)) if weights is None else weights
    mean, level = (intercept * np.average(v, axis=0, weights=weights) for v in (A, b))
    left = np.vstack([weights[:, None] ** 0.5 * (A - mean), np.diag(np.sqrt(penalties))])
    right = np.concatenate([((b - level).T * weights**0.5).T, np.zeros((A.shape[1], *b.shape[1:]))])
    x = np.linalg.lstsq(left, right, 1e-12)[0]
    return x, level - mean @ x


@pytest.mark.parametrize("wrap", [aslinearoperator, Bare])
@pytest.mark.parametrize("shape", [(60, 15), (15, 60)])
@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("factored", [False, True])
def test_operators(request, wrap, shape, k, factored):
    if not factored:
        request.getfixturevalue("unfactored")
    (A, b), weights = problem(*shape, k), 1.0 + np.arange(shape[0]) % 3
    A[:, 1] = A[:, 0]
    path = ridge_path(wrap(A), b, [5.0, 0.0, 0.5, 50.0], fit_intercept=True, sample_weight=weights)
    for result in path:
        x, intercept = lapack(A, b, result.alpha, True, weights)
        assert_solves(result, x)
        np.testing.assert_allclose(result.intercept, intercept, atol=1e-5)


def test_a_cupy_operator(cupy):
    from cupyx.scipy.sparse.linalg import aslinearoperator

    A, b = problem(40, 10, k=2)
    result = ridge(aslinearoperator(cupy.asarray(A)), cupy.asarray(b), fit_intercept=True)
    assert_solves(result, lapack(A, b, 1.0, True)[0])
    assert isinstance(result.x, cupy.ndarray)


def test_pylops():
    pylops = pytest.importorskip("pylops")
    blur = pylops.signalprocessing.Convolve1D(200, np.hanning(11), offset=5)
    for operator in (blur, pylops.signalprocessing.FFT(200, dtype="complex128") @ blur):
        A = np.column_stack([operator @ unit for unit in np.eye(200)])
        b = A @ np.sin(np.arange(200) / 9)
        if operator is not blur:  # A real operator inside a complex one is not linear over C.
            operator = pylops.MatrixMult(A, dtype=A.dtype)
        assert_solves(ridge(operator, b, 0.01), stacked(A, b, np.full(200, 0.01))[0])


@pytest.mark.parametrize(
    ("adjoint", "message"),
    [
        (lambda A: lambda r: 1.001 * A.T @ r, "not the adjoint"),
        (lambda A: lambda r: (A.T @ r)[::-1], "not the adjoint"),
        (lambda A: lambda r: A.T @ r * np.nan, "NaN"),
        (lambda A: None, "no rmatvec"),
    ],
)
def test_a_wrong_adjoint(adjoint, message):
    A, b = problem(30, 8)
    with pytest.raises(ValueError, match=message):
        ridge(LinearOperator(A.shape, lambda v: A @ v, adjoint(A)), b)


@pytest.mark.parametrize("method", ["sweep", "rcgls", "ridge-sketch"])
def test_a_method_that_needs_columns_says_so(method):
    A, b = problem(30, 8)
    with pytest.raises(ValueError, match="reads A's columns"):
        ridge(Bare(A), b, method=method)


@pytest.mark.parametrize(
    ("condition", "alpha", "share"), [(3, 0.1, 1), (30, 1e-3, 1), (1e8, 1e-6, 0.2)]
)
def test_products_against_lsmr(condition, alpha, share):
    A, b = graded(900, 500, condition)
    operator, x = Bare(A), lapack(A, b, alpha)[0]
    result = ridge(operator, b, alpha)
    assert_solves(result, x)
    # In as many products, less those of the checks, LSMR is no nearer.
    iterations = int((operator.products - 8) / share) // 2
    assert error(lsmr(A, b, alpha**0.5, 0, 0, 0, iterations)[0], x) > error(result.x, x) / 2


def complex_problem(shape, k, dtype=complex):
    (A, b), (C, d) = problem(*shape, k), problem(*shape, k, seed=1)
    return (A + 1j * C).astype(dtype), b + 1j * d


@pytest.mark.parametrize("shape", [(40, 9), (9, 40)])
@pytest.mark.parametrize("parts", ["A", "b", "both"])
@pytest.mark.parametrize(("alpha", "intercept"), [(2.0, True), (0.0, False)])
def test_complex_data(xp, shape, parts, alpha, intercept):
    (A, b), weights = complex_problem(shape, 2), 1.0 + np.arange(shape[0]) % 3
    A, b = A.real if parts == "b" else A, b.real if parts == "A" else b
    result = ridge(
        xp.matrix(A), xp.vector(b), alpha, fit_intercept=intercept, sample_weight=weights
    )
    x, level = stacked(A, b, np.full(shape[1], alpha), intercept, weights)
    assert_solves(result, x)
    np.testing.assert_allclose(to_host(result.intercept), level, atol=1e-5)
    misfit = np.linalg.norm((b - A @ x - level) * weights[:, None] ** 0.5, axis=0)
    np.testing.assert_allclose(result.residual_norm, misfit, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "cgls", "sweep", "rcgls"])
@pytest.mark.parametrize("wrap", [np.asarray, sparse.csc_array, Bare])
def test_complex64(method, wrap):
    A, b = complex_problem((50, 8), None, np.complex64)
    result = ridge(wrap(A), b, 9.0, method="auto" if wrap is Bare else method, x0=np.ones(8) * 1j)
    assert_solves(result, stacked(A, b, np.full(8, 9.0))[0], 1e-4)
    assert result.x.dtype == np.complex64


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray])
def test_at_most_one_copy_of_a_complex_matrix(convert):
    A, b = complex_problem((160_000, 50), None)
    A = convert(A)
    lstsq(A, b)
    assert peak_bytes(lambda: lstsq(A, b)) < (0.6 if convert is np.asarray else 1.6) * A.nbytes


def test_estimators_refuse_complex_data():
    A, b = complex_problem((20, 3), None)
    for X, y in ((A, b.real), (A.real, b)):
        with pytest.raises(ValueError, match="Complex data not supported"):
            Ridge().fit(X, y)


@pytest.mark.parametrize("shape", [(40, 9), (12, 30)])
@pytest.mark.parametrize("least", [0.0, 0.25])
def test_penalty_factors(xp, shape, least):
    (A, b), weights = problem(*shape, k=2), 1.0 + np.arange(shape[0]) % 3
    factors = np.resize([least, 1, 1, 1e3, 1, 2, 1], shape[1])
    options = {
        "fit_intercept": True,
        "sample_weight": weights,
        "penalty_factor": xp.vector(factors),
    }
    for result in ridge_path(xp.matrix(A), xp.vector(b), [3.0, 0.0, 0.1], **options):
        x, level = stacked(A, b, result.alpha * factors, True, weights)
        assert_solves(result, x)
        np.testing.assert_allclose(to_host(result.intercept), level, atol=1e-5)


def test_penalty_factors_on_large_wide_text():
    from rcgls_gpu.datasets import make_text_problem

    (A, b), factors = make_text_problem(1500, 30_000, rng=0), np.resize([1.0, 4.0, 0.5], 30_000)
    free = np.argsort(np.bincount(A.indices))[-3:]
    factors[free] = 0
    result = ridge(A, b, penalty_factor=factors)
    # Generalised least squares gives the free coefficients, and the dual gives the rest.
    inverse = np.divide(1, factors, out=0 * factors, where=factors > 0)
    covariance, F = (A * inverse @ A.T).toarray() + np.eye(1500), A[:, free].toarray()
    solved = np.linalg.solve(covariance, np.column_stack([F, b]))
    own = np.linalg.solve(F.T @ solved[:, :3], F.T @ solved[:, 3])
    x = inverse * (A.T @ (solved[:, 3] - solved[:, :3] @ own))
    x[free] = own
    assert_solves(result, x)
    assert result.epochs < 600


@pytest.mark.parametrize("shape", [(30, 6), (12, 20)])
@pytest.mark.parametrize("cv", [None, "rows"])
def test_penalty_factors_in_cross_validation(shape, cv):
    (X, y), factors = problem(*shape), np.resize([0, 1, 5, 1, 1, 2, 1, 1, 1, 1], shape[1])
    rows = np.arange(len(y))
    splits = [(np.delete(rows, i), [i]) for i in rows]
    scoring, expected = "neg_mean_squared_error", []
    model = RidgeCV([0.5, 8.0], cv=cv and splits, scoring=scoring, penalty_factor=factors).fit(X, y)
    for alpha in model.alphas:
        fits = [stacked(X[train], y[train], alpha * factors, True) for train, _ in splits]
        expected.append(-np.mean([(y[i] - X[i] @ x - c) ** 2 for i, (x, c) in enumerate(fits)]))
    np.testing.assert_allclose(model.cv_scores_, expected, rtol=1e-3)
    np.testing.assert_allclose(
        model.coef_, stacked(X, y, model.alpha_ * factors, True)[0], atol=1e-6
    )
