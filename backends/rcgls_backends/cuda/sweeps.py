"""Sweeps of block steps on a dense matrix, through cuBLAS and `sweep.cu`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..interface.arrays import Array, Host, scaled, spans
from ..interface.steps import Move, Quadratic
from . import blas
from .runtime import VECTOR_BLOCKS, Kernel
from .space import CudaSpace
from .structs import Struct

#: LIFTED in `sweep.cu`.
_LIFTED = 3


class DenseSweeper:
    """A `Sweeper` that neither waits nor uploads. It multiplies in the array's own float type."""

    def __init__(self, space: CudaSpace, array: Any, quadratic: Quadratic, q: int) -> None:
        """Cut the array into blocks of q neighbouring columns."""
        self.space = space
        self.array, self.quadratic, self.blocks = array, quadratic, spans(array.shape[1], q)
        self.hessian = {
            "rows": array.shape[0],
            "rank": len(quadratic.signs),
            "signs": space.asarray(quadratic.signs),
        }
        for name in ("row_scale", "column_scale", "diagonal", "low_rank"):
            part = getattr(quadratic, name)
            self.hessian[name] = None if part is None else space.packed(part)

    def __call__(
        self, offset: Array, residual: Array, alphas: Host, rng: np.random.Generator
    ) -> Move:
        space, cupy, dtype = self.space, self.space.cupy, self.array.dtype
        (rows, size), k, steps = self.array.shape, offset.shape[1], len(self.blocks)
        residual, empty = space.packed(residual), cupy.empty
        move = Move(empty((size, k)), empty((rows, k)), space.scalars(k), empty((size, k)))
        struct = Struct(
            "sweep",
            "Sweep",
            **self.hessian,
            alpha=float(alphas[0]),
            k=k,
            offset=space.packed(offset),
            residual=cupy.copy(residual),
            delta=move.delta,
            last_descent=move.last_descent,
            sums=space.scalars(steps + 1, _LIFTED + 2 * len(self.quadratic.signs), k),
        )
        sweep, grid = struct.argument, {"targets": k, "most": VECTOR_BLOCKS}
        propose, measure = Kernel("sweep_propose", dtype), Kernel("sweep_measure", dtype)
        apply, finish = Kernel("sweep_apply", dtype), Kernel("sweep_finish")
        long = cupy.array(scaled(self.quadratic.row_scale, residual), dtype, order="C")
        w = empty((size, k), dtype)
        for step, number in enumerate(rng.permutation(steps)):
            block = self.blocks[number]
            columns, count = self.array[:, block], block.stop - block.start
            blas.gemm(columns.T, long, w[block])
            propose(count, sweep, step, block.start, count, w, targets=k)
            blas.gemm(columns, w[block], long)
            measure(rows, sweep, step, long, **grid)
            apply(max(rows, count), sweep, step, block.start, count, long, **grid)
        finish(max(rows, size), sweep, steps, size, residual, move.product, move.slope, **grid)
        return move
