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
from rcgls_backends.interface.arrays import Array, scaled, spans, to_host
from rcgls_backends.interface.operator import Operator, Partitioned
from rcgls_backends.interface.space import RowProducts
from rcgls_backends.interface.view import View

from .._problems.targets import Targets
from .classes import class_products, sums_by_class
from .data import Data

#: The most targets whose products with A are formed in one pass.
TARGET_BATCH = 2048
#: The roundings of a product besides those of its sum: in the shift, the weights and the centring.
_FURTHER_ROUNDOFFS = 8
#: The most arrays in one fused sum, since a device limits the arguments of a kernel.
_TERMS_AT_ONCE = 8


class Mean(NamedTuple):
    """A row of means, held as a sum, since a large mean has too few digits for its differences."""

    origin: Array
    offset: Array

    @property
    def value(self) -> Array:
        return self.origin + self.offset

    @property
    def remainder(self) -> Array:
        """What `value` loses in being rounded."""
        return (self.origin - self.value) + self.offset

    def minus(self, other: Mean) -> Array:
        space = space_of(self.origin)
        return space.fuse(_difference)(space.xp, *self, *other)

    def moved(self, step: Array) -> Mean:
        space = space_of(self.origin)
        return Mean(*space.fuse(_moved)(space.xp, *self, step))


def _difference(
    xp: Any, origin: Array, offset: Array, other_origin: Array, other_offset: Array
) -> Array:
    return (origin - other_origin) + (offset - other_offset)


def _moved(xp: Any, origin: Array, offset: Array, step: Array) -> tuple[Array, Array]:
    offset = offset + step
    moved = origin + offset
    return moved, (origin - moved) + offset


def _plus_square(xp: Any, total: Array, weight: float, x: Array) -> Array:
    return total + weight * x * x


def _add_into(xp: Any, total: Array, *terms: Array) -> Array:
    for term in terms:
        total += term
    return total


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

    def of_targets(self, span: slice) -> Moments:
        """Return the moments with only those targets."""
        return replace(
            self,
            target_mean=Mean(self.target_mean.origin[span], self.target_mean.offset[span]),
            cross=self.cross[:, span],
            squares=self.squares[span],
            target_magnitudes=self.target_magnitudes[span],
        )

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
        plus_square = partial(space.fuse(_plus_square), space.xp)
        gram, magnitudes = self.gram, self.magnitudes
        if gram is not None:
            gram = space.add_outer(gram, weight * x, x)
            magnitudes = plus_square(magnitudes, added, x)
        return Moments(
            self.weight,
            self.mean,
            self.target_mean,
            gram,
            space.add_outer(self.cross, weight * x, y),
            plus_square(self.squares, weight, y),
            magnitudes,
            plus_square(self.target_magnitudes, added, y),
            self.roundoffs,
        )


def merged(parts: Sequence[Moments]) -> Moments:
    """Return the moments of all the parts' rows: the parts' own, plus those of their means."""
    heaviest = max(parts, key=lambda part: part.weight)
    parts = [part for part in parts if part.weight > 0]
    if len(parts) <= 1:
        return heaviest
    space = space_of(heaviest.cross)
    xp, weight = space.xp, sum(part.weight for part in parts)
    weights = space.asarray([part.weight for part in parts])[:, None]

    def about_their_mean(means: list[Mean], anchor: Mean) -> tuple[Mean, Array]:
        """Return the mean of the means, and their weighted differences from it, a row for each."""
        steps = Mean(*(xp.stack(rows) for rows in zip(*means, strict=True))).minus(anchor)
        step = xp.sum(weights * steps, axis=0) / weight
        return anchor.moved(step), xp.sqrt(weights) * (steps - step)

    def total(name: str, between: Array) -> Array:
        for span in spans(len(parts), _TERMS_AT_ONCE):
            terms = (getattr(part, name) for part in parts[span])
            between = space.fuse(_add_into)(xp, between, *terms)
        return between

    mean, X = about_their_mean([part.mean for part in parts], heaviest.mean)
    target_mean, Y = about_their_mean([part.target_mean for part in parts], heaviest.target_mean)
    has_gram = all(part.gram is not None for part in parts)
    return Moments(
        weight,
        mean,
        target_mean,
        total("gram", space.syrk(X)) if has_gram else None,
        total("cross", space.matmul(X.T, Y)),
        total("squares", space.dot(Y, Y)),
        total("magnitudes", space.dot(X, X)) if has_gram else None,
        total("target_magnitudes", space.dot(Y, Y)),
        max(part.roundoffs for part in parts) + 2 * len(parts),
    )


def moments_of(data: Data, dtype: Any, with_gram: bool = True) -> Moments:
    """Pass over the data, once for each batch of targets.

    Products are formed in `dtype`; all else is in float64.
    """
    matrix, space = data.matrix, data.space
    if data.targets.count > TARGET_BATCH:
        first, *rest = (data.of_targets(span) for span in spans(data.targets.count, TARGET_BATCH))
        parts = [moments_of(some, dtype, with_gram=False) for some in rest]
        return _side_by_side([moments_of(first, dtype, with_gram), *parts])
    data.work.epochs += 1.0
    if matrix.rates.partitions:
        assert isinstance(matrix, Partitioned)
        task = partial(_moments_of_partition, with_gram=with_gram)
        found: Moments = matrix.reduce_rows(task, merged, data.targets.array, data.weights)
        return found
    sums = _dense_sums(data, dtype, with_gram) if data.is_dense else _sparse_sums(data, with_gram)

    weight = data.weight or 1.0
    offset = space.cast(sums.sums, space.dtype) / weight
    target_offset = space.cast(sums.target_sums, space.dtype) / weight
    origin = space.zeros(matrix.shape[1]) if data.origin is None else data.origin
    target_origin = data.target_origin
    if target_origin is None:
        target_origin = space.zeros(data.targets.count)
    squares = space.cast(sums.squares, space.dtype)
    about_origin = Moments(
        data.weight,
        Mean(origin, offset),
        Mean(target_origin, target_offset),
        sums.gram,
        sums.cross,
        squares,
        space.diagonal(sums.gram) if with_gram else None,
        squares,
        float(sums.additions + _FURTHER_ROUNDOFFS),
    )
    return about_origin._plus_row(-weight, offset, target_offset)


def _side_by_side(parts: list[Moments]) -> Moments:
    """Join the moments of the same rows with different targets. The first has the Gram matrix."""
    xp = space_of(parts[0].cross).xp
    means = zip(*(part.target_mean for part in parts), strict=True)
    return replace(
        parts[0],
        target_mean=Mean(*(xp.concat(arrays) for arrays in means)),
        cross=xp.concat([part.cross for part in parts], axis=1),
        squares=xp.concat([part.squares for part in parts]),
        target_magnitudes=xp.concat([part.target_magnitudes for part in parts]),
        roundoffs=max(part.roundoffs for part in parts),
    )


def _dense_sums(data: Data, dtype: Any, with_gram: bool) -> RowProducts:
    space, (rows, size) = data.space, data.matrix.shape
    origins, roots = (data.origin, data.target_origin), data.roots
    products = partial(class_products, space) if sums_by_class(data, dtype) else space.row_products

    def sums_of(span: slice) -> RowProducts:
        X, Y = data.dense_rows(span), data.targets.stored_rows(span)
        scale = None if roots is None else roots[span]
        return products(X, Y, origins, scale, dtype, with_gram)

    def total_of(share: Sequence[slice]) -> RowProducts:
        return reduce(RowProducts.plus, map(sums_of, share))

    shares = space.share_rows(rows, size, space.product_height(size, data.targets.count, dtype))
    return reduce(RowProducts.plus, space.map(total_of, shares))


def _sparse_sums(data: Data, with_gram: bool) -> RowProducts:
    matrix, space, roots = data.matrix, data.space, data.roots
    stored = data.targets.stored_rows(slice(0, matrix.shape[0]))
    Y = space.shifted(stored, data.target_origin, roots, space.dtype)
    ones = (space.ones(Y.shape[0]) if roots is None else roots)[:, None]
    both = matrix.T.matmul(scaled(roots, space.xp.concat([Y, ones], axis=1)))
    gram = sparse_gram(matrix, roots) if with_gram else None
    target_sums, squares = space.transposed_product(ones, Y)[0, :], space.dot(Y, Y)
    return RowProducts(gram, both[:, :-1], both[:, -1], target_sums, squares, matrix.T.terms)


def sparse_gram(matrix: Operator, scale: Array | None) -> Array:
    """Return the whole Gram matrix of a sparse matrix's scaled rows."""
    return matrix.space.symmetric(View(matrix, scale).gram(matrix.space.dtype))


def _moments_of_partition(matrix: Operator, targets: Any, weights: Any, with_gram: bool) -> Moments:
    """Run on a worker, whose targets and weights arrive on the host."""
    space = matrix.space
    weights = None if weights is None else space.asarray(weights)
    data = Data(matrix, Targets(np.asarray(targets), space), weights)
    return moments_of(data, space.dtype, with_gram).converted(to_host)
