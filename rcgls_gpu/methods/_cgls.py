"""``cgls``: conjugate gradients on the normal equations, the paper's method with S = I."""

from __future__ import annotations

from typing import Any

from rcgls_backends.interface.arrays import Array, Host

from .._problems.problem import Point, Problem
from ._base import DescentMethod

#: The most numbers in the basis of `Reorthogonalised`.
_BASIS_ENTRIES = 1 << 22


class Cgls(DescentMethod):
    """Proposes the descent itself, so from zero it never leaves the row space."""

    def __init__(
        self, problem: Problem, start: Array | None, start_in_row_space: bool, may_be_singular: bool
    ) -> None:
        super().__init__(problem, start, may_be_singular=may_be_singular)
        self.in_row_space = start_in_row_space

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        d = self.space.xp.asarray(self.moving_descent(), copy=True)
        self.z, self.descent = self.step.with_descent(d, None, self.z, self.descent)
        return 1, 1.0


class Reorthogonalised(Cgls):
    """Keeps the descents orthogonal, as they would be in exact arithmetic.

    Rounding makes plain conjugate gradients find each large eigenvalue again and again. On a
    decaying spectrum that takes most of the products, which for an operator are the whole cost.
    """

    def __init__(
        self, problem: Problem, start: Array | None, start_in_row_space: bool, may_be_singular: bool
    ) -> None:
        super().__init__(problem, start, start_in_row_space, may_be_singular)
        size, k = self.z.shape
        self.basis: Any = self.space.zeros(k, min(size, _BASIS_ENTRIES // (size * k)), size)
        self.count = 0

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        space, xp = self.space, self.space.xp
        if self.count < self.basis.shape[1]:
            norms = space.dot(self.descent, self.descent) ** 0.5
            self.basis[:, self.count, :] = space.ratio(self.descent, norms).T
            self.count += 1
        super().advance(budget, one_step)
        known = self.basis[:, : self.count, :]
        parts = xp.matrix_transpose(known @ self.descent.T[:, :, None]) @ known
        self.descent = self.descent - parts[:, 0, :].T
        return 1, 1.0

    def resume(self, point: Point) -> None:
        super().resume(point)
        # The true descent has parts along the basis, which must not be thrown away.
        self.count = 0

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.basis = self.space.take(self.basis, targets)
