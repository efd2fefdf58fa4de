"""The `xp` fixture, which runs a test on every backend; CuPy; seeds; and the real data."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from rcgls_backends.cpu import kernels as cpu_kernels
from rcgls_backends.cpu import threads
from rcgls_backends.cuda import health, runtime
from rcgls_gpu._problems import options

from . import hostcupy
from .hostcupy.arguments import checked

#: A name that ends in "kernels" has three threads, and one that ends in "plain" no compiled code.
BACKENDS = [
    *("numpy", "numpy-kernels", "fortran-kernels", "csr", "csr-kernels", "csc-kernels"),
    *("numpy-plain", "csr-plain", "strict", "torch", "cupy-dense", "cupy-sparse"),
]


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run CuPy on a real device, or fail")
    parser.addoption("--backends", default=",".join(BACKENDS), help="those of the xp fixture")


def pytest_configure(config):
    if config.getoption("--gpu"):
        if reason := health.obstacle():
            raise pytest.UsageError(f"--gpu needs a working device. {reason}")
    elif hostcupy.obstacle() is None:
        hostcupy.install()


def pytest_generate_tests(metafunc):
    if "xp" in metafunc.fixturenames:
        marks = {name: [pytest.mark.gpu] * name.startswith("cupy") for name in BACKENDS}
        chosen = metafunc.config.getoption("--backends").split(",")
        backends = [pytest.param(name, marks=marks[name]) for name in chosen]
        metafunc.parametrize("xp", backends, indirect=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "cupy" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.gpu)


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    """Give seed 0 to every solve that names no seed."""
    make = options._generator
    monkeypatch.setattr(options, "_generator", lambda rng: make(0 if rng is None else rng))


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
        return not self.name.startswith(("strict", "cupy"))

    @property
    def is_sparse(self):
        return self.name.startswith("cs") or self.name.endswith("sparse")


@pytest.fixture
def kernels(monkeypatch):
    """Share even tiny problems among three threads."""
    monkeypatch.setattr(threads, "GRAIN", 100)
    monkeypatch.setattr(threads, "thread_limit", lambda: 3)


@pytest.fixture
def no_kernels(monkeypatch):
    """Behave as an install that had no compiler."""
    monkeypatch.setattr(cpu_kernels, "native", None)


@pytest.fixture
def unfactored(monkeypatch):
    """Treat every problem as too large for a factorisation."""
    monkeypatch.setattr("rcgls_gpu._planning.costs.GRAM_BUDGET", 0)
    monkeypatch.setattr("rcgls_gpu._planning.factors.MOST_PRODUCTS", -1)


@pytest.fixture
def cupy(request, monkeypatch):
    """The real CuPy: on a device with --gpu, and else on the host. Launches are type-checked."""
    if not request.config.getoption("--gpu") and (reason := hostcupy.obstacle()):
        pytest.skip(reason)
    import cupy

    monkeypatch.setattr(runtime.Kernel, "__call__", checked(runtime.Kernel.__call__))
    return cupy


@pytest.fixture
def stats(request, cupy):
    """Counts of what is asked of the device."""
    if request.config.getoption("--gpu"):
        pytest.skip("only the host runtime counts calls")
    hostcupy.stats.reset()
    return hostcupy.stats


@pytest.fixture
def iterative(monkeypatch):
    """Leave every problem to the iterative solver."""
    monkeypatch.setattr("rcgls_gpu._driver.choice.allows_direct", lambda *arguments: False)


@pytest.fixture
def xp(request):
    name = request.param
    if name.endswith("kernels"):
        request.getfixturevalue("kernels")
    if name.endswith("plain"):
        request.getfixturevalue("no_kernels")
    if name == "strict":
        import array_api_strict as strict

        def convert(x):
            return strict.asarray(np.array(x), device=strict.Device("device1"))

        return Backend(name, convert, convert)
    if name == "torch":
        torch = pytest.importorskip("torch")
        return Backend(name, *[lambda x: torch.asarray(np.array(x))] * 2)
    if name.startswith("cupy"):
        from .helpers import device_sparse

        asarray = request.getfixturevalue("cupy").asarray
        return Backend(name, asarray if "dense" in name else device_sparse, asarray)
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
