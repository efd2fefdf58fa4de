"""A fitted banded model, which predicts from dual coefficients without forming all the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from rcgls_backends.array_api.matrix import is_run
from rcgls_backends.dispatch import as_matrix, is_host, store_in
from rcgls_backends.interface.arrays import Array, Host, is_sparse, spans
from rcgls_backends.interface.operator import Operator, Rows, Sparse, columns_of
from rcgls_backends.interface.space import Space

from .._problems.inputs import numeric_array, to_space
from ._arrays import to_host
from ._prediction import NonFiniteError

#: The entries of a temporary block of coefficients, of columns or of the rows' products.
_BLOCK_ENTRIES = 1 << 22
#: A product with fewer targets than this would be limited by reading the matrix.
_LEAST_TARGETS = 64


@dataclass
class BandedModel:
    """Each target has coefficients or dual ones, in float64. Pickles name this class."""

    #: The number of each column's band.
    bands: Host
    #: The weight of each band, with a column for each target.
    weights: Host
    #: The weighted means of the training columns, or zeros without an intercept.
    means: Host
    #: The targets that have coefficients, and those as columns.
    primal_targets: Host
    primal: Any
    #: The other targets, their dual coefficients, and the training rows that those multiply.
    dual_targets: Host
    dual: Any
    X: Any

    def coefficients(self, space: Space, dtype: Any) -> Array:
        """Return the coefficients, with a row for each target."""
        count, columns, whole = self.weights.shape[1], np.arange(len(self.bands)), None

        def spread(values: Host) -> Array:
            """Give each column its band's row of the values."""
            return space.take(space.asarray(values), self.bands)

        if self.primal is not None:
            x = to_space(self.primal, space) * spread(self.weights[:, self.primal_targets] > 0)
            whole = space.put(whole, self.primal_targets, space.cast(x, dtype), count)
        if self.dual is not None:
            known, dual = self._training_rows(space), to_space(self.dual, space)
            for span, x in self._transposed_products(known, columns, dual):
                targets = self.dual_targets[span]
                x = x * spread(self.weights[:, targets])
                whole = space.put(whole, targets, space.cast(x, dtype), count)
        assert whole is not None
        return cast(Array, whole.T)

    def levels(self, space: Space) -> Array:
        """Return each band's prediction at the training mean, a row for each band."""
        zero = store_in(space, np.zeros((1, len(self.bands))))
        return cast(Array, -space.xp.concat(list(self.about_means(zero))))

    def about_means(self, new: Operator) -> Iterator[Array]:
        """Yield each band's predictions for the new rows, less those at the training mean."""
        space, count = new.space, self.weights.shape[1]
        primal = None if self.primal is None else to_space(self.primal, space)
        dual = None if self.dual is None else to_space(self.dual, space)
        known = None if dual is None else self._training_rows(space)
        for band, weights in enumerate(self.weights):
            columns, parts = np.flatnonzero(self.bands == band), []
            if primal is not None:
                x = space.take(primal, columns) * space.asarray(weights[self.primal_targets] > 0)
                product = self._times(columns_of(new).columns(columns), columns, x)
                parts.append((self.primal_targets, product))
            if dual is not None and known is not None:
                product = self._through_dual(new, known, columns, dual)
                product *= space.asarray(weights[self.dual_targets])
                parts.append((self.dual_targets, product))
            if len(parts) == 2:
                product = space.put(space.put(None, *parts[0], count), *parts[1], count)
            # A non-finite entry reaches all of its row's predictions, so one target tells.
            if not bool(space.xp.all(space.xp.isfinite(product[:, 0]))):
                raise NonFiniteError
            yield product

    def _training_rows(self, space: Space) -> Operator:
        X = numeric_array("X", self.X)
        is_here = space.xp is np if is_host(X) else space.holds(X.data if is_sparse(X) else X)
        return as_matrix(X) if is_here else store_in(space, to_host(X))

    def _times(self, band: Operator, columns: Host, x: Array) -> Array:
        """Return a band of the new rows, less the training means, times coefficients."""
        space = band.space
        return band.matmul(x) - space.matmul(space.asarray(self.means[None, columns]), x)

    def _through_dual(self, new: Operator, known: Operator, columns: Host, dual: Array) -> Array:
        """Return ``(new - means) (known - means)ᵀ dual`` on those columns, in the cheaper order."""
        space, (rows, count), new_rows = new.space, dual.shape, new.shape[0]
        by_coefficients = len(columns) * count * (rows + new_rows)
        by_products = new_rows * rows * (len(columns) + count)
        if _is_dense(new) and _is_dense(known) and by_products < by_coefficients:
            parts = [
                space.matmul(self._row_products(new, span, known, columns), dual)
                for span in spans(new_rows, max(rows, _BLOCK_ENTRIES // rows))
            ]
            return parts[0] if len(parts) == 1 else space.xp.concat(parts)
        band = columns_of(new).columns(columns)
        blocks = self._transposed_products(known, columns, dual)
        parts = [self._times(band, columns, x) for _, x in blocks]
        return parts[0] if len(parts) == 1 else space.xp.concat(parts, axis=1)

    def _transposed_products(
        self, known: Operator, columns: Host, dual: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Yield ``(known - means)ᵀ dual`` on those columns, for a few targets at a time."""
        space, (rows, count) = known.space, dual.shape
        batches = spans(count, max(_LEAST_TARGETS, _BLOCK_ENTRIES // len(columns)))
        if not _is_dense(known):
            # With an intercept the dual coefficients add up to zero, so no shift is needed.
            band = columns_of(known).columns(columns)
            yield from ((batch, band.T.matmul(dual[:, batch])) for batch in batches)
            return
        for batch in batches:
            blocks = self._centred(known, slice(0, rows), columns, rows)
            yield batch, space.xp.concat([space.matmul(b.T, dual[:, batch]) for b in blocks])

    def _row_products(self, new: Operator, rows: slice, known: Operator, columns: Host) -> Array:
        """Return ``(new - means) (known - means)ᵀ`` on those columns, for some of the new rows."""
        space, total = new.space, new.space.zeros(rows.stop - rows.start, known.shape[0])
        left = self._centred(new, rows, columns, max(total.shape))
        right = self._centred(known, slice(0, known.shape[0]), columns, max(total.shape))
        for a, b in zip(left, right, strict=True):
            total += space.matmul(a, b.T)
        return total

    def _centred(
        self, matrix: Operator, rows: slice, columns: Host, height: int
    ) -> Iterator[Array]:
        """Yield dense rows less the means, in blocks of columns that suit that many rows."""
        space, dense = matrix.space, cast(Rows, matrix).dense_rows(rows)
        for span in spans(len(columns), max(1, _BLOCK_ENTRIES // height)):
            some = columns[span]
            if is_run(some):
                block = dense[:, int(some[0]) : int(some[-1]) + 1]
            else:
                block = space.take(dense, some, axis=1)
            yield space.shifted(block, space.asarray(self.means[some]), None, space.dtype)


def _is_dense(matrix: Operator) -> bool:
    return isinstance(matrix, Rows) and not isinstance(matrix, Sparse)
