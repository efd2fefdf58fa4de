"""NumPy vectors, with fused threaded updates and LAPACK's triangular routines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from ..array_api.matrix import is_run
from ..interface.arrays import Array, Host, spans
from ..interface.caching import cached_property
from ..interface.space import Pair, RowProducts
from . import kernels, threads
from .kernels import NOTHING, or_nothing
from .lapack import LapackSpace

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

#: From this many columns on, a basis or a block of targets is worth BLAS's threads.
_MANY = 64
#: The entries of a temporary product that stays in the cache until it is subtracted.
_BLOCK_ENTRIES = 1 << 17
#: BLAS wakes no thread for a product of fewer multiplications than this.
_UNTHREADED = 8192
#: Up to this many columns, a kernel multiplies rows more quickly than BLAS does with its copies.
_NARROW_ROWS = 200
#: That kernel takes this many rows at a time.
_KERNEL_ROWS = 1 << 15


class CpuSpace(LapackSpace):
    """Host memory.

    Between kernels this class keeps clear of threaded BLAS calls, whose idle threads
    spin for milliseconds on the cores that the next kernel needs.
    """

    def __init__(self) -> None:
        super().__init__(np, "cpu")

    def __reduce__(self) -> tuple[Any, ...]:
        return CpuSpace, ()

    @cached_property
    def threads(self) -> int:
        return threads.thread_limit()

    def workers(self, work: int) -> int:
        """Return how many threads can be kept busy by that many sparse entries' worth of work."""
        wanted = work // threads.GRAIN
        return 1 if wanted <= 1 else min(self.threads, wanted)

    def serial_blas(self) -> AbstractContextManager[object]:
        return threads.limit_blas(1)

    def map(self, task: Callable[[_Item], _Value], items: Sequence[_Item]) -> list[_Value]:
        if len(items) <= 1 or len(items) < self.threads:
            return super().map(task, items)

        def without_warnings(item: _Item) -> _Value:
            with np.errstate(all="ignore"):
                return task(item)

        with self.serial_blas():
            return threads.run(without_warnings, items, self.threads)

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape)

    def ones(self, *shape: int) -> Array:
        return np.ones(shape)

    def asarray(self, host: Any, dtype: Any = None) -> Array:
        return np.array(
            host, np.float32 if dtype is not None and dtype == np.float32 else float, order="C"
        )

    def holds(self, x: Any) -> bool:
        return isinstance(x, np.ndarray)

    def diagonal(self, matrix: Any) -> Array:
        return np.array(matrix.diagonal(), np.float64)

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
        return _exponentiate

    def dot(self, x: Array, y: Array) -> Array:
        return self.dots([(x, y)])[0]

    def dots(self, pairs: Sequence[Pair]) -> Array:
        native, y, count = kernels.native, pairs[0][1], len(pairs)
        if native is not None:
            shares = self._shares(y, count)
            table = np.zeros((shares * count, y.shape[1]))
            if threads.each_share(native.dots, shares, pairs, table):
                return table if shares == 1 else table.reshape(shares, count, -1).sum(axis=0)
        return np.array([np.einsum("ij,ij->j", np.asarray(x), np.asarray(y)) for x, y in pairs])

    def transposed_product(self, basis: Array, y: Array) -> Array:
        if basis.shape[1] == 1 and basis.dtype == self.dtype:
            return self.dots([(basis, y)])
        with self._blas_for(basis, y):
            return basis.T @ y

    def subtract(self, y: Array, xs: Sequence[Array], amounts: Array) -> Array:
        native, factors = kernels.native, np.ascontiguousarray(amounts)
        shares = self._shares(y, len(xs))
        if native is not None and threads.each_share(native.subtract, shares, y, xs, factors):
            return y
        for i, x in enumerate(xs):
            y = _subtract_in_blocks(y, x, factors[i : i + 1], np.multiply)
        return y

    def subtract_product(self, y: Array, basis: Array, amounts: Array) -> Array:
        if basis.shape[1] == 1:
            return self.subtract(y, [basis], amounts)
        with self._blas_for(basis, y):
            return _subtract_in_blocks(y, basis, amounts, np.matmul)

    def shifted(self, block: Any, origin: Any, scale: Any, dtype: Any) -> Array:
        if origin is None or not kernels.can_read(block):
            return super().shifted(block, origin, scale, dtype)
        down, across = (NOTHING, or_nothing(scale)), (origin, NOTHING)
        return centred_block(block, is_by_columns(block), down, across, dtype)

    def product_height(self, size: int, targets: int, dtype: Any) -> int:
        if self._has_row_kernel(size, targets, dtype):
            return _KERNEL_ROWS
        return super().product_height(size, targets, dtype)

    def _has_row_kernel(self, size: int, targets: int, dtype: Any) -> bool:
        is_narrow = size + targets < _NARROW_ROWS
        return is_narrow and dtype == self.dtype and kernels.native is not None

    def row_products(
        self, X: Any, Y: Any, origins: Any, scale: Any, dtype: Any, with_gram: bool
    ) -> RowProducts:
        (rows, size), targets, native = X.shape, Y.shape[1], kernels.native
        if not self._has_row_kernel(size, targets, dtype):
            return super().row_products(X, Y, origins, scale, dtype, with_gram)
        width = -(-(size + 1 + targets) // native.TILE) * native.TILE
        out = np.zeros((width, width))
        origin, target_origin = (
            np.zeros(count) if given is None else given
            for given, count in zip(origins, (size, targets), strict=True)
        )
        native.row_products(_floats(X), _floats(Y), origin, target_origin, or_nothing(scale), out)
        of_targets = slice(size + 1, size + 1 + targets)
        return RowProducts(
            out[:size, :size].copy() if with_gram else None,
            out[:size, of_targets].copy(),
            out[size, :size],
            out[size, of_targets],
            out.diagonal()[of_targets],
            min(rows, native.PANEL) + rows // native.PANEL,
        )

    def error_squares(self, fitted: Any, b: Any, factors: Any) -> Array:
        if kernels.native is None:
            return super().error_squares(fitted, b, factors)
        out = np.zeros(fitted.shape[1:])
        by_alphas = fitted.swapaxes(0, 1)
        if by_alphas.flags.c_contiguous:  # Each alpha's predictions lie together.
            parts = zip(by_alphas, factors.T[:, :, None], out[:, None, :], strict=True)
        else:
            parts = zip([fitted.reshape(len(b), -1)], [factors], [out], strict=True)
        b = np.ascontiguousarray(b)
        for *arrays, sums in parts:
            values, scales = (np.ascontiguousarray(array, b.dtype) for array in arrays)
            kernels.native.error_squares(values, b, scales, sums)
        return out

    def _shares(self, y: Array, vectors: int) -> int:
        """Return the threads for a pass over y and that many other vectors like it."""
        return self.workers(y.shape[0] * y.shape[1] * (vectors + 1) // threads.DENSE_PER_SPARSE)

    def _blas_for(self, basis: Array, y: Array) -> AbstractContextManager[object]:
        is_large = basis.shape[1] * y.shape[1] >= _MANY**2
        is_tiny = basis.shape[0] * basis.shape[1] * y.shape[1] < _UNTHREADED
        return nullcontext() if is_large or is_tiny else self.serial_blas()


def _floats(array: Host) -> Host:
    """Return an array as it is if a kernel for floats can read it, and else in float64."""
    is_readable = array.dtype.char in "fd" and kernels.can_read(array)
    return array if is_readable else np.array(array, np.float64)


def is_by_columns(array: Host) -> bool:
    """Tell whether a column's entries lie closer together than a row's."""
    return not array.flags.c_contiguous and abs(array.strides[0]) < abs(array.strides[1])


def centred_block(block: Array, by_columns: bool, down: Pair, across: Pair, dtype: Any) -> Host:
    """Do `FusedRows.adjusted_rows` on a whole array. An empty shift or scale stands for ones."""
    out = np.empty(block.shape, dtype, order="F" if by_columns else "C")
    if by_columns:
        kernels.native.centred_block(block.T, *across, *down, out.T)
    else:
        kernels.native.centred_block(block, *down, *across, out)
    return out


def _subtract_in_blocks(y: Any, left: Any, right: Any, multiply: Any) -> Array:
    """Return ``y - multiply(left, right)``, in y's memory if that can hold it."""
    fits = len(y) == len(left) and y.shape[1] == right.shape[1]
    if not (fits and y.flags.writeable and y.dtype == np.result_type(y, left, right)):
        return np.asarray(y - multiply(left, right))
    # Each block reads all of `right`, so it needs at least as many rows as that has.
    height = max(1, _BLOCK_ENTRIES // max(1, y.shape[1]), len(right))
    for span in spans(len(y), height):
        y[span] -= multiply(left[span], right)
    return np.asarray(y)


def _exponentiate(x: Array) -> Array:
    values = np.require(x, requirements=["C", "W"])
    if kernels.native is None or values.dtype != np.float64:
        return np.asarray(np.exp(values, out=values))
    kernels.native.exponentiate(values.ravel())
    return values
