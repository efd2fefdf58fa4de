"""A sparse factorisation of H on the host, by LAPACK where it can be, and else by SuperLU.

A few dense rows or columns of B would fill the factor, and centring would too. They form a
dense *border* instead, which is eliminated last. With ``G = S + L diag(signs) Lᵀ``:

    [ S + alpha I       L       ] [z]   [descent]
    [      Lᵀ      -diag(signs) ] [y] = [   0   ]
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.cpu.space import CpuSpace
from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host
from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.memory import host_memory
from rcgls_backends.interface.operator import Sparse

from .._problems.least_squares import GramSide
from .._problems.side import Side
from .base import EXACT_FACTOR_ERROR, Preconditioner, regularising_shift, shifts_for_rounding
from .ordering import Ordering, best_ordering

#: The most dense rows, and the most dense columns, in the border.
_BORDER = 128
#: A line is dense if it is this many times the mean length, and longer than a grid's band.
_LONG_LINE = 10
#: A shift of at most this share of the smallest eigenvalue leaves a factor as good as exact.
_HARMLESS_SHIFT = 0.2
#: Shares of the diagonal, from the size of one rounding error to that of a long sum's.
_NUDGES = (1e-15, 1e-13)
#: The diagonal entry of an empty column, whose coefficient must not move.
_HELD_STILL = 1e200
Solve = Callable[[Host], Host]


def budget() -> float:
    """Return the most bytes that a factor may take: a quarter of the memory, and 4 GiB at most."""
    return min(2.0**32, host_memory() / 4)


class Structure(NamedTuple):
    """G, split into a sparse core in its best order and a border."""

    core: Any
    ordering: Ordering
    #: The coordinates of the core and of the border.
    inner: Host
    outer: Host
    #: Each coordinate's place in those two, one after the other.
    places: Host
    #: The bordered matrix's last columns: their rows in the core, and the rest.
    edge: Host
    corner: Host


def _outliers(lengths: Host, size: int) -> Host:
    """Return the few lines that are far longer than the rest."""
    long = np.flatnonzero(lengths > max(_LONG_LINE * lengths.mean(), 2 * size**0.5))
    return long[np.argsort(-lengths[long])[:_BORDER]]


def fewest_products(side: Side) -> float:
    """Return a lower bound, which needs no pass, on the products that forming S takes."""
    entries = float(side.matrix.entries)
    # Rows of equal length would take the fewest.
    return entries**2 / side.rows if isinstance(side, GramSide) else entries


def survey(side: Side) -> tuple[float, float]:
    """Return the products that forming S takes and, from a few lines, about its half-bandwidth."""
    assert isinstance(side.matrix, Sparse)
    products = float(side.matrix.entries)
    if isinstance(side, GramSide):
        lengths = side.matrix.row_lengths().astype(float)
        lengths[_outliers(lengths, side.size)] = 0
        products = float(np.einsum("i,i", lengths, lengths))
    return products, side.size * side.matrix.relative_bandwidth()


def _split(side: Side) -> tuple[Any, Host, Host]:
    """Return S, L and the signs."""
    assert isinstance(side.matrix, Sparse)
    space, view, B = side.space, side.B.view, side.matrix.to_scipy().tocsr()
    if view.row_scale is not None or view.column_scale is not None:
        B = B.copy()
        if view.row_scale is not None:
            B.data *= np.repeat(space.to_host(view.row_scale), np.diff(B.indptr))
        if view.column_scale is not None:
            B.data *= space.to_host(view.column_scale)[B.indices]
    if not isinstance(side, GramSide):
        return B, np.zeros((side.size, 0)), np.zeros(0)
    low_rank, signs = space.to_host(side.centring[0]), -side.centring[1]
    dense = _outliers(np.diff(B.indptr), side.size)
    if len(dense):
        low_rank = np.hstack([low_rank, B[dense].T.toarray()])
        signs = np.append(signs, np.ones(len(dense)))
        B = B[np.delete(np.arange(side.rows), dense)]
    return B.T.tocsr() @ B, low_rank, signs


def structure(side: Side) -> Structure:
    """Analyse G, for `Side.memo`."""
    from scipy.sparse import eye_array

    S, low_rank, signs = _split(side)
    if not S.diagonal().all():  # The orderings need every diagonal entry to be stored.
        S = S + np.finfo(float).smallest_normal * eye_array(side.size, format="csr")
    outer = _outliers(np.diff(S.indptr), side.size)
    inner = np.delete(np.arange(side.size), outer)
    last = np.hstack([S[outer].T.toarray(), low_rank]) if len(outer) else low_rank
    corner = np.vstack([last[outer], np.hstack([low_rank[outer].T, -np.diag(signs)])])
    core = S[inner][:, inner] if len(outer) else S
    ordering = best_ordering(core)
    inner = inner[ordering.order]
    places = np.argsort(np.concatenate([inner, outer]), kind="stable")
    return Structure(core, ordering, inner, outer, places, last[inner], corner)


def _banded(rows: Host, columns: Host, values: Host, shift: Host, width: int) -> Solve:
    from scipy.linalg import cholesky_banded, lapack

    band, lower = np.zeros((width + 1, len(shift)), order="F"), rows >= columns
    band[(rows - columns)[lower], columns[lower]] = values[lower]
    band[0] += shift
    band = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    if not width:
        return lambda v: np.asarray(v / band.T**2)
    return lambda v: np.asarray(lapack.dpbtrs(band, v, lower=True)[0])


def _by_schur_complement(whole: Any, count: int, space: CpuSpace) -> Solve:
    """Eliminate a leading diagonal block of that size, and factor the rest densely."""
    pivots, across = whole.diagonal()[:count, None], whole[count:, :count].tocsr()
    scaled = (across / pivots.T).tocsr()
    rest = whole[count:, count:].toarray() - (scaled @ across.T).toarray()
    upper, back = space.cholesky(rest, np.zeros(len(rest))), scaled.T
    if upper is None or pivots.min() <= 0:
        raise np.linalg.LinAlgError
    inverse = space.invert(upper)

    def solve(v: Host) -> Host:
        last = inverse.times(inverse.transposed_times(v[count:] - scaled @ v[:count]))
        return np.concatenate([v[:count] / pivots - back @ last, np.asarray(last)])

    return solve


def _factor_core(found: Structure, shift: Host) -> Solve:
    """Return a solver with the core in its order, plus a diagonal."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    ordering, entries = found.ordering, found.core.tocoo(copy=False)
    place = np.argsort(ordering.order)
    rows, columns = place[entries.row], place[entries.col]
    if ordering.bandwidth is not None:
        return _banded(rows, columns, entries.data, shift, ordering.bandwidth)
    whole = sparse.csc_array((entries.data + (rows == columns) * shift[rows], (rows, columns)))
    if ordering.independent:
        return _by_schur_complement(whole, ordering.independent, CpuSpace())
    factors = splu(whole, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return lambda v: np.asarray(factors.solve(v))


class SparseFactor(Preconditioner):
    """A factor of G plus the diagonal `added`. If that is one shift above alpha, pass `shift`."""

    nearly_exact = True

    def __init__(self, side: Side, added: Host, certify: bool, shift: float | None = None) -> None:
        super().__init__(side)
        found = side.memo(structure)
        self.found, self.shift, self._certify = found, shift, certify
        if found.ordering.bandwidth is None:
            self.kind, self.name = "sparse", "a sparse factorisation"
        else:
            self.kind, self.name = "banded", "a banded Cholesky factorisation"
        self.solve = solve = _factor_core(found, added[found.inner])
        if len(found.corner):
            self.solved_edge = solve(found.edge)
            schur = found.corner - found.edge.T @ self.solved_edge
            schur[np.diag_indices(len(found.outer))] += added[found.outer]
            sizes = np.sqrt(np.abs(found.corner.diagonal()) + np.abs(schur.diagonal()))
            scaled = schur / sizes / sizes[:, None]
            # M is positive definite only if the signs of L account for every negative eigenvalue.
            negative = np.count_nonzero(found.corner.diagonal()[len(found.outer) :] < 0)
            if np.count_nonzero(np.linalg.eigvalsh(scaled) < 0) > negative:
                raise np.linalg.LinAlgError
            self.inverse_schur = np.linalg.inv(scaled) / sizes / sizes[:, None]

    @cached_property
    def is_exact(self) -> bool:
        """As for a dense Cholesky factor. Only a probe can judge one with a low-rank part."""
        side, found = self.side, self.found
        has_low_rank = len(found.corner) > len(found.outer)
        if not self._certify or has_low_rank or not isinstance(side, GramSide):
            return False
        roundoffs = side.matrix.T.terms + 10 * found.ordering.entries / side.size + len(found.outer)
        if not ROUNDOFF * roundoffs * float(self.condition) ** 2 < EXACT_FACTOR_ERROR:
            return False
        return self.shift is None or self.shift * float(self.inverse_norm) < _HARMLESS_SHIFT

    def apply(self, descent: Array) -> Array:
        found, v = self.found, self.space.to_host(descent)
        z = self.solve(v.take(found.inner, axis=0))
        if len(found.corner):
            with self.space.serial_blas():
                rest = -(found.edge.T @ z)
                rest[: len(found.outer)] += v[found.outer]
                border = self.inverse_schur @ rest
                z = np.concatenate([z - self.solved_edge @ border, border[: len(found.outer)]])
        z = z.take(found.places, axis=0)
        return z if self.space.xp is np else self.space.asarray(z)


def _build(side: Side, added: Host, certify: bool, shift: float | None) -> SparseFactor | None:
    try:
        return SparseFactor(side, added, certify, shift)
    except (RuntimeError, MemoryError, np.linalg.LinAlgError):
        return None


def _nudged(side: Side, added: Host, certify: bool, shift: float | None) -> SparseFactor | None:
    """Add the least share of each column's magnitude that averts a breakdown."""
    magnitudes = side.space.to_host(side.magnitudes)
    for share in _NUDGES:
        found = _build(side, added + share * magnitudes, certify, shift)
        if found is not None:
            return found
    return None


def sparse_factor(
    side: Side, alphas: Host, certify: bool, rng: np.random.Generator
) -> Preconditioner | None:
    is_empty = side.space.to_host(side.magnitudes) + alphas[0] == 0
    return _nudged(side, np.where(is_empty, _HELD_STILL, alphas[0]), certify, None)


def nearest_sparse_factor(
    side: Side, alphas: Host, certify: bool, rng: np.random.Generator
) -> Preconditioner | None:
    """Factor H, or if rounding has made it singular, H plus the least shift that helps."""
    for shift in [np.zeros(side.size), *map(side.space.to_host, shifts_for_rounding(side))]:
        found = _build(side, alphas[0] + shift, certify, None)
        if found is not None:
            return found
    return None


def shifted_sparse_factor(
    side: Side, alphas: Host, certify: bool, rng: np.random.Generator
) -> Preconditioner | None:
    """Factor a G that may be singular, as in iterated Tikhonov regularisation."""
    shift = max(float(alphas[0]), regularising_shift(side))
    return _nudged(side, np.full(side.size, shift), certify, shift)
