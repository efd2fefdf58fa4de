"""A ridge problem's data, and its products with weights and centring applied."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, scaled
from rcgls_backends.interface.operator import Operator, Partitioned, Sparse, columns_of
from rcgls_backends.interface.space import Space

from .._problems.counted import Work
from .._problems.targets import Targets

#: The number of rows from which an origin is estimated.
_WINDOW = 16
#: Columns whose means are all within this many standard deviations of 0 are left where they are.
_HARMLESS_OFFSET = 2.0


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
        return not (isinstance(self.matrix, Sparse) or isinstance(self.matrix, Partitioned))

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
        return roots[:, None] / self.weight**0.5

    def rows(self, indices: Host) -> Data:
        """Return the data of those rows. On a cluster, the others stay, with no weight."""
        space, weights = self.space, self.weights
        if isinstance(self.matrix, Partitioned):
            counts = space.asarray(np.bincount(indices, minlength=self.matrix.shape[0]))
            return replace(self, weights=counts if weights is None else counts * weights)
        return replace(
            self,
            matrix=columns_of(self.matrix.T).columns(indices).T,
            targets=self.targets.rows(indices),
            weights=None if weights is None else space.take(weights, indices),
        )

    def centred(self, v: Array) -> Array:
        """Remove from weighted columns what the intercept explains. It may overwrite v."""
        if not self.intercept:
            return v
        along = self.space.transposed_product(self.constant, v)
        return self.space.subtract_product(v, self.constant, along)

    def matmul(self, x: Array) -> Array:
        """Return ``B x``."""
        self.work.epochs += 0.5
        return self.centred(scaled(self.roots, self.matrix.matmul(x)))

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
        origin = self._origin(values[self._window, :], np.float64)
        values = space.copy(space.shifted(values, origin, self.roots, space.dtype))
        along = space.transposed_product(self.constant, values)
        means = along / self.weight**0.5
        if origin is not None:
            means = means + origin
        return space.subtract_product(values, self.constant, along), means

    @cached_property
    def origin(self) -> Array | None:
        """A point near the mean of A's rows, or None if 0 will do.

        Sums of products cancel unless they are taken about such a point. A constant column has
        its own value here, so that it becomes exactly zero. A sparse matrix is never shifted.
        """
        if not self.is_dense:
            return None
        block = self.matrix.dense_rows(self._window)  # type: ignore[attr-defined]
        return self._origin(block, self._host_type(block))

    @cached_property
    def target_origin(self) -> Array | None:
        """The same as `origin`, for the targets."""
        block = self.targets.array[self._window, :]
        return self._origin(block, self._host_type(block))

    @cached_property
    def _window(self) -> slice:
        """A few rows, with the heaviest among them."""
        rows = self.matrix.shape[0]
        heaviest = 0 if self.weights is None else int(self.space.xp.argmax(self.weights))
        start = max(0, min(heaviest, rows - _WINDOW))
        return slice(start, min(start + _WINDOW, rows))

    @staticmethod
    def _host_type(block: Array) -> Any:
        """Return the float type to which an origin is rounded, so that a shift can stay in it."""
        return np.float32 if block.dtype == np.float32 else np.float64

    def _origin(self, block: Array, dtype: Any) -> Array | None:
        """Return the weighted mean of the window's rows, unless it is small beside their spread."""
        space = self.space
        rows = np.asarray(space.to_host(block), np.float64)
        if self.weights is None:
            shares, heaviest = np.full(len(rows), 1 / len(rows)), rows[0]
        else:
            weights = space.to_host(self.weights[self._window])
            shares, heaviest = weights / weights.sum(), rows[weights.argmax()]
        mean = heaviest + shares @ (rows - heaviest)
        variance = shares @ np.square(rows - mean)
        if np.all(np.square(mean) <= _HARMLESS_OFFSET**2 * variance):
            return None
        return space.asarray(mean.astype(dtype))
