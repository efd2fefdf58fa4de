"""The paper's step, for any proposal d and with a longer memory.

    p = d - Σ (dᵀHpᵢ / pᵢᵀHpᵢ) pᵢ        conjugate to the last few directions
    z = z + (dᵀg / pᵀHp) p               an exact line search

With one remembered direction, the two coefficients are the paper's -τ and μ. The descent g is
orthogonal to the remembered directions, so conjugation leaves the slope dᵀg as it was.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.space import Pair, ratio
from rcgls_backends.interface.steps import DRIFT_LIMIT

from .._problems.problem import Problem


class _Curvature(NamedTuple):
    """``pᵀHp = first + alpha * second``, left in parts so that a device adds them in one kernel."""

    first: Array
    second: Array
    alpha: Array | float


class Step:
    """Remembers the last few directions p, each with Bp or Hp. No scalar leaves the device."""

    def __init__(self, problem: Problem, memory: int, may_be_singular: bool = True) -> None:
        self.problem, self.space, self.memory = problem, problem.space, memory
        self.ps: list[Array] = []
        self.products: list[Array] = []
        #: A row for each direction: ``pᵀHp``, which is 0 where it is forgotten, and the same
        #: times the squared number of rounding errors that conjugation may have piled up in it.
        self.curvatures = self.drifts = self.space.zeros(0, problem.b.shape[1])
        #: Whether H may have a null space, into which a direction of tiny curvature would lead.
        self.may_be_singular = may_be_singular
        #: The last step's length.
        self.length = self.space.zeros(problem.b.shape[1])

    def with_residual(self, d: Array, Bd: Array, slope: Array, z: Array, residual: Array) -> Pair:
        """Step from a proposal that comes with Bd, and return z and the residual.

        Only z is sure not to be overwritten.
        """
        space, alpha, count = self.space, self.problem.alpha, len(self.ps)
        drift: list[Pair] = []
        if count:
            parts = space.dots([*((Bp, Bd) for Bp in self.products), *((p, d) for p in self.ps)])
            amounts, drifts = self._conjugation(parts[:count, :], parts[count:, :], alpha)
            drift = [(drifts, amounts)]
            d = space.subtract(d, self.ps, amounts)
            Bd = space.subtract(Bd, self.products, amounts)
        sums = space.dots([(Bd, Bd), (d, d), *drift])
        inherited = sums[2, :] if drift else 0.0
        self._search(d, Bd, _Curvature(sums[0, :], sums[1, :], alpha[0, :]), slope, inherited)
        return self._move(z, d, residual, Bd)

    def with_descent(self, d: Array, Hd: Array | None, z: Array, descent: Array) -> Pair:
        """The same with Hd and the descent. Without Hd, Hp is computed, which is more stable."""
        space = self.space
        drift: list[Pair] = []
        if self.ps:
            parts = space.dots([(Hp, d) for Hp in self.products])
            amounts, drifts = self._conjugation(parts, parts, 0.0)
            if Hd is not None or self.may_be_singular:
                drift = [(drifts, amounts)]
            d = space.subtract(d, self.ps, amounts)
            if Hd is not None:
                Hd = space.subtract(Hd, self.products, amounts)
        if Hd is None:
            Hd = self.problem.hessian(d)
        sums = space.dots([(Hd, d), (descent, d), *drift])
        curvature, slope, inherited = sums[0, :], sums[1, :], sums[2, :] if drift else 0.0
        self.problem.observe(d, curvature)
        self._search(d, Hd, _Curvature(curvature, curvature, 0.0), slope, inherited)
        return self._move(z, d, descent, Hd)

    def _conjugation(self, first: Array, second: Array, alpha: Any) -> Pair:
        """Return the multiples of the remembered directions, and those times their drifts."""
        return self.space.fuse(_conjugation)(
            self.space.xp, first, second, alpha, self.curvatures, self.drifts
        )

    def _search(
        self, p: Array, product: Array, parts: _Curvature, slope: Array, inherited: Any
    ) -> None:
        """Set the step's length, and remember its direction."""
        space, xp = self.space, self.space.xp
        curvature, drift, self.length = space.fuse(_line_search)(xp, *parts, inherited, slope)
        if self.ps and self.memory > 1:
            kept = slice(max(0, len(self.ps) + 1 - self.memory), None)
            self.ps, self.products = [*self.ps[kept], p], [*self.products[kept], product]
            # A target that skips a step forgets the rest too.
            older = space.fuse(_unless_zero)(xp, self.curvatures[kept, :], curvature[None, :])
            self.curvatures = xp.concat([older, curvature[None, :]])
            self.drifts = xp.concat([self.drifts[kept, :], drift[None, :]])
        elif self.memory:
            self.ps, self.products = [p], [product]
            self.curvatures, self.drifts = curvature[None, :], drift[None, :]

    def _move(self, z: Array, p: Array, updated: Array, product: Array) -> Pair:
        """Return ``z + μp``, and the residual or descent less μ times p's product."""
        space, length = self.space, self.length[None, :]
        moved = space.fuse(_moved)(space.xp, z, length, p)
        return moved, space.subtract(updated, [product], length)

    def forget(self, targets: Array) -> None:
        """Forget the directions of the targets where this is true."""
        self.curvatures = self.space.xp.where(targets, 0.0, self.curvatures)

    def keep(self, problem: Problem, targets: Host) -> None:
        """Drop every target but these, which make up that problem."""
        take, self.problem = partial(self.space.take, indices=targets, axis=1), problem
        self.ps, self.products = list(map(take, self.ps)), list(map(take, self.products))
        self.curvatures, self.drifts = take(self.curvatures), take(self.drifts)


def _conjugation(
    xp: Any, first: Array, second: Array, alpha: Array, curvatures: Array, drifts: Array
) -> Pair:
    amounts = ratio(xp, first + alpha * second, curvatures)
    return amounts, amounts * drifts


def _line_search(
    xp: Any, first: Array, second: Array, alpha: Any, inherited: Array, slope: Array
) -> tuple[Array, Array, Array]:
    # The paper has a recurrence for pᵀHp, but it cancels. And a proposal that was nearly all
    # known leaves only rounding errors behind, so its target skips the step.
    curvature = first + alpha * second
    sound = inherited < DRIFT_LIMIT**2 * curvature
    curvature = xp.where(sound, curvature, 0.0)
    return curvature, xp.where(sound, curvature + inherited, 0.0), ratio(xp, slope, curvature)


def _unless_zero(xp: Any, values: Array, gate: Array) -> Array:
    kept: Array = xp.where(gate > 0, values, 0.0)
    return kept


def _moved(xp: Any, z: Array, length: Array, p: Array) -> Array:
    return z + length * p
