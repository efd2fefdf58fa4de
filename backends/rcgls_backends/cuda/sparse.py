"""Compressed sparse storage on a GPU. cuSPARSE is never called, so nothing is rewritten."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..interface import sparse_checks
from ..interface.arrays import Array, Host, spans
from ..interface.operator import Operator
from ..interface.steps import Quadratic, Sweeper
from .matrix import CudaMatrix, Product
from .runtime import Kernel
from .space import CudaSpace
from .sweeps import SparseSweeper

#: 32 * DEPTH in `pieces.cu`.
_PIECE = 256
#: Entries of A whose reading takes as long as one atomic update of a Gram matrix.
_ENTRIES_AN_UPDATE = 2.0
_COORDINATES = 1 << 22


class DeviceLines(NamedTuple):
    """Compressed lines with no repeated entry. `indptr` is on the host, which plans the work."""

    data: Any
    indices: Any
    indptr: Host
    length: int

    def pieces(self, space: CudaSpace, lines: Host) -> tuple[Array, Host]:
        """Upload the pieces of these lines; also return where each line's pieces start."""
        begin, end = self.indptr[lines], self.indptr[lines + 1]
        counts = -((begin - end) // _PIECE)
        starts = np.append(0, np.cumsum(counts))
        slot = np.repeat(np.arange(len(lines)), counts)
        begin = begin[slot] + _PIECE * (np.arange(len(slot)) - starts[slot])
        table = np.stack([slot, begin, np.minimum(begin + _PIECE, end[slot])], axis=1)
        return space.asarray(table, np.int64), starts

    def launch(self, space: CudaSpace, name: str, lines: Host, *arguments: object) -> None:
        """Run a kernel over every piece of these lines."""
        pieces = self.pieces(space, lines)[0]
        kernel, count = Kernel(name, self.data.dtype, self.indices.dtype), pieces.shape[0]
        kernel(32 * count, self.data, self.indices, pieces, count, *arguments)

    def transposed(self, space: CudaSpace) -> DeviceLines:
        count, indptr = len(self.indptr) - 1, pointers(self.indices, self.length)
        data, indices = (space.cupy.empty_like(x) for x in (self.data, self.indices))
        cursors = space.asarray(indptr, np.uint64)
        self.launch(space, "sparse_place", np.arange(count), cursors, data, indices)
        return DeviceLines(data, indices, indptr, count)

    def chosen(self, space: CudaSpace, lines: Host) -> DeviceLines:
        """Return a copy of these lines."""
        lengths = self.indptr[lines + 1] - self.indptr[lines]
        indptr = np.append(0, np.cumsum(lengths))
        places = np.arange(indptr[-1]) + np.repeat(self.indptr[lines] - indptr[:-1], lengths)
        where = space.asarray(places, np.int64)
        return DeviceLines(self.data.take(where), self.indices.take(where), indptr, self.length)


def pointers(lines: Any, count: int) -> Host:
    """Return, on the host, the `indptr` of entries that belong to these lines."""
    import cupy

    sizes = cupy.bincount(lines, minlength=count).get() if len(lines) else np.zeros(count, int)
    return np.append(0, np.cumsum(sizes, dtype=np.int64))


class CudaSparse(CudaMatrix):
    """`stores` and `axis` mean what they do for the CPU's sparse matrix."""

    name = "cuda (sparse)"

    def __init__(self, stores: dict[int, DeviceLines], space: CudaSpace, axis: int = 0) -> None:
        self.stores, self.space, self.axis = stores, space, axis
        stored_axis, lines = next(iter(stores.items()))
        self.by_columns, count, self._stored = stored_axis != axis, len(lines.indptr) - 1, lines
        self.shape = (lines.length, count) if self.by_columns else (count, lines.length)
        self.dtype, self.entries = lines.data.dtype, len(lines.data)
        self.rates = self._rates(lines.data.itemsize + lines.indices.itemsize)

    @cached_property
    def T(self) -> CudaSparse:
        return CudaSparse(self.stores, self.space, 1 - self.axis)

    def _lines(self, axis: int) -> DeviceLines:
        if axis not in self.stores:
            self.stores[axis] = self.stores[1 - axis].transposed(self.space)
        return self.stores[axis]

    def row_lengths(self) -> Host:
        if self.axis in self.stores:
            return np.diff(self.stores[self.axis].indptr)
        return np.diff(pointers(self.stores[1 - self.axis].indices, self.shape[0]))

    @cached_property
    def terms(self) -> int:
        return max(1, int(self.row_lengths().max()))

    def relative_bandwidth(self) -> float:
        return sparse_checks.relative_bandwidth(*self._stored[1:])

    def coordinates(self) -> Iterator[tuple[Array, Array, Array]]:
        space, cupy, lines = self.space, self.space.cupy, self._stored
        ends = space.asarray(lines.indptr[1:], np.int64)
        for span in spans(self.entries, _COORDINATES):
            line = cupy.searchsorted(ends, cupy.arange(span.start, span.stop), side="right")
            pair, values = (line, lines.indices[span]), space.cast(lines.data[span], space.dtype)
            yield pair[self.by_columns], pair[not self.by_columns], values

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        data, indices, indptr, length = self._stored
        arrays = data.get().astype(float), indices.get(), indptr
        stored = csr_array(arrays, shape=(len(indptr) - 1, length))
        return stored.T if self.by_columns else stored

    def dense_rows(self, span: slice) -> Array:
        rows, size = np.arange(span.start, span.stop), self.shape[1]
        out: Array = self.space.cupy.zeros((len(rows), size), dtype=self.dtype)
        self._lines(self.axis).launch(self.space, "sparse_expand", rows, size, out)
        return out

    def gram_flops(self) -> float:
        if self.axis in self.stores:
            updates = float(np.sum(self.row_lengths().astype(float) ** 2))
        else:
            updates = self.entries**2 / self.shape[0]
        return 0.5 * updates * _ENTRIES_AN_UPDATE * self.rates.flops_per_entry

    def sparse_gram(self, weights: Array | None) -> Array:
        space, rows, size = self.space, self._lines(self.axis), self.shape[1]
        out, indptr = space.zeros(size, size), space.asarray(rows.indptr, np.int64)
        operands = (indptr, *space.weights(weights), size, out)
        rows.launch(space, "sparse_outer", np.arange(self.shape[0]), *operands)
        return out

    def columns(self, indices: Host) -> Operator:
        return CudaSparse({1: self._lines(1 - self.axis).chosen(self.space, indices)}, self.space)

    def load(self, indices: Host, bounds: Host) -> Product:
        lines = self._lines(1 - self.axis)
        pieces, starts = lines.pieces(self.space, indices)
        edges, kinds = starts[bounds].tolist(), (self.dtype, lines.indices.dtype)

        def product(
            block: int, add: bool, scale: Array, step: int, square: int, x: Array, out: Array
        ) -> None:
            first, count, k = edges[block], edges[block + 1] - edges[block], x.shape[1]
            operands = (pieces, first, count, scale, step, square, x, k, out)
            kernel = Kernel("sparse_product", *kinds, add, k == 1)
            kernel(32 * count, lines.data, lines.indices, *operands)

        return product

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        return SparseSweeper(self, self._lines(1 - self.axis), quadratic, block_size, seed)
