"""A rank-revealing QR factorisation of B: the slowest preconditioner, and the surest."""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Host
from rcgls_backends.interface.space import Inverse

from .._problems.side import Side
from .cholesky import Triangular
from .rank import reduce


def qr(side: Side, alphas: Host, tol: float, rng: np.random.Generator) -> Triangular:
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
    name = "a QR factorisation"
    if row_space is not None:
        (times, transposed_times, _), basis = inverse, row_space.basis
        inverse = Inverse(lambda v: basis @ times(v), lambda v: transposed_times(basis.T @ v))
        name += f", which found rank {rank}"
    if not rank:
        inverse = Inverse(lambda v: 0.0 * v, lambda v: 0.0 * v)
    found = Triangular(side, name, upper, inverse)
    found.lowest, found.nearly_exact, found.row_space = 0.5 * trusted, True, row_space
    return found
