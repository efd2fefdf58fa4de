"""What the CPU's and CUDA's fused block steps have in common.

A direction p is kept in augmented form, ``[N p; p; Lᵀp]``, in which H is the diagonal
``metric = [1; alpha; -signs]``. The state is ``[residual; offset; 0]`` less the metric times the
moves so far, and the descent is read from it a block at a time. One loop then updates all.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..interface.arrays import Array, Host
from ..interface.operator import Operator
from ..interface.steps import Blocks, Move, Quadratic


class AugmentedStepper(ABC):
    """A `Stepper`, but for the loop over the steps."""

    def __init__(
        self, matrix: Operator, quadratic: Quadratic, alpha: float, momentum: bool
    ) -> None:
        self.quadratic, self.alpha, self.momentum = quadratic, alpha, momentum
        self.space, self.shape = matrix.space, matrix.shape
        rows, size = matrix.shape
        self.metric = self.space.asarray(
            np.concatenate([np.ones(rows), np.full(size, alpha), -quadratic.signs])
        )
        #: The last direction, and in rows its curvature, squared drift and recent decrease.
        self.direction, self.memory = self.space.zeros(0, 0), self.space.zeros(3, 0)

    def load(self, blocks: Blocks) -> None:
        self.blocks = blocks

    def keep(self, targets: Host) -> None:
        if self.memory.shape[1]:
            self.direction = self.space.take(self.direction, targets, axis=1)
            self.memory = self.space.take(self.memory, targets, axis=1)

    def run(self, order: Host, offset: Array, residual: Array) -> Move:
        space, (rows, size), k = self.space, self.shape, offset.shape[1]
        state = space.xp.concat([residual, offset, space.zeros(len(self.quadratic.signs), k)])
        if self.memory.shape[1] != k:
            self.direction, self.memory = space.zeros(*state.shape), space.zeros(3, k)
        delta, last_descent, decrease = self._steps(order, state)
        product, low = residual - state[:rows, :], state[rows + size :, :]
        squares = space.dots(
            [(product, product), (delta, delta), (self.metric[rows + size :][:, None] * low, low)]
        )
        curvature = squares[0, :] + self.alpha * squares[1, :] + squares[2, :]
        # The objective fell by decrease / 2 = slope - curvature / 2. Unlike a product with
        # the residual, this gives the slope without cancellation.
        return Move(delta, product, 0.5 * (decrease + curvature), last_descent)

    @abstractmethod
    def _steps(self, order: Host, state: Array) -> tuple[Array, Array, Array]:
        """Update the state; return the net move, the last descents and twice the decrease."""
