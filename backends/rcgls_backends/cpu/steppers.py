"""Block steps through the compiled kernels, one target to a thread."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..array_api.augmented import AugmentedStepper
from ..interface.arrays import Array, Host, spans
from ..interface.operator import Operator
from ..interface.steps import (
    DRIFT_LIMIT,
    FADE,
    NEGLIGIBLE_DECREASE,
    Blocks,
    Quadratic,
    Sweeper,
    sweep_of_steps,
)
from . import kernels, threads
from .lines import Lines

#: Entries that one kernel call may touch, so that Ctrl-C is seen within a moment.
_CALL_WORK = 100_000_000
#: What `Momentum`, in steps.h, takes.
_LIMITS = np.array([DRIFT_LIMIT, NEGLIGIBLE_DECREASE, FADE])


class CompiledStepper(AugmentedStepper):
    """Runs steps.cpp on lines that are the matrix's columns or, dense only, its rows."""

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
            self.metric,
        )

    def load(self, blocks: Blocks) -> None:
        indices, bounds = (np.ascontiguousarray(x, np.int64) for x in blocks[:2])
        super().load(Blocks(indices, bounds, np.ascontiguousarray(blocks.scales, np.float64)))

    def _steps(self, order: Host, state: Array) -> tuple[Array, Array, Array]:
        size, k = self.shape[1], state.shape[1]
        delta, last_descent, decrease = np.zeros((size, k)), np.zeros((size, k)), np.zeros(k)
        arrays: Any = (state, delta, last_descent, self.direction, self.memory)

        def task(part: Host, target: int) -> None:
            vectors = [np.ascontiguousarray(array[:, target]) for array in arrays]
            problem = self.lines.store, *self.system, *self.blocks
            decrease[target] += self._kernel(*problem, part, *vectors, _LIMITS)
            for array, vector in zip(arrays, vectors, strict=True):
                array[:, target] = vector

        block_size = int(self.blocks.bounds[order[0] + 1] - self.blocks.bounds[order[0]])
        step_work = 1 + self._fixed_work() + block_size * self.lines.entries // size
        for span in spans(len(order), max(1, _CALL_WORK // step_work)):
            threads.run(partial(task, order[span]), range(k), self.lines.workers)
        return delta, last_descent, decrease

    def _fixed_work(self) -> int:
        """Return the entries that a step touches apart from its block's."""
        return self.metric.shape[0] if self.momentum or not self.lines.sparse else 0

    def _kernel(self, *arguments: Any) -> float:
        """Step on one target, and return twice the objective's decrease."""
        return float(kernels.native.steps(*arguments, self.by_rows, self.momentum))


class LazyStepper(CompiledStepper):
    """Runs lazy_steps.cpp: the same iterates, at the cost of each block's nonzeros."""

    def __init__(self, matrix: Operator, quadratic: Quadratic, alpha: float, lines: Lines) -> None:
        super().__init__(matrix, quadratic, alpha, True, lines)
        diagonal = np.asarray(quadratic.diagonal) + alpha
        self.sizes = np.concatenate([np.ones(lines.length), diagonal, np.abs(quadratic.signs)])

    def _fixed_work(self) -> int:
        return 0

    def _kernel(self, *arguments: Any) -> float:
        return float(kernels.native.lazy_steps(*arguments, self.sizes))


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
