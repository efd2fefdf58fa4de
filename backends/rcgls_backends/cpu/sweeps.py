"""Single-coordinate sweeps on all cores.

Threads take separate targets where there are enough. Otherwise each sweeps a share of the
coordinates against a private residual, and the moves are added up for the caller's line
search to merge. Nothing is written by two threads, so the result is deterministic.
"""

from __future__ import annotations

import numpy as np

from ..protocol import Host, Move, Quadratic, scaled
from . import threads
from .kernels.sweep import difference, sweep
from .lines import NOTHING, Lines
from .tiles import Tile, join, tiles


class CoordinateSweeper:
    """A `Sweeper` over lines that are the matrix's columns.

    With `run_length`, lines are shuffled only within runs of that many, and the runs among
    themselves, so that a mapped file is read in large contiguous pieces.
    """

    def __init__(self, lines: Lines, quadratic: Quadratic, run_length: int | None = None) -> None:
        self.lines, self.quadratic, self.run_length = lines, quadratic, run_length
        scale, columns = quadratic.row_scale, quadratic.column_scale
        self.unscale = None if scale is None else lines.space.ratio(1.0, scale)
        self.weights = NOTHING if scale is None else scale**2
        self.system = (
            NOTHING if columns is None else columns,
            quadratic.gains,
            np.ascontiguousarray(quadratic.low_rank),
            quadratic.signs,
        )
        self.work = np.diff(lines.store[2]).astype(np.int64) + 8 if lines.sparse else None

    def __call__(self, offset: Host, residual: Host, rng: np.random.Generator) -> Move:
        lines, k = self.lines, offset.shape[1]
        parts = tiles(k, lines.workers if k >= lines.workers else 1)
        workers = lines.private_workers if len(parts) == 1 else 1
        shares = self._shares(rng, workers)
        start = scaled(self.quadratic.row_scale, residual)

        def task(tile: Tile) -> list[Host]:
            arrays = self._tile(tile, shares, tile.pack(offset, True), tile.pack(start))
            return [tile.unpack(array) for array in arrays]

        delta, image, slope, seen = map(
            join, zip(*threads.run(task, parts, lines.workers), strict=True)
        )
        return Move(delta, scaled(self.unscale, image), slope[0], seen)

    def _tile(self, tile: Tile, shares: list[Host], seen: Host, start: Host) -> list[Host]:
        """Sweep one tile of targets, and return the parts of its move."""
        space, quadratic = self.lines.space, self.quadratic
        unscale = NOTHING if self.unscale is None else self.unscale

        def share(order: Host) -> tuple[Host, Host]:
            """Return a private sweep's image, and that image's share of the curvature."""
            private, low, squares = start.copy(), tile.zeros(len(quadratic.signs)), tile.zeros(1)
            sweep(self.lines.store, order, self.weights, self.system, seen, private, low, tile.like)
            difference(start, private, unscale, squares, tile.like)
            return private, squares - space.dot(quadratic.signs[:, None] * low, low)

        images, curvatures = zip(*threads.run(share, shares, len(shares)), strict=True)
        image = space.subtract(images[0], images[1:], -np.ones((len(shares) - 1, len(tile.like))))
        delta = quadratic.gains[:, None] * seen
        # As in `Stepper.run`: half of the curvature, plus the objective's fall.
        slope = 0.5 * (space.dot(delta, seen + quadratic.alpha * delta) + sum(curvatures))
        return [delta, image, slope, seen]

    def _shares(self, rng: np.random.Generator, count: int) -> list[Host]:
        """Return a fresh order of the lines, cut into shares of nearly equal work."""
        lines = self.lines
        if self.run_length is None:
            order = rng.permutation(lines.count)
        else:
            starts = rng.permutation(np.arange(0, lines.count, self.run_length))
            order = np.concatenate(
                [s + rng.permutation(min(self.run_length, lines.count - s)) for s in starts]
            )
        if count == 1 or self.work is None:
            return np.array_split(order, count)
        work = np.cumsum(self.work.take(order))
        return np.split(order, np.searchsorted(work, work[-1] * np.arange(1, count) // count))
