"""A rank-revealing QR factorisation of B: the slowest preconditioner, and the surest."""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.space import Inverse

from .._problems.side import Side
from .cholesky import Triangular
from .rank import RowSpace, reduce

_NAME = "a QR factorisation"


class RankDeficient(Triangular):
    is_singular = True

    def __init__(self, side: Side, upper: Array, inverse: Inverse, row_space: RowSpace) -> None:
        (times, transposed_times, _), basis = inverse, row_space.basis
        inverse = Inverse(lambda v: basis @ times(v), lambda v: transposed_times(basis.T @ v))
        if not basis.shape[1]:
            inverse = Inverse(lambda v: 0.0 * v, lambda v: 0.0 * v)
        super().__init__(side, f"{_NAME}, which found rank {basis.shape[1]}", upper, inverse)
        self.row_space = row_space

    def project(self, z: Array) -> Array:
        return self.row_space.basis @ (self.row_space.basis.T @ z)

    def null_space_error(self, z: Array) -> Array:
        return self.row_space.sensitivity @ z


def qr(side: Side, alphas: Host, certify: bool, rng: np.random.Generator) -> Triangular:
    """Return M, whose inverse maps into B's row space."""
    space, alpha = side.space, float(alphas[0])
    reduced, row_space, trusted = side.memo(reduce)
    rank = reduced.shape[1]
    upper, inverse = reduced, Inverse(lambda v: v, lambda v: v)
    if rank:
        ridge = alpha**0.5 * space.eye(rank)
        # Householder QR is accurate row by row only when the larger rows come first.
        upper = space.triangle([ridge, reduced] if alpha > side.total else [reduced, ridge])
        inverse = space.invert(upper)
    found = Triangular(side, _NAME, upper, inverse)
    if row_space is not None:
        found = RankDeficient(side, upper, inverse, row_space)
    found.lowest, found.nearly_exact = 0.5 * trusted, True
    return found
