"""Compressed sparse storage on a GPU. cuSPARSE is never called, so nothing is rewritten."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..protocol import Array, Host
from .matrix import CudaMatrix, Product
from .runtime import Kernel
from .space import CudaSpace

#: 32 * DEPTH in `sparse.cu`.
_PIECE = 256


class DeviceLines(NamedTuple):
    """Compressed lines with no repeated entry. `indptr` is on the host, which plans the work."""

    data: Array
    indices: Array
    indptr: Host
    length: int

    def pieces(self, lines: Host) -> tuple[Array, Host]:
        """Upload the pieces of these lines; also return where each line's pieces start."""
        import cupy

        begin, end = self.indptr[lines], self.indptr[lines + 1]
        counts = -((begin - end) // _PIECE)
        starts = np.append(0, np.cumsum(counts))
        slot = np.repeat(np.arange(len(lines)), counts)
        begin = begin[slot] + _PIECE * (np.arange(len(slot)) - starts[slot])
        table = np.stack([slot, begin, np.minimum(begin + _PIECE, end[slot])], axis=1)
        return cupy.asarray(table, dtype=np.int64, order="C"), starts

    def launch(self, name: str, lines: Host, *arguments: object) -> None:
        """Run a kernel over every piece of these lines."""
        pieces = self.pieces(lines)[0]
        kernel = Kernel(name, self.data.dtype, self.indices.dtype)
        kernel(32 * len(pieces), self.data, self.indices, pieces, len(pieces), *arguments)

    def transposed(self) -> DeviceLines:
        import cupy

        count, indptr = len(self.indptr) - 1, pointers(self.indices, self.length)
        data, indices = cupy.empty_like(self.data), cupy.empty_like(self.indices)
        cursors = cupy.asarray(indptr, dtype=np.uint64)
        self.launch("sparse_place", np.arange(count), cursors, data, indices)
        return DeviceLines(data, indices, indptr, count)


def pointers(lines: Array, count: int) -> Host:
    """Return, on the host, the `indptr` of entries that belong to these lines."""
    import cupy

    sizes = cupy.bincount(lines, minlength=count).get() if len(lines) else np.zeros(count, int)
    return np.append(0, np.cumsum(sizes, dtype=np.int64))


class CudaSparse(CudaMatrix):
    """`stores` and `axis` mean what they do for the CPU's sparse matrix."""

    name = "cuda (sparse)"
    sparse = True

    def __init__(self, stores: dict[int, DeviceLines], space: CudaSpace, axis: int = 0) -> None:
        self.stores, self.space, self.axis = stores, space, axis
        stored_axis, lines = next(iter(stores.items()))
        self.by_columns, count = stored_axis != axis, len(lines.indptr) - 1
        self.shape = (lines.length, count) if self.by_columns else (count, lines.length)
        self.dtype, self.entries = lines.data.dtype, len(lines.data)
        self.traits = self._traits()

    @cached_property
    def T(self) -> CudaSparse:
        return CudaSparse(self.stores, self.space, 1 - self.axis)

    def _lines(self, axis: int) -> DeviceLines:
        if axis not in self.stores:
            self.stores[axis] = self.stores[1 - axis].transposed()
        return self.stores[axis]

    def row_lengths(self) -> Host:
        if self.axis in self.stores:
            return np.diff(self.stores[self.axis].indptr)
        return np.diff(pointers(self.stores[1 - self.axis].indices, self.shape[0]))

    def dense_rows(self, start: int, stop: int) -> Array:
        import cupy

        out = cupy.zeros((stop - start, self.shape[1]), dtype=self.dtype)
        self._lines(self.axis).launch("sparse_expand", np.arange(start, stop), self.shape[1], out)
        return out

    def load(self, indices: Host, bounds: Host) -> Product:
        lines = self._lines(1 - self.axis)
        pieces, starts = lines.pieces(indices)
        edges, kinds = starts[bounds].tolist(), (self.dtype, lines.indices.dtype)
        kernels = [Kernel("sparse_product", *kinds, add) for add in (False, True)]

        def product(
            block: int, add: bool, scale: Array, step: int, square: int, x: Array, out: Array
        ) -> None:
            first, count = edges[block], edges[block + 1] - edges[block]
            operands = (pieces, first, count, scale, step, square, x, x.shape[1], out)
            kernels[add](32 * count, lines.data, lines.indices, *operands)

        return product
