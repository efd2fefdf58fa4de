"""What a solve asks of the device, as the host runtime counts it."""

from collections import Counter

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr

from benchmarks.problems import many_targets
from rcgls_backends.cuda.space import CudaSpace
from rcgls_gpu import ridge
from rcgls_gpu.datasets import make_text_problem
from rcgls_gpu.estimators import KernelRidge, RidgeCV

from ..helpers import assert_solves, device_sparse, error, lapack, load, problem, quietly


def an_epoch(stats, A, b, **options):
    """Return the calls and waits of one more epoch, from the difference between two runs."""
    counts = []
    for epochs in (1, 10, 20):  # The first compiles.
        stats.reset()
        quietly(A, b, 1e-2, tol=1e-7, max_epochs=epochs, **options)
        counts.append(np.array([stats.calls, stats.syncs]))
    return (counts[2] - counts[1]) / 10


@pytest.fixture(params=["dense", "fortran", "sparse"])
def stored(request, cupy):
    A, b = make_text_problem(600, 320, words=40, rng=0)
    A, b = A.astype(np.float32), cupy.asarray(b)
    order = "F" if request.param == "fortran" else "C"
    return device_sparse(A) if request.param == "sparse" else cupy.asarray(
        A.toarray(), order=order
    ), b


@pytest.mark.parametrize("method", ["cgls", "whitened"])
@pytest.mark.parametrize("intercept", [False, True])
def test_calls_in_an_iteration(stats, unfactored, stored, method, intercept):
    calls, waits = an_epoch(stats, *stored, method=method, fit_intercept=intercept)
    assert calls <= 20 + 4 * intercept and waits == 1


def test_calls_in_a_sweep_of_16_blocks(stats, stored):
    calls, waits = an_epoch(stats, *stored, method="sweep", block_size=20)
    assert calls <= (70 if hasattr(stored[0], "tocsr") else 100) and waits == 1


@pytest.mark.parametrize("method", ["rcgls", "rcgls-sparse"])
def test_the_papers_steps_never_wait(stats, stored, method):
    options = {"method": method, "sketch": "partition"}
    few, many = (an_epoch(stats, *stored, block_size=q, **options)[1] for q in (160, 20))
    assert few == many <= 1


def test_a_stray_wait_is_counted(stats, stored, monkeypatch):
    subtract = CudaSpace.subtract

    def waiting(space, y, xs, amounts):
        float(amounts[0, 0])
        return subtract(space, y, xs, amounts)

    monkeypatch.setattr(CudaSpace, "subtract", waiting)
    assert an_epoch(stats, *stored, method="cgls")[1] > 1


def cublas_share(stats, dtype="float32"):
    flops = Counter()
    for call in stats.trace:
        flops[call.name in ("gemm", "gemv", "syrk", "trsm") and call.dtype == dtype] += call.flops
    return flops[True] / flops.total()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("options", [{"method": "sweep"}, {"sketch": "partition"}], ids=str)
def test_blocks_go_to_float32_cublas_with_no_copy(stats, cupy, order, options):
    A, b = (x.astype(np.float32) for x in many_targets(1500, 1024, 1))
    there = cupy.asarray(A, order=order), cupy.asarray(b)
    stats.reset()
    before, result = stats.live, ridge(*there, 300.0, block_size=256, **options)
    assert_solves(result, lapack(A, b, 300.0)[0], 1e-4)
    assert cublas_share(stats) >= 0.8 and stats.peak - before < A.nbytes / 2


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a temporary block as small a part of the test's data as it is of large data."""
    monkeypatch.setattr(CudaSpace, "block_entries", 1 << 16)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("offset", "weighted", "order"), [(0, False, "C"), (100, True, "F")])
def test_a_tall_fit_moves_few_times_its_bytes(stats, cupy, dtype, offset, weighted, order):
    A, b = many_targets(12_000, 100, 1)
    A, b = (A + offset).astype(dtype), b.astype(dtype)
    weights = 1.0 + np.arange(len(A)) % 3 if weighted else None
    there = cupy.asarray(A, order=order), cupy.asarray(b)
    stats.reset()
    result = ridge(*there, 1.0, fit_intercept=True, sample_weight=weights)
    assert stats.bytes <= 8 * A.nbytes and stats.calls <= 160
    assert_solves(result, lapack(A, b.astype(float), 1.0, True, weights)[0], result.tol)


def test_a_large_preconditioner_goes_to_the_tensor_cores(stats, cupy):
    A, b = (x.astype(float) for x in many_targets(3000, 1100, 1))
    iterating = {"callback": lambda state: False}  # The direct solver would form it exactly.
    result = ridge(cupy.asarray(A), cupy.asarray(b), 10.0, fit_intercept=True, **iterating)
    assert_solves(result, lapack(A, b, 10.0, True)[0])
    assert cublas_share(stats, "float16") >= 0.8 and result.iterations <= 4


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_many_targets(stats, cupy, small_blocks, dtype):
    A, b = (x.astype(dtype) for x in many_targets(4000, 200, 500))
    before, there = stats.live, (cupy.asarray(A), cupy.asarray(b))
    result = ridge(*there, 10.0)
    assert_solves(result, lapack(A, b, 10.0)[0], result.tol)
    assert stats.peak - before <= A.nbytes + 3 * b.nbytes
    assert dtype == "f8" or cublas_share(stats) >= 0.9


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_calls_in_five_folds_of_600_targets_at_10_alphas(stats, cupy, dtype):
    X, y = (x.astype(dtype) for x in many_targets(1000, 100, 600))
    model = RidgeCV(np.logspace(0, 4.5, 10), cv=5, alpha_per_target=True)
    expected, there = model.fit(X, y).alpha_, (cupy.asarray(X), cupy.asarray(y))
    stats.reset()
    model.fit(*there)
    assert stats.calls <= 900 and len(set(expected)) > 5
    np.testing.assert_array_equal(cupy.asnumpy(model.alpha_), expected)


@pytest.mark.parametrize("cv", [None, 3])
def test_targets_stream_from_the_host(stats, small_blocks, cv):
    X, y = many_targets(300, 20, 20_000)
    before = stats.live
    model = RidgeCV([1, 100], cv=cv, alpha_per_target=True, device="cuda").fit(X, y)
    assert stats.peak - before < y.nbytes
    assert error(model.coef_[:1].T, lapack(X, y[:, :1], model.alpha_[0], True)[0]) < 1e-4


def test_kernel_products_go_to_cublas(stats, cupy):
    X, y = problem(600, 200)
    KernelRidge(kernel="rbf", method="sweep", block_size=200, cache_size=0).fit(cupy.asarray(X), y)
    single, double = (cublas_share(stats, dtype) for dtype in ("float32", "float64"))
    assert single >= 0.5 and single + double >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["news20_tfidf.npz", "imdb_paragraphs_tfidf.npz"])
@pytest.mark.parametrize("columns", [None, 8000])
def test_big_blocks_take_far_fewer_epochs_than_lsqr(data, name, columns):
    """The CPU's blocks take the device's steps."""
    A, b = load(data, name)
    A = sparse.csr_array(A, dtype=float)
    A = A[:, np.argsort(-np.bincount(A.indices))[:columns]]
    truth = lsqr(A, b, damp=0.3**0.5, atol=1e-13, btol=1e-13)[0]
    result = ridge(A, b, 0.3, block_size=512, tol=1e-5)
    assert_solves(result, truth, 1e-5)
    theirs = lsqr(A, b, 0.3**0.5, 0, 0, 0, int(result.epochs / 0.6))[0]
    assert error(theirs, truth) > 1e-5
