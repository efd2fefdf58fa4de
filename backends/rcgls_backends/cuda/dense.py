"""A CuPy array with any strides, read in place."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..array_api.block import ColumnBlock
from ..array_api.matrix import DenseMatrix, is_run
from ..interface.arrays import FLOAT32_ROUNDOFF, Array, Host, spans
from ..interface.operator import Operator
from ..interface.space import Pair
from ..interface.steps import Quadratic, Sweeper, SweepSearch, sweep_of_steps
from . import blas, elementwise
from .matrix import CudaMatrix, Product, device_rates
from .runtime import BLOCK, Kernel
from .search import sweep_search
from .space import CudaSpace
from .sweeps import DenseSweeper

#: The terms of one sum that a block of threads takes, that a warp takes, and that a thread takes.
_BLOCK_CHUNK, _WARP_CHUNK, _THREAD_CHUNK = 512, 2048, 64
#: The targets that `dense_product` serves with one read of the matrix: TILE in `dense.cu`.
_TILE = 8
#: The most targets of `dense_tiled`, and its OUTPUTS. With more targets, the arithmetic outweighs
#: the cost of widening the matrix for cuBLAS.
_TILED_TARGETS, _TILED_ROWS = 48, 128
#: A matrix is widened in at least this many parts, so that the copies take little memory.
_WIDENED_PARTS = 8


class CudaDense(CudaMatrix):
    """Contiguous columns go to cuBLAS, and the rest to `dense.cu`.

    So does a float32 array, whose products are summed in float64, unless it is `narrow`.
    """

    name = "cuda (dense)"
    contiguous_blocks = True

    def __init__(self, array: Any, space: CudaSpace, narrow: bool = False) -> None:
        self.array, self.space, self.dtype, self.narrow = array, space, array.dtype, narrow
        self.shape, self.entries = array.shape, array.size
        self.by_columns = abs(array.strides[0]) < abs(array.strides[1]) or (
            array.strides[0] == array.strides[1] and array.shape[0] > array.shape[1]
        )
        self.rates = device_rates(space, self.shape[1], self.entries, array.itemsize)
        self.roundoff = FLOAT32_ROUNDOFF if narrow else self.roundoff
        self._blas = blas.layout(array) is not None and (narrow or array.dtype == space.dtype)

    @cached_property
    def T(self) -> CudaDense:
        other = CudaDense(self.array.T, self.space, self.narrow)
        other.by_columns = not self.by_columns
        return other

    def in_float32(self, keep_rows: bool) -> Operator:
        usable = self.dtype == np.float32 and blas.layout(self.array) is not None
        return CudaDense(self.array, self.space, narrow=True) if usable else self

    def matmul(self, v: Array) -> Array:
        space, targets = self.space, v.shape[1]
        if self._blas:
            return space.cast(space.matmul(self.array, space.cast(v, self.dtype)), space.dtype)
        if targets <= _TILE:
            return super().matmul(v)
        if targets <= _TILED_TARGETS and self.dtype == np.float32:
            return self._tiled_product(v)
        return self._widened_product(v)

    def _tiled_product(self, v: Array) -> Array:
        array, (rows, size), targets = self.array, self.shape, v.shape[1]
        out, strides = self.space.zeros(rows, targets), [s // array.itemsize for s in array.strides]
        blocks = math.ceil(rows / _TILED_ROWS) * math.ceil(size / _BLOCK_CHUNK)
        matrix = (array, *strides, int(self.by_columns), rows, size, _BLOCK_CHUNK)
        Kernel("dense_tiled")(BLOCK * blocks, *matrix, self.space.packed(v), targets, out)
        return out

    def _widened_product(self, v: Array) -> Array:
        """Multiply in cuBLAS, by float64 copies of a few lines at a time."""
        space, (rows, size) = self.space, self.shape
        total = space.zeros(rows, v.shape[1])
        entries = min(space.block_entries, self.entries // _WIDENED_PARTS)
        if rows < size:
            for span in spans(size, max(1, entries // rows)):
                blas.gemm(space.cast(self.array[:, span], space.dtype), v[span], total, beta=1.0)
        else:
            for span in spans(rows, max(1, entries // size)):
                blas.gemm(space.cast(self.array[span], space.dtype), v, total[span])
        return total

    def dense_rows(self, span: slice) -> Array:
        rows: Array = self.array[span, :]
        return rows

    def adjusted_rows(self, span: slice, down: Pair, across: Pair, dtype: Any) -> Array:
        block, flip = self.array[span, :], elementwise.lies_by_columns(self.array)
        if flip:
            block, down, across = block.T, across, down
        out: Array = self.space.cupy.empty(block.shape, dtype)
        elementwise.kernel("centre_and_scale")(block, *(x[:, None] for x in down), *across, out)
        return out.T if flip else out

    def submatrix(self, indices: Host) -> Array:
        return DenseMatrix(self.array, self.space, self.by_columns).submatrix(indices)

    def columns(self, indices: Host) -> Operator:
        if is_run(indices):
            return CudaDense(self.array[:, indices[0] : indices[-1] + 1], self.space, self.narrow)
        product, count = self._load_one(indices), len(indices)
        return ColumnBlock(
            self,
            (self.shape[0], count),
            lambda w: self.apply(product, count, True, w),
            lambda r: self.apply(product, count, False, r),
        )

    def load(self, indices: Host, bounds: Host) -> Product:
        space, array, by_columns, rows = self.space, self.array, self.by_columns, self.shape[0]
        index, edges = space.asarray(indices, np.int64), bounds.tolist()
        matrix = (array, *(step // array.itemsize for step in array.strides), rows)
        breaks = np.append(0, np.cumsum(np.diff(indices) != 1))
        runs = (breaks[bounds[1:] - 1] == breaks[bounds[:-1]]) & self._blas

        def product(
            block: int, add: bool, scale: Array, step: int, square: int, x: Array, out: Array
        ) -> None:
            first, count, k = edges[block], edges[block + 1] - edges[block], x.shape[1]
            if runs[block] and not square:
                columns, slots = array[:, indices[first] :][:, :count], slice(first, first + count)
                weights = scale[:, None] if step else None
                if add:
                    return _add_product(space, columns, x[slots], out[:rows], weights)
                operand = x[:rows] if weights is None else weights * x[:rows]
                return _add_product(space, columns.T, operand, out[slots], None)
            outputs, terms = (rows, count) if add else (count, rows)
            team, chunk = (32, _WARP_CHUNK) if add != by_columns else (1, _THREAD_CHUNK)
            kernel = Kernel("dense_product", array.dtype, add, team > 1, 1 if k == 1 else _TILE)
            operands = (index, first, count, scale, step, square, x, k, out)
            return kernel(team * outputs * -(-terms // chunk), *matrix, chunk, *operands)

        return product

    def sweep_search(
        self, deflation: tuple[Array, Array, Array] | None, alpha: float, targets: int
    ) -> SweepSearch | None:
        return sweep_search(self.space, self.shape, deflation, alpha, targets)

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        if self._blas:
            return DenseSweeper(self, self.array, quadratic, block_size, seed)
        diagonal = self.space.to_host(quadratic.diagonal)
        return sweep_of_steps(
            lambda alpha: self.stepper(quadratic, alpha, False), diagonal, block_size, True, seed
        )


def _add_product(space: CudaSpace, a: Any, x: Array, out: Any, weights: Array | None) -> None:
    """Add ``weights * (a @ x)`` to a float64 array, multiplying in a's float type."""
    if a.dtype == out.dtype and weights is None:
        blas.gemm(a, x, out, beta=1.0)
    else:
        product = blas.gemm(a, space.cast(x, a.dtype), space.cupy.empty(out.shape, a.dtype))
        out += product if weights is None else weights * product
