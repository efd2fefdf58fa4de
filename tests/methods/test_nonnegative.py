"""``positive=True`` against SciPy's active-set solver."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls
from sklearn import linear_model

from rcgls_gpu import ConvergenceWarning, Status, estimators, lstsq, ridge, ridge_path
from rcgls_gpu.datasets import make_text_problem

from ..helpers import assert_solves, error, problem, to_host


def active_set(A, b, penalties, intercept=False, weights=None):
    weights = np.ones(len(A)) if weights is None else weights
    A, b = (v - intercept * np.average(v, axis=0, weights=weights) for v in (A, b))
    left = np.vstack(
        [weights[:, None] ** 0.5 * A, np.diag(np.sqrt(np.resize(penalties, A.shape[1])))]
    )
    right = np.vstack(
        [weights[:, None] ** 0.5 * b.reshape(len(A), -1), 0 * left[len(A) :, :1] * b[0]]
    )
    return np.transpose([nnls(left, t, maxiter=9999)[0] for t in right.T]).reshape(-1, *b.shape[1:])


@pytest.mark.parametrize("shape", [(50, 12), (12, 30)])
@pytest.mark.parametrize("method", ["auto", "sweep", "cgls", "whitened"])
def test_every_backend_and_method(xp, shape, method):
    (A, b), weights = problem(*shape, k=2), 1.0 + np.arange(shape[0]) % 3
    options = {"fit_intercept": True, "sample_weight": weights, "method": method, "positive": True}
    for result in ridge_path(xp.matrix(A), xp.vector(b), [20.0, 2.0], **options):
        x = active_set(A, b, result.alpha, True, weights)
        assert_solves(result, x)
        np.testing.assert_array_equal(to_host(result.x) == 0, x == 0)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(60, 20), (40, 50)])
def test_least_squares(convert, shape):
    A, b = problem(*shape)
    assert_solves(lstsq(convert(A), b, positive=True), active_set(A, b, 0.0))


def test_an_answer_that_is_not_unique_says_so():
    A, b = problem(30, 4)
    with pytest.warns(ConvergenceWarning, match="may not be the shortest"):
        result = lstsq(np.hstack([A, A]), b, positive=True)
    assert result.status is Status.NOT_MINIMUM_NORM
    np.testing.assert_allclose(result.x[:4] + result.x[4:], active_set(A, b, 0.0), atol=1e-5)


def test_all_zeros_and_penalty_factors():
    A, b = problem(30, 6)
    assert ridge(abs(A), -abs(b), positive=True).x.tolist() == [0] * 6
    factors = np.array([0, 1, 9, 1, 0, 3])
    assert_solves(ridge(A, b, positive=True, penalty_factor=factors), active_set(A, b, factors))


@pytest.mark.parametrize("intercept", [False, True])
def test_text_is_swept(intercept):
    A, b = make_text_problem(3000, 1500, rng=0)
    result = ridge(A, b, positive=True, fit_intercept=intercept)
    assert_solves(result, active_set(A.toarray(), b, 1.0, intercept))
    assert result.plan.method == "sweep" and result.epochs < 80


@pytest.mark.parametrize("name", ["Ridge", "RidgeClassifier", "LinearRegression"])
def test_estimators(name):
    X, noise = problem(80, 6)
    y = 1 * (X @ [1, -1, 2, 0, -3, 1] + noise > 1)
    options = {"positive": True} | ({"tol": 1e-10} if "Ridge" in name else {})
    ours, theirs = (getattr(m, name)(**options).fit(X, y) for m in (estimators, linear_model))
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-5) and ours.coef_.min() == 0


@pytest.mark.parametrize("samples", [32, 200])
@pytest.mark.parametrize("alpha", [0.0, 1e-10])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_decay_curves(store, samples, alpha, intercept):
    times = np.linspace(10, 320, samples)[:, None]
    A = np.exp(-times / np.geomspace(10, 2000, 60))
    noise = 0.003 * np.random.default_rng(0).normal(size=(samples, 20))
    b = 0.2 * np.exp(-times / 20) + 0.8 * np.exp(-times / 80) + noise
    options = {"positive": True, "fit_intercept": intercept, "tol": 1e-4}
    result = ridge(store(A), b, alpha, **options)
    assert result.converged and result.epochs < 40
    assert error(result.x, active_set(A, b, alpha, intercept)) < 1e-6
