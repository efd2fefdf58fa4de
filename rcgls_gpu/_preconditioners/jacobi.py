"""Diagonal preconditioners."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np

from rcgls_backends.interface.arrays import Array, Host

from .._problems.side import Side
from .base import Preconditioner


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


def jacobi(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Preconditioner:
    return Diagonal(side, side.diagonal, alphas)
