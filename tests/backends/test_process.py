"""Life in a process: threads, forks, limits, interrupts, start-up and mapped files."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks import memory_map
from rcgls_backends.cpu import threads
from rcgls_backends.cpu.space import CpuSpace
from rcgls_backends.cpu.threads import thread_limit
from rcgls_gpu import ridge
from rcgls_gpu._direct.normal import NormalEquations
from rcgls_gpu.datasets import make_text_problem

from ..helpers import assert_solves, lapack, problem, python

SETUP = """
import sys, numpy as np
from rcgls_gpu import ridge
from rcgls_gpu.datasets import make_text_problem
A, b = make_text_problem(6000, 5000, rng=0)
def solve(seed):
    return ridge(A, b, rng=seed).x
"""


def test_several_threads_at_once():
    A, b = make_text_problem(6000, 5000, rng=0)
    dense, limits = problem(40_000, 250), [info["num_threads"] for info in threadpool_info()]

    def solve(seed):
        return ridge(*((A, b) if seed % 2 else dense), rng=seed).x

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, range(8)))
    for seed, x in enumerate(together):
        np.testing.assert_allclose(x, solve(seed), rtol=0, atol=1e-13)
    assert [info["num_threads"] for info in threadpool_info()][: len(limits)] == limits


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_after_a_solve():
    code = """
import multiprocessing
first = solve(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(all(np.array_equal(x, first) for x in pool.map(solve, [0, 0, 0])))
"""
    assert python(SETUP + code) == "True"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_thread_limits_in_the_environment(name):
    code = "import threading; solve(0); print(threading.active_count())"
    assert python(SETUP + code, env=os.environ | {name: "1"}) == "1"


def test_threadpoolctl_limit():
    with threadpool_limits(1):
        assert thread_limit() == 1


def test_a_limit_that_a_program_gave_to_numba(monkeypatch):
    def not_started():
        raise ValueError("Threading layer is not initialized.")

    unlimited = thread_limit()
    numba = SimpleNamespace(threading_layer=not_started, get_num_threads=lambda: 1)
    monkeypatch.setitem(sys.modules, "numba", numba)
    assert thread_limit() == unlimited
    numba.threading_layer = lambda: "workqueue"
    assert thread_limit() == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sweep", "rcgls"])
def test_ctrl_c_ends_an_endless_solve(method):
    code = """
import signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
options = dict(method=sys.argv[1], block_size=1, rng=0)
ridge(A, b, tol=0.1, **options)
threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
try:
    ridge(A, b, tol=0, max_epochs=1e12, **options)
except KeyboardInterrupt:
    print(ridge(A, b, rng=0).converged)
"""
    assert python(SETUP + code, method) == "True"


@pytest.mark.slow
def test_a_tiny_problem_loads_nothing_heavy():
    code = """
import sys, numpy as np, rcgls_gpu
assert rcgls_gpu.ridge(np.vander(np.linspace(0, 1, 100), 10), np.ones(100)).converged
print({"scipy", "cupy", "sklearn", "dask", "tqdm", "matplotlib"} & set(sys.modules))
"""
    assert python(code) == "set()"


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    code = """
import threading
def late():
    threading.main_thread().join()
    print(ridge(A, b, rng=0).converged)
solve(0)
threading.Thread(target=late).start()
"""
    assert python(SETUP + code) == "True"


@pytest.mark.slow
def test_a_limit_that_is_set_before_scipy_is_loaded():
    code = """
import sys, threading, numpy as np, threadpoolctl
from rcgls_gpu import ridge
A, seen = np.random.default_rng(0).random((3000, 1300)), set()
def watch(frame, event, argument):
    if event == "line" and "= potrf(" in getline(frame.f_code.co_filename, frame.f_lineno):
        seen.update(library["num_threads"] for library in threadpoolctl.threadpool_info())
    return watch if frame.f_code.co_name == "cholesky" else None
from linecache import getline
assert "scipy.linalg" not in sys.modules
with threadpoolctl.threadpool_limits(1):
    sys.settrace(watch)
    ridge(A, A[:, 0], method="whitened", rng=0)
print(seen, threading.active_count())
"""
    assert python(code) == "{1} 1"


@pytest.mark.parametrize("dense", [False, True])
def test_threaded_answers_repeat_exactly(kernels, unfactored, dense):
    A, b = make_text_problem(600, 500, rng=0)
    A = A.toarray(order="F") if dense else A
    answers = {ridge(A, b, fit_intercept=True, rng=0).x.tobytes() for _ in range(3)}
    assert len(answers) == 1


def test_a_mapped_file_whose_numbers_are_not_aligned(tmp_path):
    A, b = problem(200, 30)
    (tmp_path / "A").write_bytes(b"abc" + A.tobytes())
    mapped = np.memmap(tmp_path / "A", A.dtype, "r", offset=3, shape=A.shape)
    assert_solves(ridge(mapped, b, method="cgls", tol=1e-6), lapack(A, b, 1.0)[0])


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "u1"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("factored", [True, False])
def test_memory_maps(request, kernels, monkeypatch, tmp_path, dtype, order, factored):
    if not factored:
        request.getfixturevalue("unfactored")
    monkeypatch.setattr("rcgls_backends.cpu.dense._RUN_BYTES", 4000)
    A, b = problem(200, 30)
    np.save(tmp_path / "A.npy", np.abs(3 * A).astype(dtype, order=order))
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    result = ridge(mapped, b, 300.0, fit_intercept=True, tol=1e-6)
    assert_solves(result, lapack(mapped, b, 300.0, True)[0])
    assert result.plan.backend == "cpu (memory map)"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on private memory is Linux's")
def test_a_file_four_times_the_memory_cap(tmp_path):
    report = memory_map.measure(tmp_path, cap=400 * 2**20)
    assert report["file"] >= 4 * report["cap"] and report["load refused"]
    assert report["converged"] and report["error"] <= 1e-6


def test_solves_in_two_threads_form_their_gram_matrices_at_once(monkeypatch):
    meeting, form = Barrier(2, timeout=60), NormalEquations._form_gram

    def after_meeting(self):
        meeting.wait()
        return form(self)

    monkeypatch.setattr(NormalEquations, "_form_gram", after_meeting)
    A, b = problem(200, 10)
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(ridge, [A, A], [b, b]):
            assert_solves(result, lapack(A, b, 1.0)[0])


@pytest.mark.parametrize(("order", "is_serial"), [(1300, False), (1500, True)])
def test_orders_that_crash_threaded_openblas_get_one_thread(monkeypatch, order, is_serial):
    """The real orders take gigabytes, so the limit is lowered to 1,414 for two threads."""
    space, limits, limit_blas = CpuSpace(), [], threads.limit_blas
    space.threads = 2
    monkeypatch.setattr("rcgls_backends.cpu.lapack._SAFE_ORDER", 1000)
    monkeypatch.setattr(threads, "thread_limit", lambda: 2)
    monkeypatch.setattr(threads, "limit_blas", lambda n: limits.append(n) or limit_blas(n))
    X = np.random.default_rng(0).standard_normal((20, order))
    expected = X.T @ X
    for spans in ([slice(0, 20)], [slice(0, 10), slice(10, 20)]):
        assert np.allclose(np.triu(space.gram(X.__getitem__, spans)), np.triu(expected))
    upper = np.triu(space.cholesky(expected, np.ones(order)))
    assert np.allclose(upper.T @ upper, expected + np.eye(order))
    assert limits.count(1) == (3 if is_serial else 0)
