"""`KernelRidge` against scikit-learn's."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import kernel_ridge
from sklearn.model_selection import cross_val_score

from benchmarks.report import peak_bytes
from rcgls_backends.array_api.kernel import Entries, SymmetricKernel
from rcgls_backends.cpu.space import CpuSpace
from rcgls_gpu import ConvergenceWarning
from rcgls_gpu._kernels.kernel import NAMES
from rcgls_gpu.estimators import KernelRidge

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


@pytest.mark.parametrize("cache_size", [None, 0])
def test_an_alpha_near_rounding_still_gets_the_best_answer(monkeypatch, cache_size):
    monkeypatch.setattr("rcgls_gpu._planning.costs._SWEEP_BYTES", 0)
    X, y = problem(700, 3, density=1)
    with pytest.warns(ConvergenceWarning, match="Rounding errors allow no better"):
        model = KernelRidge(1e-10, kernel="rbf", cache_size=cache_size).fit(X, y)
    theirs = kernel_ridge.KernelRidge(1e-10, kernel="rbf").fit(X, y)
    assert error(model.dual_coef_, theirs.dual_coef_) <= 1e-3
    assert model.results_[0].epochs < 500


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


@pytest.mark.parametrize(("alpha", "precision"), [(0.5, np.float32), (1e-5, np.float64)])
def test_an_unstored_kernel_is_swept_in_float32_where_alpha_allows(monkeypatch, alpha, precision):
    (X, y), types = problem(1300, 3, k=2, density=1), []
    weights, substitute = 1.0 + np.arange(1300) % 3, SymmetricKernel.substitute

    def watched(matrix, *arguments):
        types.append(matrix.submatrix(np.arange(2)).dtype)
        return substitute(matrix, *arguments)

    monkeypatch.setattr(SymmetricKernel, "substitute", watched)
    options = {"kernel": "rbf", "gamma": 2.0}
    ours = KernelRidge(alpha, cache_size=0, method="sweep", tol=1e-4, **options).fit(X, y, weights)
    theirs = kernel_ridge.KernelRidge(alpha, **options).fit(X, y, weights)
    assert error(ours.dual_coef_, theirs.dual_coef_) <= 1e-4
    assert set(types) == {np.dtype(precision)}
    assert len(types) <= 1.2 * ours.set_params(cache_size=None).fit(X, y, weights).n_iter_[0] + 2


def test_a_pass_evaluates_each_pair_once():
    (X, v), rng, sizes = problem(2100, 3, k=2, density=1), np.random.default_rng(0), []
    K, blocks = np.exp(-cdist(X, X)), np.array_split(rng.permutation(2100), 20)
    order = np.concatenate(blocks)

    def evaluate(rows, columns):
        sizes.append(len(rows) * len(columns))
        return K[np.ix_(rows, columns)]

    def solve(number, product):
        return np.linalg.solve(K[np.ix_(*[blocks[number]] * 2)], v[blocks[number]] - product)

    matrix = SymmetricKernel(Entries(CpuSpace(), evaluate, 3), 2100)
    np.testing.assert_allclose(matrix.matmul(v), K @ v, atol=1e-11)
    moves, product = matrix.substitute(blocks, solve, 2)
    level, shuffled = np.repeat(np.arange(20), 105), K[np.ix_(order, order)]
    assert error(moves, np.linalg.solve(shuffled * (level[:, None] >= level), v[order])) < 1e-9
    assert error(product, shuffled @ moves) < 1e-12
    assert sum(sizes) < 1.2 * K.size


def test_the_compiled_exponential():
    x = np.random.default_rng(0).uniform(-708, 709, (300, 301))
    x[::2] /= 700
    exp = CpuSpace().exponential(10**9)
    np.testing.assert_allclose(exp(x.copy()), np.exp(x), rtol=4e-16)
    edges = exp(np.array([np.nan, -np.inf, -1e300, -750, 0, 1e300]))
    np.testing.assert_array_equal(edges, [np.nan, 0, 0, 0, 1, np.inf])


@pytest.mark.slow
def test_cache_size_also_rules_out_a_factor():
    X, y = problem(5000, 600, density=1)
    model = KernelRidge(kernel="rbf", cache_size=10)
    model.fit(X[:1100], y[:1100])
    assert peak_bytes(lambda: model.fit(X, y)) < 8 * 5000**2


@pytest.mark.slow
def test_a_kernel_that_is_never_stored(capsys):
    X, y = problem(8000, 5, density=1)
    model = KernelRidge(0.1, kernel="rbf", cache_size=100, progress=True)
    assert peak_bytes(lambda: model.fit(X, y).predict(X)) < 8 * 8000**2 / 3
    assert model.results_[0].epochs < 20 and "100%" in capsys.readouterr().err
    residual = y[:99] - np.exp(-cdist(X[:99], X, "sqeuclidean") / 5) @ model.dual_coef_
    np.testing.assert_allclose(residual, 0.1 * model.dual_coef_[:99], atol=1e-4)
