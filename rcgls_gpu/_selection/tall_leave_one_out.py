"""Leave-one-out for a tall problem: a row's error is its residual over one less its leverage."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, Array, Host, scaled, spans
from rcgls_backends.interface.space import Space

from .._direct.bound import LARGEST_DISTORTION
from .._direct.factor import QR, Factor, factors
from .._direct.normal import NormalEquations
from .._progress import Progress
from .interpolation import Interpolation, interpolation_for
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
    unsettled, is_filled = np.ones(len(alphas), bool), np.zeros(len(alphas), bool)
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
                is_filled[one_pass.which] = True
                unsettled[one_pass.which[is_accurate]] = False
    return unsettled, is_filled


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
        is_float32, targets = dtype != space.dtype, self.data.targets.count
        self.interpolation = None
        if len(self.which):
            self.interpolation = interpolation_for(factor, alphas[self.which], targets, is_float32)
        #: The relative error of each term of a prediction, beyond that of float64.
        self.term_error = _FLOAT32_ROUNDOFFS * FLOAT32_ROUNDOFF if is_float32 else 0.0
        if self.interpolation is not None:
            self.term_error += float(self.interpolation.error.max())
        self._to_leverage = self.filters
        self._to_gain = self.filters + self.sizes * self.filters**2
        if self.data.intercept:  # Its column is one more, with a filter of 1.
            ones = space.ones(1, len(self.which))
            self._to_leverage = space.xp.concat([self._to_leverage, ones])
            self._to_gain = space.xp.concat([self._to_gain, ones])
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
        height = space.block_height(size, 4 * len(self.which))
        blocks = spans(rows, height)
        squares = space.zeros(3, len(self.which))
        for number, span in enumerate(blocks):
            squares += self._block(span, rotated)
            progress.show((number + 1) / len(blocks))
        per_size, per_norm, relative = self.roundoff * np.sqrt(space.to_host(squares))

        sizes = np.sqrt(space.to_host(moments.target_magnitudes))
        tolerated = tally.tolerated(self.which, slice(None), sizes)
        noise = per_size[:, None] * sizes + per_norm[:, None] * scaled_norms
        return np.asarray((noise <= tolerated).all(axis=1) & (relative <= ACCURACY))

    def with_lone_rows_refitted(self, refit: Callable[[int, int], Host]) -> Host:
        """Run again at the one alpha, with the errors of rows whose leverage is all but 1 given."""
        space, rows = self.space, self.data.matrix.shape[0]
        blocks = spans(rows, space.block_height(self.factor.gram.size, 0))
        leverages = [self._leverages(self._rotated_rows(span), span)[0] for span in blocks]
        slack = 1.0 - space.to_host(space.xp.concat(leverages))[:, 0]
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
        level = self.factor.forward(mean.remainder[:, None])[:, 0]
        ones = space.ones(products.shape[0]) if roots is None else roots
        return space.add_outer(products, ones, -level)

    def _leverages(self, R: Array, span: slice) -> tuple[Array, Array]:
        """Return for each row b and alpha the leverage, and ``‖S H⁻¹ b‖²`` plus the leverage."""
        space, squares = self.space, R * R
        if self.data.intercept:
            squares = space.xp.concat([squares, self.data.constant[span, :] ** 2], axis=1)
        return space.matmul(squares, self._to_leverage), space.matmul(squares, self._to_gain)

    def _block(self, span: slice, rotated: list[Array]) -> Array:
        """Tally a block of rows.

        Return for each alpha the sums over the rows of three squared errors, for each unit of
        roundoff: for each unit of t, for each unit of ``‖S x‖``, and that of the leverage.
        """
        space, xp = self.space, self.space.xp
        R = self._rotated_rows(span)
        leverage, gain = self._leverages(R, span)
        inverse = 1.0 / xp.maximum(1.0 - leverage, self.roundoff)
        if self.refitted:
            is_own = ~np.isin(np.arange(span.start, span.stop), list(self.refitted))
            inverse = inverse * space.asarray(is_own)[:, None]
        self._add_errors(span, R, inverse, rotated)

        gain = gain * inverse
        other = leverage * inverse if self.is_qr else gain
        per_size = gain
        if self.term_error:
            # It spreads over the terms of a prediction, whose squares add up to about t².
            error = (self.term_error / self.roundoff) ** 2 / R.shape[1]
            per_size = gain + error * leverage * inverse
        return space.dots([(per_size, inverse), (other, inverse), (gain, other)])

    def _add_errors(self, span: slice, R: Array, inverse: Array, rotated: list[Array]) -> None:
        space, data, dtype, tally = self.space, self.data, self.dtype, self.tally
        roots = None if data.roots is None else data.roots[span]
        only_squares = tally.scoring.is_of_squares and not self.refitted
        if roots is not None and not only_squares:  # A row of no weight gets an error of 0.
            inverse = scaled(space.ratio(space.ones(roots.shape[0]), roots), inverse)
        R, inverse = space.cast(R, dtype), space.cast(inverse, dtype)
        filters, mean = space.cast(self.filters, dtype), self.moments.target_mean
        means, ones = mean.value, space.ones(R.shape[0]) if roots is None else roots
        for batch, c in zip(tally.batches(), rotated, strict=True):
            b = space.cast(data.of_targets(batch).targets.stored_rows(span), space.dtype)
            b = space.shifted(b, means[batch] if data.intercept else None, roots, dtype)
            if data.intercept and dtype == space.dtype:
                # A leverage near 1 would magnify what the mean lost in being rounded.
                b = space.add_outer(b, ones, -mean.remainder[batch])
            for own, fitted in _filtered_products(space, R, filters, c, self.interpolation):
                if only_squares:
                    squares = space.error_squares(fitted, b[own, :], inverse[own, :])
                    tally.squares[self.which, batch] += space.to_host(squares)
                    continue
                errors = (b[own, None, :] - fitted) * inverse[own, :, None]
                rows = slice(span.start + own.start, span.start + own.stop)
                if self.refitted:
                    errors += space.asarray(self._given_errors(rows)[:, None, batch])
                tally.add(self.which, rows, np.arange(batch.start, batch.stop), errors)

    def _given_errors(self, rows: slice) -> Host:
        """Return the errors of the refitted rows in a span, and 0 for the others."""
        errors = np.zeros((rows.stop - rows.start, self.data.targets.count))
        for row, given in self.refitted.items():
            if rows.start <= row < rows.stop:
                errors[row - rows.start] = given
        return errors


def _filtered_products(
    space: Space, R: Array, filters: Array, c: Array, interpolation: Interpolation | None
) -> Iterator[tuple[slice, Array]]:
    """Yield ``R diag(f) c`` for every alpha's f, in tiles of shape (rows, alphas, targets)."""
    xp, (rows, size), alphas, targets = space.xp, R.shape, filters.shape[1], c.shape[1]
    room = TILE_BLOCKS * space.block_entries
    # With few targets it is quicker to filter c, once, than the rows.
    if size * alphas * targets <= room and interpolation is None:
        filtered = xp.reshape(filters[:, :, None] * c[:, None, :], (size, -1))
        for span in spans(rows, max(1, room // (alphas * targets))):
            yield span, xp.reshape(space.matmul(R[span, :], filtered), (-1, alphas, targets))
        return
    weights = None
    if interpolation is not None:
        filters = space.take(filters, interpolation.nodes, axis=1)
        weights = space.asarray(interpolation.weights.T, c.dtype)
    across, nodes = xp.stack(xp.unstack(filters, axis=1))[:, None, :], filters.shape[1]
    height = max(_LEAST_HEIGHT // nodes, room // max(size * nodes, targets * alphas), 1)
    for span in spans(rows, height):
        tile = space.matmul(xp.reshape(across * R[span, :], (-1, size)), c)
        if weights is not None:
            tile = space.matmul(weights, xp.reshape(tile, (nodes, -1)))
        yield span, xp.permute_dims(xp.reshape(tile, (alphas, -1, targets)), (1, 0, 2))
