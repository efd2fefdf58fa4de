"""Methods for ``z ≥ 0``. Each leaves exact zeros."""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.operator import FusedSweeps
from rcgls_backends.interface.steps import BoundedSweeper

from .._preconditioners.base import Preconditioner
from .._preconditioners.cholesky import Triangular
from .._problems.least_squares import GramSide
from .._problems.problem import Problem
from ._base import DescentMethod, ResidualMethod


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
        p = xp.where(space.dot(self.descent, p) > 0.1 * space.dot(g, d), p, d)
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
        share = xp.where(share > 0.5, 1.0, share)  # A whole step leaves exact zeros.
        own = short * (space.dot(self.descent, p) - 0.5 * short * space.dot(p, product))
        projected = share * (slope - 0.5 * share * curvature) >= own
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
        from scipy.optimize import nnls

        # With M = RᵀR, the model of the objective at y is ‖Ry - Rz - R⁻ᵀg‖² and a constant.
        space, norms = self.space, np.linalg.norm(self.R, axis=0)
        goals = self.R @ space.to_host(self.z) + space.to_host(
            self.preconditioner.energy_pair(self.descent)[0]
        )
        found = [nnls(self.R / norms, goal, maxiter=50 * len(goal))[0] / norms for goal in goals.T]
        self.z, self.descent = space.asarray(np.transpose(found)), 0.0 * self.descent
        return 1, 1.0
