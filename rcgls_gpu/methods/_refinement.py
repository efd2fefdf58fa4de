"""Iterative refinement, for a factor that cannot bound the error."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.space import Pair

from .._preconditioners.base import Preconditioner
from .._problems.problem import Point, Problem
from ._base import Method


class Refinement(Method):
    """``z += M⁻¹g``, with g from a check each time. Its first step is the direct solution.

    Where H is singular to rounding, a line search would run off along the null space.
    """

    keeps_residual = False
    refines = True

    def __init__(self, problem: Problem, M: Preconditioner) -> None:
        super().__init__(problem, None)
        self.preconditioner: Preconditioner = M
        self.descent = problem.rhs

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        self.z = self.z + self.preconditioner.apply(self.descent)
        return 1, 1.0

    def measure(self, energy_pair: Callable[[Array], Pair]) -> tuple[Host, Host]:
        count = self.z.shape[1]
        return np.zeros(count), np.ones(count)  # An energy of zero calls for a check.

    def resume(self, point: Point) -> None:
        self.z, self.descent = point.z, point.descent

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.descent = self.space.take(self.descent, targets, axis=1)
