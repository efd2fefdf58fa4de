"""One eigendecomposition of G, which inverts H at every alpha."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.space import Space

from .._problems.side import Side
from .base import Preconditioner
from .cholesky import gram, in_type


class Eigen(NamedTuple):
    """``G = vectors diag(values) vectorsᵀ``, with the values in float64 on the host."""

    values: Host
    vectors: Array

    @classmethod
    def of(cls, space: Space, dense: Array) -> Eigen:
        values, vectors = space.eigh(dense)
        return cls(space.to_host(values).astype(float), vectors)

    def filters(self, alphas: Host) -> Host:
        """Return H⁻¹'s eigenvalues, a column for each alpha."""
        return np.asarray(1.0 / (np.abs(self.values)[:, None] + alphas))

    def slip(self, alphas: Host, error: float) -> Host:
        """Return how far an error in G of that norm could move M⁻¹H from I.

        Unlike a Cholesky factor's, this grows with the spread of the columns' units.
        """
        return np.asarray(error / (alphas + max(self.values[0] - error, 1e-300)))


def without_null_vector(space: Space, dense: Array, null: Array) -> Array:
    """Give a known null vector of G a typical eigenvalue, which no right-hand side will meet."""
    mean: Array = space.xp.mean(space.xp.linalg.diagonal(dense))
    null = space.cast(null / space.dot(null, null) ** 0.5, dense.dtype)
    return dense + (mean * null) @ null.T


def eigen(side: Side, single: bool) -> Eigen:
    """Return G's eigendecomposition, for `Side.memo`."""
    dense, shift = side.memo(gram, single), side.B.view.shift
    if side.name == "dual" and shift is not None:  # Centring annuls the intercept's column.
        dense = without_null_vector(side.space, dense, shift[1])
    return Eigen.of(side.space, dense)


class Spectral(Preconditioner):
    kind, name = "eigendecomposition", "an eigendecomposition of the Gram matrix"
    nearly_exact = True

    def __init__(self, side: Side, found: Eigen, alphas: Host) -> None:
        super().__init__(side)
        self.eigen, self.alphas = found, alphas[:1] if alphas.min() == alphas.max() else alphas
        self.filters = self.space.asarray(found.filters(self.alphas), found.vectors.dtype)

    @cached_property
    def is_exact(self) -> bool:
        is_float64 = self.eigen.vectors.dtype == self.space.dtype
        return bool(is_float64 and is_exact(self.side, self.alphas).all())

    def apply(self, descent: Array) -> Array:
        vectors = self.eigen.vectors

        def solve(v: Array) -> Array:
            return vectors @ (self.filters * (vectors.T @ v))

        return in_type(self.space, vectors.dtype, solve, descent)

    def keep(self, targets: Host) -> Self:
        if len(self.alphas) == 1:
            return self
        return type(self)(self.side, self.eigen, self.alphas[targets])

    @cached_property
    def condition(self) -> Host:
        weights = self.space.to_host(self.side.magnitudes[None, :] @ self.eigen.vectors**2)
        return np.asarray((weights[0] @ self.eigen.filters(self.alphas)) ** 0.5)

    @cached_property
    def inverse_norm(self) -> Host:
        return np.asarray(self.eigen.filters(self.alphas).max(axis=0))


def is_exact(side: Side, alphas: Host) -> Host:
    """Tell at which alphas the worst rounding errors would leave the decomposition good."""
    error = ROUNDOFF * (side.rows + side.size) * side.total
    return side.memo(eigen, False).slip(alphas, error) < 0.25


def spectral(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Spectral | None:
    found = Spectral(side, side.memo(eigen, False), alphas)
    return found if found.is_exact else None
