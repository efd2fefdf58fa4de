"""A ridge problem's data, and its products with weights and centring applied."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, scaled, spans, to_host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.operator import Operator, Rows, Sparse, columns_of
from rcgls_backends.interface.space import Space

from .._problems.counted import Work
from .._problems.targets import Targets

#: The number of rows from which an origin is estimated.
_WINDOW = 16
#: Columns whose means are all within this many standard deviations of 0 are left where they are.
_HARMLESS_OFFSET = 2.0
#: A temporary block holds at most one part in this many of the data's entries.
_SHARE_OF_DATA = 16
#: A block of fewer rows than this multiplies slowly.
_LEAST_HEIGHT = 128


@dataclass(frozen=True)
class Data:
    """The terms of ``Σ weights (y - A x - intercept)² + alpha Σ penalty x²``.

    B stands for A with its rows weighted and, if there is an intercept, its columns centred.
    """

    matrix: Operator
    targets: Targets
    weights: Array | None = None
    intercept: bool = False
    penalty: Array | None = None
    work: Work = field(default_factory=Work)

    @property
    def space(self) -> Space:
        return self.matrix.space

    @cached_property
    def is_dense(self) -> bool:
        """Whether blocks of A are at hand as dense arrays."""
        return not (self.matrix.rates.partitions or isinstance(self.matrix, Sparse))

    @cached_property
    def roots(self) -> Array | None:
        """The square roots of the weights."""
        return None if self.weights is None else self.space.xp.sqrt(self.weights)

    @cached_property
    def weight(self) -> float:
        """The sum of the weights."""
        if self.weights is None:
            return float(self.matrix.shape[0])
        return float(self.space.xp.sum(self.weights))

    @cached_property
    def constant(self) -> Array:
        """The intercept's weighted column, scaled to unit length."""
        roots = self.space.ones(self.matrix.shape[0]) if self.roots is None else self.roots
        return roots[:, None] / math.sqrt(self.weight)

    def rows(self, indices: Host) -> Data:
        """Return the data of those rows. On a cluster, the others stay, with no weight."""
        space, weights = self.space, self.weights
        if self.matrix.rates.partitions:
            counts = space.asarray(np.bincount(indices, minlength=self.matrix.shape[0]))
            return replace(self, weights=counts if weights is None else counts * weights)
        return replace(
            self,
            matrix=self.matrix_rows(indices),
            targets=self.targets.rows(indices),
            weights=None if weights is None else space.take(weights, indices),
        )

    def of_targets(self, span: slice) -> Data:
        """Return the data with only those targets."""
        if span.stop - span.start == self.targets.count:
            return self
        return replace(self, targets=Targets(self.targets.array[:, span], self.space))

    def matrix_rows(self, indices: Host) -> Operator:
        """Return those rows of A."""
        return columns_of(self.matrix.T).columns(indices).T

    def dense_rows(self, rows: slice | Host) -> Array:
        """Return those rows of A as a dense array, in the type in which they are stored."""
        if isinstance(rows, slice):
            return cast(Rows, self.matrix).dense_rows(rows)
        return cast(Rows, self.matrix_rows(rows)).dense_rows(slice(0, len(rows)))

    @property
    def columns_at_once(self) -> int:
        """How many float64 columns as long as A's take little memory beside the data."""
        rows = self.matrix.shape[0]
        stored = self.matrix.entries + rows * self.targets.count
        return max(1, max(stored // _SHARE_OF_DATA, self.space.block_entries) // rows)

    def centred(self, v: Array) -> Array:
        """Remove from weighted columns what the intercept explains. It may overwrite v."""
        return self._less_mean(v)[0] if self.intercept else v

    def _less_mean(self, v: Array) -> tuple[Array, Array]:
        space = self.space
        if not self.intercept:
            return v, space.zeros(1, v.shape[1])
        along = space.transposed_product(self.constant, v)
        return space.subtract_product(v, self.constant, along), along / self.weight**0.5

    def matmul(self, x: Array) -> Array:
        """Return ``B x``."""
        return self.fitted(x)[0]

    def fitted(self, x: Array) -> tuple[Array, Array]:
        """Return ``B x``, and as a row the weighted mean of ``A x`` that centring took from it."""
        self.work.epochs += 0.5
        return self._less_mean(scaled(self.roots, self.matrix.matmul(x)))

    def rmatmul(self, u: Array) -> Array:
        """Return ``Bᵀ u``."""
        self.work.epochs += 0.5
        return self.matrix.T.matmul(scaled(self.roots, self.centred(self.space.copy(u))))

    def centred_targets(self, columns: Host) -> tuple[Array, Array]:
        """Return those targets, weighted and centred as B is, and their means as a row."""
        space = self.space
        values = self.targets.columns(columns)
        if not self.intercept:
            return scaled(self.roots, values), space.zeros(1, len(columns))
        origin = self._origin(values[self._window, :])
        b, means = self._less_mean(
            space.copy(space.shifted(values, origin, self.roots, space.dtype))
        )
        return b, means if origin is None else means + origin

    def target_products(self, u: Array, columns: Host) -> Array:
        """Return ``uᵀb`` in float64 for those `centred_targets` b, a block of rows at a time."""
        space, origin = self.space, self.target_origin
        u = scaled(self.roots, self.centred(space.copy(u)))
        origin = None if origin is None else space.take(origin, columns)
        total = space.zeros(u.shape[1], len(columns))
        for span in spans(u.shape[0], max(_LEAST_HEIGHT, space.block_entries // len(columns))):
            block = self.targets.block(span, columns, space.dtype)
            total += space.matmul(u[span, :].T, space.shifted(block, origin, None, space.dtype))
        return total

    @cached_property
    def origin(self) -> Array | None:
        """A point near the mean of A's rows, or None if 0 will do.

        Sums of products cancel unless they are taken about such a point. A constant column has
        its own value here, so that it becomes exactly zero. A sparse matrix is never shifted.
        """
        return self._origin(self.dense_rows(self._window)) if self.is_dense else None

    @cached_property
    def target_origin(self) -> Array | None:
        """The same as `origin`, for the targets."""
        return self._origin(self.targets.array[self._window, :])

    @cached_property
    def _window(self) -> slice:
        """A few rows, with the heaviest among them."""
        rows = self.matrix.shape[0]
        heaviest = 0 if self.weights is None else int(self.space.xp.argmax(self.weights))
        start = max(0, min(heaviest, rows - _WINDOW))
        return slice(start, min(start + _WINDOW, rows))

    def _origin(self, block: Array) -> Array | None:
        """Return the weighted mean of the window's rows, unless it is small beside their spread."""
        stored = to_host(block)
        if self.weights is None:
            shares, heaviest = np.full(len(stored), 1 / len(stored)), 0
        else:
            weights = to_host(self.weights[self._window])
            shares, heaviest = weights / (weights.sum() or 1.0), int(weights.argmax())
        # Differences from one of the rows are exactly zero in a constant column.
        steps = np.subtract(stored, stored[heaviest], dtype=np.float64)
        step = shares @ steps
        mean, variance = stored[heaviest] + step, shares @ (steps * steps) - step * step
        if (mean * mean <= _HARMLESS_OFFSET**2 * variance).all():
            return None
        # Float32 data gets an origin that it can hold, so that it can be shifted in float32.
        return self.space.asarray(mean.astype(np.float32) if stored.dtype == np.float32 else mean)
