"""NumPy vectors, with fused threaded updates and LAPACK's triangular routines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from importlib import import_module
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from ..array_api.matrix import is_run
from ..interface.arrays import Array, Host
from ..interface.space import Inverse, Pair, Space
from . import threads

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

#: Up to this order, NumPy alone is as quick as SciPy and saves importing it.
_SMALL_ORDER = 64
#: Up to this order, BLAS's threads share the work on a Gram matrix badly.
_NARROW = 1200
_LONG_VECTOR = 32_768
_PIECE = 256
#: From this many columns on, a basis or a block of targets is worth BLAS's threads.
_MANY = 64
#: So many exponentials repay loading a compiled kernel.
_EXPONENTIALS = 1_000_000


class CpuSpace(Space):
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

    def quiet(self) -> AbstractContextManager[object]:
        return threads.limit_blas(1) if self.threads > 1 else nullcontext()

    def _scipy_blas(self, serial: bool) -> AbstractContextManager[object]:
        """Load SciPy's BLAS, which has missed any limit that was set before, and limit it."""
        limit = 1 if serial and self.compiled else self._limit
        import_module("scipy.linalg")
        return threads.limit_blas(limit)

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

    def spread(self, x: Array, indices: Host, size: int) -> Array:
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

    def weigh(self, basis: Array, y: Array) -> Array:
        if basis.shape[1] == y.shape[1] == 1:
            return self.dots([(basis, y)])
        if basis.shape[1] == 1:
            return np.asarray(np.einsum("ih,ij->hj", np.asarray(basis), np.asarray(y)))
        with self.quiet() if basis.shape[1] * y.shape[1] < _MANY**2 else nullcontext():
            return basis.T @ y

    def remove(self, y: Array, basis: Array, amounts: Array) -> Array:
        if basis.shape[1] == y.shape[1] == 1:
            return self.subtract(y, [basis], amounts)
        if basis.shape[1] == 1:
            return y - basis * amounts
        with self.quiet() if basis.shape[1] * y.shape[1] < _MANY**2 else nullcontext():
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

    def gram(self, block: Callable[[slice], Array], spans: Sequence[slice]) -> Array:
        row, workers, plain = block(slice(0, 1)), self.threads, super().gram
        size, dtype = row.shape[1], row.dtype
        if size <= _NARROW and 1 < workers <= len(spans) // 2:
            even = threads.even_spans(spans[-1].stop, workers * -(-len(spans) // workers))
            shares = [[slice(*span) for span in even[i::workers]] for i in range(workers)]
            with self.quiet():
                first, *rest = threads.run(lambda share: plain(block, share), shares, workers)
            return sum(rest, first)
        if size <= _SMALL_ORDER or len(spans) == 1:
            return plain(block, spans)
        with self._scipy_blas(serial=False):
            from scipy.linalg import get_blas_funcs

            syrk = get_blas_funcs("syrk", dtype=dtype)
            total = np.zeros((size, size), dtype, order="F")
            for rows in (np.asarray(block(span)) for span in spans):
                columns = abs(rows.strides[0]) < abs(rows.strides[1])
                operand = rows if columns else rows.T
                total = syrk(1.0, operand, beta=1.0, c=total, trans=int(columns), overwrite_c=True)
        return total

    def cholesky(self, gram: Array, shift: Array) -> Array | None:
        if gram.shape[0] <= _SMALL_ORDER:
            return super().cholesky(gram, shift)
        stored, lower = _for_lapack(np.array(gram))
        stored[np.diag_indices(len(stored))] += np.asarray(shift)
        with self._scipy_blas(serial=len(stored) <= _NARROW):
            from scipy.linalg import get_lapack_funcs

            potrf = get_lapack_funcs("potrf", dtype=gram.dtype)
            stored, info = potrf(stored, lower=lower, overwrite_a=True, clean=False)
        sound = info == 0 and np.isfinite(stored.diagonal()).all()
        return (stored.T if lower else stored) if sound else None

    def eigh(self, gram: Array) -> Pair:
        # NumPy would work in float64 whatever the type, and is slower on large matrices.
        if gram.shape[0] <= (_NARROW if gram.dtype == self.dtype else _SMALL_ORDER):
            values, vectors = np.linalg.eigh(np.asarray(gram), UPLO="U")
            return values, vectors
        with self._scipy_blas(serial=False):
            from scipy.linalg import eigh

            values, vectors = eigh(gram.T, lower=True, driver="evd", check_finite=False)
        return values, vectors

    def triangle(self, blocks: Sequence[Array]) -> Array:
        stacked = np.concatenate([np.asarray(block) for block in blocks])
        return np.asarray(np.linalg.qr(stacked, mode="r"))

    def invert(self, upper: Array) -> Inverse:
        if upper.shape[0] <= _SMALL_ORDER:
            return super().invert(upper)
        from scipy.linalg import get_blas_funcs

        stored, lower = _for_lapack(np.asarray(upper))
        trsv, trsm = get_blas_funcs(("trsv", "trsm"), dtype=upper.dtype)

        def solve(v: Array, transpose: int) -> Array:
            way = transpose ^ lower
            if v.shape[1] == 1:
                return np.asarray(trsv(stored, v[:, 0], lower=lower, trans=way))[:, None]
            with self._scipy_blas(serial=len(stored) <= _NARROW and v.shape[1] < _MANY):
                # Solving from the right keeps v's rows contiguous.
                return np.asarray(trsm(1.0, stored, v.T, side=1, lower=lower, trans_a=1 - way)).T

        return Inverse(lambda v: solve(v, 0), lambda v: solve(v, 1))


def _for_lapack(upper: Host) -> tuple[Host, int]:
    """Return an upper triangle in Fortran order; or, with no copy, its transpose and a 1."""
    return (upper.T, 1) if upper.flags.c_contiguous else (np.asfortranarray(upper), 0)
