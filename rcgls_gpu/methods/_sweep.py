"""``sweep``: the paper's step, proposing the net move of one shuffled pass of block steps.

A pass yields its move d and the product Bd together, so conjugating it to the last few
passes costs no further product with A.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.operator import FusedSweeps, SharedSweeps
from rcgls_backends.interface.steps import (
    SLOPE_FLOOR,
    SWEEP_MEMORY,
    Move,
    Quadratic,
    Sweeper,
    partition,
)

from .._preconditioners.deflation import deflation
from .._problems.least_squares import GramSide
from .._problems.problem import Point, Problem
from ._base import ResidualMethod
from ._step import Step

#: Each remembered pass costs two reads of a vector as long as B's columns. Over rows this short,
#: a sweep remembers few, until a long run shows that slow eigenvectors hold it back.
_SHORT_MEMORY, _SHORT_ROW, _LONG_RUN = 2, 64, 96
#: A check's residual is fresher than the remembered passes if its squares are this much smaller.
_STALE = 1e6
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
        # Many threads' steps, which do not see one another, act like a block's.
        sharers = side.matrix.sharers() if isinstance(side.matrix, SharedSweeps) else 1
        in_blocks = q > 1 or (sharers > 2 and len(alphas) == 1)
        self.deflation = None
        if alphas.min() == alphas.max():
            self.deflation = deflation(side, float(alphas[0]), in_blocks, rng)
        has_short_rows = side.matrix.entries < _SHORT_ROW * side.rows
        self.step = Step(problem, _SHORT_MEMORY if has_short_rows else SWEEP_MEMORY)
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
        HU, diagonal = self.deflation.products, quadratic.diagonal
        if q == 1:  # A block's step is searched for, but a single one goes by the diagonal.
            HU = HU * _DEFLATED_SHARE**0.5
            diagonal = diagonal - xp.sum(HU**2, axis=1)
        return replace(
            quadratic,
            low_rank=xp.concat([quadratic.low_rank, HU], axis=1),
            signs=np.append(quadratic.signs, np.ones(HU.shape[1])),
            diagonal=diagonal,
        )

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        space = self.space
        d, Bd, slope = self._propose()
        self.step.curvatures = space.fuse(_above_floor)(
            space.xp, self.step.curvatures, slope[None, :], self.travelled[None, :]
        )
        self.z, self.residual = self.step.with_residual(d, Bd, slope, self.z, self.residual)
        self.travelled = space.fuse(_plus_product)(
            space.xp, self.travelled, self.step.length, slope
        )
        return 1, 1.0

    def _pass(self, linear_term: Array) -> Move:
        self.passes += 1
        if self.passes == _LONG_RUN:
            self.step.memory = SWEEP_MEMORY
        B = self.side.B
        offset = B.view.T.centre(linear_term, self.residual)
        move = B.swept(self.sweeper(offset, self.residual, self.problem.alphas, self.rng))
        self.last_descent = move.last_descent
        return move._replace(product=B.view.centre(move.product, move.delta))

    def _propose(self) -> tuple[Array, Array, Array]:
        """Return a pass's move d, the product Bd and the slope ``dᵀg``."""
        if self.deflation is None:
            return self._pass(self.linear_term())[:3]
        space, linear_term = self.space, self.linear_term()
        U, BU, HU = self.deflation
        # Uᵀg, the exact step along U.
        along = space.transposed_product(U, linear_term)
        along = along + space.transposed_product(BU, self.residual)
        d, Bd, slope = self._pass(space.subtract_product(linear_term, HU, along))[:3]
        excess = space.transposed_product(HU, d) - along
        d, Bd = space.subtract_product(d, U, excess), space.subtract_product(Bd, BU, excess)
        return d, Bd, slope + space.dot(along, along)

    def resume(self, point: Point) -> None:
        super().resume(point)
        # After a far-off start, the fresh residual is much more accurate than the old moves.
        # So it is if they were made in float32, where a correction starts from a residual of zero.
        if self.constant is not None:
            fresh = self.space.xp.zeros_like(self.travelled)
        elif self.problem.is_dual:
            fresh = point.residual_squares
        else:
            fresh = point.residual_squares + self.problem.b_squares
        is_stale = self.travelled > _STALE * fresh
        self.step.forget(is_stale)
        self.travelled = self.space.xp.where(is_stale, fresh, self.travelled)

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.step.keep(self.problem, targets)
        self.travelled = self.space.take(self.travelled, targets)


def _above_floor(xp: Any, curvatures: Array, slope: Array, travelled: Array) -> Array:
    # Near the rounding floor the descent is no longer orthogonal to the old moves, and
    # conjugating would overshoot more at every pass. So they are forgotten.
    kept: Array = xp.where(slope > SLOPE_FLOOR * travelled, curvatures, 0.0)
    return kept


def _plus_product(xp: Any, total: Array, x: Array, y: Array) -> Array:
    return total + x * y


def plain_sweeper(side: GramSide, quadratic: Quadratic, q: int, seed: int) -> Sweeper:
    """Return a pass in plain array operations: what every backend's own must reproduce."""
    space, N, signs = side.space, side.B.uncentred, side.space.asarray(quadratic.signs)[:, None]
    order, bounds = partition(side.size, q, side.matrix.contiguous_blocks, seed)

    def sweep(offset: Array, residual: Array, alphas: Host, rng: np.random.Generator) -> Move:
        alpha, r, count = float(alphas[0]), residual, residual.shape[1]
        #: ``signs * Lᵀ(the moves so far)``, which carries G's low-rank part.
        low, decrease = space.zeros(signs.shape[0], count), space.zeros(count)

        def curvature(w: Array, Nw: Array, Lw: Array) -> Array:
            return space.dot(Nw, Nw) + alpha * space.dot(w, w) - space.dot(signs * Lw, Lw)

        visits, moves, descents = [], [], []
        for number in rng.permutation(len(bounds) - 1):
            indices = order[bounds[number] : bounds[number + 1]]
            block, L = N.columns(indices), space.take(quadratic.low_rank, indices)
            g = block.T.matmul(r) + space.take(offset, indices) + L @ low
            w = space.ratio(g, space.take(quadratic.diagonal, indices)[:, None] + alpha)
            Nw, Lw, slope = block.matmul(w), L.T @ w, space.dot(w, g)
            mu = space.ratio(slope, curvature(w, Nw, Lw))
            r, low, decrease = r - mu * Nw, low + mu * signs * Lw, decrease + mu * slope
            visits.append(indices)
            moves.append(mu * w)
            descents.append(g)
        unshuffle = np.argsort(np.concatenate(visits))
        delta = space.take(space.xp.concat(moves), unshuffle)
        last_descent = space.take(space.xp.concat(descents), unshuffle)
        product = residual - r
        slope = 0.5 * (decrease + curvature(delta, product, low))
        return Move(delta, product, slope, last_descent, passes=0.0)  # Its products were counted.

    return sweep
