"""A Dask array as a matrix. Vectors are NumPy arrays on the client."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..array_api.block import masked_columns
from ..cpu.space import CpuSpace
from ..interface.arrays import Array, Host, float_type
from ..interface.caching import cached_property
from ..interface.operator import Operator, Rates
from ..interface.steps import Move, Quadratic, Sweeper
from ..interface.view import View
from . import tasks
from .cluster import Cluster, Pieces
from .tasks import add, refactor, stack


def partition(array: Any) -> Operator:
    """Leave a Dask array's rows on the workers, each chunk spanning every column."""
    if len(array.chunks[1]) > 1:
        array = array.rechunk({1: -1})
    cluster = Cluster(array)
    try:
        entries = math.prod(array.shape) if hasattr(array._meta, "strides") else None
        return DaskMatrix(cluster, array.shape, float_type(array.dtype), _Summary(cluster, entries))
    except BaseException:
        cluster.close()
        raise


class _Summary:
    """What the chunks say of themselves. That takes a round, so it waits until it is needed.

    A Dask array that declares dense chunks is taken at its word for the number of `entries`.
    """

    def __init__(self, cluster: Cluster, entries: int | None) -> None:
        self._cluster, self.is_dense = cluster, entries is not None
        self.entries = int(self.totals[0]) if entries is None else entries

    @cached_property
    def _found(self) -> Any:
        return self._cluster.round(tasks.describe, (add, stack))

    @property
    def totals(self) -> Host:
        """The entries, the flops of a Gram matrix, and the number of sparse chunks."""
        return np.asarray(self._found[0])

    @property
    def largest(self) -> Host:
        """The block size that suits the dual, and the length of the longest row."""
        return np.asarray(self._found[1].max(axis=0))


class _Partitioned(Operator):
    """What A and its transpose have in common."""

    def __init__(self, cluster: Cluster, shape: Any, dtype: Any, summary: _Summary) -> None:
        self.cluster, self._summary, self.space = cluster, summary, CpuSpace()
        self.shape, self.dtype = (int(shape[0]), int(shape[1])), dtype
        self.entries, self.count = summary.entries, len(cluster.edges) - 1
        self.name = f"dask ({self.count} partitions)"
        block_size = int(summary.largest[0]) if self.by_columns else max(1, self.shape[1] // 8)
        # Private sweeps over fixed shares of the rows undo one another.
        self.rates = Rates(400.0, block_size, sweeps=False, overhead=5e4, partitions=self.count)

    def _over_chunks(self, task: Any, v: Any, sums_rows: bool) -> Host:
        """Run a task whose input runs along A's rows and is summed out, or the reverse."""
        operand = self.cluster.split(v) if sums_rows else v
        rule = add if sums_rows and task is not tasks.accurate else stack
        return np.asarray(self.cluster.round(task, (rule,), self.by_columns, operand)[0])

    def matmul(self, v: Array) -> Array:
        return self._over_chunks(tasks.product, v, self.by_columns)

    def accurate_matmul(self, v: Array) -> Array:
        parts = self._over_chunks(tasks.accurate, v, self.by_columns)
        return tasks.add_accurately(parts, self.count) if self.by_columns else parts

    def column_squares(self, weights: Array | None) -> Array:
        return self._over_chunks(tasks.squares, weights, not self.by_columns)

    def columns(self, indices: Host) -> Operator:
        return masked_columns(self, indices)

    def close(self) -> None:
        self.cluster.close()


class DaskMatrix(_Partitioned):
    """A, whose view each chunk applies to its own rows."""

    @cached_property
    def T(self) -> Operator:
        return _Transposed(self.cluster, self.shape[::-1], self.dtype, self._summary)

    @property
    def terms(self) -> int:
        return int(self._summary.largest[1])

    def reduce_rows(
        self, task: Callable[..., Any], merge: Callable[[Sequence[Any]], Any], *vectors: Any
    ) -> Any:
        return self.cluster.reduce(task, merge, *map(self.cluster.split, vectors))

    def view(self, scale: Array | None, ones: Array | None, mean: Array | None) -> View:
        return _ClusterView(self, scale, None, ones, mean)


class _Transposed(_Partitioned):
    """Aᵀ, whose columns are shared among the chunks."""

    by_columns = True

    @cached_property
    def T(self) -> Operator:
        return DaskMatrix(self.cluster, self.shape[::-1], self.dtype, self._summary)

    def sweeper(self, quadratic: Quadratic, block_size: int, seed: int) -> Sweeper:
        cluster = self.cluster
        names = ("column_scale", "low_rank", "diagonal")
        nothing = np.empty(0)
        common = replace(quadratic, column_scale=None, low_rank=nothing, diagonal=nothing)

        def sweep(offset: Array, residual: Array, alphas: Host, rng: np.random.Generator) -> Move:
            own = [cluster.resident(name, getattr(quadratic, name)) for name in names]
            seeds = Pieces((seed, int(s)) for s in rng.integers(2**62, size=self.count))
            state = cluster.split(np.asarray(offset)), residual, alphas.tolist()
            arguments = (common, *own, block_size, seeds, *state)
            return Move(*cluster.round(tasks.sweep, (stack, add, add, stack), *arguments))

        return sweep


class _ClusterView(View):
    """Only short results travel."""

    matrix: DaskMatrix

    def _round(self, task: Any, rules: tuple[Any, ...], *arguments: Any) -> Any:
        cluster: Any = self.matrix.cluster
        scale, ones = cluster.resident("scale", self.row_scale), cluster.resident("ones", self.left)
        return cluster.round(task, rules, scale, ones, self.right, *arguments)

    def normal(self, z: Array, t: Any) -> Any:
        return self._round(tasks.normal, (add, add), z, self.matrix.cluster.resident("target", t))

    def gram_product(self, p: Array) -> Any:
        return -self.normal(p, None)[0]

    def gram_flops(self) -> tuple[float, bool]:
        summary, (rows, size) = self.matrix._summary, self.matrix.shape
        if summary.is_dense:
            return float(rows) * size**2, False
        _, flops, sparse = summary.totals
        return float(flops), bool(sparse)

    def gram(self, dtype: Any) -> Any:
        return self._round(tasks.gram, (add,), dtype)[0]

    def triangle(self) -> Any:
        return self._round(tasks.triangle, (refactor,))[0]
