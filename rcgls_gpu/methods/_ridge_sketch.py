"""``ridge-sketch``: HImRidgeSketch (Gazagnadou, Ibrahim and Gower), the paper's rival.

Each block's own ridge system is solved exactly, and heavy-ball momentum is added.
"""

from __future__ import annotations

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host

from .._problems.problem import Problem
from ._sketch_base import SketchedMethod
from ._sketches import DrawnSketch, Sampler

#: Added to a block's diagonal, in proportion to it. It outweighs the rounding errors of the block's
#: Gram matrix, so that dependent columns leave the system nonsingular.
_DIAGONAL_SHIFT = 2e3 * ROUNDOFF


class RidgeSketch(SketchedMethod):
    """Keeps the last move p and ``u = Bp``, so that a step reads only its block of B."""

    def __init__(self, problem: Problem, start: Array | None, sampler: Sampler) -> None:
        super().__init__(problem, start, sampler)
        self.p, self.u = problem.zeros(), self.space.xp.zeros_like(self.residual)
        self.count = 0

    def step(self, S: DrawnSketch) -> Array:
        sketched = S.sketched_descent(self.residual, self.linear_term())
        w = self._solve(S.hessian(float(self.problem.alphas[0])), sketched)  # (SᵀHS)⁻¹ Sᵀg
        beta = min(0.5, 1 - 1.005 / (0.005 * self.count + 1))  # The authors' schedule.
        self.p = S.times(w) + beta * self.p  # p = Sw + βp
        self.u = S.matvec(w) + beta * self.u
        self.z, self.residual = self.z + self.p, self.residual - self.u
        self.count += 1
        return sketched

    def _solve(self, system: Array, sketched: Array) -> Array:
        """Solve a block's system, shifted so that dependent or empty columns are harmless."""
        xp = self.space.xp
        diagonal = xp.linalg.diagonal(system)
        shift = xp.where(diagonal > 0, _DIAGONAL_SHIFT * diagonal, 1.0)
        w: Array = xp.linalg.solve(self.space.symmetric(system, shift), sketched)
        return w

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.p, self.u = (self.space.take(v, targets, axis=1) for v in (self.p, self.u))
