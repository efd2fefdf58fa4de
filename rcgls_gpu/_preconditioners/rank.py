"""The numerical rank and row space of B, on which the minimum-norm solution depends.

Rank is judged after each column is scaled to unit size, so that a badly scaled matrix is
not mistaken for a deficient one. The row space is that of the unscaled matrix.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host

from .._problems.side import Side

_EPS, _GAP = 2 * ROUNDOFF, 1e-7


class RowSpace(NamedTuple):
    """B's row space, where that is not the whole space."""

    #: An orthonormal basis.
    basis: Array
    #: Times z, how far rounding errors in the basis may have moved z.
    sensitivity: Array


class Reduction(NamedTuple):
    """``B basis = Q reduced`` for some orthonormal Q, with `reduced` of full column rank."""

    reduced: Array
    #: None where the basis is the identity.
    row_space: RowSpace | None = None
    #: False if rounding errors, or rows of very different sizes, may hide part of the rank.
    trusted: bool = True


def reduce(side: Side) -> Reduction:
    """Factor B. The array API has no pivoted QR, so the small R visits the host for it."""
    from scipy.linalg import qr, solve_triangular

    space, size = side.space, side.size
    triangle = space.to_host(side.B.triangle())
    leading = triangle.shape[1] - size
    upper = triangle[leading * (side.name == "primal") :, leading:]
    # An operator's magnitudes are only estimates.
    norms = np.sqrt(space.to_host(side.magnitudes)) * side.has_columns
    norms = np.where(norms > 0, norms, np.abs(triangle[:, leading:]).max(axis=0))
    norms = np.where(norms > 0, norms, 1.0)
    cutoff = 4 * _EPS * (size**0.5 + min(side.rows, 10_000) ** 0.5)
    # Near ties go to the larger column, so that undoing the scaling shrinks the errors in `mix`.
    logs = np.log10(norms / norms.max())
    favour = 10 ** (logs / max(-logs.min(), 1.0))
    scaled = np.vstack([upper, np.zeros(size)]) / norms
    pivoted, order = qr(scaled * favour, mode="r", pivoting=True)
    pivoted /= favour[order]
    pivots = np.abs(pivoted.diagonal())
    rank = 1 + int(np.flatnonzero(pivots > cutoff).max(initial=-1))
    if rank == size:
        return Reduction(space.asarray(upper))
    if rank == 0:
        return Reduction(space.zeros(1, 0), RowSpace(space.zeros(size, 0), space.zeros(1, size)))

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
    sensitivity = np.zeros((size - rank, size))
    sensitivity[:, free] = (_EPS * noise * (mix != 0) * units).T
    null: Host = np.zeros((size, 1))
    null[bound] = rng.standard_normal((size - rank, 1))
    null[free] = -mix @ null[bound]
    # Pivots that fall steadily through the cutoff, as a polynomial's do, mark no true rank.
    vector, scale = space.asarray(null), space.asarray(1 / norms)
    trusted = pivots[:rank].min() > _GAP and is_null(side, vector, scale, is_formed=True)
    reduced = (pivoted[:rank] * norms[order]) @ span
    row_space = RowSpace(space.asarray(basis), space.asarray(sensitivity))
    return Reduction(space.asarray(reduced), row_space, trusted)


def is_null(side: Side, vector: Array, scale: Array, is_formed: bool = False) -> bool:
    """Tell whether ``B diag(scale)`` annuls a vector in every row, and not just the largest.

    An operator's rows are looked at only if it has been formed.
    """
    space, xp, shift = side.space, side.space.xp, side.B.view.shift
    allowed = (2e3 * side.matrix.roundoff) ** 2 * side.size * space.dot(vector, vector)[0]
    image = side.matvec(scale[:, None] * vector)[:, 0]
    is_small = bool(xp.sum(image**2) <= allowed)
    if not (is_small and (side.has_columns or is_formed)):
        return is_small
    if side.has_columns:
        squares = side.B.T.column_squares(scale**2)
    else:
        squares = side.B.uncentred.dense_rows(slice(0, side.rows), space.dtype) ** 2 @ scale**2
    if shift is not None:
        u, v = shift[0], scale[:, None] * shift[1]
        squares = squares + xp.sum(u**2 * space.dot(v, v), axis=1)
    return bool(xp.all(image**2 <= allowed * squares))
