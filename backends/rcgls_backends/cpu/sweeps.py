"""Single-coordinate sweeps on all cores.

Threads take separate targets where there are enough. Otherwise each sweeps a share of the
coordinates against a private residual, and the moves are added up for the caller's line
search to merge. Nothing is written by two threads, so the result is deterministic.
"""

from __future__ import annotations

import numpy as np

from ..protocol import Host, Move, Quadratic, scaled
from . import threads
from .kernels.sweep import dense_sweep, difference, sparse_sweep
from .lines import NOTHING, Lines
from .schedule import Schedule
from .tiles import Tile, join, tiles

#: A further thread also costs sweeps, so it needs this many times the usual work.
_DISCOUNT = 2


class CoordinateSweeper:
    """A `Sweeper` over lines that are the matrix's columns. `run_length` is the schedule's."""

    def __init__(self, lines: Lines, quadratic: Quadratic, run_length: int | None = None) -> None:
        self.lines, self.quadratic = lines, quadratic
        self.schedule = Schedule(lines, run_length)
        self.kernel = sparse_sweep if lines.sparse else dense_sweep
        self.sharers = min(lines.private_workers, lines.space.workers(lines.work // _DISCOUNT))
        scale, columns = quadratic.row_scale, quadratic.column_scale
        self.unscale = None if scale is None else lines.space.ratio(1.0, scale)
        self.weights = None if scale is None else scale**2
        self.system = (
            NOTHING if columns is None else columns,
            quadratic.gains,
            float(quadratic.alpha),
            np.ascontiguousarray(quadratic.low_rank),
            quadratic.signs,
        )
        self.diagonal = lines.space.ratio(1.0, quadratic.gains)

    def __call__(self, offset: Host, residual: Host, rng: np.random.Generator) -> Move:
        lines, k = self.lines, offset.shape[1]
        parts = tiles(k, lines.workers if k >= lines.workers else 1)
        shares, passes = self.schedule.shares(rng, self.sharers if len(parts) == 1 else 1)
        start = scaled(self.quadratic.row_scale, residual)

        def task(tile: Tile) -> list[Host]:
            arrays = self._tile(tile, shares, tile.pack(offset), tile.pack(start))
            return [tile.unpack(array) for array in arrays]

        delta, image, slope, seen = map(
            join, zip(*threads.run(task, parts, lines.workers), strict=True)
        )
        self.schedule.observe(self.diagonal * np.einsum("ij,ij->i", delta, delta))
        return Move(delta, scaled(self.unscale, image), slope[0], seen, passes)

    def _tile(self, tile: Tile, shares: list[Host], offset: Host, start: Host) -> list[Host]:
        """Sweep one tile of targets, and return the parts of its move."""
        space, quadratic, like = self.lines.space, self.quadratic, tile.like
        unscale = NOTHING if self.unscale is None else self.unscale
        delta, seen = tile.zeros(len(offset)), np.empty_like(offset)

        def share(order: Host) -> tuple[Host, Host]:
            """Return a private sweep's image, and its fall plus that image's curvature."""
            private, low = start.copy(), tile.zeros(len(quadratic.signs))
            fall, squares = tile.zeros(1), tile.zeros(1)
            state = offset, delta, seen, low, fall
            self.kernel(self.lines.store, order, self.weights, self.system, state, private, like)
            difference(start, private, unscale, squares, like)
            return private, fall + squares - space.dot(quadratic.signs[:, None] * low, low)

        images, sums = zip(*threads.run(share, shares, len(shares)), strict=True)
        image = space.subtract(images[0], images[1:], np.full((len(shares) - 1, len(like)), -1.0))
        # As in `Stepper.run`: half of the curvature, plus the objective's fall.
        slope = 0.5 * (quadratic.alpha * space.dot(delta, delta) + sum(sums))
        return [delta, image, slope, seen]
