"""A CuPy array with any strides, read in place."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..array_api.block import ColumnBlock
from ..array_api.matrix import DenseMatrix, is_run
from ..interface.arrays import FLOAT32_ROUNDOFF, Array, Host, spans
from ..interface.caching import cached_property
from ..interface.operator import Operator
from ..interface.space import Pair
from ..interface.steps import Quadratic, Stepper, Sweeper, SweepSearch, sweep_of_steps
from . import blas, elementwise
from .dense_blocks import TILE, DenseBlocks, strides_in_entries
from .dense_steps import DenseStepper
from .elementwise import lies_by_columns
from .rates import device_rates
from .runtime import BLOCK, Kernel
from .search import sweep_search
from .space import CudaSpace
from .sweeps import DenseSweeper

#: The most targets of `dense_tiled`. With more, the arithmetic outweighs the cost of widening the
#: matrix for cuBLAS.
_TILED_TARGETS = 48
#: The rows that one of its blocks of threads takes, which is its OUTPUTS, and the terms of each.
_TILED_ROWS, _BLOCK_CHUNK = 128, 512
#: A matrix is widened in at least this many parts, so that the copies take little memory.
_WIDENED_PARTS = 8


class CudaDense(Operator):
    """Products are summed in float64: by cuBLAS where it can, and else by `dense.cu`.

    With `sums_in_float32`, cuBLAS multiplies a float32 array in its own type.
    """

    name = "cuda (dense)"
    space: CudaSpace
    contiguous_blocks = True

    def __init__(self, array: Any, space: CudaSpace, sums_in_float32: bool = False) -> None:
        self.array, self.space, self.dtype = array, space, array.dtype
        self.shape, self.entries = array.shape, array.size
        self.by_columns = lies_by_columns(array)
        self.rates = device_rates(space, self.shape[1], self.entries, array.itemsize)
        self.sums_in_float32 = sums_in_float32
        if sums_in_float32:
            self.roundoff = FLOAT32_ROUNDOFF
        sums_in_own_type = sums_in_float32 or array.dtype == space.dtype
        self._uses_blas = sums_in_own_type and blas.layout(array) is not None

    @cached_property
    def T(self) -> CudaDense:
        other = CudaDense(self.array.T, self.space, self.sums_in_float32)
        other.by_columns = not self.by_columns
        return other

    def in_float32(self, keep_rows: bool) -> Operator:
        if self.dtype == np.float32 and blas.layout(self.array) is not None:
            return CudaDense(self.array, self.space, sums_in_float32=True)
        return self

    def matmul(self, v: Array) -> Array:
        space, targets = self.space, v.shape[1]
        if self._uses_blas:
            return space.cast(space.matmul(self.array, space.cast(v, self.dtype)), space.dtype)
        if targets <= TILE:
            return self._kernel_product(v, squared=False)
        if targets <= _TILED_TARGETS and self.dtype == np.float32:
            return self._tiled_product(v)
        return self._widened_product(v)

    def _kernel_product(self, v: Array, squared: bool) -> Array:
        """Multiply through the matrix or its transpose, whichever has fewer columns to list."""
        if self.shape[1] <= self.shape[0]:
            return self._every_column.matmul(v, transposed=False, squared=squared)
        return self.T._every_column.matmul(v, transposed=True, squared=squared)

    def _tiled_product(self, v: Array) -> Array:
        array, (rows, size), targets = self.array, self.shape, v.shape[1]
        out, strides = self.space.zeros(rows, targets), strides_in_entries(array)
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
        block, flip = self.array[span, :], self.by_columns
        if flip:
            block, down, across = block.T, across, down
        out: Array = self.space.cupy.empty(block.shape, dtype)
        elementwise.kernel("centre_and_scale")(block, *(x[:, None] for x in down), *across, out)
        return out.T if flip else out

    def submatrix(self, indices: Host) -> Array:
        return DenseMatrix(self.array, self.space, self.by_columns).submatrix(indices)

    def column_squares(self, weights: Array | None) -> Array:
        weights = self.space.ones(self.shape[0]) if weights is None else weights
        return self.T._kernel_product(weights[:, None], squared=True)[:, 0]

    def columns(self, indices: Host) -> Operator:
        if is_run(indices):
            run = self.array[:, indices[0] : indices[-1] + 1]
            return CudaDense(run, self.space, self.sums_in_float32)
        block = self._blocks(indices, np.array([0, len(indices)]))
        return ColumnBlock(
            self,
            (self.shape[0], len(indices)),
            lambda w: block.matmul(w, transposed=False),
            lambda r: block.matmul(r, transposed=True),
        )

    def _blocks(self, indices: Host, bounds: Host) -> DenseBlocks:
        return DenseBlocks(self.space, self.array, self._uses_blas, indices, bounds)

    @cached_property
    def _every_column(self) -> DenseBlocks:
        return self._blocks(np.arange(self.shape[1]), np.array([0, self.shape[1]]))

    def stepper(self, quadratic: Quadratic, alpha: float, momentum: bool) -> Stepper:
        return DenseStepper(self, self._blocks, quadratic, alpha, momentum)

    def lazy_stepper(self, quadratic: Quadratic, alpha: float) -> Stepper:
        """A dense block touches every row, so Algorithm 2's iterates come quickest from these."""
        return self.stepper(quadratic, alpha, momentum=True)

    def sweep_search(
        self, deflation: tuple[Array, Array, Array] | None, alpha: float, targets: int
    ) -> SweepSearch | None:
        return sweep_search(self.space, self.shape, deflation, alpha, targets)

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        if self._uses_blas:
            return DenseSweeper(self.space, self.array, quadratic, block_size)
        diagonal = self.space.to_host(quadratic.diagonal)
        return sweep_of_steps(
            lambda alpha: self.stepper(quadratic, alpha, False), diagonal, block_size, True, seed
        )
