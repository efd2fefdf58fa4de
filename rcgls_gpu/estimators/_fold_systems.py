"""A fold's Gram matrix and right-hand sides, at the cost of the fewest rows that give them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Array, Host, scaled
from rcgls_backends.interface.operator import Operator, columns_of
from rcgls_backends.interface.space import Pair
from rcgls_backends.interface.view import View

from .._driver.regression import Regression
from .._planning import costs
from .._preconditioners import cholesky
from .._preconditioners.spectral import without_null_vector

#: The most that a diagonal entry may shrink when the held-out rows are taken from the total.
_CANCELLATION = 1e4
#: Returns a fold's right-hand sides and its targets' means, for some targets and a float type.
Targets = Callable[[Host, Any], Pair]


class Split(NamedTuple):
    train: Host
    test: Host


class System(NamedTuple):
    """A fold, whose predictions are ``means + test_rows (gram + alpha I)⁻¹ rhs``."""

    gram: Array
    test_rows: View
    targets: Targets


def rows_of(matrix: Operator, rows: Host) -> Operator:
    return columns_of(matrix.T).columns(rows).T


class Systems:
    """Forms the systems of one job's folds, where factoring them at that many alphas pays."""

    def __init__(self, job: Regression, alphas: Host) -> None:
        self.job, self.alphas, self.space = job, alphas, job.space
        self.design, self.matrix = job.design, job.operand.matrix
        self._grams: dict[bytes, Array] = {}
        self._totals: dict[tuple[int, Any], Pair] = {}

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

    def of(self, split: Split) -> System | None:
        """Return None where the general solver would be quicker, or more accurate."""
        rows, size = self.matrix.shape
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

    def _centred(self, rows: Host, columns: Host, means: Array | None) -> Pair:
        """Return some targets less those means, or their own, and weighted; and the means."""
        space, scale = self.space, self._scale(rows)
        b = self.job.targets.block(rows, columns, space.dtype)
        if means is None:
            means = space.transposed_product(scale**2 / space.xp.sum(scale**2), b) * float(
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

        def targets(columns: Host, dtype: Any) -> Pair:
            b, means = self._centred(split.train, columns, None)
            return self._pulled(view, b, dtype), means

        return System(
            view.gram(space.dtype), self._view(split.test, mean, weighted=False), _last(targets)
        )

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
            gram, mean = space.subtract_product(gram, mass * moved, moved.T), mean + moved
        least = xp.linalg.diagonal(gram) + float(self.alphas.min()) * design.alpha_unit
        if bool(xp.any(xp.linalg.diagonal(total) > _CANCELLATION * least)):
            return None

        def targets(columns: Host, dtype: Any) -> Pair:
            whole, means = self._total(columns, dtype)
            b = self._centred(out, columns, means)[0]
            level = -space.transposed_product(scale, b) / mass * float(design.ones is not None)
            rhs = whole - self._pulled(view, b, dtype)
            return rhs - space.cast(mass * moved, dtype) * space.cast(level, dtype), means + level

        return System(gram, self._view(split.test, mean, weighted=False), _last(targets))

    def _total(self, columns: Host, dtype: Any) -> Pair:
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

        def targets(chosen: Host, dtype: Any) -> Pair:
            b, means = self._centred(split.train, chosen, None)
            return space.cast(b, dtype), means

        return System(gram, View(as_matrix(cross)), targets)


def _last(targets: Targets) -> Targets:
    """Keep the last right-hand sides, which the next alpha's factor will want again."""
    known: dict[tuple[int, Any], Pair] = {}

    def cached(columns: Host, dtype: Any) -> Pair:
        key = int(columns[0]), dtype
        if key not in known:
            known.clear()
            known[key] = targets(columns, dtype)
        return known[key]

    return cached
