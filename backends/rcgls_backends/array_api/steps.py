"""Block steps in plain array operations: what every fused kernel must reproduce.

A direction p is kept in augmented form, ``[N p; p; Lᵀp]``, in which H is the diagonal
``metric = [1; alpha; -signs]``. The state is ``[residual; offset; 0]`` less the metric
times the moves so far, and the negative gradient is read from it a block at a time.
"""

from __future__ import annotations

import numpy as np

from ..protocol import (
    DRIFT_LIMIT,
    FADE,
    NEGLIGIBLE_FALL,
    Array,
    Blocks,
    Host,
    Matrix,
    Move,
    Quadratic,
)
from ..view import View


class Stepper:
    """Exact line searches along sketched gradients, conjugate to the last with `momentum`."""

    def __init__(self, matrix: Matrix, quadratic: Quadratic, momentum: bool) -> None:
        self.matrix, self.quadratic, self.momentum = matrix, quadratic, momentum
        self.space = matrix.space
        rows, size = matrix.shape
        self.metric = self.space.asarray(
            np.concatenate([np.ones(rows), np.full(size, quadratic.alpha), -quadratic.signs])
        )
        #: The last direction, and in rows its curvature, its squared drift and the recent fall.
        self.direction: Array = None
        self.memory: Array = None

    def load(self, blocks: Blocks) -> None:
        """Take the blocks that the next runs will name, all at once."""
        self.blocks = blocks

    def keep(self, targets: Host) -> None:
        """Drop every target but these."""
        if self.direction is not None:
            self.direction = self.space.take(self.direction, targets, axis=1)
            self.memory = self.space.take(self.memory, targets, axis=1)

    def run(self, order: Host, offset: Array, residual: Array) -> Move:
        """Take one step on each of the loaded blocks in `order`."""
        space, quadratic = self.space, self.quadratic
        (rows, size), k = self.matrix.shape, offset.shape[1]
        state = space.xp.concat([residual, offset, space.zeros(len(quadratic.signs), k)])
        if self.direction is None or self.direction.shape[1] != k:
            self.direction, self.memory = space.zeros(*state.shape), space.zeros(3, k)
        state, delta, seen, fall = self._steps(order, state)
        image = residual - state[:rows, :]
        curvature = space.dot(image, image) + quadratic.alpha * space.dot(delta, delta)
        if len(quadratic.signs):
            low = state[rows + size :, :]
            curvature = curvature + space.dot(self.metric[rows + size :][:, None] * low, low)
        # The objective fell by fall / 2 = slope - curvature / 2. Unlike a product with
        # the residual, this gives the slope without cancellation.
        return Move(delta, image, 0.5 * (fall + curvature), seen)

    def _steps(self, order: Host, state: Array) -> tuple[Array, Array, Array, Array]:
        """Return the new state, the net move, the gradients seen and twice the fall."""
        space, xp, quadratic = self.space, self.space.xp, self.quadratic
        (rows, size), k = self.matrix.shape, state.shape[1]
        view = View(self.matrix, quadratic.row_scale, quadratic.column_scale)
        metric = self.metric[:, None]
        delta, seen, fall = space.zeros(size, k), space.zeros(size, k), space.zeros(k)
        for number in order:
            span = slice(self.blocks.bounds[number], self.blocks.bounds[number + 1])
            indices = self.blocks.indices[span]
            block, low_rank = view.columns(indices), space.take(quadratic.low_rank, indices)
            gradient = block.T.matmul(state[:rows, :]) + space.take(state, rows + indices)
            if len(quadratic.signs):
                gradient = gradient + low_rank @ state[rows + size :, :]
            w = space.asarray(self.blocks.gains[span])[:, None] * gradient
            p = xp.concat([block.matmul(w), space.spread(w, indices, size), low_rank.T @ w])
            slope = space.dot(w, gradient)
            if self.momentum:
                p, curvature = self._conjugate(p, metric, slope)
            else:
                curvature = space.dot(metric * p, p)
            length = space.ratio(slope, curvature)
            state = state - length * (metric * p)
            delta = delta + length * p[rows : rows + size, :]
            seen = seen + space.spread(gradient - space.take(seen, indices), indices, size)
            fall = fall + length * slope
        return state, delta, seen, fall

    def _conjugate(self, p: Array, metric: Array, slope: Array) -> tuple[Array, Array]:
        """Return p made conjugate to the last direction, and its curvature (0 to skip it)."""
        space, xp = self.space, self.space.xp
        last, drift, recent = (self.memory[row, :] for row in range(3))
        tau = -space.ratio(space.dot(metric * p, self.direction), last)
        self.direction = p = p + tau * self.direction
        curvature = space.dot(metric * p, p)
        drift = 1.0 + drift * space.ratio(tau**2 * last, curvature)
        fall = xp.where(drift < DRIFT_LIMIT**2, space.ratio(slope**2, curvature), 0.0)
        curvature = xp.where(fall > NEGLIGIBLE_FALL * recent, curvature, 0.0)
        self.memory = xp.stack([curvature, drift, xp.maximum(fall, FADE * recent)])
        return p, curvature
