"""Many targets and many alphas: each answer is held to `tol`, in bounded memory."""

import numpy as np
import pytest
from scipy import sparse, stats

from benchmarks.problems import many_targets
from benchmarks.report import peak_bytes
from rcgls_gpu import Status, ridge, ridge_path
from rcgls_gpu._direct import sampling
from rcgls_gpu.datasets import make_text_problem

from ..helpers import assert_solves, graded, lapack, problem, quietly, to_host


@pytest.mark.parametrize("shape", [(90, 20), (20, 90)])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-4), (np.float64, 1e-6)])
@pytest.mark.parametrize("centred", [False, True])
def test_every_target_meets_tol(xp, shape, dtype, tol, centred):
    A, b = (x.astype(dtype) for x in problem(*shape, k=70))
    b *= np.geomspace(1e-6, 1e6, 70, dtype=dtype)
    weights = 1.0 + np.arange(len(A)) % 3 if centred else None
    options = {"fit_intercept": centred, "sample_weight": weights}
    for result in ridge_path(xp.matrix(A), xp.vector(b), [2.0, 50.0][: 1 + centred], **options):
        x, intercept = lapack(A, b.astype(float), result.alpha, **options)
        assert_solves(result, x, tol)
        sizes = np.abs(b).max(axis=0)
        np.testing.assert_allclose(to_host(result.intercept) / sizes, intercept / sizes, atol=tol)
        residual = (b - A @ x - intercept) * (1 if weights is None else weights[:, None] ** 0.5)
        expected = np.linalg.norm(residual, axis=0) / sizes
        np.testing.assert_allclose(result.residual_norm / sizes, expected, atol=1e-2)


def test_targets_that_miss_are_refined():
    A, b = (x.astype(np.float32) for x in many_targets(3000, 200, 300))
    basis = np.linalg.qr(A)[0]
    # These have all but nothing in common with A's columns, which float32 products cannot resolve.
    b[:, ::7] -= 0.99999 * (basis @ (basis.T @ b[:, ::7]))
    b[:, 1] = 0
    result = ridge(A, b)
    assert result.status is Status.ESTIMATED and not result.x[:, 1].any()
    truth = np.delete(lapack(A, b.astype(float), 1.0)[0], 1, axis=1)
    errors = np.linalg.norm(np.delete(result.x, 1, axis=1) - truth, axis=0)
    assert np.max(errors / np.linalg.norm(truth, axis=0)) <= result.error_bound <= 1e-4


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("shape", [(400, 60), (60, 400)])
def test_ill_conditioned_float32(condition, shape):
    A = graded(*shape, condition)[0].astype(np.float32)
    b = np.random.default_rng(0).standard_normal((len(A), 80)).astype(np.float32)
    alpha = 0.1 / condition**2
    assert_solves(quietly(A, b, alpha), lapack(A, b.astype(float), alpha)[0], 1e-4)


@pytest.mark.parametrize("s", [8, 16, 32])
def test_the_risk_of_a_sample(s):
    assert 0.01 * sampling.RISK < stats.chi2.cdf(sampling.least_ratio(s) ** 2, s) <= sampling.RISK


@pytest.mark.parametrize("shape", [(3000, 300), (400, 3000)])
def test_memory_is_the_answer_the_factor_and_twice_the_data(shape):
    A, b = many_targets(*shape, 3000)
    ridge(A, b)
    allowed = 4 * shape[1] * 3000 + 16 * min(shape) ** 2 + 2 * (A.nbytes + b.nbytes)
    assert peak_bytes(lambda: ridge(A, b, fit_intercept=True)) < allowed


def test_a_dense_path_makes_a_few_passes_in_all():
    (A, b), alphas = problem(5000, 150), np.geomspace(1e-2, 1e4, 50)
    path = ridge_path(A, b, alphas, fit_intercept=True)
    for result in path[::7]:
        assert_solves(result, lapack(A, b, result.alpha, True)[0])
    assert sum(result.epochs for result in path) < 8


@pytest.mark.parametrize("shape", [(300, 200), (200, 500)])
@pytest.mark.parametrize("k", [None, 3])
def test_many_alphas_share_one_krylov_space(xp, unfactored, shape, k):
    A = make_text_problem(*shape, words=30, rng=0)[0].toarray()
    b, alphas = problem(*shape, k)[1], np.geomspace(100, 1, 150)
    path = ridge_path(xp.matrix(A), xp.vector(b), alphas, fit_intercept=True)
    for result in path[::37]:
        assert_solves(result, lapack(A, b, result.alpha, True)[0])
    assert "share one Krylov space" in path[0].plan.why


def test_uneven_columns_outlast_its_patience(unfactored):
    A, b = make_text_problem(900, 600, words=50, rng=0)
    A, alphas = A @ sparse.diags_array(np.geomspace(1, 3e3, 600)), np.geomspace(1e7, 1, 30)
    path = ridge_path(A, b, alphas)
    for result in path[::29]:
        assert_solves(result, lapack(A, b, result.alpha)[0])
    assert sum(result.epochs for result in path) < 30 * 25
