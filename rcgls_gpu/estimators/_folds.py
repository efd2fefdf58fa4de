"""Held-out errors of cross-validation's folds: from factors if they pay, or by iterating."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, Array, Host
from rcgls_backends.interface.space import Space

from .._direct.normal import MANY
from .._driver.regression import Regression, Terms
from .._driver.shortfall import warn_of
from .._preconditioners.spectral import Eigen
from .._problems.inputs import to_space
from .._problems.operand import Operand
from .._progress import Progress
from .._result import Result
from . import _held_out as held_out
from ._fold_systems import Split, System, Systems, rows_of
from ._held_out import ACCURACY, Factor, Predictions, Rows
from ._scores import MOST_CLOSENESS, Tally

#: The `tol` of a fold that iterates. Choosing an alpha needs only enough to separate the scores.
_FOLD_TOL = 1e-3
#: A Cholesky factor for each of this many alphas costs less than one eigendecomposition.
_FEW_ALPHAS = 16
#: The roundoffs that pile up in a float32 product, as a rule.
_ROUNDOFFS = 8


class Folds:
    def __init__(self, job: Regression, alphas: Host, terms: Terms) -> None:
        self.job, self.alphas, self.terms, self.space = job, alphas, terms, job.space
        self.matrix, self.systems = job.operand.matrix, Systems(job, alphas)

    def fill(self, split: Split, tally: Tally, which: Host, progress: Progress) -> None:
        """Give the tally a fold's errors at those alphas."""
        job, space = self.job, self.space
        if job.data.weights is not None and not bool(
            space.xp.any(space.take(job.data.weights, split.train) > 0)
        ):
            raise ValueError(
                "A fold's training rows all have weight 0; change cv or sample_weight."
            )
        system, left = self.systems.of(split), set(which.tolist())
        for factor in () if system is None else self._factors(system, left):
            assert system is not None
            left -= set(factor.which[self._predict(system, factor, tally) <= 5 * ACCURACY].tolist())
        if left:
            held, columns = rows_of(self.matrix, split.test), np.arange(job.count)
            truth = job.targets.block(split.test, columns, space.dtype)
            for position, result in self.path(split, sorted(left), progress, system is None):
                x, intercept = (to_space(v, space) for v in (result.x, result.intercept))
                errors = truth - intercept - held.matmul(x)
                tally.clear([position])
                tally.add(position, slice(0, len(split.test)), columns, errors)
        progress.show(1.0)

    def path(
        self, split: Split, which: list[int], progress: Progress, roughly: bool
    ) -> Iterator[tuple[int, Result]]:
        """Solve a fold by the general solver, as many alphas at a time as memory allows."""
        job, fold = self.job, self._job(split.train, roughly)
        size = max(1, max(self.matrix.entries, 2**20) // (job.size * job.count))
        for start in range(0, len(which), size):
            group = which[start : start + size]
            part = progress.part(start / len(which), len(group) / len(which))
            results = fold.solve([(float(self.alphas[i]), None) for i in group], None, part)
            warn_of(results, fold.options, stacklevel=2)
            yield from zip(group, results, strict=True)

    def _job(self, train: Host, roughly: bool) -> Regression:
        job, space = self.job, self.space
        tol = _FOLD_TOL if job.options.tol is None and roughly else job.options.tol
        options = replace(job.options, tol=tol, rng=job.options.generator)
        if self.matrix.rates.partitions:  # The other rows stay on the cluster, with no weight.
            counts = np.bincount(train, minlength=job.rows) * (
                1 if job.data.weights is None else job.data.weights
            )
            return Regression(
                job.operand, job.targets.array, self.terms._replace(sample_weight=counts), options
            )
        b = job.targets.block(train, np.arange(job.count), space.dtype)
        terms = self.terms._replace(
            sample_weight=None if job.data.weights is None else space.take(job.data.weights, train)
        )
        return Regression(Operand(rows_of(self.matrix, train)), b, terms, options)

    def _factors(self, system: System, left: set[int]) -> Iterator[Factor]:
        """Yield ever surer factors, for the alphas that are `left` at the time."""
        job, space, gram = self.job, self.space, system.gram
        lost = held_out.cancelled(job.design.short)
        if job.design.short.name == "dual":
            lost = space.zeros(gram.shape[0]) + space.xp.max(lost)
        shifts = self.alphas * job.least_factor * job.design.alpha_unit
        few = job.count < MANY and len(left) <= _FEW_ALPHAS and gram.shape[0] > 64
        if len(left) > 1 and not few:
            found = Eigen.of(space, gram)
            for dtype in held_out.working_types(job):
                which = np.array(sorted(left), int)
                factor = held_out.spectral_factor(job, found, lost, shifts, which, dtype)
                if len(factor.which):
                    yield factor
        for position in sorted(left):
            own = held_out.cholesky_factor(space, gram, lost, shifts, position)
            if own is not None and own.slip[0] <= ACCURACY:
                yield own

    def _predict(self, system: System, factor: Factor, tally: Tally) -> Host:
        """Fill the tally, and return about the relative error for each of the factor's alphas."""
        space, size, dtype = self.space, system.gram.shape[0], factor.dtype
        view, count, squares = system.test_rows, len(tally.rows), []
        rotated = Rows(count, size, lambda span: factor.rotate(view.dense_rows(span, dtype)), True)

        def predictions(rhs: Array) -> Predictions:
            # With few coefficients it is cheaper to multiply them by S than the rows.
            if dtype != space.dtype or self.job.count * len(factor.which) > size:
                return held_out.predictions(self.job, factor, rotated, rhs)
            group = slice(0, len(factor.which))
            coefficients = factor.S.times(held_out.filtered(space, factor, group, rhs))
            return held_out.side_by_side(group, slice(0, count), view.matmul(coefficients))

        slips = space.asarray(factor.slip[:, None] ** 2)
        noise = None if dtype == space.dtype else _single_noise(space, factor, rotated)
        tally.clear(factor.which)
        for columns in held_out.target_batches(self.job.count, tally.needs_all_targets):
            rhs, means = system.targets(columns, dtype)
            rhs = factor.S.transposed_times(rhs)
            truth = self.job.targets.block(tally.rows, columns, space.dtype) - means
            doubt = slips * space.dot(truth, truth)
            squares.append(doubt if noise is None else doubt + noise(rhs))
            truth = space.cast(truth, dtype)
            for slot, span, fitted in predictions(rhs):
                tally.add(factor.which[slot], span, columns, truth[span, :] - fitted)
        table = space.to_host(space.xp.concat(squares, axis=1)) * tally.mass / count
        doubts = tally.over_errors(factor.which, table)
        return np.asarray(np.fmin(doubts, MOST_CLOSENESS * factor.slip))


def _single_noise(space: Space, factor: Factor, rows: Rows) -> Callable[[Array], Array]:
    """Return, as a function of ``Sᵀ rhs``, about the squared error of predicting in float32.

    Rounding spreads evenly over the eigenvectors, in both the right-hand sides and the rows. Rows
    that were held out may be large along those that the fold hardly determines.
    """
    wide = (space.cast(block, space.dtype) for _, block in rows.blocks(rows.height(rows.width)))
    first, *rest = (space.dot(block, block) for block in wide)
    sizes = sum(rest, first)
    gains = space.asarray((_ROUNDOFFS * FLOAT32_ROUNDOFF * factor.filters.T) ** 2)
    spread = gains * space.xp.mean(sizes) + (gains @ sizes[:, None]) / rows.width
    return lambda rhs: spread @ space.cast(rhs, space.dtype) ** 2
