"""Methods for ``z ≥ 0``. Each leaves exact zeros."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.operator import FusedSweeps
from rcgls_backends.interface.space import Pair
from rcgls_backends.interface.steps import BoundedSweeper

from .._preconditioners.base import Preconditioner
from .._preconditioners.cholesky import Triangular
from .._problems.least_squares import GramSide
from .._problems.problem import Point, Problem
from ._base import DescentMethod, Method, ResidualMethod

#: The most changes of the active set, for each unknown.
_MOST_CHANGES = 50
#: A conjugate direction must keep this share of the proposal's slope, or the proposal is used.
_LEAST_SLOPE = 0.1


class ProjectedSweep(ResidualMethod):
    """Coordinate descent in shuffled order, each step cut off at zero."""

    side: GramSide

    def __init__(
        self, problem: Problem, start: Array | None, float32: bool, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, start, float32)
        assert isinstance(self.side.matrix, FusedSweeps)
        sweeper = self.side.matrix.sweeper(self.side.quadratic(), 1, 0)
        assert isinstance(sweeper, BoundedSweeper)
        self.sweeper, self.rng = sweeper, rng

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        B = self.side.B
        offset = B.view.T.centre(self.linear_term(), self.residual)
        arguments = offset, self.residual, self.problem.alphas, self.rng
        move = B.swept(self.sweeper.bounded(*arguments, lower=-self.z))
        self.z, self.last_descent = self.z + move.delta, move.last_descent
        self.residual = self.residual - B.view.centre(move.product, move.delta)
        return 1, 1.0


class ProjectedCg(DescentMethod):
    """Conjugate gradients on the coordinates that are free to move, for a diagonal M.

    A step that would cross zero is projected back, which frees or fixes many coordinates at once.
    """

    preconditioner: Preconditioner

    def __init__(self, problem: Problem, start: Array | None, M: Preconditioner) -> None:
        super().__init__(problem, start)
        self.preconditioner, self.p, self.product = M, problem.zeros(), problem.zeros()

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        space, xp, problem, z = self.space, self.space.xp, self.problem, self.z
        g = problem.feasible_descent(z, self.descent)
        d = self.preconditioner.apply(g)
        p = d - space.ratio(space.dot(d, self.product), space.dot(self.p, self.product)) * self.p
        p = problem.feasible_descent(z, p)
        p = xp.where(space.dot(self.descent, p) > _LEAST_SLOPE * space.dot(g, d), p, d)
        product = problem.hessian(p)
        length = space.ratio(space.dot(self.descent, p), space.dot(p, product))
        self.p, self.product, trial = p, product, z + length * p
        if not bool(xp.any(trial < 0)):
            self.z, self.descent = trial, self.descent - length * product
            return 1, 1.0

        # Take the better of the projected step and the longest that stays feasible.
        room = xp.where(p < 0, space.ratio(z, -p), xp.inf)
        short = xp.minimum(length, xp.min(room, axis=0))
        move = xp.where(trial > 0, length * p, -z)
        moved = problem.hessian(move)
        slope, curvature = space.dot(self.descent, move), space.dot(move, moved)
        share = xp.clip(space.ratio(slope, curvature), 0.0, 1.0)
        # A whole step leaves exact zeros, and from a half on it still lowers the objective.
        share = xp.where(share > 0.5, 1.0, share)
        short_decrease = short * (space.dot(self.descent, p) - 0.5 * short * space.dot(p, product))
        projected = share * (slope - 0.5 * share * curvature) >= short_decrease
        stopped = xp.where(room <= short, 0.0, z + short * p)
        self.z = xp.clip(xp.where(projected, z + share * move, stopped), 0.0, None)
        self.descent = self.descent - xp.where(projected, share * moved, short * product)
        self.p, self.product = xp.where(projected, move, p), xp.where(projected, moved, product)
        return 1, 2.0

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.preconditioner = self.preconditioner.keep(targets)
        self.p, self.product = (self.space.take(v, targets, axis=1) for v in (self.p, self.product))


class ActiveSet(DescentMethod):
    """Newton's step under the constraint, by SciPy's `nnls` on the triangular factor of M."""

    preconditioner: Triangular
    refines = True

    def __init__(self, problem: Problem, start: Array | None, M: Triangular) -> None:
        super().__init__(problem, start)
        self.preconditioner, self.R = M, np.triu(self.space.to_host(M.upper))

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        # With M = RᵀR, the model of the objective at y is ‖Ry - Rz - R⁻ᵀg‖² and a constant.
        space, whitened = self.space, self.preconditioner.energy_pair(self.descent)[0]
        goals = self.R @ space.to_host(self.z) + space.to_host(whitened)
        self.z, self.descent = space.asarray(_nnls(self.R, goals)), self.problem.zeros()
        return 1, 1.0


class LawsonHanson(Method):
    """SciPy's `nnls` on B's own rows. Forming G would lose the small singular values."""

    keeps_residual = False
    refines = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, None)

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        rows, goals = self._compressed()
        alpha, size = float(self.problem.alphas[0]), self.problem.side.size
        if alpha > 0:
            rows = np.vstack([rows, alpha**0.5 * np.eye(size)])
            goals = np.vstack([goals, np.zeros((size, goals.shape[1]))])
        self.z, self.is_finished = self.space.asarray(_nnls(rows, goals)), True
        return 1, 1.0

    def _compressed(self) -> tuple[Host, Host]:
        """Return R and Qᵀb, from a QR factorisation of B a block of rows at a time."""
        space, side, b = self.space, self.problem.side, self.problem.b
        rows, goals = np.zeros((0, side.size)), np.zeros((0, b.shape[1]))
        for span in side.B.view.row_spans():
            rows = np.vstack([rows, space.to_host(side.B.dense_rows(span, space.dtype))])
            goals = np.vstack([goals, space.to_host(b[span, :])])
            if len(rows) > side.size:
                Q, rows = np.linalg.qr(rows)
                goals = Q.T @ goals
        return rows, goals

    def measure(self, energy_pair: Callable[[Array], Pair]) -> tuple[Host, Host]:
        count = self.z.shape[1]
        return np.zeros(count), np.ones(count)  # An energy of zero calls for a check.

    def resume(self, point: Point) -> None:
        """Do nothing: it solves afresh."""


def _nnls(matrix: Host, goals: Host) -> Host:
    """Solve for each column of `goals`, with the matrix's columns scaled to unit length."""
    from scipy.optimize import nnls

    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1.0
    scaled, most = matrix / norms, _MOST_CHANGES * len(norms)
    return np.transpose([nnls(scaled, goal, maxiter=most)[0] / norms for goal in goals.T])
