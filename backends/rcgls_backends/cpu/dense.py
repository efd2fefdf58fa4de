"""NumPy arrays in either order, in memory or mapped from a file."""

from __future__ import annotations

import mmap
from functools import cached_property
from typing import Any

import numpy as np

from ..array_api.matrix import DenseMatrix
from ..array_api.steps import Stepper
from ..protocol import Host, Quadratic, Sweeper, Traits
from ..view import View
from . import threads
from .lines import Lines, frozen
from .space import CpuSpace
from .steppers import CompiledStepper
from .view import KernelView

#: From this many targets on, BLAS's matrix products beat the fused kernels.
_MANY_TARGETS = 13
_RUN_BYTES = 1 << 23


def is_mapped(array: Any) -> bool:
    """Tell whether an array's memory belongs to a mapped file."""
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    return array is not None


class NumpyMatrix(DenseMatrix):
    """A NumPy array, read in place along whichever axis is contiguous."""

    space: CpuSpace

    def __init__(self, array: Host, space: CpuSpace, transposed: bool = False) -> None:
        super().__init__(frozen(array), space, transposed)
        self.by_columns = transposed
        self.mapped = is_mapped(array)
        self.name = "cpu (memory map)" if self.mapped else "cpu (dense)"
        # Numba reads neither half or extended precision nor foreign byte order.
        self.native = array.dtype.isnative and array.dtype.char not in "eg"
        self.compiled = self.sketches = space.compiled and self.native
        sweeps = transposed and self.native
        block_size = 1 if sweeps else max(1, min(256, self.shape[1] // 32))
        # A pass over a file may have to wait for the disk.
        self.traits = Traits(400.0 if self.mapped else 24.0, block_size, sweeps)

    @cached_property
    def lines(self) -> Lines:
        stored = self.array.T if self.by_columns else self.array
        return Lines(stored, stored.shape[0], stored.shape[1], self.space)

    def view(self, scale: Host | None = None, mean: Host | None = None) -> View:
        return KernelView.of(self, scale, mean)

    def _fused(self, v: Host) -> bool:
        return self.compiled and v.shape[1] < _MANY_TARGETS

    def matmul(self, v: Host) -> Any:
        if not self._fused(v):
            return super().matmul(v)
        return self.lines.scatter(v) if self.by_columns else self.lines.gather(v)

    def normal(self, z: Host, t: Host | None, scale: Host | None) -> tuple[Host, Host]:
        if self._fused(z) and not self.by_columns:
            return self.lines.normal(z, t, scale)
        return super().normal(z, t, scale)

    def column_squares(self, weights: Host | None) -> Any:
        if not self.compiled:
            return super().column_squares(weights)
        return self.lines.squares(weights, along=self.by_columns)

    def count_sketch(self, buckets: Host, weights: Host, size: int) -> Host | None:
        if not self.compiled:
            return None
        from .kernels.dense import fold_lines, fold_within

        lines, width = self.lines, self.shape[1]
        fold, shape = (
            (fold_within, (width, size)) if self.by_columns else (fold_lines, (size, width))
        )
        out, where = np.zeros(shape, np.float32), buckets.astype(np.uint32)
        spans = threads.even_spans(len(out), lines.workers)
        threads.run(lambda span: fold(lines.store, *span, where, weights, out), spans, len(spans))
        return out.T if self.by_columns else out

    def stepper(self, quadratic: Quadratic, momentum: bool) -> Stepper:
        if not self.native:
            return super().stepper(quadratic, momentum)
        return CompiledStepper(self, quadratic, momentum, self.lines, not self.by_columns)

    def lazy_stepper(self, quadratic: Quadratic) -> Stepper:
        from scipy.sparse import csc_array

        columns = csc_array(np.asarray(self.array, np.float64))
        return self.space.matrix(columns).lazy_stepper(quadratic)

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        if block_size > 1 or not (self.compiled and self.by_columns):
            return super().sweeper(quadratic, block_size, seed)
        from .sweeps import CoordinateSweeper

        run_length = max(1, _RUN_BYTES // (self.shape[0] * self.array.itemsize))
        return CoordinateSweeper(self.lines, quadratic, run_length if self.mapped else None)
