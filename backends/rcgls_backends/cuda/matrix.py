"""What dense and sparse CUDA matrices share: everything but the product with a block."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..array_api.block import ColumnBlock
from ..array_api.steps import Stepper
from ..protocol import (
    DRIFT_LIMIT,
    FADE,
    NEGLIGIBLE_FALL,
    Array,
    Blocks,
    Host,
    Matrix,
    Quadratic,
    Traits,
)
from .runtime import VECTOR_BLOCKS, Kernel
from .space import CudaSpace

#: ``product(block, add, scale, step, square, x, out)`` launches one kernel on a loaded block.
#: With `add` it adds ``scale * (columns @ x[slots])`` to out, and otherwise it adds
#: ``columnsᵀ (scale * x)`` to ``out[slots]``.
Product = Callable[[int, bool, Array, int, int, Array, Array], None]

#: Entries that keep one multiprocessor busy for longer than a launch takes.
_ENTRIES_A_PROCESSOR = 16_384
#: Rows of `sums` in `steps.cu`.
_LAST, _FALL, _FIELDS = 3, 6, 7


class CudaMatrix(Matrix):
    """A matrix on a GPU."""

    space: CudaSpace

    @abstractmethod
    def load(self, indices: Host, bounds: Host) -> Product:
        """Upload blocks of columns, all at once."""

    def _traits(self) -> Traits:
        """Choose blocks that fill the device, but keep 16 or more, or epochs would grow."""
        size = self.shape[1]
        fill = _ENTRIES_A_PROCESSOR * self.space.device.attributes["MultiProcessorCount"]
        wanted = max(512, fill * size // max(self.entries, 1))
        return Traits(flops_per_entry=200.0, block_size=max(min(wanted, size // 16), min(size, 32)))

    def apply(
        self, product: Product, count: int, add: bool, x: Array, square: bool = False
    ) -> Array:
        """Return the product with block 0, of `count` columns, or with its transpose."""
        out = self.space.zeros(self.shape[0] if add else count, x.shape[1])
        product(0, add, *self.space.weights(None), int(square), self.space.packed(x), out)
        return out

    def _load_one(self, indices: Host) -> Product:
        return self.load(indices, np.array([0, len(indices)]))

    @cached_property
    def _whole(self) -> Product:
        return self._load_one(np.arange(self.shape[1]))

    def _product(self, v: Array, square: bool) -> Array:
        """Multiply through whichever of this matrix and its transpose is stored by columns."""
        stored = self if self.by_columns else self.T
        assert isinstance(stored, CudaMatrix)
        return stored.apply(stored._whole, stored.shape[1], self.by_columns, v, square)

    def matmul(self, v: Array) -> Array:
        return self._product(v, square=False)

    def column_squares(self, weights: Array | None) -> Array:
        assert isinstance(self.T, CudaMatrix)
        weights = self.space.zeros(self.shape[0]) + 1.0 if weights is None else weights
        return self.T._product(weights[:, None], square=True)[:, 0]

    def columns(self, indices: Host) -> Matrix:
        product, count = self._load_one(indices), len(indices)
        return ColumnBlock(
            self,
            (self.shape[0], count),
            lambda w: self.apply(product, count, True, w),
            lambda r: self.apply(product, count, False, r),
        )

    def stepper(self, quadratic: Quadratic, momentum: bool) -> Stepper:
        return CudaStepper(self, quadratic, momentum)


class CudaStepper(Stepper):
    """Five launches a step, six with momentum; no wait, upload or allocation."""

    matrix: CudaMatrix
    space: CudaSpace

    def load(self, blocks: Blocks) -> None:
        import cupy

        self.bounds: list[int] = blocks.bounds.tolist()
        self.product = self.matrix.load(blocks.indices, blocks.bounds)
        self.uploaded = (
            cupy.asarray(blocks.indices, dtype=np.int64),
            self.space.asarray(blocks.gains),
        )

    def _steps(self, order: Host, state: Array) -> tuple[Array, Array, Array, Array]:
        space, quadratic, metric, product = self.space, self.quadratic, self.metric, self.product
        (rows, size), (length, k) = self.matrix.shape, state.shape
        weigh, cross, conjugate, advance = (
            Kernel(f"step_{name}") for name in ("weigh", "cross", "conjugate", "advance")
        )
        state = space.packed(state)
        direction = self.direction = space.packed(self.direction)
        delta, seen, p = space.zeros(size, k), space.zeros(size, k), space.zeros(length, k)
        w, sums = space.zeros(self.bounds[-1], k), space.zeros(len(order) + 1, _FIELDS, k)
        sums[0, _LAST:_FALL, :] = self.memory
        row_scale, rank = space.weights(quadratic.row_scale), len(quadratic.signs)
        low_rank = space.packed(quadratic.low_rank) if rank else space.one
        system = (*space.weights(quadratic.column_scale), low_rank, rank, rows, rows + size)
        shape = (length, rows, rows + size, DRIFT_LIMIT, NEGLIGIBLE_FALL * self.momentum, FADE)
        grid = {"targets": k, "most": VECTOR_BLOCKS}
        for step, block in enumerate(order.tolist()):
            first, count = self.bounds[block], self.bounds[block + 1] - self.bounds[block]
            scalars = (sums, step, k)
            product(block, False, *row_scale, 0, state, w)
            weigh(count, *self.uploaded, first, count, *system, state, w, seen, p, *scalars, **grid)
            product(block, True, *row_scale, 0, w, p)
            if self.momentum:
                cross(length, metric, length, p, direction, *scalars, **grid)
            conjugate(length, metric, length, p, direction, *scalars, **grid)
            advance(length, metric, *shape, direction, state, delta, *scalars, **grid)
        self.memory = sums[-1, _LAST:_FALL, :]
        return state, delta, seen, sums[-1, _FALL, :]
