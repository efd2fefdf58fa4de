"""``sweep``: the paper's step, proposing the net move of one shuffled pass of block steps.

A pass yields its move and that move's image together, so conjugating it to the last few
passes costs no further product with A.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.operator import FusedSweeps, SharedSweeps
from rcgls_backends.interface.steps import Move, Quadratic, Sweeper, partition

from .._preconditioners.deflation import deflation
from .._problems.least_squares import GramSide
from .._problems.problem import Point, Problem
from ._base import ResidualMethod
from ._step import Step

#: The passes that are remembered. Each costs two reads of an image, so over rows this short,
#: single coordinates make do with a few until a long run shows that slow eigenvectors hold it back.
_MEMORY, _FEW, _SHORT_ROW, _LONG_RUN = 8, 2, 64, 96
#: Single steps see this share of the deflation, so that no column's norm cancels entirely.
_DEFLATED_SHARE = 0.999


class Sweep(ResidualMethod):
    side: GramSide

    # The descents are seen during the pass, before its decrease and the conjugation's.
    estimate_scale = 0.7

    def __init__(
        self, problem: Problem, start: Array | None, q: int, float32: bool, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, start, float32)
        side, alphas, self.rng, self.passes = self.side, problem.alphas, rng, 0
        equal = alphas.min() == alphas.max()
        # Many threads' steps, which do not see one another, act like a block's.
        sharers = side.matrix.sharers() if isinstance(side.matrix, SharedSweeps) else 1
        in_blocks = q > 1 or (sharers > 2 and len(alphas) == 1)
        self.deflation = deflation(side, float(alphas[0]), in_blocks, rng) if equal else None
        frugal = q == 1 and side.matrix.entries < _SHORT_ROW * side.rows
        self.step = Step(problem, _FEW if frugal else _MEMORY)
        #: The squared size of the numbers that the residual has been through.
        self.travelled = self.space.dot(self.residual, self.residual)
        arguments = self._quadratic(q), q, int(rng.integers(2**62))
        if isinstance(side.matrix, FusedSweeps):
            self.sweeper = side.matrix.sweeper(*arguments)
        else:
            self.sweeper = plain_sweeper(side, *arguments)

    def _quadratic(self, q: int) -> Quadratic:
        """Return G less ``HU(HU)ᵀ``."""
        quadratic, xp = self.side.quadratic(), self.space.xp
        if self.deflation is None:
            return quadratic
        # A block's step is searched for, but a single one is as long as the diagonal says.
        HU = self.deflation.products * (_DEFLATED_SHARE**0.5 if q == 1 else 1.0)
        return replace(
            quadratic,
            low_rank=xp.concat([quadratic.low_rank, HU], axis=1),
            signs=np.append(quadratic.signs, np.ones(HU.shape[1])),
            diagonal=quadratic.diagonal - xp.sum(HU**2, axis=1) * float(q == 1),
        )

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        space, (d, image, slope) = self.space, self._propose()
        self.passes += 1
        if self.passes == _LONG_RUN:
            self.step.memory = _MEMORY
        self.step.curvatures = space.fuse(_above_floor)(
            space.xp, self.step.curvatures, slope[None, :], self.travelled[None, :]
        )
        self.z, self.residual = self.step.with_image(d, image, slope, self.z, self.residual)
        self.travelled = space.fuse(_plus_product)(
            space.xp, self.travelled, self.step.length, slope
        )
        return 1, 1.0

    def _pass(self, bias: Array) -> Move:
        B = self.side.B
        offset = B.view.T.centre(bias, self.residual)
        move = B.swept(self.sweeper(offset, self.residual, self.problem.alphas, self.rng))
        self.last_descent = move.last_descent
        return move._replace(product=B.view.centre(move.product, move.delta))

    def _propose(self) -> tuple[Array, Array, Array]:
        """Return a pass's move, its image and its slope."""
        if self.deflation is None:
            return self._pass(self.linear_term())[:3]
        space, (U, BU, HU), bias = self.space, self.deflation, self.linear_term()
        along = space.transposed_product(U, bias) + space.transposed_product(
            BU, self.residual
        )  # The exact step along U.
        delta, image, slope = self._pass(space.subtract_product(bias, HU, along))[:3]
        excess = space.transposed_product(HU, delta) - along
        slope = slope + space.dot(along, along)
        return (
            space.subtract_product(delta, U, excess),
            space.subtract_product(image, BU, excess),
            slope,
        )

    def resume(self, point: Point) -> None:
        super().resume(point)
        # After a far-off start, the fresh residual is much more accurate than the old moves.
        # So it is if they were made in float32.
        fresh = point.residual_squares + self.problem.b_squares * float(not self.problem.is_dual)
        stale = self.travelled > 1e6 * fresh * float(self.constant is None)
        self.step.forget(stale)
        fresh = fresh * float(self.constant is None)
        self.travelled = self.space.xp.where(stale, fresh, self.travelled)

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.step.keep(self.problem, targets)
        self.travelled = self.space.take(self.travelled, targets)


def _above_floor(xp: Any, curvatures: Array, slope: Array, travelled: Array) -> Array:
    # Near the rounding floor the descent is no longer orthogonal to the old moves, and
    # conjugating would overshoot more at every pass. So they are forgotten.
    kept: Array = xp.where(slope > (2e3 * ROUNDOFF) ** 2 * travelled, curvatures, 0.0)
    return kept


def _plus_product(xp: Any, total: Array, x: Array, y: Array) -> Array:
    return total + x * y


def plain_sweeper(side: GramSide, quadratic: Quadratic, q: int, seed: int) -> Sweeper:
    """Return a pass in plain array operations: what every backend's own must reproduce."""
    space, N, signs = side.space, side.B.uncentred, side.space.asarray(quadratic.signs)[:, None]
    order, bounds = partition(side.size, q, side.matrix.contiguous_blocks, seed)

    def sweep(offset: Array, residual: Array, alphas: Host, rng: np.random.Generator) -> Move:
        alpha, r = float(alphas[0]), residual
        low, decrease = space.zeros(signs.shape[0], r.shape[1]), space.zeros(r.shape[1])
        visits, moves, descents = [], [], []
        for number in rng.permutation(len(bounds) - 1):
            indices = order[bounds[number] : bounds[number + 1]]
            block, L = N.columns(indices), space.take(quadratic.low_rank, indices)
            g = block.T.matmul(r) + space.take(offset, indices) + L @ low
            w = space.ratio(g, space.take(quadratic.diagonal, indices)[:, None] + alpha)
            u, lifted, slope = block.matmul(w), L.T @ w, space.dot(w, g)
            curvature = (
                space.dot(u, u) + alpha * space.dot(w, w) - space.dot(signs * lifted, lifted)
            )
            mu = space.ratio(slope, curvature)
            r, low, decrease = r - mu * u, low + mu * signs * lifted, decrease + mu * slope
            visits.append(indices)
            moves.append(mu * w)
            descents.append(g)
        back = np.argsort(np.concatenate(visits))
        delta, last_descent = (
            space.take(space.xp.concat(parts), back) for parts in (moves, descents)
        )
        image = residual - r
        curvature = (
            space.dot(image, image) + alpha * space.dot(delta, delta) - space.dot(signs * low, low)
        )
        # The products have been counted one by one.
        return Move(delta, image, 0.5 * (decrease + curvature), last_descent, passes=0.0)

    return sweep
