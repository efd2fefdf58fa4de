"""``whitened``: the paper's step under one fixed S with ``SSᵀ ≈ H⁻¹``."""

from __future__ import annotations

from rcgls_backends.protocol import Array

from .._problem import Point, Problem
from .._whitener import Grade, Whitener
from ._base import GradientMethod


class Whitened(GradientMethod):
    """With an exact factor, this is iterative refinement on the semi-normal equations."""

    def __init__(self, problem: Problem, start: Array | None, whitener: Whitener) -> None:
        super().__init__(problem, start, propose=whitener)
        self.exact = whitener.grade in (Grade.DOUBLE, Grade.QR)

    def gradient_hint(self) -> Array:
        # An exact factor has no null space to stray into, and along small singular vectors
        # it gains from gradients that look like noise.
        return self.gradient if self.exact else super().gradient_hint()

    def resume(self, point: Point) -> None:
        super().resume(point)
        if self.exact:
            self.step.directions = []
