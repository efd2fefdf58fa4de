"""Kernel matrices, evaluated a tile at a time and never stored whole."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, cast

import numpy as np

from ..interface.arrays import FLOAT32_ROUNDOFF, Array, Host, spans
from ..interface.caching import cached_property
from ..interface.operator import Operator, Rates
from ..interface.space import Pair, Space

#: Returns a new dense block for the rows and the columns with these indices.
Evaluate = Callable[[Host, Host], Array]
#: A tile's side on a CPU, where it must stay in the cache, and on other devices.
_TILE, _DEVICE_TILE = 512, 4096
#: From this many features on, a CPU's tile must be twice as wide for BLAS to run at its full rate.
_MANY_FEATURES = 64
#: Tiles on the diagonal hold each pair twice, and a tile's temporaries take memory. So a matrix
#: that is being stored is cut into this many bands, unless they would be under `_LEAST_TILE` wide.
_BANDS, _LEAST_TILE = 8, 256
#: A pass's cost for each entry, in flops: a fixed part for the kernel's function, and two for
#: each feature. The planner gains nothing from telling larger numbers of features apart.
_FUNCTION_FLOPS, _MOST_FEATURES_COUNTED = 100.0, 2000
#: Storing a matrix reports its progress at most this often, and after at least so many tiles.
_REPORTS, _TILES_A_REPORT = 20, 64
#: A product with a few vectors is so quick that one task takes this many tiles.
_TILES_A_TASK = 4


@dataclass(frozen=True)
class Entries:
    """Where a kernel matrix's entries come from."""

    space: Space
    evaluate: Evaluate
    #: The length of the products behind each entry.
    features: int
    #: The same entries in float32, if the kernel offers that.
    evaluate_float32: Evaluate | None = None
    #: About the most roundoffs in an entry, relative to the diagonal.
    roundoffs: float = 0.0

    def scaled(self, scale: Array) -> Entries:
        """Return the entries of ``diag(scale) K diag(scale)``."""
        space = self.space

        def scaling(evaluate: Evaluate, factors: Array) -> Evaluate:
            def evaluate_scaled(rows: Host, columns: Host) -> Array:
                block = evaluate(rows, columns)
                block *= space.take(factors, rows)[:, None]
                block *= space.take(factors, columns)
                return block

            return evaluate_scaled

        in_float32 = self.evaluate_float32
        if in_float32 is not None:
            in_float32 = scaling(in_float32, space.cast(scale, space.xp.float32))
        return replace(self, evaluate=scaling(self.evaluate, scale), evaluate_float32=in_float32)


class KernelMatrix(Operator):
    """The kernel between some points, which are its rows, and others."""

    name = "kernel"
    by_columns = True
    is_stored = False

    def __init__(self, source: Entries, rows: Host, columns: Host) -> None:
        self.source, self.space, self.dtype = source, source.space, source.space.dtype
        self._rows, self._columns = rows, columns
        self.shape, self.entries = (len(rows), len(columns)), len(rows) * len(columns)
        flops = _FUNCTION_FLOPS + 2 * min(source.features, _MOST_FEATURES_COUNTED)
        self.rates = Rates(flops, block_size=_TILE)
        if self.space.device != "cpu":
            self.tile = _DEVICE_TILE
        else:
            self.tile = _TILE if source.features < _MANY_FEATURES else 2 * _TILE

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

    def stored(self, report: Callable[[float], None] = lambda share: None) -> Array:
        """Return the matrix as an array, and report the share that is done along the way."""
        space, size = self.space, self.shape[0]
        tile = min(self.tile, max(_LEAST_TILE, math.ceil(size / _BANDS)))
        if size <= tile:
            return self.source.evaluate(self._rows, self._rows)
        tile = math.ceil(size / math.ceil(size / tile))  # The bands are equally wide.
        whole = space.xp.empty(self.shape, dtype=space.dtype, device=space.device)

        def fill(pair: tuple[slice, slice]) -> None:
            down, across = pair
            block = self.source.evaluate(self._rows[down], self._rows[across])
            whole[down, across] = block
            if down != across:
                whole[across, down] = block.T

        pairs = list(combinations_with_replacement(spans(size, tile), 2))
        for share in spans(len(pairs), max(_TILES_A_REPORT, len(pairs) // _REPORTS)):
            space.map(fill, pairs[share])
            report(share.stop / len(pairs))
        return cast(Array, whole)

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
        """Run block forward substitution, and return the blocks' steps and K times them.

        A block's entries against the earlier blocks are kept until its own step is known, so
        each pair is evaluated once.
        """
        space, order, done = self.space, np.concatenate(blocks), 0
        steps: Any = space.zeros(len(order), targets)
        product: Any = space.zeros(len(order), targets)
        dtype = space.xp.float32 if self.roundoff == FLOAT32_ROUNDOFF else space.dtype
        shape = len(order), max(map(len, blocks))
        panel = space.xp.empty(shape, dtype=dtype, device=space.device)

        def gather(rows: Host, span: slice) -> Array:
            panel[span, : len(rows)] = tile = self.source.evaluate(order[span], rows)
            return space.cast(space.matmul(tile.T, space.cast(steps[span, :], dtype)), space.dtype)

        def scatter(step: Array, span: slice) -> None:
            product[span, :] += space.matmul(panel[span, : step.shape[0]], step)

        for number, rows in enumerate(blocks):
            own, done = slice(done, done + len(rows)), done + len(rows)
            product[own, :] = sum(space.map(partial(gather, rows), spans(done, self.tile)))
            steps[own, :] = step = solve(number, product[own, :])
            space.map(
                partial(scatter, space.cast(step, dtype)), spans(done, _TILES_A_TASK * self.tile)
            )
        return steps, product
