"""A rank-revealing QR factorisation of B: the slowest preconditioner, and the most reliable."""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.space import Inverse

from .._problems.side import Side
from .base import EXACT_FACTOR_ERROR
from .cholesky import Triangular
from .rank import Reduction, RowSpace, at_exact_rank, at_numerical_rank, pivoted_qr


class Qr(Triangular):
    kind, name = "qr", "a QR factorisation"
    nearly_exact = True
    is_exact: bool = False

    def __init__(
        self, side: Side, upper: Array, is_exact: bool, inverse: Inverse | None = None
    ) -> None:
        super().__init__(side, upper, inverse)
        self.is_exact = is_exact


class RankDeficientQr(Qr):
    """`upper` is the factor in the basis of B's row space, into which M⁻¹ maps."""

    is_singular = may_stray = True

    def __init__(self, side: Side, upper: Array, is_exact: bool, row_space: RowSpace) -> None:
        space, basis, rank = side.space, row_space.basis, row_space.basis.shape[1]
        if rank == 0:
            inverse = Inverse(space.xp.zeros_like, space.xp.zeros_like)
        else:
            times, transposed_times, _ = space.invert(upper)
            inverse = Inverse(lambda v: basis @ times(v), lambda v: transposed_times(basis.T @ v))
        super().__init__(side, upper, is_exact, inverse)
        self.name, self.row_space = f"a QR factorisation, which found rank {rank}", row_space

    def project(self, z: Array) -> Array:
        return self.row_space.basis @ (self.row_space.basis.T @ z)

    def null_space_error(self, z: Array, descent: Array, alpha: Array) -> Array:
        return self.row_space.sensitivity @ z


def _with_penalty(side: Side, upper: Array, alpha: float) -> Array:
    """Return the triangular factor of `upper` stacked on ``√alpha I``."""
    space, order = side.space, upper.shape[1]
    if order == 0:
        return upper
    penalty = alpha**0.5 * space.eye(order)
    # Householder QR is accurate row by row only when the larger rows come first.
    return space.triangle([penalty, upper] if alpha > side.total else [upper, penalty])


def _factor(side: Side, reduction: Reduction, alpha: float) -> Qr:
    upper = _with_penalty(side, reduction.reduced, alpha)
    if reduction.row_space is None:
        return Qr(side, upper, reduction.trusted)
    return RankDeficientQr(side, upper, reduction.trusted, reduction.row_space)


def qr(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Qr:
    """Factor H. Above alpha 0, no bound rests on leaving out a column that is nearly dependent."""
    alpha = float(alphas[0])
    if alpha == 0 or side.memo(pivoted_qr).rank_is_exact:
        return _factor(side, side.memo(at_numerical_rank), alpha)
    whole = _factor(side, side.memo(at_exact_rank), alpha)
    # QR's errors go by the centred columns.
    if ROUNDOFF * whole.scaled_condition(side.diagonal) < EXACT_FACTOR_ERROR:
        return whole
    # Even with alpha, those directions hold nothing but rounding errors.
    return _factor(side, side.memo(at_numerical_rank)._replace(trusted=False), alpha)
