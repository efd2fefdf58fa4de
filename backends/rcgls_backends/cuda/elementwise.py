"""The formulas that CuPy compiles as elementwise kernels, for operands of any strides."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

#: CuPy's own conversions flush subnormal floats to zero, and these do not.
_CONVERSIONS = """
template <typename T> __device__ double widen(T x) { return x; }
__device__ double widen(float x) {
    double y;
    asm("cvt.f64.f32 %0, %1;" : "=d"(y) : "f"(x));
    return y;
}
__device__ void store(double& y, double x) { y = x; }
__device__ void store(float& y, double x) { asm("cvt.rn.f32.f64 %0, %1;" : "=f"(y) : "d"(x)); }
"""

#: The inputs, outputs and code of each kernel. `i` counts the output's entries row by row.
_KERNELS = {
    "convert": ("T x", "U y", "store(y, widen(x))"),
    "ratio": ("float64 a, float64 b", "float64 c", "c = b > 0 ? a / b : 0"),
    "shift_and_scale": (
        "T x, float64 origin, float64 scale",
        "U y",
        "store(y, (widen(x) - origin) * scale)",
    ),
    "centre_and_scale": (
        "T x, float64 left, float64 row_scale, float64 right, float64 column_scale",
        "U y",
        "store(y, (widen(x) - left * right) * row_scale * column_scale)",
    ),
    "add_product": ("float64 x, float64 y", "T total", "store(total, widen(total) + x * y)"),
    "symmetric": (
        "T upper, T lower, float64 shift, int64 order",
        "U whole",
        """const long long row = i / order, column = i % order;
        whole = row == column ? upper + shift : row < column ? upper : lower""",
    ),
    "mirror_in_place": (
        "int64 order",
        "raw T whole",
        """const long long row = i / order, column = i % order;
        if (row > column) whole[i] = whole[column * order + row]""",
    ),
}


@cache
def kernel(name: str) -> Any:
    """Return one of `_KERNELS`."""
    import cupy

    return cupy.ElementwiseKernel(*_KERNELS[name], name, preamble=_CONVERSIONS)


def lies_by_columns(x: Any) -> bool:
    """Tell whether x is a matrix whose columns' entries are nearer in memory than its rows' are.

    An elementwise kernel goes row by row, so it should then be given the transpose.
    """
    if x.ndim != 2:
        return False
    down, across = map(abs, x.strides)
    return bool(down < across or (down == across and x.shape[0] > x.shape[1]))


@cache
def fused(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``formula(xp, *arrays)`` as one kernel."""
    import cupy

    compiled = cupy.fuse(kernel_name=formula.__name__)(lambda *arrays: formula(cupy, *arrays))
    return lambda xp, *arrays: compiled(*arrays)
