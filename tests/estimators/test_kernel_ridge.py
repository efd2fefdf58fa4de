"""`KernelRidge` against scikit-learn's."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import kernel_ridge
from sklearn.model_selection import cross_val_score

from benchmarks.report import peak_bytes
from rcgls_gpu.estimators import KernelRidge
from rcgls_gpu.estimators._kernels import NAMES

from ..helpers import error, problem, to_host


def triangle(x, y, width):
    return np.prod(np.maximum(1 - np.abs(x - y) / width, 0))


@pytest.mark.parametrize("kernel", [*NAMES, triangle])
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("cache_size", [None, 0])
@pytest.mark.filterwarnings("ignore:Singular matrix", "ignore::scipy.linalg.LinAlgWarning")
def test_every_kernel(kernel, convert, cache_size):
    (X, y) = problem(40, 5, k=2)
    new = abs(problem(9, 5, seed=1)[0])
    weights = np.arange(40) % 3 + 0.5
    options = {"alpha": np.array([0.3, 2.0]), "kernel": kernel, "gamma": 0.4, "degree": 2}
    if callable(kernel):
        options, convert = options | {"kernel_params": {"width": 5}}, np.asarray
    ours = KernelRidge(cache_size=cache_size, **options).fit(convert(abs(X)), y, weights)
    theirs = kernel_ridge.KernelRidge(**options)
    if kernel in ("sigmoid", "additive_chi2"):  # With several alphas, theirs must be definite.
        ours = ours.set_params(alpha=0.3).fit(convert(abs(X)), y, weights)
        theirs.set_params(alpha=0.3)
    theirs.fit(abs(X), y, weights)
    assert error(ours.dual_coef_, theirs.dual_coef_) <= 1e-6
    for stored in (new, convert(new)):
        np.testing.assert_allclose(ours.predict(stored), theirs.predict(new), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"cache_size": 0, "method": "sweep", "block_size": 20}])
def test_every_backend(xp, options):
    X, y = problem(50, 4)
    ours = KernelRidge(kernel="rbf", **options).fit(xp.matrix(X), xp.vector(y))
    theirs = kernel_ridge.KernelRidge(kernel="rbf").fit(X, y)
    predicted = ours.predict(xp.matrix(X))
    assert type(predicted) is type(ours.dual_coef_) is type(xp.vector(y))
    np.testing.assert_allclose(to_host(predicted), theirs.predict(X), atol=1e-5)


def test_the_products_go_to_cublas(stats):
    X, y = problem(200, 30)
    KernelRidge(kernel="rbf", cache_size=0, method="sweep", block_size=50, device="cuda").fit(X, y)
    own = sum(flops for name, flops in stats.kernel_flops.items() if "exp" not in name)
    assert stats.flops.total() > 9 * own


def test_precomputed():
    X, y = problem(45, 4)
    K = np.exp(-cdist(X, X))
    ours, theirs = (kind(kernel="precomputed") for kind in (KernelRidge, kernel_ridge.KernelRidge))
    np.testing.assert_allclose(cross_val_score(ours, K, y), cross_val_score(theirs, K, y))


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("layout", ["offset", "two clusters"])
def test_large_values_do_not_cancel(convert, layout):
    X, y = problem(60, 3, density=1)
    X[:, 0] += 1.7e9 * (1 if layout == "offset" else np.arange(60) % 2)
    K = np.exp(-0.5 * cdist(X, X, "sqeuclidean"))
    model = KernelRidge(0.1, kernel="rbf", gamma=0.5).fit(convert(X), y)
    assert error(model.dual_coef_, np.linalg.solve(K + 0.1 * np.eye(60), y)) <= 1e-6
    np.testing.assert_allclose(model.predict(convert(X)), K @ model.dual_coef_, atol=1e-9)


@pytest.mark.slow
def test_a_kernel_that_is_never_stored(capsys):
    X, y = problem(8000, 5, density=1)
    model = KernelRidge(0.1, kernel="rbf", cache_size=100, progress=True)
    assert peak_bytes(lambda: model.fit(X, y).predict(X)) < 8 * 8000**2 / 3
    assert model.results_[0].epochs < 20 and "100%" in capsys.readouterr().err
    residual = y[:99] - np.exp(-cdist(X[:99], X, "sqeuclidean") / 5) @ model.dual_coef_
    np.testing.assert_allclose(residual, 0.1 * model.dual_coef_[:99], atol=1e-4)
