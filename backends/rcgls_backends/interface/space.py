"""Vectors and small dense factors in one array library, on one device."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .arrays import Array, Host, library, spans, to_host

_Formula = TypeVar("_Formula", bound=Callable[..., Any])
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
Pair = tuple[Array, Array]
#: A block is at least this many times as tall as it is wide, up to `_TALL` rows, so that adding up
#: the blocks' Gram matrices costs little beside forming them.
_ASPECT, _TALL = 8, 4096
#: Many targets make a block shorter, to keep them within `_TARGET_ENTRIES`, but not below this.
_SHORT, _TARGET_ENTRIES = 512, 1 << 22


class Inverse(NamedTuple):
    """Products with S and Sᵀ, where S is the inverse of an upper triangular matrix."""

    times: Callable[[Array], Array]
    transposed_times: Callable[[Array], Array]
    #: S itself, where it is at hand.
    matrix: Array | None = None


class RowProducts(NamedTuple):
    """Sums over the rows of X and Y, each row times the square of its scale."""

    #: ``XᵀX``, or None, and ``XᵀY``.
    gram: Any
    cross: Array
    #: The sums of X's columns, of Y's, and of the squares of Y's.
    sums: Array
    target_sums: Array
    squares: Array
    #: The most additions that any term has gone through.
    additions: int

    def plus(self, other: RowProducts) -> RowProducts:
        """Add those of further rows, in place where the array library allows."""
        gram, cross = self.gram, self.cross
        if gram is not None:
            gram += other.gram
        cross += other.cross
        return RowProducts(
            gram,
            cross,
            self.sums + other.sums,
            self.target_sums + other.target_sums,
            self.squares + other.squares,
            max(self.additions, other.additions) + 1,
        )


class Space:
    """Where a matrix's vectors live. Each method is the reference for a backend's fused one."""

    #: The entries in a temporary block: enough to outweigh the cost of a call, and no more.
    block_entries = 1 << 22
    #: The flops that take as long as the calls of one factored solve.
    call_flops = 1e7

    def __init__(self, xp: Any, device: Any) -> None:
        self.xp, self.device = xp, device
        self.dtype = xp.float64

    @property
    def threads(self) -> int:
        """How many tasks `map` runs at once."""
        return 1

    def active(self) -> AbstractContextManager[object]:
        """Return the context inside which a solve runs."""
        return nullcontext()

    def serial_blas(self) -> AbstractContextManager[object]:
        """Return the context for dense algebra that is small beside a pass over the matrix."""
        return nullcontext()

    def fuse(self, formula: _Formula) -> _Formula:
        """Prepare ``formula(xp, ...)``, which is elementwise, to run as one operation."""
        return formula

    def map(self, task: Callable[[_Item], _Value], items: Sequence[_Item]) -> list[_Value]:
        """Run independent tasks of array operations, side by side where that helps."""
        return [task(item) for item in items]

    def block_height(self, size: int, targets: int) -> int:
        """Return the rows in a block that is multiplied by itself, and by that many targets."""
        tall = min(_ASPECT * size, _TALL, max(_SHORT, _TARGET_ENTRIES // max(targets, 1)))
        return max(self.block_entries // (size + targets), tall)

    def product_height(self, size: int, targets: int, dtype: Any) -> int:
        """Return the rows to give `row_products` at once."""
        return self.block_height(size, targets)

    def share_rows(self, rows: int, size: int, height: int) -> list[list[slice]]:
        """Cut rows of that size into blocks, and those into a list for each task of `map`."""
        return [spans(rows, height)]

    def asarray(self, host: Any, dtype: Any = None) -> Array:
        """Copy host numbers to the device, as float64 unless `dtype` says otherwise."""
        dtype = self.dtype if dtype is None else dtype
        values = np.array(host, np.float32 if dtype == self.xp.float32 else float, order="C")
        array: Array = self.xp.asarray(values, dtype=dtype, device=self.device)
        return array

    def holds(self, x: Any) -> bool:
        """Tell whether an array is of this library and on this device."""
        here: Any = self.zeros(0)
        return isinstance(x, type(here)) and x.device == here.device

    def to_host(self, x: Array) -> Host:
        """Return x as a NumPy array. On a device, this waits."""
        return to_host(x)

    def zeros(self, *shape: int) -> Array:
        array: Array = self.xp.zeros(shape, dtype=self.dtype, device=self.device)
        return array

    def ones(self, *shape: int) -> Array:
        array: Array = self.xp.ones(shape, dtype=self.dtype, device=self.device)
        return array

    def copy(self, x: Array) -> Array:
        array: Array = self.xp.asarray(x, copy=True)
        return array

    def diagonal(self, matrix: Array) -> Array:
        """Return a float64 copy of a matrix's diagonal."""
        array: Array = self.xp.astype(self.xp.linalg.diagonal(matrix), self.dtype, copy=True)
        return array

    def eye(self, order: int) -> Array:
        array: Array = self.xp.eye(order, dtype=self.dtype, device=self.device)
        return array

    def cast(self, x: Array, dtype: Any) -> Array:
        array: Array = self.xp.astype(x, dtype, copy=False)
        return array

    def take(self, x: Array, indices: Host, axis: int = 0) -> Array:
        """Gather along an axis, by indices held on the host."""
        array: Array = self.xp.take(x, self.xp.asarray(indices, device=self.device), axis=axis)
        return array

    def scatter_rows(self, x: Array, indices: Host, size: int) -> Array:
        """Return `size` rows of zeros with x's rows placed at `indices`."""
        # The array API has no scatter, so gather from x with a zero row appended.
        source = np.full(size, len(indices))
        source[indices] = np.arange(len(indices))
        return self.take(self.xp.concat([x, self.zeros(1, x.shape[1])]), source)

    def put(self, out: Any, indices: Host, x: Any, count: int) -> Any:
        """Return `out`, or with None an array of `count` columns, with x as those columns."""
        xp, axis = self.xp, x.ndim - 1
        if out is None:
            out = xp.zeros((*x.shape[:-1], count), dtype=x.dtype, device=self.device)
        if library(x) in ("numpy", "cupy"):
            out[..., indices] = x
            return out
        source = np.arange(count)
        source[indices] = count + np.arange(len(indices))
        return self.take(xp.concat([out, x], axis=axis), source, axis)

    def ratio(self, top: Array, bottom: Array) -> Array:
        """Return ``top / bottom``, and 0 where bottom is not positive."""
        return ratio(self.xp, top, bottom)

    def exponential(self, entries: int) -> Callable[[Array], Array]:
        """Return `exp` for a job of that many entries. It may overwrite its argument."""
        exp: Callable[[Array], Array] = self.xp.exp
        return exp

    def dot(self, x: Array, y: Array) -> Array:
        """Return the product of each column of x with the same column of y."""
        total: Array = self.xp.sum(x * y, axis=0)
        return total

    def dots(self, pairs: Sequence[Pair]) -> Array:
        """Return `dot` of each pair, one row each. Pairs may differ in length."""
        table: Array = self.xp.stack([self.dot(x, y) for x, y in pairs])
        return table

    def transposed_product(self, basis: Array, y: Array) -> Array:
        """Return ``basisᵀ y`` for a basis of a few columns."""
        return basis.T @ y

    def subtract_product(self, y: Array, basis: Array, amounts: Array) -> Array:
        """Return ``y - basis @ amounts`` for a basis of a few columns. It may overwrite y."""
        return y - basis @ amounts

    def subtract(self, y: Array, xs: Sequence[Array], amounts: Array) -> Array:
        """Return ``y - sum(amounts[i] * xs[i])``. It may overwrite y."""
        for i, x in enumerate(xs):
            y = y - amounts[i, :] * x
        return y

    def matmul(self, a: Array, b: Array) -> Array:
        """Return ``a @ b`` at the full precision of its float type.

        On a GPU, a user's setting can make ``@`` round float32 inputs to 10 bits.
        """
        return a @ b

    def shifted(self, block: Array, origin: Array | None, scale: Array | None, dtype: Any) -> Array:
        """Return ``(block - origin) * scale[:, None]`` in `dtype`. It may be `block` itself.

        The arithmetic is in float64, unless both the block and the result are in float32.
        """
        if origin is None and scale is None:
            return self.cast(block, dtype)
        work = dtype if block.dtype == dtype else self.dtype
        block = self.cast(block, work)
        if origin is not None:
            block = block - self.cast(origin, work)
        if scale is not None:
            block = block * self.cast(scale, work)[:, None]
        return self.cast(block, dtype)

    def syrk(self, block: Array) -> Array:
        """Return the whole of ``blockᵀ block``."""
        return self.matmul(block.T, block)

    def row_products(
        self,
        X: Array,
        Y: Array,
        origins: tuple[Array | None, Array | None],
        scale: Array | None,
        dtype: Any,
        with_gram: bool,
    ) -> RowProducts:
        """Return the products of rows that are first `shifted`, formed in `dtype`."""
        X, Y = self.shifted(X, origins[0], scale, dtype), self.shifted(Y, origins[1], scale, dtype)
        ones = self.cast(self.ones(X.shape[0]) if scale is None else scale, dtype)[:, None]
        if Y.shape[1] < X.shape[1]:  # Then copying Y costs less than reading X again.
            both = self.matmul(X.T, self.xp.concat([Y, ones], axis=1))
            cross, sums = both[:, :-1], both[:, -1]
        else:
            cross, sums = self.matmul(X.T, Y), self.matmul(X.T, ones)[:, 0]
        gram, target_sums = self.syrk(X) if with_gram else None, self.matmul(ones.T, Y)[0, :]
        return RowProducts(gram, cross, sums, target_sums, self.dot(Y, Y), X.shape[0])

    def error_squares(self, fitted: Array, b: Array, factors: Array) -> Array:
        """Return ``Σᵢ (factors[i, a] (b[i, t] - fitted[i, a, t]))²`` for each a and t."""
        errors = self.xp.reshape((b[:, None, :] - fitted) * factors[:, :, None], (b.shape[0], -1))
        sums: Array = self.xp.reshape(self.dot(errors, errors), fitted.shape[1:])
        return sums

    def add_outer(self, matrix: Array, x: Array, y: Array) -> Array:
        """Return ``matrix + x yᵀ`` in the matrix's float type. It may overwrite the matrix."""
        return matrix + self.cast(x, matrix.dtype)[:, None] * self.cast(y, matrix.dtype)

    def gram(
        self, block: Callable[[slice], Array], spans: Sequence[slice], *, rough: bool = False
    ) -> Array:
        """Return the sum of ``XᵀX`` over blocks X. Only its upper triangle is defined.

        With `rough`, the sum only has to precondition, so a device may round X to 10 bits.
        """
        first = block(spans[0])
        total = self.syrk(first)
        for rows in map(block, spans[1:]):
            total += self.syrk(rows)
        return total

    def symmetric(self, gram: Array, shift: Array | float = 0.0) -> Array:
        """Return the whole of ``gram + diag(shift)`` from gram's upper triangle."""
        xp = self.xp
        identity = xp.eye(gram.shape[0], dtype=gram.dtype, device=self.device)
        whole: Array = xp.triu(gram) + xp.triu(gram, k=1).T + identity * shift
        return whole

    def cholesky(self, gram: Array, shift: Array, *, overwrite: bool = False) -> Array | None:
        """Return an R whose upper triangle factors ``gram + diag(shift)``, or None if none does.

        With `overwrite`, R may take gram's memory, and gram is lost whether or not R exists.
        """
        xp = self.xp
        try:
            lower = xp.linalg.cholesky(self.symmetric(gram, self.cast(shift, gram.dtype)))
        except (ValueError, RuntimeError):  # The standard leaves the class of this error open.
            return None
        return lower.T if bool(xp.all(xp.isfinite(xp.linalg.diagonal(lower)))) else None

    def eigh(self, gram: Array) -> Pair:
        """Return the rising eigenvalues and the eigenvectors, from gram's upper triangle."""
        values, vectors = self.xp.linalg.eigh(self.symmetric(gram))
        return values, vectors

    def triangle(self, blocks: Sequence[Array]) -> Array:
        """Return R, of a QR factorisation of the blocks stacked."""
        upper: Array = self.xp.linalg.qr(self.xp.concat(list(blocks)))[1]
        return upper

    def triangular_inverse(self, upper: Array) -> Array:
        """Return the inverse of an upper triangle, with zeros below its diagonal."""
        inverse: Array = self.xp.linalg.inv(self.xp.triu(upper))
        return inverse

    def invert(self, upper: Array) -> Inverse:
        """Prepare products, in its own float type, with the inverse of an upper triangle."""
        inverse = self.triangular_inverse(upper)
        return Inverse(partial(self.matmul, inverse), partial(self.matmul, inverse.T), inverse)


def ratio(xp: Any, top: Array, bottom: Array) -> Array:
    """`Space.ratio`, for use inside a formula."""
    valid = bottom > 0
    quotient: Array = xp.where(valid, top / xp.where(valid, bottom, 1.0), 0.0)
    return quotient
