"""An exact inverse of ``H = Λ + WᵀW``, for a diagonal Λ and a W of few rows.

Unequal penalties on wide data give this form: they are rows of B with one entry each, which make
up Λ. Call F the few *free* columns of W, whose entries of Λ are negligible, and P the rest. With
``S = I + P Λ⁻¹ Pᵀ``, Woodbury's identity and a Schur complement solve ``Hz = g``:

    y   = S⁻¹ P Λ⁻¹ g_P
    z_F = (Λ_F + Fᵀ S⁻¹ F)⁻¹ (g_F - Fᵀy)
    z_P = Λ⁻¹ (g_P - Pᵀ (y + S⁻¹ F z_F))
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rcgls_backends.array_api.embedded import OverIdentity
from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.operator import Sparse
from rcgls_backends.interface.space import Space

from .._problems.side import Side
from .base import Preconditioner

#: A column is free if its entry of Λ is below this share of its squares. The identity would cancel.
_NEGLIGIBLE = 1e-10


def long_rows(side: Side) -> Host:
    """Return the rows of B that may have several entries, for `Side.memo`."""
    matrix, left = side.matrix, side.B.view.left
    if isinstance(matrix, OverIdentity) and not matrix.transposed:
        return np.arange(matrix.inner.shape[0])
    if not isinstance(matrix, Sparse):
        return np.arange(side.rows)
    is_long = matrix.row_lengths() > 1
    if left is not None:  # Centring fills a row.
        is_long |= side.space.to_host(left).any(axis=1)
    return np.flatnonzero(is_long)


def short_row_squares(side: Side) -> Array:
    """Return the diagonal that the other rows add to G, for `Side.memo`."""
    is_short = np.ones(side.rows)
    is_short[side.memo(long_rows)] = 0.0
    return side.B.column_squares(side.space.asarray(is_short))


def _solver(space: Space, gram: Array, shift: Array) -> Callable[[Array], Array]:
    upper = space.cholesky(gram, shift)
    if upper is None:
        raise np.linalg.LinAlgError
    inverse = space.invert(upper)
    return lambda v: inverse.times(inverse.transposed_times(v))


class Woodbury(Preconditioner):
    kind, name = "woodbury", "a Cholesky factor of the rows' Gram matrix"
    nearly_exact = True

    def __init__(self, side: Side, diagonal: Host, free: Host) -> None:
        super().__init__(side)
        space, rows = self.space, side.memo(long_rows)
        inverse = np.where(diagonal > 0, 1 / diagonal, 0.0)
        inverse[free] = 0.0
        self._inverse, self._free = space.asarray(inverse)[:, None], free
        self._W = side.B.T.columns(rows).T
        scaled = replace(self._W.view, column_scale=space.asarray(inverse**0.5))
        gram = replace(self._W, view=scaled).T.gram(space.dtype)
        self._solve_S = _solver(space, gram, space.asarray(np.ones(len(rows))))
        if len(free):
            self._F = self._W.matmul(space.scatter_rows(space.eye(len(free)), free, side.size))
            self._solved_F = self._solve_S(self._F)
            schur = self._F.T @ self._solved_F
            self._solve_schur = _solver(space, schur, space.asarray(diagonal[free]))

    def apply(self, descent: Array) -> Array:
        space, free = self.space, self._free
        y = self._solve_S(self._W.matmul(self._inverse * descent))
        if not len(free):
            return self._inverse * (descent - self._W.T.matmul(y))
        z_free = self._solve_schur(space.take(descent, free) - self._F.T @ y)
        z = self._inverse * (descent - self._W.T.matmul(y + self._solved_F @ z_free))
        return z + space.scatter_rows(z_free, free, self.side.size)


def woodbury(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Woodbury | None:
    space, rows = side.space, side.memo(long_rows)
    diagonal = space.to_host(side.memo(short_row_squares)) + alphas[0]
    free = np.flatnonzero(diagonal < _NEGLIGIBLE * space.to_host(side.magnitudes))
    if len(free) > len(rows):
        return None
    try:
        return Woodbury(side, diagonal, free)
    except np.linalg.LinAlgError:
        return None
