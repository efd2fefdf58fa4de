"""A block of columns that is multiplied where it lies, with no gathered copy."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from ..protocol import Array, Host, Matrix, scaled

Product = Callable[[Array], Array]


class ColumnBlock(Matrix):
    """A matrix known only by its two products, which suffice for a narrow one."""

    def __init__(self, parent: Matrix, shape: tuple[int, int], add: Product, dot: Product) -> None:
        self.name, self.space, self.shape = parent.name, parent.space, shape
        self._add, self._dot = add, dot

    @cached_property
    def T(self) -> ColumnBlock:
        return ColumnBlock(self, self.shape[::-1], self._dot, self._add)

    def matmul(self, v: Array) -> Array:
        return self._add(v)

    def _dense(self) -> Array:
        space = self.space
        return self._add(space.xp.eye(self.shape[1], dtype=space.dtype, device=space.device))

    def column_squares(self, weights: Array | None) -> Array:
        return self.space.xp.sum(scaled(weights, self._dense() ** 2), axis=0)

    def sparse_gram(self, weights: Array | None) -> Array:
        block = self._dense()
        return block.T @ scaled(weights, block)

    def dense_rows(self, start: int, stop: int) -> Array:
        return self._dense()[start:stop, :]

    def columns(self, indices: Host) -> Matrix:
        return masked_columns(self, indices)


def masked_columns(matrix: Matrix, indices: Host) -> ColumnBlock:
    """Return those columns through products with the whole matrix."""
    space, (rows, size) = matrix.space, matrix.shape
    return ColumnBlock(
        matrix,
        (rows, len(indices)),
        lambda w: matrix.matmul(space.spread(w, indices, size)),
        lambda r: space.take(matrix.T.matmul(r), indices),
    )
