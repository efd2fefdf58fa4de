"""cuBLAS on strided matrices. CuPy's own products would copy a block of a larger array."""

from __future__ import annotations

from typing import Any

import numpy as np

_PLAIN, _TRANSPOSED = 0, 1
_UPPER, _RIGHT, _NOT_UNIT = 1, 1, 0
_LARGEST = 2**31 - 1


def layout(a: Any) -> tuple[int, int] | None:
    """Return how cuBLAS, whose matrices lie by columns, must read a; None if it cannot."""
    (rows, columns), (down, across) = a.shape, (step // a.itemsize for step in a.strides)
    found = None
    if (down == 1 or rows == 1) and (across >= rows or columns == 1):
        found = _PLAIN, across if columns > 1 else rows
    elif (across == 1 or columns == 1) and (down >= columns or rows == 1):
        found = _TRANSPOSED, down if rows > 1 else columns
    return found if found and max(rows, columns, found[1]) <= _LARGEST else None


def _readable(a: Any) -> tuple[Any, int, int]:
    found = layout(a)
    if found is None:
        a = a.copy(order="F")
        found = _PLAIN, a.shape[0]
    return a, *found


def _call(name: str, dtype: Any, *arguments: Any) -> None:
    """Call a routine. Floats are passed by address, and arrays as device pointers."""
    import cupy
    from cupy_backends.cuda.libs import cublas

    scalars = {x: np.array(x, dtype) for x in arguments if isinstance(x, float)}
    values = (
        scalars[x].ctypes.data if isinstance(x, float) else x if isinstance(x, int) else x.data.ptr
        for x in arguments
    )
    routine = getattr(cublas, ("s" if dtype == np.float32 else "d") + name)
    routine(cupy.cuda.device.get_cublas_handle(), *values)


def gemm(a: Any, b: Any, out: Any, alpha: float = 1.0, beta: float = 0.0) -> Any:
    """Set and return ``out = alpha * a @ b + beta * out``, for a C-ordered out."""
    (rows, inner), k = a.shape, b.shape[1]
    if k == 1 and b.flags.c_contiguous:
        a, way, leading = _readable(a)
        shape = (inner, rows) if way == _TRANSPOSED else (rows, inner)
        _call("gemv", a.dtype, way, *shape, alpha, a, leading, b, 1, beta, out, 1)
    else:
        # Read by columns, a C-ordered out is the product of the transposes.
        (b, b_way, b_leading), (a, a_way, a_leading) = _readable(b.T), _readable(a.T)
        operands = (alpha, b, b_leading, a, a_leading, beta, out, k)
        _call("gemm", a.dtype, b_way, a_way, k, rows, inner, *operands)
    return out


def syrk(rows: Any, total: Any) -> None:
    """Add ``rowsᵀ rows`` to the upper triangle of a Fortran-ordered total."""
    (height, size), (a, way, leading) = rows.shape, _readable(rows.T)
    _call("syrk", a.dtype, _UPPER, way, size, height, 1.0, a, leading, 1.0, total, size)


def trsm(upper: Any, v: Any, transposed: bool) -> Any:
    """Return ``R⁻¹v`` or ``R⁻ᵀv``, for a Fortran-ordered upper triangle R."""
    (size, k), out = v.shape, v.copy(order="C")
    way = _PLAIN if transposed else _TRANSPOSED
    _call("trsm", out.dtype, _RIGHT, _UPPER, way, _NOT_UNIT, k, size, 1.0, upper, size, out, k)
    return out
