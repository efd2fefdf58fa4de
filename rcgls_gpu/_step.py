"""The paper's step: make a proposed direction conjugate to remembered ones, then search."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from rcgls_backends.protocol import DRIFT_LIMIT, Array, Host

from ._problem import Problem


class Direction(NamedTuple):
    """A direction p with its image, which is Bp or, for methods with no residual, Hp."""

    p: Array
    image: Array
    #: ``pᵀHp``, or 0 for a target that skips this direction.
    curvature: Array


class Step:
    """Remembers the last few directions, which are conjugate to one another.

    The gradient is orthogonal to them, so conjugation leaves a proposal's slope as it was,
    and the exact step along the new direction is ``slope / curvature``.
    """

    def __init__(self, problem: Problem, memory: int) -> None:
        self.problem, self.space, self.memory = problem, problem.side.space, memory
        self.ps: list[Array] = []
        self.images: list[Array] = []
        #: A row for each direction: its curvature, and the squared number of rounding errors
        #: that conjugation may have piled up in it.
        self.curvatures = self.drifts = self.space.zeros(0, problem.b.shape[1])
        #: The multiples of the remembered directions that the last proposal lost.
        self.amounts: Array = None

    def along(self, p: Array, image: Array) -> Direction:
        """Conjugate a proposal that comes with Bp. Both arrays may be overwritten."""
        space, alpha = self.space, self.problem.alpha
        if self.ps:
            products = space.dots(self.images, image) + alpha * space.dots(self.ps, p)
            self.amounts = space.ratio(products, self.curvatures)
            p = space.subtract(p, self.ps, self.amounts)
            image = space.subtract(image, self.images, self.amounts)
        return self._remember(p, image, space.dots([image], image)[0, :] + alpha * space.dot(p, p))

    def along_short(self, p: Array, image: Array | None = None) -> Direction:
        """Conjugate a proposal using Hp as the image: given, or else computed afterwards."""
        space = self.space
        if self.ps:
            self.amounts = space.ratio(space.dots(self.images, p), self.curvatures)
            p = space.subtract(p, self.ps, self.amounts)
        if image is None:
            image = self.problem.hessian(p)
        elif self.ps:
            image = space.subtract(image, self.images, self.amounts)
        return self._remember(p, image, space.dot(p, image))

    def _remember(self, p: Array, image: Array, curvature: Array) -> Direction:
        space, xp = self.space, self.space.xp
        drift = xp.ones_like(curvature)
        if self.ps:
            # A proposal that was nearly all known leaves only rounding errors behind.
            # Its target skips the step and forgets the rest.
            inherited = xp.sum(self.drifts * self.curvatures * self.amounts**2, axis=0)
            drift = drift + space.ratio(inherited, curvature)
            spoiled = (drift >= DRIFT_LIMIT**2) | (curvature <= 0)
            curvature, drift = xp.where(spoiled, 0.0, curvature), xp.where(spoiled, 1.0, drift)
            self.forget(spoiled)
        if self.memory:
            last = -min(self.memory, len(self.ps) + 1)
            self.ps, self.images = [*self.ps, p][last:], [*self.images, image][last:]
            self.curvatures = xp.concat([self.curvatures, curvature[None, :]])[last:, :]
            self.drifts = xp.concat([self.drifts, drift[None, :]])[last:, :]
        return Direction(p, image, curvature)

    def search(
        self, direction: Direction, slope: Array, z: Array, trace: Array
    ) -> tuple[Array, Array]:
        """Return z and its residual or gradient, which is overwritten, after the exact step."""
        length = self.space.ratio(slope, direction.curvature)
        return z + length * direction.p, self.space.subtract(
            trace, [direction.image], length[None, :]
        )

    def forget(self, targets: Array) -> None:
        """Forget the directions of the targets where this is true."""
        self.curvatures = self.space.xp.where(targets, 0.0, self.curvatures)

    def keep(self, targets: Host) -> None:
        """Drop every target but these."""
        take = partial(self.space.take, indices=targets, axis=1)
        self.ps, self.images = list(map(take, self.ps)), list(map(take, self.images))
        self.curvatures, self.drifts = take(self.curvatures), take(self.drifts)
