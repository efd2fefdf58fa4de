"""A CuPy array with any strides, read in place."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..protocol import Array, Host
from .matrix import CudaMatrix, Product
from .runtime import Kernel
from .space import CudaSpace

#: Terms of one sum that a warp takes, and that a thread takes.
_WARP_CHUNK, _THREAD_CHUNK = 2048, 64


class CudaDense(CudaMatrix):
    """Whole float64 products go to cuBLAS. Blocks, and float32, go to `dense.cu`."""

    name = "cuda (dense)"
    sparse = False

    def __init__(self, array: Array, space: CudaSpace, transposed: bool = False) -> None:
        self.array, self.space, self.dtype = array, space, array.dtype
        self.shape, self.entries = array.shape, array.size
        self.by_columns = transposed
        self.traits = self._traits()

    @cached_property
    def T(self) -> CudaDense:
        return CudaDense(self.array.T, self.space, not self.by_columns)

    def matmul(self, v: Array) -> Array:
        contiguous = self.array.flags.c_contiguous or self.array.flags.f_contiguous
        # CuPy would otherwise cast or copy the whole matrix at each call.
        return self.array @ v if contiguous and self.dtype == v.dtype else super().matmul(v)

    def dense_rows(self, start: int, stop: int) -> Array:
        return self.array[start:stop, :]

    def load(self, indices: Host, bounds: Host) -> Product:
        import cupy

        index, edges, rows = cupy.asarray(indices, dtype=np.int64), bounds.tolist(), self.shape[0]
        matrix = (self.array, *(step // self.array.itemsize for step in self.array.strides), rows)
        kernels = [
            Kernel("dense_product", self.dtype, add, add != self.by_columns)
            for add in (False, True)
        ]

        def product(
            block: int, add: bool, scale: Array, step: int, square: int, x: Array, out: Array
        ) -> None:
            first, count = edges[block], edges[block + 1] - edges[block]
            outputs, terms = (rows, count) if add else (count, rows)
            team, chunk = (32, _WARP_CHUNK) if add != self.by_columns else (1, _THREAD_CHUNK)
            operands = (index, first, count, scale, step, square, x, x.shape[1], out)
            kernels[add](team * outputs * -(-terms // chunk), *matrix, chunk, *operands)

        return product
