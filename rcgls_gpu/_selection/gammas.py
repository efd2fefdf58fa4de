"""Kernel ridge with an intercept: choose gamma and alpha, and fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rcgls_backends.array_api.matrix import DenseMatrix
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, Array, Host
from rcgls_backends.interface.space import Space

from .._answers import Answer, Code, Part
from .._direct.bound import PROBES, probes
from .._direct.data import Data
from .._direct.factor import Gram
from .._driver.regression import Regression
from .._kernels.kernel import Kernel
from .._kernels.points import Points
from .._kernels.precomputed import symmetric_part
from .._kernels.ridge import WEIGHT_MARGIN, KernelRegression
from .._kernels.weighted import NOT_FINITE
from .._problems.inputs import numeric_array
from .._problems.operand import Operand
from .._problems.options import Options
from .._progress import Progress
from .._result import Result
from .row_fit import RowFit, answers_by_alpha
from .row_products import SEARCH_COPIES, GivenEquations, fits_in_memory
from .row_search import RowSearch, shared_tallies
from .scores import ACCURACY, Tally
from .validation import Validation, best_of

#: The share of the progress bar that the search takes, ahead of the final fit.
_SEARCH_SHARE = 0.9
#: The `tol` of a fold that has to be refitted.
_FOLD_TOL = 1e-6
#: The rounding errors of G's entries are taken to be this many times their usual size.
_ENTRY_MARGIN = 2


class KernelSearch:
    """The job holds X, the targets and the weights. All the targets share one of the `kernels`."""

    def __init__(
        self,
        job: Regression,
        X: Any,
        kernels: list[Kernel],
        validation: Validation,
        per_target: bool,
    ) -> None:
        self.job, self.X, self.data, self.space = job, X, job.data, job.space
        self.kernels, self.validation, self.per_target = kernels, validation, per_target
        #: For each kernel, a table with a column for each target or one for their mean.
        self.tables: list[Host] = []
        self.chosen = 0
        self._best: RowSearch | None = None
        if not fits_in_memory(self.space, job.rows, SEARCH_COPIES):
            raise MemoryError(
                f"Cross-validation holds about {SEARCH_COPIES} kernel matrices of "
                f"{8 * job.rows**2 / 1e9:.1f} GB each, which do not fit in memory; choose alpha on "
                "fewer rows, and fit KernelRidge on all of them."
            )

    def choose(self, progress: Progress) -> None:
        """Score every kernel, and set `tables` and `chosen`."""
        data, validation, count = self.data, self.validation, len(self.kernels)
        validation.check_weights(data)
        tallies, best_score = shared_tallies(data, validation), -np.inf
        for number, kernel in enumerate(self.kernels):
            products = partial(_not_to_be_overwritten, *self._matrix(kernel))
            rescore = partial(self._refit_folds, *products()[:2])
            search = RowSearch(data, products, validation, tallies, rescore)
            part = progress.part(_SEARCH_SHARE * number / count, _SEARCH_SHARE / count)
            table = np.hstack([table.scores for table in search.tables(part)])
            self.tables.append(table if self.per_target else table.mean(axis=1, keepdims=True))
            score = float(best_of(self.tables[-1])[1].mean())
            if self._best is None or score > best_score:
                self._best, self.chosen, best_score = search, number, score
            del products, rescore, search  # The next ones are as large.

    def fit(self, alphas: Host, progress: Progress) -> list[Answer]:
        """Fit the chosen kernel on all the rows, with an alpha for each target."""
        search, roots = self._best, self.data.roots
        assert search is not None
        least = search.least_eigenvalue
        if self.kernels[self.chosen].is_semidefinite:
            least = max(least, 0.0)
        stretch = 1.0 if roots is None else float(self.space.xp.max(roots))
        answers = answers_by_alpha(np.arange(self.job.count), alphas)
        measure = _DualCoefficients(self.space, stretch, least)
        RowFit(self.job, search.exact, measure, answers).solve(search.equations())
        left = [answer for answer in answers if len(answer.pending)]
        if left:
            options = replace(self.job.options, tol=self.job.tol)
            rounding = FLOAT32_ROUNDOFF if self.job.is_float32 else 0.0
            _solve_generally(search.exact, left, options, rounding)
        for answer in left:
            if self.job.operand.uploaded:
                _move_to_host(self.space, answer)
        progress.show(1.0)
        return answers

    def _matrix(self, kernel: Kernel) -> tuple[Array, float]:
        """Return K in float64, and the roundoffs of its entries."""
        space, rows = self.space, self.job.rows
        if kernel.is_precomputed:
            matrix = symmetric_part(self.data.matrix, numeric_array("X", self.X), None)
            stored = replace(self.data, matrix=matrix).dense_rows(slice(0, rows))
            K, roundoffs = space.cast(stored, space.dtype), 0.0
            if self.job.is_float32:  # Its triangles may differ by more than float64's rounding.
                K = (K + K.T) / 2
        else:
            points = Points.of(self.X, space)
            K = next(kernel.matrices(points, [kernel.gamma]))
            roundoffs = kernel.entries(points, points).roundoffs
        if not bool(space.xp.isfinite(space.xp.sum(K))):
            raise ValueError(NOT_FINITE)
        return K, roundoffs

    def _refit_folds(self, K: Array, roundoffs: float, alphas: Host) -> Host:
        """Score alphas at which ``K + alpha I`` is indefinite, or too near to singular."""
        validation, data = self.validation, self.data
        if validation.splits is None:
            validation.shortfalls.append(
                f"Leave-one-out has no accurate score at alpha={alphas.max():g} and below, where "
                "the kernel matrix is indefinite or too near to singular; raise those alphas, or "
                "set cv=5."
            )
            return np.full((len(alphas), data.targets.count), np.nan)
        return validation.mean_score(
            self._refit(
                K, roundoffs, train, Tally(data, test, len(alphas), validation.scoring), alphas
            )
            for train, test in validation.splits
        )

    def _refit(self, K: Array, roundoffs: float, train: Host, tally: Tally, alphas: Host) -> Tally:
        data, space, targets = self.data, self.space, np.arange(self.job.count)
        columns = space.take(K, train, axis=1)
        block, across = space.take(columns, train), space.take(columns, tally.rows)
        weights = None if data.weights is None else space.take(data.weights, train)
        fold = Data(DenseMatrix(block, space), data.targets.rows(train), weights, data.intercept)
        equations = GivenEquations(fold, partial(_not_to_be_overwritten, block, roundoffs))
        everything = slice(0, tally.count)
        for index, alpha in enumerate(alphas):
            answer = Answer(float(alpha), targets)
            _solve_generally(equations, [answer], replace(self.job.options, tol=_FOLD_TOL))
            part = answer.whole()
            if not part.bound.max() <= ACCURACY:
                self.validation.shortfalls.append(
                    f"The scores at alpha={alpha:g} may be inaccurate, since the kernel matrix is "
                    "too near to singular; raise that alpha."
                )
            errors = (
                tally.truth(everything, targets) - space.matmul(across, part.x) - part.intercept
            )
            tally.add(np.array([index]), everything, targets, errors[:, None, :])
        return tally


def _not_to_be_overwritten(K: Array, roundoffs: float) -> tuple[Array, float, bool]:
    return K, roundoffs, False


def _move_to_host(space: Space, answer: Answer) -> None:
    part = answer.whole()
    answer.add(part._replace(x=space.to_host(part.x), intercept=space.to_host(part.intercept)))


def _solve_generally(
    equations: GivenEquations, answers: list[Answer], options: Options, rounding: float = 0.0
) -> None:
    """Give G to `KernelRidge`'s solver, which also takes indefinite and singular matrices.

    `rounding` is the relative error that the answers will suffer when they are returned.
    """
    data, space, tol = equations.data, equations.space, options.tol
    assert tol is not None
    stretch = 1.0 if data.roots is None else float(space.xp.max(data.roots))
    if data.roots is not None:
        options = replace(options, tol=tol / WEIGHT_MARGIN)
    for answer in answers:
        b, means = data.centred_targets(answer.targets)
        result, z = _solved(equations.gram, b, answer.alpha, options)
        dual = equations.dual_coefficients(z)
        z_norms, norms = np.sqrt(space.to_host(space.dots([(z, z), (dual, dual)])))
        errors = result.error_bound * z_norms
        errors += _errors_from_entries(equations.gram, z, answer.alpha, options)
        bound = np.where(z_norms == 0, 0.0, stretch * errors / norms + rounding)
        status = np.where(bound <= tol, Code.ESTIMATED, Code.PRECISION_LIMIT)
        intercepts = means - equations.mean_predictions(z)
        answer.add(Part(answer.targets, dual, intercepts, answer.alpha * z_norms, bound, status))
        answer.log(max(1, result.iterations), result.epochs, list(result.history), result.plan)


def _solved(gram: Gram, b: Array, alpha: float, options: Options) -> tuple[Result, Array]:
    solver = KernelRegression(Operand(as_matrix(gram.matrix)), b, None, options, Progress())
    request = alpha, np.arange(b.shape[1])
    (found,) = solver.solve(Kernel("precomputed"), gram.matrix, [request], None)
    return found


def _errors_from_entries(gram: Gram, z: Array, alpha: float, options: Options) -> Host:
    """Estimate z's error from the rounding of G, which the solver takes to be exact.

    G was centred, so its errors can be far larger than its entries suggest.
    """
    space, sizes = gram.space, gram.magnitudes[:, None] ** 0.5
    z_norms, scaled_norms = np.sqrt(space.to_host(space.dots([(z, z), (sizes * z, sizes * z)])))
    noise = _ENTRY_MARGIN * gram.typical_roundoff * scaled_norms
    by_alpha = noise * float(space.xp.sum(gram.magnitudes)) ** 0.5 / alpha
    assert options.tol is not None
    # Taking alpha for the least eigenvalue overstates the error. Measure it only if that matters.
    if np.all(by_alpha <= options.tol / 10 * z_norms):
        return np.asarray(by_alpha)
    noisy = sizes * space.asarray(probes(gram.size)[:, :PROBES])
    _, solved = _solved(gram, noisy, alpha, replace(options, tol=0.1))
    return np.asarray(noise * float(space.xp.mean(space.dot(solved, solved))) ** 0.5)


@dataclass(frozen=True)
class _DualCoefficients:
    """The `Measure` of the dual coefficients, which are z times the roots of the weights."""

    space: Space
    largest_root: float
    least_eigenvalue: float

    def norms(self, dual: Array) -> Host:
        return np.sqrt(self.space.to_host(self.space.dot(dual, dual)))

    def gains(self, alphas: Host) -> Host:
        least = alphas + self.least_eigenvalue
        return np.where(least > 0, self.largest_root / least, np.inf)
