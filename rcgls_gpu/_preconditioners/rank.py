"""The numerical rank and row space of B, on which the minimum-norm solution depends.

Rank is judged after each column is scaled to unit size, so that a badly scaled matrix is
not mistaken for a deficient one. The row space is that of the unscaled matrix.

Above alpha 0, a column that is only nearly dependent still counts: x has a part of
``(Av)ᵀr / alpha`` along a unit vector v, however small Av is. So exact dependence is told apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.operator import Rows
from rcgls_backends.interface.summation import accurate_product

from .._problems.side import Side

_EPS = 2 * ROUNDOFF
#: Unless dependence is exact, a rank is believed only if every pivot that is kept exceeds this.
_GAP = 1e-7
#: QR's errors grow as the root of the rows, but no further than this, as it merges up a tree.
_MOST_ROWS = 10_000
#: A coefficient within this factor of its expected rounding error is taken for zero.
_NOISE = 10
#: The bits to which a null vector's coefficients are rounded before it is tested exactly.
_BITS = 24
#: An exact null vector leaves no more than this share of a product's terms. Rounding leaves more.
_EXACTLY = 1e-21
#: The roundoffs that `is_null` allows for each unit of a row's size.
_NULL_ROUNDOFFS = 2e3


class RowSpace(NamedTuple):
    """B's row space, where that is not the whole space."""

    #: An orthonormal basis.
    basis: Array
    #: Times z, how far rounding errors in the basis may have moved z.
    sensitivity: Array


class Reduction(NamedTuple):
    """``B basis = Q reduced`` for some orthonormal Q."""

    reduced: Array
    #: None where the basis is the identity.
    row_space: RowSpace | None = None
    #: False if rounding errors, or rows of very different sizes, may hide part of the rank.
    trusted: bool = True


class Pivoted(NamedTuple):
    """A QR factorisation of B with its columns scaled and pivoted, on the host."""

    #: R before scaling and pivoting.
    upper: Host
    #: R after both. Its column j is B's column ``order[j]`` over ``norms[order[j]]``.
    triangle: Host
    order: Host
    norms: Host
    rank: int
    #: The scaled columns beyond the rank, as combinations of those within it.
    mix: Host
    #: The expected rounding errors of `mix`, in units of the machine's epsilon.
    noise: Host
    #: For each column beyond the rank, whether its combination holds with no rounding error.
    is_exact: Host
    #: Whether that rank is certainly the true one.
    rank_is_exact: bool


def _scaling(side: Side, triangle: Host, upper: Host, cutoff: float) -> Host:
    """Return each column's size, such that `cutoff` times it bounds its rounding errors.

    QR's errors go by the centred column, and the few that the data came with by the raw one.
    """
    if side.has_columns:
        raw = np.sqrt(side.space.to_host(side.magnitudes))
    else:  # An operator's magnitudes are only estimates.
        raw = np.abs(triangle).max(axis=0)
    share = min(1.0, 2 * _EPS * side.size**0.5 / cutoff)
    if not side.has_columns or side.name == "dual":
        share = 1.0
    norms = np.maximum(np.linalg.norm(upper, axis=0), share * raw)
    return np.where(norms > 0, norms, 1.0)


def _rank(triangle: Host, cutoff: float) -> int:
    """Count the pivots that rounding errors cannot explain."""
    from scipy.linalg import solve_triangular

    pivots = np.abs(triangle.diagonal())
    rank = 1 + int(np.flatnonzero(pivots > cutoff).max(initial=-1))
    # A column that is the sum of many others gathers the errors of them all.
    while rank > 1 and pivots[:rank].min() > 0 and pivots[rank - 1] < cutoff * rank:
        mix = solve_triangular(triangle[: rank - 1, : rank - 1], triangle[: rank - 1, rank - 1])
        if pivots[rank - 1] > cutoff * np.linalg.norm(mix):
            break
        rank -= 1
    return rank


def pivoted_qr(side: Side) -> Pivoted:
    """Factor B, for `Side.memo`. The array API has no pivoted QR, so R visits the host for it."""
    from scipy.linalg import qr, solve_triangular

    size, whole = side.size, side.space.to_host(side.B.triangle())
    leading = whole.shape[1] - size  # The intercept's columns.
    upper = whole[leading:, leading:] if side.name == "primal" else whole[:, leading:]
    cutoff = 4 * _EPS * (size**0.5 + min(side.rows, _MOST_ROWS) ** 0.5)
    norms = _scaling(side, whole[:, leading:], upper, cutoff)
    # Near ties go to the larger column, so that undoing the scaling shrinks the errors in `mix`.
    logs = np.log10(norms / norms.max())
    favour = 10 ** (logs / max(-logs.min(), 1.0))
    scaled = np.vstack([upper, np.zeros(size)]) / norms
    triangle, order = qr(scaled * favour, mode="r", pivoting=True)
    triangle /= favour[order]
    rank = _rank(triangle, cutoff)
    mix = noise = np.zeros((rank, size - rank))
    if 0 < rank < size:
        mix = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        random = np.random.default_rng(0).standard_normal(mix.shape)
        noise = solve_triangular(triangle[:rank, :rank], random)
    is_exact = np.zeros(size - rank, bool)
    found = Pivoted(upper, triangle, order, norms, rank, mix, noise, is_exact, True)
    return found if rank == size else _with_exact_null_vectors(side, found, cutoff)


def _with_exact_null_vectors(side: Side, found: Pivoted, cutoff: float) -> Pivoted:
    """Round each null vector to short coefficients, and keep those that are then exact."""
    view, rank, order = side.B.view, found.rank, found.order
    centring = 0 if view.left is None else view.left.shape[1]
    most_rank = _rows_with_weight(side) - (centring if side.name == "primal" else 0)
    is_tiny = np.abs(found.mix) < _NOISE * cutoff
    has_no_room = rank >= most_rank
    if not has_no_room:
        # Coefficients at the level of rounding are zeros, which undoing the scaling would blow up.
        # With no room for a greater rank, they may as well be real, and only a test can tell.
        found = found._replace(mix=np.where(is_tiny, 0.0, found.mix), rank_is_exact=False)
    if not isinstance(side.matrix, Rows) or (has_no_room and not is_tiny.any()):
        return found

    errors = np.linalg.norm(found.noise, axis=1, keepdims=True) / (side.size - rank) ** 0.5
    mix = np.where(is_tiny | (np.abs(found.mix) < _NOISE * cutoff * errors), 0.0, found.mix)
    # The stored matrix lacks both the scaling here and the weights of B's columns.
    weights = np.ones(side.size)
    if view.column_scale is not None:
        weights = side.space.to_host(view.column_scale)
    units = (weights / found.norms)[order, None]
    vectors = np.vstack([-mix, np.eye(side.size - rank)]) * units
    if centring and side.name == "dual":
        nullity = _nullity_of_rows(side, vectors[np.argsort(order)], weights**2)
        return found._replace(rank_is_exact=has_no_room or rank + nullity + centring >= side.size)
    vectors = _shortened(vectors)
    is_exact = _annuls(side, vectors[np.argsort(order)])

    scaled = np.where(units > 0, vectors / units, 0.0)
    own = scaled[rank:].diagonal()
    mix = np.where(is_exact & (own != 0), -scaled[:rank] / own, found.mix)
    return found._replace(
        mix=mix, is_exact=is_exact, rank_is_exact=has_no_room or bool(is_exact.all())
    )


def _nullity_of_rows(side: Side, vectors: Host, weights: Host) -> int:
    """Count the exact dependences among A's rows, besides the one that centring makes.

    That one is the vector of weights, of which each of these vectors may hold a multiple.
    """
    assert side.B.view.right is not None
    live, rest = weights > 0, vectors.copy()
    groups = side.space.to_host(side.B.view.right).T != 0  # A complex problem has two.
    for group in groups:
        own = weights[group & live, None]
        rest[group & live] -= own * np.median(vectors[group & live] / own, axis=0)
    rest[np.abs(rest) < _GAP * np.abs(vectors).max(axis=0)] = 0.0
    rest = _shortened(rest[:, rest.any(axis=0)])
    exact = rest[:, ~(groups @ rest).any(axis=0) & _annuls(side, rest)] if rest.size else rest
    return int(np.count_nonzero(~live)) + (int(np.linalg.matrix_rank(exact)) if exact.size else 0)


def _rows_with_weight(side: Side) -> int:
    scale = side.B.view.row_scale
    return side.rows if scale is None else int(np.count_nonzero(side.space.to_host(scale)))


def _shortened(vectors: Host) -> Host:
    """Scale each column so that its least nonzero entry is ±1, and round it to `_BITS`."""
    least = np.where(vectors != 0, np.abs(vectors), np.inf).min(axis=0)
    mantissas, exponents = np.frexp(vectors / least)
    return np.asarray(np.ldexp(np.round(np.ldexp(mantissas, _BITS)), exponents - _BITS))


def _annuls(side: Side, vectors: Host) -> Host:
    """Tell which of these short vectors the stored matrix maps exactly to zero, or a constant."""
    space, xp, view = side.space, side.space.xp, side.B.view
    weights = np.ones(side.rows) if view.row_scale is None else space.to_host(view.row_scale)
    #: The rows of each of the intercept's columns, and their constant once one has been seen.
    groups = space.to_host(view.left).T != 0 if view.left is not None else []
    constants: dict[int, Host] = {}
    annulled, on_device = np.ones(vectors.shape[1], bool), space.asarray(vectors)
    for span in view.row_spans():
        block = side.B.stored.dense_rows(span, space.dtype)
        product = np.array(space.to_host(accurate_product(space, block, on_device)))
        allowed = _EXACTLY * space.to_host(xp.abs(block) @ xp.abs(on_device))
        counts = weights[span] > 0
        for number, group in enumerate(groups if side.name == "primal" else []):
            rows = np.flatnonzero(group[span] & counts)
            if len(rows):
                product[rows] -= constants.setdefault(number, product[rows[0]].copy())
        annulled &= (np.abs(product) <= allowed)[counts].all(axis=0)
        if not annulled.any():
            break
    return annulled


def at_numerical_rank(side: Side) -> Reduction:
    """Leave out every direction that B all but annuls. It is for `Side.memo`."""
    found, space, size = side.memo(pivoted_qr), side.space, side.size
    rank, order = found.rank, found.order
    if rank == size:
        return Reduction(space.asarray(found.upper))
    if rank == 0:
        return Reduction(space.zeros(1, 0), RowSpace(space.zeros(size, 0), space.zeros(1, size)))
    reduction = _without(side, found, np.ones(size - rank, bool), found.triangle[:rank])
    if found.is_exact.all():
        return reduction
    # Pivots that fall steadily through the cutoff, as a polynomial's do, mark no true rank.
    if np.abs(found.triangle.diagonal()[:rank]).min() <= _GAP:
        return reduction._replace(trusted=False)
    null: Host = np.zeros((size, 1))
    null[order[rank:]] = np.random.default_rng(0).standard_normal((size - rank, 1))
    null[order[:rank]] = -found.mix @ null[order[rank:]]
    trusted = is_null(side, space.asarray(null), space.asarray(1 / found.norms), is_formed=True)
    return reduction._replace(trusted=trusted)


def at_exact_rank(side: Side) -> Reduction:
    """Leave out only the directions that B is known to annul exactly. It is for `Side.memo`."""
    found = side.memo(pivoted_qr)
    if not found.is_exact.any() or found.is_exact.sum() == side.size:
        return Reduction(side.space.asarray(found.upper))
    return _without(side, found, found.is_exact, found.triangle)


def _without(side: Side, found: Pivoted, dropped: Host, triangle: Host) -> Reduction:
    """Restrict the triangle to the complement of some null vectors, chosen by a mask."""
    rank, size, norms = found.rank, side.size, found.norms[found.order]
    gone = rank + np.flatnonzero(dropped)
    kept = np.delete(np.arange(size), gone)
    units = norms[gone] / norms[:rank, None]
    mix = found.mix[:, dropped]
    spanning = np.zeros((size, len(kept)))
    spanning[: len(kept)] = np.eye(len(kept))
    spanning[len(kept) :, :rank] = (mix * units).T
    basis = np.linalg.qr(spanning)[0][np.argsort(np.concatenate([kept, gone]))]

    errors = np.where(found.is_exact[dropped], mix, found.noise[:, dropped])
    sensitivity = np.zeros((len(gone), size))
    sensitivity[:, found.order[:rank]] = np.where(mix != 0, _EPS * errors * units, 0.0).T
    space = side.space
    row_space = RowSpace(space.asarray(basis[np.argsort(found.order)]), space.asarray(sensitivity))
    return Reduction(space.asarray((triangle * norms) @ basis), row_space)


def is_null(side: Side, vector: Array, scale: Array, is_formed: bool = False) -> bool:
    """Tell whether ``B diag(scale)`` annuls a vector in every row, and not just the largest.

    An operator's rows are looked at only if it has been formed.
    """
    space, xp, shift = side.space, side.space.xp, side.B.view.shift
    roundoff = _NULL_ROUNDOFFS * side.matrix.roundoff
    allowed = roundoff**2 * side.size * space.dot(vector, vector)[0]
    product = side.matvec(scale[:, None] * vector)[:, 0]
    is_small = bool(xp.sum(product**2) <= allowed)
    if not (is_small and (side.has_columns or is_formed)):
        return is_small
    if side.has_columns:
        row_squares = side.B.T.column_squares(scale**2)
    else:
        row_squares = side.B.uncentred.dense_rows(slice(0, side.rows), space.dtype) ** 2 @ scale**2
    if shift is not None:
        u, v = shift[0], scale[:, None] * shift[1]
        row_squares = row_squares + xp.sum(u**2 * space.dot(v, v), axis=1)
    return bool(xp.all(product**2 <= allowed * row_squares))
