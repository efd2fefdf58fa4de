"""The `xp` fixture, which runs a test on every backend, and the real data."""

import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from rcgls_backends.cpu import space, steppers, storage, threads

from .cuda_standin import modules as standin

BACKENDS = [
    *("numpy", "numpy-kernels", "fortran-kernels", "csr", "csr-kernels", "csc-kernels"),
    *("strict", "torch", "standin-dense", "standin-sparse"),
]
GPU_BACKENDS = ["cupy-dense", "cupy-sparse"]


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="also test real CuPy; fail with no GPU")


def pytest_configure(config):
    if config.getoption("--gpu"):
        from rcgls_backends.cuda.runtime import obstacle

        if reason := obstacle():
            raise pytest.UsageError(f"--gpu needs a working device. {reason}")


def pytest_generate_tests(metafunc):
    if "xp" in metafunc.fixturenames:
        names = BACKENDS + GPU_BACKENDS * metafunc.config.getoption("--gpu")
        metafunc.parametrize("xp", names, indirect=True)


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


@dataclass
class Backend:
    name: str
    matrix: Callable
    vector: Callable = read_only

    @property
    def on_cpu(self):
        return self.name.split("-")[0] in ("numpy", "fortran", "csr", "csc")


@pytest.fixture
def kernels(monkeypatch):
    """Send even tiny problems through the Numba kernels, on three threads."""
    monkeypatch.setattr(storage, "COMPILE_DENSE", 0)
    monkeypatch.setattr(storage, "COMPILE_SPARSE", 0)
    monkeypatch.setattr(steppers, "_PLAIN_STEPS", 0)
    monkeypatch.setattr(space, "_LONG_VECTOR", 1)
    monkeypatch.setattr(threads, "GRAIN", 100)
    monkeypatch.setattr(threads, "thread_limit", lambda: 3)


@pytest.fixture
def unfactored(monkeypatch):
    """Treat every problem as too large for a Gram matrix."""
    monkeypatch.setattr("rcgls_gpu._costs.GRAM_BUDGET", 0)


@pytest.fixture
def cupy(monkeypatch):
    """The stand-in for CuPy."""
    if shutil.which("g++") is None and not os.environ.get("CI"):
        pytest.skip("the CuPy stand-in needs g++")
    standin.install(monkeypatch)
    return standin.cupy


@pytest.fixture
def xp(request):
    name = request.param
    if name.endswith("kernels"):
        request.getfixturevalue("kernels")
    if name == "strict":
        import array_api_strict as strict

        def convert(x):
            return strict.asarray(np.array(x), device=strict.Device("device1"))

        return Backend(name, convert, convert)
    if name == "torch":
        torch = pytest.importorskip("torch")
        return Backend(name, *[lambda x: torch.asarray(np.array(x))] * 2)
    if name.startswith(("standin", "cupy")):
        if name.startswith("standin"):
            library, wrap = request.getfixturevalue("cupy"), standin.SparseMatrix
        else:
            import cupy as library
            from cupyx.scipy.sparse import csr_matrix as wrap

        def compress(A):
            return wrap(sparse.csr_matrix(A, dtype=np.result_type(A, np.float32)))

        return Backend(name, library.asarray if "dense" in name else compress, library.asarray)
    formats = {
        "numpy": read_only,
        "fortran": lambda A: read_only(np.asfortranarray(A)),
        "csr": sparse.csr_array,
        "csc": sparse.csc_matrix,
    }
    return Backend(name, formats[name.split("-")[0]])


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets, which are not part of the repository."""
    folder = Path(os.environ.get("RCGLS_DATA", "missing"))
    if not (folder / "protein.mat").exists():
        pytest.skip("set RCGLS_DATA to the folder of real data sets")
    return folder
