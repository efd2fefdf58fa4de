"""``whitened``: the paper's step under one fixed S with ``SSᵀ ≈ H⁻¹``."""

from __future__ import annotations

from rcgls_backends.protocol import Array, Host

from .._problem import Point, Problem
from .._referee import Referee
from .._step import Step
from .._whitener import Grade, Whitener
from ._base import GradientMethod

#: Once a step leaves no more than this share of the error, the next needs no line search.
_STEEP = 0.02


class Whitened(GradientMethod):
    """With an exact factor, this is iterative refinement on the semi-normal equations.

    If a check needs a more exact factor than this method has, the method takes it over.
    """

    def __init__(
        self, problem: Problem, start: Array | None, whitener: Whitener, referee: Referee
    ) -> None:
        referee.offer(problem, whitener)
        self.whitener, self.referee, self.refines = whitener, referee, referee.factor is not None
        super().__init__(problem, None if start is None else referee.project(start), whitener)
        #: Whether S is so near exact that a step's length is 1.
        self._direct = start is None and whitener.grade is Grade.DOUBLE and referee.tol > 0
        self._watching = whitener.grade is Grade.SINGLE and referee.tol > 0
        self._before = self.space.zeros(problem.b.shape[1])

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        if self._watching:
            energy = self.whitener.energy(self.gradient)
            self._direct = bool(self.space.xp.all(energy <= _STEEP**2 * self._before))
            self._before = energy
        if not self._direct:
            return super().advance(budget, single)
        # Such a step needs no pass. A gradient of zero calls for the check that gives the true one.
        self.z, self.gradient = self.z + self.whitener(self.gradient), 0.0 * self.gradient
        self._direct = False
        return 1, 1.0

    def gradient_hint(self) -> Array:
        # An exact factor has no null space to stray into, and along small singular vectors
        # it gains from gradients that look like noise.
        return self.gradient if self.refines else super().gradient_hint()

    def resume(self, point: Point) -> None:
        super().resume(point)
        if self.referee.factor is not None:
            self.propose = self.whitener = self.referee.factor
            self.refines, self.step = True, Step(self.problem, memory=1)
            self._watching = False

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self._before = self.space.take(self._before, targets)
