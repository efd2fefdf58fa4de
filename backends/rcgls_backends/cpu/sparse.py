"""SciPy sparse matrices, read in place, with at most one re-ordered copy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..interface import sparse_checks
from ..interface.arrays import Array, Host, float_type, scaled, spans
from ..interface.operator import Operator, Rates
from ..interface.steps import Quadratic, Stepper, Sweeper
from ..interface.summation import split_matmul
from . import compressed
from .compressed import as_csr, compressed_lines
from .lines import NOTHING, Lines, Span
from .space import CpuSpace
from .steppers import CompiledStepper, LazyStepper, block_sweeper

#: Dense flops that take as long as one scattered update of a Gram matrix.
_FLOPS_PER_UPDATE = 100.0
#: Sweeps visit neighbouring lines together, about this many entries' worth: a cache miss on
#: every line would take a third of their time.
_RUN_ENTRIES = 2500
_COORDINATES = 1 << 17


class SparseMatrix(Operator):
    """Checked compressed storage with no repeated entries.

    `stores` maps an axis of the original matrix to its lines, and is shared with the
    transpose. `axis` is the original's axis that this matrix calls its rows.
    """

    name = "cpu (sparse)"
    space: CpuSpace
    rates = Rates(flops_per_entry=130.0, block_size=1, overhead=1.5e5, coordinates=True)

    def __init__(self, stores: dict[int, Lines], axis: int = 0) -> None:
        self.stores, self.axis = stores, axis
        stored_axis, lines = next(iter(stores.items()))
        self.space, self.entries, self._stored = lines.space, lines.entries, lines
        self.by_columns = stored_axis != axis
        self.shape = (lines.length, lines.count) if self.by_columns else (lines.count, lines.length)
        self.dtype = float_type(lines.store[0].dtype)

    @cached_property
    def T(self) -> SparseMatrix:
        return SparseMatrix(self.stores, 1 - self.axis)

    def _lines(self, axis: int) -> Lines:
        if axis not in self.stores:
            self.stores[axis] = compressed.transposed(self.stores[1 - axis])
        return self.stores[axis]

    def to_scipy(self) -> Any:
        stored = as_csr(self._stored).astype(np.float64, copy=False)
        return stored.T if self.by_columns else stored

    @cached_property
    def _scipy(self) -> Any:
        return self.to_scipy()

    def matmul(self, v: Array) -> Array:
        if not self.space.compiled:
            return np.asarray(self._scipy @ v)
        if self.axis in self.stores:
            return self.stores[self.axis].gather(v)
        return self.stores[1 - self.axis].scatter(v)

    def accurate_matmul(self, v: Array) -> Array:
        if not self.space.compiled:
            return split_matmul(self, v)
        return self._stored.accurate(v, gathers=not self.by_columns)

    @cached_property
    def terms(self) -> int:
        if self.by_columns and self._stored.index_counts is None:
            return self.shape[1]  # Counting would take a pass.
        return max(1, int(self.row_lengths().max()))

    def normal(
        self, z: Array, t: Array | None, scale: Array | None, sums: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        if self.space.compiled and self.axis in self.stores:
            return self.stores[self.axis].normal(z, t, scale, sums)
        image = scaled(scale, self.matmul(z))
        r = -image if t is None else t - image
        return sums(r), self.T.matmul(scaled(scale, r))

    def column_squares(self, weights: Array | None) -> Array:
        if not self.space.compiled:
            stored = self._scipy
            squares = type(stored)((stored.data**2, stored.indices, stored.indptr), self.shape)
            return np.asarray(squares.T @ (np.ones(self.shape[0]) if weights is None else weights))
        along = 1 - self.axis in self.stores
        return self.stores[1 - self.axis if along else self.axis].squares(weights, along)

    def row_lengths(self) -> Host:
        lines = self._stored
        if not self.by_columns:
            return np.diff(np.asarray(lines.store[2]))
        if lines.index_counts is None:
            lines.index_counts = compressed.index_counts(lines)
        return lines.index_counts

    def relative_bandwidth(self) -> float:
        _, indices, indptr = self._stored.store
        return sparse_checks.relative_bandwidth(indices, indptr, self._stored.length)

    def coordinates(self) -> Iterator[tuple[Array, Array, Array]]:
        data, indices, indptr = self._stored.store
        for span in spans(self.entries, max(_COORDINATES, self.shape[0] * self.by_columns)):
            lengths = np.diff(np.clip(indptr, span.start, span.stop)).astype(np.intp)
            pair = np.repeat(np.arange(len(lengths)), lengths), indices[span].astype(np.intp)
            yield pair[self.by_columns], pair[not self.by_columns], data[span].astype(float)

    def in_float32(self, keep_rows: bool) -> Operator:
        if not self.space.compiled:
            return self
        if 1 - self.axis not in self.stores:
            return SparseMatrix({1: compressed.transposed(self._stored, np.float32)})
        columns = self.stores[1 - self.axis]
        if not keep_rows and np.count_nonzero(self.row_lengths() <= 1) > 2 * self.shape[1]:
            return SparseMatrix({1: compressed.shortened(columns, self.row_lengths())})
        data, indices, indptr = columns.store
        narrow = data.astype(np.float32, copy=False)
        return SparseMatrix(
            {1: compressed_lines(narrow, indices, indptr, columns.length, self.space)}
        )

    def dense_rows(self, span: slice) -> Array:
        return np.asarray(as_csr(self._lines(self.axis))[span].toarray())

    def columns(self, indices: Host) -> Operator:
        block = as_csr(self._lines(1 - self.axis))[indices]
        lines = compressed_lines(block.data, block.indices, block.indptr, self.shape[0], self.space)
        return SparseMatrix({1: lines})

    def gram_flops(self) -> float:
        if self.axis not in self.stores:
            # Counting would take a pass, so rows are taken to be equally long.
            return 0.5 * _FLOPS_PER_UPDATE * self.entries**2 / self.shape[0]
        lengths = np.diff(self.stores[self.axis].store[2])
        return 0.5 * _FLOPS_PER_UPDATE * float(np.einsum("i,i", lengths, lengths, dtype=float))

    def sparse_gram(self, weights: Array | None) -> Array:
        if not self.space.compiled:
            stored = self._scipy
            weighted = stored if weights is None else stored * weights[:, None]
            return np.asarray((stored.T @ weighted).toarray())
        from .kernels.sparse import outer_products

        rows, size = self._lines(self.axis), self.shape[1]
        factors = NOTHING if weights is None else np.asarray(weights)

        def task(span: Span, out: Host) -> None:
            outer_products(rows.store, *span, factors, out)

        return rows.summed(task, (size, size), max(1, min(rows.workers, rows.entries // size**2)))

    def stepper(self, quadratic: Quadratic, alpha: float, momentum: bool) -> Stepper:
        return CompiledStepper(self, quadratic, alpha, momentum, self._lines(1 - self.axis))

    def lazy_stepper(self, quadratic: Quadratic, alpha: float) -> Stepper:
        return LazyStepper(self, quadratic, alpha, self._lines(1 - self.axis))

    def sharers(self) -> int:
        return self._lines(1 - self.axis).sharers

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        from .sweeps import CoordinateSweeper

        lines = self._lines(1 - self.axis)
        if block_size > 1:
            return block_sweeper(self, lines, quadratic, block_size, seed)
        run_length = min(_RUN_ENTRIES * lines.count // max(lines.entries, 1), lines.count // 1000)
        return CoordinateSweeper(lines, quadratic, run_length if run_length > 1 else None)
