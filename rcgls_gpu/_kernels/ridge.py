"""Kernel ridge regression: ``(K + alpha W⁻¹) x = y``, where W holds the weights.

The solvers get the symmetric form ``(√W K √W + alpha I) z = √W y``, and x is ``√W z``.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import ROUNDOFF, Array, Host, scaled
from rcgls_backends.interface.operator import Operator, Rows

from .._answers import Answer
from .._driver.job import Job
from .._driver.regression import Regression, Terms
from .._planning import costs
from .._problems.inputs import check_vectors, check_weights, in_space
from .._problems.operand import Operand
from .._problems.options import Options
from .._problems.positive_definite import IndefiniteError, System
from .._progress import Progress
from .._result import Plan, Result, Status
from .kernel import Kernel
from .weighted import NOT_FINITE, WeightedKernel

#: An alpha, and the targets that it applies to.
Request = tuple[float, Host]
#: The result for the caller, and its x in float64 and in the solver's own arrays.
Solution = tuple[Result, Array]

#: The share of the progress bar that forming a stored K takes.
_STORING_SHARE = 0.6
#: Weights make x's relative error larger than z's, and seldom by more than this factor.
WEIGHT_MARGIN = 4.0
#: Under this many roundoffs of K's trace, alpha may be lost in the rounding of K.
_TINY_ALPHA = 1e4
#: The epochs spent at such an alpha, if K can be factored. They cost less than a QR.
_EPOCHS_AT_TINY_ALPHA = 200
#: An answer is of no use if its residual, which bounds the error of its fitted values, is more
#: than this share of the targets.
_USELESS_RESIDUAL = 0.01
#: From this share on, the fitted values are too far off for an answer to count as converged.
_HARMFUL_RESIDUAL = 1e-4
#: A lost alpha is raised by this factor at a time.
_ALPHA_STEP = 4.0
#: An eigenvalue under this many roundoffs of the largest cannot be told from 0.
_EIGENVALUE_ROUNDOFFS = 3.0
#: Between this and its inverse, the square of a norm neither overflows nor underflows.
_SAFE_NORM = 1e140


class KernelRegression:
    """One kernel matrix with its targets. Use it inside `with_operand`."""

    def __init__(
        self, operand: Operand, targets: Any, weights: Any, options: Options, progress: Progress
    ) -> None:
        self.operand, self.options, self.progress = operand, options, progress
        self.space = space = operand.matrix.space
        self.size, self.dtype = operand.matrix.shape[0], operand.matrix.dtype
        self.tol = options.tolerance(self.dtype != space.dtype)
        weights = check_weights(weights, space, self.size)
        self.roots = None if weights is None else space.xp.sqrt(weights)
        self._tol_on_z = self.tol if weights is None else self.tol / WEIGHT_MARGIN
        targets = check_vectors("y", targets, space, f"{self.size} rows", self.size)
        self.b = scaled(self.roots, in_space(targets, space))

    def solve(
        self, kernel: Kernel, X: Any, requests: list[Request], cache_size: float | None
    ) -> list[Solution]:
        """Return each request's solution. K is stored if it fits in `cache_size` megabytes."""
        storing = self.progress.part(0.0, _STORING_SHARE)
        K = WeightedKernel(kernel, X, self.operand.matrix, self.roots, cache_size, storing)
        if K.is_dense and not kernel.is_precomputed:
            self.progress = self.progress.part(_STORING_SHARE, 1 - _STORING_SHARE)
        solutions = self._directly(K, requests)
        left = [i for i in range(len(requests)) if i not in solutions]
        if left:
            results = self._indirectly(K, [requests[i] for i in left])
            solutions.update(zip(left, map(self._finished, results), strict=True))
        return [solutions[i] for i in range(len(requests))]

    def _directly(self, K: WeightedKernel, requests: list[Request]) -> dict[int, Solution]:
        """Return, by position, the solutions that one factorisation settles."""
        job = self._job(K.matrix, replace(self.options, tol=self._tol_on_z))
        answers = [Answer(alpha, targets) for alpha, targets in requests]
        # An indefinite kernel cannot be iterated on, and its fallback costs more than this.
        if not (K.is_dense and (K.is_semidefinite is False or job.prefers_factoring(answers))):
            return {}
        job.run_directly(K.roundoffs, answers, self.progress)
        settled = {}
        for position, answer in enumerate(answers):
            if len(answer.pending):
                continue
            result = replace(job.result(answer), x=answer.whole().x)
            if K.is_semidefinite is False:  # The proof takes alpha for the least eigenvalue.
                result = replace(result, status=Status.ESTIMATED)
            finished, x = self._finished(result)
            if not finished.converged:
                continue
            # x can be within `tol` while K x is not, if some rows dwarf the others.
            residual = self._relative_residual(result, answer.targets)
            if residual > max(self.tol, _HARMFUL_RESIDUAL):
                status = Status.PRECISION_LIMIT
                finished = replace(finished, converged=False, status=status, error_bound=residual)
            settled[position] = finished, x
        return settled

    def _indirectly(self, K: WeightedKernel, requests: list[Request]) -> list[Result]:
        """Return results for z by iterating, or by least squares if K is not definite."""
        system = K.system
        if K.is_semidefinite is False:
            return [self._least_squares(system, *request) for request in requests]
        least = _TINY_ALPHA * _rounding(system)
        ordinary = [request for request in requests if request[0] > least]
        try:
            results = iter(self._definite(system, ordinary, self.options))
        except IndefiniteError:
            results = (self._least_squares(system, *request) for request in ordinary)
        return [
            next(results) if alpha > least else self._at_tiny_alpha(system, alpha, targets)
            for alpha, targets in requests
        ]

    def _definite(self, system: System, requests: list[Request], options: Options) -> list[Result]:
        """Iterate, and do so again more exactly if x or the fitted values miss `tol`."""
        if not requests:
            return []
        tol = self._tol_on_z
        results = self._iterate(system, requests, replace(options, tol=tol))
        for position, (result, request) in enumerate(zip(results, requests, strict=True)):
            if result.converged and (error := self._error(result, request[1])) > self.tol:
                tighter = replace(options, tol=(result.error_bound or tol) * self.tol / error / 2)
                (result,) = self._iterate(system, [request], tighter)
                bound = max(result.error_bound, self._relative_residual(result, request[1]))
                results[position] = replace(result, error_bound=bound)
        return results

    def _iterate(self, system: System, requests: list[Request], options: Options) -> list[Result]:
        job = self._job(system.matrix, options)
        answers = [Answer(alpha, targets) for alpha, targets in requests]
        job.iterate(system, answers, None, self.progress)
        return [replace(job.result(answer), x=answer.whole().x) for answer in answers]

    def _job(self, matrix: Operator, options: Options) -> Job:
        return Job(Operand(matrix, note=self.operand.note), self.b, options)

    def _at_tiny_alpha(self, system: System, alpha: float, targets: Host) -> Result:
        """Solve at an alpha that may leave the rounded K singular or indefinite."""
        if not costs.fits(system.short):
            return self._with_alpha_raised(system, alpha, targets)
        is_cut_short = self.options.epoch_limit > _EPOCHS_AT_TINY_ALPHA
        epochs = min(self.options.epoch_limit, _EPOCHS_AT_TINY_ALPHA)
        with suppress(IndefiniteError):
            options = replace(self.options, max_epochs=epochs)
            (result,) = self._definite(system, [(alpha, targets)], options)
            if result.converged or (result.status is Status.MAX_EPOCHS and not is_cut_short):
                return result
            if result.error_bound < 1 and self._predicts_well(system, result, targets):
                return result
        if alpha == 0:
            result = self._least_squares(system, alpha, targets)
            if result.converged:
                return result
        return self._truncated(system, alpha, targets)

    def _with_alpha_raised(self, system: System, alpha: float, targets: Host) -> Result:
        """Raise alpha until the answer is of use. This needs no factor of K."""
        raised, rounding = alpha, _rounding(system)
        while True:
            with suppress(IndefiniteError):
                (result,) = self._definite(system, [(raised, targets)], self.options)
                ran_out = result.status is Status.MAX_EPOCHS and self.options.max_epochs is not None
                if result.converged or ran_out or self._predicts_well(system, result, targets):
                    return result if raised == alpha else _at_lower_alpha(result, alpha)
            if raised >= _TINY_ALPHA * rounding:  # Rounding is not the cause.
                return self._least_squares(system, alpha, targets)
            raised = max(_ALPHA_STEP * raised, rounding)

    def _predicts_well(self, system: System, result: Result, targets: Host) -> bool:
        b = self.space.take(self.b, targets, axis=1)
        residual = b - system.matrix.matmul(result.x) - result.alpha * result.x
        return _largest_ratio(self._norms(residual), self._norms(b)) <= _USELESS_RESIDUAL

    def _shifted(self, system: System, alpha: float) -> Array:
        """Return ``K + alpha I`` as a dense array."""
        space, K = self.space, system.matrix
        assert isinstance(K, Rows)
        dense = space.cast(K.dense_rows(slice(0, self.size)), space.dtype)
        if not bool(space.xp.all(space.xp.isfinite(dense))):
            raise ValueError(NOT_FINITE)
        return dense + alpha * space.eye(self.size)

    def _least_squares(self, system: System, alpha: float, targets: Host) -> Result:
        """Solve a system that is indefinite or singular, as scikit-learn does."""
        xp, shifted = self.space.xp, self._shifted(system, alpha)
        operand = Operand(as_matrix(shifted), note=self.operand.note)
        b = self.space.take(self.b, targets, axis=1)
        job = Regression(operand, b, Terms(), replace(self.options, tol=self._tol_on_z))
        (result,) = job.solve([(0.0, None)], None, self.progress)
        # With alpha above 0 the system has an exact solution. A residual beyond the bound shows
        # that least squares took it for singular, and left out what may be most of that solution.
        sizes = self.space.to_host(xp.linalg.vector_norm(result.x, axis=0))
        relative = result.error_bound + _EIGENVALUE_ROUNDOFFS * self.size * ROUNDOFF
        allowed = relative * float(xp.linalg.matrix_norm(shifted)) * sizes
        if alpha > 0 and (result.residual_norm > allowed).any():
            status = Status.PRECISION_LIMIT
            result = replace(result, converged=False, status=status, error_bound=math.inf)
        return replace(result, alpha=alpha)

    def _truncated(self, system: System, alpha: float, targets: Host) -> Result:
        """Solve without the eigenvectors whose eigenvalues are lost in rounding.

        They make up most of the exact x, but add nothing to its predictions except noise.
        """
        space, xp = self.space, self.space.xp
        shifted, b = self._shifted(system, alpha), space.take(self.b, targets, axis=1)
        values, vectors = space.eigh(shifted)
        least, largest = float(xp.min(xp.abs(values))), float(xp.max(xp.abs(values)))
        cutoff = _EIGENVALUE_ROUNDOFFS * ROUNDOFF * largest
        gains = xp.where(xp.abs(values) > cutoff, 1 / values, 0.0)
        z = vectors @ (gains[:, None] * (vectors.T @ b))
        error = self.size * cutoff
        why = "alpha is below the rounding of K" + self.operand.note
        return Result(
            x=z,
            intercept=0.0,
            converged=False,
            status=Status.PRECISION_LIMIT,
            error_bound=error / (least - error) if least > error else math.inf,
            iterations=1,
            epochs=1.0,
            history=(),
            plan=Plan(
                "whitened", "primal", self.size, system.matrix.name, why, "eigendecomposition"
            ),
            alpha=alpha,
            residual_norm=self._norms(b - shifted @ z),
        )

    def _finished(self, result: Result) -> Solution:
        """Turn a result for z into one for x, in the caller's array library and float type."""
        space, x, bound = self.space, scaled(self.roots, result.x), self._bound_on_x(result)
        rounded = space.cast(x, self.dtype)
        if self.dtype != space.dtype:
            rounding = self._norms(space.cast(rounded, space.dtype) - x)
            bound += _largest_ratio(rounding, self._norms(x))
        status = result.status
        if result.converged and not bound <= self.tol:
            status = Status.PRECISION_LIMIT
        elif status in (Status.PRECISION_LIMIT, Status.MAX_EPOCHS) and bound < self.tol:
            status = Status.ESTIMATED  # The solver was asked for more than `tol`.
        finished = replace(
            result,
            x=self.operand.export(rounded),
            intercept=np.zeros(x.shape[1]),
            converged=status in (Status.PROVEN, Status.ESTIMATED),
            status=status,
            error_bound=bound,
            tol=self.tol,
        )
        return finished, space.to_host(x) if self.operand.uploaded else x

    def _error(self, result: Result, targets: Host) -> float:
        """Return a bound on the relative errors of both x and the fitted values."""
        return max(self._bound_on_x(result), self._relative_residual(result, targets))

    def _relative_residual(self, result: Result, targets: Host) -> float:
        """Return ``‖r‖ / ‖b‖``. The fitted values are off by at most ``‖r‖``."""
        norms = self._norms(self.space.take(self.b, targets, axis=1))
        return _largest_ratio(result.residual_norm, norms)

    def _bound_on_x(self, result: Result) -> float:
        """Turn the bound on z's relative error into one on x's, by ``‖δx‖ ≤ max(√W) ‖δz‖``."""
        if self.roots is None or result.error_bound == 0:
            return result.error_bound
        z, largest_root = result.x, float(self.space.xp.max(self.roots))
        growth = largest_root * _largest_ratio(self._norms(z), self._norms(scaled(self.roots, z)))
        # The norms are the computed answer's, and the true ones may differ by the error itself.
        shrinkage = 1 - result.error_bound * (1 + growth)
        return growth * result.error_bound / shrinkage if shrinkage > 0 else math.inf

    def _norms(self, vectors: Array) -> Host:
        """Return each column's norm, even where its square would overflow or underflow."""
        space = self.space
        norms = np.sqrt(space.to_host(space.dot(vectors, vectors)))
        if norms.min() > 1 / _SAFE_NORM and norms.max() < _SAFE_NORM:
            return np.asarray(norms)
        peaks = space.xp.max(space.xp.abs(vectors), axis=0)
        unit = space.ratio(vectors, peaks)
        return space.to_host(peaks * space.xp.sqrt(space.dot(unit, unit)))


def _largest_ratio(tops: Host, bottoms: Host) -> float:
    """Return the largest quotient. Those over 0 are left out, since x and r are 0 where b is."""
    return float((tops / np.where(bottoms == 0, np.inf, bottoms)).max())


def _rounding(system: System) -> float:
    """Return about how far rounding K's entries may have moved its eigenvalues."""
    return ROUNDOFF * system.short.total / system.alpha_unit


def _at_lower_alpha(result: Result, alpha: float) -> Result:
    """Offer a result as the answer at an alpha that was lost in the rounding of K."""
    note = f"; alpha is below the rounding of K, and was raised to {result.alpha:.2g}"
    return replace(
        result,
        alpha=alpha,
        converged=False,
        status=Status.PRECISION_LIMIT,
        error_bound=math.inf,
        plan=replace(result.plan, why=result.plan.why + note),
    )
