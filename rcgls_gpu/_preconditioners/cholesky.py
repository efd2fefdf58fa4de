"""Cholesky factors of G, of G in float32, or of a count sketch's Gram matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.space import Inverse, Pair, Space

from .._problems.side import Side
from .base import EXACT_FACTOR_ERROR, Preconditioner, regularising_shift, shifts_for_rounding

#: The count sketch has this many rows for each column of B.
SKETCH_ROWS = 3
#: The share of a float32 diagonal that is added to it, which averts most breakdowns.
_FLOAT32_SLACK = 1e-6


def in_type(space: Space, dtype: Any, operation: Callable[[Array], Array], v: Array) -> Array:
    """Apply a linear operation that works in `dtype`, to a v that may be wider."""
    if v.dtype == dtype:
        return operation(v)
    # Float32 has little range, so each column is scaled to about 1.
    size = space.dot(v, v) ** 0.5
    return space.cast(operation(space.cast(space.ratio(v, size), dtype)), v.dtype) * size


class Triangular(Preconditioner):
    """``M = RᵀR``, for the upper triangle R of `upper`."""

    def __init__(self, side: Side, upper: Array, inverse: Inverse | None = None) -> None:
        super().__init__(side)
        self.upper = upper
        self.inverse = side.space.invert(upper) if inverse is None else inverse

    def apply(self, descent: Array) -> Array:
        times, transposed_times, _ = self.inverse
        return in_type(self.space, self.upper.dtype, lambda v: times(transposed_times(v)), descent)

    def energy_pair(self, descent: Array) -> Pair:
        whitened = in_type(self.space, self.upper.dtype, self.inverse.transposed_times, descent)
        return whitened, whitened


class Cholesky(Triangular):
    kind, name = "cholesky", "the Cholesky factor of the Gram matrix"
    nearly_exact = True

    @cached_property
    def is_exact(self) -> bool:
        # Forming G squares the condition number. Where that is too much, a probe may still pass.
        roundoffs = 10 * self.side.size + self.side.rows
        return ROUNDOFF * roundoffs * float(self.condition) ** 2 < EXACT_FACTOR_ERROR


class Cholesky32(Triangular):
    kind, name = "cholesky-float32", "the Cholesky factor of a float32 Gram matrix"
    nearly_exact = True


class SketchedCholesky(Triangular):
    kind, name = "count-sketch", "the Cholesky factor of a count sketch"


class ShiftedCholesky(Triangular):
    kind, name = "shifted-cholesky", "the Cholesky factor of the shifted Gram matrix"

    def __init__(self, side: Side, upper: Array, shift: float | None) -> None:
        super().__init__(side, upper)
        self.shift = shift


def gram(side: Side, float32: bool) -> Array:
    """Return G, for `Side.memo`."""
    return side.dense(side.space.xp.float32 if float32 else side.space.dtype)


def _sketched_gram(side: Side, rng: np.random.Generator) -> Array:
    return side.B.sketched_gram(SKETCH_ROWS * side.size, rng)


def _upper(space: Space, dense: Array, shift: float, slack: float = 0.0) -> Array | None:
    """Factor a matrix plus `shift` times the identity and `slack` times its own diagonal."""
    diagonal = space.cast(space.xp.linalg.diagonal(dense), space.dtype)
    return space.cholesky(dense, shift + slack * diagonal)


def cholesky(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Cholesky | None:
    upper = _upper(side.space, side.memo(gram, False), float(alphas[0]))
    return None if upper is None else Cholesky(side, upper)


def nearest_cholesky(
    side: Side, alphas: Host, certify: bool, rng: np.random.Generator
) -> Triangular | None:
    """Factor H, or if rounding has made it indefinite, H plus the least shift that helps."""
    found = cholesky(side, alphas, certify, rng)
    if found is not None:
        return found
    for shift in shifts_for_rounding(side):
        shift = shift + float(alphas[0])
        upper = side.space.cholesky(side.memo(gram, False), shift)
        if upper is not None:
            return ShiftedCholesky(side, upper, None)
    return None


def cholesky32(
    side: Side, alphas: Host, certify: bool, rng: np.random.Generator
) -> Cholesky32 | None:
    upper = _upper(side.space, side.memo(gram, True), float(alphas[0]), _FLOAT32_SLACK)
    return None if upper is None else Cholesky32(side, upper)


def sketched(
    side: Side, alphas: Host, certify: bool, rng: np.random.Generator
) -> SketchedCholesky | None:
    upper = _upper(side.space, side.memo(_sketched_gram, rng), float(alphas[0]), _FLOAT32_SLACK)
    return None if upper is None else SketchedCholesky(side, upper)


def shifted(
    side: Side, alphas: Host, certify: bool, rng: np.random.Generator
) -> ShiftedCholesky | None:
    """Factor a G that may be singular, as in iterated Tikhonov regularisation."""
    shift = max(float(alphas[0]), regularising_shift(side))
    upper = _upper(side.space, side.memo(gram, False), shift)
    return None if upper is None else ShiftedCholesky(side, upper, shift)
