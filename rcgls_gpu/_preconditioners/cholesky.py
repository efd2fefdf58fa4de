"""Cholesky factors of G, of G in float32, or of a count sketch's Gram matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.space import Inverse, Pair, Space

from .._problems.side import Side
from .base import Preconditioner, regularising_shift

#: The count sketch has this many rows for each column of B.
SKETCH_ROWS = 3


def in_type(space: Space, dtype: Any, operation: Any, v: Array) -> Array:
    """Apply a linear operation that works in `dtype`, to a v that may be wider."""
    if v.dtype == dtype:
        same: Array = operation(v)
        return same
    # Float32 has little range, so each column is scaled to about 1.
    size = space.dot(v, v) ** 0.5
    return space.cast(operation(space.cast(space.ratio(v, size), dtype)), v.dtype) * size


class Triangular(Preconditioner):
    """``M = RᵀR``, for the upper triangle R of `upper`."""

    def __init__(self, side: Side, name: str, upper: Array, inverse: Inverse | None = None) -> None:
        super().__init__(side)
        self.name, self.upper = name, upper
        self.inverse = side.space.invert(upper) if inverse is None else inverse

    def apply(self, descent: Array) -> Array:
        times, transposed_times, _ = self.inverse
        return in_type(self.space, self.upper.dtype, lambda v: times(transposed_times(v)), descent)

    def halves(self, descent: Array) -> Pair:
        half = in_type(self.space, self.upper.dtype, self.inverse.transposed_times, descent)
        return half, half


def gram(side: Side, single: bool) -> Array:
    """Return G, for `Side.memo`."""
    return side.dense(side.space.xp.float32 if single else side.space.dtype)


def _sketched_gram(side: Side, rng: np.random.Generator) -> Array:
    return side.B.sketched_gram(SKETCH_ROWS * side.size, rng)


def _factor(side: Side, name: str, dense: Array, shift: float, slack: float) -> Triangular | None:
    """Factor with that shift, and `slack` times the diagonal, which averts most breakdowns."""
    space = side.space
    diagonal = space.cast(space.xp.linalg.diagonal(dense), space.dtype)
    upper = space.cholesky(dense, shift + slack * diagonal)
    return None if upper is None else Triangular(side, f"the Cholesky factor of {name}", upper)


def cholesky(
    side: Side, alphas: Host, certify: bool, rng: np.random.Generator
) -> Triangular | None:
    found = _factor(side, "the Gram matrix", side.memo(gram, False), float(alphas[0]), 0.0)
    if found is not None:
        # Forming G squares the condition number. This is about how far the worst rounding errors
        # could move M⁻¹H from I. Where that is too far, a probe can measure it.
        slip = ROUNDOFF * float(found.condition) ** 2 * (10 * side.size + side.rows)
        found.lowest, found.nearly_exact = 0.5 * (slip < 0.05), True
    return found


def single(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Triangular | None:
    found = _factor(side, "a float32 Gram matrix", side.memo(gram, True), float(alphas[0]), 1e-6)
    if found is not None:
        found.nearly_exact = True
    return found


def unshifted_single(side: Side, alpha: float) -> Triangular | None:
    """Factor in float32 for solves that will not be refined, which a shift would bias."""
    return _factor(side, "a float32 Gram matrix", side.memo(gram, True), alpha, 0.0)


def sketched(
    side: Side, alphas: Host, certify: bool, rng: np.random.Generator
) -> Triangular | None:
    return _factor(side, "a count sketch", side.memo(_sketched_gram, rng), float(alphas[0]), 1e-6)


def shifted(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Triangular | None:
    """Factor a G that may be singular, as in iterated Tikhonov regularisation."""
    shift = max(float(alphas[0]), regularising_shift(side))
    found = _factor(side, "the shifted Gram matrix", side.memo(gram, False), shift, 0.0)
    if found is not None:
        found.shift = shift
    return found
