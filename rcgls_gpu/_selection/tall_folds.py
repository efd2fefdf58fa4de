"""Folds of a tall problem. Both sets of a split are known by merging the moments of their parts.

With x fitted on the training set, the test set's squared error is ``yᵀy - 2 xᵀXᵀy + xᵀXᵀX x``, so
most scores need no second look at the rows.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans
from rcgls_backends.interface.space import Space

from .._direct import bound
from .._direct.data import Data
from .._direct.factor import Eigendecomposition, Factor, factors
from .._direct.moments import Moments, merged, moments_of
from .._direct.normal import StoredEquations
from .predictions import TILE_BLOCKS, row_predictor, tally_fits
from .scores import ACCURACY, Sums, Tally

#: Rows that are not neighbours are gathered this many blocks at a time.
_GATHERED_BLOCKS = 128
#: Eigenvalues that differ by less than this share count as equal in `_by_partial_fractions`, which
#: then errs by about the second number.
_EQUAL_EIGENVALUES, _PARTIAL_FRACTION_ERROR = 1e-5, 1e-10
#: What treating an alpha by itself costs beside its factor, as a multiple of the order squared:
#: for each target, and for the probes of its accuracy.
_FLOPS_PER_TARGET = 6.0


def moments_of_rows(data: Data, rows: Host) -> Moments:
    """Return the moments of some rows, with no large copy of them."""
    space, (length, size) = data.space, data.matrix.shape
    height = length
    if data.is_dense:
        height = max(
            4 * size, _GATHERED_BLOCKS * space.block_entries // (size + data.targets.count)
        )
    total = None
    for span in spans(len(rows), height):
        part = moments_of(data.rows(rows[span]), space.dtype)
        total = part if total is None else merged([total, part])
    assert total is not None
    return total


class _Products(NamedTuple):
    """For each alpha and target, with X and y the test set's and centred, and x the fit."""

    #: ``xᵀXᵀX x`` and ``xᵀXᵀy``.
    quadratic: Host
    linear: Host
    #: The prediction at the test set's mean, less the training targets' mean.
    level: Host
    #: ``‖S x‖`` for the sizes S of the training set's columns, and the error of `quadratic`.
    scaled_norms: Host
    rounding: Host


class TallFold:
    """One split. `first_target` is the place of the moments' targets among those of the sums."""

    def __init__(
        self,
        space: Space,
        train: Moments,
        test: Moments,
        intercept: bool,
        penalty: Array | None,
        first_target: int = 0,
    ) -> None:
        self.space, self.test, self.first_target = space, test, first_target
        self.equations = StoredEquations(space, train, intercept, penalty)
        self.train = self.equations.moments
        self.step = test.mean.minus(self.train.mean)
        self.count = train.cross.shape[1]

    def fill(self, sums: Sums, alphas: Host) -> Host:
        """Fill the sums, and tell at which alphas they could not be made accurate."""
        gram, unsettled = self.equations.gram, np.ones(len(alphas), bool)
        extra = _FLOPS_PER_TARGET * (self.count + bound.PROBES) * gram.size**2
        for factor, which in factors(gram, alphas, unsettled, extra):
            gains = self._gains(factor, alphas[which])
            which, gains = which[np.isfinite(gains)], gains[np.isfinite(gains)]
            if len(which) and not sums.scoring.needs_rows:
                is_sound, has_digits = self._from_moments(factor, alphas, which, gains, sums)
                unsettled[which[is_sound & has_digits]] = False
                which, gains = which[is_sound & ~has_digits], gains[is_sound & ~has_digits]
            if len(which) and isinstance(sums, Tally):
                predict = row_predictor(sums, self.train.mean if self.equations.intercept else None)
                arguments = alphas, which, gains, predict, sums, self.first_target, self.count
                unsettled[which[tally_fits(self.equations, factor, *arguments)]] = False
        return unsettled

    def _gains(self, factor: Factor, alphas: Host) -> Host:
        """Return the norm of the test predictions for each unit of error in the equations."""
        space, test = self.space, self.test
        solved, is_sound = bound.solved_probes(factor, alphas)
        level = space.transposed_product(self.step[:, None], solved)[0, :]
        squares = space.xp.abs(space.dot(solved, space.matmul(test.gram, solved)))
        squares = space.to_host(squares + test.weight * level**2).reshape(len(alphas), -1)
        return np.where(is_sound, np.sqrt(squares.mean(axis=1)), np.inf)

    def _from_moments(
        self, factor: Factor, alphas: Host, which: Host, gains: Host, sums: Sums
    ) -> tuple[Host, Host]:
        """Fill the sums. Tell at which alphas the fit is accurate, and the formula is too."""
        space, test, gram = self.space, self.test, factor.gram
        is_shared = (len(which) - 2) * self.count > gram.size
        if is_shared and isinstance(factor, Eigendecomposition):
            products = self._by_partial_fractions(factor, alphas[which])
        else:
            products = self._by_coefficients(factor, alphas[which])
        rows = [test.squares, test.target_magnitudes, self.train.target_magnitudes]
        rows += [test.target_mean.minus(self.train.target_mean)]
        variation, magnitudes, train_magnitudes, step = space.to_host(space.xp.stack(rows))

        spread = np.maximum(variation - 2 * products.linear + products.quadratic, 0.0)
        squares = spread + test.weight * (step - products.level) ** 2
        columns = slice(self.first_target, self.first_target + self.count)
        is_correlation = sums.scoring.name == "correlation"
        sums.squares[which, columns] = squares
        sums.spread[which, columns] = np.abs(products.quadratic) if is_correlation else spread
        sums.total[which, columns] = products.linear
        if self.count == sums.squares.shape[1]:
            sums.variation = variation

        sizes = np.sqrt(train_magnitudes)
        noise = gram.typical_roundoff * gains[:, None] * (products.scaled_norms + sizes)
        rounding = products.rounding + gram.typical_roundoff * magnitudes
        tolerated = np.maximum(sums.tolerated(which, columns, sizes), ACCURACY * np.sqrt(rounding))
        has_digits = rounding <= ACCURACY * (
            squares if sums.scoring.name != "explained_variance" else spread
        )
        if is_correlation:  # Without digits it cannot be judged, and is left to the rows.
            has_digits = products.rounding <= ACCURACY * products.quadratic
            tolerated = np.where(has_digits, sums.tolerated(which, columns, sizes), np.inf)
        return (noise <= tolerated).all(axis=1), has_digits.all(axis=1)

    def _by_coefficients(self, factor: Factor, alphas: Host) -> _Products:
        space, xp, test, size = self.space, self.space.xp, self.test, factor.gram.size
        rotated, tables = factor.forward(self.train.cross), []
        room = max(TILE_BLOCKS * space.block_entries // size, size)
        for span in spans(len(alphas), max(1, room // self.count)):
            filtered = factor.filters(alphas[span])[:, :, None] * rotated[:, None, :]
            x = factor.backward(xp.reshape(filtered, (size, -1)))
            linear = xp.sum(xp.reshape(x, filtered.shape) * test.cross[:, None, :], axis=0)
            magnitudes = xp.stack([factor.magnitudes, test.magnitudes], axis=1)
            rows = [
                space.dot(x, space.matmul(test.gram, x))[None, :],
                xp.reshape(linear, (1, -1)),
                space.transposed_product(self.step[:, None], x),
                space.transposed_product(magnitudes, x * x),
            ]
            tables.append(space.to_host(xp.concat(rows)).reshape(5, -1, self.count))
        quadratic, linear, level, scaled_squares, test_squares = np.concatenate(tables, axis=1)
        rounding = factor.gram.typical_roundoff * test_squares
        return _Products(quadratic, linear, level, np.sqrt(scaled_squares), rounding)

    def _by_partial_fractions(self, factor: Eigendecomposition, alphas: Host) -> _Products:
        """Get every alpha's products for the price of one.

        In the eigenbasis, ``xᵀXᵀX x = Σ fᵢ fⱼ cᵢ Mᵢⱼ cⱼ`` with the filters ``f = 1 / (λ + alpha)``.
        But ``fᵢ fⱼ = (fᵢ - fⱼ) / (λⱼ - λᵢ)``, so the sum over j does not depend on alpha. Where λᵢ
        and λⱼ are all but equal, ``fᵢ fⱼ`` is the mean of the two squares instead.
        """
        space, xp, test, values = self.space, self.space.xp, self.test, factor.values
        M = factor.forward(space.matmul(test.gram, factor.matrix))
        floor, diagonal = values + float(alphas.min()), space.diagonal(M)[:, None]
        pairs = values[:, None], values[None, :], floor[:, None], floor[None, :]
        is_close, apart = space.fuse(_over_gaps)(xp, M, *pairs)
        has_close_pairs = int(xp.count_nonzero(is_close)) > M.shape[0]
        close = xp.where(is_close, M, 0.0) if has_close_pairs else None

        f = factor.filters(alphas).T
        magnitudes = xp.stack([factor.magnitudes, test.magnitudes], axis=1)
        sizes, test_sizes = xp.unstack(space.matmul(magnitudes.T, factor.matrix**2))
        step = factor.forward(self.step[:, None])[:, 0]
        roundoff = factor.gram.typical_roundoff
        rounding = space.fuse(_rounding)(xp, f, roundoff, test_sizes, diagonal[:, 0], floor)
        of_squares, tables = xp.concat([sizes * f * f, rounding]), []
        for span in spans(self.count, max(512, TILE_BLOCKS * space.block_entries // M.shape[0])):
            c = factor.forward(self.train.cross[:, span])
            near = diagonal * c if close is None else space.matmul(close, c)
            rows = [
                2 * space.matmul(f, c * space.matmul(apart, c)) + space.matmul(f * f, c * near),
                space.matmul(f, c * factor.forward(test.cross[:, span])),
                space.matmul(f * step, c),
                space.matmul(of_squares, c * c),
            ]
            tables.append(space.to_host(xp.concat(rows)).reshape(5, len(alphas), -1))
        quadratic, linear, level, scaled_squares, errors = np.concatenate(tables, axis=2)
        return _Products(quadratic, linear, level, np.sqrt(scaled_squares), errors)


def _over_gaps(
    xp: Any, M: Array, value_i: Array, value_j: Array, floor_i: Array, floor_j: Array
) -> tuple[Array, Array]:
    """Return which eigenvalues are all but equal, and ``Mᵢⱼ / (λⱼ - λᵢ)`` for the rest."""
    gaps = value_j - value_i
    is_close = xp.abs(gaps) <= _EQUAL_EIGENVALUES * xp.minimum(floor_i, floor_j)
    return is_close, xp.where(is_close, 0.0, M / xp.where(is_close, 1.0, gaps))


def _rounding(
    xp: Any, f: Array, roundoff: float, test_sizes: Array, diagonal: Array, floor: Array
) -> Array:
    """Return the error of the quadratic form for each unit of a squared coefficient."""
    of_fractions: Array = _PARTIAL_FRACTION_ERROR * xp.abs(diagonal) * f / floor
    return roundoff * test_sizes * f * f + of_fractions
