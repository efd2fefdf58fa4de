"""A block of columns that is multiplied where it lies, with no gathered copy."""

from __future__ import annotations

from collections.abc import Callable

from ..interface.arrays import Array, Host, scaled
from ..interface.caching import cached_property
from ..interface.operator import Operator

Product = Callable[[Array], Array]


class ColumnBlock(Operator):
    """A matrix known only by its two products, from which a narrow one can be made dense."""

    def __init__(self, like: Operator, shape: tuple[int, int], add: Product, dot: Product) -> None:
        self.name = like.name
        self.space = like.space
        self.dtype = like.dtype
        self.rates = like.rates
        self.shape, self.entries, self._add, self._dot = shape, like.entries, add, dot

    @cached_property
    def T(self) -> ColumnBlock:
        return ColumnBlock(self, (self.shape[1], self.shape[0]), self._dot, self._add)

    def matmul(self, v: Array) -> Array:
        return self._add(v)

    @cached_property
    def _dense(self) -> Array:
        rows, size = self.shape
        return (
            self._add(self.space.eye(size)) if size <= rows else self._dot(self.space.eye(rows)).T
        )

    def column_squares(self, weights: Array | None) -> Array:
        return self.space.dot(scaled(weights, self._dense), self._dense)

    def dense_rows(self, span: slice) -> Array:
        return self._dense[span, :]

    def columns(self, indices: Host) -> Operator:
        return masked_columns(self, indices)


def masked_columns(matrix: Operator, indices: Host) -> ColumnBlock:
    """Return those columns through products with the whole matrix."""
    space, (rows, size) = matrix.space, matrix.shape
    return ColumnBlock(
        matrix,
        (rows, len(indices)),
        lambda w: matrix.matmul(space.scatter_rows(w, indices, size)),
        lambda r: space.take(matrix.T.matmul(r), indices),
    )
