"""Gram matrices and their factors on the host, by BLAS and LAPACK."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any

import numpy as np

from ..interface.arrays import Array, Host, spans
from ..interface.space import Inverse, Pair, Space
from . import threads

#: Up to this order, NumPy alone is as quick as SciPy and saves importing it.
_SMALL_ORDER = 64
#: A mask for such matrices. `numpy.triu` takes longer than their inversion does.
_IS_UPPER = np.triu(np.ones((_SMALL_ORDER, _SMALL_ORDER), bool))
#: Up to this order, BLAS's threads share the work on a Gram matrix badly.
_NARROW = 1200
#: From this many columns on, a block of targets is worth BLAS's threads.
_MANY = 64
#: The multiplications of a Gram matrix that repay waking a thread.
_THREAD_WORK = 2_000_000
#: Forming a block's row costs about as much as this many multiplications for each entry.
_COPY_WORK = 50
#: OpenBLAS's threaded syrk, which its Cholesky factorisation calls, crashes on large matrices: from
#: an order of about 15,000 on two threads with AVX-512. Threads share the triangle by area, so the
#: order that is safe is taken to be this, times the root of their number. One thread is safe.
_SAFE_ORDER = 10_000
#: The rows of a square tile that stays in the cache while it is transposed.
_TILE = 128


class LapackSpace(Space):
    """The dense algebra of `CpuSpace`."""

    #: A block and the copies that BLAS makes of it fit in a core's own cache.
    block_entries = 1 << 16

    def share_rows(self, rows: int, size: int, height: int) -> list[list[slice]]:
        workers = rows * size * (size + _COPY_WORK) // _THREAD_WORK
        if workers < 2 or size > _NARROW or rows < 2 * size or workers < self.threads:
            return [spans(rows, height)]
        count = self.threads * -(-rows // (self.threads * height))
        blocks = [slice(*span) for span in threads.even_spans(rows, min(count, rows))]
        return [blocks[first :: self.threads] for first in range(min(self.threads, rows))]

    def shifted(self, block: Any, origin: Any, scale: Any, dtype: Any) -> Array:
        if origin is None and scale is None:
            # BLAS reads an array in place only if it is contiguous along one axis.
            is_strided = block.itemsize not in block.strides or min(block.strides) <= 0
            return np.array(block, dtype) if is_strided else np.asarray(block, dtype)
        work = dtype if block.dtype == dtype else self.dtype
        if origin is None:
            out = np.multiply(block, scale.astype(work, copy=False)[:, None], dtype=work)
        else:
            out = np.subtract(block, origin.astype(work, copy=False), dtype=work)
            if scale is not None:
                out *= scale.astype(work, copy=False)[:, None]
        return np.asarray(out, dtype)

    def add_outer(self, matrix: Any, x: Any, y: Any) -> Any:
        x, y = x.astype(matrix.dtype, copy=False), y.astype(matrix.dtype, copy=False)
        for span in spans(len(x), max(1, self.block_entries // len(y))):
            matrix[span] += x[span, None] * y
        return matrix

    def symmetric(self, gram: Array, shift: Array | float = 0.0) -> Array:
        whole = np.array(gram)
        for span in spans(len(whole), _TILE):
            tile = whole[span, span]
            tile[...] = np.triu(tile) + np.triu(tile, 1).T
            whole[span.stop :, span] = whole[span, span.stop :].T
        np.einsum("ii->i", whole)[...] += shift
        return whole

    def _scipy_blas(self, serial: bool) -> AbstractContextManager[object]:
        """Load SciPy's BLAS, which has missed any limit that was set before, and limit it."""
        limit = 1 if serial else threads.thread_limit()
        import_module("scipy.linalg")
        return threads.limit_blas(limit)

    def _is_unsafe_for_threads(self, order: int) -> bool:
        # The first test spares small matrices the cost of counting the threads.
        return order > _SAFE_ORDER and order > _SAFE_ORDER * self.threads**0.5

    def syrk(self, block: Array) -> Array:
        if not self._is_unsafe_for_threads(block.shape[1]):
            return super().syrk(block)
        with self.serial_blas():
            return super().syrk(block)

    def gram(
        self, block: Callable[[slice], Array], spans: Sequence[slice], *, rough: bool = False
    ) -> Array:
        row, workers, plain = block(slice(0, 1)), self.threads, super().gram
        size, dtype = row.shape[1], row.dtype
        if size <= _NARROW and 1 < workers <= len(spans) // 2:
            even = threads.even_spans(spans[-1].stop, workers * -(-len(spans) // workers))
            shares = [[slice(*span) for span in even[i::workers]] for i in range(workers)]
            with self.serial_blas():
                first, *rest = threads.run(lambda share: plain(block, share), shares, workers)
            return sum(rest, first)
        if size <= _SMALL_ORDER or len(spans) == 1:
            return plain(block, spans)
        with self._scipy_blas(serial=self._is_unsafe_for_threads(size)):
            from scipy.linalg import get_blas_funcs

            syrk = get_blas_funcs("syrk", dtype=dtype)
            total = np.zeros((size, size), dtype, order="F")
            for rows in (np.asarray(block(span)) for span in spans):
                columns = abs(rows.strides[0]) < abs(rows.strides[1])
                operand = rows if columns else rows.T
                total = syrk(1.0, operand, beta=1.0, c=total, trans=int(columns), overwrite_c=True)
        return total

    def cholesky(self, gram: Array, shift: Array, *, overwrite: bool = False) -> Array | None:
        stored, lower = _for_lapack(np.asarray(gram) if overwrite else np.array(gram))
        np.einsum("ii->i", stored)[...] += shift
        if len(stored) <= _SMALL_ORDER:
            try:
                upper = np.linalg.cholesky(stored.T if lower else stored, upper=True)
            except np.linalg.LinAlgError:
                return None
            return upper if np.isfinite(upper.trace()) else None
        is_serial = len(stored) <= _NARROW or self._is_unsafe_for_threads(len(stored))
        with self._scipy_blas(serial=is_serial):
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

    def triangular_inverse(self, upper: Array) -> Array:
        if upper.shape[0] <= _SMALL_ORDER:
            size = upper.shape[0]
            return np.linalg.inv(np.where(_IS_UPPER[:size, :size], np.asarray(upper), 0))
        stored, lower = _for_lapack(np.triu(np.asarray(upper)))
        with self._scipy_blas(serial=len(stored) <= _NARROW):
            from scipy.linalg import get_lapack_funcs

            trtri = get_lapack_funcs("trtri", dtype=upper.dtype)
            stored, _ = trtri(stored, lower=lower, overwrite_c=True)
        return np.asarray(stored.T if lower else stored)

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
