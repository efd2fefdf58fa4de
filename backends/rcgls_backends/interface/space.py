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


class Inverse(NamedTuple):
    """Products with S and Sᵀ, where S is the inverse of an upper triangular matrix."""

    times: Callable[[Array], Array]
    transposed_times: Callable[[Array], Array]
    #: S itself, where it is at hand.
    matrix: Array | None = None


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
        total = self.matmul(first.T, first)
        for rows in map(block, spans[1:]):
            total += self.matmul(rows.T, rows)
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
