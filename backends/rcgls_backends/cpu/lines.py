"""Threaded products with a store of lines, dense or sparse."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from ..interface.arrays import Array, Host
from . import threads
from .space import CpuSpace
from .tiles import Tile, join, tiles

NOTHING = np.empty(0)
#: A sweep with over two shares merges them this many times for each.
ROUNDS_A_SHARE = 2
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
        #: How often each index of sparse lines occurs, once that has been counted.
        self.index_counts: Host | None = None
        #: The time of a pass, in sparse entries. A dense one takes a quarter as long.
        self.work = self.entries if self.sparse else self.entries // 4
        self.workers = space.workers(self.work)
        #: A thread with a private vector must have several entries for each place in it.
        self.private_workers = max(1, min(self.workers, self.entries // (4 * length)))
        # A second share costs sweeps, so it needs twice the usual work. More need it in each round.
        rounds = math.isqrt(self.work // (ROUNDS_A_SHARE * threads.GRAIN))
        #: The threads that share one target's sweep.
        self.sharers = min(self.private_workers, max(min(2, space.workers(self.work // 2)), rounds))

    @property
    def kernels(self) -> Any:
        """The module of products for this kind of store."""
        return import_module(f"{__package__}.kernels.{'sparse' if self.sparse else 'dense'}")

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

    def _by_tiles(self, task: Callable[[Tile, int], Sequence[Host]], targets: int) -> list[Host]:
        """Return a task's arrays for all targets, given a tile and its number of threads.

        Threads take targets where there are enough and the lines are sparse. Reading dense
        lines costs more than using them, so threads share those out instead.
        """
        side_by_side = self.workers if self.sparse and targets >= self.workers else 1
        shares = self.workers // side_by_side

        def unpacked(tile: Tile) -> list[Host]:
            return [tile.unpack(array) for array in task(tile, shares)]

        parts = threads.run(unpacked, tiles(targets, side_by_side), side_by_side)
        return [join(arrays) for arrays in zip(*parts, strict=True)]

    def gather(self, x: Array) -> Host:
        """Return each line's product with x."""
        gather = self.kernels.gather

        def task(tile: Tile, shares: int) -> tuple[Host]:
            packed, out = tile.pack(x), np.empty((self.count, len(tile.like)))
            self.each(lambda span: gather(self.store, *span, packed, out, tile.like), shares)
            return (out,)

        return self._by_tiles(task, x.shape[1])[0]

    def _scattered(self, kernel: Any, tile: Tile, shares: int, *arrays: Array) -> Host:
        return self.summed(
            lambda span, out: kernel(self.store, *span, *arrays, out, tile.like),
            (self.length, len(tile.like)),
            min(shares, self.private_workers),
        )

    def scatter(self, x: Array, chosen: Host | None = None) -> Host:
        """Return the combination of the lines, or of the chosen dense ones, with coefficients x."""
        lines, which = self, []
        if not self.sparse:
            which = [np.arange(self.count) if chosen is None else chosen.astype(np.int64)]
            lines = Lines(self.store, len(which[0]), self.length, self.space)

        def task(tile: Tile, shares: int) -> tuple[Host]:
            return (lines._scattered(self.kernels.scatter, tile, shares, *which, tile.pack(x)),)

        return lines._by_tiles(task, x.shape[1])[0]

    def normal(
        self, z: Array, t: Array | None, scale: Array | None, sums: Callable[[Array], Array]
    ) -> tuple[Host, Host]:
        """Do `FusedNormal.normal` in one read, where the lines are rows."""
        factors = NOTHING if scale is None else scale

        def task(tile: Tile, shares: int) -> tuple[Host, Host]:
            r = np.empty((self.count, len(tile.like)))
            arrays = tile.pack(z), factors, tile.zeros(0) if t is None else tile.pack(t), r
            product = self._scattered(self.kernels.normal, tile, shares, *arrays)
            return np.asarray(sums(r)), product

        table, product = self._by_tiles(task, z.shape[1])
        return table, product

    def accurate(self, x: Array, gathers: bool) -> Host:
        """Do `gather` or `scatter` to the standard of `summation.accurate_matmul`."""
        from .kernels.compensated import multiply

        def column(v: Host) -> Host:
            out = np.zeros((self.count if gathers else self.length, 2))
            shares = self.workers if gathers else 1
            self.each(lambda span: multiply(self.store, *span, gathers, v, out), shares)
            return np.asarray(out[:, 0] + out[:, 1])

        return np.stack(threads.run(column, list(np.array(x.T, order="C")), self.workers), axis=1)

    def squares(self, weights: Array | None, along: bool) -> Host:
        """Return the weighted sums of squares along each line, or across the lines."""
        kernels, factors = self.kernels, NOTHING if weights is None else weights
        if not along:
            return self.summed(
                lambda span, out: kernels.squares_across(self.store, *span, factors, out),
                self.length,
                self.private_workers,
            )
        out = np.empty(self.count)
        self.each(lambda span: kernels.squares_along(self.store, *span, factors, out), self.workers)
        return out
