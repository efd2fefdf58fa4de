"""The numerical rank and row space of B, on which the minimum-norm solution depends.

Rank is judged after each column is scaled to unit size, so that a badly scaled matrix is
not mistaken for a deficient one. The row space is that of the unscaled matrix.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgls_backends.protocol import Array, Host

from ._problem import Side


class RowSpace(NamedTuple):
    """``B basis = Q reduced`` for some orthonormal Q, with `reduced` of full column rank."""

    reduced: Array
    #: An orthonormal basis of the row space, or None where that is the whole space.
    basis: Array | None = None
    #: Times z, how far rounding errors in the basis may have moved z.
    wobble: Array | None = None
    #: False if rows of very different sizes may have hidden part of the rank.
    trusted: bool = True


def row_space(side: Side) -> RowSpace:
    """Factor B. The array API has no pivoted QR, so the small R visits the host for it."""
    from scipy.linalg import qr, solve_triangular

    space, size = side.space, side.size
    triangle = side.view.triangle()
    if side.view.shift is not None and side.name == "primal":
        upper = space.to_host(triangle)[1:, 1:]
    else:
        upper = space.to_host(triangle)[:, -size:]
    norms = np.sqrt(space.to_host(side.magnitudes))
    norms = np.where(norms > 0, norms, np.maximum(np.abs(upper).max(axis=0, initial=0), 0))
    norms = np.where(norms > 0, norms, 1.0)
    cutoff = 4 * space.eps * (size**0.5 + side.rows**0.5)
    pivoted, order = qr(np.vstack([upper, np.zeros(size)]) / norms, mode="r", pivoting=True)
    pivots = np.abs(pivoted.diagonal())
    rank = int(np.count_nonzero(pivots > cutoff))
    if rank == size:
        return RowSpace(space.asarray(upper))
    if rank == 0:
        return RowSpace(space.zeros(1, 0), space.zeros(size, 0))

    # Each dependent column is a combination of the independent ones. Coefficients at the
    # level of rounding errors are zeros, which undoing the scaling would blow up.
    free, bound = order[:rank], order[rank:]
    mix = solve_triangular(pivoted[:rank, :rank], pivoted[:rank, rank:])
    mix[np.abs(mix) < 10 * cutoff] = 0.0
    units = norms[bound] / norms[free, None]
    span = np.linalg.qr(np.vstack([np.eye(rank), (mix * units).T]))[0]
    basis = span[np.argsort(order)]

    rng = np.random.default_rng(0)
    noise = solve_triangular(pivoted[:rank, :rank], rng.standard_normal(mix.shape))
    wobble = np.zeros((size - rank, size))
    wobble[:, free] = (space.eps * noise * (mix != 0) * units).T
    null: Host = np.zeros((size, 1))
    null[bound] = rng.standard_normal((size - rank, 1))
    null[free] = -mix @ null[bound]
    trusted = is_null(side, space.asarray(null), space.asarray(1 / norms))
    reduced = (pivoted[:rank] * norms[order]) @ span
    return RowSpace(space.asarray(reduced), space.asarray(basis), space.asarray(wobble), trusted)


def is_null(side: Side, vector: Array, scale: Array) -> bool:
    """Tell whether ``B diag(scale)`` annuls a vector in every row, and not just the largest."""
    space, xp, view = side.space, side.space.xp, side.view
    side.data.epochs += 1.0
    image = view.matmul(scale[:, None] * vector)[:, 0]
    weights = scale**2 if view.column_scale is None else (scale * view.column_scale) ** 2
    squares = side.matrix.T.column_squares(weights)
    if view.row_scale is not None:
        squares = squares * view.row_scale**2
    if view.shift is not None:
        u, v = view.shift
        squares = squares + u[:, 0] ** 2 * xp.sum((scale * v[:, 0]) ** 2)
    return bool(xp.all(image**2 <= space.eps * squares * space.dot(vector, vector)))
