"""NumPy vectors, with fused threaded updates and LAPACK's triangular routines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from ..array_api.matrix import is_run
from ..interface.arrays import Array, Host
from ..interface.space import Pair
from . import threads
from .lapack import LapackSpace

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_LONG_VECTOR = 32_768
_PIECE = 256
#: From this many columns on, a basis or a block of targets is worth BLAS's threads.
_MANY = 64
#: So many exponentials repay loading a compiled kernel.
_EXPONENTIALS = 1_000_000


class CpuSpace(LapackSpace):
    """Host memory. With `compiled`, long vectors go through Numba kernels.

    Between kernels this class keeps clear of threaded BLAS calls, whose idle threads
    spin for milliseconds on the cores that the next kernel needs.
    """

    def __init__(self, compiled: bool = False) -> None:
        super().__init__(np, "cpu")
        self.compiled = compiled

    def __reduce__(self) -> tuple[Any, ...]:
        return CpuSpace, (self.compiled,)

    @cached_property
    def _limit(self) -> int:
        return threads.thread_limit()

    @property
    def threads(self) -> int:
        return self._limit if self.compiled else 1

    def workers(self, entries: int) -> int:
        """Return how many threads that much work can keep busy."""
        return max(1, min(self.threads, entries // threads.GRAIN))

    def serial_blas(self) -> AbstractContextManager[object]:
        return threads.limit_blas(1) if self.threads > 1 else nullcontext()

    def map(self, task: Callable[[_Item], _Value], items: Sequence[_Item]) -> list[_Value]:
        if len(items) < self._limit:
            return super().map(task, items)

        def quietly(item: _Item) -> _Value:
            with np.errstate(all="ignore"):
                return task(item)

        with threads.limit_blas(1):
            return threads.run(quietly, items, self._limit)

    def cast(self, x: Array, dtype: Any) -> Array:
        return np.asarray(x, dtype)

    def take(self, x: Array, indices: Host, axis: int = 0) -> Array:
        # np.take would first copy the whole of an array that is not C-ordered.
        x = np.asarray(x)
        if x.flags.c_contiguous:
            return x.take(indices, axis)
        return x[:, indices] if axis else x[indices]

    def scatter_rows(self, x: Array, indices: Host, size: int) -> Array:
        out = np.zeros((size, x.shape[1]))
        out[indices] = x
        return out

    def put(self, out: Any, indices: Host, x: Any, count: int) -> Any:
        if not (len(indices) and is_run(indices)):
            return super().put(out, indices, x, count)
        out = np.zeros((*x.shape[:-1], count), x.dtype) if out is None else out
        out[..., indices[0] : indices[-1] + 1] = x
        return out

    def ratio(self, top: Array, bottom: Array) -> Array:
        top, bottom = np.asarray(top), np.asarray(bottom)
        out = np.zeros(np.broadcast(top, bottom).shape)
        np.divide(top, bottom, out=out, where=bottom > 0)
        return out

    def exponential(self, entries: int) -> Callable[[Array], Array]:
        if entries < _EXPONENTIALS:
            return super().exponential(entries)
        from .kernels.exponential import exponentiate

        def exp(x: Array) -> Array:
            values = np.ascontiguousarray(x)
            if values.dtype != self.dtype:
                return np.asarray(np.exp(values, out=values))
            exponentiate(values.ravel())
            return values

        return exp

    def dot(self, x: Array, y: Array) -> Array:
        if 1 < y.shape[1] < _MANY and self._fuses([x], y):  # NumPy is slow on short rows.
            return self.dots([(x, y)])[0, :]
        return np.asarray(np.einsum("ij,ij->j", np.asarray(x), np.asarray(y)))

    def dots(self, pairs: Sequence[Pair]) -> Array:
        rows: list[Any] = []
        for _, group in groupby(pairs, lambda pair: id(pair[1])):
            xs, (y, *_) = zip(*group, strict=True)
            if self._fuses(xs, y):
                from .kernels.vectors import dots, wide_dots

                total, *rest = self._fused(dots if y.shape[1] == 1 else wide_dots, xs, y, 0.0)
                rows.extend(sum(rest, total).sum(axis=1))
            else:
                rows.extend(self.dot(x, y) for x in xs)
        return np.array(rows)

    def transposed_product(self, basis: Array, y: Array) -> Array:
        if basis.shape[1] == y.shape[1] == 1:
            return self.dots([(basis, y)])
        if basis.shape[1] == 1:
            return np.asarray(np.einsum("ih,ij->hj", np.asarray(basis), np.asarray(y)))
        with self.serial_blas() if basis.shape[1] * y.shape[1] < _MANY**2 else nullcontext():
            return basis.T @ y

    def subtract_product(self, y: Array, basis: Array, amounts: Array) -> Array:
        if basis.shape[1] == y.shape[1] == 1:
            return self.subtract(y, [basis], amounts)
        if basis.shape[1] == 1:
            return y - basis * amounts
        with self.serial_blas() if basis.shape[1] * y.shape[1] < _MANY**2 else nullcontext():
            return y - basis @ amounts

    def subtract(self, y: Array, xs: Sequence[Array], amounts: Array) -> Array:
        if not self._fuses(xs, y):
            return super().subtract(y, xs, amounts)
        from .kernels.vectors import subtract, wide_subtract

        self._fused(subtract if y.shape[1] == 1 else wide_subtract, xs, y, amounts[:, None, :])
        return y

    def _fuses(self, xs: Sequence[Any], y: Any) -> bool:
        return (
            self.compiled
            and y.size >= _LONG_VECTOR
            and len(xs) > 0
            and all(
                x.flags.carray and x.shape == y.shape and x.dtype == self.dtype for x in (*xs, y)
            )
        )

    def _fused(self, kernel: Any, xs: Sequence[Any], y: Any, fill: Any) -> list[Host]:
        """Run a vector kernel on shares of y, and return each share's table.

        A table has shape ``(len(xs), repeats, k)``, and starts as `fill`.
        """
        padded, k = [*xs, *[xs[-1]] * (-len(xs) % 4)], y.shape[1]

        def task(span: tuple[int, int]) -> Host:
            table = np.zeros((len(padded), 1 if k == 1 else -(-_PIECE // k), k))
            table[: len(xs)] = fill
            own, *flat = (x[span[0] : span[1]].ravel() for x in (y, *padded))
            for h in range(0, len(flat), 4):
                kernel(tuple(flat[h : h + 4]), own, table[h : h + 4].reshape(4, -1))
            return table[: len(xs)]

        workers = self.workers(y.size * (len(xs) + 1) // 4)
        return threads.run(task, threads.even_spans(len(y), workers), workers)
