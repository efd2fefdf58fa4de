"""NumPy arrays in either order, in memory or mapped from a file."""

from __future__ import annotations

import mmap
from typing import Any

import numpy as np

from ..array_api.block import ColumnBlock
from ..array_api.matrix import DenseMatrix, is_run
from ..interface.arrays import Array, Host
from ..interface.caching import cached_property
from ..interface.operator import Operator, Rates
from ..interface.space import Pair
from ..interface.steps import Quadratic, Stepper, Sweeper
from ..interface.summation import split_matmul
from . import kernels, threads
from .lines import Lines, read_only
from .space import CpuSpace, centred_block
from .steppers import CompiledStepper, LazyStepper, block_sweeper
from .sweeps import CoordinateSweeper

#: From this many targets on, BLAS's matrix products beat the fused kernels.
_MANY_TARGETS = 13
#: A sweep reads a mapped file in contiguous pieces of this size.
_RUN_BYTES = 1 << 23
#: `Rates.flops_per_entry` in memory, and for a file, whose pass may have to wait for the disk.
_FLOPS, _MAPPED_FLOPS = 24.0, 400.0
#: The flops that take as long as an iteration's calls.
_OVERHEAD_FLOPS = 2e7
#: The default blocks of columns that are not contiguous.
_LARGEST_BLOCK, _FEWEST_BLOCKS = 256, 32


def is_mapped(array: Any) -> bool:
    """Tell whether an array's memory belongs to a mapped file."""
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    return array is not None


class PlainDense(DenseMatrix):
    """An array that NumPy alone multiplies, because there is no kernel to read it."""

    def __init__(self, array: Any, space: CpuSpace, by_columns: bool = False) -> None:
        super().__init__(read_only(array), space, by_columns)
        self.is_mapped = is_mapped(array)
        self.name = kernels.backend_name("memory map" if self.is_mapped else "dense")
        flops = _MAPPED_FLOPS if self.is_mapped else _FLOPS
        block_size = max(1, min(_LARGEST_BLOCK, self.shape[1] // _FEWEST_BLOCKS))
        self.rates = Rates(flops, block_size, sweeps=False, overhead=_OVERHEAD_FLOPS / flops)


class CompiledDense(PlainDense):
    """An array that the kernels read, along whichever axis is contiguous."""

    space: CpuSpace

    def __init__(self, array: Any, space: CpuSpace, by_columns: bool = False) -> None:
        super().__init__(array, space, by_columns)
        if by_columns:
            self.rates = self.rates._replace(block_size=1, sweeps=True, coordinates=True)

    @cached_property
    def lines(self) -> Lines:
        stored = self.array.T if self.by_columns else self.array
        return Lines(stored, stored.shape[0], stored.shape[1], self.space)

    def stepper(self, quadratic: Quadratic, alpha: float, momentum: bool) -> Stepper:
        return CompiledStepper(self, quadratic, alpha, momentum, self.lines)

    def lazy_stepper(self, quadratic: Quadratic, alpha: float) -> Stepper:
        from scipy.sparse import csc_array

        from .compressed import from_scipy

        copy = csc_array(np.asarray(self.array, np.float64))
        return LazyStepper(self, quadratic, alpha, from_scipy(copy, self.shape[0], self.space))

    def sharers(self) -> int:
        return self.lines.sharers

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        if block_size > 1 or not self.by_columns:
            return block_sweeper(self, self.lines, quadratic, block_size, seed)
        run_length = None
        if self.is_mapped:
            run_length = max(1, _RUN_BYTES // (self.shape[0] * self.array.dtype.itemsize))
        return CoordinateSweeper(self.lines, quadratic, run_length)

    def matmul(self, v: Array) -> Array:
        if v.shape[1] >= _MANY_TARGETS:
            return super().matmul(v)
        return self.lines.scatter(v) if self.by_columns else self.lines.gather(v)

    def accurate_matmul(self, v: Array) -> Array:
        if v.shape[1] >= _MANY_TARGETS:
            return split_matmul(self, v)
        return self.lines.accurate(v, gathers=not self.by_columns)

    def fuses_normal(self, targets: int) -> bool:
        return targets < _MANY_TARGETS and not self.by_columns

    def normal(self, z: Array, t: Array | None, scale: Array | None, shift: Pair | None) -> Pair:
        return self.lines.normal(z, t, scale, shift)

    def column_squares(self, weights: Array | None) -> Array:
        return self.lines.squares(weights, along=self.by_columns)

    def columns(self, indices: Host) -> Operator:
        if not self.by_columns or is_run(indices):
            return super().columns(indices)
        return _ChosenColumns(self, indices)

    def adjusted_rows(
        self, span: slice, down: tuple[Host, Host], across: tuple[Host, Host], dtype: Any
    ) -> Array:
        return centred_block(self.array[span], self.by_columns, down, across, dtype)

    def count_sketch(self, buckets: Host, weights: Host, size: int) -> Operator:
        lines, buckets = self.lines, np.ascontiguousarray(buckets, np.int64)
        if self.by_columns:
            add, out = kernels.native.sketch_entries, np.zeros((self.shape[1], size), np.float32)
        else:
            add, out = kernels.native.sketch_lines, np.zeros((size, self.shape[1]), np.float32)
        spans = threads.even_spans(len(out), lines.workers)
        threads.run(lambda span: add(lines.store, *span, buckets, weights, out), spans, len(spans))
        return CompiledDense(out.T if self.by_columns else out, self.space, self.by_columns)


class _ChosenColumns(ColumnBlock):
    """Scattered columns that are each contiguous. Combining a few of them needs no copy."""

    by_columns = True

    def __init__(self, whole: CompiledDense, indices: Host) -> None:
        self._whole, self._indices = whole, indices
        self.name, self.space, self.dtype = whole.name, whole.space, whole.dtype
        self.shape, self.rates = (whole.shape[0], len(indices)), whole.rates
        self.entries = self.shape[0] * self.shape[1]

    @cached_property
    def _copy(self) -> Operator:
        return DenseMatrix.columns(self._whole, self._indices)

    @cached_property
    def T(self) -> Any:
        return self._copy.T

    @cached_property
    def _dense(self) -> Array:
        assert isinstance(self._copy, DenseMatrix)
        return self._copy.array

    def matmul(self, v: Array) -> Array:
        if v.shape[1] >= _MANY_TARGETS:
            return self._copy.matmul(v)
        return self._whole.lines.scatter(v, self._indices)
