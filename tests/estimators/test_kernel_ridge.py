"""`KernelRidge` against scikit-learn's."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import kernel_ridge
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import KernelCenterer

from benchmarks.report import peak_bytes
from rcgls_backends.array_api.kernel import Entries, SymmetricKernel
from rcgls_backends.cpu.space import CpuSpace
from rcgls_gpu import ConvergenceWarning
from rcgls_gpu._kernels.kernel import NAMES, Kernel
from rcgls_gpu._kernels.points import Points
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
@pytest.mark.parametrize("features", [3, 80])
def test_large_values_do_not_cancel(convert, layout, features):
    X, y = problem(60, features, density=1)
    X *= (3 / features) ** 0.5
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


def raw_columns(rows=400):
    """Return unscaled columns, whose cubic kernel has entries near 1e16, and a target."""
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(500, 200, rows), rng.integers(18, 70, rows), rng.random(rows)]
    return X, X @ [0.01, 0.1, 2] + rng.normal(size=rows)


@pytest.mark.parametrize(("alpha", "can_factor"), [(1.0, True), (0.0, True), (1.0, False)])
def test_an_alpha_below_the_rounding_of_k_still_predicts(monkeypatch, alpha, can_factor):
    X, y = raw_columns()
    if not can_factor:
        monkeypatch.setattr("rcgls_gpu._planning.costs._SWEEP_BYTES", 0)
    model = KernelRidge(alpha, kernel="poly", cache_size=None if can_factor else 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X[:300], y[:300])
    assert model.score(X[300:], y[300:]) > 0.75  # The noise allows about 0.87.
    assert len(caught) == 1 and model.results_[0].alpha == alpha


@pytest.mark.parametrize("ends", [(1e-20, 1), (1e-200, 1), (1, 1e4)])
def test_weights_of_many_sizes_converge(ends):
    (X, y), weights = problem(200, 4, density=1), np.geomspace(*ends, 200)
    model = KernelRidge(0.1, kernel="rbf").fit(X, y, weights)
    expected = np.linalg.solve(rbf_kernel(X) + np.diag(0.1 / weights), y)
    assert error(model.dual_coef_, expected) <= max(model.results_[0].error_bound, 1e-11) <= 1e-6


def test_the_bound_allows_for_the_weights_when_iterating():
    X, y = problem(200, 4, density=1)
    weights = np.where(np.arange(200) < 3, 1e5, 1.0)
    model = KernelRidge(kernel="rbf", method="cgls", tol=1e-3).fit(X, y, weights)
    expected = np.linalg.solve(rbf_kernel(X) + np.diag(1 / weights), y)
    assert error(model.dual_coef_, expected) <= model.results_[0].error_bound <= 1e-3


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 10), (np.float64, 1e5)])
def test_a_precomputed_kernel_may_be_unsymmetric_by_rounding(convert, weighted, dtype, offset):
    X, y = problem(150, 6, density=1)
    X = (X + offset).astype(dtype)
    K = KernelCenterer().fit_transform((dtype(0.37) * X) @ X.T)
    assert not np.array_equal(K, K.T)
    weights = 1.0 + np.arange(150) % 3 if weighted else np.ones(150)
    model = KernelRidge(kernel="precomputed").fit(convert(K), y, weights if weighted else None)
    expected = np.linalg.solve((K.astype(float) + K.T) / 2 + np.diag(1 / weights), y)
    assert error(model.dual_coef_, expected) <= (1e-3 if dtype == np.float32 else 1e-6)
    with pytest.raises(ValueError, match="X is not symmetric"):
        model.fit(convert(np.triu(K)), y, weights if weighted else None)


def tanimoto(x, y):
    return (x & y).sum() / (x | y).sum()


@pytest.mark.parametrize("kind", ["booleans", "indices", "sparse rows"])
def test_a_callable_gets_rows_in_their_own_type(kind):
    Z, y = problem(30, 40)
    table = rbf_kernel(Z)
    X, function = {
        "booleans": (Z > 0, tanimoto),
        "indices": (np.arange(30)[:, None], lambda i, j: table[i[0], j[0]]),
        "sparse rows": (sparse.csr_matrix(Z > 0), lambda x, y: x.multiply(y).nnz),
    }[kind]
    ours, theirs = (
        estimator(kernel=function).fit(X[:20], y[:20])
        for estimator in (KernelRidge, kernel_ridge.KernelRidge)
    )
    np.testing.assert_allclose(ours.predict(X[20:]), theirs.predict(X[20:]), rtol=1e-6)


@pytest.mark.parametrize("kernel", ["laplacian", "chi2", "rbf"])
def test_sparse_rows_stay_sparse(kernel):
    """Rare features stand beside a common one, and a rare one with a huge offset."""
    rng = np.random.default_rng(0)
    rare = sparse.random_array((150, 300), density=0.05, rng=rng).toarray()
    if kernel != "chi2":
        rare *= rng.choice([-1, 1], rare.shape)
    times = np.where(np.arange(150) % 15 == 0, 1.7e12 + rng.random(150), 0)
    dense, y = np.c_[rare, rng.random(150), times], rng.normal(size=150)
    X = sparse.hstack([dense, sparse.csr_array((150, 50_000))], format="csr")
    if kernel == "rbf":
        K = np.exp(-0.1 * cdist(dense, dense, "sqeuclidean"))
    else:
        K = pairwise_kernels(dense, metric=kernel, gamma=0.1)
    model = KernelRidge(kernel=kernel, gamma=0.1).fit(X, y)
    assert peak_bytes(lambda: model.fit(X, y).predict(X)) < 8 * np.prod(X.shape) / 10
    np.testing.assert_allclose(model.predict(X), K @ np.linalg.solve(K + np.eye(150), y), atol=1e-9)


def test_many_sparse_rows_meet_a_dense_model():
    (X, y), new = problem(30, 4), problem(2500, 4, seed=1)[0]
    model = KernelRidge(kernel="laplacian").fit(X, y)
    np.testing.assert_allclose(model.predict(sparse.csr_array(new)), model.predict(new))


@pytest.mark.parametrize("name", NAMES)
def test_one_matrix_of_distances_serves_several_gammas(name):
    X, gammas = abs(problem(270, 5)[0]), [0.5, 2.0, 0.01]
    matrices = list(Kernel(name).matrices(Points.of(X, CpuSpace()), gammas))
    for gamma, K in zip(gammas, matrices, strict=True):
        expected = pairwise_kernels(X, metric=name, filter_params=True, gamma=gamma)
        np.testing.assert_allclose(K, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "poly", "degree": 2.5, "coef0": 0}, "The kernel of X contains NaN"),
        ({"kernel": "poly", "degree": 400, "gamma": 99}, "The kernel of X contains NaN"),
        ({"kernel": "chi2"}, "X contains negative values"),
        ({"kernel": "gauss"}, "kernel='gauss' is unknown"),
        ({"kernel": "precomputed"}, "must be a square kernel matrix"),
        ({"coef0": "1"}, "coef0 must be one finite number"),
        ({"kernel_params": [1]}, "kernel_params must be a dict"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        KernelRidge(**options).fit(*problem(30, 4))


def test_an_indefinite_kernel_at_many_alphas():
    X, y = problem(100, 5, 30)
    K, alphas = pairwise_kernels(X, metric="sigmoid"), np.geomspace(0.1, 100, 30)
    truth = [np.linalg.solve(K + a * np.eye(100), b) for a, b in zip(alphas, y.T, strict=True)]
    model = KernelRidge(alphas, kernel="sigmoid").fit(X, y)
    assert error(model.dual_coef_, np.transpose(truth)) <= 1e-6


@pytest.mark.parametrize("sentinel", [1e15, 1e20])
def test_a_row_whose_prediction_is_lost_in_rounding_gets_a_warning(sentinel):
    X, y = problem(300, 4)
    X[5, 3] = sentinel
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        model = KernelRidge().fit(X, y)
    others = np.delete(X, 5, axis=0)
    # That row leaves the last column a coefficient of about 0, and itself no say in the rest.
    x = np.linalg.solve(
        others[:, :3].T @ others[:, :3] + np.eye(3), others[:, :3].T @ np.delete(y, 5)
    )
    assert error(model.predict(others), others[:, :3] @ x) < 1e-6
