"""Block steps through the compiled kernels, one target to a thread."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..array_api.augmented import AugmentedStepper
from ..interface.arrays import Array, Host
from ..interface.operator import Operator
from ..interface.steps import Quadratic, Sweeper, sweep_of_steps
from . import threads
from .lines import Lines

#: Entries that one kernel call may touch, so that Ctrl-C is seen within a moment.
_CALL_WORK = 100_000_000


class CompiledStepper(AugmentedStepper):
    """Runs `kernels.steps` on lines that are the matrix's columns or, dense only, its rows."""

    def __init__(
        self, matrix: Operator, quadratic: Quadratic, alpha: float, momentum: bool, lines: Lines
    ) -> None:
        super().__init__(matrix, quadratic, alpha, momentum)
        self.lines, self.by_rows = lines, not (lines.sparse or matrix.by_columns)
        rows, size = matrix.shape
        self.system = (
            np.ones(rows) if quadratic.row_scale is None else quadratic.row_scale,
            np.ones(size) if quadratic.column_scale is None else quadratic.column_scale,
            np.ascontiguousarray(quadratic.low_rank),
        )

    def _steps(self, order: Host, state: Array) -> tuple[Array, Array, Array]:
        (rows, size), k = self.shape, state.shape[1]
        delta, last_descent, decrease = np.zeros((size, k)), np.zeros((size, k)), np.zeros(k)
        indices, bounds, scales = self.blocks
        blocks = (indices.astype(np.int64, copy=False).view(np.uint64), bounds, scales)
        width = int(bounds[order[0] + 1] - bounds[order[0]])
        batch = max(1, _CALL_WORK // (self._fixed_work() + width * self.lines.entries // size + 1))
        for start in range(0, len(order), batch):

            def task(target: int, part: Host = order[start : start + batch]) -> None:
                arrays: Any = (state, delta, last_descent, self.direction, self.memory)
                vectors = tuple(np.ascontiguousarray(array[:, target]) for array in arrays)
                decrease[target] += self._kernel(blocks, part, vectors, rows)
                for array, vector in zip(arrays, vectors, strict=True):
                    array[:, target] = vector

            threads.run(task, range(k), self.lines.workers)
        return delta, last_descent, decrease

    def _fixed_work(self) -> int:
        """Return the entries that a step touches apart from its block's."""
        return self.metric.shape[0] if self.momentum or not self.lines.sparse else 0

    def _kernel(self, blocks: Any, order: Host, vectors: Any, rows: int) -> float:
        from .kernels.steps import steps

        length = self.metric.shape[0]
        scratch = (np.zeros(length), np.empty(length), np.empty(rows, np.int64), np.empty(rows))
        system = (*self.system, self.metric)
        store = self.lines.store
        return steps(store, self.by_rows, system, blocks, order, self.momentum, vectors, scratch)


class LazyStepper(CompiledStepper):
    """Runs `kernels.lazy_steps`: the same iterates, at the cost of each block's nonzeros."""

    def __init__(self, matrix: Operator, quadratic: Quadratic, alpha: float, lines: Lines) -> None:
        super().__init__(matrix, quadratic, alpha, True, lines)
        diagonal = np.asarray(quadratic.diagonal) + alpha
        self.sizes = np.concatenate([np.ones(lines.length), diagonal, np.abs(quadratic.signs)])

    def _fixed_work(self) -> int:
        return 0

    def _kernel(self, blocks: Any, order: Host, vectors: Any, rows: int) -> float:
        from .kernels import lazy_steps as lazy

        state, delta, last_descent, direction, memory = vectors
        length = len(state)
        table = _aligned_zeros(length)
        table[:, lazy.BASE], table[:, lazy.Q] = state, direction
        table[:, lazy.METRIC], table[:, lazy.SIZE] = self.metric, self.sizes
        scratch = (last_descent, np.empty(length), *np.empty((2, length), np.int64))
        decrease = lazy.lazy_steps(
            self.lines.store, self.system, blocks, order, table, memory, scratch
        )
        state -= self.metric * table[:, lazy.H]
        delta += table[rows : rows + len(delta), lazy.H]
        direction[:] = table[:, lazy.Q]
        return decrease


def block_sweeper(
    matrix: Operator, lines: Lines, quadratic: Quadratic, block_size: int, seed: int
) -> Sweeper:
    """Return a sweep of block steps with no momentum, scaled by the diagonal."""
    return sweep_of_steps(
        lambda alpha: CompiledStepper(matrix, quadratic, alpha, False, lines),
        np.asarray(quadratic.diagonal),
        block_size,
        matrix.contiguous_blocks,
        seed,
    )


def _aligned_zeros(length: int) -> Host:
    """Return a ``(length, 8)`` table in which each row is one cache line."""
    buffer = np.zeros(8 * length + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + 8 * length].reshape(length, 8)
