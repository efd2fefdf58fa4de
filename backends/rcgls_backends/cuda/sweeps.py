"""Sweeps of block steps through `sweep.cu`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..interface.arrays import Array, Host, scaled
from ..interface.steps import Move, Quadratic, partition
from . import blas
from .matrix import CudaMatrix
from .runtime import BLOCK, Kernel

#: Rows of `sums` in `sweep.cu`.
_DECREASE, _MOVED = 2, 3


class _Sweeper(ABC):
    """A `Sweeper` that neither waits nor uploads."""

    def __init__(self, matrix: CudaMatrix, quadratic: Quadratic, q: int, seed: int) -> None:
        space, self.shape = matrix.space, matrix.shape
        self.space, self.quadratic, self.rank = space, quadratic, len(quadratic.signs)
        self.indices, bounds = partition(matrix.shape[1], q, matrix.contiguous_blocks, seed)
        self.bounds: list[int] = bounds.tolist()
        self.signs = space.asarray(quadratic.signs) if self.rank else space.one
        self.system = (
            space.asarray(self.indices, np.int64),
            *space.weights(quadratic.row_scale),
            *space.weights(quadratic.column_scale),
            space.packed(quadratic.diagonal),
            space.packed(quadratic.low_rank) if self.rank else space.one,
            *(self.signs, self.rank, matrix.shape[0]),
        )

    def __call__(
        self, offset: Array, residual: Array, alphas: Host, rng: np.random.Generator
    ) -> Move:
        space, size, k, alpha = self.space, self.shape[1], offset.shape[1], float(alphas[0])
        order = rng.permutation(len(self.bounds) - 1).tolist()
        sums = space.scalars(len(order) + 2, _MOVED + 2 * self.rank, k)
        after = space.cupy.array(residual, order="C")
        delta, last_descent, move = space.cupy.empty((3, size, k))
        state = (space.packed(offset), after, delta, last_descent, move, sums)
        self._steps(order, (*self.system, alpha, k, *state), after)
        image, low = residual - after, sums[-1, _MOVED + self.rank :]
        signed = self.signs[:, None] * low if (self.quadratic.signs < 0).any() else low
        squares = space.dots([(image, image), (delta, delta), (signed, low)])
        terms = sums[-1, _DECREASE], squares[0], squares[1], squares[2]
        slope = space.fuse(_slope)(space.xp, *terms, alpha)
        return Move(delta, image, slope, last_descent)

    @abstractmethod
    def _steps(self, order: list[int], system: tuple[Any, ...], residual: Array) -> None: ...


def _slope(xp: Any, decrease: Array, image: Array, delta: Array, low: Array, alpha: float) -> Array:
    """As in `AugmentedStepper.run`: half of the curvature, plus the objective's decrease."""
    return 0.5 * (decrease + image + alpha * delta - low)


class SparseSweeper(_Sweeper):
    def __init__(
        self, matrix: CudaMatrix, lines: Any, quadratic: Quadratic, q: int, seed: int
    ) -> None:
        super().__init__(matrix, quadratic, q, seed)
        pieces, starts = lines.pieces(self.space, self.indices)
        self.edges, self.lines = starts[self.bounds].tolist(), (lines.data, lines.indices, pieces)

    def _steps(self, order: list[int], system: tuple[Any, ...], residual: Array) -> None:
        (rows, size), k = self.shape, residual.shape[1]
        kinds = self.lines[0].dtype, self.lines[1].dtype
        gather, scatter = Kernel("sweep_gather", *kinds), Kernel("sweep_scatter", *kinds)
        zeros = self.space.zeros(2 * rows + size, k)
        before, image, w = zeros[:rows], zeros[rows : 2 * rows], zeros[2 * rows :]
        last = (0, 0)
        # The extra step, on no block, applies the last one.
        for step, block in enumerate([*order, None], 1):
            begin, end = (0, 0) if block is None else self.edges[block : block + 2]
            first, stop = (0, 0) if block is None else self.bounds[block : block + 2]
            common, own = (*system, step, *self.lines, begin, end, before, w), (first, stop - first)
            gather(max(1, 32 * (end - begin)), *common, targets=k)
            scatter(max(32 * (end - begin), rows // 4, 1), *common, image, *own, *last, targets=k)
            before, image, last = image, before, own


class DenseSweeper(_Sweeper):
    """Both products go to cuBLAS, in the matrix's own float type."""

    def __init__(
        self, matrix: CudaMatrix, array: Any, quadratic: Quadratic, q: int, seed: int
    ) -> None:
        super().__init__(matrix, quadratic, q, seed)
        self.array = array

    def _steps(self, order: list[int], system: tuple[Any, ...], residual: Array) -> None:
        space, dtype, k = self.space, self.array.dtype, residual.shape[1]
        weigh, finish = Kernel("sweep_weigh", dtype), Kernel("sweep_finish", dtype)
        long = space.cupy.array(scaled(self.quadratic.row_scale, residual), dtype, order="C")
        w = space.cupy.empty((self.shape[1], k), dtype)
        for step, block in enumerate(order, 1):
            first, stop = self.bounds[block : block + 2]
            columns, own = self.array[:, first:stop], (*system, step, first, stop - first)
            blas.gemm(columns.T, long, w[first:stop])
            weigh(stop - first, *own, w, targets=k)
            blas.gemm(columns, w[first:stop], long)
            finish(BLOCK, *own, long, targets=k)
