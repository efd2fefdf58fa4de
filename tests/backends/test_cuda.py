"""The CUDA backend through the real CuPy: its kernels, limits, memory and faults."""

import gc
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr

from rcgls_backends.cuda import blas, health, runtime
from rcgls_backends.cuda import space as cuda_space
from rcgls_backends.dispatch import as_matrix
from rcgls_gpu import ConvergenceWarning, lstsq, ridge
from rcgls_gpu.cli import _main
from rcgls_gpu.estimators import Ridge, RidgeClassifier, RidgeClassifierCV, RidgeCV

from ..helpers import assert_solves, device_sparse, error, lapack, load, problem, quietly
from .test_kernels import assert_matches_reference, awkward

EVERY_KERNEL = [name for names in runtime.KERNELS.values() for name in names]


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("file", runtime.KERNELS)
def test_nvrtc_compiles_every_kernel(cupy, file, architecture):
    nvrtc = cupy.cuda.nvrtc
    program = nvrtc.createProgram(runtime.source(file), f"{file}.cu", [], [])
    for name in runtime.KERNELS[file]:
        nvrtc.addNameExpression(program, name)
    try:
        nvrtc.compileProgram(program, [f"-arch={architecture}", "-std=c++17"])
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    binary = nvrtc.getCUBIN(program)
    assert all(nvrtc.getLoweredName(program, n).encode() in binary for n in runtime.KERNELS[file])


def test_doctor_launches_every_kernel_and_library(stats, capsys):
    assert _main(["doctor"]) == 0, capsys.readouterr().out
    mangled = {name: runtime._function(name, (), 0).name for name in EVERY_KERNEL}
    missed = [name for name in EVERY_KERNEL if mangled[name] not in stats.kernels]
    assert not missed, " ".join(missed)
    called = " ".join(stats.library).lower()
    assert all(
        name in called for name in ("gemm", "gemv", "syrk", "trsm", "potrf", "syevd", "geqrf")
    )


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("vectors", "offset = 16", "offset = 8"), ("steps", "p[at] = 0.0;", "")],
)
def test_a_broken_kernel_is_caught(cupy, monkeypatch, file, old, new):
    source, module = runtime.source, runtime._module
    assert old in source(file)
    monkeypatch.setattr(runtime, "source", lambda name: source(name).replace(old, new))
    broken = module.__wrapped__(file)
    monkeypatch.setattr(runtime, "source", source)
    monkeypatch.setattr(runtime, "_module", lambda name: broken if name == file else module(name))
    monkeypatch.setattr(runtime, "_function", runtime._function.__wrapped__)
    with pytest.raises(AssertionError):
        assert_matches_reference(as_matrix(cupy.asarray(awkward(float))), awkward(float), 1)


def test_host_operands_and_wrong_types_are_refused(cupy):
    space, there = cuda_space.current_space(), cupy.ones((4, 1))
    kernel, rest = runtime.Kernel("vector_subtract"), (1, there.copy(), 4, 1, there)
    kernel(4, *[there] * 8, *rest)
    for first in (np.ones((4, 1)), there.astype("f4"), cupy.ones((8, 1))[::2]):
        with pytest.raises(TypeError):
            kernel(4, first, *[there] * 7, *rest)
    with pytest.raises(TypeError):
        space.ratio(there, np.ones((4, 1)))
    with pytest.raises(AttributeError):
        blas.gemm(np.ones((4, 4)), there, cupy.ones((4, 1)))


@pytest.mark.parametrize(("library", "routine"), [("cuSOLVER", "cholesky"), ("cuBLAS", "gram")])
def test_a_broken_library_is_named_and_passed_over(cupy, monkeypatch, capsys, library, routine):
    def broken(*_):
        raise ImportError("cannot open shared object file")

    monkeypatch.setattr(health, "_sound", set())
    monkeypatch.setattr(cuda_space.CudaSpace, routine, broken)
    monkeypatch.setattr("rcgls_gpu.cli._doctor._storages", list)
    A, b = problem(30, 8)
    result = ridge(A, b, device="auto")
    assert_solves(result, lapack(A, b, 1.0)[0])
    assert f"fell back to the CPU, since CuPy cannot use {library}" in result.plan.why
    with pytest.raises(RuntimeError, match=library):
        ridge(A, b, device="cuda")
    assert _main(["doctor"]) == 1 and f"{library:<36}FAILED" in capsys.readouterr().out


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_untidy_sparse_formats(cupy, layout, index):
    rng = np.random.default_rng(0)
    indices, values = rng.integers(0, 10, 100).astype(index), rng.standard_normal(100)
    A = sparse.csr_array((values, indices, np.arange(0, 101, 5, dtype=index)), shape=(20, 10))
    A = {"csr": A, "csc": A.T, "coo": A.tocoo()}[layout]
    b, stored = rng.standard_normal(A.shape[0]), device_sparse(A)
    assert_solves(ridge(stored, b, 5.0, method="sweep"), lapack(A, b, 5.0)[0])
    np.testing.assert_array_equal(stored.data.get(), values)


@pytest.mark.parametrize(
    "convert", [np.asarray, sparse.coo_array, lambda A: 0 * sparse.csr_array(A > 9)]
)
@pytest.mark.parametrize("device", ["cuda", "auto"])
def test_host_data_is_uploaded_and_the_answer_comes_back(cupy, convert, device):
    A, b = problem(30, 8, k=2)
    A = convert(A)
    result = lstsq(A, b, device=device, fit_intercept=True)
    assert result.plan.backend.startswith("cuda") and type(result.intercept) is np.ndarray
    np.testing.assert_allclose(result.x, lapack(A, b, 0, True)[0], atol=1e-9)


def test_a_missing_gpu_is_an_error_or_is_said(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match="device='cuda' cannot be used.*pip install"):
        ridge(*problem(9, 3), device="cuda")
    assert "fell back to the CPU" in ridge(*problem(9, 3), device="auto").plan.why
    assert _main(["doctor"]) == 0 and "not usable" in capsys.readouterr().out


def test_operands_on_different_devices(cupy):
    A, b = problem(30, 8)
    with pytest.raises(ValueError, match="move b to A's library and device"):
        ridge(A, cupy.asarray(b))
    with pytest.raises(ValueError, match="move A yourself"):
        ridge(cupy.asarray(A), b, device="cpu")


def test_auto_picks_blocks_that_fill_the_device(cupy, unfactored):
    A = sparse.random_array((100, 16_000), density=4e-3, format="csr", rng=0)
    A.resize(20_000, 16_000)
    plan = quietly(device_sparse(A), np.ones(20_000), max_epochs=0).plan
    assert (plan.method, plan.block_size) == ("sweep", 1000)


@pytest.mark.slow
@pytest.mark.parametrize("store", ["dense", "sparse"])
@pytest.mark.parametrize("method", ["auto", "cgls"])
def test_more_targets_than_a_grid_has_rows(cupy, store, method):
    A, b = problem(4, 2, k=70_000, density=1)
    stored = cupy.asarray(A) if store == "dense" else device_sparse(A)
    assert_solves(ridge(stored, cupy.asarray(b), method=method), lapack(A, b, 1.0)[0])


@pytest.mark.parametrize("method", ["sweep", "rcgls", "cgls"])
@pytest.mark.parametrize("store", ["dense", "sparse"])
def test_kernels_stride_over_what_a_grid_cannot_hold(cupy, monkeypatch, method, store):
    monkeypatch.setattr(runtime, "_GRID", 2)
    A, b = problem(700, 12, k=5)
    stored = cupy.asarray(A) if store == "dense" else device_sparse(A)
    result = ridge(stored, b, 300.0, method=method, block_size=6)
    assert_solves(result, lapack(A, b, 300.0)[0])


@pytest.mark.parametrize("store", ["dense", "sparse", "upload"])
@pytest.mark.parametrize(("method", "k"), [("auto", 1), ("sweep", 1), ("rcgls", 1), ("auto", 70)])
@pytest.mark.parametrize(("a", "t"), [(1e-37, 1), (1, 1e-37), (1e-37, 1e-37), (1e-20, 1e-40)])
def test_subnormal_floats_give_no_false_success(cupy, store, method, k, a, t):
    A, b = problem(40, 6, k)
    A, b, alpha = np.float32(a * A), np.float32(t * b), 9 * a * a
    send = {"dense": cupy.asarray, "sparse": device_sparse, "upload": np.asarray}[store]
    options = {"method": method, "device": "cuda", "block_size": None if method == "auto" else 3}
    result = quietly(send(A), b if store == "upload" else cupy.asarray(b), alpha, **options)
    found = error(result.x, lapack(A, b.astype(float), alpha)[0])
    assert found <= result.error_bound and found < 1e-4


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


def interrupt(state):
    raise KeyboardInterrupt


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("method", ["auto", "sweep", "cgls", "rcgls", "ridge-sketch"])
def test_device_memory_is_free_without_the_collector(cupy, no_collector, convert, method):
    (A, b), pool = problem(60, 20, k=2), cupy.get_default_memory_pool()
    options = {"method": method, "device": "cuda", "fit_intercept": True, "sample_weight": 2}
    before = pool.used_bytes()
    ridge(convert(A), b, 30.0, **options)
    assert pool.used_bytes() == before
    with pytest.raises(KeyboardInterrupt) as kept:
        ridge(convert(A), b, callback=interrupt, **options)
    assert kept.traceback and pool.used_bytes() == before
    with pytest.raises(ConvergenceWarning) as kept:
        ridge(convert(A), b, max_epochs=0, **options)
    assert pool.used_bytes() == before


@pytest.mark.parametrize("model", [Ridge(), RidgeCV(), RidgeCV(cv=3)], ids=str)
@pytest.mark.parametrize("k", [2, 70])
def test_estimators_free_device_memory_too(cupy, no_collector, model, k):
    before = cupy.get_default_memory_pool().used_bytes()
    model.set_params(device="cuda").fit(*problem(60, 8, k))
    assert cupy.get_default_memory_pool().used_bytes() == before


@pytest.fixture
def small_device(cupy):
    health.obstacle()
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + 2**20)
    yield
    pool.set_limit(0)


def test_running_out_of_memory(small_device):
    A, b = problem(3000, 200)
    with pytest.raises(MemoryError, match=r"at least [\d,]{9,} bytes.*Store A as float32"):
        ridge(A, b, device="cuda")
    result = ridge(A, b, device="auto")
    assert_solves(result, lapack(A, b, 1.0)[0])
    assert "memory is too small" in result.plan.why


def test_sparse_blocks_stay_sparse(stats):
    A = sparse.random_array((20_000, 400), density=0.005, format="csc", rng=0)
    stored, before = device_sparse(A), stats.live
    stats.reset()
    quietly(stored, np.ones(20_000), method="ridge-sketch", block_size=100, max_epochs=0.5)
    assert stats.peak - before < 20_000 * 100 * 8 / 5


@pytest.mark.parametrize("convert", [np.array, np.asfortranarray, sparse.csr_array, np.int16])
def test_uploads_are_bounded(stats, monkeypatch, convert):
    monkeypatch.setattr(cuda_space, "UPLOAD_BYTES", 2000)
    A, b = problem(500, 12, k=2)
    A = convert(9 * A)
    result = ridge(A, b, device="cuda", sample_weight=1 + np.arange(500) % 2)
    assert_solves(result, lapack(A, b, 1.0, False, 1 + np.arange(500) % 2)[0], 1e-4)
    assert stats.largest["upload"] <= 2000


@pytest.mark.parametrize(
    "model",
    [Ridge(), RidgeCV(), RidgeClassifier(class_weight="balanced"), RidgeClassifierCV()],
    ids=str,
)
def test_estimators_keep_y_and_the_weights_on_the_device(cupy, stats, model):
    X, y = problem(3000, 4)
    y, weights = np.round(y).clip(0, 2), 1.0 + np.arange(3000) % 2
    expected, there = model.fit(X, y, weights).coef_, list(map(cupy.asarray, (X, y, weights)))
    stats.reset()
    model.fit(*there)
    assert stats.copied["download"] < 3000
    np.testing.assert_allclose(model.coef_.get(), expected, atol=1e-8)


def test_a_sparse_y_on_the_device(cupy):
    X, y = problem(30, 4, k=2)
    found = Ridge().fit(cupy.asarray(X), device_sparse(y)).coef_
    np.testing.assert_allclose(found.get().T, lapack(X, y, 1.0, True)[0])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"block_size": 512}, {"method": "rcgls", "block_size": 8192}])
def test_the_main_job_on_real_text(cupy, data, options):
    A, b = load(data, "news20_tfidf.npz")
    alpha, tol = (10.0, 1e-3) if "method" in options else (1.0, 1e-4)
    truth = lsqr(A.astype(float), b, damp=alpha**0.5, atol=1e-12, btol=1e-12)[0]
    result = ridge(device_sparse(A), cupy.asarray(b), alpha, tol=tol, **options)
    assert_solves(result, truth, tol)
    assert (result.plan.backend, result.plan.q) == ("cuda (sparse)", options["block_size"])
