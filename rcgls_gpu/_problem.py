"""The one problem that every method solves, and its two sides.

    minimise  ½‖Bz - t‖² + ½ alpha ‖z‖² - cᵀz,   with Hessian H = BᵀB + alpha I

    side     B    t   c   x
    primal   A    b   0   z
    dual     Aᵀ   0   b   Aᵀz

Here A and b are already weighted and centred. "Gradient" always means the negative one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.protocol import Array, Host, Matrix, Quadratic, scaled
from rcgls_backends.view import View

#: Beyond this, or its inverse, the sum of A's squares is scaled to about 1.
_COMFORTABLE = 1e20


def short_side(matrix: Matrix) -> str:
    """Return the side with fewer unknowns; on a cluster, the one that keeps vectors short."""
    wide = matrix.shape[0] < matrix.shape[1]
    return "dual" if wide and matrix.T.factorable else "primal"


class Data:
    """The weighted, centred data: what is shared by every alpha and both sides.

    Weights, targets and an extreme A are scaled by powers of two, which is exact, so that
    no square overflows whatever the units.
    """

    def __init__(
        self, matrix: Matrix, b: Array, weights: Array | None, centre: bool, first_side: str
    ) -> None:
        self.matrix, self.space = matrix, matrix.space
        space, xp = matrix.space, matrix.space.xp
        #: Passes over A so far.
        self.epochs = 0.0
        #: The caller's alpha times ``unit**2`` is the alpha of the scaled problem.
        self.unit = 1.0
        scale = None
        if weights is not None:
            self.unit = _power_of_two(float(xp.max(weights)) ** -0.5)
            scale = xp.sqrt(weights) * self.unit
        peaks = space.to_host(xp.max(xp.abs(b), axis=0))
        self.b_unit = space.asarray([_power_of_two(peak) for peak in peaks])
        b = b / self.b_unit
        #: Each row's share of the mean, the mean row, and the targets' means.
        self.shares, self.mean, self.b_mean = None, None, space.zeros(b.shape[1])
        if centre:
            shares = (space.zeros(b.shape[0]) + 1.0 if scale is None else scale**2)[:, None]
            self.shares = shares = shares / xp.sum(shares)
            self.mean = matrix.T.matmul(shares)[:, 0]
            self.epochs += 0.5
            # Shifting by one of its own entries first makes a constant target exactly zero.
            anchor = xp.take(b, xp.argmax(shares, axis=0), axis=0)
            b = b - anchor
            rest = space.weigh(shares, b)
            b, self.b_mean = b - rest, (anchor + rest)[0, :] * self.b_unit
        self.b = scaled(scale, b)
        self._set_view(scale, first_side)
        if self.total and not 1 / _COMFORTABLE < self.total < _COMFORTABLE:
            factor = _power_of_two(self.total**-0.5)
            self.unit, self.b_unit = self.unit * factor, self.b_unit * factor
            self._set_view(
                factor * (space.zeros(b.shape[0]) + 1 if scale is None else scale), first_side
            )

    def _set_view(self, scale: Array | None, first_side: str) -> None:
        view = self.matrix.view(scale, self.mean)
        self.sides = {"primal": Side(self, "primal", view), "dual": Side(self, "dual", view.T)}
        #: The sum of squares of the weighted A, which also reveals NaN and infinity.
        self.total = float(self.space.xp.sum(self.sides[first_side].raw_squares))
        if not math.isfinite(self.total):
            raise ValueError(
                "A contains NaN, infinity or entries whose squares overflow; "
                "drop or fill those entries, or change A's units."
            )
        if self.total < 1e-290:
            self.sides["primal"].check_range()

    def problem(self, side: str, alpha: float) -> Problem:
        """Return the problem on that side, for the caller's alpha."""
        return Problem(self.sides[side], alpha * self.unit * self.unit, self.b)


def _power_of_two(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1] - 1) if value else 1.0


class Side:
    """What is known about one side's B, for any alpha."""

    def __init__(self, data: Data, name: str, view: View) -> None:
        self.data, self.name, self.view = data, name, view
        self.matrix, self.space = view.matrix, data.space
        self.rows, self.size = view.matrix.shape
        #: Set-up that a path of alphas can reuse: Gram matrices, pins and so on.
        self.cache: dict[str, Any] = {}

    @cached_property
    def raw_squares(self) -> Array:
        """The squared column norms before centring."""
        rows, columns = self.view.row_scale, self.view.column_scale
        squares = self.matrix.column_squares(None if rows is None else rows**2)
        self.data.epochs += 0.5
        return squares if columns is None else squares * columns * columns

    def check_range(self) -> None:
        """Refuse columns that would pass for zero because their squares underflow."""
        space, xp = self.space, self.space.xp
        vanished = self.raw_squares < 1e-290
        if not bool(xp.any(vanished)):
            return
        self.data.epochs += 0.5
        noise = space.asarray(np.random.default_rng(0).standard_normal((self.rows, 1)))
        plain = View(self.matrix, self.view.row_scale, self.view.column_scale)
        if bool(xp.any(vanished & (plain.T.matmul(noise)[:, 0] != 0))):
            raise ValueError("A has entries so small that their squares vanish; rescale A.")

    @cached_property
    def magnitudes(self) -> Array:
        """The squared size of the numbers behind each column, which sets its rounding errors."""
        if self.view.shift is None:
            return self.raw_squares
        u, v = self.view.shift
        return self.raw_squares + self.space.dot(u, u) * v[:, 0] ** 2

    @cached_property
    def centring(self) -> tuple[Array, Host]:
        """L and signs such that centring takes ``L diag(signs) Lᵀ`` from the Hessian."""
        space = self.space
        if self.view.shift is None:
            return space.zeros(self.size, 0), np.zeros(0)
        u, v = self.view.shift
        norm = space.xp.sqrt(space.dot(u, u))
        if self.name == "primal":
            return norm * v, np.ones(1)
        self.data.epochs += 0.5
        centred = space.ratio(self.view.T.matmul(u), norm)
        return space.xp.concat([centred + norm * v, centred], axis=1), np.array([1.0, -1.0])

    @cached_property
    def squares(self) -> Array:
        """The squared column norms of B, kept above the level at which centring cancels."""
        low_rank, signs = self.centring
        if not len(signs):
            return self.raw_squares
        xp = self.space.xp
        removed = xp.sum(low_rank**2 * self.space.asarray(signs), axis=1)
        return xp.maximum(self.raw_squares - removed, 1e3 * self.space.eps * self.magnitudes)

    @cached_property
    def pull(self) -> Array:
        """The gradient at zero, for every target."""
        if self.name == "dual":
            return self.data.b
        self.data.epochs += 0.5
        return self.view.T.matmul(self.data.b)


class Point(NamedTuple):
    """An iterate with its gradient, computed afresh."""

    z: Array
    x: Array
    gradient: Array
    #: ``t - Bz``, unless the method does without it, and its squared norm.
    residual: Array | None
    residual_squares: Array


@dataclass(frozen=True)
class Problem:
    """One side, one alpha and some targets. Every product here is counted in epochs."""

    side: Side
    alpha: float
    b: Array

    @property
    def primal(self) -> bool:
        return self.side.name == "primal"

    @cached_property
    def b_squares(self) -> Array:
        return self.side.space.dot(self.b, self.b)

    @cached_property
    def gains(self) -> Array:
        """One over the Hessian's diagonal, and 0 for a column of zeros with no alpha."""
        diagonal = self.side.squares + self.alpha
        return self.side.space.ratio(self.side.space.xp.ones_like(diagonal), diagonal)

    def keep(self, targets: Host) -> Problem:
        """Return the problem of these targets alone."""
        return replace(self, b=self.side.space.take(self.b, targets, axis=1))

    def count(self, epochs: float) -> None:
        self.side.data.epochs += epochs

    def zeros(self) -> Array:
        return self.side.space.zeros(self.side.size, self.b.shape[1])

    def image(self, z: Array) -> Array:
        """Return ``Bz``."""
        self.count(0.5)
        return self.side.view.matmul(z)

    def hessian(self, p: Array) -> Array:
        """Return ``Hp``."""
        self.count(1.0)
        return self.alpha * p - self.side.view.normal(p, None)[0]

    def residual(self, z: Array | None) -> Array:
        """Return ``t - Bz`` as a new array; a z of None means zero."""
        image = (
            self.side.space.zeros(self.side.rows, self.b.shape[1]) if z is None else self.image(z)
        )
        return self.b - image if self.primal else -image

    def bias(self, z: Array) -> Array:
        """Return the gradient less ``Bᵀr``."""
        return -self.alpha * z if self.primal else self.b - self.alpha * z

    def offset(self, z: Array, residual: Array) -> Array:
        """Return the gradient less the product of the residual with the uncentred B."""
        return self.side.view.T.centre(self.bias(z), residual)

    def solution(self, z: Array) -> Array:
        """Return x."""
        return z if self.primal else self.side.view.matmul(z)

    def evaluate(self, z: Array, with_residual: bool) -> Point:
        """Recompute everything at z, in one epoch."""
        if self.primal and not with_residual:
            self.count(1.0)
            product, squares = self.side.view.normal(z, self.b)
            return Point(z, z, product + self.bias(z), None, squares)
        residual = self.residual(z)
        self.count(0.5)
        gradient = self.side.view.T.matmul(residual) + self.bias(z)
        squares = self.side.space.dot(residual, residual)
        return Point(z, z if self.primal else -residual, gradient, residual, squares)

    def quadratic(self, pins: Array | None = None) -> Quadratic:
        """Describe the Hessian to a backend, less ``pins pinsᵀ``."""
        low_rank, signs = self.side.centring
        if pins is not None:
            low_rank = self.side.space.xp.concat([low_rank, pins], axis=1)
            signs = np.append(signs, np.ones(pins.shape[1]))
        view = self.side.view
        return Quadratic(view.row_scale, view.column_scale, self.alpha, low_rank, signs, self.gains)
