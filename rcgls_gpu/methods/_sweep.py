"""``sweep``: the paper's step, proposing the net move of one shuffled pass of block steps.

A pass yields its move and that move's image together, so conjugating it to the last few
passes costs no further product with A.

A few dominant eigenvectors throttle large blocks: every block has a large part along them,
which keeps its step short. They are found once and *pinned*. With ``UᵀHU = I``, the steps
run on ``H - HU(HU)ᵀ``, which is the same as keeping each conjugate to U.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgls_backends.protocol import Array, Host

from .._problem import Point, Problem
from .._step import Step
from ._base import ResidualMethod

MEMORY = 8
_PINS = 8
_ROUNDS = 3
_FLOOR = 1e3


class Pins(NamedTuple):
    """Directions U with ``UᵀHU = I``, and their images BU and HU."""

    directions: Array
    images: Array
    pulls: Array


def find_pins(problem: Problem, count: int, rng: np.random.Generator) -> Pins:
    """Approach the column-scaled Hessian's top eigenvectors by subspace iteration."""
    side, space, xp = problem.side, problem.side.space, problem.side.space.xp
    if "pins" not in side.cache:
        scale = xp.sqrt(problem.gains)[:, None]
        basis = space.asarray(rng.standard_normal((side.size, count)))
        for _ in range(_ROUNDS):
            directions = scale * xp.linalg.qr(basis)[0]
            images = problem.image(directions)
            problem.count(0.5)
            products = side.view.T.matmul(images)
            basis = scale * (products + problem.alpha * directions)
        side.cache["pins"] = directions, images, products
    directions, images, products = side.cache["pins"]
    pulls = products + problem.alpha * directions
    values, vectors = xp.linalg.eigh(directions.T @ pulls)
    values = xp.where(values > space.eps**0.5 * xp.max(values), values, 0.0)
    mix = space.ratio(vectors, xp.sqrt(values)[None, :])
    return Pins(directions @ mix, images @ mix, pulls @ mix)


class Sweep(ResidualMethod):
    """Stores `MEMORY` moves and their images, and for blocks the pins."""

    # The gradients are seen during the pass, before its gain and the conjugation's.
    optimism = 0.6

    def __init__(
        self, problem: Problem, start: Array | None, block_size: int, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, start)
        self.rng, self.step = rng, Step(problem, MEMORY)
        #: The squared size of the numbers that the residual has been through.
        self.energy = self.space.dot(self.residual, self.residual)
        side = problem.side
        # Single coordinates are minimised exactly, so no eigenvector throttles them.
        count = min(_PINS, side.size // 8) if block_size > 1 else 0
        self.pins = find_pins(problem, count, rng) if count else None
        quadratic = problem.quadratic(self.pins and self.pins.pulls)
        self.sweeper = side.matrix.sweeper(quadratic, block_size, int(rng.integers(2**62)))

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        problem, space, pins = self.problem, self.space, self.pins
        offset = problem.offset(self.z, self.residual)
        if pins is not None:
            # The exact step along the pins is part of the proposal.
            along = space.weigh(pins.directions, problem.bias(self.z))
            along = along + space.weigh(pins.images, self.residual)
            offset = offset - pins.pulls @ along
        delta, image, slope, self.seen = self.sweeper(offset, self.residual, self.rng)
        image = problem.side.view.centre(image, delta)
        if pins is not None:
            slope = slope + space.dot(along, along)
            along = along - space.weigh(pins.pulls, delta)
            delta, image = delta + pins.directions @ along, image + pins.images @ along
        # Near the rounding floor the gradient is no longer orthogonal to the old moves, and
        # conjugating would overshoot more at every pass.
        self.step.forget(slope <= (_FLOOR * space.eps) ** 2 * self.energy)
        direction = self.step.along(delta, image)
        self.energy = self.energy + space.ratio(slope**2, direction.curvature)
        self.z, self.residual = self.step.search(direction, slope, self.z, self.residual)
        problem.count(1.0)
        return 1, 1.0

    def resume(self, point: Point) -> None:
        super().resume(point)
        # After a far-off start, the fresh residual is much more accurate than the old moves.
        energy = point.residual_squares + self.problem.b_squares * self.problem.primal
        stale = self.energy > 1e6 * energy
        self.step.forget(stale)
        self.energy = self.space.xp.where(stale, energy, self.energy)

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.step.keep(targets)
        self.energy = self.space.take(self.energy, targets)
