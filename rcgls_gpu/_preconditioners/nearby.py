"""Exact solves on blocks of nearby points, with a pivoted Cholesky factor deflated.

A kernel couples near points strongly and far ones smoothly. The blocks take care of the first
and the low-rank factor of the second. A few partitions are used in turn, so that no two points
are always kept apart.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans

from .._problems.positive_definite import GivenSide, IndefiniteError
from .cholesky import Triangular
from .deflation import orthonormaliser

#: The partitions that take turns.
_PARTITIONS = 3
#: The most pivots, and those that are drawn at once.
_PIVOTS, _PIVOTS_A_ROUND = 500, 100
#: Nearness is judged in at most this many of the points' principal directions.
_DIMENSIONS = 32
#: The points from which those directions are found.
_SAMPLE = 2000
#: A point is never a pivot once less than this share of the mean diagonal is left of it.
_EXPLAINED = 1e-7
#: The shares of a block's diagonal that are added to it, in turn, to avert a breakdown.
_SLACKS = (1e-9, 1e-5)


class PivotedCholesky(NamedTuple):
    """Deflation vectors ``U = I[:, pivots] @ mix``, with ``UᵀHU = I`` and ``factor = HU``."""

    pivots: Host
    mix: Array
    factor: Array


class Solver(NamedTuple):
    """A block of coordinates, and the inverse of the deflated Hessian on it."""

    indices: Host
    inverse: Triangular


def pivoted_cholesky(side: GivenSide, alpha: float, rng: np.random.Generator) -> PivotedCholesky:
    """Draw pivots in proportion to the remaining diagonal (Chen, Epperly, Tropp and Webber)."""
    space, xp, size = side.space, side.space.xp, side.size
    left = np.maximum(space.to_host(side.diagonal) + alpha, 0.0)
    # A sparse K cannot afford a factor much larger than itself.
    wanted = max(1, min(_PIVOTS, size // 8, side.matrix.entries // size))
    pivots, mix, factor = np.zeros(0, int), space.zeros(0, 0), space.zeros(size, 0)
    for span in spans(wanted, _PIVOTS_A_ROUND):
        if not left.any():
            break
        new = np.unique(rng.choice(size, span.stop - span.start, p=left / left.sum()))
        known, count = space.take(factor, new), len(new)
        columns = side.dense_columns(new) + space.scatter_rows(alpha * space.eye(count), new, size)
        columns = columns - factor @ known.T
        own = orthonormaliser(space, space.take(columns, new))
        upper = xp.concat([mix, -(mix @ known.T) @ own], axis=1)
        mix = xp.concat([upper, xp.concat([space.zeros(count, len(pivots)), own], axis=1)])
        columns = columns @ own
        pivots, factor = np.append(pivots, new), xp.concat([factor, columns], axis=1)
        left = left - space.to_host(space.dot(columns.T, columns.T))
        left[new] = 0.0
        left[left < _EXPLAINED * (side.total / size + alpha)] = 0.0
    return PivotedCholesky(pivots, mix, factor)


def block_solvers(
    side: GivenSide, alpha: float, deflated: PivotedCholesky, q: int, rng: np.random.Generator
) -> list[list[Solver]]:
    """Return a few partitions into blocks, each with its factor of ``H - FFᵀ``."""
    space, F = side.space, deflated.factor
    points = _principal(side, F if side.points is None else side.points, rng)
    # Deflation leaves nothing on the pivots, where a step would only magnify rounding errors.
    is_pivot = np.isin(np.arange(side.size), deflated.pivots)
    shifts = space.asarray(np.where(is_pivot, 2 * alpha, alpha))

    def solver(indices: Host) -> Solver:
        block, low_rank = side.submatrix(indices), space.take(F, indices)
        diagonal = space.xp.linalg.diagonal(block) + alpha
        block = block - low_rank @ low_rank.T
        for slack in _SLACKS:
            upper = space.cholesky(block, space.take(shifts, indices) + slack * diagonal)
            if upper is not None:
                # Any triangle gives a descent direction, so float32 will do to store it.
                return Solver(indices, Triangular(side, space.cast(upper, space.xp.float32)))
        raise IndefiniteError("a block of it has no Cholesky factor")

    count = 1 if q >= side.size else _PARTITIONS
    return [space.map(solver, _two_means_tree(points, q, rng)) for _ in range(count)]


def _principal(side: GivenSide, points: Array, rng: np.random.Generator) -> Host:
    """Return the points on the host, in about their leading principal directions."""
    space, xp = side.space, side.space.xp
    if points.shape[1] > _DIMENSIONS:
        sample = space.take(points, rng.integers(side.size, size=min(side.size, _SAMPLE)))
        sample = sample - xp.mean(sample, axis=0)
        basis = space.asarray(rng.standard_normal((points.shape[1], _DIMENSIONS)))
        for _ in range(2):
            basis = xp.linalg.qr(sample.T @ (sample @ basis))[0]
        points = points @ basis
    return space.to_host(points)


def _two_means_tree(points: Host, block_size: int, rng: np.random.Generator) -> list[Host]:
    """Halve the points along the line between two means, until the parts are small enough."""
    blocks, waiting = [], [np.arange(len(points))]
    while waiting:
        indices = waiting.pop()
        parts = math.ceil(len(indices) / block_size)
        if parts == 1:
            blocks.append(np.sort(indices))
            continue
        own = points[indices]
        cut = len(own) * (parts // 2) // parts
        line = np.subtract(*own[rng.choice(len(own), 2, replace=False)])
        for _ in range(2):
            order = np.argpartition(own @ line, cut)
            line = own[order[cut:]].mean(axis=0) - own[order[:cut]].mean(axis=0)
        waiting += [indices[order[:cut]], indices[order[cut:]]]
    return blocks
