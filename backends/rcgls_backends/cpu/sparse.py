"""SciPy sparse matrices, read in place, with at most one re-ordered copy."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..array_api.matrix import answer_type
from ..array_api.steps import Stepper
from ..protocol import Host, Matrix, Quadratic, Shortened, Sweeper, Traits
from . import lone, threads
from .lines import NOTHING, Lines, Span, frozen
from .space import CpuSpace
from .steppers import CompiledStepper, LazyStepper

#: Dense flops that take as long as one scattered update of a Gram matrix.
_FLOPS_PER_UPDATE = 100.0


def compressed_lines(
    data: Host, indices: Host, indptr: Host, length: int, space: CpuSpace
) -> Lines:
    """Wrap compressed arrays. Unsigned indices spare the kernels a test for negatives."""
    unsigned = (frozen(x.view(f"u{x.itemsize}")) for x in (indices, indptr))
    return Lines((frozen(data), *unsigned), len(indptr) - 1, length, space)


def _as_csr(lines: Lines) -> Any:
    data, *rest = lines.store
    indices, indptr = (x.view(f"i{x.itemsize}") for x in rest)
    return sparse.csr_array((data, indices, indptr), shape=(lines.count, lines.length))


def _counts(lines: Lines) -> dict[Span, Host]:
    """Return how often each index occurs in each thread's range of lines."""
    from .kernels.structure import count

    kind: Any = np.uint32 if max(lines.entries, lines.count) < 2**31 else np.uint64
    counts = {span: np.zeros(lines.length, kind) for span in lines.spans(lines.private_workers)}
    threads.run(lambda span: count(lines.store, *span, counts[span]), list(counts), len(counts))
    return counts


def _transpose(lines: Lines) -> Lines:
    if not lines.space.compiled:
        other = _as_csr(lines).tocsc()
        return compressed_lines(other.data, other.indices, other.indptr, lines.count, lines.space)
    from .kernels.structure import place

    cursors = _counts(lines)
    spans, kind = list(cursors), next(iter(cursors.values())).dtype
    indptr = np.zeros(lines.length + 1, kind)
    np.cumsum(sum(cursors.values()), out=indptr[1:])
    position = indptr[:-1]
    for span, counts in list(cursors.items()):
        cursors[span], position = position.copy(), position + counts
    data, indices = np.empty(lines.entries, lines.store[0].dtype), np.empty(lines.entries, kind)
    threads.run(
        lambda span: place(lines.store, *span, cursors[span], data, indices), spans, len(spans)
    )
    return compressed_lines(data, indices, indptr, lines.count, lines.space)


class SparseMatrix(Matrix):
    """Checked compressed storage with no repeated entries.

    `stores` maps an axis of the original matrix to its lines, and is shared with the
    transpose. `axis` is the original's axis that this matrix calls its rows. `borrowed`
    says that the storage is the caller's own, so that the one copy is still to be had.
    """

    name = "cpu (sparse)"
    sparse = True
    space: CpuSpace
    traits = Traits(flops_per_entry=130.0, block_size=1)

    def __init__(self, stores: dict[int, Lines], axis: int = 0, borrowed: bool = False) -> None:
        self.stores, self.axis, self.borrowed = stores, axis, borrowed
        stored_axis, lines = next(iter(stores.items()))
        self.space, self.entries = lines.space, lines.entries
        self.by_columns = stored_axis != axis
        self.shape = (lines.length, lines.count) if self.by_columns else (lines.count, lines.length)
        self.dtype = answer_type(self.space, lines.store[0].dtype)

    @cached_property
    def T(self) -> SparseMatrix:
        return SparseMatrix(self.stores, 1 - self.axis, self.borrowed)

    def _lines(self, axis: int) -> Lines:
        if axis not in self.stores:
            self.stores[axis] = _transpose(self.stores[1 - axis])
        return self.stores[axis]

    @cached_property
    def _scipy(self) -> Any:
        stored = _as_csr(next(iter(self.stores.values()))).astype(np.float64, copy=False)
        return stored.T if self.by_columns else stored

    def matmul(self, v: Host) -> Any:
        if not self.space.compiled:
            return self._scipy @ v
        if self.axis in self.stores:
            return self.stores[self.axis].gather(v)
        return self.stores[1 - self.axis].scatter(v)

    def normal(self, z: Host, t: Host | None, scale: Host | None) -> tuple[Host, Host]:
        if self.space.compiled and self.axis in self.stores:
            return self.stores[self.axis].normal(z, t, scale)
        return super().normal(z, t, scale)

    def column_squares(self, weights: Host | None) -> Any:
        if not self.space.compiled:
            stored = self._scipy
            squares = type(stored)((stored.data**2, stored.indices, stored.indptr), self.shape)
            return squares.T @ (np.ones(self.shape[0]) if weights is None else weights)
        along = 1 - self.axis in self.stores
        return self.stores[1 - self.axis if along else self.axis].squares(weights, along)

    def row_lengths(self) -> Host:
        return self._row_lengths

    @cached_property
    def _row_lengths(self) -> Host:
        if self.axis in self.stores:
            return np.diff(np.asarray(self.stores[self.axis].store[2]))
        columns = self.stores[1 - self.axis]
        if not self.space.compiled:
            return np.bincount(_as_csr(columns).indices, minlength=self.shape[0])
        return np.asarray(sum(_counts(columns).values()))

    def shortened(self) -> Shortened | None:
        if not (self.space.compiled and self.borrowed) or self.axis in self.stores:
            return None
        return lone.shortened(self, self.stores[1 - self.axis])

    def dense_rows(self, start: int, stop: int) -> Any:
        return _as_csr(self._lines(self.axis))[start:stop].toarray()

    @cached_property
    def _column_lines(self) -> Any:
        return _as_csr(self._lines(1 - self.axis))

    def columns(self, indices: Host) -> Matrix:
        block = self._column_lines[indices]
        lines = compressed_lines(block.data, block.indices, block.indptr, self.shape[0], self.space)
        return SparseMatrix({1: lines})

    @cached_property
    def _update_flops(self) -> float:
        """The cost of adding up each row's outer product."""
        if self.axis in self.stores:
            lengths = np.diff(self.stores[self.axis].store[2]).astype(float)
            return 0.5 * _FLOPS_PER_UPDATE * float(np.sum(lengths**2))
        # Counting would take a pass, so rows are taken to be equally long.
        return 0.5 * _FLOPS_PER_UPDATE * self.entries**2 / self.shape[0]

    def gram_flops(self) -> float:
        return min(super().gram_flops(), self._update_flops)

    def sparse_gram(self, weights: Host | None) -> Any:
        rows, size = self._lines(self.axis), self.shape[1]
        self.__dict__.pop("_update_flops", None)
        if self._update_flops > super().gram_flops() + _FLOPS_PER_UPDATE * rows.count * size:
            return None
        if not self.space.compiled:
            stored = self._scipy
            return (stored.T @ (stored if weights is None else stored * weights[:, None])).toarray()
        from .kernels.sparse import outer_products

        def task(span: Span, out: Host) -> None:
            outer_products(rows.store, *span, NOTHING if weights is None else weights, out)

        return rows.summed(task, (size, size), max(1, min(rows.workers, rows.entries // size**2)))

    def stepper(self, quadratic: Quadratic, momentum: bool) -> Stepper:
        return CompiledStepper(self, quadratic, momentum, self._lines(1 - self.axis), False)

    def lazy_stepper(self, quadratic: Quadratic) -> Stepper:
        return LazyStepper(self, quadratic, self._lines(1 - self.axis))

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        if block_size > 1 or not self.space.compiled:
            return super().sweeper(quadratic, block_size, seed)
        from .sweeps import CoordinateSweeper

        return CoordinateSweeper(self._lines(1 - self.axis), quadratic)
