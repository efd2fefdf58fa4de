"""Find out whether CUDA works, by a small solve through each library that is used."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import blas
from .space import CudaSpace, current_space

_INSTALL = 'install the extra for your driver, pip install ".[cuda12]" or ".[cuda13]"'
#: The devices that have passed.
_sound: set[int] = set()

_R = np.array([[2.0, 1.0], [0.0, 1.0]])
_X = np.array([[1.0, -1.0], [2.0, 3.0]])


def _driver(space: CudaSpace, dtype: Any) -> Any:
    return space.asarray(_X, dtype)


def _nvrtc(space: CudaSpace, dtype: Any) -> Any:
    x = space.cast(space.asarray(_X, dtype), space.dtype)
    return space.subtract(x + x, [x], space.ratio(space.dots([(x, x)]), space.dots([(x, x)])))


def _cublas(space: CudaSpace, dtype: Any) -> Any:
    upper, x = space.asarray(_R, dtype), space.asarray(_X, dtype)
    gram = space.symmetric(space.gram(lambda span: upper, [slice(0, 2)]))
    rhs = blas.gemm(gram, x, space.cupy.empty_like(x))
    rhs[:, :1] = blas.gemm(gram, space.asarray(_X[:, :1], dtype), space.cupy.empty((2, 1), dtype))
    inverse = space.invert(upper)
    return inverse.times(inverse.transposed_times(rhs))


def _cusolver(space: CudaSpace, dtype: Any) -> Any:
    upper, gram = space.asarray(_R, dtype), space.asarray(_R.T @ _R, dtype)
    values, vectors = space.eigh(gram)
    factor = space.cholesky(gram, space.zeros(2))
    factors = None if factor is None else space.xp.triu(factor), space.triangle([upper])
    found = [(vectors * values) @ vectors.T, *(f.T @ f for f in factors if f is not None)]
    rhs = space.asarray(len(found) * _R.T @ _R @ _X, dtype)
    return space.xp.linalg.solve(sum(found), rhs) * (len(found) == 3)


#: Each returns `_X`.
CHECKS: dict[str, Callable[[CudaSpace, Any], Any]] = {
    "the CUDA driver": _driver,
    "NVRTC": _nvrtc,
    "cuBLAS": _cublas,
    "cuSOLVER": _cusolver,
}


def fault(library: str) -> str | None:
    """Return what goes wrong in one of `CHECKS`, or None."""
    try:
        space = current_space()
        for dtype in (np.float32, np.float64):
            if not np.allclose(space.to_host(CHECKS[library](space, dtype)), _X, atol=1e-4):
                return "a small solve came out wrong"
    except MemoryError:
        return None  # The solve itself will say how much it needs.
    except Exception as error:  # Each missing library fails with its own class.
        return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    return None


def obstacle(again: bool = False) -> str | None:
    """Return why CUDA cannot be used and what to do about it, or None if it works."""
    try:
        import cupy
    except ImportError:
        return f"CuPy is not installed or does not import; {_INSTALL}."
    if not again and _sound and cupy.cuda.runtime.getDevice() in _sound:
        return None
    _sound.clear()
    for library in CHECKS:
        if found := fault(library):
            return f"CuPy cannot use {library} ({found}); check nvidia-smi and {_INSTALL}."
    _sound.add(cupy.cuda.runtime.getDevice())
    return None
