"""``ridge-sketch``: HImRidgeSketch (Gazagnadou, Ibrahim and Gower), the paper's rival.

Each block's own ridge system is solved exactly, and heavy-ball momentum is added.
"""

from __future__ import annotations

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host

from .._problems.problem import Problem
from ._sketch_base import SketchedMethod
from ._sketches import Coordinates, General, Sampler


class RidgeSketch(SketchedMethod):
    """Keeps the last move p and its image u, so that a step reads only its block of B."""

    def __init__(self, problem: Problem, start: Array | None, sampler: Sampler) -> None:
        super().__init__(problem, start, sampler)
        self.p, self.u, self.count = 0.0 * self.z, 0.0 * self.residual, 0

    def step(self, S: Coordinates | General) -> Array:
        sketched = S.sketch(self.residual, self.linear_term())
        w = self._solve(S.hessian(float(self.problem.alphas[0])), sketched)  # (SᵀHS)⁻¹ Sᵀg
        beta = min(0.5, 1 - 1.005 / (0.005 * self.count + 1))
        self.p = S.times(w) + beta * self.p
        self.u = S.matvec(w) + beta * self.u
        self.z, self.residual = self.z + self.p, self.residual - self.u
        self.count += 1
        return sketched

    def _solve(self, system: Array, sketched: Array) -> Array:
        """Solve a block's system, nudged so that dependent or empty columns are harmless."""
        xp = self.space.xp
        diagonal = xp.linalg.diagonal(system)
        nudge = xp.where(diagonal > 0, 2e3 * ROUNDOFF * diagonal, 1.0)
        w: Array = xp.linalg.solve(self.space.symmetric(system, nudge), sketched)
        return w

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.p, self.u = (self.space.take(v, targets, axis=1) for v in (self.p, self.u))
