"""One eigendecomposition of G, which inverts H at every alpha."""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Space

from .._problems.side import Side
from .base import Preconditioner
from .cholesky import gram

#: The decomposition is as good as exact if the worst rounding moves M⁻¹H from I by less than this.
_MOST_FACTOR_ERROR = 0.25


class Eigen(NamedTuple):
    """``G = vectors diag(values) vectorsᵀ``, with the values on the host."""

    values: Host
    vectors: Array

    def filters(self, alphas: Host) -> Host:
        """Return H⁻¹'s eigenvalues, a column for each alpha."""
        return np.asarray(1.0 / (np.abs(self.values)[:, None] + alphas))

    def factor_error(self, alphas: Host, error: float) -> Host:
        """Return how far an error in G of that norm could move M⁻¹H from I.

        Unlike a Cholesky factor's, this grows with the spread of the columns' units.
        """
        return np.asarray(error / (alphas + max(self.values[0] - error, 0.0)))


def _without_null_vector(space: Space, dense: Array, null: Array) -> Array:
    """Give a known null vector of G a typical eigenvalue, which no right-hand side will meet."""
    mean: Array = space.xp.mean(space.xp.linalg.diagonal(dense))
    null = null / space.dot(null, null) ** 0.5
    return dense + (mean * null) @ null.T


def eigen(side: Side) -> Eigen:
    """Return G's eigendecomposition, for `Side.memo`."""
    dense, shift = side.memo(gram, False), side.B.view.shift
    if side.name == "dual" and shift is not None:  # Centring annuls the intercept's column.
        dense = _without_null_vector(side.space, dense, shift[1])
    values, vectors = side.space.eigh(dense)
    return Eigen(side.space.to_host(values), vectors)


class Spectral(Preconditioner):
    kind, name = "eigendecomposition", "an eigendecomposition of the Gram matrix"
    nearly_exact = True

    def __init__(self, side: Side, found: Eigen, alphas: Host) -> None:
        super().__init__(side)
        self.eigen, self.alphas = found, alphas[:1] if alphas.min() == alphas.max() else alphas
        self.filters = self.space.asarray(found.filters(self.alphas))

    @cached_property
    def is_exact(self) -> bool:
        error = ROUNDOFF * (self.side.rows + self.side.size) * self.side.total
        return bool((self.eigen.factor_error(self.alphas, error) < _MOST_FACTOR_ERROR).all())

    def apply(self, descent: Array) -> Array:
        vectors = self.eigen.vectors
        return vectors @ (self.filters * (vectors.T @ descent))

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


def spectral(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Spectral | None:
    found = Spectral(side, side.memo(eigen), alphas)
    return found if found.is_exact else None
