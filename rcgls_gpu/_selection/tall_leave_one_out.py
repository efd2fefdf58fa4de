"""Leave-one-out for a tall problem: a row's error is its residual over one less its leverage."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, Array, Host, scaled, spans
from rcgls_backends.interface.space import Space

from .._direct.bound import LARGEST_DISTORTION
from .._direct.factor import QR, Factor, factors
from .._direct.moments import block_height
from .._direct.normal import NormalEquations
from .._progress import Progress
from .predictions import TILE_BLOCKS
from .scores import ACCURACY, Tally

#: The roundoffs of a prediction that is formed in float32.
_FLOAT32_ROUNDOFFS = 4
#: With a QR factor, the roundoff times the condition number must stay below this.
_LARGEST_QR_ERROR = 1e-3
#: A tile has at least this many rows times alphas, so that a product with it is quick.
_LEAST_HEIGHT = 512
#: The most rows that are refitted one by one, because their leverage is all but 1.
_MOST_LONE_ROWS = 32


def leave_one_out(
    equations: NormalEquations,
    alphas: Host,
    tally: Tally,
    dtypes: list[Any],
    refit: Callable[[int, int], Host],
    progress: Progress,
) -> tuple[Host, Host]:
    """Fill the tally. Tell at which alphas its errors are inaccurate, and where it has any at all.

    The targets are predicted in each of `dtypes` in turn, as far as need be. `refit` returns a
    row's errors at an alpha, given the numbers of the two.
    """
    gram, (rows, size) = equations.gram, equations.data.matrix.shape
    unsettled, has_errors = np.ones(len(alphas), bool), np.zeros(len(alphas), bool)
    extra = 2.0 * rows * size**2  # Every factor takes its own pass over the rows.
    for factor, which in factors(gram, alphas, unsettled, extra, equations.qr):
        is_last = isinstance(factor, QR)
        for dtype in dtypes[-1:] if is_last else dtypes:
            if not unsettled[which].any():
                break
            one_pass = _Pass(equations, factor, alphas, which[unsettled[which]], tally, dtype)
            if len(one_pass.which):
                is_accurate = one_pass.run(progress)
                if is_last and not is_accurate[0]:
                    is_accurate = one_pass.with_lone_rows_refitted(refit)
                has_errors[one_pass.which] = True
                unsettled[one_pass.which[is_accurate]] = False
    return unsettled, has_errors


class _Pass:
    """One pass over the rows with one factor, ``H⁻¹ = T diag(f) Tᵀ``.

    It also estimates its rounding errors, to first order. With S the sizes of the columns, an
    error γ in the equations moves the prediction for row b by ``γ ‖S H⁻¹ b‖ (‖S x‖ + t)``, and
    its leverage by ``γ ‖S H⁻¹ b‖²``. A QR factor has ``√leverage`` for one of the two norms.
    """

    def __init__(
        self,
        equations: NormalEquations,
        factor: Factor,
        alphas: Host,
        which: Host,
        tally: Tally,
        dtype: Any,
    ) -> None:
        assert equations.whole is not None
        self.data, self.space, self.moments = equations.data, equations.space, equations.whole
        self.factor, self.tally, self.dtype = factor, tally, dtype
        space, self.roundoff = self.space, factor.gram.typical_roundoff
        self.is_qr = isinstance(factor, QR)
        #: ``‖S T‖²`` column by column, which stands in for the whole of ``TᵀS²T``.
        self.sizes = space.matmul((factor.matrix**2).T, factor.magnitudes[:, None])
        condition = space.to_host(space.matmul(self.sizes.T, factor.filters(alphas[which])))[0]
        if self.is_qr:
            is_sound = self.roundoff * np.sqrt(condition) < _LARGEST_QR_ERROR
        else:
            is_sound = self.roundoff * condition < LARGEST_DISTORTION
        self.which = which[is_sound]
        self.filters = factor.filters(alphas[self.which])
        #: By row, the errors that came from refitting.
        self.refitted: dict[int, Host] = {}

    def run(self, progress: Progress) -> Host:
        """Fill the tally, and tell at which of `which` the errors are accurate."""
        space, data, tally, moments = self.space, self.data, self.tally, self.moments
        rows, size = data.matrix.shape
        rotated, scaled_squares = [], []
        for batch in tally.batches():
            c = self.factor.forward(moments.cross[:, batch])
            scaled_squares.append(space.matmul((self.sizes * self.filters**2).T, c * c))
            rotated.append(space.cast(c, self.dtype))
        scaled_norms = np.sqrt(space.to_host(space.xp.concat(scaled_squares, axis=1)))

        tally.clear(self.which)
        height = block_height(space, size, 4 * len(self.which))
        blocks = spans(rows, height)
        tables = []
        for number, span in enumerate(blocks):
            tables.append(self._block(span, rotated))
            progress.show((number + 1) / len(blocks))
        per_size, per_norm = np.sqrt(np.sum(tables, axis=0)[:2, :, None])
        relative = np.max(tables, axis=0)[2]

        sizes = np.sqrt(space.to_host(moments.target_magnitudes))
        tolerated = tally.tolerated(self.which, slice(None), sizes)
        noise = per_size * sizes + per_norm * scaled_norms
        return np.asarray((noise <= tolerated).all(axis=1) & (relative <= ACCURACY))

    def with_lone_rows_refitted(self, refit: Callable[[int, int], Host]) -> Host:
        """Run again at the one alpha, with the errors of rows whose leverage is all but 1 given."""
        space, rows = self.space, self.data.matrix.shape[0]
        blocks = spans(rows, block_height(space, self.factor.gram.size, 0))
        slack = [self._leverages(self._rotated_rows(span), span)[0] for span in blocks]
        slack = space.to_host(space.xp.concat(slack))[:, 0]
        lone = np.argsort(slack)[:_MOST_LONE_ROWS]
        self.refitted = {row: refit(row, self.which[0]) for row in lone if slack[row] < ACCURACY}
        return self.run(Progress()) if self.refitted else np.zeros(1, bool)

    def _rotated_rows(self, span: slice) -> Array:
        """Return those rows of ``B T``."""
        space, data, mean = self.space, self.data, self.moments.mean
        roots = None if data.roots is None else data.roots[span]
        origin = mean.value if data.intercept else None
        if not data.is_dense:
            products = data.matrix_rows(np.arange(span.start, span.stop)).matmul(self.factor.matrix)
            level = None if origin is None else self.factor.forward(origin[:, None])[:, 0]
            return space.shifted(products, level, roots, space.dtype)
        block = space.shifted(data.dense_rows(span), origin, roots, space.dtype)
        products = space.matmul(block, self.factor.matrix)
        if origin is None:
            return products
        # What the mean lost in being rounded.
        level = self.factor.forward(((mean.origin - origin) + mean.offset)[:, None])[:, 0]
        ones = space.ones(products.shape[0]) if roots is None else roots
        return space.add_outer(products, ones, -level)

    def _leverages(self, R: Array, span: slice) -> tuple[Array, Array, Array]:
        """Return one less the leverages, the leverages, and ``‖S H⁻¹ b‖²``, for each row b."""
        space, count = self.space, len(self.which)
        both = space.xp.concat([self.filters, self.sizes * self.filters**2], axis=1)
        table = space.matmul(R * R, both)
        leverage = table[:, :count]
        if self.data.intercept:
            leverage = leverage + self.data.constant[span, :] ** 2
        return 1.0 - leverage, leverage, table[:, count:] + leverage

    def _block(self, span: slice, rotated: list[Array]) -> Host:
        """Tally a block of rows.

        Return for each alpha the squared rounding error for each unit of t and of ``‖S x‖``, and
        the largest relative error that a leverage causes.
        """
        space, xp = self.space, self.space.xp
        R = self._rotated_rows(span)
        slack, leverage, gain = self._leverages(R, span)
        inverse = 1.0 / xp.maximum(slack, self.roundoff)
        if self.refitted:
            is_own = ~np.isin(np.arange(span.start, span.stop), list(self.refitted))
            inverse = inverse * space.asarray(is_own)[:, None]
        self._add_errors(span, R, inverse, rotated)

        other = leverage if self.is_qr else gain
        squares = self.roundoff**2 * inverse * inverse
        per_size, per_norm = space.dot(gain, squares), space.dot(other, squares)
        if self.dtype != space.dtype:
            # Rounding spreads over the terms of a prediction, whose squares add up to about t².
            error = (_FLOAT32_ROUNDOFFS * FLOAT32_ROUNDOFF) ** 2 / R.shape[1]
            per_size = per_size + error * space.dot(leverage * inverse, inverse)
        relative = self.roundoff * xp.max(xp.sqrt(gain * other) * inverse, axis=0)
        return space.to_host(xp.stack([per_size, per_norm, relative]))

    def _add_errors(self, span: slice, R: Array, inverse: Array, rotated: list[Array]) -> None:
        space, data, dtype = self.space, self.data, self.dtype
        roots = None if data.roots is None else data.roots[span]
        if roots is not None:  # A row of no weight gets an error of 0.
            inverse = scaled(space.ratio(space.ones(roots.shape[0]), roots), inverse)
        R, inverse = space.cast(R, dtype), space.cast(inverse, dtype)
        filters = space.cast(self.filters, dtype)
        means = self.moments.target_mean.value if data.intercept else None
        for batch, c in zip(self.tally.batches(), rotated, strict=True):
            columns = np.arange(batch.start, batch.stop)
            stored = data.targets.block(span, columns, space.dtype)
            b = space.cast(
                space.shifted(stored, None if means is None else means[batch], roots, space.dtype),
                dtype,
            )
            for own, errors in _filtered_products(space, R, filters, c):
                errors -= b[own, None, :]
                errors *= -inverse[own, :, None]
                rows = slice(span.start + own.start, span.start + own.stop)
                if self.refitted:
                    errors += space.asarray(self._given_errors(rows)[:, None, batch])
                self.tally.add(self.which, rows, columns, errors)

    def _given_errors(self, rows: slice) -> Host:
        """Return the errors of the refitted rows in a span, and 0 for the others."""
        errors = np.zeros((rows.stop - rows.start, self.data.targets.count))
        for row, given in self.refitted.items():
            if rows.start <= row < rows.stop:
                errors[row - rows.start] = given
        return errors


def _filtered_products(
    space: Space, R: Array, filters: Array, c: Array
) -> Iterator[tuple[slice, Array]]:
    """Yield ``R diag(f) c`` for every alpha's f, in tiles of shape (rows, alphas, targets)."""
    xp, (rows, size), alphas, targets = space.xp, R.shape, filters.shape[1], c.shape[1]
    room = TILE_BLOCKS * space.block_entries
    if size * alphas * targets <= room:  # It is quicker to filter c, once, than the rows.
        filtered = xp.reshape(filters[:, :, None] * c[:, None, :], (size, -1))
        for span in spans(rows, max(1, room // (alphas * targets))):
            yield span, xp.reshape(space.matmul(R[span, :], filtered), (-1, alphas, targets))
        return
    across = xp.stack(xp.unstack(filters, axis=1))
    for span in spans(rows, max(1, max(_LEAST_HEIGHT, room // max(size, targets)) // alphas)):
        filtered = xp.reshape(R[span, None, :] * across, (-1, size))
        yield span, xp.reshape(space.matmul(filtered, c), (-1, alphas, targets))
