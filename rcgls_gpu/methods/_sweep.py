"""``sweep``: the paper's step, proposing the net move of one shuffled pass of block steps.

A pass yields its move and that move's image together, so conjugating it to the last few
passes costs no further product with A.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rcgls_backends.protocol import Array, Host, Quadratic

from .._problem import Point, Problem
from .._step import Step
from ._base import ResidualMethod
from ._pins import find_pins

#: The passes that are remembered. Each costs two reads of an image, so over rows this short,
#: single coordinates make do with a few until a long run shows that slow eigenvectors hold it back.
_MEMORY, _FEW, _SHORT_ROW, _LONG_RUN = 8, 2, 64, 24
#: Single steps see this share of the pins, so that no column's norm cancels entirely.
_GRIP = 0.999
_FLOOR = 1e3


class Sweep(ResidualMethod):
    """Stores the last few moves and their images, and any pins."""

    # The gradients are seen during the pass, before its gain and the conjugation's.
    optimism = 0.7

    def __init__(
        self, problem: Problem, start: Array | None, block_size: int, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, start)
        self.pins = find_pins(problem, block_size, rng)
        #: The B that is swept, and the map from the problem's residuals to that B's.
        self.view = problem.side.view
        self.rotate: Callable[[Array], Array] | None = None
        if not problem.primal and block_size == 1 and self.pins is None:
            self._shorten(start is None)
        matrix = self.view.matrix
        frugal = block_size == 1 and matrix.entries < _SHORT_ROW * matrix.shape[0]
        self.rng, self.step = rng, Step(problem, _FEW if frugal else _MEMORY)
        self.passes = 0
        #: The squared size of the numbers that the residual has been through.
        self.energy = self.space.dot(self.residual, self.residual)
        quadratic = self._quadratic(block_size)
        self.sweeper = matrix.sweeper(quadratic, block_size, int(rng.integers(2**62)))

    def _shorten(self, at_zero: bool) -> None:
        """Sweep a shorter B with the same Hessian, if there is one. Checks read the true B."""
        found, shares = self.view.matrix.shortened(), self.problem.side.data.shares
        if found is None:
            return
        matrix, self.rotate = found
        self.problem.count(0.0 if shares is None else 0.5)
        mean = None if shares is None else matrix.matmul(shares)[:, 0]
        self.view = replace(self.view, matrix=matrix, left=mean)
        self._adopt(self.residual, at_zero)

    def _adopt(self, residual: Array, is_zero: bool = False) -> None:
        if self.rotate is None:
            self.residual = residual
        elif is_zero:
            self.residual = self.space.zeros(self.view.matrix.shape[0], residual.shape[1])
        else:
            self.problem.count(0.5)
            self.residual = self.rotate(residual)

    def _quadratic(self, block_size: int) -> Quadratic:
        problem, xp = self.problem, self.space.xp
        if self.pins is None or block_size > 1:
            return problem.quadratic(self.pins and self.pins.pulls)
        # A block's step is searched for, but a single one is as long as its gain says.
        pulls = _GRIP**0.5 * self.pins.pulls
        left = 1.0 - problem.gains * xp.sum(pulls**2, axis=1)
        return replace(problem.quadratic(pulls), gains=self.space.ratio(problem.gains, left))

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        problem, space, pins = self.problem, self.space, self.pins
        offset = self.view.T.centre(problem.bias(self.z), self.residual)
        if pins is not None:
            # The exact step along the pins is part of the proposal.
            along = space.weigh(pins.directions, problem.bias(self.z))
            along = along + space.weigh(pins.images, self.residual)
            offset = offset - space.combine(pins.pulls, along)
        delta, image, slope, self.seen, epochs = self.sweeper(offset, self.residual, self.rng)
        image = self.view.centre(image, delta)
        if pins is not None:
            slope = slope + space.dot(along, along)
            along = along - space.weigh(pins.pulls, delta)
            delta = delta + space.combine(pins.directions, along)
            image = image + space.combine(pins.images, along)
        # Near the rounding floor the gradient is no longer orthogonal to the old moves, and
        # conjugating would overshoot more at every pass.
        self.step.forget(slope <= (_FLOOR * space.eps) ** 2 * self.energy)
        self.passes += 1
        if self.passes == _LONG_RUN:
            self.step.memory = _MEMORY
        direction = self.step.along(delta, image)
        self.energy = self.energy + space.ratio(slope**2, direction.curvature)
        self.z, self.residual = self.step.search(direction, slope, self.z, self.residual)
        problem.count(epochs)
        return 1, 1.0

    def resume(self, point: Point) -> None:
        self.z = point.z
        self._adopt(point.residual)
        # After a far-off start, the fresh residual is much more accurate than the old moves.
        energy = point.residual_squares + self.problem.b_squares * float(self.problem.primal)
        # So it is if they were made on a copy that was rounded to float32.
        rounded = self.rotate is not None and self.view.matrix.dtype != self.space.dtype
        stale = self.energy > (0.0 if rounded else 1e6) * energy
        self.step.forget(stale)
        self.energy = self.space.xp.where(stale, energy, self.energy)

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.step.keep(targets)
        self.energy = self.space.take(self.energy, targets)
