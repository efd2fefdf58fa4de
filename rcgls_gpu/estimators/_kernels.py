"""Blocks of scikit-learn's kernels, written once against the array API."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from rcgls_backends.array_api.kernel import Entries, Evaluate
from rcgls_backends.array_api.matrix import is_run
from rcgls_backends.interface.arrays import Array, Host, is_sparse
from rcgls_backends.interface.space import Space

from .._problems.inputs import numeric_array
from ._arrays import to_host, to_space

NAMES = (
    "linear",
    "poly",
    "polynomial",
    "sigmoid",
    "cosine",
    "rbf",
    "laplacian",
    "chi2",
    "additive_chi2",
)
#: Features whose scaled squares exceed this are differenced, since their products would cancel.
#: Only so many are, unless they exceed the second limit.
_LARGE, _MOST_DIFFERENCED, _HUGE = 1e3, 32, 1e7


class Points:
    """Rows of numbers in float64: dense ones in the space, and sparse ones on the host."""

    def __init__(self, array: Any, space: Space) -> None:
        self.array, self.space, self.is_sparse = array, space, is_sparse(array)

    @classmethod
    def of(cls, X: Any, space: Space) -> Points:
        X = numeric_array("X", X)
        if not is_sparse(X):
            return cls(to_space(X, space), space)
        array = to_host(X).tocsr().astype(float)
        array.sum_duplicates()
        return cls(array, space)

    def rows(self, indices: Host) -> Any:
        if is_run(indices):
            return self.array[int(indices[0]) : int(indices[-1]) + 1, :]
        return self.array[indices] if self.is_sparse else self.space.take(self.array, indices)

    def dense(self) -> Array:
        array: Array = self.space.asarray(self.array.toarray()) if self.is_sparse else self.array
        return array

    def squares(self) -> Array:
        if self.is_sparse:
            return self.space.asarray(np.ravel(self.array.multiply(self.array).sum(axis=1)))
        return self.space.dot(self.array.T, self.array.T)

    def narrowed(self) -> Points:
        """Return dense points in float32."""
        return Points(self.space.cast(self.array, self.space.xp.float32), self.space)

    def products(self, rows: Host, other: Points, columns: Host) -> Array:
        block = self.rows(rows) @ other.rows(columns).T
        product: Array = self.space.asarray(block.toarray()) if self.is_sparse else block
        return product


def _alike(X: Points, Y: Points) -> tuple[Points, Points]:
    """Return both sparse, if the training points Y are, or else both dense."""
    if X.is_sparse == Y.is_sparse:
        return X, Y
    if not Y.is_sparse:
        return Points(X.dense(), X.space), Y
    return Points(type(Y.array)(X.space.to_host(X.array)), X.space), Y


class Kernel:
    """A kernel between some points X and the training points Y, which may be the same object."""

    def __init__(self, kind: Any, parameters: dict[str, Any], X: Points, Y: Points) -> None:
        X, Y = _alike(X, Y)
        self.space, self.X, self.Y = Y.space, X, Y
        #: About the most roundoffs in an entry, relative to the diagonal.
        self.roundoffs = 4.0
        features, gamma = Y.array.shape[1], parameters.get("gamma")
        self.gamma = (1.0 if kind == "chi2" else 1.0 / features) if gamma is None else float(gamma)
        self.degree, self.coef0 = parameters.get("degree", 3), parameters.get("coef0", 1)
        self._exp = self.space.exponential(X.array.shape[0] * Y.array.shape[0])
        self._single: Evaluate | None = None
        builders: dict[str, Callable[[], Evaluate]] = {
            "rbf": self._rbf,
            "cosine": self._cosine,
            **dict.fromkeys(("laplacian", "chi2", "additive_chi2"), lambda: self._additive(kind)),
            **dict.fromkeys(
                ("linear", "poly", "polynomial", "sigmoid"), lambda: self._of_product(kind)
            ),
        }
        evaluate = self._called(kind, parameters) if callable(kind) else builders[kind]()
        self.entries = Entries(self.space, evaluate, features, self._single)

    def _of_product(self, kind: str) -> Evaluate:
        X, Y, xp = self.X, self.Y, self.space.xp
        gamma, coef0, degree = self.gamma, self.coef0, self.degree
        self.roundoffs += Y.array.shape[1] ** 0.5 * (1 if kind == "linear" else abs(degree))

        def evaluate(rows: Host, columns: Host) -> Array:
            block = X.products(rows, Y, columns)
            if kind == "linear":
                return block
            block = gamma * block + coef0
            curved: Array = xp.tanh(block) if kind == "sigmoid" else block**degree
            return curved

        return evaluate

    def _cosine(self) -> Evaluate:
        space, X, Y = self.space, self.X, self.Y
        left, right = (
            space.ratio(space.xp.ones_like(s), s**0.5) for s in (X.squares(), Y.squares())
        )
        return lambda i, j: (
            X.products(i, Y, j) * space.take(left, i)[:, None] * space.take(right, j)
        )

    def _additive(self, kind: str) -> Evaluate:
        space, gamma, exp = self.space, self.gamma, self._exp
        X, Y = (Points(points.dense(), space) for points in (self.X, self.Y))
        if "chi2" in kind and min(float(space.xp.min(points.array)) for points in (X, Y)) < 0:
            raise ValueError(f"X contains negative values, which kernel={kind!r} cannot take.")
        self.roundoffs += Y.array.shape[1] ** 0.5

        def term(x: Array, y: Array) -> Array:
            return space.xp.abs(x - y) if kind == "laplacian" else space.ratio((x - y) ** 2, x + y)

        def evaluate(rows: Host, columns: Host) -> Array:
            total = _sum_over_features(space, term, X.rows(rows), Y.rows(columns))
            return -total if kind == "additive_chi2" else exp(-gamma * total)

        return evaluate

    def _rbf(self) -> Evaluate:
        """``2xᵀy - ‖x‖² - ‖y‖²`` cancels on large values. So dense features are centred first, and
        those that are large even then are differenced one by one.
        """
        space, xp, gamma, exp = self.space, self.space.xp, self.gamma, self._exp
        (X, far_X), (Y, far_Y) = self._apart()
        halves = [-gamma * points.squares()[:, None] for points in (X, Y)]
        self.roundoffs -= 4 * float(xp.min(halves[1]))

        def evaluate(X: Points, Y: Points, rows: Host, columns: Host) -> Array:
            block = X.products(rows, Y, columns)
            if Y.is_sparse:
                left, right = space.take(halves[0], rows), space.take(halves[1], columns)
                block = 2 * gamma * block + left + right.T
            if far_Y.array.shape[1]:
                x, y = far_X.rows(rows), far_Y.rows(columns)
                far = gamma * _sum_over_features(space, lambda x, y: (x - y) ** 2, x, y)
                block -= space.cast(far, block.dtype)
            return exp(block)

        if not Y.is_sparse:  # One product then gives the whole exponent.
            root, (left, right) = (2 * gamma) ** 0.5, halves
            X = Points(xp.concat([root * X.array, left, xp.ones_like(left)], axis=1), space)
            Y = Points(xp.concat([root * Y.array, xp.ones_like(right), right], axis=1), space)
            narrowed = cache(lambda: (X.narrowed(), Y.narrowed()))
            self._single = lambda rows, columns: evaluate(*narrowed(), rows, columns)
        return partial(evaluate, X, Y)

    def _apart(self) -> list[tuple[Points, Points]]:
        """Return, for X and for Y, the ordinary features and the large ones."""
        space, xp, Y = self.space, self.space.xp, self.Y
        if Y.is_sparse:
            peaks = abs(Y.array).max(axis=0).toarray().ravel()
        else:
            mean = xp.mean(Y.array, axis=0)
            peaks = space.to_host(
                xp.maximum(xp.max(Y.array, axis=0) - mean, mean - xp.min(Y.array, axis=0))
            )
        sizes = self.gamma * peaks**2
        beyond_the_most = np.sort(np.pad(sizes, (_MOST_DIFFERENCED + 1, 0)))[-_MOST_DIFFERENCED - 1]
        large = sizes > np.clip(beyond_the_most, _LARGE, _HUGE)
        far = np.flatnonzero(large)

        def split(points: Points) -> tuple[Points, Points]:
            if points.is_sparse:
                near, own = points.array[:, ~large], space.asarray(points.array[:, far].toarray())
            else:
                near = (points.array - mean) * space.asarray(~large)
                own = space.take(points.array, far, axis=1)
            return Points(near, space), Points(own, space)

        parts = split(Y)
        return [parts if self.X is Y else split(self.X), parts]

    def _called(self, function: Callable[..., Any], parameters: dict[str, Any]) -> Evaluate:
        """As in scikit-learn, a callable takes two rows on the host."""
        from sklearn.metrics.pairwise import pairwise_kernels

        space, X, Y = self.space, to_host(self.X.array), to_host(self.Y.array)
        return lambda i, j: space.asarray(
            pairwise_kernels(X[i], Y[j], metric=function, **parameters)
        )


def _sum_over_features(
    space: Space, term: Callable[[Array, Array], Array], x: Array, y: Array
) -> Array:
    total = space.zeros(x.shape[0], y.shape[0])
    for j in range(x.shape[1]):
        total += term(x[:, j : j + 1], 1.0 * y[:, j])
    return total
