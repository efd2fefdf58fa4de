"""Compressed rows or columns on a GPU, and the pieces into which kernels cut them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..interface.arrays import Array, Host
from ..interface.caching import cached_property
from .runtime import WARP, Kernel
from .space import CudaSpace

#: The most entries that one warp takes: PIECE_LENGTH in `pieces.cu`.
PIECE_LENGTH = 256


def count_pieces(lengths: Host) -> int:
    """Return the number of pieces in lines of these lengths. An empty line has one."""
    long = lengths[lengths > PIECE_LENGTH]
    return len(lengths) + int(np.sum((long - 1) // PIECE_LENGTH))


def pointers(space: CudaSpace, lines: Any, count: int) -> Any:
    """Return the `indptr` of entries that belong to these lines, of which there are `count`."""
    # cupy.bincount would need a workspace of gigabytes for a million lines.
    sizes = space.cupy.zeros(count + 1, np.int64)
    Kernel("count_indices", lines.dtype)(len(lines), lines, len(lines), sizes[1:])
    return sizes.cumsum()


class DeviceLines:
    """Lines of `length` places each. `indptr` is int64, and `host_indptr` is a copy of it."""

    def __init__(
        self, space: CudaSpace, data: Any, indices: Any, indptr: Any, host_indptr: Host, length: int
    ) -> None:
        self.space, self.data, self.indices = space, data, indices
        self.indptr, self.host_indptr = indptr, host_indptr
        self.count, self.length = len(host_indptr) - 1, length

    @cached_property
    def lengths(self) -> Host:
        """The number of entries in each line."""
        return np.diff(self.host_indptr)

    @cached_property
    def piece_count(self) -> int:
        return count_pieces(self.lengths)

    def list_pieces(self, chosen: Any, first_piece: Any, table: Any) -> None:
        """Number the pieces of the chosen lines, and list as many as the table has rows for.

        All three arrays are on the device. `first_piece` is one longer than `chosen`.
        """
        operands = self.indptr, chosen, len(chosen), first_piece
        Kernel("count_pieces")(len(chosen), *operands)
        first_piece.cumsum(out=first_piece)
        Kernel("list_pieces")(len(table), *operands, len(table), table)

    def _new_table(self, chosen: Any, piece_count: int) -> Any:
        empty = self.space.cupy.empty
        table = empty((piece_count, 3), np.int64)
        self.list_pieces(chosen, empty(len(chosen) + 1, np.int64), table)
        return table

    def _table_of(self, chosen: Host) -> Any:
        on_device = self.space.asarray(chosen, np.int64)
        return self._new_table(on_device, count_pieces(self.lengths[chosen]))

    @cached_property
    def _table(self) -> Any:
        """The pieces of every line."""
        return self._new_table(self.space.cupy.arange(self.count, dtype=np.int64), self.piece_count)

    def _launch(self, name: str, table: Any, *arguments: object) -> None:
        """Run a kernel with a warp for each piece in the table."""
        kernel = Kernel(name, self.data.dtype, self.indices.dtype)
        kernel(WARP * len(table), self.data, self.indices, table, len(table), *arguments)

    def index_faults(self) -> tuple[bool, bool]:
        """Tell whether an index is out of range, and whether a line's indices fail to rise."""
        table, faults = self._table, self.space.scalars(2)
        operands = self.indices, table, len(table), self.indptr, self.length, faults
        Kernel("check_indices", self.indices.dtype)(WARP * len(table), *operands)
        outside, unsorted = self.space.to_host(faults)
        return bool(outside), bool(unsorted)

    def _product(self, name: str, x: Array, square: bool, length: int) -> Array:
        table, k = self._table, x.shape[1]
        out = self.space.zeros(length, k)
        # 2**shift lanes take an entry's targets: see Team in `sparse.cu`.
        shift = math.ceil(math.log2(min(max(k, 1), WARP)))
        kernel = Kernel(name, self.data.dtype, self.indices.dtype, square)
        operands = table, len(table), self.space.packed(x), k, shift, out
        kernel(WARP * len(table), self.data, self.indices, *operands)
        return out

    def gather(self, x: Array, square: bool) -> Array:
        """Return each line's product with x. With `square`, the entries are squared first."""
        return self._product("sparse_gather", x, square, self.count)

    def scatter(self, x: Array, square: bool) -> Array:
        """Return the sum of the lines, weighted by x. `square` is as for `gather`."""
        return self._product("sparse_scatter", x, square, self.length)

    def outer_products(self, weights: Array | None) -> Array:
        """Return the upper triangle of the weighted sum of the lines' outer products."""
        out = self.space.zeros(self.length, self.length)
        operands = self.indptr, *self.space.weights(weights), self.length, out
        self._launch("sparse_outer", self._table, *operands)
        return out

    def dense(self, chosen: Host) -> Array:
        """Return these lines as the rows of a dense array."""
        out: Array = self.space.cupy.zeros((len(chosen), self.length), self.data.dtype)
        self._launch("sparse_expand", self._table_of(chosen), self.length, out)
        return out

    def take(self, chosen: Host) -> DeviceLines:
        """Return a copy of these lines."""
        space, indptr = self.space, np.append(0, np.cumsum(self.lengths[chosen]))
        data = space.cupy.empty(indptr[-1], self.data.dtype)
        indices = space.cupy.empty(indptr[-1], self.indices.dtype)
        shifts = space.asarray(indptr[:-1] - self.host_indptr[chosen], np.int64)
        self._launch("sparse_copy", self._table_of(chosen), shifts, data, indices)
        on_device = space.asarray(indptr, np.int64)
        return DeviceLines(space, data, indices, on_device, indptr, self.length)

    @cached_property
    def transposed_indptr(self) -> tuple[Any, Host]:
        """The transpose's `indptr`, on the device and on the host."""
        indptr = pointers(self.space, self.indices, self.length)
        return indptr, indptr.get()

    @cached_property
    def transposed_lengths(self) -> Host:
        """The number of entries at each place."""
        return np.diff(self.transposed_indptr[1])

    def transposed(self) -> DeviceLines:
        """Return the other layout, whose indices are in no order within a line."""
        space, (indptr, host_indptr) = self.space, self.transposed_indptr
        data, indices = space.cupy.empty_like(self.data), space.cupy.empty_like(self.indices)
        self._launch("sparse_transpose", self._table, indptr.copy(), data, indices)
        return DeviceLines(space, data, indices, indptr, host_indptr, self.count)
