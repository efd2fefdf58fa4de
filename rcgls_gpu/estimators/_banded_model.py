"""A fitted banded model, which predicts from dual coefficients without forming all the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcgls_backends.dispatch import as_matrix, is_host, store_in
from rcgls_backends.interface.arrays import Array, Host, is_sparse, spans
from rcgls_backends.interface.operator import Operator, Rows, Sparse, columns_of
from rcgls_backends.interface.space import Space

from .._problems.inputs import numeric_array, to_space
from ._arrays import to_host
from ._prediction import NonFiniteError

#: The entries of a temporary block of coefficients, of columns or of the rows' products.
_BLOCK_ENTRIES = 1 << 22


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
        (_, count), size = self.weights.shape, len(self.bands)
        whole = None
        for targets, x in self._coefficient_blocks(space):
            x = space.cast(x, dtype)
            whole = x if len(targets) == count else space.put(whole, targets, x, count)
        assert whole is not None and whole.shape[0] == size
        return whole.T

    def levels(self, space: Space) -> Array:
        """Return each band's prediction at the training mean, a row for each band."""
        zero = store_in(space, np.zeros((1, len(self.bands))))
        return -space.xp.concat(list(self.about_means(zero)))

    def about_means(self, new: Operator) -> Iterator[Array]:
        """Yield each band's predictions for the new rows, less those at the training mean."""
        space, count = new.space, self.weights.shape[1]
        primal = None if self.primal is None else to_space(self.primal, space)
        dual = None if self.dual is None else to_space(self.dual, space)
        known = None if dual is None else self._training_rows(space)
        for band, weights in enumerate(self.weights):
            columns, parts = np.flatnonzero(self.bands == band), []
            if primal is not None:
                product = self._times(
                    columns_of(new).columns(columns), columns, space.take(primal, columns)
                )
                parts.append(
                    (self.primal_targets, product * space.asarray(weights[self.primal_targets] > 0))
                )
            if dual is not None and known is not None:
                product = self._through_dual(new, known, columns, dual)
                product *= space.asarray(weights[self.dual_targets])
                parts.append((self.dual_targets, product))
            if len(parts) == 2:
                product = space.put(space.put(None, *parts[0], count), *parts[1], count)
            else:
                product = parts[0][1]
            # A non-finite entry reaches all of its row's predictions, so one target tells.
            if not bool(space.xp.all(space.xp.isfinite(product[:, 0]))):
                raise NonFiniteError
            yield product

    def _training_rows(self, space: Space) -> Operator:
        X = numeric_array("X", self.X)
        is_here = space.xp is np if is_host(X) else space.holds(X.data if is_sparse(X) else X)
        return as_matrix(X) if is_here else store_in(space, to_host(X))

    def _coefficient_blocks(self, space: Space) -> Iterator[tuple[Host, Array]]:
        """Yield a few targets at a time, with their coefficients."""
        if self.primal is not None:
            is_used = self.weights[:, self.primal_targets] > 0
            yield (
                self.primal_targets,
                to_space(self.primal, space) * space.take(space.asarray(is_used), self.bands),
            )
        if self.dual is not None:
            known, dual = self._training_rows(space), to_space(self.dual, space)
            for span in spans(dual.shape[1], max(1, _BLOCK_ENTRIES // len(self.bands))):
                targets = self.dual_targets[span]
                weights = space.take(space.asarray(self.weights[:, targets]), self.bands)
                yield targets, weights * known.T.matmul(dual[:, span])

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
        # With an intercept the dual coefficients add up to zero, so the known rows need no shift.
        new, known = (columns_of(matrix).columns(columns) for matrix in (new, known))
        parts = [
            self._times(new, columns, known.T.matmul(dual[:, span]))
            for span in spans(count, max(1, _BLOCK_ENTRIES // len(columns)))
        ]
        return parts[0] if len(parts) == 1 else space.xp.concat(parts, axis=1)

    def _row_products(self, new: Any, rows: slice, known: Any, columns: Host) -> Array:
        space, count = new.space, known.shape[0]
        left, right = new.dense_rows(rows), known.dense_rows(slice(0, count))
        total = space.zeros(left.shape[0], count)
        for span in spans(len(columns), max(1, _BLOCK_ENTRIES // max(count, left.shape[0]))):
            some, means = columns[span], space.asarray(self.means[columns[span]])
            a, b = (
                space.shifted(space.take(block, some, axis=1), means, None, space.dtype)
                for block in (left, right)
            )
            total += space.matmul(a, b.T)
        return total


def _is_dense(matrix: Operator) -> bool:
    return isinstance(matrix, Rows) and not isinstance(matrix, Sparse)
