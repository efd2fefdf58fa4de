"""Row weights and centring as a view on a stored matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from .arrays import Array, Host, scaled, spans
from .caching import cached_property
from .operator import CountSketch, FusedNormal, FusedRows, Operator, Rows, SparseGram, columns_of
from .space import Pair, Space
from .summation import accurate_matmul, accurate_product

_BLOCK_ENTRIES = 1 << 20


@dataclass(frozen=True)
class View:
    """``B = diag(row_scale) (M - left rightᵀ) diag(column_scale)``, never formed whole.

    For centring, `left` is the intercept's column of ones and `right` holds the means. A complex
    problem has two such columns.
    """

    matrix: Operator
    row_scale: Array | None = None
    column_scale: Array | None = None
    left: Array | None = None
    right: Array | None = None

    @cached_property
    def T(self) -> View:
        return View(self.matrix.T, self.column_scale, self.row_scale, self.right, self.left)

    @cached_property
    def shift(self) -> tuple[Array, Array] | None:
        """U and V with ``B = N - U Vᵀ``, where N is the scaled, uncentred matrix."""
        if self.left is None or self.right is None:
            return None
        return scaled(self.row_scale, self.left), scaled(self.column_scale, self.right)

    @property
    def uncentred(self) -> View:
        return View(self.matrix, self.row_scale, self.column_scale)

    def centre(self, image: Array, z: Array) -> Array:
        """Turn ``image = N @ z`` into ``B @ z``. The result may overwrite it."""
        if self.shift is None:
            return image
        (u, v), space = self.shift, self.matrix.space
        return space.subtract_product(image, u, space.transposed_product(v, z))

    def matmul(self, z: Array) -> Array:
        """Return ``B @ z``."""
        image = self.matrix.matmul(scaled(self.column_scale, z))
        return self.centre(scaled(self.row_scale, image), z)

    def accurate_matmul(self, z: Array) -> Array:
        """Return ``B @ z``, with rounding errors that do not grow with the sums' length."""
        image = scaled(self.row_scale, accurate_matmul(self.matrix, scaled(self.column_scale, z)))
        if self.shift is None:
            return image
        (u, v), space = self.shift, self.matrix.space
        return space.subtract_product(image, u, accurate_product(space, v.T, z))

    def normal(self, z: Array, t: Array | None) -> tuple[Array, Array]:
        """Return ``Bᵀr`` and ``‖r‖²`` for ``r = t - B @ z``; a t of None means zero."""
        space = self.matrix.space
        if not self._fuses_normal(z):
            r = -self.matmul(z) if t is None else t - self.matmul(z)
            return self.T.matmul(r), space.dot(r, r)
        matrix, shift = cast(FusedNormal, self.matrix), self.shift
        outer = None if shift is None else (shift[0], space.transposed_product(shift[1], z))
        sums, product = matrix.normal(scaled(self.column_scale, z), t, self.row_scale, outer)
        product = scaled(self.column_scale, product)
        if shift is not None:
            product = space.subtract_product(product, shift[1], sums[1:, :])
        return product, sums[0, :]

    def gram_product(self, p: Array) -> Array:
        """Return ``BᵀBp``."""
        if not self._fuses_normal(p):
            return self.T.matmul(self.matmul(p))
        return -self.normal(p, None)[0]

    def _fuses_normal(self, z: Array) -> bool:
        return self._fused_normal is not None and self._fused_normal.fuses_normal(z.shape[1])

    @cached_property
    def _fused_normal(self) -> FusedNormal | None:
        is_one_column = self.left is None or self.left.shape[1] == 1
        return self.matrix if is_one_column and isinstance(self.matrix, FusedNormal) else None

    def columns(self, indices: Host) -> View:
        """Return the view of those columns."""
        take = self.matrix.space.take
        scale, right = (
            None if x is None else take(x, indices) for x in (self.column_scale, self.right)
        )
        block = columns_of(self.matrix).columns(indices)
        return View(block, self.row_scale, scale, self.left, right)

    def row_spans(self, least: int = 1024) -> list[slice]:
        """Cut the rows into blocks to hold densely, `least` high if B is as wide as that."""
        rows, size = self.matrix.shape
        entries = max(_BLOCK_ENTRIES, self.matrix.space.block_entries)
        return spans(rows, max(entries // size, min(size, least)))

    def dense_rows(self, span: slice, dtype: Any) -> Array:
        """Return a block of B's rows, centred entry by entry so that nothing cancels."""
        matrix, space = self.matrix, self.matrix.space
        assert isinstance(matrix, Rows)
        if all(part is None for part in (self.left, self.row_scale, self.column_scale)):
            return space.cast(matrix.dense_rows(span), dtype)
        if isinstance(matrix, FusedRows) and (self.left is None or self.left.shape[1] == 1):
            down = _factors(space, self.left, self.row_scale, span)
            across = _factors(space, self.right, self.column_scale, slice(0, matrix.shape[1]))
            return matrix.adjusted_rows(span, down, across, dtype)
        block = space.cast(matrix.dense_rows(span), space.dtype)
        if self.left is not None and self.right is not None:
            for h in range(self.left.shape[1]):
                block = block - self.left[span, h][:, None] * self.right[:, h]
        if self.row_scale is not None:
            block = block * self.row_scale[span][:, None]
        if self.column_scale is not None:
            block = block * self.column_scale
        return space.cast(block, dtype)

    def gram_flops(self) -> tuple[float, bool]:
        """Return the cost of `gram` in dense float64 flops, and whether it is summed sparsely."""
        rows, size = self.matrix.shape
        dense = float(rows) * size**2
        if not isinstance(self.matrix, SparseGram):
            return dense, False
        # Making a sparse matrix's rows dense costs about 100 flops an entry.
        dense, sparse = dense + 100.0 * rows * size, self.matrix.gram_flops()
        return min(dense, sparse), sparse <= dense

    def gram(self, dtype: Any) -> Array:
        """Return ``BᵀB`` in that float type. Only its upper triangle is defined.

        In float32 it serves only to precondition, so a device may round B further.
        """
        space = self.matrix.space
        if not (isinstance(self.matrix, SparseGram) and self.gram_flops()[1]):
            rows, rough = partial(self.dense_rows, dtype=dtype), dtype != space.dtype
            return space.gram(rows, self.row_spans(), rough=rough)
        gram = self.matrix.sparse_gram(None if self.row_scale is None else self.row_scale**2)
        if self.column_scale is not None:
            gram *= self.column_scale[:, None]
            gram *= self.column_scale
        if self.shift is not None:
            u, v = self.shift
            half = self.T.matmul(u) + 0.5 * (v @ space.transposed_product(u, u))
            gram = space.subtract_product(space.subtract_product(gram, half, v.T), v, half.T)
        return space.cast(gram, dtype)

    def sketched_gram(self, size: int, rng: np.random.Generator) -> Array:
        """Return the float32 Gram matrix of a count sketch of B with `size` even buckets."""
        assert isinstance(self.matrix, CountSketch)
        space, rows = self.matrix.space, self.matrix.shape[0]
        buckets = rng.permutation(rows) % size
        weights = rng.choice([-1.0, 1.0], rows)
        if self.row_scale is not None:
            weights *= space.to_host(self.row_scale)
        left = None
        if self.left is not None:
            sums = [np.bincount(buckets, weights * h, size) for h in space.to_host(self.left).T]
            left = space.asarray(np.transpose(sums))
        sketch = self.matrix.count_sketch(buckets, weights, size)
        return View(sketch, None, self.column_scale, left, self.right).gram(space.xp.float32)

    def triangle(self) -> Array:
        """Return R, of a QR factorisation of B, with no more rows than B has columns.

        A centred B gets U as leading columns, which the caller drops along with as many rows:
        that removes the rounding error of the means as well. Short blocks are merged up a
        binary tree, so that rounding errors do not pile up over many like rows.
        """
        space, (rows, size) = self.matrix.space, self.matrix.shape
        stack: list[Array] = []
        for count, span in enumerate(spans(rows, max(512, min(4 * size, 2048), size)), 1):
            block = self.dense_rows(span, space.dtype)
            if self.shift is not None:
                block = space.xp.concat([self.shift[0][span, :], block], axis=1)
            # A tree of wide triangles would take too much memory, and they have few blocks.
            merged = len(stack) if size > 1024 else (count & -count).bit_length() - 1
            kept = len(stack) - merged
            stack = [*stack[:kept], space.triangle([*stack[kept:], block])]
        return stack[0] if len(stack) == 1 else space.triangle(stack)


@runtime_checkable
class OwnView(Protocol):
    """A capability: the matrix applies a view where its parts lie."""

    def view(self, scale: Array | None, ones: Array | None, mean: Array | None) -> View: ...


def view_of(
    matrix: Operator,
    scale: Array | None = None,
    ones: Array | None = None,
    mean: Array | None = None,
) -> View:
    """Return ``diag(scale) (M - ones meanᵀ)``."""
    if isinstance(matrix, OwnView):
        return matrix.view(scale, ones, mean)
    return View(matrix, scale, None, ones, mean)


def _factors(space: Space, shift: Array | None, scale: Array | None, part: slice) -> Pair:
    length = part.stop - part.start
    return (
        space.zeros(length) if shift is None else space.copy(shift[part, 0]),
        space.ones(length) if scale is None else space.copy(scale[part]),
    )
