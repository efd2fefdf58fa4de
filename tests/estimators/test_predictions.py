"""Rounding on the way out does not spoil the predictions of a fit that converged."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn import kernel_ridge, linear_model
from sklearn.metrics.pairwise import pairwise_kernels

from rcgls_gpu import ConvergenceWarning
from rcgls_gpu.estimators import KernelRidge, LinearRegression, Ridge, RidgeClassifier
from rcgls_gpu.estimators._offsets import find_centre

from ..helpers import error, problem, to_host

STORAGES = [np.asarray, sparse.csr_array]


def float32_times(rows=300):
    """Return a day's times in float32 beside an ordinary column, and a target of both."""
    rng = np.random.default_rng(0)
    X = np.c_[1.7e9 + 86_400 * rng.random(rows), rng.normal(size=rows)].astype(np.float32)
    return X, (X[:, 0].astype(float) - 1.7e9) / 1e4 + X[:, 1] + 0.01 * rng.normal(size=rows)


def test_float32_times_on_every_backend(xp):
    X, y = float32_times()
    model = Ridge().fit(xp.matrix(X), xp.vector(y))
    expected = linear_model.Ridge().fit(X.astype(float), y).predict(X.astype(float))
    assert "float32" in str(model.coef_.dtype)
    for fitted in (model, pickle.loads(pickle.dumps(model)) if xp.on_cpu else model):
        np.testing.assert_allclose(to_host(fitted.predict(xp.matrix(X))), expected, atol=2e-4)


def test_changed_coefficients_are_used():
    X, y = float32_times()
    model = Ridge().fit(X, y)
    model.coef_[0], model.intercept_ = 0, 5.0
    np.testing.assert_allclose(model.predict(X), 5 + model.coef_[1] * X[:, 1], rtol=1e-6)


@pytest.mark.parametrize("fitted_in", [np.float32, np.float64])
@pytest.mark.parametrize("store", STORAGES)
def test_float32_rows_do_not_round_a_target_with_an_offset(fitted_in, store):
    X, y = problem(100, 4)
    X = X.astype(np.float32)
    expected = linear_model.Ridge().fit(X.astype(float), y).predict(X.astype(float))
    model = Ridge().fit(X.astype(fitted_in), y + 1e7)
    np.testing.assert_allclose(model.predict(store(X)) - 1e7, expected, atol=1e-4)


def test_float32_labels_at_a_huge_alpha():
    X, scores = problem(90, 6, k=3)
    X, labels = X.astype(np.float32), np.argsort(np.argsort(X[:, 0] + scores[:, 0])) // 30
    expected = linear_model.RidgeClassifier(1e10).fit(X.astype(float), labels).predict(X)
    assert len(set(expected)) > 1
    np.testing.assert_array_equal(RidgeClassifier(1e10).fit(X, labels).predict(X), expected)


def sent_and_received(rows=200):
    """Return two columns of microseconds, and the delay between them with some noise."""
    rng = np.random.default_rng(0)
    sent, delay = np.round(1.7e15 + 1e3 * rng.random(rows)), rng.integers(1, 20, rows)
    return np.c_[sent, sent + delay], delay + 0.1 * rng.normal(size=rows)


@pytest.mark.parametrize("store", STORAGES)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", [Ridge, LinearRegression])
@pytest.mark.filterwarnings("ignore:.*did not converge:rcgls_gpu.ConvergenceWarning")
def test_times_in_microseconds(store, weighted, kind):
    """Whatever the coefficients' own error, they predict as they would in exact arithmetic."""
    X, y = sent_and_received()
    X, y = np.c_[X[:, 0], np.cos(np.arange(len(y)))], y + X[:, 0] % 1e6
    weights = np.arange(len(y)) % 3 if weighted else np.ones(len(y))
    model = kind().fit(store(X), np.where(weights > 0, y, 1e20), weights if weighted else None)
    sums = (X - [1.7e15, 0]) @ model.coef_
    expected = sums + np.average(y - sums, weights=weights)
    assert abs(X @ model.coef_ + model.intercept_ - expected).max() > 0.05
    np.testing.assert_allclose(model.predict(store(X)), expected, atol=1e-6)
    model.intercept_ += 1000
    np.testing.assert_allclose(model.predict(store(X)), expected + 1000, atol=2)


def test_a_warning_where_there_is_no_intercept_to_move():
    X, y = sent_and_received()
    with pytest.warns(ConvergenceWarning, match="Rounding may move the predictions by 0.38"):
        assert find_centre(X, y[:, None], None, np.array([[-1.0], [1.0]]), None) is None


@pytest.mark.parametrize("kernel", ["linear", "poly", "precomputed"])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_float32_kernel_model(kernel, weighted):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(300, 5))
    y = np.c_[Z[:, 0] + 0.3 * rng.normal(size=300), Z[:, 1]]
    X = np.round((10 if kernel == "poly" else 500) * (1 + Z)).astype(np.float32)
    if kernel == "precomputed":
        X = pairwise_kernels(X)
    weights = 1.0 + np.arange(300) % 3 if weighted else None
    options = {"kernel": kernel, "alpha": np.array([20.0, 10.0])}
    theirs = kernel_ridge.KernelRidge(**options).fit(X.astype(float), y, weights)
    model = KernelRidge(**options).fit(X, y, weights)
    assert model.dual_coef_.dtype == model.predict(X).dtype == np.float32
    assert error(model.predict(X), theirs.predict(X.astype(float))) < 1e-4
