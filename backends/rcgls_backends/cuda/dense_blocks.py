"""Products with blocks of a dense matrix's columns, in cuBLAS or else in `dense.cu`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..interface.arrays import Array, Host, scaled
from . import blas
from .elementwise import lies_by_columns
from .runtime import WARP, Kernel
from .space import CudaSpace

#: The targets that `dense_product` serves with one read of the matrix: its TILE.
TILE = 8
#: The terms of one sum that a warp takes, and that a thread takes.
_WARP_CHUNK, _THREAD_CHUNK = 2048, 64


class DenseBlocks:
    """Block i has the columns ``indices[bounds[i] : bounds[i + 1]]``. Those places are its slots.

    Operands are packed float64 arrays. A short one has a row for each slot, and a long one begins
    with a row for each of the matrix's. With `use_blas`, a block of neighbouring columns is
    multiplied by cuBLAS, in the array's own float type.
    """

    def __init__(
        self, space: CudaSpace, array: Any, use_blas: bool, indices: Host, bounds: Host
    ) -> None:
        self.space, self.array, self.rows = space, array, array.shape[0]
        self.indices, self.bounds = indices, bounds.tolist()
        self.device_indices = space.asarray(indices, np.int64)
        gaps_before = np.append(0, np.cumsum(np.diff(indices) != 1))
        is_run = gaps_before[bounds[1:] - 1] == gaps_before[bounds[:-1]]
        self._goes_to_blas = is_run & use_blas

    def slots(self, block: int) -> slice:
        return slice(self.bounds[block], self.bounds[block + 1])

    def add_product(self, block: int, row_scale: Array | None, short: Array, long: Any) -> None:
        """Add ``row_scale * (columns @ short[slots])`` to the long operand."""
        if self._goes_to_blas[block]:
            x, out = short[self.slots(block)], long[: self.rows]
            self._add_by_blas(self._columns(block), x, out, row_scale)
        else:
            self._launch(block, row_scale, short, long, transposed=False)

    def add_transposed_product(
        self, block: int, row_scale: Array | None, long: Array, short: Any
    ) -> None:
        """Add ``columnsᵀ (row_scale * long)`` to the block's slots of the short operand."""
        if self._goes_to_blas[block]:
            x, out = scaled(row_scale, long[: self.rows]), short[self.slots(block)]
            self._add_by_blas(self._columns(block).T, x, out, None)
        else:
            self._launch(block, row_scale, long, short, transposed=True)

    def matmul(self, x: Array, transposed: bool, squared: bool = False) -> Array:
        """Return the product with block 0 or its transpose, or with the squares of its entries."""
        out = self.space.zeros(self.bounds[1] if transposed else self.rows, x.shape[1])
        self._launch(0, None, self.space.packed(x), out, transposed=transposed, squared=squared)
        return out

    def _columns(self, block: int) -> Any:
        slots = self.slots(block)
        return self.array[:, self.indices[slots.start] : self.indices[slots.stop - 1] + 1]

    def _add_by_blas(self, a: Any, x: Array, out: Any, scale: Array | None) -> None:
        if a.dtype == out.dtype and scale is None:
            blas.gemm(a, x, out, beta=1.0)
        else:
            out += scaled(scale, self.space.matmul(a, self.space.cast(x, a.dtype)))

    def _launch(
        self,
        block: int,
        row_scale: Array | None,
        x: Array,
        out: Array,
        transposed: bool,
        squared: bool = False,
    ) -> None:
        array, slots, targets = self.array, self.slots(block), x.shape[1]
        count = slots.stop - slots.start
        outputs, terms = (count, self.rows) if transposed else (self.rows, count)
        # A warp shares a sum whose terms are neighbours in memory.
        by_warps = transposed == lies_by_columns(array)
        team, chunk = (WARP, _WARP_CHUNK) if by_warps else (1, _THREAD_CHUNK)
        tile = 1 if targets == 1 else TILE
        kernel = Kernel("dense_product", array.dtype, not transposed, by_warps, tile)
        matrix = (array, *strides_in_entries(array), self.rows, chunk)
        columns = (self.device_indices, slots.start, count)
        operands = (*self.space.weights(row_scale), int(squared), x, targets, out)
        kernel(team * outputs * math.ceil(terms / chunk), *matrix, *columns, *operands)


def strides_in_entries(array: Any) -> tuple[int, int]:
    return array.strides[0] // array.itemsize, array.strides[1] // array.itemsize
