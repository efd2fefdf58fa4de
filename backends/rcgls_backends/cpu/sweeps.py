"""Single-coordinate sweeps on all cores.

Threads take separate targets where there are enough. Otherwise each sweeps a share of the
coordinates against a private residual, and the moves are added up for the caller's line
search to merge. Nothing is written by two threads, so the result is deterministic.
"""

from __future__ import annotations

import numpy as np

from ..protocol import Host, Move, Quadratic, scaled
from . import threads
from .kernels.sweep import sweep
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
        self.constants = (
            NOTHING if scale is None else scale**2,
            NOTHING if columns is None else columns,
            quadratic.gains,
            np.ascontiguousarray(quadratic.low_rank),
            quadratic.signs,
        )

    def __call__(self, offset: Host, residual: Host, rng: np.random.Generator) -> Move:
        lines, space, quadratic = self.lines, self.lines.space, self.quadratic
        k = offset.shape[1]
        parts = tiles(k, lines.workers if k >= lines.workers else 1)
        shares = self._shares(rng, lines.private_workers if len(parts) == 1 else 1)
        start = scaled(quadratic.row_scale, residual)
        image = np.empty(residual.shape) if len(parts) > 1 else None

        def task(job: tuple[Tile, Host, Host]) -> tuple[Host, Host]:
            tile, seen, order = job
            private, low = tile.pack(start, copy=True), tile.zeros(len(quadratic.signs))
            sweep(lines.store, order, *self.constants, seen, private, low, tile.like)
            private, low = tile.unpack(private), tile.unpack(low)
            own = private if image is None else image[:, tile.targets]
            np.subtract(start[:, tile.targets], private, out=own)
            if self.unscale is not None:
                own *= self.unscale[:, None]
            return own, space.dot(own, own) - space.dot(quadratic.signs[:, None] * low, low)

        packed = [(tile, tile.pack(offset, copy=True)) for tile in parts]
        jobs = [(tile, seen, order) for tile, seen in packed for order in shares]
        images, curvatures = zip(*threads.run(task, jobs, lines.workers), strict=True)
        if image is None:
            image = np.ascontiguousarray(images[0])
            for other in images[1:]:
                image += other
        seen = join([tile.unpack(seen) for tile, seen in packed])
        delta = quadratic.gains[:, None] * seen
        curvature = np.concatenate(curvatures).reshape(-1, k).sum(axis=0)
        curvature += quadratic.alpha * space.dot(delta, delta)
        return Move(delta, image, 0.5 * (space.dot(delta, seen) + curvature), seen)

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
        if count == 1 or not lines.sparse:
            return np.array_split(order, count)
        work = np.cumsum(np.diff(lines.store[2]).astype(np.int64)[order] + 8)
        return np.split(order, np.searchsorted(work, work[-1] * np.arange(1, count) // count))
