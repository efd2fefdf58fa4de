"""Real matrices that stand for other problems: a complex matrix, and one with rows added."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

from ..interface.arrays import Array, Host
from ..interface.caching import cached_property
from ..interface.operator import Columns, Operator, Rows, columns_of
from ..interface.summation import accurate_matmul
from .block import masked_columns
from .matrix_free import from_products

#: A way to multiply: `Operator.matmul`, or `accurate_matmul`.
Multiply = Callable[[Operator, Array], Array]


def _plain(matrix: Operator, v: Array) -> Array:
    return matrix.matmul(v)


class Embedded(Operator):
    """A matrix built from `inner`, or its transpose."""

    def __init__(self, inner: Operator, transposed: bool = False) -> None:
        self.inner, self.transposed = inner, transposed
        self.name, self.space, self.dtype = inner.name, inner.space, inner.dtype
        self.rates = inner.rates._replace(sweeps=False, coordinates=False)
        self.entries = inner.entries
        rows, size = self._shape()
        self.shape = (size, rows) if transposed else (rows, size)

    @cached_property
    def T(self) -> Embedded:
        return type(self)(self.inner, not self.transposed)

    @property
    def terms(self) -> int:
        return 1 + (self.inner.T if self.transposed else self.inner).terms

    def matmul(self, v: Array) -> Array:
        return self._product(_plain, v)

    def accurate_matmul(self, v: Array) -> Array:
        return self._product(accurate_matmul, v)

    def columns(self, indices: Host) -> Operator:
        return masked_columns(self, indices)

    def _inner_rows(self, start: int, stop: int) -> Array:
        inner = self.inner.T if self.transposed else self.inner
        assert isinstance(inner, Rows)
        return self.space.cast(inner.dense_rows(slice(start, stop)), self.space.dtype)

    def _two_parts(self, span: slice, lower: Callable[[int, int], Array]) -> list[Array]:
        """Return a span's rows that lie within `inner`, and `lower`'s for those below."""
        rows, start, stop = self.inner.shape[0], span.start, span.stop
        parts = [self._inner_rows(start, min(stop, rows))] if start < rows else []
        if stop > rows:
            parts.append(lower(max(start, rows) - rows, stop - rows))
        return parts

    @abstractmethod
    def _shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def _product(self, multiply: Multiply, v: Array) -> Array: ...


class ComplexAsReal(Embedded):
    """A complex matrix, as it acts on real and imaginary parts.

    `inner` has each column's real part and then its imaginary part, which is how a complex array
    lies in memory. The unknowns alternate likewise. All real rows come before the imaginary ones.
    """

    def _shape(self) -> tuple[int, int]:
        return 2 * self.inner.shape[0], self.inner.shape[1]

    def _pairs(self, first: Array, second: Array) -> Array:
        xp = self.space.xp
        both: Array = xp.reshape(xp.stack([first, second], axis=1), (-1, first.shape[1]))
        return both

    def _conjugated(self, z: Array) -> Array:
        return self._pairs(z[::2, :], -z[1::2, :])

    def _swapped(self, z: Array) -> Array:
        return self._pairs(z[1::2, :], z[::2, :])

    def _product(self, multiply: Multiply, v: Array) -> Array:
        xp, rows, k = self.space.xp, self.inner.shape[0], v.shape[1]
        if self.transposed:
            both = multiply(self.inner.T, xp.concat([v[:rows, :], v[rows:, :]], axis=1))
            return self._conjugated(both[:, :k]) + self._swapped(both[:, k:])
        both = multiply(self.inner, xp.concat([self._conjugated(v), self._swapped(v)], axis=1))
        parts: Array = xp.concat([both[:, :k], both[:, k:]])
        return parts

    def column_squares(self, weights: Array | None) -> Array:
        """Both parts of a complex number are taken to have the same weight."""
        xp = self.space.xp
        if self.transposed:
            parts: Array = xp.concat([columns_of(self.inner.T).column_squares(weights)] * 2)
            return parts
        own = None if weights is None else weights[: self.inner.shape[0]]
        squares = columns_of(self.inner).column_squares(own)[:, None]
        return (squares + self._swapped(squares))[:, 0]

    def dense_rows(self, span: slice) -> Array:
        xp = self.space.xp
        if self.transposed:
            odd = span.start % 2
            pairs = self._inner_rows(span.start - odd, span.stop + span.stop % 2)
            whole: Array = xp.concat([self._conjugated(pairs), self._swapped(pairs)], axis=1)
            return whole[odd : odd + span.stop - span.start, :]
        parts = self._two_parts(span, lambda *ends: self._swapped(self._inner_rows(*ends).T).T)
        if span.start < self.inner.shape[0]:
            parts[0] = self._conjugated(parts[0].T).T
        block: Array = xp.concat(parts)
        return block


class OverIdentity(Embedded):
    """``[M; I]``. With weights on the added rows, they penalise each column differently."""

    def _shape(self) -> tuple[int, int]:
        return sum(self.inner.shape), self.inner.shape[1]

    def _product(self, multiply: Multiply, v: Array) -> Array:
        return _over_identity(self.inner, self.transposed, multiply, v)

    def column_squares(self, weights: Array | None) -> Array:
        rows = self.inner.shape[0]
        weights = self.space.zeros(self.shape[0]) + 1.0 if weights is None else weights
        if not self.transposed:
            return columns_of(self.inner).column_squares(weights[:rows]) + weights[rows:]
        own = columns_of(self.inner.T).column_squares(weights)
        squares: Array = self.space.xp.concat([own, weights])
        return squares

    def _identity_rows(self, start: int, stop: int) -> Array:
        space, size = self.space, self.inner.shape[1]
        rows: Array = space.xp.eye(
            stop - start, size, k=start, dtype=space.dtype, device=space.device
        )
        return rows

    def dense_rows(self, span: slice) -> Array:
        xp, ends = self.space.xp, (span.start, span.stop)
        if self.transposed:
            parts, axis = [self._inner_rows(*ends), self._identity_rows(*ends)], 1
        else:
            parts, axis = self._two_parts(span, self._identity_rows), 0
        block: Array = xp.concat(parts, axis=axis)
        return block


def _over_identity(inner: Operator, transposed: bool, multiply: Multiply, v: Array) -> Array:
    if transposed:
        return multiply(inner.T, v[: inner.shape[0], :]) + v[inner.shape[0] :, :]
    stacked: Array = inner.space.xp.concat([multiply(inner, v), v])
    return stacked


def over_identity(inner: Operator) -> Operator:
    """Return ``[M; I]``, with no more capabilities than M has."""
    if isinstance(inner, Columns):
        return OverIdentity(inner)
    products = (partial(_over_identity, inner, way, _plain) for way in (False, True))
    matrix = from_products(inner.space, (sum(inner.shape), inner.shape[1]), inner.dtype, *products)
    matrix.roundoff = inner.roundoff
    return matrix
