"""Compressed sparse storage on a GPU. cuSPARSE is never called, so nothing is rewritten."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..interface import sparse_checks
from ..interface.arrays import FLOAT32_ROUNDOFF, Array, Host, spans
from ..interface.caching import cached_property
from ..interface.operator import Operator
from ..interface.steps import Quadratic, Stepper, Sweeper, SweepSearch, sweep_of_steps
from .lines import DeviceLines
from .rates import device_rates
from .search import sweep_search
from .space import CudaSpace
from .sparse_steps import SparseStepper, StepKind

#: Entries of A whose reading takes as long as one atomic update of a Gram matrix.
_ENTRIES_PER_UPDATE = 2.0
#: Users of `coordinates` hold about 70 bytes for each entry that it yields at once. So it yields
#: the entries in this many parts, as long as a part's size stays within these limits.
_PARTS, _LEAST_PART, _MOST_PART = 16, 1 << 14, 1 << 22
#: Rows that are shorter than this on average leave most of a warp's lanes idle.
_SHORT_ROW = 4
#: Steps in float32 need the Hessian's diagonal within this factor of 1, or squares leave the range.
_FLOAT32_RANGE = 1e12
#: They also need the low-rank part to stay below this share of the diagonal, or too much cancels.
_MOST_LOW_RANK = 0.99
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


class CudaSparse(Operator):
    """A matrix A, if `axis` is 0, or its transpose, if `axis` is 1.

    `stores` holds A's rows under 0 and its columns under 1, and the two matrices share it. It
    starts with one layout, and the other is added if a method needs it.
    """

    name = "cuda (sparse)"
    space: CudaSpace

    def __init__(self, stores: dict[int, DeviceLines], axis: int = 0) -> None:
        stored_axis, lines = next(iter(stores.items()))
        self.stores, self.axis, self.space, self._stored = stores, axis, lines.space, lines
        self.by_columns = stored_axis != axis
        self.shape = (lines.length, lines.count) if self.by_columns else (lines.count, lines.length)
        self.dtype, self.entries = lines.data.dtype, len(lines.data)
        bytes_per_entry = lines.data.itemsize + lines.indices.itemsize
        self.rates = device_rates(self.space, self.shape[1], self.entries, bytes_per_entry)

    @cached_property
    def T(self) -> CudaSparse:
        return CudaSparse(self.stores, 1 - self.axis)

    def in_float32(self, keep_rows: bool) -> Operator:
        return _SweptInFloat32(self.stores, self.axis) if self.dtype == _FLOAT32 else self

    def _lines(self, axis: int) -> DeviceLines:
        if axis not in self.stores:
            self.stores[axis] = self._stored.transposed()
        return self.stores[axis]

    def _rows(self) -> DeviceLines:
        return self._lines(self.axis)

    def _columns(self) -> DeviceLines:
        return self._lines(1 - self.axis)

    def _product(self, v: Array, square: bool) -> Array:
        if len(self.stores) == 1:
            by_rows = not self.by_columns
        else:  # A scatter sends as many atomic additions to one address as a row has entries.
            by_rows = self.entries >= _SHORT_ROW * self.shape[0]
        if by_rows:
            return self._rows().gather(v, square)
        return self._columns().scatter(v, square)

    def matmul(self, v: Array) -> Array:
        return self._product(v, square=False)

    def column_squares(self, weights: Array | None) -> Array:
        if weights is None:
            weights = self.space.cupy.ones(self.shape[0])
        return self.T._product(weights[:, None], square=True)[:, 0]

    def columns(self, indices: Host) -> Operator:
        return CudaSparse({1: self._columns().take(indices)})

    def row_lengths(self) -> Host:
        if self.axis in self.stores:
            return self._rows().lengths
        return self._columns().transposed_lengths

    @cached_property
    def terms(self) -> int:
        return max(1, int(self.row_lengths().max()))

    def relative_bandwidth(self) -> float:
        lines = self._stored
        return sparse_checks.relative_bandwidth(lines.indices, lines.host_indptr, lines.length)

    def coordinates(self) -> Iterator[tuple[Array, Array, Array]]:
        space, cupy, lines = self.space, self.space.cupy, self._stored
        part = min(max(self.entries // _PARTS, _LEAST_PART), _MOST_PART)
        for span in spans(self.entries, part):
            positions = cupy.arange(span.start, span.stop)
            line = cupy.searchsorted(lines.indptr[1:], positions, side="right")
            index, values = lines.indices[span], space.cast(lines.data[span], space.dtype)
            yield (index, line, values) if self.by_columns else (line, index, values)

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        lines = self._stored
        arrays = lines.data.get().astype(float), lines.indices.get(), lines.host_indptr
        stored = csr_array(arrays, shape=(lines.count, lines.length))
        return stored.T if self.by_columns else stored

    def dense_rows(self, span: slice) -> Array:
        return self._rows().dense(np.arange(span.start, span.stop))

    def gram_flops(self) -> float:
        if self.axis in self.stores:
            products = float(np.sum(self.row_lengths().astype(float) ** 2))
        else:  # Take the rows to be of equal length.
            products = self.entries**2 / self.shape[0]
        return 0.5 * products * _ENTRIES_PER_UPDATE * self.rates.flops_per_entry

    def sparse_gram(self, weights: Array | None) -> Array:
        return self._rows().outer_products(weights)

    def stepper(self, quadratic: Quadratic, alpha: float, momentum: bool) -> Stepper:
        # Algorithm 2 is the cheaper at every block size here: a step visits the fewer of its
        # block's entries and the rows, once, where Algorithm 1 passes over whole vectors 3 times.
        return SparseStepper(self._columns(), quadratic, alpha, StepKind(_FLOAT64, momentum))

    def lazy_stepper(self, quadratic: Quadratic, alpha: float) -> Stepper:
        return self.stepper(quadratic, alpha, momentum=True)

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        def stepper_at(alpha: float) -> Stepper:
            kind = StepKind(self._sweep_dtype(quadratic, diagonal, alpha), momentum=False)
            return SparseStepper(self._columns(), quadratic, alpha, kind)

        diagonal = self.space.to_host(quadratic.diagonal)
        return sweep_of_steps(stepper_at, diagonal, block_size, False, seed)

    def _sweep_dtype(self, quadratic: Quadratic, diagonal: Host, alpha: float) -> np.dtype[Any]:
        return _FLOAT64

    def sweep_search(
        self, deflation: tuple[Array, Array, Array] | None, alpha: float, targets: int
    ) -> SweepSearch | None:
        return sweep_search(self.space, self.shape, deflation, alpha, targets)


class _SweptInFloat32(CudaSparse):
    """The same storage, whose sweeps keep their vectors in float32 wherever that is safe."""

    roundoff = FLOAT32_ROUNDOFF

    def _sweep_dtype(self, quadratic: Quadratic, diagonal: Host, alpha: float) -> np.dtype[Any]:
        smallest = diagonal.min(initial=1.0, where=diagonal > 0)
        if smallest < 1 / _FLOAT32_RANGE or diagonal.max() + alpha > _FLOAT32_RANGE:
            return _FLOAT64
        low_rank = self.space.to_host(self.space.xp.sum(quadratic.low_rank**2, axis=1))
        return _FLOAT64 if np.any(low_rank > _MOST_LOW_RANK * (diagonal + alpha)) else _FLOAT32
