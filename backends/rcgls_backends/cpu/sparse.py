"""SciPy sparse matrices, read in place by the kernels."""

from __future__ import annotations

import numpy as np

from ..interface.arrays import Array, Host
from ..interface.operator import Operator
from ..interface.space import Pair
from ..interface.steps import Quadratic, Stepper, Sweeper
from . import compressed, kernels, threads
from .kernels import or_nothing
from .lines import Lines
from .plain_sparse import PlainSparse
from .steppers import CompiledStepper, LazyStepper, block_sweeper
from .sweeps import CoordinateSweeper

#: Sweeps visit neighbouring lines together, about this many entries' worth: a cache miss on
#: every line would take a third of their time.
_RUN_ENTRIES = 2500
#: The order is still to be random, so a sweep has at least this many runs.
_FEWEST_RUNS = 1000
#: The order of the largest Gram matrix whose upper triangle stays in a core's cache.
_CACHED_GRAM = 700


class CompiledSparse(PlainSparse):
    """A sparse matrix with threaded products, fused steps and sweeps."""

    def __init__(self, stores: dict[int, Lines], axis: int = 0) -> None:
        super().__init__(stores, axis)
        self.rates = self.rates._replace(block_size=1, sweeps=True, coordinates=True)

    def _transposed(self, lines: Lines) -> Lines:
        return compressed.transposed(lines)

    def _index_counts(self, lines: Lines) -> Host:
        return compressed.index_counts(lines)

    def matmul(self, v: Array) -> Array:
        if self.axis in self.stores:
            return self.stores[self.axis].gather(v)
        return self.stores[1 - self.axis].scatter(v)

    def accurate_matmul(self, v: Array) -> Array:
        return self._stored.accurate(v, gathers=not self.by_columns)

    def fuses_normal(self, targets: int) -> bool:
        return self.axis in self.stores

    def normal(self, z: Array, t: Array | None, scale: Array | None, shift: Pair | None) -> Pair:
        return self.stores[self.axis].normal(z, t, scale, shift)

    def column_squares(self, weights: Array | None) -> Array:
        along = 1 - self.axis in self.stores
        return self.stores[1 - self.axis if along else self.axis].squares(weights, along)

    def in_float32(self, keep_rows: bool) -> Operator:
        if 1 - self.axis not in self.stores:
            return CompiledSparse({1: compressed.transposed(self._stored, np.float32)})
        columns = self.stores[1 - self.axis]
        if not keep_rows and np.count_nonzero(self.row_lengths() <= 1) > 2 * self.shape[1]:
            return CompiledSparse({1: compressed.shortened(columns, self.row_lengths())})
        data, indices, indptr = columns.store
        narrow = data.astype(np.float32, copy=False), indices, indptr
        return CompiledSparse({1: compressed.compressed_lines(*narrow, columns.length, self.space)})

    def sparse_gram(self, weights: Array | None) -> Array:
        native, factors, size = kernels.native, or_nothing(weights), self.shape[1]
        rows = self._lines(self.axis)
        updates = int(self._gram_updates())
        workers = self.space.workers(updates)
        if size <= _CACHED_GRAM:
            gram = rows.summed(
                lambda span, out: native.gram_by_rows(rows.store, *span, factors, out),
                (size, size),
                max(1, min(workers, updates // size**2)),
            )
            return gram if rows.is_sorted else np.triu(gram) + np.tril(gram, -1).T

        columns, gram = self._lines(1 - self.axis), np.zeros((size, size))
        if not rows.is_sorted:
            rows = compressed.transposed(columns)
        threads.each_share(
            native.gram_by_columns, workers, rows.store, columns.store, factors, gram
        )
        return gram

    def stepper(self, quadratic: Quadratic, alpha: float, momentum: bool) -> Stepper:
        return CompiledStepper(self, quadratic, alpha, momentum, self._lines(1 - self.axis))

    def lazy_stepper(self, quadratic: Quadratic, alpha: float) -> Stepper:
        return LazyStepper(self, quadratic, alpha, self._lines(1 - self.axis))

    def sharers(self) -> int:
        return self._lines(1 - self.axis).sharers

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        lines = self._lines(1 - self.axis)
        if block_size > 1:
            return block_sweeper(self, lines, quadratic, block_size, seed)
        lines_a_run = _RUN_ENTRIES * lines.count // max(lines.entries, 1)
        run_length = min(lines_a_run, lines.count // _FEWEST_RUNS)
        return CoordinateSweeper(lines, quadratic, run_length if run_length > 1 else None)
