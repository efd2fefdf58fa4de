"""Vectors and small dense factors in one array library, on one device."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from ..protocol import Array, Host, Matrix


class Inverse(NamedTuple):
    """Products with S and Sᵀ, where S is the inverse of an upper triangular matrix."""

    times: Callable[[Array], Array]
    transposed_times: Callable[[Array], Array]


class Space:
    """Where a matrix's vectors live, and the operations on them that a backend may fuse."""

    def __init__(self, xp: Any, device: Any, dtype: Any) -> None:
        self.xp = xp
        self.device = device
        self.dtype = dtype
        self.eps = float(xp.finfo(dtype).eps)

    def active(self) -> AbstractContextManager[object]:
        """Return the context inside which a solve runs."""
        return nullcontext()

    def quiet(self) -> AbstractContextManager[object]:
        """Return the context for dense algebra that is small beside a pass over the matrix."""
        return nullcontext()

    def asarray(self, host: Any) -> Array:
        """Copy host numbers to the device, in the working float type."""
        return self.xp.asarray(
            np.array(host, float, order="C"), dtype=self.dtype, device=self.device
        )

    def adopt(self, name: str, x: Array) -> Array:
        """Return a caller's array in the working type, provided that it is already here."""
        here = self.zeros(1)
        if not isinstance(x, type(here)) or x.device != here.device:
            if isinstance(here, np.ndarray) and str(x.device) == "cpu":
                return self.asarray(to_host(x))
            raise ValueError(
                f"{name} is a {type(x).__module__} array on {x.device}, but A "
                f"is on {here.device}; move {name} to A's library and device, or pass it as NumPy."
            )
        return self.cast(x.detach() if hasattr(x, "detach") else x, self.dtype)

    def to_host(self, x: Array) -> Host:
        """Return x as a NumPy array. On a device, this waits."""
        return to_host(x)

    def matrix(self, host: Any) -> Matrix:
        """Store a NumPy or SciPy matrix in this space."""
        from .matrix import DenseMatrix

        return DenseMatrix(self.asarray(host.toarray() if hasattr(host, "nnz") else host), self)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def cast(self, x: Array, dtype: Any) -> Array:
        return self.xp.astype(x, dtype, copy=False)

    def take(self, x: Array, indices: Host, axis: int = 0) -> Array:
        """Gather along an axis, by indices held on the host."""
        return self.xp.take(x, self.xp.asarray(indices, device=self.device), axis=axis)

    def spread(self, x: Array, indices: Host, size: int) -> Array:
        """Return `size` rows of zeros with x's rows placed at `indices`."""
        # The array API has no scatter, so gather from x with a zero row appended.
        source = np.full(size, len(indices))
        source[indices] = np.arange(len(indices))
        return self.take(self.xp.concat([x, self.zeros(1, x.shape[1])]), source)

    def ratio(self, top: Array, bottom: Array) -> Array:
        """Return ``top / bottom``, and 0 where bottom is not positive."""
        xp, valid = self.xp, bottom > 0
        return xp.where(valid, top / xp.where(valid, bottom, 1.0), 0.0)

    def dot(self, x: Array, y: Array) -> Array:
        """Return the product of each column of x with the same column of y."""
        return self.xp.sum(x * y, axis=0)

    def dots(self, xs: Sequence[Array], y: Array) -> Array:
        """Return `dot` of each of xs with y, one row each."""
        return self.xp.stack([self.dot(x, y) for x in xs])

    def weigh(self, basis: Array, y: Array) -> Array:
        """Return ``basisᵀ y`` for a basis of a few columns."""
        return basis.T @ y

    def combine(self, basis: Array, amounts: Array) -> Array:
        """Return ``basis @ amounts`` for a basis of a few columns."""
        return basis @ amounts

    def subtract(self, y: Array, xs: Sequence[Array], amounts: Array) -> Array:
        """Return ``y - sum(amounts[i] * xs[i])``. The result may overwrite y."""
        for i, x in enumerate(xs):
            y = y - amounts[i, :] * x
        return y

    def gram(self, block: Callable[[slice], Array], spans: Sequence[slice]) -> Array:
        """Return the sum of ``XᵀX`` over blocks X. Only its upper triangle is defined."""
        first = block(spans[0])
        total = first.T @ first
        for rows in map(block, spans[1:]):
            total += rows.T @ rows
        return total

    def symmetric(self, gram: Array, shift: Array | float = 0.0) -> Array:
        """Return the whole of ``gram + diag(shift)`` from gram's upper triangle."""
        xp = self.xp
        identity = xp.eye(gram.shape[0], dtype=gram.dtype, device=self.device)
        return xp.triu(gram) + xp.triu(gram, k=1).T + identity * shift

    def cholesky(self, gram: Array, shift: Array) -> Inverse | None:
        """Factor ``gram + diag(shift)``; None if it is not positive definite."""
        xp = self.xp
        try:
            lower = xp.linalg.cholesky(self.symmetric(gram, self.cast(shift, gram.dtype)))
        except (ValueError, RuntimeError):  # The standard leaves the class of this error open.
            return None
        return self.invert(lower.T) if bool(xp.all(xp.isfinite(lower))) else None

    def triangle(self, blocks: Sequence[Array]) -> Array:
        """Return R, of a QR factorisation of the blocks stacked."""
        return self.xp.linalg.qr(self.xp.concat(list(blocks)))[1]

    def invert(self, upper: Array) -> Inverse:
        """Prepare products with the inverse of a nonsingular upper triangular matrix."""
        inverse = self.cast(self.xp.linalg.inv(upper), self.dtype)
        return Inverse(lambda v: inverse @ v, lambda v: inverse.T @ v)


def to_host(x: Any) -> Host:
    """Return an array of any library and device as a NumPy array."""
    if type(x).__module__.startswith("cupy"):
        x = x.get()
    elif hasattr(x, "detach"):
        x = x.detach().cpu()
    elif hasattr(x, "__dlpack__") and not isinstance(x, np.ndarray):
        return np.from_dlpack(x, device="cpu")
    return np.asarray(x)
