"""Ridge regression as a quadratic, on either side.

    minimise  ½‖Bz - t‖² + ½ alpha ‖z‖² - cᵀz,   so that G = BᵀB

    side     B    t   c   x       in the paper's Algorithm 3
    primal   A    b   0   z       Option I
    dual     Aᵀ   0   b   Aᵀz     Option II, with y = √alpha z

Here A and b are already weighted and centred.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.operator import Float32Copy
from rcgls_backends.interface.space import Pair
from rcgls_backends.interface.steps import Quadratic
from rcgls_backends.interface.summation import accurate_product, accurate_terms

from .counted import Counted
from .problem import Point, Problem, Rounding
from .side import Block, Side

#: Roundoffs in a product besides those of its sum: weights, centring and a subtraction.
_FURTHER_ROUNDOFFS = 2
#: Centring is mild if it divides no column's magnitude by more than this.
_MILD_CENTRING = 100.0
#: A centred sum of squares is kept above this share of the magnitude, where it would cancel.
_CANCELLED = 2e3 * ROUNDOFF
#: An operator's column is of the usual size if it is within these multiples of the median.
_LEAST_USUAL, _MOST_USUAL = 1e-6, 1e3
#: A sum of squares below this may have lost terms to underflow.
_UNDERFLOW = 1e-290


class GramSide(Side):
    """``G = BᵀB``."""

    @property
    def rmatvec_sums(self) -> int:
        return self.size

    def in_float32(self) -> GramSide:
        return self.memo(_rounded_side) if isinstance(self.matrix, Float32Copy) else self

    def rmatvec(self, r: Array) -> Array:
        return self.B.T.matmul(r)

    def left_vector(self, p: Array, Bp: Array) -> Array:
        return Bp

    def product(self, p: Array) -> Array:
        if not self._centres_afterwards:
            return self.B.gram_product(p)
        space, low_rank = self.space, self.centring[0]
        product = self._uncentred.gram_product(p)
        return space.subtract_product(product, low_rank, space.transposed_product(low_rank, p))

    @cached_property
    def _uncentred(self) -> Counted:
        return self.B.uncentred

    @cached_property
    def _centres_afterwards(self) -> bool:
        """Whether to take the centring from ``NᵀNp``, which spares vectors as long as the rows.

        That cancels unless every column's mean is small beside its spread.
        """
        if not (self.is_sparse and self.name == "primal") or self.B.view.shift is None:
            return False
        return bool(self.space.xp.all(self.magnitudes <= _MILD_CENTRING * self.diagonal))

    def block(self, indices: Host) -> Block:
        columns = self.B.columns(indices)
        return Block(columns.matmul, lambda r: columns.T.matmul(r))

    def dense(self, dtype: Any) -> Array:
        return self.B.gram(dtype)

    def dense_flops(self) -> tuple[float, bool]:
        return self.B.view.gram_flops()

    @cached_property
    def raw_squares(self) -> Array:
        """The squared column norms before centring. An operator's are estimated, a little high."""
        if self.has_columns:
            return self.B.column_squares()
        noise = self.space.asarray(np.random.default_rng(0).standard_normal((self.rows, 2)))
        rough = 2.0 * self.space.to_host(self.B.uncentred.T.matmul(noise) ** 2).mean(axis=1)
        # Two samples say little of one column, so all share a level but those far from it.
        ratios = rough / np.median(rough)
        usual = (ratios > _LEAST_USUAL) & (ratios < _MOST_USUAL) | (rough == 0)
        level = (1 + 5 / self.size) * rough[usual].sum() / max(usual.sum(), 1)
        return self.space.asarray(np.where(usual, level, rough))

    @cached_property
    def magnitudes(self) -> Array:
        if self.B.view.shift is None:
            return self.raw_squares
        u, v = self.B.view.shift
        of_means: Array = self.space.xp.sum(self.space.dot(u, u) * v**2, axis=1)
        return self.raw_squares + of_means

    @cached_property
    def centring(self) -> tuple[Array, Host]:
        """L and signs such that centring takes ``L diag(signs) Lᵀ`` from G."""
        space, shift = self.space, self.B.view.shift
        if shift is None:
            return space.zeros(self.size, 0), np.zeros(0)
        (u, v), count = shift, shift[0].shape[1]
        norm = space.xp.sqrt(space.dot(u, u))
        if self.name == "primal":
            return norm * v, np.ones(count)
        centred = space.ratio(self.rmatvec(u), norm)
        both = space.xp.concat([centred + norm * v, centred], axis=1)
        return both, np.repeat([1.0, -1.0], count)

    @cached_property
    def diagonal(self) -> Array:
        """It is kept above the level at which centring cancels."""
        if self.B.view.shift is None or not self.has_columns:
            return self.raw_squares
        xp, (low_rank, signs) = self.space.xp, self.centring
        removed = xp.sum(low_rank**2 * self.space.asarray(signs), axis=1)
        diagonal: Array = xp.maximum(self.raw_squares - removed, _CANCELLED * self.magnitudes)
        return diagonal

    def quadratic(self) -> Quadratic:
        """Describe G to a backend."""
        view = self.B.view
        return Quadratic(view.row_scale, view.column_scale, *self.centring, self.diagonal)

    def terms(self, accurate: bool) -> tuple[float, float]:
        """Return the most roundoffs that pile up in a product with B, and in one with Bᵀ."""
        matrices = self.matrix, self.matrix.T
        if accurate:
            counts = [accurate_terms(matrix) for matrix in matrices]
        elif self.B.view.shift is None:
            counts = [matrix.terms for matrix in matrices]
        else:
            counts = [self.size, self.rows]
        return counts[0] + _FURTHER_ROUNDOFFS, counts[1] + _FURTHER_ROUNDOFFS

    def balanced(self, v: Array) -> Array:
        """Take from a vector along A's rows its part along the intercept's column.

        Doing so on both sides of a product cancels the rounding errors in the means.
        """
        if self.B.view.shift is None:
            return v
        u = self.B.view.shift[0 if self.name == "primal" else 1]
        return v - u @ (accurate_product(self.space, u.T, v) / self.space.dot(u, u)[:, None])

    def check_range(self) -> None:
        space, xp = self.space, self.space.xp
        vanished = self.raw_squares < _UNDERFLOW
        if not bool(xp.any(vanished)):
            return
        noise = space.asarray(np.random.default_rng(0).standard_normal((self.rows, 1)))
        if bool(xp.any(vanished & (self.B.uncentred.T.matmul(noise)[:, 0] != 0))):
            raise ValueError("A has entries so small that their squares vanish; rescale A.")


def _rounded_side(side: GramSide) -> GramSide:
    """Return a side with the same G to float32's accuracy, which is quicker to sweep."""
    assert isinstance(side.matrix, Float32Copy)
    view, work = side.B.view, side.B.work
    matrix = side.matrix.in_float32(keep_rows=side.name == "primal")
    left = view.left
    if matrix.shape != side.matrix.shape and view.right is not None:
        # The new rows of B, which are columns of A, need their own means.
        weights = view.right if view.column_scale is None else view.column_scale[:, None] ** 2
        shares = weights * view.right
        plain = Counted(type(view)(matrix), work)
        left = plain.matmul(shares / side.space.xp.sum(shares, axis=0))
    rounded = GramSide(side.name, Counted(replace(view, matrix=matrix, left=left), work))
    rounded.raw_squares, rounded.centring = side.raw_squares, side.centring
    return rounded


@dataclass(frozen=True)
class _LeastSquares(Problem):
    side: GramSide

    def _rounding(self, point: Point) -> Rounding:
        side, space, xp = self.side, self.space, self.space.xp
        in_matvec, in_rmatvec = side.terms(point.accurate)
        norms = xp.sqrt(side.magnitudes[:, None] + self.alpha) * side.live
        direct = in_matvec * side.matrix.roundoff * space.dot(norms, xp.abs(point.z))
        return Rounding(direct, in_rmatvec * side.matrix.roundoff * point.residual_squares**0.5)


@dataclass(frozen=True)
class Primal(_LeastSquares):
    @cached_property
    def rhs(self) -> Array:
        if self.first is None:
            return self.side.rmatvec(self.b)
        take, (distinct, copies) = self.space.take, np.unique(self.first, return_inverse=True)
        return take(self.side.rmatvec(take(self.b, distinct, axis=1)), copies, axis=1)

    def residual(self, z: Array | None) -> Array:
        if z is None:
            copy: Array = self.space.xp.asarray(self.b, copy=True)
            return copy
        return self.b - self.side.matvec(z)

    def linear_term(self, z: Array) -> Array:
        return self.minus_alpha * z

    def start_at(self, x: Array) -> Array | None:
        # The answer is 0 for a column of zeros.
        return super().start_at(x * self.side.live)

    def evaluate(self, z: Array, with_residual: bool, accurate: bool = False) -> Point:
        B = self.side.B
        if not (with_residual or accurate):
            product, squares = B.normal(z, self.b)
            return Point(z, z, product + self.linear_term(z), None, squares, False)
        r = self.b - B.matmul(z, accurate)
        if accurate:
            r = self.side.balanced(r)
        descent = B.T.matmul(r, accurate) + self.linear_term(z)
        return Point(z, z, descent, r, self.space.dot(r, r), accurate)

    def rounding(self, point: Point) -> Rounding:
        direct, relative = self._rounding(point)
        of_b = 3 * ROUNDOFF * self.space.asarray(self.data_share) * self.b_squares**0.5
        return Rounding(direct + of_b, relative)

    def residual_norm(self, point: Point) -> Array:
        return point.residual_squares**0.5


@dataclass(frozen=True)
class Dual(_LeastSquares):
    is_dual = True

    def solution(self, z: Array) -> Array:
        return self.side.B.view.matmul(z)  # It is for a callback, and no part of the solve's work.

    def start_at(self, x: Array) -> Array | None:
        if not self.alphas.all():
            return None
        # At the answer, alpha z is the primal residual. Elsewhere that guess can be far off,
        # so it is only a direction to search along.
        guess = self.b - self.side.rmatvec(x)
        product = self.side.matvec(guess)
        curvature = self.inner(guess, product, guess, product)
        return guess * self.space.ratio(self.space.dot(self.b, guess), curvature)

    def norm_pair(self, z: Array, descent: Array | None) -> Pair:
        Gz = self.linear_term(z)
        return z, Gz if descent is None else Gz - descent

    def evaluate(self, z: Array, with_residual: bool, accurate: bool = False) -> Point:
        side, B = self.side, self.side.B
        x = B.matmul(side.balanced(z) if accurate else z, accurate)
        fitted = B.T.matmul(x, accurate)
        residual = side.balanced(self.b - fitted) if accurate else self.b - fitted
        return Point(z, x, residual - self.alpha * z, -x, self.space.dot(x, x), accurate)

    def rounding(self, point: Point) -> Rounding:
        direct, relative = self._rounding(point)
        # An error in forming x reaches it whole, while the descent's may be halved.
        return Rounding(2 * direct, relative)

    def residual_norm(self, point: Point) -> Array:
        r = point.descent + self.alpha * point.z
        return self.space.dot(r, r) ** 0.5
