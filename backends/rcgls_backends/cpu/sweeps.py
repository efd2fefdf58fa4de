"""Single-coordinate sweeps on all cores.

Threads take separate targets where there are enough. Otherwise each sweeps a share of the
coordinates against a private residual, and the moves are added up for the caller's line
search to merge. Nothing is written by two threads, so the result is deterministic.
"""

from __future__ import annotations

import numpy as np

from ..interface.arrays import Array, Host, scaled
from ..interface.steps import Move, Quadratic
from . import threads
from .kernels.sweep import dense_sweep, difference, sparse_sweep
from .lines import NOTHING, Lines
from .schedule import Schedule
from .tiles import Tile, join, tiles

#: A further thread also costs sweeps, so it needs this many times the usual work.
_DISCOUNT = 2
#: Shares do not see one another's steps. Beyond this many, that costs over half as many sweeps
#: again as one thread takes.
_MOST_SHARES = 4


class CoordinateSweeper:
    """A `Sweeper` over lines that are the matrix's columns. `run_length` is the schedule's."""

    def __init__(self, lines: Lines, quadratic: Quadratic, run_length: int | None = None) -> None:
        self.lines, self.quadratic = lines, quadratic
        self.schedule = Schedule(lines, run_length)
        self.kernel = sparse_sweep if lines.sparse else dense_sweep
        workers = lines.space.workers(lines.work // _DISCOUNT)
        self.sharers = min(lines.private_workers, workers, _MOST_SHARES)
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
        lines, k = self.lines, offset.shape[1]
        parts = tiles(k, lines.workers if k >= lines.workers else min(k, lines.workers // 2 or 1))
        alone = len(parts) == 1 and lower is None
        shares, passes = self.schedule.shares(rng, self.sharers if alone else 1)
        start = scaled(self.quadratic.row_scale, residual)

        def task(tile: Tile) -> list[Host]:
            floor = tile.zeros(0) if lower is None else tile.pack(lower)
            arrays = (tile.pack(array) for array in (offset, start, alphas[None, :]))
            return [tile.unpack(array) for array in self._tile(tile, shares, floor, *arrays)]

        delta, image, slope, last_descent = map(
            join, zip(*threads.run(task, parts, lines.workers), strict=True)
        )
        self.schedule.observe(self.system[1], float(alphas.min()), delta)
        return Move(delta, scaled(self.unscale, image), slope[0], last_descent, passes)

    def _tile(
        self, tile: Tile, shares: list[Host], lower: Host, offset: Host, start: Host, alpha: Host
    ) -> list[Host]:
        """Sweep one tile of targets, and return the parts of its move."""
        space, quadratic, like = self.lines.space, self.quadratic, tile.like
        unscale = NOTHING if self.unscale is None else np.asarray(self.unscale)
        delta, last_descent = tile.zeros(len(offset)), np.empty_like(offset)

        def share(order: Host) -> tuple[Host, Array]:
            """Return a private sweep's image, and its decrease plus that image's curvature."""
            private, low = start.copy(), tile.zeros(len(quadratic.signs))
            decrease, squares = tile.zeros(1), tile.zeros(1)
            state = offset, delta, last_descent, low, decrease, alpha, lower
            self.kernel(self.lines.store, order, self.weights, self.system, state, private, like)
            difference(start, private, unscale, squares, like)
            return private, decrease + squares - space.dot(quadratic.signs[:, None] * low, low)

        images, sums = zip(*threads.run(share, shares, len(shares)), strict=True)
        image = space.subtract(images[0], images[1:], np.full((len(shares) - 1, len(like)), -1.0))
        # As in `AugmentedStepper.run`: half of the curvature, plus the objective's decrease.
        slope = 0.5 * (alpha * space.dot(delta, delta) + sum(sums))
        return [delta, np.asarray(image), slope, last_descent]
