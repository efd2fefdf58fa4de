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
from . import kernels, threads
from .kernels import NOTHING, or_nothing
from .lines import ROUNDS_A_SHARE, Lines
from .schedule import Schedule
from .tiles import Tile, by_tiles, tiles


class CoordinateSweeper:
    """A `Sweeper` over lines that are the matrix's columns. `run_length` is the schedule's."""

    def __init__(self, lines: Lines, quadratic: Quadratic, run_length: int | None = None) -> None:
        self.lines, self.quadratic = lines, quadratic
        self.schedule = Schedule(lines, run_length)
        scale = quadratic.row_scale
        self.unscale = None if scale is None else lines.space.ratio(np.ones(1), scale)
        self.diagonal = np.ascontiguousarray(quadratic.diagonal)
        #: The kernel's arguments that never change.
        self.system = (
            NOTHING if scale is None else scale**2,
            or_nothing(self.unscale),
            or_nothing(quadratic.column_scale),
            self.diagonal,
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
        self.schedule.observe(self.diagonal, float(alphas.min()), move.delta)
        return move._replace(passes=passes)

    def _in_rounds(
        self,
        parts: Sequence[Tile],
        shares: list[Host],
        offset: Array,
        residual: Array,
        alphas: Host,
    ) -> Move:
        space, L, signs = self.lines.space, self.quadratic.low_rank, self.quadratic.signs[:, None]
        alpha = space.asarray(alphas)

        def curvature(delta: Array, image: Array) -> Array:
            low = space.transposed_product(L, delta)
            squares = space.dot(image, image) + alpha * space.dot(delta, delta)
            return squares - space.dot(signs * low, low)

        total, last_descent = space.zeros(*offset.shape), space.zeros(*offset.shape)
        decrease, r = space.zeros(len(alphas)), space.asarray(residual)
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
        parts: Sequence[Tile],
        shares: Sequence[Host],
        offset: Array,
        residual: Array,
        alphas: Host,
        lower: Array | None,
    ) -> Move:
        """Return the sum of the shares' moves."""
        start = scaled(self.quadratic.row_scale, residual)

        def task(tile: Tile) -> list[Host]:
            floor = NOTHING if lower is None else tile.pack(lower)
            packed = tile.pack(alphas[None, :]), tile.pack(offset), floor, tile.pack(start)
            return self._tile(tile, shares, *packed)

        delta, image, slope, last_descent = by_tiles(task, parts, self.lines.workers)
        return Move(delta, scaled(self.unscale, image), slope[0], last_descent)

    def _tile(
        self,
        tile: Tile,
        shares: Sequence[Host],
        alpha: Host,
        offset: Host,
        lower: Host,
        start: Host,
    ) -> list[Host]:
        """Sweep one tile of targets, and return the parts of its move."""
        space, store = self.lines.space, self.lines.store
        delta, last_descent = tile.zeros(len(offset)), tile.zeros(len(offset))
        state = alpha, offset, lower, start, delta, last_descent

        def share(order: Host) -> tuple[Host, Host]:
            """Return a private sweep's image, and its decrease plus that image's curvature."""
            image, gain = np.empty(start.shape), tile.zeros(1)
            kernels.native.sweep(store, order, *self.system, *state, image, gain)
            return image, gain

        (image, gain), *others = threads.run(share, shares, len(shares))
        for other_image, other_gain in others:
            image = np.asarray(space.subtract(image, [other_image], np.full(gain.shape, -1.0)))
            gain += other_gain
        # As in `AugmentedStepper.run`: half of the curvature, plus the objective's decrease.
        slope = 0.5 * (alpha * space.dot(delta, delta) + gain)
        return [delta, image, slope, last_descent]
