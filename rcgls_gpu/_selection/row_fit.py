"""The final fit of a search on the side of the rows, from the factors that the search has made.

A search ends with a few targets at each of many alphas, and often with float32 factors. So each
answer z is checked by its own residual in float64, and refined with a factor until it meets `tol`.
No coefficients are formed.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, Array, Host, spans

from .._answers import Answer, Code, Part
from .._direct.factor import Factor, factors
from .._driver.job import Job
from .._result import Plan, Record
from .row_products import GivenEquations

#: G's rounding is taken to be this many times its usual size, or else its largest possible.
_MARGIN = 16
#: The entries of the targets that are checked at once, at the least.
_LEAST_TILE_ENTRIES = 1 << 20
#: The solves with one factor. Each gains several digits, unless the factor is too inaccurate.
_MOST_SOLVES = 4
#: Norms beyond this, or below its inverse, have squares that are near overflow or underflow.
_RANGE = 1e130


class Measure(Protocol):
    """The vector x that `tol` applies to, which is a linear function of z."""

    def norms(self, dual: Array) -> Host:
        """Return ``‖x‖``, given the dual coefficients."""

    def gains(self, alphas: Host) -> Host:
        """Return the most error of x for each unit of the residual's norm."""


@dataclass
class RowFit:
    """Files dual coefficients in the `answers`. Those that it cannot vouch for stay pending."""

    job: Job
    exact: GivenEquations
    measure: Measure
    answers: list[Answer]

    def __post_init__(self) -> None:
        self.space, self.alphas = self.job.space, np.array([a.alpha for a in self.answers])
        self._width = max(1, max(self.space.block_entries, _LEAST_TILE_ENTRIES) // self.job.rows)

    def check(self, guesses: Host) -> None:
        """File those guesses that meet `tol`. They have a row for each of the job's targets."""
        self._refine(None, np.arange(len(self.answers)), guesses)

    def solve(self, in_each_type: Iterable[GivenEquations]) -> None:
        """Solve for the pending targets, with the factors of each of the equations in turn."""
        unsettled = np.array([len(answer.pending) > 0 for answer in self.answers])
        unsettled &= np.isfinite(self.measure.gains(self.alphas))
        remaining = iter(in_each_type)
        while unsettled.any() and (equations := next(remaining, None)) is not None:
            for factor, which in factors(equations.gram, self.alphas, unsettled):
                self._refine(factor, which, None)
                unsettled[which] = [len(self.answers[index].pending) > 0 for index in which]
                del factor  # The next one is as large as G.

    def _refine(self, factor: Factor | None, which: Host, guesses: Host | None) -> None:
        pending = [self.answers[index].pending for index in which]
        owners, targets = np.repeat(which, list(map(len, pending))), np.concatenate(pending)
        for span in spans(len(targets), self._width):
            own = targets[span]
            z = None if guesses is None else self.space.asarray(guesses[own].T)
            self._refine_columns(factor, owners[span], own, z)

    def _refine_columns(
        self, factor: Factor | None, owners: Host, targets: Host, z: Array | None
    ) -> None:
        space, G = self.space, self.exact.gram.matrix
        b, means = self.exact.data.centred_targets(targets)
        residual, z = b, space.zeros(*b.shape) if z is None else z
        for _ in range(1 if factor is None else _MOST_SOLVES):
            alphas = self.alphas[owners]
            if factor is not None:
                z = z + space.cast(factor.solve(residual, alphas), space.dtype)
            residual = b - space.matmul(G, z) - space.asarray(alphas) * z
            part = self._bounded(targets, alphas, b, means, z, residual)
            met = part.bound <= self.job.tol
            self._file(part, owners, met, factor)
            left = np.flatnonzero(~met)
            if not len(left):
                return
            owners, targets = owners[left], targets[left]
            b, means, z, residual = (space.take(v, left, axis=1) for v in (b, means, z, residual))

    def _bounded(
        self, targets: Host, alphas: Host, b: Array, means: Array, z: Array, residual: Array
    ) -> Part:
        """Return the answers, with a bound that is proven except for the rounding of G itself."""
        space, gram = self.space, self.exact.gram
        dual = self.exact.dual_coefficients(z)
        pairs = [(residual, residual), (z, z), (gram.magnitudes[:, None] * z, z)]
        residuals, z_norms, scaled_norms = np.sqrt(space.to_host(space.dots(pairs)))
        size = float(space.xp.sum(gram.magnitudes)) ** 0.5
        roundoff = min(gram.roundoff, _MARGIN * gram.typical_roundoff)
        rounding = roundoff * (size * scaled_norms + alphas * z_norms)
        errors, norms = (
            self.measure.gains(alphas) * (residuals + rounding),
            self.measure.norms(dual),
        )
        is_sound = (errors < norms) & (np.minimum(norms, z_norms) > 1 / _RANGE) & (norms < _RANGE)
        bound = np.where(is_sound, errors / (norms - errors), np.inf)
        if self.job.is_float32:
            bound += FLOAT32_ROUNDOFF
        if not z_norms.all():
            bound[space.to_host(space.xp.all((b == 0) & (z == 0), axis=0))] = 0.0
        intercepts = means - self.exact.mean_predictions(z)
        status = np.full(len(targets), Code.ESTIMATED)
        return Part(targets, dual, intercepts, alphas * z_norms, bound, status)

    def _file(self, part: Part, owners: Host, met: Host, factor: Factor | None) -> None:
        job, space = self.job, self.space
        if job.operand.uploaded:
            part = part._replace(x=space.to_host(part.x), intercept=space.to_host(part.intercept))
        name = "the search's eigendecomposition" if factor is None else factor.name
        why = f"solved directly, by {name} of the rows' products, and checked by the residual"
        kind = "eigendecomposition" if factor is None else factor.kind
        plan = Plan(
            "whitened", "dual", job.rows, job.operand.matrix.name, why, kind, solver="direct"
        )
        for owner in np.unique(owners[met]):
            own, answer = part.some(np.flatnonzero(met & (owners == owner))), self.answers[owner]
            answer.add(own)
            record = Record(1, 0.0, time.perf_counter() - job.since, float(own.bound.max()))
            answer.log(1, 0.0, [record], plan)


def answers_by_alpha(targets: Host, alphas: Host) -> list[Answer]:
    """Return an empty answer for each distinct alpha, given rising targets and an alpha each."""
    return [Answer(float(alpha), targets[alphas == alpha]) for alpha in np.unique(alphas)]
