"""``whitened``: the paper's step under one fixed S with ``SSᵀ ≈ H⁻¹``."""

from __future__ import annotations

from rcgls_backends.protocol import Array

from .._problem import Point, Problem
from .._referee import Referee
from .._step import Step
from .._whitener import Whitener
from ._base import GradientMethod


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

    def gradient_hint(self) -> Array:
        # An exact factor has no null space to stray into, and along small singular vectors
        # it gains from gradients that look like noise.
        return self.gradient if self.refines else super().gradient_hint()

    def resume(self, point: Point) -> None:
        super().resume(point)
        if self.referee.factor is not None:
            self.propose = self.whitener = self.referee.factor
            self.refines, self.step = True, Step(self.problem, memory=1)
