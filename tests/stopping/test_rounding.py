"""Rounding in long, ordered sums, in narrow float types, and beside raw columns."""

from decimal import localcontext
from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from benchmarks import exact, families
from benchmarks.report import peak_bytes
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.summation import ACCURATE_TERMS, accurate_matmul
from rcgls_gpu import lstsq, ridge
from rcgls_gpu.datasets import make_text_problem
from rcgls_gpu.estimators import Ridge

from ..helpers import assert_solves, device_sparse, error, graded, lapack, problem, quietly


def prices(seed, n):
    """Return five distinct rows sorted by the target, and the exact answer at alpha 1."""
    price = np.array([9.99, 19.99, 49.99, 99.99, 149.99])
    rows = np.column_stack([np.ones(5), price, np.round(1.0837 * price, 2)])
    rng = np.random.default_rng(seed)
    which = rng.integers(5, size=n)
    b = 1.0 * (rng.random(n) < 0.4 + 0.04 * which)
    order = np.argsort(b, kind="stable")
    with localcontext(prec=200):
        digits, counts = exact.digits(rows), exact.digits(np.bincount(which))
        system = exact.penalised(digits.T * counts @ digits, np.ones(3))
        x = exact.eliminate(system, digits.T @ exact.digits(np.bincount(which, b)))
    return rows[which[order]], b[order], x.astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert",
    [np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_array, da.from_array],
    ids=lambda convert: convert.__name__,
)
@pytest.mark.parametrize("seed", range(4))
def test_a_million_sorted_rows(convert, seed):
    A, b, x = prices(seed, 1_000_000)
    assert_solves(ridge(convert(A), b, 1.0), x)


@pytest.mark.slow
@pytest.mark.parametrize("store", ["dense", "sparse"])
def test_sorted_rows_under_atomic_sums(cupy, store):
    A, b, x = prices(0, 150_000)
    stored = cupy.asarray(A) if store == "dense" else device_sparse(A)
    assert_solves(ridge(stored, cupy.asarray(b), 1.0, tol=1e-8), x, 1e-8)


@pytest.mark.parametrize("transpose", [False, True])
def test_accurate_sums_against_fractions(xp, transpose):
    rng = np.random.default_rng(0)
    A = np.sort(rng.choice([0.1, -0.1, 0.0, 1e-7], (9000, 3)), axis=0) * [1, 1e9, 1e-9]
    v = np.full((9000, 1), 0.3)
    matrix = as_matrix(xp.matrix(A.T)) if transpose else as_matrix(xp.matrix(A)).T
    found = matrix.space.to_host(accurate_matmul(matrix, matrix.space.asarray(v)))[:, 0]
    for column, value in zip(A.T, found, strict=True):
        missed = Fraction(value) - Fraction(0.3) * sum(map(Fraction, column))
        assert abs(missed) <= ACCURATE_TERMS * 2.0**-53 * 0.3 * np.abs(column).sum()


def test_the_exact_sums_of_the_study():
    table = problem(5000, 3)[0] * [1e-9, 1, 1e12]
    weights = np.arange(5000) % 33 / 8
    with localcontext(prec=200):
        digits = exact.digits(table)
        expected = digits.T * exact.digits(weights) @ digits
        assert np.abs(exact.exact_products(table, weights) / expected - 1).max() < 1e-150


@pytest.mark.parametrize("alpha", [0.0, 1e-6])
def test_the_refined_truth_of_the_study(alpha):
    rng = np.random.default_rng(0)
    A, b, weights = families.one_hot(rng, 90, 20), rng.random(90), rng.integers(1, 9, 90) / 8
    found = exact.refined_ridge(A, b, np.full(A.shape[1], alpha), True, weights)
    assert error(found, exact.exact_ridge(A.toarray(), b, alpha, True, weights)) < 1e-13


def panel(n, levels, raw, dtype):
    rng = np.random.default_rng(0)
    columns = {
        "income": 36_000 * rng.lognormal(0, 0.5, n),
        "seconds": 1.7e9 + 3e7 * rng.random(n),
        "milliseconds": 1.7e12 + 3e10 * rng.random(n),
    }
    fields = [families.dummies(rng.integers(count, size=n), count) for count in (levels, 50)]
    dense = np.column_stack([rng.integers(18, 80, n), columns[raw]])
    A = sparse.hstack([*fields, dense], "csr", dtype)
    return A, fields[0] @ rng.standard_normal(levels) + rng.standard_normal(n)


@pytest.mark.parametrize("raw", ["income", "seconds", "milliseconds"])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-4), (np.float64, 1e-6)])
@pytest.mark.parametrize("intercept", [False, True])
def test_raw_columns_beside_one_hot_ones(raw, dtype, tol, intercept):
    A, b = panel(100_000, 12_000, raw, dtype)
    result = ridge(A, b, fit_intercept=intercept)
    assert_solves(result, exact.refined_ridge(A, b, np.ones(A.shape[1]), intercept, None), tol)
    assert result.epochs < 60


@pytest.mark.parametrize("size", [4e4, 1.7e12])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_raw_column_beside_wide_text(size, intercept):
    A, b = make_text_problem(800, 20_000, rng=0)
    raw = size * (1 + 0.02 * np.random.default_rng(0).random((800, 1)))
    result = ridge(sparse.hstack([A, raw], "csr"), b, fit_intercept=intercept)
    # The raw column is all but free, so generalised least squares gives its coefficient.
    free = np.hstack([raw / size, np.ones((800, int(intercept)))])
    solved = np.linalg.solve((A @ A.T).toarray() + np.eye(800), np.column_stack([free, b]))
    system = free.T @ solved[:, :-1] + np.diag([size**-2, 0][: 1 + intercept])
    own = np.linalg.solve(system, free.T @ solved[:, -1])
    assert_solves(result, np.append(A.T @ (solved[:, -1] - solved[:, :-1] @ own), own[0] / size))
    assert result.epochs < 300


@pytest.mark.slow
def test_jax_without_float64():
    jnp = pytest.importorskip("jax.numpy")
    from jax.experimental.sparse import BCOO

    A, b = (x.astype(np.float32) for x in graded(200, 20, 1e6))
    result = lstsq(jnp.asarray(A), jnp.asarray(b))
    assert_solves(result, exact.exact_ridge(A, b, 0), 1e-4)
    assert type(result.x) is type(jnp.asarray(A))
    assert_solves(ridge(A, jnp.asarray(b)), lapack(A, b, 1.0)[0], 1e-4)
    half = jnp.asarray(A, jnp.bfloat16)
    assert_solves(ridge(half, b), lapack(np.asarray(half, np.float32), b, 1.0)[0], 1e-4)
    with pytest.raises(ValueError, match="convert it to one"):
        ridge(BCOO.fromdense(A), b)


def test_bfloat16_in_pytorch():
    torch = pytest.importorskip("torch")
    X, y = (torch.asarray(x).bfloat16() for x in problem(40, 5))
    expected = lapack(X.double().numpy(), y.double().numpy(), 1.0, True)[0]
    assert error(Ridge().fit(X, y).coef_, expected) < 1e-4


def test_a_mixed_frame_never_becomes_objects():
    A, b = problem(20_000, 20)
    frame = pd.DataFrame(A).assign(flag=A[:, 0] > 0).rename(columns=str)
    assert_solves(ridge(frame, b), lapack(frame.to_numpy(float), b, 1.0)[0])
    assert peak_bytes(lambda: quietly(frame, b)) < 3 * A.nbytes
    assert peak_bytes(lambda: Ridge().fit(frame, b)) < 4 * A.nbytes


@pytest.mark.parametrize("method", ["auto", "cgls", "sweep"])
@pytest.mark.parametrize("shape", [(300, 20), (20, 300)])
@pytest.mark.parametrize("alpha", [1e22, 1e30])
def test_an_alpha_that_dwarfs_the_data_is_no_obstacle(method, shape, alpha):
    A, b = problem(*shape)
    result = ridge(A, b, alpha, fit_intercept=True, method=method, rng=0)
    assert_solves(result, A.T @ (b - b.mean()) / alpha)
