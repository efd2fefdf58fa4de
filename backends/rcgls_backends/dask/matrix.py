"""A Dask array as a matrix. Vectors are NumPy arrays on the client."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..array_api.block import masked_columns
from ..array_api.matrix import answer_type
from ..cpu.space import CpuSpace
from ..protocol import Array, Host, Matrix, Move, Quadratic, Sweeper, Traits
from ..view import View
from . import tasks
from .cluster import Cluster, Pieces
from .tasks import add, refactor, stack


def partition(array: Any) -> Matrix:
    """Leave a Dask array's rows on the workers, each chunk spanning every column."""
    if any(math.isnan(size) for size in array.shape):
        raise ValueError("A has chunks of unknown size; call A.compute_chunk_sizes() first.")
    if len(array.chunks[1]) > 1:
        array = array.rechunk({1: -1})
    cluster = Cluster(array)
    try:
        summary = cluster.round(tasks.describe, (add, stack))
    except BaseException:
        cluster.close()
        raise
    return DaskMatrix(cluster, array.shape, array.dtype, summary, transposed=False)


class DaskMatrix(Matrix):
    """A, or its transpose, whose columns are then shared among the chunks."""

    def __init__(
        self, cluster: Cluster, shape: Any, dtype: Any, summary: tuple[Host, Host], transposed: bool
    ) -> None:
        self.cluster, self._summary, self.space = cluster, summary, CpuSpace()
        self.shape, self.dtype = (int(shape[0]), int(shape[1])), answer_type(self.space, dtype)
        (entries, self._gram_flops, sparse), block_sizes = summary
        self.entries, self.sparse = int(entries), bool(sparse)
        self.by_columns, self.factorable = transposed, not transposed
        self.name = f"dask ({len(block_sizes)} partitions)"
        block_size = int(block_sizes.max()) if transposed else max(1, self.shape[1] // 8)
        # Private sweeps over fixed shares of the rows undo one another.
        self.traits = Traits(400.0, block_size, sweeps=False, partitions=len(block_sizes))

    @cached_property
    def T(self) -> DaskMatrix:
        return DaskMatrix(
            self.cluster, self.shape[::-1], self.dtype, self._summary, not self.by_columns
        )

    def _over_chunks(self, task: Any, v: Host | None, sums_rows: bool) -> Any:
        """Run a task whose input runs along A's rows and is summed out, or the reverse."""
        operand = self.cluster.split(v) if sums_rows else v
        return self.cluster.round(task, (add if sums_rows else stack,), self.by_columns, operand)[0]

    def matmul(self, v: Host) -> Any:
        return self._over_chunks(tasks.product, v, self.by_columns)

    def column_squares(self, weights: Host | None) -> Any:
        return self._over_chunks(tasks.squares, weights, not self.by_columns)

    def dense_rows(self, start: int, stop: int) -> Array:
        raise TypeError("A stays on the workers; its view factors it there.")

    def columns(self, indices: Host) -> Matrix:
        return masked_columns(self, indices)

    def gram_flops(self) -> float:
        return float(self._gram_flops)

    def view(self, scale: Host | None = None, mean: Host | None = None) -> View:
        return ClusterView.of(self, scale, mean)

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        if not self.by_columns:
            return super().sweeper(quadratic, block_size, seed)
        cluster, names = self.cluster, ("column_scale", "low_rank", "gains")
        common = replace(quadratic, column_scale=None, low_rank=None, gains=None)

        def sweep(offset: Host, residual: Host, rng: np.random.Generator) -> Move:
            own = [cluster.resident(name, getattr(quadratic, name)) for name in names]
            seeds = Pieces((seed, int(s)) for s in rng.integers(2**62, size=self.traits.partitions))
            arguments = (common, *own, block_size, seeds, cluster.split(offset), residual)
            return Move(*cluster.round(tasks.sweep, (stack, add, add, stack), *arguments))

        return sweep

    def close(self) -> None:
        self.cluster.close()


class ClusterView(View):
    """Each chunk applies its own part of the view, so that only short results travel."""

    matrix: DaskMatrix

    def _round(self, task: Any, rules: tuple[Any, ...], *arguments: Any) -> Any:
        cluster = self.matrix.cluster
        scale = cluster.resident("scale", self.row_scale)
        return cluster.round(task, rules, scale, self.right, *arguments)

    def normal(self, z: Host, t: Host | None) -> Any:
        return self._round(tasks.normal, (add, add), z, self.matrix.cluster.resident("target", t))

    def gram(self, dtype: object) -> Any:
        return self._round(tasks.gram, (add,), dtype)[0]

    def triangle(self) -> Any:
        return self._round(tasks.triangle, (refactor,))[0]
