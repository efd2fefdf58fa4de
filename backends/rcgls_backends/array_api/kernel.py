"""Kernel matrices, evaluated a tile at a time and never stored whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, cast

import numpy as np

from ..interface.arrays import FLOAT32_ROUNDOFF, Array, Host, spans
from ..interface.operator import Operator, Rates
from ..interface.space import Pair, Space

#: Returns the dense block for the rows and the columns with these indices.
Evaluate = Callable[[Host, Host], Array]
#: A tile's side on a CPU, where it must stay in the cache, and on other devices.
_TILE, _DEVICE_TILE = 512, 4096


@dataclass(frozen=True)
class Entries:
    """Where a kernel matrix's entries come from."""

    space: Space
    evaluate: Evaluate
    #: The length of the products behind each entry.
    features: int
    #: The same entries in float32, if the kernel offers that.
    evaluate_float32: Evaluate | None = None


class KernelMatrix(Operator):
    """The kernel between some points, which are its rows, and others."""

    name = "kernel"
    by_columns = True
    is_stored = False

    def __init__(self, source: Entries, rows: Host, columns: Host) -> None:
        self.source, self.space, self.dtype = source, source.space, source.space.dtype
        self._rows, self._columns = rows, columns
        self.shape, self.entries = (len(rows), len(columns)), len(rows) * len(columns)
        self.rates = Rates(100.0 + 2 * min(source.features, 2000), block_size=512)
        # The longer the products behind each entry, the larger a tile must be to run at full rate.
        on_cpu = _TILE * (1 if source.features < 64 else 2)
        self.tile = on_cpu if self.space.device == "cpu" else _DEVICE_TILE

    @cached_property
    def T(self) -> KernelMatrix:
        return KernelMatrix(self.source, self._columns, self._rows)

    def matmul(self, v: Array) -> Array:
        across = spans(self.shape[1], self.tile)

        def band(down: slice) -> Array:
            total = self.space.zeros(down.stop - down.start, v.shape[1])
            for span in across:
                total += self.source.evaluate(self._rows[down], self._columns[span]) @ v[span, :]
            return total

        product: Array = self.space.xp.concat(self.space.map(band, spans(self.shape[0], self.tile)))
        return product

    @property
    def terms(self) -> int:
        return min(self.shape[1], self.tile + self.shape[1] // self.tile + 2)

    def dense_rows(self, span: slice) -> Array:
        return self.source.evaluate(self._rows[span], self._columns)

    def submatrix(self, indices: Host) -> Array:
        return self.source.evaluate(self._rows[indices], self._columns[indices])

    def columns(self, indices: Host) -> Operator:
        return KernelMatrix(self.source, self._rows, self._columns[indices])

    def column_squares(self, weights: Array | None) -> Array:
        source = replace(self.source, evaluate=lambda i, j: self.source.evaluate(i, j) ** 2)
        weights = self.space.zeros(self.shape[0]) + 1.0 if weights is None else weights
        return KernelMatrix(source, self._columns, self._rows).matmul(weights[:, None])[:, 0]


class SymmetricKernel(KernelMatrix):
    """The kernel among some points. A pass over it evaluates each pair once."""

    def __init__(self, source: Entries, size: int) -> None:
        super().__init__(source, np.arange(size), np.arange(size))

    def stored(self, report: Callable[[float], None]) -> Array:
        """Return the matrix as an array."""
        space, parts = self.space, spans(self.shape[0], self.tile)
        whole = space.xp.empty(self.shape, dtype=space.dtype, device=space.device)

        def fill(pair: tuple[slice, slice]) -> None:
            block = self.source.evaluate(self._rows[pair[0]], self._rows[pair[1]])
            whole[pair], whole[pair[::-1]] = block, block.T

        pairs = list(combinations_with_replacement(parts, 2))
        for share in spans(len(pairs), max(64, len(pairs) // 20)):
            space.map(fill, pairs[share])
            report(share.stop / len(pairs))
        array: Array = whole
        return array

    def in_float32(self, keep_rows: bool) -> SymmetricKernel:
        if self.source.evaluate_float32 is None:
            return self
        source = replace(self.source, evaluate=self.source.evaluate_float32)
        matrix = SymmetricKernel(source, self.shape[0])
        matrix.roundoff = FLOAT32_ROUNDOFF
        return matrix

    def matmul(self, v: Array) -> Array:
        space, parts = self.space, spans(self.shape[0], self.tile)
        product: Any = space.zeros(*v.shape)

        def both_ways(down: slice, across: slice) -> Array:
            tile = self.source.evaluate(self._rows[down], self._rows[across])
            if across != down:
                product[across, :] += tile.T @ v[down, :]
            return tile @ v[across, :]

        for number, down in enumerate(parts, 1):
            product[down, :] = sum(space.map(partial(both_ways, down), parts[:number]))
        return cast(Array, product)

    def substitute(
        self, blocks: Sequence[Host], solve: Callable[[int, Array], Array], targets: int
    ) -> Pair:
        """A block's entries against the earlier blocks are kept until its move is known."""
        space, order, done = self.space, np.concatenate(blocks), 0
        moves: Any = space.zeros(len(order), targets)
        product: Any = space.zeros(len(order), targets)
        dtype = space.xp.float32 if self.roundoff == FLOAT32_ROUNDOFF else space.dtype
        shape = len(order), max(map(len, blocks))
        panel = space.xp.empty(shape, dtype=dtype, device=space.device)

        def gather(rows: Host, span: slice) -> Array:
            panel[span, : len(rows)] = tile = self.source.evaluate(order[span], rows)
            return space.cast(tile.T @ space.cast(moves[span, :], dtype), space.dtype)

        def scatter(move: Array, span: slice) -> None:
            product[span, :] += panel[span, : move.shape[0]] @ move

        for number, rows in enumerate(blocks):
            own, done = slice(done, done + len(rows)), done + len(rows)
            product[own, :] = sum(space.map(partial(gather, rows), spans(done, self.tile)))
            moves[own, :] = move = solve(number, product[own, :])
            space.map(partial(scatter, space.cast(move, dtype)), spans(done, 4 * self.tile))
        return moves, product
