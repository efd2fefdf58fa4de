"""What dense and sparse CUDA matrices share: everything but the product with a block."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..array_api.augmented import AugmentedStepper
from ..interface.arrays import Array, Host
from ..interface.operator import Operator, Rates
from ..interface.steps import DRIFT_LIMIT, FADE, NEGLIGIBLE_DECREASE, Blocks, Quadratic, Stepper
from .runtime import VECTOR_BLOCKS, Kernel
from .space import CudaSpace

#: ``product(block, add, scale, step, square, x, out)`` multiplies by a loaded block.
#: With `add` it adds ``scale * (columns @ x[slots])`` to out, and otherwise it adds
#: ``columnsᵀ (scale * x)`` to ``out[slots]``.
Product = Callable[[int, bool, Array, int, int, Array, Array], None]

#: Entries that keep one multiprocessor busy for longer than a launch takes.
_ENTRIES_A_PROCESSOR = 16_384
#: The seconds of an iteration's calls and its wait.
_ITERATION = 1.5e-4
#: Rows of `sums` in `steps.cu`.
_LAST, _DECREASE, _FIELDS = 3, 6, 7


def device_rates(space: CudaSpace, size: int, entries: int, bytes_an_entry: int) -> Rates:
    """Read the device's speeds. What it does not state is taken from a mid-range card."""
    known = space.attributes
    processors = known["MultiProcessorCount"]
    speedup = known["SingleToDoublePrecisionPerfRatio"]
    bandwidth = 250.0 * known.get("MemoryClockRate", 0) * known.get("GlobalMemoryBusWidth", 0)
    lanes = 64 if space.device.compute_capability in ("60", "70", "75", "80") else 128
    flops = 2e3 * processors * lanes * (known.get("ClockRate") or 1.5e6) / speedup
    entries_a_second = (bandwidth or 7e11) / (2 * bytes_an_entry)
    # Blocks should fill the device, but there must be 16 or more, or epochs would grow.
    wanted = max(512, _ENTRIES_A_PROCESSOR * processors * size // max(entries, 1))
    return Rates(
        flops_per_entry=flops / entries_a_second,
        block_size=max(min(wanted, size // 16), min(size, 32)),
        float32_speedup=speedup,
        overhead=_ITERATION * entries_a_second,
    )


class CudaMatrix(Operator):
    """A matrix on a GPU."""

    space: CudaSpace

    @property
    @abstractmethod
    def T(self) -> CudaMatrix: ...

    @abstractmethod
    def load(self, indices: Host, bounds: Host) -> Product:
        """Upload blocks of columns, all at once."""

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
        return stored.apply(stored._whole, stored.shape[1], self.by_columns, v, square)

    def matmul(self, v: Array) -> Array:
        return self._product(v, square=False)

    def column_squares(self, weights: Array | None) -> Array:
        weights = self.space.zeros(self.shape[0]) + 1.0 if weights is None else weights
        return self.T._product(weights[:, None], square=True)[:, 0]

    def stepper(self, quadratic: Quadratic, alpha: float, momentum: bool) -> Stepper:
        return CudaStepper(self, quadratic, alpha, momentum)


class CudaStepper(AugmentedStepper):
    """Two products and three launches a step, four with momentum; no wait or upload."""

    space: CudaSpace

    def __init__(
        self, matrix: CudaMatrix, quadratic: Quadratic, alpha: float, momentum: bool
    ) -> None:
        super().__init__(matrix, quadratic, alpha, momentum)
        self.matrix = matrix

    def load(self, blocks: Blocks) -> None:
        self.bounds: list[int] = blocks.bounds.tolist()
        self.product = self.matrix.load(blocks.indices, blocks.bounds)
        self.uploaded = (
            self.space.asarray(blocks.indices, np.int64),
            self.space.asarray(blocks.scales),
        )

    def _steps(self, order: Host, state: Array) -> tuple[Array, Array, Array]:
        space, quadratic, metric, product = self.space, self.quadratic, self.metric, self.product
        (rows, size), (length, k) = self.shape, state.shape
        weigh, cross, conjugate, advance = (
            Kernel(f"step_{name}") for name in ("weigh", "cross", "conjugate", "advance")
        )
        direction = self.direction = space.packed(self.direction)
        delta, last_descent, p = space.zeros(size, k), space.zeros(size, k), space.zeros(length, k)
        w, sums = space.zeros(self.bounds[-1], k), space.scalars(len(order) + 1, _FIELDS, k)
        sums[0, _LAST:_DECREASE, :] = self.memory
        row_scale, rank = space.weights(quadratic.row_scale), len(quadratic.signs)
        low_rank = space.packed(quadratic.low_rank) if rank else space.one
        system = (*space.weights(quadratic.column_scale), low_rank, rank, rows, rows + size)
        shape = (length, rows, rows + size, DRIFT_LIMIT, NEGLIGIBLE_DECREASE * self.momentum, FADE)
        grid = {"targets": k, "most": VECTOR_BLOCKS}
        for step, block in enumerate(order.tolist()):
            first, count = self.bounds[block], self.bounds[block + 1] - self.bounds[block]
            scalars, vectors = (sums, step, k), (state, w, last_descent, p)
            product(block, False, *row_scale, 0, state, w)
            weigh(count, *self.uploaded, first, count, *system, *vectors, *scalars, **grid)
            product(block, True, *row_scale, 0, w, p)
            if self.momentum:
                cross(length, metric, length, p, direction, *scalars, **grid)
            conjugate(length, metric, length, p, direction, *scalars, **grid)
            advance(length, metric, *shape, direction, state, delta, *scalars, **grid)
        self.memory = sums[-1, _LAST:_DECREASE, :]
        return delta, last_descent, sums[-1, _DECREASE, :]
