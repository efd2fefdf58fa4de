"""Products whose rounding error does not grow with the length of their sums, in any order.

Each term is split into a high part, on a grid so coarse that any sum of high parts is exact,
and a low part whose sum's errors are too small to matter. That holds for BLAS, for threads and
for atomic additions alike. The splittings are those of Rump, Ogita and Oishi, and of Ozaki et al.
"""

from __future__ import annotations

from typing import Any

from .arrays import Array, spans
from .operator import AccurateProduct, Columns, Operator, Rows, Sparse
from .space import Space

#: Entry i of an accurate ``M @ v`` errs by at most this many roundoffs times ``|M[i]| @ |v|``.
ACCURATE_TERMS = 2
#: The most terms whose high parts add up exactly, and the most entries that are split at once.
_LONGEST_SUM, _BLOCK_ENTRIES = 1 << 13, 1 << 18
_VELTKAMP = 2.0**27 + 1


def accurate_matmul(matrix: Operator, v: Array) -> Array:
    """Return ``matrix @ v``. One known only by its products has nothing better to give."""
    if matrix.terms <= ACCURATE_TERMS:
        return matrix.matmul(v)
    if isinstance(matrix, AccurateProduct):
        return matrix.accurate_matmul(v)
    return split_matmul(matrix, v)


def split_matmul(matrix: Operator, v: Array) -> Array:
    """Do `accurate_matmul` in array operations."""
    space = matrix.space
    if isinstance(matrix, Sparse):
        return _sparse_product(space, matrix, matrix.shape[0], v)
    if not (
        isinstance(matrix, Columns) and isinstance(matrix, Rows) and isinstance(matrix.T, Rows)
    ):
        return matrix.matmul(v)
    rows, size = matrix.shape
    if matrix.by_columns:
        total = _Total(space.zeros(rows, v.shape[1]))
        for span in spans(size, max(1, min(_LONGEST_SUM, _BLOCK_ENTRIES // rows))):
            total.add(*_split_product(space, matrix.T.dense_rows(span).T, v[span, :]))
        return total.value()
    blocks = map(matrix.dense_rows, spans(rows, max(1, _BLOCK_ENTRIES // size)))
    product: Array = space.xp.concat([accurate_product(space, block, v) for block in blocks])
    return product


def accurate_product(space: Space, block: Array, v: Array) -> Array:
    """Return ``block @ v`` for a dense array."""
    total = _Total(space.zeros(block.shape[0], v.shape[1]))
    for span in spans(block.shape[1], _LONGEST_SUM):
        total.add(*_split_product(space, block[:, span], v[span, :]))
    return total.value()


class _Total:
    """A running sum that keeps its rounding errors, by Knuth's two-sum."""

    def __init__(self, zeros: Array) -> None:
        self.high = self.low = zeros

    def add(self, high: Array, low: Array) -> None:
        total = self.high + high
        part = total - self.high
        self.low = self.low + ((self.high - (total - part)) + (high - part)) + low
        self.high = total

    def value(self) -> Array:
        return self.high + self.low


def _power_of_two(xp: Any, size: Array) -> Array:
    """Return the least power of two that is `size` or more, by Rump's exact formula."""
    size = xp.where(size > 1e-200, size, 1e-200)
    large = size * 2.0**53
    power = (large + size) - large
    exact: Array = xp.where(power == 0, size, power)
    return exact


def _high_part(xp: Any, x: Array, size: Array, bits: int) -> Array:
    """Round x to a grid of about `size` over ``2**bits``."""
    anchor = 1.5 * 2.0 ** (52 - bits) * _power_of_two(xp, size)
    return (x + anchor) - anchor


def _split_product(space: Space, block: Array, v: Array) -> tuple[Array, Array]:
    """Return an exact product of leading bits, and the small rest of ``block @ v``."""
    xp = space.xp
    # Moving each row's size from v to the block makes the result independent of the units.
    relative = space.ratio(xp.abs(v), xp.max(xp.abs(v), axis=0))
    sizes = _power_of_two(xp, xp.max(relative, axis=1) + 1e-60)
    block, v = space.cast(block, space.dtype) * sizes, v / sizes[:, None]
    high = _high_part(xp, block, xp.sqrt(space.dot(block.T, block.T))[:, None], 26)
    v_high = _high_part(xp, v, xp.sqrt(space.dot(v, v)), 26)
    with space.serial_blas():
        return high @ v_high, high @ (v - v_high) + (block - high) @ v


def _halves(x: Array) -> tuple[Array, Array]:
    """Split x into two parts of 26 bits each, as Veltkamp does."""
    scaled = _VELTKAMP * x
    high = scaled - (scaled - x)
    return high, x - high


def _two_product(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the rounded products and their rounding errors, by Dekker's formula."""
    product, (x_high, x_low), (y_high, y_low) = x * y, _halves(x), _halves(y)
    error = ((x_high * y_high - product) + x_high * y_low + x_low * y_high) + x_low * y_low
    return product, error


def _sparse_product(space: Space, matrix: Sparse, rows: int, v: Array) -> Array:
    xp = space.xp
    totals = [_Total(space.zeros(rows)) for _ in range(v.shape[1])]
    for row, column, value in matrix.coordinates():
        # The array API has no `bincount`, but both libraries with sparse matrices do.
        first = int(xp.min(row))
        row, count = row - first, int(xp.max(row)) + 1 - first
        padding = (first, rows - first - count)
        for j, total in enumerate(totals):
            terms, errors = _two_product(value, xp.take(v[:, j], column))
            sizes = _power_of_two(xp, xp.bincount(row, xp.abs(terms), count))
            anchor = xp.take(6.0 * sizes, row)
            high = (terms + anchor) - anchor
            parts = (xp.bincount(row, part, count) for part in (high, (terms - high) + errors))
            total.add(*(xp.pad(part, padding) for part in parts))
    product: Array = xp.stack([total.value() for total in totals], axis=1)
    return product


def accurate_terms(matrix: Operator) -> int:
    """Return the roundoffs in `accurate_matmul`."""
    return ACCURATE_TERMS if isinstance(matrix, Columns) else matrix.terms
