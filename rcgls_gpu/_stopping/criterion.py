"""Bounds on the error of x from the descent g, and from the rounding errors in g.

With e the error of z, ``‖e‖²_H = gᵀH⁻¹g``. The error of x is at most ``‖e‖_H / √λ`` where x is
z, λ being H's smallest eigenvalue, and ``‖e‖_H`` on the dual side. Under ``z ≥ 0`` the same holds
for the feasible descent. A criterion rests on whatever is known of H's spectrum: alpha alone, an
exact factor, or a probe.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.space import Pair

from .._preconditioners.base import Preconditioner
from .._preconditioners.jacobi import Diagonal
from .._problems.problem import Point, Problem
from .._problems.side import Side

#: A smaller `tol`, or 0, is planned for as this.
LEAST_TOL = 1e-12
#: The factor by which the allowed error should exceed a forecast of the rounding floor.
ROUNDING_MARGIN = 20
#: With no bound, an iteration runs until it would have converged at this condition number.
_ASSUMED_CONDITION = 1e4
#: The floor is a worst case, so a descent is mere rounding only below this share of it.
_MERE_ROUNDING = 0.1


class Errors(NamedTuple):
    """The norm of x and its absolute errors, on the host, one entry a target."""

    norm: Host
    #: What the descent allows, what rounding in it could hide, and the final cast's share.
    error: Host
    floor: Host
    cast: Host

    @property
    def total(self) -> Host:
        return np.asarray(self.error + self.floor + self.cast)

    @property
    def bound(self) -> Host:
        return relative_bound(self.total, self.norm)


def relative_bound(error: Host, norm: Host) -> Host:
    """Return the relative error that an absolute one allows, since the true x may be shorter."""
    return np.where(error == 0, 0.0, np.where(error < norm, error / (norm - error), np.inf))


@dataclass(frozen=True)
class Criterion:
    """The claim that no eigenvalue of M⁻¹H lies below `lowest`. Arrays have an entry a target."""

    #: M, or None for the identity.
    preconditioner: Preconditioner | None
    lowest: Host
    #: The error of x for each unit of ``‖e‖_H``.
    amplification: Host
    #: ``‖e‖_H`` for each unit of `Rounding.relative`.
    noise: Host
    proven: bool = False
    #: Whether the claim leaves out H's null space, in which x must then be known to have no part.
    needs_row_space: bool = False
    #: If it does, a random null vector whose product with g is at least g's part in that space.
    null_sample: Array | None = None
    #: False if nothing is known, so that its errors only tell which iterate is the better.
    is_bound: bool = True
    #: Whether an infinite error means that several answers fit.
    judges_uniqueness: bool = False

    @property
    def shows_full_rank(self) -> bool:
        return self.preconditioner is not None and not self.preconditioner.is_singular

    @property
    def knows_null_space(self) -> bool:
        """Whether H is known to have no null vector, or only some that are known exactly."""
        return self.preconditioner is not None and not self.preconditioner.may_stray

    def energy_pair(self, descent: Array) -> Pair:
        """Return two vectors whose product is the energy ``gᵀM⁻¹g``."""
        if self.preconditioner is None:
            return descent, descent
        return self.preconditioner.energy_pair(descent)

    def error(self, energy: Host) -> Host:
        """Return the error of x that a descent of that energy allows."""
        return np.asarray(self.amplification * np.sqrt(np.abs(energy) / self.lowest))

    def project(self, problem: Problem, z: Array) -> Array:
        """Return z without its part in the null space, where that is known."""
        if self.proven:
            return z
        if self.preconditioner is not None and self.preconditioner.is_singular:
            return self.preconditioner.project(z)
        return z if problem.is_dual or problem.alphas.all() else z * problem.side.live

    def keep(self, targets: Host) -> Criterion:
        """Return the criterion of these targets alone."""
        return replace(
            self,
            preconditioner=self.preconditioner and self.preconditioner.keep(targets),
            lowest=self.lowest[targets],
            amplification=self.amplification[targets],
            noise=self.noise[targets],
        )

    def errors(self, problem: Problem, point: Point) -> Errors:
        """Return what this criterion says of a point."""
        space, x = problem.space, point.x
        pairs = [(x, x), self.energy_pair(problem.feasible_descent(point.z, point.descent))]
        lost = _lost_in_cast(problem, x)
        if lost is not None:
            pairs.append((lost, lost))
        table = space.xp.concat([space.xp.stack(problem.rounding(point)), space.dots(pairs)])
        direct, relative, squares, energy, *lost_squares = space.to_host(table)
        norm = np.sqrt(squares)
        floor = self.amplification * (direct + self.noise * relative)
        floor = floor + self._null_space_error(problem, point)
        cast = np.sqrt(lost_squares[0]) if lost_squares else ROUNDOFF * norm
        error = self.error(energy)
        if self.null_sample is not None and problem.alphas.all():
            # Along a vector that is only nearly null, the answer is the descent over alpha.
            along = space.to_host(space.transposed_product(self.null_sample, point.descent))[0]
            hidden = np.abs(along) / problem.alphas
            if not point.accurate:  # Plain sums can round that part of the descent to zero.
                floor = floor + problem.side.total**0.5 * relative / problem.alphas
            # No step removes what is left of it once the descent is mere rounding.
            stays = error < _MERE_ROUNDING * floor
            error, floor = error + np.where(stays, 0, hidden), floor + np.where(stays, hidden, 0)
        return Errors(norm, error, floor, cast)

    def _null_space_error(self, problem: Problem, point: Point) -> Host | float:
        """Return how far rounding errors may have moved x in a direction that g cannot see."""
        space, side, M = problem.space, problem.side, self.preconditioner

        def norm(v: Array) -> Host:
            return np.sqrt(space.to_host(space.dot(v, v)))

        if self.needs_row_space:
            # No step corrects what the first descent's rounding errors put in the null space.
            stray = side.matrix.roundoff * side.total**0.5 * norm(problem.b)
            if point.accurate:
                measured = norm(problem.rhs - side.B.T.matmul(problem.b, accurate=True))
                return np.asarray(2 * np.maximum(stray, 2 * measured) / self.lowest)
            return np.asarray((side.matrix.T.terms + 2) * stray / self.lowest)
        if M is None or not M.is_singular:
            return 0.0
        if not problem.is_dual:
            return norm(M.null_space_error(point.z, point.descent, problem.alpha))
        # The descent is the part of b that no x can fit, and some of it leaks through.
        return np.asarray(2 * ROUNDOFF * M.condition * M.inverse_norm**0.5 * norm(point.descent))


def _lost_in_cast(problem: Problem, x: Array) -> Array | None:
    """Return what x loses when it is returned in float32, or None if it will not be."""
    space = problem.space
    if problem.side.matrix.dtype == space.dtype:
        return None
    return x - space.cast(space.cast(x, space.xp.float32), space.dtype)


def cast_error(problem: Problem, x: Array) -> Host:
    """Return the error that comes of rounding x to the caller's float type."""
    lost = _lost_in_cast(problem, x)
    if lost is None:
        lost = ROUNDOFF * x
    return np.sqrt(problem.space.to_host(problem.space.dot(lost, lost)))


def from_lowest(problem: Problem, lowest: Host) -> Criterion:
    """Return the criterion for a bound on H's own eigenvalues."""
    amplification = np.ones_like(lowest) if problem.is_dual else lowest**-0.5
    return Criterion(None, lowest, amplification, np.sqrt(problem.side.total / lowest))


def from_penalty(problem: Problem) -> Criterion:
    """Return the proven bounds: ``‖g‖ / alpha``, and on the dual side ``‖g‖ / (2 √alpha)``."""
    found = from_lowest(problem, problem.alphas)
    if problem.is_dual:
        return replace(found, amplification=np.minimum(0.5, problem.data_share), proven=True)
    return replace(found, proven=True)


def from_preconditioner(problem: Problem, M: Preconditioner, lowest: float) -> Criterion:
    """Return the criterion for a bound on the eigenvalues of M⁻¹H."""
    ones = np.ones_like(problem.alphas)
    if problem.is_dual:
        amplification = problem.data_share
    else:
        amplification = np.sqrt(np.minimum(M.inverse_norm / lowest, 1 / problem.alphas))
    return Criterion(M, lowest * ones, amplification, M.condition * ones / (2 * lowest) ** 0.5)


def from_diagonal(problem: Problem, diagonal: Array) -> Criterion:
    """Return the proven bound for a diagonal that lies below H."""
    below = Diagonal(problem.side, diagonal, np.zeros(1))
    return replace(from_preconditioner(problem, below, 1.0), proven=True)


def without_bound(problem: Problem, factor: Preconditioner | None = None) -> Criterion:
    """Return what tells when to stop trying where the spectrum is unknown."""
    if factor is not None:
        return replace(from_preconditioner(problem, factor, 1.0), is_bound=False)
    largest = np.full_like(problem.alphas, max(problem.side.total, 1e-300))
    return replace(from_lowest(problem, largest / _ASSUMED_CONDITION), is_bound=False)


def penalty_suffices(side: Side, alpha: float, tol: float, total: float | None = None) -> bool:
    """Tell whether rounding errors are likely to leave room for the proven bound."""
    # The floor is about eps ‖A‖_F ‖r‖ / alpha, and ‖r‖ about ‖x‖ times a column's norm.
    scale = (side.total if total is None else total) / min(side.matrix.shape) ** 0.5
    return bool(alpha * max(tol, LEAST_TOL) > ROUNDING_MARGIN * side.matrix.roundoff * scale)
