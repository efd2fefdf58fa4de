"""Threaded products with a store of lines, dense or sparse.

A *line* is a row or a column, whichever is stored together. A *store* is a 2-D array with a line
in each row, or compressed lines as ``(data, indices, indptr)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..interface.arrays import Array, Host
from ..interface.space import Pair
from . import kernels, threads
from .kernels import NOTHING, or_nothing
from .space import CpuSpace
from .tiles import Tile, by_tiles, tiles

_EVERY_LINE = np.empty(0, np.int64)
#: A sweep with over two shares merges them this many times for each.
ROUNDS_A_SHARE = 2
#: A thread with a private vector must have this many entries for each place in it.
_ENTRIES_A_PLACE = 4
Span = tuple[int, int]
_Value = TypeVar("_Value")


def read_only(array: Host) -> Host:
    """Return a view through which the caller's array cannot be changed."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view


class Lines:
    """`count` lines of `length` places each."""

    def __init__(self, store: Any, count: int, length: int, space: CpuSpace) -> None:
        self.store, self.count, self.length, self.space = store, count, length, space
        self.sparse = isinstance(store, tuple)
        self.entries = int(store[2][-1]) if self.sparse else count * length
        #: How often each index of sparse lines occurs, once that has been counted.
        self.index_counts: Host | None = None
        #: Whether the indices of each sparse line are known to rise.
        self.is_sorted = False
        #: The time of a pass, in sparse entries.
        self.work = self.entries if self.sparse else self.entries // threads.DENSE_PER_SPARSE
        self.workers = space.workers(self.work)
        #: The threads of a pass in which each adds to a vector of its own.
        self.private_workers = max(
            1, min(self.workers, self.entries // (_ENTRIES_A_PLACE * length))
        )
        # A second share costs sweeps, so it needs twice the usual work. More need it in each round.
        rounds = math.isqrt(self.work // (ROUNDS_A_SHARE * threads.GRAIN))
        #: The threads that share one target's sweep.
        self.sharers = min(self.private_workers, max(min(2, space.workers(self.work // 2)), rounds))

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
        if shares == 1:
            return [task((0, self.count))]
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
        return by_tiles(lambda tile: task(tile, shares), tiles(targets, side_by_side), side_by_side)

    def gather(self, x: Array) -> Host:
        """Return each line's product with x."""

        def task(tile: Tile, shares: int) -> tuple[Host]:
            packed, out = tile.pack(x), np.empty((self.count, tile.width))
            self.each(lambda span: kernels.native.gather(self.store, *span, packed, out), shares)
            return (out,)

        return self._by_tiles(task, x.shape[1])[0]

    def scatter(self, x: Array, chosen: Host | None = None) -> Host:
        """Return the combination of the lines, or of the chosen dense ones, with coefficients x."""
        lines, which = self, _EVERY_LINE
        if chosen is not None:
            lines = Lines(self.store, len(chosen), self.length, self.space)
            which = np.ascontiguousarray(chosen, np.int64)

        def task(tile: Tile, shares: int) -> tuple[Host]:
            packed = tile.pack(x)

            def add(span: Span, out: Host) -> None:
                kernels.native.scatter(self.store, *span, which, packed, out)

            shape = self.length, tile.width
            return (lines.summed(add, shape, min(shares, lines.private_workers)),)

        return lines._by_tiles(task, x.shape[1])[0]

    def normal(self, z: Array, t: Array | None, scale: Array | None, shift: Pair | None) -> Pair:
        """Do `FusedNormal.normal`, where the lines are rows."""

        def task(tile: Tile, shares: int) -> tuple[Host, Host]:
            inputs = tile.pack(z), or_nothing(scale), NOTHING if t is None else tile.pack(t)
            outer = (NOTHING, NOTHING) if shift is None else (shift[0], tile.pack(shift[1]))

            def add(span: Span, out: Host) -> None:
                kernels.native.normal(self.store, *span, *inputs, *outer, out[-2:], out)

            # The two sums follow the product, so that the threads' parts are added together.
            both = self.summed(
                add, (self.length + 2, tile.width), min(shares, self.private_workers)
            )
            return both[-2:], both[:-2]

        sums, product = self._by_tiles(task, z.shape[1])
        return sums, product

    def accurate(self, x: Array, gathers: bool) -> Host:
        """Do `gather` or `scatter` to the standard of `summation.accurate_matmul`."""
        native = kernels.native
        multiply = native.compensated_gather if gathers else native.compensated_scatter

        def column(v: Host) -> Host:
            sums_and_errors = np.zeros((self.count if gathers else self.length, 2))
            shares = self.workers if gathers else 1
            self.each(lambda span: multiply(self.store, *span, v, sums_and_errors), shares)
            return np.asarray(sums_and_errors[:, 0] + sums_and_errors[:, 1])

        return np.stack(threads.run(column, list(np.array(x.T, order="C")), self.workers), axis=1)

    def squares(self, weights: Array | None, along: bool) -> Host:
        """Return the weighted sums of squares along each line, or across the lines."""
        native, factors = kernels.native, or_nothing(weights)
        if not along:
            return self.summed(
                lambda span, out: native.squares_across(self.store, *span, factors, out),
                self.length,
                self.private_workers,
            )
        out = np.empty(self.count)
        self.each(lambda span: native.squares_along(self.store, *span, factors, out), self.workers)
        return out
