"""Find out whether CUDA works, by a small solve through each library that is used."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..interface.steps import Blocks, Quadratic
from . import blas
from .space import CudaSpace, current_space
from .sparse_steps import SparseStepper, StepKind
from .storage import upload_lines

_INSTALL = 'install the extra for your driver, pip install ".[cuda12]" or ".[cuda13]"'
#: The devices that have passed every check.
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
    cholesky, triangle = space.cholesky(gram, space.zeros(2)), space.triangle([upper])
    if cholesky is None:
        raise ArithmeticError("a positive definite matrix had no Cholesky factor")
    cholesky = space.xp.triu(cholesky)
    # Each of the three factorisations gives the Gram matrix back.
    total = space.matmul(vectors * values, vectors.T)
    total = total + space.matmul(cholesky.T, cholesky) + space.matmul(triangle.T, triangle)
    return space.xp.linalg.solve(total, space.asarray(3 * _R.T @ _R @ _X, dtype))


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
        first_line = str(error).strip().partition("\n")[0]
        return f"{type(error).__name__}: {first_line}"
    return None


def graph_fault() -> str | None:
    """Return why sparse steps cannot be replayed as a CUDA graph, or None if they can."""
    from scipy import sparse

    space, size = current_space(), 8
    _, columns = upload_lines(sparse.csc_array(np.tri(size)), space)
    quadratic = Quadratic(None, None, space.zeros(size, 0), np.zeros(0), space.zeros(size))
    stepper = SparseStepper(columns, quadratic, 1.0, StepKind(np.dtype(np.float64), momentum=True))
    stepper.load(Blocks(np.arange(size), np.arange(size + 1), np.ones(size)))
    stepper.run(np.arange(size), space.zeros(size, 1), space.asarray(np.ones((size, 1))))
    assert stepper.workspace is not None
    replay = stepper.workspace.replay
    if replay.graph is not None:
        return None
    return f"{replay.fault}. Sparse solves still work, with more calls from Python."


def to_cupy(A: Any) -> Any:
    """Return a NumPy array or a CSR or CSC matrix as CuPy's, with the same layout and types."""
    import cupy
    from cupyx.scipy import sparse

    if isinstance(A, np.ndarray):
        return cupy.asarray(A)
    # The constructor would narrow 64-bit indices.
    matrix = getattr(sparse, f"{A.format}_matrix")(A.shape, dtype=A.dtype)
    matrix.data, matrix.indices, matrix.indptr = map(cupy.asarray, (A.data, A.indices, A.indptr))
    return matrix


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
