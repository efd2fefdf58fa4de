"""cuBLAS and cuSOLVER's Cholesky on strided matrices, in place and at full precision.

CuPy's own routines copy a block of a larger array, and with ``CUPY_TF32=1`` its products round
float32 inputs to 10 bits. The libraries count in 32 bits, so each routine here halves a problem
until no operand spans more than `MOST_ENTRIES`.
"""

from __future__ import annotations

from functools import cache, lru_cache
from importlib import import_module
from typing import Any

import numpy as np

_LARGEST_INT32 = 2**31 - 1
MOST_ENTRIES = _LARGEST_INT32

#: cublasOperation_t, cublasFillMode_t, cublasSideMode_t and cublasDiagType_t.
PLAIN, TRANSPOSED = 0, 1
_LOWER, _UPPER = 0, 1
_LEFT, _RIGHT = 0, 1
_NOT_UNIT = 0
#: cudaDataType, cublasComputeType_t and cublasGemmAlgo_t.
_FLOAT32, _FLOAT16, _SUM_IN_FLOAT32, _DEFAULT_ALGORITHM = 0, 2, 68, -1


def layout(a: Any) -> tuple[int, int] | None:
    """Return the operation and leading dimension with which cuBLAS reads a; None if it cannot.

    cuBLAS's matrices lie by columns, so one that lies by rows is `TRANSPOSED`.
    """
    rows, columns = a.shape
    down, across = a.strides[0] // a.itemsize, a.strides[1] // a.itemsize
    if (down == 1 or rows == 1) and (across >= rows or columns == 1):
        operation, leading = PLAIN, across if columns > 1 else rows
    elif (across == 1 or columns == 1) and (down >= columns or rows == 1):
        operation, leading = TRANSPOSED, down if rows > 1 else columns
    else:
        return None
    return (operation, leading) if leading <= _LARGEST_INT32 else None


def readable(a: Any) -> Any:
    """Return a, or a copy if cuBLAS cannot follow its strides."""
    return a if layout(a) else a.copy(order="F")


def gemm(a: Any, b: Any, out: Any, alpha: float = 1.0, beta: float = 0.0) -> Any:
    """Set and return ``out = alpha * a @ b + beta * out``. cuBLAS must be able to read out.

    The three have one float type, or else a and b are float16, for the tensor cores, and out is
    float32. No dimension may be 0.
    """
    rows, inner = a.shape
    columns = b.shape[1]
    a_axis, b_axis, out_axis = _axis_to_halve(a), _axis_to_halve(b), _axis_to_halve(out)
    if a_axis == 0 or out_axis == 0:
        for half in _halves(rows):
            gemm(a[half], b, out[half], alpha, beta)
    elif b_axis == 1 or out_axis == 1:
        for half in _halves(columns):
            gemm(a, b[:, half], out[:, half], alpha, beta)
    elif a_axis == 1 or b_axis == 0:
        first, second = _halves(inner)
        gemm(a[:, first], b[first], out, alpha, beta)
        gemm(a[:, second], b[second], out, alpha, 1.0)
    elif columns == 1 and a.dtype == out.dtype and b.flags.c_contiguous and out.flags.c_contiguous:
        a, operation, leading = _operand(a)
        shape = (inner, rows) if operation == TRANSPOSED else (rows, inner)
        _call("gemv", out.dtype, operation, *shape, alpha, a, leading, b, 1, beta, out, 1)
    elif _output(out)[0] == PLAIN:
        _gemm_by_columns(a, b, out, alpha, beta)
    else:
        _gemm_by_columns(b.T, a.T, out.T, alpha, beta)
    return out


def _gemm_by_columns(a: Any, b: Any, out: Any, alpha: float, beta: float) -> None:
    a, a_operation, a_leading = _operand(a)
    b, b_operation, b_leading = _operand(b)
    shape, leading = (a_operation, b_operation, *out.shape, a.shape[1]), _output(out)[1]
    if a.dtype == np.float16:
        inputs = (a, _FLOAT16, a_leading, b, _FLOAT16, b_leading)
        output = (out, _FLOAT32, leading, _SUM_IN_FLOAT32, _DEFAULT_ALGORITHM)
        _call("gemmEx", out.dtype, *shape, alpha, *inputs, beta, *output)
    else:
        _call("gemm", out.dtype, *shape, alpha, a, a_leading, b, b_leading, beta, out, leading)


def syrk(rows: Any, total: Any, alpha: float = 1.0) -> None:
    """Add ``alpha * rowsᵀ rows`` to total's upper triangle."""
    height, size = rows.shape
    axis = _axis_to_halve(rows)
    if axis == 0:
        for half in _halves(height):
            syrk(rows[half], total, alpha)
    elif axis == 1 or _axis_to_halve(total) is not None:
        left, right = _halves(size)
        syrk(rows[:, left], total[left, left], alpha)
        gemm(rows[:, left].T, rows[:, right], total[left, right], alpha, 1.0)
        syrk(rows[:, right], total[right, right], alpha)
    else:
        a, operation, a_leading = _operand(rows.T)
        fill, leading = _triangle(total)
        operands = (alpha, a, a_leading, 1.0, total, leading)
        _call("syrk", total.dtype, fill, operation, size, height, *operands)


def trsm(upper: Any, v: Any, transposed: bool) -> Any:
    """Overwrite v with ``R⁻¹v`` or ``R⁻ᵀv``, and return it. R is the upper triangle given."""
    size, columns = v.shape
    axis = _axis_to_halve(v)
    if axis == 1:
        for half in _halves(columns):
            trsm(upper, v[:, half], transposed)
    elif axis == 0 or _axis_to_halve(upper) is not None:
        top, bottom = _halves(size)
        corner = upper[top, bottom].T if transposed else upper[top, bottom]
        first, second = (top, bottom) if transposed else (bottom, top)
        trsm(upper[first, first], v[first], transposed)
        gemm(corner, v[first], v[second], -1.0, 1.0)
        trsm(upper[second, second], v[second], transposed)
    else:
        fill, leading = _triangle(upper)
        v_operation, v_leading = _output(v)
        if fill == _LOWER:  # cuBLAS sees Rᵀ.
            transposed = not transposed
        side, shape = _LEFT, (size, columns)
        if v_operation == TRANSPOSED:  # It sees vᵀ, so the whole equation is transposed.
            side, shape, transposed = _RIGHT, (columns, size), not transposed
        flags = (side, fill, TRANSPOSED if transposed else PLAIN, _NOT_UNIT)
        _call("trsm", v.dtype, *flags, *shape, 1.0, upper, leading, v, v_leading)
    return v


def potrf(gram: Any) -> bool:
    """Overwrite an upper triangle with its Cholesky factor, and tell whether it has one."""
    size = gram.shape[0]
    if _axis_to_halve(gram) is not None:
        top, bottom = _halves(size)
        if not potrf(gram[top, top]):
            return False
        syrk(trsm(gram[top, top], gram[top, bottom], True), gram[bottom, bottom], -1.0)
        return potrf(gram[bottom, bottom])
    cupy, cusolver = _module("cupy"), _module("cupy_backends.cuda.libs.cusolver")
    name = _prefix(gram.dtype) + "potrf"
    fill, leading = _triangle(gram)
    matrix = (cupy.cuda.device.get_cusolver_handle(), fill, size, gram.data.ptr, leading)
    length = getattr(cusolver, f"{name}_bufferSize")(*matrix)
    workspace, status = cupy.empty(length, gram.dtype), cupy.empty((), np.int32)
    getattr(cusolver, name)(*matrix, workspace.data.ptr, length, status.data.ptr)
    return bool(_is_factor()(gram.diagonal(), status))


@cache
def _is_factor() -> Any:
    """Return a kernel that tells whether cuSOLVER succeeded and every pivot is finite."""
    test = "status == 0 && isfinite(pivot)"
    return _module("cupy").ReductionKernel(
        "T pivot, int32 status", "bool every", test, "a && b", "every = a", "true", "is_factor"
    )


def _axis_to_halve(a: Any) -> int | None:
    """Return None if a spans few enough entries, and else the axis that reaches furthest."""
    (rows, columns), (down, across) = a.shape, a.strides
    down, across = abs(down) * (rows - 1), abs(across) * (columns - 1)
    if (down + across) // a.itemsize < MOST_ENTRIES and a.size <= MOST_ENTRIES:
        return None
    return 0 if (down, rows) >= (across, columns) else 1


def _halves(length: int) -> tuple[slice, slice]:
    return slice(0, length // 2), slice(length // 2, length)


def _operand(a: Any) -> tuple[Any, int, int]:
    """Return an input, copied if need be, with its `layout`."""
    found = layout(a)
    return (a.copy(order="F"), PLAIN, a.shape[0]) if found is None else (a, *found)


def _output(out: Any) -> tuple[int, int]:
    found = layout(out)
    assert found is not None, "an operand that is used in place must lie by rows or by columns"
    return found


def _triangle(upper: Any) -> tuple[int, int]:
    """Return the triangle that the libraries see, and its leading dimension."""
    operation, leading = _output(upper)
    return _UPPER if operation == PLAIN else _LOWER, leading


def _prefix(dtype: Any) -> str:
    return "s" if dtype == np.float32 else "d"


_module = cache(import_module)


@lru_cache(maxsize=64)
def _scalar(value: float, dtype: Any) -> tuple[int, Any]:
    """Return the host address of a number, and the array that keeps it alive."""
    array = np.array(value, dtype)
    return array.ctypes.data, array


def _call(name: str, dtype: Any, *arguments: Any) -> None:
    """Call cuBLAS. Floats are passed by address, and arrays as device pointers."""
    values = []
    for argument in arguments:
        if isinstance(argument, int):
            values.append(argument)
        elif isinstance(argument, float):
            values.append(_scalar(argument, dtype)[0])
        else:
            values.append(argument.data.ptr)
    cublas = _module("cupy_backends.cuda.libs.cublas")
    routine = getattr(cublas, name if name.endswith("Ex") else _prefix(dtype) + name)
    routine(_module("cupy").cuda.device.get_cublas_handle(), *values)
