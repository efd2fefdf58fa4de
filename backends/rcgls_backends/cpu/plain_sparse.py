"""SciPy sparse matrices, multiplied by SciPy. `CompiledSparse` is tested against this."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ..interface import sparse_checks
from ..interface.arrays import Array, Host, float_type, spans
from ..interface.caching import cached_property
from ..interface.operator import Operator, Rates
from . import kernels
from .compressed import as_csr, from_scipy
from .lines import Lines
from .space import CpuSpace

#: Dense flops that take as long as one scattered update of a Gram matrix.
_FLOPS_PER_UPDATE = 100.0
#: The entries that `coordinates` yields at once.
_COORDINATES = 1 << 17
#: With no kernel each block of columns costs a call to SciPy, so by default there are few.
_BLOCKS = 32


class PlainSparse(Operator):
    """Checked compressed storage with no repeated entries, and at most one re-ordered copy.

    `stores` maps an axis of the original matrix to its lines, and is shared with the
    transpose. `axis` is the original's axis that this matrix calls its rows.
    """

    space: CpuSpace

    def __init__(self, stores: dict[int, Lines], axis: int = 0) -> None:
        self.stores, self.axis = stores, axis
        stored_axis, lines = next(iter(stores.items()))
        self.space, self.entries, self._stored = lines.space, lines.entries, lines
        self.by_columns = stored_axis != axis
        self.shape = (lines.length, lines.count) if self.by_columns else (lines.count, lines.length)
        self.dtype = float_type(lines.store[0].dtype)
        self.name = kernels.backend_name("sparse")
        block_size = max(1, self.shape[1] // _BLOCKS)
        self.rates = Rates(130.0, block_size, sweeps=False, overhead=1.5e5)

    @cached_property
    def T(self) -> Self:
        return type(self)(self.stores, 1 - self.axis)

    def _lines(self, axis: int) -> Lines:
        if axis not in self.stores:
            self.stores[axis] = self._transposed(self.stores[1 - axis])
        return self.stores[axis]

    def _transposed(self, lines: Lines) -> Lines:
        return from_scipy(as_csr(lines).tocsc(), lines.count, self.space)

    def _index_counts(self, lines: Lines) -> Host:
        return np.bincount(lines.store[1], minlength=lines.length)

    def to_scipy(self) -> Any:
        stored = as_csr(self._stored).astype(np.float64, copy=False)
        return stored.T if self.by_columns else stored

    @cached_property
    def _scipy(self) -> Any:
        return self.to_scipy()

    def matmul(self, v: Array) -> Array:
        return np.asarray(self._scipy @ v)

    @cached_property
    def terms(self) -> int:
        if self.by_columns and self._stored.index_counts is None:
            return self.shape[1]  # Counting would take a pass.
        return max(1, int(self.row_lengths().max()))

    def column_squares(self, weights: Array | None) -> Array:
        stored = self._scipy
        squares = type(stored)((stored.data**2, stored.indices, stored.indptr), self.shape)
        return np.asarray(squares.T @ (np.ones(self.shape[0]) if weights is None else weights))

    def row_lengths(self) -> Host:
        lines = self._stored
        if not self.by_columns:
            return np.diff(np.asarray(lines.store[2]))
        if lines.index_counts is None:
            lines.index_counts = self._index_counts(lines)
        return lines.index_counts

    def relative_bandwidth(self) -> float:
        _, indices, indptr = self._stored.store
        return sparse_checks.relative_bandwidth(indices, indptr, self._stored.length)

    def coordinates(self) -> Iterator[tuple[Array, Array, Array]]:
        data, indices, indptr = self._stored.store
        # A piece of a matrix stored by columns may touch every row, so it is as long as that.
        step = max(_COORDINATES, self.shape[0]) if self.by_columns else _COORDINATES
        for span in spans(self.entries, step):
            lengths = np.diff(np.clip(indptr, span.start, span.stop)).astype(np.intp)
            lines, places = (
                np.repeat(np.arange(len(lengths)), lengths),
                indices[span].astype(np.intp),
            )
            rows, columns = (places, lines) if self.by_columns else (lines, places)
            yield rows, columns, data[span].astype(float)

    def dense_rows(self, span: slice) -> Array:
        return np.asarray(as_csr(self._lines(self.axis))[span].toarray())

    def columns(self, indices: Host) -> Operator:
        block = as_csr(self._lines(1 - self.axis))[indices]
        return type(self)({1: from_scipy(block, self.shape[0], self.space)})

    def _gram_updates(self) -> float:
        if self.axis not in self.stores:
            # Counting would take a pass, so rows are taken to be equally long.
            return 0.5 * self.entries**2 / self.shape[0]
        lengths = np.diff(self.stores[self.axis].store[2])
        return 0.5 * float(np.einsum("i,i", lengths, lengths, dtype=float))

    def gram_flops(self) -> float:
        return _FLOPS_PER_UPDATE * self._gram_updates()

    def sparse_gram(self, weights: Array | None) -> Array:
        stored = self._scipy
        weighted = stored if weights is None else stored * weights[:, None]
        return np.asarray((stored.T @ weighted).toarray())
