"""NumPy vectors, with fused threaded updates and LAPACK's triangular routines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from ..array_api.space import Inverse, Space
from ..protocol import Array, Host, Matrix
from . import threads

#: Up to this order, NumPy alone is as quick as SciPy and saves importing it.
_SMALL_ORDER = 64
_NARROW = 1200
_LONG_VECTOR = 8192
_PIECE = 256


class CpuSpace(Space):
    """Host memory. With `compiled`, long vectors go through Numba kernels.

    Between kernels this class keeps clear of threaded BLAS calls, whose idle threads
    spin for milliseconds on the cores that the next kernel needs.
    """

    def __init__(self, compiled: bool = False) -> None:
        super().__init__(np, "cpu", np.dtype(np.float64))
        self.compiled = compiled

    def __reduce__(self) -> tuple[Any, ...]:
        return CpuSpace, (self.compiled,)

    @cached_property
    def threads(self) -> int:
        return threads.thread_limit() if self.compiled else 1

    def workers(self, entries: int) -> int:
        """Return how many threads that much work can keep busy."""
        return max(1, min(self.threads, entries // threads.GRAIN))

    def matrix(self, host: Any) -> Matrix:
        from .storage import store

        return store(host)

    def take(self, x: Array, indices: Host, axis: int = 0) -> Array:
        # np.take would first copy the whole of an array that is not C-ordered.
        return (
            x.take(indices, axis) if x.flags.c_contiguous else x[(*[slice(None)] * axis, indices)]
        )

    def ratio(self, top: Array, bottom: Array) -> Array:
        return np.divide(
            top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0
        )

    def dot(self, x: Array, y: Array) -> Array:
        return np.einsum("ij,ij->j", x, y)

    def weigh(self, basis: Array, y: Array) -> Array:
        if basis.shape[1] == y.shape[1] == 1:
            return self.dots([basis], y)
        if basis.shape[1] == 1:
            return np.einsum("ih,ij->hj", basis, y)
        with self.quiet():
            return basis.T @ y

    def combine(self, basis: Array, amounts: Array) -> Array:
        with self.quiet():
            return basis @ amounts

    def dots(self, xs: Sequence[Array], y: Array) -> Array:
        if not self._fuses(xs, y):
            return np.array([self.dot(x, y) for x in xs])
        from .kernels.vectors import dots, wide_dots

        k = y.shape[1]
        total, *rest = self._fused(dots if k == 1 else wide_dots, xs, y, 0.0)
        return sum(rest, total).sum(axis=1)

    def subtract(self, y: Array, xs: Sequence[Array], amounts: Array) -> Array:
        if not self._fuses(xs, y):
            return super().subtract(y, xs, amounts)
        from .kernels.vectors import subtract, wide_subtract

        self._fused(subtract if y.shape[1] == 1 else wide_subtract, xs, y, amounts[:, None, :])
        return y

    def _fuses(self, xs: Sequence[Host], y: Host) -> bool:
        return (
            self.compiled
            and y.size >= _LONG_VECTOR
            and len(xs) > 0
            and all(x.flags.c_contiguous for x in (*xs, y))
        )

    def _fused(self, kernel: Any, xs: Sequence[Host], y: Host, fill: Any) -> list[Host]:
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
        if size <= _NARROW and 1 < workers <= len(spans) // 4:
            # BLAS threads share a narrow product badly, so each thread takes whole blocks.
            shares = [spans[i::workers] for i in range(workers)]
            with threads.serial_blas():
                return sum(threads.run(lambda share: plain(block, share), shares, workers))
        blocks = map(block, spans)
        if size <= _SMALL_ORDER:
            return sum(rows.T @ rows for rows in blocks)
        from scipy.linalg import get_blas_funcs

        syrk = get_blas_funcs("syrk", dtype=dtype)
        total = np.zeros((size, size), dtype, order="F")
        for rows in blocks:
            columns = abs(rows.strides[0]) < abs(rows.strides[1])
            operand = rows if columns else rows.T
            total = syrk(1.0, operand, beta=1.0, c=total, trans=int(columns), overwrite_c=True)
        return total

    def quiet(self, order: int = 0) -> AbstractContextManager[None]:
        """Keep BLAS's threads asleep, unless a factor of that order repays their spinning."""
        return threads.serial_blas() if self.threads > 1 and order <= _NARROW else nullcontext()

    def cholesky(self, gram: Array, shift: Array) -> Inverse | None:
        if len(gram) <= _SMALL_ORDER:
            return super().cholesky(gram, shift)
        from scipy.linalg import get_lapack_funcs

        upper = np.array(gram, order="F")
        upper[np.diag_indices(len(gram))] += shift
        potrf = get_lapack_funcs("potrf", dtype=gram.dtype)
        with self.quiet(len(gram)):
            upper, info = potrf(upper, overwrite_a=True, clean=False)
        return self.invert(upper) if info == 0 and np.isfinite(upper.diagonal()).all() else None

    def triangle(self, blocks: Sequence[Array]) -> Array:
        return np.linalg.qr(np.concatenate(blocks), mode="r")

    def invert(self, upper: Array) -> Inverse:
        if len(upper) <= _SMALL_ORDER:
            return super().invert(upper)
        from scipy.linalg import get_blas_funcs

        upper = np.asfortranarray(upper)
        trsv, trsm = get_blas_funcs(("trsv", "trsm"), dtype=upper.dtype)

        def solve(v: Host, transpose: int) -> Host:
            # A float32 factor has little range, so each column is scaled to about 1.
            size = np.ldexp(1.0, np.frexp(np.abs(v).max(axis=0))[1])
            v = (v / size).astype(upper.dtype, copy=False)
            if v.shape[1] == 1:
                v = trsv(upper, v[:, 0], trans=transpose)[:, None]
            else:
                with self.quiet(len(upper)):
                    v = trsm(1.0, upper, v, trans_a=transpose)
            return np.ascontiguousarray(v * size)

        return Inverse(lambda v: solve(v, 0), lambda v: solve(v, 1))
