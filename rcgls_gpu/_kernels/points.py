"""The rows between which a kernel is evaluated."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, is_sparse, library
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Space

from .._problems.inputs import numeric_array, to_space


class Points:
    """Rows of numbers: a dense array in the space, or a CSR matrix on the host."""

    def __init__(self, array: Any, space: Space, given: Any = None) -> None:
        self.array, self.space, self.is_sparse = array, space, is_sparse(array)
        #: The rows in the caller's own number type, which a callable kernel may depend on.
        self.given = array if given is None else given
        self.count: int = array.shape[0]
        self.features: int = array.shape[1]

    @classmethod
    def of(cls, X: Any, space: Space) -> Points:
        """Return the rows of any matrix in float64, and refuse NaN and infinity."""
        X = numeric_array("X", X)
        if is_sparse(X):
            X = sparse_on_host(X)
            array = X.astype(float)
            array.sum_duplicates()
        else:
            array = to_space(X, space)
        points = cls(array, space, X)
        if not math.isfinite(float(space.xp.sum(points.squared_norms))):
            raise ValueError(
                "X contains NaN, infinity or entries whose squares overflow; "
                "drop or fill those entries, or change X's units."
            )
        return points

    def rows(self, indices: Host) -> Any:
        """Return those rows, stored as all of them are."""
        first, stop = int(indices[0]), int(indices[-1]) + 1
        if stop - first == len(indices) and (indices[1:] > indices[:-1]).all():
            return self.array[first:stop, :]
        return self.array[indices] if self.is_sparse else self.space.take(self.array, indices)

    def dense_rows(self, indices: Host) -> Array:
        """Return those rows as a dense array in the space."""
        rows = self.rows(indices)
        dense: Array = self.space.asarray(rows.toarray()) if self.is_sparse else rows
        return dense

    def with_features(self, features: Host) -> Points:
        """Return the points with only those features."""
        if self.is_sparse:
            return Points(self.array[:, features], self.space)
        return Points(self.space.take(self.array, features, axis=1), self.space)

    def stored_like(self, other: Points) -> Points:
        """Return the same points, sparse if the others are and else dense."""
        if self.is_sparse == other.is_sparse:
            return self
        if self.is_sparse:
            return Points(self.space.asarray(self.array.toarray()), self.space)
        return Points(type(other.array)(self.space.to_host(self.array)), self.space)

    def in_float32(self) -> Points:
        """Return dense points in float32."""
        return Points(self.space.cast(self.array, self.space.xp.float32), self.space)

    @cached_property
    def squared_norms(self) -> Array:
        if self.is_sparse:
            return self.space.asarray(np.ravel(self.array.power(2).sum(axis=1)))
        return self.space.dot(self.array.T, self.array.T)

    def peaks(self) -> Host:
        """Return each feature's largest magnitude."""
        if self.is_sparse:
            peaks = np.zeros(self.features)
            np.maximum.at(peaks, self.array.indices, np.abs(self.array.data))
            return peaks
        xp = self.space.xp
        return self.space.to_host(xp.max(xp.abs(self.array), axis=0))

    def has_negative_entries(self) -> bool:
        if self.is_sparse:
            return bool((self.array.data < 0).any())
        return bool(self.space.xp.min(self.array) < 0)

    def products(self, rows: Host, other: Points, columns: Host) -> Array:
        """Return the inner products of some of these points with some of the others."""
        left, right = self.rows(rows), other.rows(columns)
        if self.is_sparse:
            return self.space.asarray((left @ right.T).toarray())
        return self.space.matmul(left, right.T)


def sparse_on_host(X: Any) -> Any:
    """Return a SciPy or CuPy sparse matrix in SciPy's CSR format."""
    return (X.get() if library(X) == "cupy" else X).tocsr()
