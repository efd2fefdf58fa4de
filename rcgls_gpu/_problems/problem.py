"""The one problem that every method solves: minimise ``½ zᵀHz - rhsᵀz``, with ``H = G + alpha I``.

The *descent* is the negative gradient, ``rhs - Hz``. Each column of b is a problem of its own,
and has its own alpha.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Pair, Space

from .side import Side


class Point(NamedTuple):
    """An iterate with its descent, computed afresh."""

    z: Array
    x: Array
    descent: Array
    #: See `Problem.residual`; None if the method does without it.
    residual: Array | None
    residual_squares: Array
    #: Whether its sums' rounding errors are independent of their length.
    accurate: bool


class Rounding(NamedTuple):
    """The most that rounding errors can have changed a point's descent."""

    #: As an error of z, in H's norm.
    direct: Array
    #: And besides, in each coordinate, this times the root of its magnitude.
    relative: Array


@dataclass(frozen=True)
class Problem(ABC):
    side: Side
    alphas: Host
    b: Array
    #: Whether z must stay at or above zero.
    nonnegative: bool = False
    #: If columns repeat a target at several alphas: for each, the first that has its target.
    first: Host | None = None

    #: Whether x is Bz, so that its error is at most z's in H's norm. Otherwise x is z.
    is_dual: ClassVar[bool] = False

    @property
    def space(self) -> Space:
        return self.side.space

    @cached_property
    def alpha(self) -> Array:
        """`alphas` on the device, as a row."""
        return self.space.asarray(self.alphas)[None, :]

    @cached_property
    def b_squares(self) -> Array:
        return self.space.dot(self.b, self.b)

    @cached_property
    def data_share(self) -> Host:
        """A bound on the norm of ``√G`` beside that of ``√H``. It is 1 unless alpha dwarfs G."""
        total = self.side.total
        return np.where(self.alphas > total, total**0.5 / self.alphas**0.5, 1.0)

    @property
    def rhs(self) -> Array:
        """The descent at zero."""
        return self.b

    def keep(self, targets: Host) -> Self:
        """Return the problem of these columns alone."""
        b = self.space.take(self.b, targets, axis=1)
        return replace(self, alphas=self.alphas[targets], b=b, first=None)

    def zeros(self) -> Array:
        return self.space.zeros(self.side.size, self.b.shape[1])

    def hessian(self, p: Array) -> Array:
        """Return ``Hp``."""
        return self.space.subtract(self.side.product(p), [p], self.minus_alpha)

    @cached_property
    def minus_alpha(self) -> Array:
        return -self.alpha

    def inner(self, p: Array, Bp: Array, q: Array, Bq: Array) -> Array:
        """Return ``pᵀHq``, from the two vectors and their `Side.matvec`."""
        parts = self.space.dots([(self.side.left_vector(p, Bp), Bq), (p, q)])
        return parts[0, :] + self.alpha[0, :] * parts[1, :]

    def residual(self, z: Array | None) -> Array:
        """Return a new r, for which the descent is ``rmatvec(r) + linear_term(z)``."""
        if z is None:
            return self.space.zeros(self.side.rows, self.b.shape[1])
        return -self.side.matvec(z)

    def linear_term(self, z: Array) -> Array:
        """Return the part of the descent that needs no product."""
        return self.space.fuse(less_penalty)(self.space.xp, self.b, self.alpha, z)

    def feasible_descent(self, z: Array, descent: Array) -> Array:
        """Return the descent, less what points out of the feasible set: zero at the answer."""
        if not self.nonnegative:
            return descent
        feasible: Array = self.space.xp.where((z > 0) | (descent > 0), descent, 0.0)
        return feasible

    def solution(self, z: Array) -> Array:
        """Return x."""
        return z

    def start_at(self, x: Array) -> Array | None:
        """Return a z for that x, or None if there is no use for one."""
        xp = self.space.xp
        z: Array = xp.where(self.b_squares > 0, x, 0.0)  # The answer for a target of zeros is 0.
        if self.nonnegative:
            z = xp.where(z > 0, z, 0.0)
        return z

    def norm_pair(self, z: Array, descent: Array | None) -> Pair:
        """Return two vectors whose product is about ``‖x‖²``. None means a small descent."""
        return z, z

    def observe(self, p: Array, curvature: Array) -> None:  # noqa: B027
        """Take note of a direction's ``pᵀHp``, where H may not be what the caller says."""

    def verify(self) -> None:  # noqa: B027
        """Raise an error if what was observed shows that."""

    @abstractmethod
    def evaluate(self, z: Array, with_residual: bool, accurate: bool = False) -> Point:
        """Recompute everything at z, in one epoch."""

    @abstractmethod
    def rounding(self, point: Point) -> Rounding:
        """Bound the rounding errors of `evaluate`, to first order, for sums in any order."""

    @abstractmethod
    def residual_norm(self, point: Point) -> Array:
        """Return the norm of the caller's residual."""


def less_penalty(xp: Any, constant: Array, alpha: Array, z: Array) -> Array:
    return constant - alpha * z
