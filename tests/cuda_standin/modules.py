"""The stand-in's `cupy`, `cupyx` and `array_api_compat.cupy`, and how to install them."""

import sys
from contextlib import nullcontext
from types import ModuleType, SimpleNamespace

import numpy as np

from .arrays import Device, OutOfMemoryError, ledger, ndarray, on_device, unwrap, wrap
from .kernels import RawModule

#: Functions that read a size back from the device.
_WAITS = {"bincount": 2, "unique": 1, "nonzero": 1, "repeat": 1}


def asarray(value, dtype=None, order=None, device=None):
    assert device is None or device.id == ledger.device
    if isinstance(value, ndarray):
        return on_device(np.asarray)(value, dtype=dtype, order=order)
    value = np.array(value, dtype=dtype, order=order or "K")
    ledger.counts.update(uploads=1, bytes_up=value.nbytes)
    return wrap(value)


class Namespace(ModuleType):
    """Lends NumPy's functions under CuPy's name, and notes each name and keyword used."""

    def __init__(self, name, source, **own):
        super().__init__(name)
        self._source, self._own = source, own

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        value = self._own[name] if name in self._own else getattr(self._source, name)
        ledger.names.add((self.__name__, name, ()))
        if not callable(value) or (isinstance(value, type) and name not in ("RawModule", "finfo")):
            return value

        def call(*arguments, **keywords):
            ledger.names.add((self.__name__, name, tuple(keywords)))
            if name in self._own:
                return value(*arguments, **keywords)
            keywords.pop("device", None)  # As array-api-compat does.
            return on_device(value, _WAITS.get(name, 0))(*arguments, **keywords)

        return call


def _cholesky(a):
    ledger.counts["waits"] += 1
    return wrap(np.linalg.cholesky(unwrap(a)))


_runtime = Namespace(
    "cupy.cuda.runtime",
    None,
    getDeviceProperties=lambda _: {"name": b"STAND-IN"},
    driverGetVersion=lambda: 0,
    runtimeGetVersion=lambda: 0,
)
_memory = Namespace("cupy.cuda.memory", None, OutOfMemoryError=OutOfMemoryError)
_cuda = Namespace("cupy.cuda", None, Device=Device, runtime=_runtime, memory=_memory)
cupy = Namespace("cupy", np, asarray=asarray, cuda=_cuda, RawModule=RawModule, ndarray=ndarray)
_linalg = Namespace("array_api_compat.cupy.linalg", np.linalg, cholesky=_cholesky)
_MODULES = {
    "cupy": cupy,
    "cupyx": Namespace("cupyx", None, errstate=lambda linalg: nullcontext()),
    "array_api_compat.cupy": Namespace(
        "array_api_compat.cupy", np, asarray=asarray, linalg=_linalg
    ),
}


class SparseMatrix(SimpleNamespace):
    """Only the attributes of a cupyx matrix: the backend may not index or multiply one."""

    __module__ = "cupyx.scipy.sparse"

    def __init__(self, A):
        names = ("row", "col", "data") if A.format == "coo" else ("indices", "indptr", "data")
        arrays = {name: asarray(getattr(A, name)) for name in names}
        super().__init__(format=A.format, shape=A.shape, dtype=A.dtype, **arrays)

    def tocsr(self):
        raise AssertionError("a conversion would call cuSPARSE")

    @property
    def device(self):
        raise NotImplementedError("CuPy's sparse matrices raise here")


def install(monkeypatch):
    """Make ``import cupy`` give the stand-in for the rest of a test."""
    for name, module in _MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    ledger.reset()
