"""Held-out errors of cross-validation's folds. A fold costs what its own rows cost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, scaled
from rcgls_backends.interface.operator import Operator, columns_of
from rcgls_backends.interface.view import View

from .._driver.job import warn_of
from .._driver.many_targets import MANY
from .._driver.monitor import Progress
from .._driver.regression import Regression, Terms
from .._planning import costs
from .._preconditioners import cholesky
from .._preconditioners.spectral import Eigen, without_null_vector
from .._problems.operand import Operand
from .._result import Result
from . import _held_out as held_out
from ._arrays import brought
from ._held_out import ACCURACY, Factor, Rows
from ._scores import Tally

#: The `tol` of a fold that iterates. Choosing an alpha needs only enough to separate the scores.
_FOLD_TOL = 1e-4
#: A Cholesky factor for each of this many alphas costs less than one eigendecomposition.
_FEW_ALPHAS = 16
#: The most that a diagonal entry may shrink when the held-out rows are taken from the total.
_CANCELLATION = 1e4


class Split(NamedTuple):
    train: Host
    test: Host


def rows_of(matrix: Operator, rows: Host) -> Operator:
    return columns_of(matrix.T).columns(rows).T


class System(NamedTuple):
    """A fold, whose predictions are ``means + test_rows (gram + alpha I)⁻¹ rhs``."""

    gram: Array
    #: For a span of the test rows and a float type.
    test_rows: Callable[[slice, Any], Array]
    #: Returns `rhs` and `means`, for some targets and a float type.
    targets: Callable[[Host, Any], tuple[Array, Array]]


class Folds:
    """Fits folds of one job, from its Gram matrix where that is quickest."""

    def __init__(self, job: Regression, alphas: Host, terms: Terms) -> None:
        self.job, self.alphas, self.terms, self.space = job, alphas, terms, job.space
        self.design, self.matrix = job.design, job.operand.matrix
        self._grams: dict[bytes, Array] = {}
        self._totals: dict[tuple[int, Any], tuple[Array, Array]] = {}

    def _is_worth_factoring(self, size: int) -> bool:
        job, side = self.job, self.design.short
        if job.excess is not None or job.options.method not in ("auto", "whitened"):
            return False
        if side.matrix.rates.partitions or not costs.fits(side) or self.design.rescaled:
            return False
        flops = size**3 * min(costs.EIGENDECOMPOSITION, 2 * costs.CHOLESKY * len(self.alphas))
        budget = costs.QUICK * max(2.0, len(self.alphas) / 3) * max(1.0, job.count / 4)
        return costs.epochs(side, flops + side.dense_flops()[0] / 5) <= budget

    def prepare(self, splits: list[Split]) -> None:
        """Where the test sets are a partition, their Gram matrices add up to the whole one."""
        side, tests = self.design.short, np.concatenate([split.test for split in splits])
        small = len(splits) * side.size <= side.rows and not side.is_sparse
        is_partition = len(tests) == side.rows and len(np.unique(tests)) == side.rows
        if side.name == "primal" and small and is_partition and self._is_worth_factoring(side.size):
            for rows in (np.sort(split.test) for split in splits):
                self._grams[rows.tobytes()] = self._view(rows, self.design.mean).gram(
                    self.space.dtype
                )
            first, *rest = self._grams.values()
            side.remember(sum(rest, first), cholesky.gram, False)

    def fill(self, split: Split, tally: Tally, which: Host, progress: Progress) -> None:
        """Give the tally a fold's errors at those alphas."""
        system = self._system(split)
        if system is not None:
            shifts = self.alphas * self.job.least_factor * self.design.alpha_unit
            for factor in self._factors(system, shifts, which):
                self._predict(system, factor, tally)
                which = np.setdiff1d(which, factor.which)
        for position, result in self.path(split, which, progress):
            x, intercept = (brought(v, self.space) for v in (result.x, result.intercept))
            columns = np.arange(self.job.count)
            truth = self.job.targets.block(split.test, columns, self.space.dtype)
            tally.add(
                position,
                slice(0, len(split.test)),
                columns,
                truth - intercept - self._product(split.test, x),
            )
        progress.show(1.0)

    def _product(self, rows: Host, x: Array) -> Array:
        if self._held[0] is not rows:
            self._held = rows, rows_of(self.matrix, rows)
        return self._held[1].matmul(x)

    _held: tuple[Any, Any] = (None, None)

    def path(self, split: Split, which: Host, progress: Progress) -> Iterator[tuple[int, Result]]:
        """Solve a fold by the general solver, as many alphas at a time as memory allows."""
        if not len(which):
            return
        job, space, train = self.job, self.space, split.train
        if self.matrix.rates.partitions:  # The rows stay on the cluster, and get no weight.
            counts = np.bincount(train, minlength=job.rows)
            operand, b, weights = (
                job.operand,
                job.targets.array,
                counts * (1 if job.weights is None else job.weights),
            )
        else:
            operand = Operand(rows_of(self.matrix, train))
            b = job.targets.block(train, np.arange(job.count), space.dtype)
            weights = None if job.weights is None else space.take(job.weights, train)
        tol = _FOLD_TOL if job.options.tol is None else job.options.tol
        options = replace(job.options, tol=tol, rng=job.options.generator)
        fold = Regression(operand, b, self.terms._replace(sample_weight=weights), options)
        groups = np.array_split(
            which, -(-len(which) * job.size * job.count // max(self.matrix.entries, 2**20))
        )
        for number, group in enumerate(group for group in groups if len(group)):
            part = progress.part(number / len(groups), 1 / len(groups))
            results = fold.solve([(float(self.alphas[i]), None) for i in group], None, part)
            warn_of(results, options, stacklevel=2)
            yield from zip(group.tolist(), results, strict=True)

    def _factors(self, system: System, shifts: Host, which: Host) -> Iterator[Factor]:
        gram, lost = system.gram, held_out.cancelled(self.design.short)
        if self.design.short.name == "dual":
            lost = self.space.zeros(gram.shape[0]) + self.space.xp.max(lost)
        space, few = self.space, self.job.count < MANY and len(which) <= _FEW_ALPHAS
        if len(which) > 1 and not (few and gram.shape[0] > 64):
            found = Eigen.of(space, gram)
            for dtype in dict.fromkeys([held_out.working_type(self.job), space.dtype]):
                factor = held_out.spectral_factor(space, found, lost, shifts, which, dtype)
                which = np.setdiff1d(which, factor.which)
                if len(factor.which):
                    yield factor
        for position in which:
            own = held_out.cholesky_factor(space, gram, lost, shifts, position)
            if own is not None and own.slip[0] <= ACCURACY:
                yield own

    def _predict(self, system: System, factor: Factor, tally: Tally) -> None:
        space, size, dtype = self.space, system.gram.shape[0], factor.dtype
        # With few coefficients it is cheaper to multiply them by S than the rows.
        few = self.job.count * len(factor.which) <= min(size, len(tally.rows))

        def make(span: slice) -> Array:
            rows = system.test_rows(span, dtype)
            return rows if few else factor.S.transposed_times(rows.T).T

        rows = Rows(len(tally.rows), size, make, kept=not few)
        for columns in held_out.target_batches(self.job.count, tally.needs_all_targets):
            (rhs, means), k = system.targets(columns, dtype), len(columns)
            rhs = factor.S.transposed_times(rhs)
            truth = space.cast(
                self.job.targets.block(tally.rows, columns, space.dtype) - means, dtype
            )
            for group in held_out.alpha_groups(factor, k):
                coefficients = held_out.filtered(space, factor, group, rhs)
                coefficients = factor.S.times(coefficients) if few else coefficients
                for span, block in rows.blocks(coefficients.shape[1]):
                    fitted = block @ coefficients
                    for i, position in enumerate(factor.which[group]):
                        tally.add(
                            position, span, columns, truth[span, :] - fitted[:, i * k : (i + 1) * k]
                        )

    def _system(self, split: Split) -> System | None:
        rows, size = self.matrix.shape
        if self.job.weights is not None and not float(
            self.space.xp.sum(self.space.take(self.job.weights, split.train))
        ):
            raise ValueError(
                "A fold's training rows all have weight 0; change cv or sample_weight."
            )
        if size <= rows and self._is_worth_factoring(size):
            return self._from_total(split) or self._from_own_rows(split)
        if size > rows < 3 * len(split.train) and self._is_worth_factoring(len(split.train)):
            return self._from_kernel(split)
        return None

    def _scale(self, rows: Host) -> Array:
        """Return those rows' scales as a column."""
        scale = self.design.scale
        return (
            self.space.zeros(len(rows), 1) + 1.0
            if scale is None
            else self.space.take(scale, rows)[:, None]
        )

    def _view(self, rows: Host, mean: Array | None, weighted: bool = True) -> View:
        scale = self._scale(rows)[:, 0] if weighted and self.design.scale is not None else None
        ones = None if mean is None else self.space.zeros(len(rows), 1) + 1.0
        return View(rows_of(self.matrix, rows), scale, None, ones, mean)

    def _test_rows(self, test: Host, mean: Array | None) -> Callable[[slice, Any], Array]:
        view = self._view(test, mean, weighted=False)
        return view.dense_rows

    def _centred(self, rows: Host, columns: Host, means: Array | None) -> tuple[Array, Array]:
        """Return some targets less those means, or their own, and weighted; and the means."""
        space, scale = self.space, self._scale(rows)
        b = self.job.targets.block(rows, columns, space.dtype)
        if means is None:
            means = space.weigh(scale**2 / space.xp.sum(scale**2), b) * float(
                self.design.ones is not None
            )
        return scaled(None if self.design.scale is None else scale[:, 0], b - means), means

    def _pulled(self, view: View, b: Array, dtype: Any) -> Array:
        """Return ``viewᵀ b``, multiplied in that float type."""
        if dtype == self.space.dtype:
            return view.T.matmul(b)
        b = self.space.cast(b, dtype)
        first, *rest = (view.dense_rows(span, dtype).T @ b[span, :] for span in view.row_spans())
        return sum(rest, first)

    def _from_own_rows(self, split: Split) -> System:
        space, view, mean = self.space, self._view(split.train, None), None
        if self.design.ones is not None:
            scale = self._scale(split.train)
            mean = view.T.matmul(scale) / space.xp.sum(scale**2)
            view = replace(view, left=space.xp.ones_like(scale), right=mean)

        def targets(columns: Host, dtype: Any) -> tuple[Array, Array]:
            b, means = self._centred(split.train, columns, None)
            return self._pulled(view, b, dtype), means

        return System(view.gram(space.dtype), self._test_rows(split.test, mean), _last(targets))

    def _from_total(self, split: Split) -> System | None:
        """Take the other rows from the total, if they are the fewer and little cancels."""
        space, xp, design, rows = self.space, self.space.xp, self.design, self.job.rows
        if 2 * len(split.train) <= rows:
            return None
        counts = np.bincount(split.train, minlength=rows)
        out = np.flatnonzero(counts == 0)
        if counts.max() > 1 or not len(out):
            return None
        view, total = self._view(out, design.mean), design.short.memo(cholesky.gram, False)
        own = self._grams.pop(out.tobytes(), None)
        gram, mean = total - (view.gram(space.dtype) if own is None else own), design.mean
        scale, mass = self._scale(out), float(xp.sum(self._scale(split.train) ** 2))
        moved = space.zeros(self.job.size, 1)
        if mean is not None:  # The fold has its own mean.
            moved = -view.T.matmul(scale) / mass
            gram, mean = space.remove(gram, mass * moved, moved.T), mean + moved
        least = xp.linalg.diagonal(gram) + float(self.alphas.min()) * design.alpha_unit
        if bool(xp.any(xp.linalg.diagonal(total) > _CANCELLATION * least)):
            return None

        def targets(columns: Host, dtype: Any) -> tuple[Array, Array]:
            whole, means = self._total(columns, dtype)
            b = self._centred(out, columns, means)[0]
            level = -space.weigh(scale, b) / mass * float(design.ones is not None)
            rhs = whole - self._pulled(view, b, dtype)
            return rhs - space.cast(mass * moved, dtype) * space.cast(level, dtype), means + level

        return System(gram, self._test_rows(split.test, mean), _last(targets))

    def _total(self, columns: Host, dtype: Any) -> tuple[Array, Array]:
        key = int(columns[0]), dtype
        if key not in self._totals:
            b, means = self._centred(np.arange(self.job.rows), columns, None)
            self._totals[key] = self._pulled(self.design.short.B.view, b, dtype), means
        return self._totals[key]

    @cached_property
    def _kernel(self) -> Array:
        """The products of all the rows, unweighted."""
        side = self.design.short
        if self.design.scale is None:
            return self.space.symmetric(side.memo(cholesky.gram, False))
        return self.space.symmetric(replace(side.B.view, column_scale=None).gram(self.space.dtype))

    def _from_kernel(self, split: Split) -> System | None:
        """For a wide X, a fold's Gram matrix is a block of the whole one."""
        space, xp, scale = self.space, self.space.xp, self._scale(split.train)
        columns = space.take(self._kernel, split.train, axis=1)
        gram, cross = space.take(columns, split.train), space.take(columns, split.test)
        before = float(xp.max(xp.linalg.diagonal(gram)))
        if self.design.ones is not None:
            shares = scale**2 / xp.sum(scale**2)
            means = shares.T @ gram
            gram, cross = ((block - means) - (block - means) @ shares for block in (gram, cross))
        if before > _CANCELLATION * float(xp.max(xp.linalg.diagonal(gram))):
            return None
        gram, cross = scale * gram * scale.T, cross * scale.T
        if self.design.ones is not None:
            gram = without_null_vector(space, gram, scale)

        def targets(chosen: Host, dtype: Any) -> tuple[Array, Array]:
            b, means = self._centred(split.train, chosen, None)
            return space.cast(b, dtype), means

        return System(gram, lambda span, dtype: space.cast(cross[span, :], dtype), targets)


def _last(
    targets: Callable[[Host, Any], tuple[Array, Array]],
) -> Callable[[Host, Any], tuple[Array, Array]]:
    """Keep the last right-hand sides, which the next alpha's factor will want again."""
    known: dict[tuple[int, Any], tuple[Array, Array]] = {}

    def cached(columns: Host, dtype: Any) -> tuple[Array, Array]:
        key = int(columns[0]), dtype
        if key not in known:
            known.clear()
            known[key] = targets(columns, dtype)
        return known[key]

    return cached
