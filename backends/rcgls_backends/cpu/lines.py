"""Threaded products with a store of lines, dense or sparse."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..protocol import Host
from . import threads
from .space import CpuSpace
from .tiles import Tile, join, tiles

NOTHING = np.empty(0)
Span = tuple[int, int]
_Value = TypeVar("_Value")


def frozen(array: Host) -> Host:
    """Return a read-only view, which also spares compiling kernels for writable input."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view


class Lines:
    """`count` lines of `length` places each; see `kernels.base` for what a store is."""

    def __init__(self, store: Any, count: int, length: int, space: CpuSpace) -> None:
        self.store, self.count, self.length, self.space = store, count, length, space
        self.sparse = isinstance(store, tuple)
        self.entries = int(store[2][-1]) if self.sparse else count * length
        self.workers = space.workers(self.entries)
        #: A thread with a private vector must have several entries for each place in it.
        self.private_workers = max(1, min(self.workers, self.entries // (4 * length)))

    def spans(self, shares: int) -> list[Span]:
        """Cut the lines into ranges with nearly equal numbers of entries."""
        if not self.sparse:
            return threads.even_spans(self.count, shares)
        indptr = self.store[2]
        marks = (np.arange(1, shares) * self.entries // shares).astype(indptr.dtype)
        cuts = [0, *np.searchsorted(indptr, marks).tolist(), self.count]
        return list(zip(cuts, cuts[1:], strict=False))

    def each(self, task: Callable[[Span], _Value], shares: int) -> list[_Value]:
        """Run a task on each of `shares` ranges of lines, in parallel."""
        return threads.run(task, self.spans(shares), shares)

    def summed(self, task: Callable[[Span, Host], None], shape: Any, shares: int) -> Host:
        """Return the sum of what the task adds to a private array for each range of lines."""

        def share(span: Span) -> Host:
            out = np.zeros(shape)
            task(span, out)
            return out

        total, *rest = self.each(share, shares)
        for part in rest:
            total += part
        return total

    def _by_tiles(self, task: Callable[[Tile, int], Host], targets: int) -> Host:
        """Split several targets among the threads, or give one target all of them."""
        parts = tiles(targets, self.workers) if targets >= self.workers else tiles(targets, 1)
        shares = self.workers if len(parts) == 1 else 1
        return join(threads.run(lambda tile: tile.unpack(task(tile, shares)), parts, self.workers))

    def gather(self, x: Host) -> Host:
        """Return each line's product with x."""
        from .kernels.products import gather

        def task(tile: Tile, shares: int) -> Host:
            packed, out = tile.pack(x), np.empty((self.count, len(tile.like)))
            self.each(lambda span: gather(self.store, *span, packed, out, tile.like), shares)
            return out

        return self._by_tiles(task, x.shape[1])

    def scatter(self, x: Host) -> Host:
        """Return the combination of the lines with coefficients x."""
        from .kernels.products import scatter

        def task(tile: Tile, shares: int) -> Host:
            packed = tile.pack(x)
            return self.summed(
                lambda span, out: scatter(self.store, *span, packed, out, tile.like),
                (self.length, len(tile.like)),
                min(shares, self.private_workers),
            )

        return self._by_tiles(task, x.shape[1])

    def normal(self, z: Host, t: Host | None, scale: Host | None) -> tuple[Host, Host]:
        """Do `Matrix.normal` in one read, where the lines are rows."""
        from .kernels.products import normal

        r = np.zeros((self.count, z.shape[1])) if t is None else np.array(t, order="C")
        factors = NOTHING if scale is None else scale

        def task(tile: Tile, shares: int) -> Host:
            packed, own = tile.pack(z), tile.pack(r)
            product = self.summed(
                lambda span, out: normal(self.store, *span, packed, factors, own, out, tile.like),
                (self.length, len(tile.like)),
                min(shares, self.private_workers),
            )
            r[:, tile.targets] = tile.unpack(own)
            return product

        return r, self._by_tiles(task, z.shape[1])

    def squares(self, weights: Host | None, along: bool) -> Host:
        """Return the weighted sums of squares along each line, or across the lines."""
        from .kernels.products import squares_across, squares_along

        factors = NOTHING if weights is None else weights
        if not along:
            return self.summed(
                lambda span, out: squares_across(self.store, *span, factors, out),
                self.length,
                self.private_workers,
            )
        out = np.empty(self.count)
        self.each(lambda span: squares_along(self.store, *span, factors, out), self.workers)
        return out
