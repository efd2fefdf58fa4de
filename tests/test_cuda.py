"""Evidence for the CUDA backend with no GPU: NVRTC, and whole solves over the stand-in."""

import importlib
import inspect
import os
import sys
from collections import Counter

import numpy as np
import pytest
from scipy import sparse

from rcgls_backends import as_matrix
from rcgls_backends.cuda import runtime
from rcgls_gpu import lstsq, ridge, ridge_path
from rcgls_gpu.cli import _main
from rcgls_gpu.estimators import RidgeClassifierCV, RidgeCV

from .cuda_standin.arrays import Device, ledger
from .cuda_standin.modules import SparseMatrix, install
from .helpers import METHODS, assert_solves, lapack, problem, quietly
from .test_kernels import assert_matches_reference, awkward


def real_cupy():
    return importlib.import_module("cupy") if os.environ.get("CI") else pytest.importorskip("cupy")


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
@pytest.mark.parametrize("file", runtime.KERNELS)
def test_nvrtc_compiles_every_kernel(file, architecture):
    nvrtc = real_cupy().cuda.nvrtc
    program = nvrtc.createProgram(runtime.source(file), f"{file}.cu", [], [])
    for name in runtime.KERNELS[file]:
        nvrtc.addNameExpression(program, name)
    try:
        nvrtc.compileProgram(program, [f"-arch={architecture}", "-std=c++17"])
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    binary = nvrtc.getCUBIN(program)
    assert all(nvrtc.getLoweredName(program, n).encode() in binary for n in runtime.KERNELS[file])


def test_doctor_checks_every_kernel(cupy, capsys):
    assert _main(["doctor"]) == 0
    assert "STAND-IN" in capsys.readouterr().out
    assert ledger.kernels == {name for names in runtime.KERNELS.values() for name in names}


@pytest.mark.parametrize(
    ("old", "new"),
    [("offset = 16", "offset = 8"), ("n - lane() < count", "n < count"), ("p[at] = 0.0;", "")],
)
def test_a_broken_kernel_is_caught(cupy, monkeypatch, capsys, old, new):
    source = runtime.source
    monkeypatch.setattr(runtime, "source", lambda file: source(file).replace(old, new))
    monkeypatch.setattr(runtime, "_module", runtime._module.__wrapped__)
    with pytest.raises(AssertionError):
        assert_matches_reference(as_matrix(cupy.asarray(awkward(float))), awkward(float), 1)
    assert _main(["doctor"]) == 1 and "FAILED" in capsys.readouterr().out


def an_epoch(A, b, **options):
    """Return what one more epoch asks of the device."""
    counts = []
    for epochs in (2, 3):
        ledger.reset()
        quietly(A, b, 1.0, max_epochs=epochs, tol=1e-12, fit_intercept=True, rng=0, **options)
        counts.append(Counter(ledger.counts))
    return counts[1] - counts[0]


def assert_within_budget(A, b, method):
    few, many = (an_epoch(A, b, method=method, block_size=q) for q in (32, 4))
    assert many["waits"] == few["waits"] <= 2
    assert many["allocations"] == few["allocations"] and many["calls"] == few["calls"]
    assert many["uploads"] == few["uploads"] <= 3 and many["bytes_down"] <= 64
    assert many["launches"] - few["launches"] == (16 - 2) * (6 if method == "rcgls" else 5)
    assert few["launches"] + few["calls"] < 150


@pytest.mark.parametrize("method", ["sweep", "rcgls", "grcd"])
@pytest.mark.parametrize("layout", ["C", "F", "csr"])
def test_an_epoch_stays_on_the_device(cupy, method, layout):
    A, b = problem(150, 64, k=2)
    A = SparseMatrix(sparse.csr_array(A)) if layout == "csr" else cupy.asarray(A, order=layout)
    assert_within_budget(A, cupy.asarray(b), method)


def test_a_stray_wait_is_caught(cupy, monkeypatch):
    launch = runtime.Kernel.__call__

    def waiting(self, threads, *arguments, **keywords):
        launch(self, threads, *arguments, **keywords)
        arguments[0].get()

    monkeypatch.setattr(runtime.Kernel, "__call__", waiting)
    with pytest.raises(AssertionError):
        assert_within_budget(*map(cupy.asarray, problem(150, 64)), "sweep")


@pytest.mark.parametrize("method", ["cgls", "ridge-sketch"])
def test_other_methods_wait_once_an_epoch(cupy, method):
    assert an_epoch(*map(cupy.asarray, problem(150, 64)), method=method, block_size=4)["waits"] == 1


@pytest.mark.parametrize("method", ["sweep", "rcgls", "cgls"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dense_A_is_never_copied(cupy, method, order, dtype):
    A, b = problem(300, 200)
    A = cupy.asarray(A, dtype=dtype, order=order)
    ledger.reset()
    quietly(A, b, method=method, block_size=100, max_epochs=1)
    assert ledger.largest < A.nbytes / 8 and ledger.counts["bytes_down"] < A.nbytes / 50


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_untidy_sparse_formats(cupy, layout, index):
    rng = np.random.default_rng(0)
    indices, values = rng.integers(0, 10, 100).astype(index), rng.standard_normal(100)
    A = sparse.csr_array((values, indices, np.arange(0, 101, 5, dtype=index)), shape=(20, 10))
    A = {"csr": A, "csc": A.T, "coo": A.tocoo()}[layout]
    b, stored = rng.standard_normal(A.shape[0]), SparseMatrix(A)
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


def test_the_solve_follows_A_to_its_device(cupy):
    A, b = problem(30, 8)
    with Device(1):
        there = cupy.asarray(A)
    result = ridge(there, b, method="sweep")
    assert (result.x.device.id, ledger.device) == (1, 0)
    assert_solves(result, lapack(A, b, 1.0)[0])
    for first, second in ((there, cupy.asarray(b)), (A, cupy.asarray(b))):
        with pytest.raises(ValueError, match="move b to A's library and device"):
            ridge(first, second)
    with pytest.raises(ValueError, match="move A yourself"):
        ridge(there, b, device="cpu")


def test_running_out_of_memory_names_a_remedy(cupy):
    ledger.limit = 1000
    with pytest.raises(MemoryError, match="Store A as float32"):
        ridge(*problem(30, 8), device="cuda")


def test_auto_picks_blocks_that_fill_the_device(cupy):
    A = sparse.random_array((100, 16_000), density=4e-3, format="csr", rng=0)
    A.resize(20_000, 16_000)
    plan = quietly(SparseMatrix(A), np.ones(20_000), max_epochs=0).plan
    assert (plan.method, plan.block_size) == ("sweep", 1000)


def test_every_name_and_keyword_exists_in_the_real_cupy(monkeypatch):
    real_cupy()
    A, b = problem(40, 16, k=2)
    A[:, 1] = A[:, 0]
    with monkeypatch.context() as patch:
        install(patch)
        for stored in (sys.modules["cupy"].asarray(A), SparseMatrix(sparse.csr_array(A).tocoo())):
            for method in set(METHODS) - {"rcgls-sparse"}:
                for side, alpha in (("primal", 0), ("dual", 1)):
                    options = {
                        "method": method,
                        "side": side,
                        "max_epochs": 2,
                        "x0": np.ones((16, 2)),
                    }
                    quietly(stored, b, alpha, fit_intercept=True, sample_weight=2, **options)
            RidgeCV().fit(stored, b).predict(stored)
            RidgeClassifierCV(cv=2).fit(stored, b[:, 0] > 1).predict(stored)
        patch.setattr("rcgls_gpu._costs.GRAM_BUDGET", 0)
        ridge_path(SparseMatrix(sparse.csr_array(A.T).tocoo()), np.ones(16), [8, 4, 2, 1, 0])
        ridge(SparseMatrix(sparse.coo_array(([1.0, 1.0], ([0, 0], [0, 0])))), [1.0])
        _main(["doctor"])
    assert len(ledger.names) > 70
    for module, name, keywords in ledger.names:
        root = "array_api_compat.cupy" if module.startswith("array_api") else module.split(".")[0]
        found = importlib.import_module(root)
        for part in [*module.removeprefix(root).split(".")[1:], name]:
            found = getattr(found, part)
        try:
            if keywords:
                inspect.signature(found).bind_partial(**dict.fromkeys(keywords))
        except ValueError:  # Compiled classes state their signature in their docstring.
            assert all(keyword in found.__doc__.split("\n\n")[0] for keyword in keywords)
    cupy = real_cupy()
    assert all(
        hasattr(cupy.cuda.Device, name) for name in ("attributes", "compute_capability", "mem_info")
    )
