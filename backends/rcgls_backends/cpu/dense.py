"""NumPy arrays in either order, in memory or mapped from a file."""

from __future__ import annotations

import mmap
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..array_api.block import ColumnBlock
from ..array_api.matrix import DenseMatrix, is_run
from ..interface.arrays import Array, Host, scaled
from ..interface.operator import Operator, Rates
from ..interface.steps import Quadratic, Stepper, Sweeper
from ..interface.summation import split_matmul
from . import threads
from .lines import Lines, frozen
from .space import CpuSpace
from .steppers import CompiledStepper, LazyStepper, block_sweeper

#: From this many targets on, BLAS's matrix products beat the fused kernels.
_MANY_TARGETS = 13
_RUN_BYTES = 1 << 23
_Dense = TypeVar("_Dense", bound=DenseMatrix)


def is_mapped(array: Any) -> bool:
    """Tell whether an array's memory belongs to a mapped file."""
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    return array is not None


def describe(matrix: _Dense, sweeps: bool) -> _Dense:
    """Give a matrix in host memory its name and rates."""
    mapped = is_mapped(matrix.array)
    matrix.name = "cpu (memory map)" if mapped else "cpu (dense)"
    block_size = 1 if sweeps else max(1, min(256, matrix.shape[1] // 32))
    # A pass over a file may have to wait for the disk.
    flops = 400.0 if mapped else 24.0
    matrix.rates = Rates(flops, block_size, sweeps, overhead=2e7 / flops, coordinates=sweeps)
    return matrix


class NumpyMatrix(DenseMatrix):
    """An array that Numba can read. Only block steps need it to."""

    space: CpuSpace

    def __init__(self, array: Any, space: CpuSpace, by_columns: bool = False) -> None:
        super().__init__(frozen(array), space, by_columns)
        describe(self, sweeps=by_columns)

    @cached_property
    def lines(self) -> Lines:
        stored = self.array.T if self.by_columns else self.array
        return Lines(stored, stored.shape[0], stored.shape[1], self.space)

    def stepper(self, quadratic: Quadratic, alpha: float, momentum: bool) -> Stepper:
        return CompiledStepper(self, quadratic, alpha, momentum, self.lines)

    def lazy_stepper(self, quadratic: Quadratic, alpha: float) -> Stepper:
        from scipy.sparse import csc_array

        from .compressed import compressed_lines

        copy = csc_array(np.asarray(self.array, np.float64))
        lines = compressed_lines(copy.data, copy.indices, copy.indptr, self.shape[0], self.space)
        return LazyStepper(self, quadratic, alpha, lines)

    def sharers(self) -> int:
        return self.lines.sharers

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        if block_size > 1 or not self.by_columns:
            return block_sweeper(self, self.lines, quadratic, block_size, seed)
        from .sweeps import CoordinateSweeper

        run_length = max(1, _RUN_BYTES // (self.shape[0] * self.array.dtype.itemsize))
        return CoordinateSweeper(
            self.lines, quadratic, run_length if is_mapped(self.array) else None
        )


class CompiledMatrix(NumpyMatrix):
    """An array large enough for compiled products, along whichever axis is contiguous."""

    def matmul(self, v: Array) -> Array:
        if v.shape[1] >= _MANY_TARGETS:
            return super().matmul(v)
        return self.lines.scatter(v) if self.by_columns else self.lines.gather(v)

    def accurate_matmul(self, v: Array) -> Array:
        if v.shape[1] >= _MANY_TARGETS:
            return split_matmul(self, v)
        return self.lines.accurate(v, gathers=not self.by_columns)

    def normal(
        self, z: Array, t: Array | None, scale: Array | None, sums: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        if z.shape[1] < _MANY_TARGETS and not self.by_columns:
            return self.lines.normal(z, t, scale, sums)
        image = scaled(scale, self.matmul(z))
        r = -image if t is None else t - image
        return sums(r), self.T.matmul(scaled(scale, r))

    def column_squares(self, weights: Array | None) -> Array:
        return self.lines.squares(weights, along=self.by_columns)

    def columns(self, indices: Host) -> Operator:
        if not self.by_columns or is_run(indices):
            return super().columns(indices)
        return _ChosenColumns(self, indices)

    def adjusted_rows(
        self, span: slice, down: tuple[Host, Host], across: tuple[Host, Host], dtype: Any
    ) -> Array:
        from .kernels.dense import adjust

        out = np.empty((len(down[0]), self.shape[1]), dtype, order="F" if self.by_columns else "C")
        if self.by_columns:
            adjust(self.lines.store, 0, span.start, across, down, out.T)
        else:
            adjust(self.lines.store, span.start, 0, down, across, out)
        return out

    def count_sketch(self, buckets: Host, weights: Host, size: int) -> Operator:
        from .kernels.dense import fold_lines, fold_within

        lines, width = self.lines, self.shape[1]
        fold, shape = (
            (fold_within, (width, size)) if self.by_columns else (fold_lines, (size, width))
        )
        out, where = np.zeros(shape, np.float32), buckets.astype(np.uint32)
        spans = threads.even_spans(len(out), lines.workers)
        threads.run(lambda span: fold(lines.store, *span, where, weights, out), spans, len(spans))
        return CompiledMatrix(out.T if self.by_columns else out, self.space, self.by_columns)


class _ChosenColumns(ColumnBlock):
    """Scattered columns that are each contiguous. Combining a few of them needs no copy."""

    by_columns = True

    def __init__(self, whole: CompiledMatrix, indices: Host) -> None:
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
