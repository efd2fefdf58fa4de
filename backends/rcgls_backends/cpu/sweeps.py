"""Single-coordinate sweeps on all cores.

Threads take separate targets where there are enough. Otherwise each sweeps a share of the
coordinates against a private residual, and an exact line search merges their moves. Shares do not
see one another's steps, so the more there are, the more *rounds* of merging a sweep has.
Nothing is written by two threads, so the result is deterministic.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..interface.arrays import Array, Host, scaled
from ..interface.steps import Move, Quadratic
from . import threads
from .kernels.sweep import dense_sweep, difference, sparse_sweep
from .lines import NOTHING, ROUNDS_A_SHARE, Lines
from .schedule import Schedule
from .tiles import Tile, join, tiles

#: Numbers in the longest cache line.
_PADDING = 16


class CoordinateSweeper:
    """A `Sweeper` over lines that are the matrix's columns. `run_length` is the schedule's."""

    def __init__(self, lines: Lines, quadratic: Quadratic, run_length: int | None = None) -> None:
        self.lines, self.quadratic = lines, quadratic
        self.schedule = Schedule(lines, run_length)
        self.kernel = sparse_sweep if lines.sparse else dense_sweep
        scale, columns = quadratic.row_scale, quadratic.column_scale
        self.unscale = None if scale is None else lines.space.ratio(np.ones(1), scale)
        self.weights = None if scale is None else scale**2
        self.system = (
            NOTHING if columns is None else columns,
            np.ascontiguousarray(quadratic.diagonal),
            np.ascontiguousarray(quadratic.low_rank),
            quadratic.signs,
        )

    def __call__(
        self, offset: Array, residual: Array, alphas: Host, rng: np.random.Generator
    ) -> Move:
        return self.bounded(offset, residual, alphas, rng, None)

    def bounded(
        self,
        offset: Array,
        residual: Array,
        alphas: Host,
        rng: np.random.Generator,
        lower: Array | None,
    ) -> Move:
        """Sweep, keeping the move above `lower`. The slope is then unknown, and shares unsafe."""
        workers, k = self.lines.workers, offset.shape[1]
        parts = tiles(k, workers if k >= workers else min(k, workers // 2 or 1))
        alone = len(parts) == 1 and lower is None
        shares, passes = self.schedule.shares(rng, self.lines.sharers if alone else 1)
        if len(shares) > 2:
            move = self._in_rounds(parts, shares, offset, residual, alphas)
        else:
            move = self._round(parts, shares, offset, residual, alphas, lower)
        self.schedule.observe(self.system[1], float(alphas.min()), np.asarray(move.delta))
        return move._replace(passes=passes)

    def _in_rounds(
        self, parts: list[Tile], shares: list[Host], offset: Array, residual: Array, alphas: Host
    ) -> Move:
        space, L, signs = self.lines.space, self.quadratic.low_rank, self.quadratic.signs[:, None]
        alpha = space.asarray(alphas)

        def curvature(delta: Array, image: Array) -> Array:
            low = space.transposed_product(L, delta)
            squares = space.dot(image, image) + alpha * space.dot(delta, delta)
            return squares - space.dot(signs * low, low)

        total, last_descent, decrease, r = 0.0 * offset, 0.0 * offset, 0.0 * alpha, 1.0 * residual
        count = min(ROUNDS_A_SHARE * len(shares), *map(len, shares))
        for pieces in zip(*(np.array_split(share, count) for share in shares), strict=True):
            delta, image, slope, seen, _ = self._round(parts, pieces, offset, r, alphas, None)
            length = space.ratio(slope, curvature(delta, image))
            delta, r = length * delta, space.subtract(r, [image], length[None, :])
            offset = space.subtract_product(
                offset - alpha * delta, L, -signs * space.transposed_product(L, delta)
            )
            total, decrease = total + delta, decrease + length * slope
            last_descent = space.xp.where(seen == 0, last_descent, seen)
        image = residual - r
        return Move(total, image, 0.5 * (decrease + curvature(total, image)), last_descent)

    def _round(
        self,
        parts: list[Tile],
        shares: Sequence[Host],
        offset: Array,
        residual: Array,
        alphas: Host,
        lower: Array | None,
    ) -> Move:
        """Return the sum of the shares' moves."""
        start = scaled(self.quadratic.row_scale, residual)

        def task(tile: Tile) -> list[Host]:
            floor = tile.zeros(0) if lower is None else tile.pack(lower)
            arrays = (tile.pack(array) for array in (offset, start, alphas[None, :]))
            return [tile.unpack(array) for array in self._tile(tile, shares, floor, *arrays)]

        moves = threads.run(task, parts, self.lines.workers)
        delta, image, slope, last_descent = map(join, zip(*moves, strict=True))
        return Move(delta, scaled(self.unscale, image), slope[0], last_descent)

    def _tile(
        self,
        tile: Tile,
        shares: Sequence[Host],
        lower: Host,
        offset: Host,
        start: Host,
        alpha: Host,
    ) -> list[Host]:
        """Sweep one tile of targets, and return the parts of its move."""
        space, quadratic, like = self.lines.space, self.quadratic, tile.like
        unscale = NOTHING if self.unscale is None else np.asarray(self.unscale)
        delta, last_descent = tile.zeros(len(offset)), np.zeros_like(offset)

        def share(order: Host) -> tuple[Host, Array]:
            """Return a private sweep's image, and its decrease plus that image's curvature."""
            # Every visit writes these sums, so they must not share a cache line with another's.
            private, sums = start.copy(), tile.zeros(len(quadratic.signs) + 2 + 2 * _PADDING)
            decrease, squares, low = np.split(sums[_PADDING:-_PADDING], [1, 2])
            state = offset, delta, last_descent, low, decrease, alpha, lower
            self.kernel(self.lines.store, order, self.weights, self.system, state, private, like)
            difference(start, private, unscale, squares, like)
            return private, decrease + squares - space.dot(quadratic.signs[:, None] * low, low)

        images, sums = zip(*threads.run(share, shares, len(shares)), strict=True)
        image = space.subtract(images[0], images[1:], np.full((len(shares) - 1, len(like)), -1.0))
        # As in `AugmentedStepper.run`: half of the curvature, plus the objective's decrease.
        slope = 0.5 * (alpha * space.dot(delta, delta) + sum(sums))
        return [delta, np.asarray(image), slope, last_descent]
