"""A Gram matrix from float16 inputs, which is accurate enough to precondition.

Float16 keeps as many bits as TF32, runs twice as fast, and is all that a T4's tensor cores take.
Its range is short, so each column of a block is scaled by its own largest entry.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ..interface.arrays import spans
from . import blas

#: With fewer columns, converting a block takes longer than the tensor cores save.
LEAST_COLUMNS = 1024
#: The first compute capability with tensor cores.
LEAST_CAPABILITY = 70
#: Each column's largest entry is scaled to this, a quarter of float16's largest number.
_PEAK = 2.0**14
#: The tensor cores run at their full rate only on dimensions that are multiples of this.
_ALIGNMENT = 8
#: cuBLAS has no symmetric product for them, so the upper triangle is covered by this many panels.
_PANELS = 8


def add_gram(rows: Any, total: Any) -> None:
    """Add about ``rowsᵀ rows`` to the upper triangle of a Fortran-ordered float32 total."""
    import cupy

    height, size = rows.shape
    find_unit, narrow, add_product = _kernels()
    unit = find_unit(rows, axis=0)
    padded = cupy.empty((height, _aligned(size)), np.float16)
    half = narrow(rows, unit, padded[:, :size])
    for panel in spans(size, _aligned(-(-size // _PANELS))):
        above = slice(0, panel.stop)
        product = cupy.empty((panel.stop - panel.start, _aligned(panel.stop)), np.float32)[:, above]
        blas.gemm(half[:, panel].T, half[:, above], product)
        add_product(product, unit[panel, None], unit[above], total.T[panel, above])


def _aligned(length: int) -> int:
    return -(-length // _ALIGNMENT) * _ALIGNMENT


@cache
def _kernels() -> tuple[Any, Any, Any]:
    import cupy

    find_unit = cupy.ReductionKernel(
        "float32 x", "float32 unit", "abs(x)", "max(a, b)", f"unit = a / {_PEAK}f", "0", "find_unit"
    )
    narrow = cupy.ElementwiseKernel(
        "float32 x, float32 unit", "float16 y", "y = unit > 0 ? x / unit : 0.0f", "to_float16"
    )
    add_product = cupy.ElementwiseKernel(
        "float32 product, float32 left, float32 right",
        "float32 total",
        "total += product * left * right",
        "add_unscaled",
    )
    return find_unit, narrow, add_product
