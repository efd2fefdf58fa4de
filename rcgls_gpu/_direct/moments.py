"""The weighted means and centred products of a set of rows, which determine a ridge fit.

Two sets merge without cancellation, by the update of Chan, Golub and LeVeque (1979). So a fit is
one pass over blocks of rows, and a fold's training set is the merge of the other folds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.dispatch import space_of
from rcgls_backends.interface.arrays import Array, spans, to_host
from rcgls_backends.interface.operator import Operator, Partitioned, SparseGram
from rcgls_backends.interface.view import View

from .._problems.targets import Targets
from .data import Data

#: The roundings of a product besides those of its sum: in the shift, the weights and the centring.
_FURTHER_ROUNDOFFS = 8
#: Blocks are at least this many times as tall as they are wide, up to `_TALL` rows, so that adding
#: up their Gram matrices costs little beside forming them.
_ASPECT, _TALL = 8, 4096


class Mean(NamedTuple):
    """A row of means, held as a sum, since a large mean has too few digits for its differences."""

    origin: Array
    offset: Array

    @property
    def value(self) -> Array:
        return self.origin + self.offset

    def minus(self, other: Mean) -> Array:
        return (self.origin - other.origin) + (self.offset - other.offset)

    def moved(self, step: Array) -> Mean:
        offset = self.offset + step
        origin = self.origin + offset
        return Mean(origin, (self.origin - origin) + offset)


@dataclass(frozen=True)
class Moments:
    """With X and Y centred and W the weights: ``XᵀWX``, ``XᵀWY`` and the diagonal of ``YᵀWY``.

    The rounding error of the entry for two columns is at most `roundoffs` unit roundoffs of the
    geometric mean of their magnitudes. A magnitude is the sum of the squares that were added up,
    which exceeds the centred sum by whatever cancelled.
    """

    weight: float
    mean: Mean
    target_mean: Mean
    #: It is None, and so are the `magnitudes`, if only the targets' moments were asked for.
    gram: Any
    cross: Array
    squares: Array
    magnitudes: Any
    target_magnitudes: Array
    roundoffs: float

    def merge(self, other: Moments) -> Moments:
        """Return the moments of both sets of rows."""
        if other.weight > self.weight:
            return other.merge(self)
        if other.weight == 0:
            return self
        weight = self.weight + other.weight
        share = other.weight / weight
        step, target_step = other.mean.minus(self.mean), other.target_mean.minus(self.target_mean)
        has_gram = self.gram is not None and other.gram is not None
        within = Moments(
            weight,
            self.mean.moved(share * step),
            self.target_mean.moved(share * target_step),
            self.gram + other.gram if has_gram else None,
            self.cross + other.cross,
            self.squares + other.squares,
            self.magnitudes + other.magnitudes if has_gram else None,
            self.target_magnitudes + other.target_magnitudes,
            max(self.roundoffs, other.roundoffs) + 2,
        )
        return within._plus_row(self.weight * share, step, target_step)

    def uncentred(self) -> Moments:
        """Return the moments about zero, which a fit without an intercept needs."""
        xp = space_of(self.cross).xp
        zero, target_zero = xp.zeros_like(self.mean.origin), xp.zeros_like(self.squares)
        about_zero = replace(
            self,
            mean=Mean(zero, zero),
            target_mean=Mean(target_zero, target_zero),
            gram=None if self.gram is None else xp.asarray(self.gram, copy=True),
            cross=xp.asarray(self.cross, copy=True),
        )
        return about_zero._plus_row(self.weight, self.mean.value, self.target_mean.value)

    def converted(self, convert: Callable[[Any], Array]) -> Moments:
        """Return the moments with each array converted, for example to another device."""

        def field(value: Any) -> Any:
            if isinstance(value, Mean):
                return Mean(*map(convert, value))
            return value if value is None or isinstance(value, (int, float)) else convert(value)

        return Moments(**{name: field(value) for name, value in vars(self).items()})

    def _plus_row(self, weight: float, x: Array, y: Array) -> Moments:
        """Add one weighted row to the products, overwriting `gram` and `cross`.

        A negative weight takes the row away, which cancels: the magnitudes then stay as they are.
        """
        space, added = space_of(self.cross), max(weight, 0.0)
        gram, magnitudes = self.gram, self.magnitudes
        if gram is not None:
            gram = space.add_outer(gram, weight * x, x)
            magnitudes = magnitudes + added * x * x
        return Moments(
            self.weight,
            self.mean,
            self.target_mean,
            gram,
            space.add_outer(self.cross, weight * x, y),
            self.squares + weight * y * y,
            magnitudes,
            self.target_magnitudes + added * y * y,
            self.roundoffs,
        )


class _Sums(NamedTuple):
    """Products about an origin, of A's rows with themselves and with ``[targets, 1]``."""

    gram: Any
    cross: Array
    #: The weighted sums of ``[targets, 1]``, and of their squares.
    totals: Array
    squares: Array

    def plus(self, other: _Sums) -> _Sums:
        """Add in place, where the array library allows."""
        gram, cross = self.gram, self.cross
        if gram is not None:
            gram += other.gram
        cross += other.cross
        return _Sums(gram, cross, self.totals + other.totals, self.squares + other.squares)


def merged(parts: Sequence[Moments]) -> Moments:
    """Return the moments of all the parts' rows."""
    return reduce(Moments.merge, parts)


def moments_of(data: Data, dtype: Any, with_gram: bool = True) -> Moments:
    """Pass once over the data. Products are formed in `dtype`; all else is in float64."""
    matrix, space = data.matrix, data.space
    data.work.epochs += 1.0
    if isinstance(matrix, Partitioned):
        task = partial(_moments_of_partition, with_gram=with_gram)
        found: Moments = matrix.reduce_rows(task, merged, data.targets.array, data.weights)
        return found
    if data.is_dense:
        sums, roundoffs = _dense_sums(data, dtype, with_gram)
    else:
        sums, roundoffs = _sparse_sums(data, with_gram), matrix.T.terms

    # The last column holds the sums, from which the products are centred.
    weight = data.weight or 1.0
    offset = space.cast(sums.cross[:, -1], space.dtype) / weight
    target_offset = space.cast(sums.totals[:-1], space.dtype) / weight
    origin, target_origin = data.origin, data.target_origin
    squares = space.cast(sums.squares[:-1], space.dtype)
    about_origin = Moments(
        data.weight,
        Mean(space.zeros(matrix.shape[1]) if origin is None else origin, offset),
        Mean(space.zeros(data.targets.count) if target_origin is None else target_origin, target_offset),
        sums.gram,
        sums.cross[:, :-1],
        squares,
        space.diagonal(sums.gram) if with_gram else None,
        squares,
        float(roundoffs + _FURTHER_ROUNDOFFS),
    )
    return about_origin._plus_row(-weight, offset, target_offset)


def _dense_sums(data: Data, dtype: Any, with_gram: bool) -> tuple[_Sums, int]:
    """Return the sums over blocks of rows, and the most additions that any term goes through."""
    matrix, space = data.matrix, data.space
    rows, size = matrix.shape
    height = max(space.block_entries // (size + data.targets.count), min(_ASPECT * size, _TALL))
    blocks = spans(rows, height)
    origin, target_origin, roots = data.origin, data.target_origin, data.roots

    def sums_of(span: slice) -> _Sums:
        scale = None if roots is None else roots[span]
        X = space.shifted(matrix.dense_rows(span), origin, scale, dtype)  # type: ignore[attr-defined]
        Z, ones = _targets_and_ones(data.targets.stored_rows(span), target_origin, scale, dtype, data)
        gram = space.syrk(X) if with_gram else None
        return _Sums(gram, space.matmul(X.T, Z), space.matmul(ones.T, Z)[0, :], space.dot(Z, Z))

    def total_of(share: Sequence[slice]) -> _Sums:
        return reduce(_Sums.plus, map(sums_of, share))

    totals = space.map(total_of, space.shares(blocks, size))
    return reduce(_Sums.plus, totals), min(height, rows) + len(blocks)


def _sparse_sums(data: Data, with_gram: bool) -> _Sums:
    matrix, space, roots = data.matrix, data.space, data.roots
    stored = data.targets.stored_rows(slice(0, matrix.shape[0]))
    Z, ones = _targets_and_ones(stored, data.target_origin, roots, space.dtype, data)
    cross = matrix.T.matmul(Z if roots is None else ones * Z)
    gram = sparse_gram(matrix, roots) if with_gram else None
    return _Sums(gram, cross, space.transposed_product(ones, Z)[0, :], space.dot(Z, Z))


def sparse_gram(matrix: Operator, scale: Array | None) -> Array:
    """Return the whole Gram matrix of a sparse matrix's scaled rows."""
    assert isinstance(matrix, SparseGram)
    return matrix.space.symmetric(View(matrix, scale).gram(matrix.space.dtype))


def _targets_and_ones(
    targets: Array, origin: Array | None, scale: Array | None, dtype: Any, data: Data
) -> tuple[Array, Array]:
    """Return the weighted rows of ``[targets - origin, 1]``, and their last column."""
    space = data.space
    ones = space.cast(space.ones(targets.shape[0]) if scale is None else scale, dtype)[:, None]
    return space.xp.concat([space.shifted(targets, origin, scale, dtype), ones], axis=1), ones


def _moments_of_partition(matrix: Operator, targets: Any, weights: Any, with_gram: bool) -> Moments:
    """Run on a worker, whose targets and weights arrive on the host."""
    space = matrix.space
    weights = None if weights is None else space.asarray(weights)
    data = Data(matrix, Targets(np.asarray(targets), space), weights)
    return moments_of(data, space.dtype, with_gram).converted(to_host)
