"""Diagonal preconditioners."""

from __future__ import annotations

from typing import Self

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Pair

from .._problems.side import Side
from .base import Preconditioner
from .fields import null_basis, without_null_part


class Diagonal(Preconditioner):
    """``M = diag(diagonal) + alpha I``. Coordinates where that is zero do not move."""

    kind, name = "jacobi", "the Jacobi preconditioner (the column norms)"

    def __init__(self, side: Side, diagonal: Array, alphas: Host) -> None:
        super().__init__(side)
        self.diagonal, self.alphas = diagonal, alphas
        shifts = alphas[:1] if alphas.min() == alphas.max() else alphas
        whole = diagonal[:, None] + self.space.asarray(shifts)
        self.inverse = self.space.ratio(self.space.xp.ones_like(whole), whole)

    def apply(self, descent: Array) -> Array:
        return self.inverse * descent

    def keep(self, targets: Host) -> Self:
        if self.inverse.shape[1] == 1:
            return self
        return type(self)(self.side, self.diagonal, self.alphas[targets])

    @cached_property
    def condition(self) -> Host:
        scaled = self.side.magnitudes[:, None] * self.inverse
        return np.sqrt(self.space.to_host(self.space.xp.sum(scaled, axis=0)))

    @cached_property
    def inverse_norm(self) -> Host:
        return self.space.to_host(self.space.xp.max(self.inverse, axis=0))


class ProjectedDiagonal(Diagonal):
    """The same, less the null vectors of one-hot fields.

    Scaling alone strays along them, where only alpha draws an iteration back, and slowly.
    """

    kind = "projected-jacobi"
    name = "the Jacobi preconditioner, less the null vectors of one-hot fields"
    is_singular = True

    def apply(self, descent: Array) -> Array:
        return without_null_part(self.side, super().apply(descent))

    def energy_pair(self, descent: Array) -> Pair:
        # A descent has no null part but for rounding errors, so scaling alone gives its energy.
        return descent, super().apply(descent)

    def project(self, z: Array) -> Array:
        return without_null_part(self.side, z * self.side.live)


def diagonal_on(side: Side, diagonal: Array, alphas: Host) -> Diagonal:
    """Return a diagonal preconditioner that keeps clear of the null vectors that are known."""
    if side.memo(null_basis) is None:
        return Diagonal(side, diagonal, alphas)
    return ProjectedDiagonal(side, diagonal, alphas)


def jacobi(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Preconditioner:
    return diagonal_on(side, side.diagonal, alphas)
