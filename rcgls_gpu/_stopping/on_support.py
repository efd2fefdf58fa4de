"""Bound the error of a non-negative fit by the columns that it uses.

Let S hold every column in use. Restricted to S, the problem is often well conditioned although H
is singular, and its error is at most ``‖g_S‖`` in the norm of ``H_SS⁻¹``. Going to its answer
changes any other column's descent by at most that times the column's norm. If they all stay
below zero, that answer solves the whole problem, and no other does.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Host, spans

from .._problems.problem import Point, Problem
from .._problems.side import Side
from .criterion import Criterion, Errors, cast_error

#: The most times that columns whose sign is in doubt are added to the support.
_ROUNDS = 4
#: Unit columns are independent only if their least singular value exceeds this.
_INDEPENDENT = 1e4 * ROUNDOFF
#: The most numbers in a stack of submatrices.
_STACK_ENTRIES = 1 << 22


@dataclass(frozen=True)
class OnSupport(Criterion):
    """`root` is a matrix on the host with ``rootᵀ root = H``."""

    root: Host = field(kw_only=True)

    def errors(self, problem: Problem, point: Point) -> Errors:
        space = problem.space
        z, g = space.to_host(point.z), space.to_host(point.descent)
        direct, relative = map(space.to_host, problem.rounding(point))
        sizes = np.sqrt(space.to_host(problem.side.magnitudes))[:, None]
        noise, norms = sizes * relative, np.linalg.norm(self.root, axis=0)[:, None]
        feasible = np.where((z > 0) | (g > 0), g, 0.0)
        support = (z > 0) | (g + noise + norms * direct > 0)
        error, floor, amplification = np.zeros((3, z.shape[1]))
        doubtful = np.ones(z.shape[1], bool)
        for _ in range(_ROUNDS):
            for targets, columns in _equal_supports(support, doubtful, len(self.root)):
                picked = columns, targets[:, None]
                found = self._restricted(columns, feasible[picked], noise[picked])
                error[targets], floor[targets], amplification[targets] = found
            floor[doubtful] += direct[doubtful]
            may_enter = ~support & (g + noise + norms * (error + floor) > 0)
            support |= may_enter
            doubtful = may_enter.any(axis=0) & np.isfinite(amplification)
            if not doubtful.any():
                break
        is_unique = ~doubtful & np.isfinite(amplification)
        return Errors(
            np.linalg.norm(z, axis=0),
            np.where(is_unique, amplification * error, np.inf),
            np.where(is_unique, amplification * floor, 0.0),
            cast_error(problem, point.x),
        )

    def _restricted(self, columns: Host, g: Host, noise: Host) -> tuple[Host, Host, Host]:
        """Return ``‖e‖_H`` from g and from its noise, and the error of x for each unit of that.

        Each argument has a row for each target, over that target's columns.
        """
        count, size = columns.shape
        if size > len(self.root):
            return np.zeros(count), np.zeros(count), np.full(count, np.inf)
        blocks = self.root.T[columns].swapaxes(1, 2)
        norms = np.linalg.norm(blocks, axis=1)
        scale = np.where(norms > 0, 1 / norms, 0.0)
        _, values, right = np.linalg.svd(blocks * scale[:, None, :], full_matrices=False)
        is_independent = values[:, -1] > _INDEPENDENT
        values[~is_independent] = 1.0
        whitening = right * scale[:, None, :] / values[:, :, None]  # WᵀW is the inverse of H_SS.
        error = np.linalg.norm(whitening @ g[:, :, None], axis=(1, 2))
        floor = np.linalg.norm(np.abs(whitening) @ noise[:, :, None], axis=(1, 2))
        # The factor of 2 allows for the rounding errors in `root`.
        amplification = 2 * np.linalg.norm(whitening, axis=(1, 2))
        return error, floor, np.where(is_independent, amplification, np.inf)


def _equal_supports(support: Host, wanted: Host, rows: int) -> list[tuple[Host, Host]]:
    """Group the wanted targets by their support's size. Return each group with its columns."""
    sizes, groups = support.sum(axis=0), []
    for size in np.unique(sizes[wanted & (sizes > 0)]).tolist():
        targets = np.flatnonzero(wanted & (sizes == size))
        for span in spans(len(targets), max(1, _STACK_ENTRIES // (rows * size))):
            columns = np.nonzero(support[:, targets[span]].T)[1]
            groups.append((targets[span], columns.reshape(-1, size)))
    return groups


def _triangle(side: Side) -> Host:
    whole = side.space.to_host(side.B.triangle())
    leading = whole.shape[1] - side.size  # The intercept's columns.
    return whole[leading:, leading:]


def on_support(problem: Problem) -> Criterion:
    """Return the criterion for columns that share one alpha."""
    root, alpha, ones = (
        problem.side.memo(_triangle),
        problem.alphas[0],
        np.ones_like(problem.alphas),
    )
    if alpha > 0:
        root = np.vstack([root, alpha**0.5 * np.eye(problem.side.size)])
    return OnSupport(None, ones, ones, ones, judges_uniqueness=True, root=root)
