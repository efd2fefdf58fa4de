"""The paper's block steps on a dense matrix, with their vector work in `steps.cu`."""

from __future__ import annotations

from collections.abc import Callable

from ..array_api.augmented import AugmentedStepper
from ..interface.arrays import Array, Host
from ..interface.operator import Operator
from ..interface.steps import DRIFT_LIMIT, FADE, NEGLIGIBLE_DECREASE, Blocks, Quadratic
from .dense_blocks import DenseBlocks
from .runtime import VECTOR_BLOCKS, Kernel
from .space import CudaSpace

#: The rows of `sums` in `steps.cu` that one run leaves to the next, its DECREASE and its FIELDS.
_MEMORY, _DECREASE, _FIELDS = slice(3, 6), 6, 7


class DenseStepper(AugmentedStepper):
    """A step takes two products and three launches, or four with momentum. It never waits."""

    space: CudaSpace

    def __init__(
        self,
        matrix: Operator,
        upload: Callable[[Host, Host], DenseBlocks],
        quadratic: Quadratic,
        alpha: float,
        momentum: bool,
    ) -> None:
        super().__init__(matrix, quadratic, alpha, momentum)
        self._upload = upload

    def load(self, blocks: Blocks) -> None:
        self._blocks = self._upload(blocks.indices, blocks.bounds)
        self._scales = self.space.asarray(blocks.scales)

    def _steps(self, order: Host, state: Array) -> tuple[Array, Array, Array]:
        space, quadratic, metric, blocks = self.space, self.quadratic, self.metric, self._blocks
        (rows, size), (length, k) = self.shape, state.shape
        propose, cross = Kernel("step_propose"), Kernel("step_cross")
        conjugate, advance = Kernel("step_conjugate"), Kernel("step_advance")

        direction = self.direction = space.packed(self.direction)
        delta, last_descent = space.zeros(size, k), space.zeros(size, k)
        # The proposal in augmented form, and its coefficients on the blocks' columns.
        p, w = space.zeros(length, k), space.zeros(blocks.bounds[-1], k)
        sums = space.scalars(len(order) + 1, _FIELDS, k)
        sums[0, _MEMORY, :] = self.memory

        row_scale = None if quadratic.row_scale is None else space.packed(quadratic.row_scale)
        rank, tail = len(quadratic.signs), rows + size
        low_rank = space.packed(quadratic.low_rank) if rank else space.one
        system = (*space.weights(quadratic.column_scale), low_rank, rank, rows, tail)
        guard = (DRIFT_LIMIT, NEGLIGIBLE_DECREASE if self.momentum else 0.0, FADE)
        grid = {"targets": k, "most": VECTOR_BLOCKS}

        for step, block in enumerate(order.tolist()):
            slots, scalars = blocks.slots(block), (sums, step, k)
            count = slots.stop - slots.start
            columns = (blocks.device_indices, self._scales, slots.start, count)
            blocks.add_transposed_product(block, row_scale, state, w)  # Nᵀr
            propose(count, *columns, *system, state, w, last_descent, p, *scalars, **grid)
            blocks.add_product(block, row_scale, w, p)  # Nw
            if self.momentum:
                cross(length, metric, length, p, direction, *scalars, **grid)
            conjugate(length, metric, length, p, direction, *scalars, **grid)
            vectors = (direction, state, delta)
            advance(length, metric, length, rows, tail, *guard, *vectors, *scalars, **grid)
        self.memory = sums[-1, _MEMORY, :]
        return delta, last_descent, sums[-1, _DECREASE, :]
