"""The paper's step, for any proposal d and with a longer memory.

    p = d - Σ (dᵀHpᵢ / pᵢᵀHpᵢ) pᵢ        conjugate to the last few directions
    z = z + (dᵀg / pᵀHp) p               an exact line search

With one remembered direction, the two coefficients are the paper's -τ and μ. The descent g is
orthogonal to the remembered directions, so conjugation leaves the slope dᵀg as it was.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.space import Pair, ratio
from rcgls_backends.interface.steps import DRIFT_LIMIT

from .._problems.problem import Problem

#: ``pᵀHp`` in parts: the first, plus the second times the third.
_Square = tuple[Array, Array, Any]


class Step:
    """Remembers the last few directions p, each with Bp or Hp. No scalar leaves the device."""

    def __init__(self, problem: Problem, memory: int, may_be_singular: bool = True) -> None:
        self.problem, self.space, self.memory = problem, problem.space, memory
        self.ps: list[Array] = []
        self.images: list[Array] = []
        #: A row for each direction: ``pᵀHp``, which is 0 where it is forgotten, and the same
        #: times the squared number of rounding errors that conjugation may have piled up in it.
        self.curvatures = self.drifts = self.space.zeros(0, problem.b.shape[1])
        #: Whether H may have a null space, into which a direction of tiny curvature would lead.
        self.may_be_singular = may_be_singular
        #: The last step's length.
        self.length = self.space.zeros(problem.b.shape[1])

    def with_image(self, d: Array, image: Array, slope: Array, z: Array, residual: Array) -> Pair:
        """Step from a proposal that comes with Bd, and return z and the residual.

        Only z is sure not to be overwritten.
        """
        space, alpha, count = self.space, self.problem.alpha, len(self.ps)
        inherited: list[Pair] = []
        if count:
            parts = space.dots([*((v, image) for v in self.images), *((p, d) for p in self.ps)])
            amounts, inherited = self._amounts(parts[:count, :], parts[count:, :], alpha)
            d = space.subtract(d, self.ps, amounts)
            image = space.subtract(image, self.images, amounts)
        sums = space.dots([(image, image), (d, d), *inherited])
        return self._search(
            d, image, (sums[0, :], sums[1, :], alpha[0, :]), slope, sums, z, residual
        )

    def with_product(self, d: Array, product: Array | None, z: Array, descent: Array) -> Pair:
        """The same with Hd and the descent. Without Hd, Hp is computed, which is more stable."""
        space = self.space
        inherited: list[Pair] = []
        if self.ps:
            parts = space.dots([(v, d) for v in self.images])
            amounts, inherited = self._amounts(parts, parts, 0.0)
            inherited *= product is not None or self.may_be_singular
            d = space.subtract(d, self.ps, amounts)
            product = product if product is None else space.subtract(product, self.images, amounts)
        product = self.problem.hessian(d) if product is None else product
        sums = space.dots([(product, d), (descent, d), *inherited])
        self.problem.observe(d, sums[0, :])
        return self._search(d, product, (sums[0, :], sums[0, :], 0.0), sums[1, :], sums, z, descent)

    def _amounts(self, long: Array, short: Array, alpha: Any) -> tuple[Array, list[Pair]]:
        """Return the multiples of the remembered directions, and the drift that comes with them."""
        amounts, drifts = self.space.fuse(_conjugation)(
            self.space.xp, long, short, alpha, self.curvatures, self.drifts
        )
        return amounts, [(drifts, amounts)]

    def _search(
        self,
        p: Array,
        image: Array,
        square: _Square,
        slope: Array,
        sums: Array,
        z: Array,
        trace: Array,
    ) -> Pair:
        space, xp = self.space, self.space.xp
        inherited: Any = sums[2, :] if sums.shape[0] > 2 else 0.0
        curvature, drift, self.length = space.fuse(_line_search)(xp, *square, inherited, slope)
        if self.ps and self.memory > 1:
            kept = slice(max(0, len(self.ps) + 1 - self.memory), None)
            self.ps, self.images = [*self.ps[kept], p], [*self.images[kept], image]
            # A target that skips a step forgets the rest too.
            older = space.fuse(_unless_zero)(xp, self.curvatures[kept, :], curvature[None, :])
            self.curvatures = xp.concat([older, curvature[None, :]])
            self.drifts = xp.concat([self.drifts[kept, :], drift[None, :]])
        elif self.memory:
            self.ps, self.images = [p], [image]
            self.curvatures, self.drifts = curvature[None, :], drift[None, :]
        length = self.length[None, :]
        return space.fuse(_moved)(xp, z, length, p), space.subtract(trace, [image], length)

    def forget(self, targets: Array) -> None:
        """Forget the directions of the targets where this is true."""
        self.curvatures = self.space.xp.where(targets, 0.0, self.curvatures)

    def keep(self, problem: Problem, targets: Host) -> None:
        """Drop every target but these, which make up that problem."""
        take, self.problem = partial(self.space.take, indices=targets, axis=1), problem
        self.ps, self.images = list(map(take, self.ps)), list(map(take, self.images))
        self.curvatures, self.drifts = take(self.curvatures), take(self.drifts)


def _conjugation(
    xp: Any, long: Array, short: Array, alpha: Array, curvatures: Array, drifts: Array
) -> Pair:
    amounts = ratio(xp, long + alpha * short, curvatures)
    return amounts, amounts * drifts


def _line_search(
    xp: Any, long: Array, short: Array, alpha: Array, inherited: Array, slope: Array
) -> tuple[Array, Array, Array]:
    # The paper has a recurrence for pᵀHp, but it cancels. And a proposal that was nearly all
    # known leaves only rounding errors behind, so its target skips the step.
    curvature = long + alpha * short
    sound = inherited < DRIFT_LIMIT**2 * curvature
    curvature = xp.where(sound, curvature, 0.0)
    return curvature, xp.where(sound, curvature + inherited, 0.0), ratio(xp, slope, curvature)


def _unless_zero(xp: Any, values: Array, gate: Array) -> Array:
    kept: Array = xp.where(gate > 0, values, 0.0)
    return kept


def _moved(xp: Any, z: Array, length: Array, p: Array) -> Array:
    return z + length * p
