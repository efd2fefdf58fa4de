"""Exact leave-one-out errors at several alphas, with no copy of X.

A row's error is its residual over one less its leverage. Each alpha gets the cheapest factor that
is accurate enough: one eigendecomposition for all, then a Cholesky factor, then QR.
"""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host, scaled
from rcgls_backends.interface.view import View

from .._direct.normal import MANY
from .._driver.regression import Regression
from .._planning import costs
from .._preconditioners import cholesky
from .._preconditioners.qr import qr
from .._preconditioners.spectral import Eigen, eigen, without_null_vector
from .._problems.design import Design
from .._problems.least_squares import GramSide
from .._progress import Progress
from .._result import ConvergenceWarning
from . import _held_out as held_out
from ._held_out import ACCURACY, Factor, Rows, cancelled
from ._scores import Tally

#: A column of a wide X is kept out of the Gram matrix if its squares dwarf the rest's by this much.
_OUTSIZED = 1e6


def leave_one_out(job: Regression, alphas: Host) -> _LeaveOneOut | None:
    """Return None if the smaller Gram matrix does not fit."""
    side = job.design.short
    if side.matrix.rates.partitions or not costs.fits(side):
        return None
    return (_Tall if side.name == "primal" else _Wide)(job, alphas)


class _LeaveOneOut(ABC):
    def __init__(self, job: Regression, alphas: Host) -> None:
        self.job, self.alphas, self.space, self.design = job, alphas, job.space, job.design
        self.dtypes = held_out.working_types(job)

    def fill(self, tally: Tally, which: Host, progress: Progress) -> None:
        """Give the tally the errors at those alphas."""
        self.left, self._progress, self._total = which, progress, len(which)
        done: set[int] = set()
        for factor in self._factors():
            if len(factor.which):
                tally.clear(factor.which)
                doubt = self._errors(factor, tally)
                self.left = np.setdiff1d(self.left, factor.which[doubt <= ACCURACY])
                done |= set(factor.which)
            if not len(self.left):
                return
        if not done >= set(self.left):
            raise ValueError(
                "Leave-one-out breaks down at the least alphas; raise them or set cv=5."
            )
        warnings.warn(
            f"Leave-one-out errors may be inaccurate at alpha={self.alphas[self.left].max():g} and "
            "below, where X is too ill-conditioned; raise those alphas, or set cv=5.",
            ConvergenceWarning,
            stacklevel=2,
        )

    @abstractmethod
    def _factors(self) -> Iterator[Factor]:
        """Yield ever surer factors for the alphas that are `left`."""

    @abstractmethod
    def _errors(self, factor: Factor, tally: Tally) -> Host:
        """Fill the tally, and return about the relative error for each of the factor's alphas."""

    def _targets(self, columns: Host, dtype: Any) -> Array:
        """Return targets centred and weighted, in the caller's units."""
        space, shares = self.space, self.design.shares
        b = self.job.targets.columns(columns)
        if shares is not None:
            b = b - b[:1, :]
            b = space.subtract_product(
                b, space.xp.ones_like(shares), space.transposed_product(shares, b)
            )
        return space.cast(scaled(self.design.scale, b), dtype)

    def _unweighting(self, slack: Array, span: slice) -> Array:
        """Return what turns weighted residuals into held-out errors, a column an alpha."""
        scale = self.design.scale
        return self.space.ratio(
            self.space.xp.ones_like(slack), scaled(None if scale is None else scale[span], slack)
        )

    def _batches(self, factor: Factor, tally: Tally) -> Iterator[tuple[Host, Array]]:
        batches = held_out.target_batches(self.job.count, tally.needs_all_targets)
        for number, columns in enumerate(batches):
            settled = self._total - len(self.left)
            self._progress.show((settled + len(factor.which) * number / len(batches)) / self._total)
            yield columns, self._targets(columns, factor.dtype)


class _Tall(_LeaveOneOut):
    def _factors(self) -> Iterator[Factor]:
        space, job = self.space, self.job
        self.own: Design = self.design
        shifts = self.alphas * job.least_factor * self.design.alpha_unit
        for dtype in self.dtypes * (job.excess is None):
            found = self.design.short.memo(eigen, False)
            yield held_out.spectral_factor(
                job, found, cancelled(self.design.short), shifts, self.left, dtype
            )
        for position in self.left:
            self.own = job.design_at(float(self.alphas[position]))
            side, shifts = self.own.short, self.alphas * job.least_factor * self.own.alpha_unit
            factor = held_out.cholesky_factor(
                space, side.memo(cholesky.gram, False), cancelled(side), shifts, position
            )
            if factor is not None and factor.slip[0] <= ACCURACY:
                yield factor
            if position in self.left:
                M = qr(side, shifts[[position]], True, job.options.generator)
                slip = 4 * ROUNDOFF * M.condition[None]
                filters = np.ones((M.upper.shape[1] or side.size, 1))
                yield Factor(np.array([position]), M.inverse, filters, slip, space.dtype)

    def _errors(self, factor: Factor, tally: Tally) -> Host:
        space, xp, design, B = self.space, self.space.xp, self.design, self.own.short.B
        rows, filters = self.job.rows, space.asarray(factor.filters, factor.dtype)
        once = self.job.count <= MANY and len(held_out.alpha_groups(factor, self.job.count)) == 1
        rotated = Rows(
            rows,
            len(factor.filters),
            lambda span: factor.rotate(B.dense_rows(span, factor.dtype)),
            not once,
        )
        least, squares = np.ones(len(factor.which)), []

        @cache
        def multiplier(start: int, stop: int) -> Array:
            span = slice(start, stop)
            slack = self._slack(space.cast(rotated[span] ** 2 @ filters, space.dtype), span)
            np.minimum(least, space.to_host(xp.min(slack, axis=0)), out=least)
            return space.cast(self._unweighting(slack, span), factor.dtype)

        for columns, b in self._batches(factor, tally):
            wide = space.cast(b, space.dtype)
            squares.append(space.dot(wide, wide))
            rhs = self._rhs(b, factor, rotated, once)
            for slot, span, fitted in held_out.predictions(self.job, factor, rotated, rhs):
                errors = b[span, :] - fitted
                errors *= multiplier(span.start, span.stop)[:, slot : slot + 1]
                tally.add(factor.which[slot], span, columns, errors)
        sizes = space.to_host(xp.concat(squares)) / design.weight_unit**2
        closeness = tally.over_errors(factor.which, sizes)
        return np.asarray(factor.slip * np.maximum(1 / np.maximum(least, 1e-300), closeness))

    def _slack(self, leverage: Array, span: slice) -> Array:
        """Return one less the leverages, the intercept's included."""
        shares = self.design.shares
        return 1.0 - leverage if shares is None else 1.0 - leverage - shares[span, :]

    def _rhs(self, b: Array, factor: Factor, rotated: Rows, once: bool) -> Array:
        """Return ``SᵀAᵀb``."""
        space, side = self.space, self.own.short
        if once:
            padded = space.xp.concat([b, space.zeros(side.rows - b.shape[0], b.shape[1])])
            return factor.S.transposed_times(side.rmatvec(padded))
        first, *rest = (block.T @ b[span, :] for span, block in rotated.blocks(rotated.height(1)))
        return sum(rest, first)


class _Wide(_LeaveOneOut):
    """The error is ``(H⁻¹b)ᵢ / (H⁻¹)ᵢᵢ`` for the dual's H.

    Columns that are not penalised, such as the intercept's, and columns so large that they would
    swamp the rest in the Gram matrix, stay out of it. They form a border, by Woodbury's identity.
    """

    def _factors(self) -> Iterator[Factor]:
        space, job, side = self.space, self.job, self.design.short
        factors = job.least_factor + (
            np.zeros(side.rows) if job.excess is None else space.to_host(job.excess)
        )
        self._set_border(np.zeros(0, int), factors)
        shifts = self.alphas * self.design.alpha_unit
        if job.excess is None and job.least_factor:
            found, lost, own = side.memo(eigen, False), cancelled(side), shifts * job.least_factor
            for dtype in self.dtypes:
                yield held_out.spectral_factor(job, found, lost, own, self.left, dtype)
        primal = self.design.sides["primal"]
        sizes = space.to_host(primal.magnitudes if side.is_sparse else primal.diagonal) / factors
        typical = np.sort(np.nan_to_num(sizes, nan=np.inf))[-side.size] + shifts.min()
        apart = (factors == 0) | (sizes > _OUTSIZED * typical)
        self._set_border(np.flatnonzero(apart), factors)
        view, scale = side.B.view, space.asarray(np.where(apart, 0.0, factors**-0.5))
        rest = GramSide("dual", replace(side.B, view=replace(view, row_scale=scale)))
        gram, lost = rest.dense(space.dtype), cancelled(rest)
        if view.shift is not None:
            gram = without_null_vector(space, gram, view.shift[1])
        yield held_out.spectral_factor(
            job, Eigen.of(space, gram), lost, shifts, self.left, space.dtype
        )
        for position in self.left:
            factor = held_out.cholesky_factor(space, gram, lost, shifts, position)
            if factor is not None:
                yield factor

    @cached_property
    def _primal(self) -> View:
        return self.design.sides["primal"].B.view

    def _set_border(self, apart: Host, factors: Host) -> None:
        """Keep those columns, after an orthonormal basis of the free ones, on the host."""
        from scipy.linalg import orth

        space, view, rows = self.space, self._primal, self.job.rows
        columns, norms, penalised = np.zeros((rows, 0)), np.zeros(0), factors[apart] > 0
        if len(apart):
            columns = space.to_host(view.columns(apart).dense_rows(slice(0, rows), space.dtype))
            norms = np.sqrt(space.to_host(self.design.sides["primal"].magnitudes)[apart])
        varies = np.linalg.norm(columns, axis=0) > 1e-13 * norms
        free = columns[:, varies & ~penalised]
        if view.shift is not None:
            free = np.hstack([space.to_host(view.shift[0]), free])
        free = orth(free / np.linalg.norm(free, axis=0), 1e-12) if free.shape[1] else free
        self.border = np.hstack([free, columns[:, penalised]])
        self.roots = np.append(np.zeros(free.shape[1]), np.sqrt(factors[apart][penalised]))

    def _corrections(self, factor: Factor) -> list[Array]:
        """Return for each alpha the Q with ``H⁻¹ = S (diag(filters) - QQᵀ) Sᵀ``."""
        space = self.space
        if not len(self.roots):
            return [space.asarray(np.zeros((self.job.rows, 1)), factor.dtype)] * len(factor.which)
        rotated = space.to_host(factor.S.transposed_times(space.asarray(self.border, factor.dtype)))
        corrections = []
        for root in np.sqrt(factor.filters.T)[:, :, None]:
            basis = np.linalg.qr(np.vstack([root * rotated, np.diag(self.roots)]))[0]
            corrections.append(space.asarray(root * basis[: len(root)], factor.dtype))
        return corrections

    def _errors(self, factor: Factor, tally: Tally) -> Host:
        space, xp, everything = self.space, self.space.xp, slice(0, self.job.rows)
        S = factor.S.times(space.eye(self.job.rows)) if factor.S.matrix is None else factor.S.matrix
        whole = space.cast(S**2 @ space.asarray(factor.filters, factor.dtype), space.dtype)
        corrections = self._corrections(factor)
        images = [S @ Q for Q in corrections]
        slack = whole - xp.stack(
            [space.cast(xp.sum(W**2, axis=1), space.dtype) for W in images], axis=1
        )
        multiplier = space.cast(self._unweighting(slack, everything), factor.dtype)
        rows = Rows(S.shape[0], S.shape[1], lambda span: S[span, :], kept=False)
        for columns, b in self._batches(factor, tally):
            rhs = S.T @ b
            borders = [Q.T @ rhs for Q in corrections]
            for slot, span, duals in held_out.predictions(self.job, factor, rows, rhs):
                errors = duals - images[slot][span, :] @ borders[slot]
                errors *= multiplier[span, slot : slot + 1]
                tally.add(factor.which[slot], span, columns, errors)
        kept = space.to_host(xp.min(slack / whole, axis=0))
        return np.asarray(factor.slip / np.maximum(kept, 1e-300))
