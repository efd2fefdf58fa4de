"""The paper's step: make a proposed direction conjugate to remembered ones, then search."""

from __future__ import annotations

from typing import NamedTuple

from rcgls_backends.protocol import DRIFT_LIMIT, Array, Host

from ._problem import Problem


class Direction(NamedTuple):
    """A direction p with its image, which is Bp or, for methods with no residual, Hp."""

    p: Array
    image: Array
    #: ``pᵀHp``, or 0 for a target that skips this direction.
    curvature: Array
    #: The squared number of rounding errors that conjugation may have piled up in it.
    drift: Array


class Step:
    """Remembers the last few directions, which are conjugate to one another.

    The gradient is orthogonal to them, so conjugation leaves a proposal's slope as it was,
    and the exact step along the new direction is ``slope / curvature``.
    """

    def __init__(self, problem: Problem, memory: int) -> None:
        self.problem, self.space, self.memory = problem, problem.side.space, memory
        self.directions: list[Direction] = []
        #: The multiples of the remembered directions that the last proposal lost.
        self.amounts: Array = None

    def along(self, p: Array, image: Array) -> Direction:
        """Conjugate a proposal that comes with Bp. Both arrays may be overwritten."""
        space, alpha, known = self.space, self.problem.alpha, self.directions
        if known:
            images, ps = [d.image for d in known], [d.p for d in known]
            self._weigh(space.dots(images, image) + alpha * space.dots(ps, p))
            p, image = (
                space.subtract(p, ps, self.amounts),
                space.subtract(image, images, self.amounts),
            )
        return self._remember(p, image, space.dots([image], image)[0, :] + alpha * space.dot(p, p))

    def along_short(self, p: Array, image: Array | None = None) -> Direction:
        """Conjugate a proposal using Hp as the image: given, or else computed afterwards."""
        space, known = self.space, self.directions
        if known:
            self._weigh(space.dots([d.image for d in known], p))
            p = space.subtract(p, [d.p for d in known], self.amounts)
        if image is None:
            image = self.problem.hessian(p)
        elif known:
            image = space.subtract(image, [d.image for d in known], self.amounts)
        return self._remember(p, image, space.dot(p, image))

    def _weigh(self, products: Array) -> None:
        curvatures = self.space.xp.stack([d.curvature for d in self.directions])
        self.amounts = self.space.ratio(products, curvatures)

    def _remember(self, p: Array, image: Array, curvature: Array) -> Direction:
        space, xp, known = self.space, self.space.xp, self.directions
        drift = xp.ones_like(curvature)
        if known:
            # A proposal that was nearly all known leaves only rounding errors behind.
            # Its target skips the step and forgets the rest.
            inherited = xp.stack([d.drift * d.curvature for d in known]) * self.amounts**2
            drift = drift + space.ratio(xp.sum(inherited, axis=0), curvature)
            sound = space.cast((drift < DRIFT_LIMIT**2) & (curvature > 0), space.dtype)
            curvature, drift = curvature * sound, xp.where(sound > 0, drift, 1.0)
            known = [d._replace(curvature=d.curvature * sound) for d in known]
        direction = Direction(p, image, curvature, drift)
        self.directions = [*known, direction][-self.memory :] if self.memory else []
        return direction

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
        where = self.space.xp.where
        self.directions = [
            d._replace(curvature=where(targets, 0.0, d.curvature)) for d in self.directions
        ]

    def keep(self, targets: Host) -> None:
        """Drop every target but these."""
        self.directions = [
            Direction(*(self.space.take(part, targets, axis=part.ndim - 1) for part in d))
            for d in self.directions
        ]
