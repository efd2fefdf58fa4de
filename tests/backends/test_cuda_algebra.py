"""Dense algebra on the device: its answers, its precision, its memory and the size of its calls."""

import itertools

import numpy as np
import pytest

from benchmarks.problems import many_targets
from rcgls_backends.cuda import blas, tensor_cores
from rcgls_backends.cuda.space import current_space
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import spans
from rcgls_backends.interface.space import Space
from rcgls_backends.interface.view import View
from rcgls_gpu import ridge, ridge_path, solve_spd
from rcgls_gpu.estimators import KernelRidge, RidgeCV

from ..helpers import assert_solves, graded, lapack, problem

#: Ways to store a matrix. cuBLAS reads all but the last in place.
LAYOUTS = {
    "rows": lambda cupy, x: cupy.asarray(x, order="C"),
    "columns": lambda cupy, x: cupy.asarray(x, order="F"),
    "block of rows": lambda cupy, x: cupy.asarray(np.pad(x, 2), order="C")[2:-2, 2:-2],
    "block of columns": lambda cupy, x: cupy.asarray(np.pad(x, 2), order="F")[2:-2, 2:-2],
    "reversed": lambda cupy, x: cupy.asarray(x[::-1, ::-1].copy())[::-1, ::-1],
}


@pytest.fixture
def space(cupy):
    return current_space()


@pytest.fixture(params=[None, 40], ids=["whole", "halved"])
def limit(request, cupy, monkeypatch):
    """Perhaps lower the entries that an operand may span, and check each against that."""
    if request.param is None:
        return
    monkeypatch.setattr(blas, "MOST_ENTRIES", request.param)
    call = blas._call

    def checked(name, dtype, *arguments):
        for x in arguments:
            if isinstance(x, cupy.ndarray):
                reach = np.dot(np.subtract(x.shape, 1), x.strides) // x.itemsize
                assert reach < request.param
        call(name, dtype, *arguments)

    monkeypatch.setattr(blas, "_call", checked)


@pytest.mark.parametrize("shape", [(9, 11, 7), (9, 11, 1), (1, 50, 3), (50, 1, 2)])
def test_products_in_every_layout(cupy, space, limit, shape):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal(shape[:2]), rng.standard_normal(shape[1:])
    start = rng.standard_normal((shape[0], shape[2]))
    stores = list(LAYOUTS.values())
    for (i, first), (j, second) in itertools.product(enumerate(stores), repeat=2):
        out = stores[(i + j) % 4](cupy, start)
        blas.gemm(first(cupy, a), second(cupy, b), out, -1.0, 2.0)
        np.testing.assert_allclose(out.get(), 2 * start - a @ b, atol=1e-13)


@pytest.mark.parametrize(
    "shapes",
    [[(5,), (5, 3)], [(4, 5), (5,)], [(5,), (5,)], [(2, 4, 5), (2, 5, 3)], [(4, 0), (0, 3)]],
    ids=str,
)
@pytest.mark.parametrize("types", [("f4", "f4"), ("f4", "f8")])
def test_matmul_is_numpys(cupy, space, shapes, types):
    rng = np.random.default_rng(0)
    a, b = (rng.standard_normal(s).astype(t) for s, t in zip(shapes, types, strict=True))
    found = space.matmul(cupy.asarray(a), cupy.asarray(b)).get()
    np.testing.assert_allclose(found, a @ b, atol=1e-5, strict=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_factors_read_only_the_upper_triangle(cupy, space, limit, layout):
    X, v = problem(30, 11, k=9)
    v, shift, store = v[:11], np.arange(11.0), LAYOUTS[layout]
    rows = store(cupy, X)
    gram = space.gram(lambda span: rows[span], spans(30, 12)).get()
    np.testing.assert_allclose(np.triu(gram), np.triu(X.T @ X))
    upper_only = np.where(np.tri(11, k=-1, dtype=bool), np.nan, gram)
    stored, there = store(cupy, upper_only), cupy.asarray(shift)
    np.testing.assert_allclose(space.symmetric(stored, there).get(), X.T @ X + np.diag(shift))
    np.testing.assert_allclose(space.eigh(stored)[0].get(), np.linalg.eigvalsh(X.T @ X))
    R = np.linalg.cholesky(X.T @ X + np.diag(shift), upper=True)
    assert space.cholesky(stored, -cupy.linspace(0, 99, 11)) is None
    assert space.cholesky(stored, there + np.inf) is None
    for overwrite in (False, True):
        np.testing.assert_array_equal(stored.get(), upper_only)
        factor = space.cholesky(stored, there, overwrite=overwrite)
        np.testing.assert_allclose(np.triu(factor.get()), R)
        assert (factor.data.ptr == stored.data.ptr) == (overwrite and layout != "reversed")
    np.testing.assert_allclose(space.triangular_inverse(factor).get(), np.linalg.inv(R), atol=1e-14)
    times, transposed_times, _ = space.invert(factor)
    for x in (v, v[:, :1]):
        np.testing.assert_allclose(R @ times(store(cupy, x)).get(), x)
        np.testing.assert_allclose(R.T @ transposed_times(store(cupy, x)).get(), x)


def test_a_factor_takes_one_matrix_or_none(cupy, space, stats):
    gram, shift = cupy.eye(300), cupy.ones(300)
    for overwrite, copies in ((False, 1), (True, 0)):
        stats.reset()
        before = stats.live
        space.cholesky(gram, shift, overwrite=overwrite)
        assert stats.peak - before < (copies + 0.05) * gram.nbytes and stats.syncs == 1


@pytest.mark.parametrize("kernel", ["rbf", "poly", "laplacian"])
@pytest.mark.parametrize(("dtype", "weighted"), [("f8", False), ("f4", True)])
def test_a_factored_kernel_fit_takes_little_more_than_k_and_its_factor(
    cupy, stats, kernel, dtype, weighted
):
    X, y = problem(600, 3)
    there, weights = cupy.asarray(X.astype(dtype)), 1.0 + np.arange(600) % 2 if weighted else None
    stats.reset()
    before = stats.live
    model = KernelRidge(1e-2, kernel=kernel).fit(there, y, weights)
    assert stats.library["potrf"] and model.results_[0].converged
    assert stats.peak - before <= 2.5 * 600**2 * 8


@pytest.mark.parametrize("order", "CF")
def test_a_rough_gram_matrix_preconditions(cupy, space, stats, monkeypatch, order):
    monkeypatch.setattr(tensor_cores, "LEAST_COLUMNS", 1)
    units = np.geomspace(1e-12, 1e12, 75)  # Far beyond float16's range.
    X = graded(500, 75, 100)[0]
    X[:200, 3] = 0
    rows = cupy.asarray((X * units).astype("f4"), order=order)
    gram = space.gram(lambda span: rows[span], spans(500, 200), rough=True)
    assert set(stats.flops) == {("gemm", "float16")}
    assert stats.flops.total() < 0.7 * 2 * 500 * 75**2
    rough = space.symmetric(gram).get() / np.outer(units, units)
    assert abs(np.linalg.eigvals(np.linalg.solve(rough, X.T @ X)) - 1).max() < 0.02


@pytest.fixture
def tf32(cupy, stats):
    """Do what CUPY_TF32=1 does."""
    before = cupy._core.get_compute_type(np.float32)
    cupy._core.set_compute_type(np.float32, cupy._core._routines_linalg.COMPUTE_TYPE_TF32)
    yield
    cupy._core.set_compute_type(np.float32, before)


def test_tf32_rounds_cupys_products_and_not_ours(cupy, space, tf32):
    a = np.random.default_rng(0).standard_normal((64, 64)).astype("f4")
    there, exact = cupy.asarray(a), a.astype(float) @ a
    assert abs((there @ there).get() - exact).max() > 1e-3
    assert abs(space.matmul(there, there).get() - exact).max() < 2e-5


TF32_JOBS = {
    "many targets": lambda X, Y: ridge(X, Y, fit_intercept=True),
    "wide": lambda X, Y: ridge(X[:65], Y[:65], fit_intercept=True),
    "path": lambda X, Y: ridge_path(X, Y[:, 0], np.geomspace(1, 100, 12)),
    "sweep": lambda X, Y: ridge(X, Y[:, :2], 1e3, method="sweep", block_size=20),
    "positive definite": lambda X, Y: solve_spd(X[:60, :1] * X[:60, 0], Y[:60], 10.0),
    "unstored kernel": lambda X, Y: KernelRidge(
        kernel="rbf", method="sweep", block_size=100, cache_size=0
    ).fit(X, Y[:, :2]),
    "leave-one-out": lambda X, Y: RidgeCV().fit(X, Y),
    "wide leave-one-out": lambda X, Y: RidgeCV().fit(X[:65], Y[:65]),
    "folds": lambda X, Y: RidgeCV(np.geomspace(1, 100, 12), cv=3).fit(X, Y),
    "wide folds": lambda X, Y: RidgeCV(cv=3).fit(X[:65], Y[:65]),
}


@pytest.mark.parametrize("name", TF32_JOBS)
def test_no_product_is_left_to_the_tf32_setting(cupy, stats, tf32, name):
    X, Y = (cupy.asarray(x.astype("f4")) for x in many_targets(300, 70, 80))
    TF32_JOBS[name](X, Y)
    assert stats.flops and not stats.flops["gemm", "tf32"]


@pytest.mark.parametrize("cv", [None, 3])
def test_alphas_are_right_with_tf32_on(cupy, tf32, cv):
    rng, X = np.random.default_rng(0), many_targets(600, 60, 1)[0].astype("f4")
    Y = (X @ rng.standard_normal((60, 80)) / 8 + 0.01 * rng.standard_normal((600, 80))).astype("f4")
    model = RidgeCV(np.logspace(-2, 3, 11), cv=cv, alpha_per_target=True)
    exact = model.fit(X.astype(float), Y.astype(float)).alpha_
    found = model.fit(cupy.asarray(X), cupy.asarray(Y)).alpha_
    np.testing.assert_array_equal(cupy.asnumpy(found), exact)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("options", [{}, {"method": "sweep", "block_size": 4}], ids=str)
def test_solves_with_every_call_halved(cupy, limit, order, options):
    A, b = problem(20, 8, k=3)
    result = ridge(cupy.asarray(A, order=order), b, 30.0, fit_intercept=True, **options)
    assert_solves(result, lapack(A, b, 30.0, True)[0])


@pytest.fixture
def plain(cupy, space):
    """The array API's versions of the space's methods, on the same device."""
    return Space(space.xp, space.device)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("stored", "dtype"), [("f4", "f4"), ("f4", "f8"), ("f8", "f4"), ("i2", "f8")]
)
def test_shifted_blocks_match_the_plain_ones(cupy, space, plain, layout, stored, dtype):
    rng = np.random.default_rng(0)
    block = LAYOUTS[layout](cupy, (99 + 9 * rng.standard_normal((7, 5))).astype(stored))
    origins, scales = cupy.arange(97.0, 102.0), cupy.asarray(rng.random(7))
    for origin, scale in itertools.product((origins, None), (scales, None)):
        found, wanted = (s.shifted(block, origin, scale, dtype).get() for s in (space, plain))
        np.testing.assert_allclose(found, wanted, rtol=4 * np.finfo(dtype).eps, strict=True)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_products_of_a_block_match_the_plain_ones(cupy, space, plain, monkeypatch, layout, dtype):
    monkeypatch.setattr("rcgls_backends.cuda.space._LEAST_SYRK_COLUMNS", 20)
    X = problem(70, 33)[0].astype(dtype)
    x, y = cupy.linspace(1, 2, 70), cupy.linspace(-1, 1, 33)
    operations = [
        lambda s, block: s.syrk(block),
        lambda s, block: s.syrk(block[:, :5]),
        lambda s, block: s.add_outer(block, x, y),
        lambda s, block: s.dot(block, block[::-1]),
        lambda s, block: s.dot(block[:, :3], block[:, 1:4]),
    ]
    for operation in operations:
        found, wanted = (operation(s, LAYOUTS[layout](cupy, X)).get() for s in (space, plain))
        np.testing.assert_allclose(found, wanted, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("targets", [9, 48, 49])
def test_float64_products_with_a_float32_matrix(cupy, monkeypatch, layout, targets):
    monkeypatch.setattr("rcgls_backends.cuda.dense._BLOCK_CHUNK", 40)
    monkeypatch.setattr("rcgls_backends.cuda.runtime._GRID", 3)
    A, u = problem(131, 45, k=targets)
    A[0] *= 1e-40  # Subnormal in float32.
    A, v = A.astype("f4"), u[:45]
    matrix = as_matrix(LAYOUTS[layout](cupy, A))
    np.testing.assert_allclose(matrix.matmul(cupy.asarray(v)).get(), A @ v, rtol=1e-9)
    np.testing.assert_allclose(matrix.T.matmul(cupy.asarray(u)).get(), A.T @ u, rtol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_centred_rows_of_a_view(cupy, layout):
    rng = np.random.default_rng(0)
    A, scale, mean = rng.random((9, 6)).astype("f4"), rng.random(9), rng.random((6, 1))
    matrix = as_matrix(LAYOUTS[layout](cupy, A))
    view = View(matrix, cupy.asarray(scale), None, cupy.ones((9, 1)), cupy.asarray(mean))
    B = scale[:, None] * (A - mean.T)
    for own, whole, dtype in [(view, B, "f4"), (view.T, B.T, "f8")]:
        block, rtol = own.dense_rows(slice(1, 5), dtype).get(), 4 * np.finfo(dtype).eps
        np.testing.assert_allclose(block, whole[1:5].astype(dtype), rtol=rtol, strict=True)


@pytest.mark.parametrize("count", [1, 2, 8, 9])
@pytest.mark.parametrize(("shape", "axis"), [((5,), 0), ((3, 4), 0), ((3, 4), 1), ((2, 3, 4), 1)])
def test_arrays_are_joined_as_numpy_joins_them(cupy, space, count, shape, axis):
    rng = np.random.default_rng(0)
    alike = [rng.random(shape) for _ in range(count)]
    unlike = [x.take(range(i % 3), axis) for i, x in enumerate(alike, 1)]
    for name, parts in (("stack", alike), ("concat", unlike)):
        for store in (cupy.asarray, lambda x: cupy.asarray(x, order="F")):
            found = getattr(space.xp, name)(list(map(store, parts)), axis=axis)
            np.testing.assert_array_equal(found.get(), getattr(np, name)(parts, axis), strict=True)
    with pytest.raises(ValueError, match="shapes"):
        space.xp.stack([cupy.ones(shape), cupy.ones((7, *shape[1:]))], axis=axis)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_sums_of_squared_errors(cupy, space, dtype):
    rng = np.random.default_rng(0)
    fitted, b, factors = (rng.random(shape).astype(dtype) for shape in [(9, 3, 5), (9, 5), (9, 3)])
    found = space.error_squares(*map(cupy.asarray, (fitted, b, factors))).get()
    wanted = np.einsum("ia,iat->at", factors**2, (b[:, None, :] - fitted) ** 2)
    np.testing.assert_allclose(found, wanted, rtol=20 * np.finfo(dtype).eps)
