"""Row weights and centring as a view on a stored matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .protocol import Array, Host, Matrix, scaled

_BLOCK_ENTRIES = 1 << 20


@dataclass(frozen=True)
class View:
    """``B = diag(row_scale) (M - left rightᵀ) diag(column_scale)``, never formed whole."""

    matrix: Matrix
    row_scale: Array | None = None
    column_scale: Array | None = None
    left: Array | None = None
    right: Array | None = None

    @classmethod
    def of(cls, matrix: Matrix, scale: Array | None, mean: Array | None) -> View:
        """Return the view that takes `mean` from every row and then scales the rows."""
        ones = None if mean is None else matrix.space.zeros(matrix.shape[0]) + 1.0
        return cls(matrix, scale, None, ones, mean)

    @cached_property
    def T(self) -> View:
        return View(self.matrix.T, self.column_scale, self.row_scale, self.right, self.left)

    @cached_property
    def shift(self) -> tuple[Array, Array] | None:
        """Columns u and v with ``B = N - u vᵀ``, where N is the scaled, uncentred matrix."""
        if self.left is None or self.right is None:
            return None
        u = scaled(self.row_scale, self.left[:, None])
        return u, scaled(self.column_scale, self.right[:, None])

    def centre(self, image: Array, z: Array) -> Array:
        """Turn ``image = N @ z`` into ``B @ z``. The result may overwrite it."""
        if self.shift is None:
            return image
        (u, v), space = self.shift, self.matrix.space
        amounts = space.weigh(v, z)
        return space.subtract(image, [u], amounts) if z.shape[1] == 1 else image - u * amounts

    def matmul(self, z: Array) -> Array:
        """Return ``B @ z``."""
        image = self.matrix.matmul(scaled(self.column_scale, z))
        return self.centre(scaled(self.row_scale, image), z)

    def normal(self, z: Array, t: Array | None) -> tuple[Array, Array]:
        """Return ``Bᵀr`` and ``‖r‖²`` for ``r = t - B @ z``; a t of None means zero."""
        space = self.matrix.space
        if self.shift is not None:
            u, v = self.shift
            lift = u * space.weigh(v, z)
            t = lift if t is None else t + lift
        r, product = self.matrix.normal(scaled(self.column_scale, z), t, self.row_scale)
        return self.T.centre(scaled(self.column_scale, product), r), space.dot(r, r)

    def columns(self, indices: Host) -> View:
        """Return the view of those columns."""
        take = self.matrix.space.take
        scale, right = (
            None if x is None else take(x, indices) for x in (self.column_scale, self.right)
        )
        return View(self.matrix.columns(indices), self.row_scale, scale, self.left, right)

    def row_spans(self, least: int = 1024) -> list[slice]:
        """Cut the rows into blocks to hold densely, `least` high if B is as wide as that."""
        rows, size = self.matrix.shape
        height = max(_BLOCK_ENTRIES // size, min(size, least))
        return [slice(start, min(start + height, rows)) for start in range(0, rows, height)]

    def dense_rows(self, span: slice, dtype: object) -> Array:
        """Return a block of B's rows, centred entry by entry so that nothing cancels."""
        space = self.matrix.space
        block = self.matrix.dense_rows(span.start, span.stop)
        if any(part is not None for part in (self.left, self.row_scale, self.column_scale)):
            block = space.cast(block, space.dtype)
        if self.left is not None and self.right is not None:
            block = block - self.left[span][:, None] * self.right[None, :]
        if self.row_scale is not None:
            block = block * self.row_scale[span][:, None]
        if self.column_scale is not None:
            block = block * self.column_scale[None, :]
        return space.cast(block, dtype)

    def gram(self, dtype: object) -> Array:
        """Return ``BᵀB`` in that float type. Only its upper triangle is defined."""
        space = self.matrix.space
        weights = None if self.row_scale is None else self.row_scale**2
        gram = self.matrix.sparse_gram(weights)
        if gram is None:
            return space.gram(lambda span: self.dense_rows(span, dtype), self.row_spans())
        if self.column_scale is not None:
            gram *= self.column_scale[:, None]
            gram *= self.column_scale[None, :]
        if self.shift is not None:
            u, v = self.shift
            half = self.T.matmul(u) + 0.5 * space.dot(u, u) * v
            gram -= half * v.T
            gram -= v * half.T
        return space.cast(gram, dtype)

    def sketched_gram(self, size: int, rng: np.random.Generator) -> Array | None:
        """Return the float32 Gram matrix of a count sketch of B with `size` even buckets."""
        space, rows = self.matrix.space, self.matrix.shape[0]
        buckets = rng.permutation(rows) % size
        weights = rng.choice([-1.0, 1.0], rows)
        if self.row_scale is not None:
            weights *= space.to_host(self.row_scale)
        sketch = self.matrix.count_sketch(buckets, weights, size)
        if sketch is None:
            return None
        left = None
        if self.left is not None:
            left = space.asarray(np.bincount(buckets, weights * space.to_host(self.left), size))
        small = View(space.matrix(sketch), None, self.column_scale, left, self.right)
        return small.gram(space.xp.float32)

    def triangle(self) -> Array:
        """Return R, of a QR factorisation of B, with no more rows than B has columns.

        A centred B gets u as a leading column, which the caller drops along with the
        first row: that removes the rounding error of the means as well.
        """
        space = self.matrix.space
        triangle: list[Array] = []
        # Each block refactors the triangle so far, so blocks are as high as it is.
        for span in self.row_spans(least=self.matrix.shape[1]):
            block = self.dense_rows(span, space.dtype)
            if self.shift is not None:
                block = space.xp.concat([self.shift[0][span, :], block], axis=1)
            triangle = [space.triangle([*triangle, block])]
        return triangle[0]
