"""``(K + alpha I) x = b`` as a quadratic: G is K itself, and z is x."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.operator import (
    Float32Copy,
    Operator,
    Rows,
    Sparse,
    Submatrices,
    columns_of,
)
from rcgls_backends.interface.summation import accurate_terms
from rcgls_backends.interface.view import View

from .counted import Counted, Work
from .model import Batch, Model, power_of_two
from .problem import Point, Problem, Rounding
from .side import Block, Side

#: Beyond this, or its inverse, K's trace is scaled to about 1.
_COMFORTABLE = 1e20
#: A row is pinned if its diagonal entry is this many times its coupling to the other rows.
_PINNED = 1e8
#: K may be evaluated in float32 if its error is below this share of alpha.
_FLOAT32_SHARE = 0.01
#: The rows of a block from which the diagonal is read.
_DIAGONAL_BLOCK = 128
#: As shares of the trace and of its mean: the negative eigenvalue and the negative diagonal entry
#: that rounding in float64 and in any float type may explain.
_NEGATIVE_EIGENVALUE, _NEGATIVE_ENTRY = 1e-11, 1e-6


class IndefiniteError(ValueError):
    """K has a negative eigenvalue, or with alpha added it is singular."""

    def __str__(self) -> str:
        return (
            f"K is not positive definite: {self.args[0]}. Raise alpha if K is only singular; "
            "for an indefinite K, use lstsq."
        )


class GivenSide(Side):
    """``G = K``. `points`, if given, has a row for each of K's, and near points have like rows."""

    def __init__(self, K: Counted, points: Array | None, entry_roundoffs: float) -> None:
        super().__init__("primal", K)
        self.points, self.entry_roundoffs = points, entry_roundoffs
        # K is symmetric, so its columns can be read in whichever direction is quicker.
        self.K = K if self.matrix.by_columns else K.T
        #: The least ``pᵀKp / pᵀp`` so far, on the device.
        self.least_quotient = self.space.zeros(1)

    @property
    def is_kernel(self) -> bool:
        return self.has_columns and not self.is_sparse

    @property
    def rmatvec_sums(self) -> int:
        return 0

    def rmatvec(self, r: Array) -> Array:
        return r

    def left_vector(self, p: Array, Bp: Array) -> Array:
        return p

    def product(self, p: Array) -> Array:
        return self.matvec(p)

    def block(self, indices: Host) -> Block:
        return Block(self.K.columns(indices).matmul, lambda r: self.space.take(r, indices))

    def dense_columns(self, indices: Host) -> Array:
        """Return those columns of K."""
        rows = self.K.columns(indices).T
        return rows.dense_rows(slice(0, len(indices)), self.space.dtype).T

    def submatrix(self, indices: Host) -> Array:
        """Return the dense block of those rows and columns."""
        matrix, scale = self.K.view.matrix, self.B.view.row_scale
        if isinstance(matrix, Submatrices):
            block = matrix.submatrix(indices)
        else:
            square = columns_of(columns_of(matrix).columns(indices).T).columns(indices)
            assert isinstance(square, Rows)
            block = square.dense_rows(slice(0, len(indices)))
        block = self.space.cast(block, self.space.dtype)
        return block if scale is None else block * scale[0]

    @cached_property
    def diagonal(self) -> Array:
        """An operator gets one estimate, the root of its mean squared eigenvalue, for it all."""
        space, scale = self.space, self.B.view.row_scale
        if isinstance(self.matrix, Sparse):
            diagonal = space.asarray(self.matrix.to_scipy().diagonal())
            return diagonal if scale is None else diagonal * scale
        if self.has_columns:
            blocks = (
                np.arange(span.start, span.stop) for span in spans(self.size, _DIAGONAL_BLOCK)
            )
            parts = [
                space.xp.asarray(space.xp.linalg.diagonal(self.submatrix(block)), copy=True)
                for block in blocks
            ]
            whole: Array = space.xp.concat(parts)
            return whole
        noise = np.random.default_rng(0).standard_normal((self.size, 1))
        product = self.matvec(space.asarray(noise))
        return space.zeros(self.size) + (space.dot(product, product) / self.size) ** 0.5

    @cached_property
    def magnitudes(self) -> Array:
        magnitudes: Array = self.space.xp.abs(self.diagonal)
        return magnitudes

    @cached_property
    def effective_magnitudes(self) -> Array:
        """`magnitudes`, but for a pinned row only its coupling, ``Σ K[i, j]² / K[j, j]``.

        A huge diagonal entry is a common way to fix an unknown. The rounding errors in its row
        are huge too, but they amount to a change in that unknown's last digits.
        """
        space, magnitudes = self.space, self.space.to_host(self.magnitudes)
        least = magnitudes.min()
        large = np.flatnonzero(magnitudes > _PINNED * least)
        if not (self.has_columns and least > 0 and len(large)):
            return self.magnitudes
        coupling = least + self.matrix.terms * self._coupling(large, 1 / magnitudes)
        effective = magnitudes.copy()
        is_pinned = magnitudes[large] > _PINNED * coupling
        effective[large[is_pinned]] = coupling[is_pinned]
        return space.asarray(effective) if is_pinned.any() else self.magnitudes

    def _coupling(self, rows: Host, weights: Host) -> Host:
        """Return those rows' weighted sums of squares, with the diagonal left out."""
        if isinstance(self.matrix, Sparse):
            scale = self.B.view.row_scale
            block = self.matrix.to_scipy().tocsr()[rows].tocoo()
            values = np.where(rows[block.row] == block.col, 0.0, block.data)
            if scale is not None:
                values *= float(scale[0])
            return np.bincount(block.row, values**2 * weights[block.col], len(rows))
        sums = []
        for span in spans(len(rows), _DIAGONAL_BLOCK):
            squares = self.space.to_host(self.dense_columns(rows[span])) ** 2
            squares[rows[span], np.arange(squares.shape[1])] = 0.0
            sums.append(weights @ squares)
        return np.concatenate(sums)

    @cached_property
    def float32_error(self) -> float:
        """About the norm of K's error, if it is evaluated afresh in each pass and in float32."""
        if self.matrix.is_stored or not isinstance(self.matrix, Float32Copy):
            return 0.0
        roundoff = self.matrix.in_float32(keep_rows=True).roundoff
        return roundoff * self.entry_roundoffs * self.total / math.sqrt(self.size)

    def allows_float32(self, alpha: float) -> bool:
        return 0 < self.float32_error < _FLOAT32_SHARE * alpha

    def float32_K(self) -> Counted:
        assert isinstance(self.matrix, Float32Copy)
        return replace(self.B, view=View(self.matrix.in_float32(keep_rows=True)))

    def dense(self, dtype: Any) -> Array:
        return self.B.dense_rows(slice(0, self.size), dtype)

    def dense_flops(self) -> tuple[float, bool]:
        return 0.0, True


def _scaled_norm(side: GivenSide) -> float:
    """Return the Frobenius norm of K once it is scaled to a unit diagonal."""
    weights = side.space.ratio(side.space.xp.ones_like(side.magnitudes), side.magnitudes)
    return math.sqrt(float(side.space.xp.sum(side.B.column_squares(weights) * weights)))


@dataclass(frozen=True)
class PositiveDefinite(Problem):
    side: GivenSide

    def evaluate(self, z: Array, with_residual: bool, accurate: bool = False) -> Point:
        r = -self.side.B.matmul(z, accurate)
        descent = r + self.linear_term(z)
        self.observe(z, self.space.dot(z, self.b - descent))
        self.verify()
        side, xp = self.side, self.space.xp
        if side.effective_magnitudes is not side.magnitudes:
            # What a pinned row's own rounding explains is left to `rounding`.
            is_pinned = (side.effective_magnitudes < side.magnitudes)[:, None]
            explained = 2 * side.matrix.roundoff * side.magnitudes[:, None] * xp.abs(z)
            descent = xp.where(is_pinned & (xp.abs(descent) <= explained), 0.0, descent)
        return Point(z, z, descent, r, self.space.dot(r, r), accurate)

    def rounding(self, point: Point) -> Rounding:
        side, space, matrix = self.side, self.space, self.side.matrix
        terms = accurate_terms(matrix) if point.accurate else matrix.terms
        roundoff = (terms + 2 + side.entry_roundoffs) * matrix.roundoff
        sizes = space.xp.sqrt(side.effective_magnitudes)[:, None] * space.xp.abs(point.z)
        # The norm of |K|, scaled to a unit diagonal. No entry of that exceeds 1.
        scaled_norm: float = matrix.terms
        if side.is_kernel:
            scaled_norm = side.memo(_scaled_norm) if point.accurate else side.size
        relative = roundoff * scaled_norm * (space.dot(sizes, sizes) / side.size) ** 0.5
        return Rounding(
            roundoff * (self.alpha[0, :] * space.dot(point.z, point.z)) ** 0.5, relative
        )

    def residual_norm(self, point: Point) -> Array:
        return self.space.dot(point.descent, point.descent) ** 0.5

    def observe(self, p: Array, curvature: Array) -> None:
        space, squares = self.space, self.space.dot(p, p)
        quotient = space.xp.min(space.ratio(curvature - self.alpha[0, :] * squares, squares))
        self.side.least_quotient = space.xp.minimum(self.side.least_quotient, quotient)

    def verify(self) -> None:
        # The bound on the error takes alpha for H's least eigenvalue. Rounding K's entries,
        # to float32 above all, may have moved a null eigenvalue a little below zero.
        side, eps = self.side, float(self.space.xp.finfo(self.side.matrix.dtype).eps)
        least, alpha = float(side.least_quotient[0]), float(self.alphas.min())
        moved = eps * side.total + 5 * side.float32_error
        if least < -max(min(moved, 0.5 * alpha), _NEGATIVE_EIGENVALUE * (side.total + alpha)):
            raise IndefiniteError("it has a negative eigenvalue")


class System(Model):
    """A symmetric matrix with right-hand sides to come."""

    short: GivenSide

    def __init__(
        self, matrix: Operator, points: Array | None = None, entry_roundoffs: float = 0.0
    ) -> None:
        self.matrix, self.work, space = matrix, Work(), matrix.space
        self.short = GivenSide(Counted(View(matrix), self.work, 1.0), points, entry_roundoffs)
        total = self.short.total
        if not math.isfinite(total):
            raise ValueError("K contains NaN or infinity; drop or fill those entries.")
        if total and not 1 / _COMFORTABLE < total < _COMFORTABLE:
            self.alpha_unit, self.rescaled = float(power_of_two(1 / total)), True
            view = View(matrix, space.zeros(matrix.shape[0]) + self.alpha_unit)
            self.short = GivenSide(Counted(view, self.work, 1.0), points, entry_roundoffs)
        self.sides = {"primal": self.short}

    def check_symmetry(self, allowed: float | None = None) -> None:
        """Compare ``xᵀKy`` with ``yᵀKx`` for random x and y. This also finds NaN.

        By default, the relative difference `allowed` covers rounding in K's float type.
        """
        space, size = self.matrix.space, self.short.size
        pair = space.asarray(np.random.default_rng(0).standard_normal((size, 2)))
        K_pair = self.short.matvec(pair)
        products = space.to_host(space.transposed_product(pair, K_pair))
        norm = float(space.xp.sum(space.dot(K_pair, K_pair))) ** 0.5
        if not math.isfinite(norm):
            raise ValueError("K contains NaN or infinity; drop or fill those entries.")
        if allowed is None:
            allowed = 1e-5 if self.matrix.dtype == space.xp.float32 else 1e-10
        if abs(products[0, 1] - products[1, 0]) > allowed * norm:
            raise ValueError(
                "K is not symmetric; pass (K + K.T) / 2 if that is what you mean, or use lstsq."
            )

    def prepare(self, raw: Array) -> Batch:
        b, unit = self._unit_targets(raw)
        return Batch(b, unit * self.alpha_unit, unit, self.matrix.space.zeros(1, b.shape[1]))

    def problem(self, side: Side, alphas: Host, b: Array) -> Problem:
        least = float(self.matrix.space.xp.min(self.short.diagonal))
        if least < -_NEGATIVE_ENTRY * self.short.total / self.short.size:
            raise IndefiniteError("its diagonal has a negative entry")
        if not alphas.all() and not bool(self.matrix.space.xp.all(self.short.live > 0)):
            raise IndefiniteError("its diagonal has a zero")
        return PositiveDefinite(self.short, alphas, b)
