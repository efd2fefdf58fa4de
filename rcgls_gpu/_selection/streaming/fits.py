"""Solve and score from moments alone. The rows are gone, so every bound comes from the rounding."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, Array, Host

from ..._answers import Answer, Code, Part
from ..._direct import bound
from ..._direct.checks import CheckedFactor
from ..._direct.equations import RightHandSides, Solution
from ..._direct.factor import Cholesky, Factor, Gram
from ..._direct.moments import merged
from ..._direct.normal import StoredEquations
from ..._direct.solver import DirectSolver
from ..._driver.job import Job
from ..._driver.regression import Regression, Terms
from ..._problems.operand import Operand
from ..._problems.options import Options
from ..._progress import Output, Progress
from ..._result import Plan
from ..scores import Scoring, Sums
from ..tall_folds import TallFold
from .stream import Stream

#: The share of `tol` that the search for nonnegative coefficients may use up.
_ITERATION_SHARE = 0.1
#: While a singular Gram matrix has no factor, its shift grows by this much.
_SHIFT_GROWTH = 16.0
#: A smaller Gram matrix may have lost its products with the targets to underflow.
_LEAST_GRAM = 1e-40


class FoldScores(NamedTuple):
    #: The mean over the folds, for each alpha and target. It is NaN where there is no fit.
    scores: Host
    #: The alphas at which rounding may have spoilt the scores.
    is_doubtful: Host
    folds: int


def cross_validate(
    stream: Stream, alphas: Host, scoring: str, intercept: bool, penalty: Array | None
) -> FoldScores:
    """Score each fold that has weight, by a fit on the others. No batch may be waiting."""
    folds = [(fold.rows, fold.moments) for fold in stream.folds if fold.moments is not None]
    if len(folds) < 2:
        raise ValueError(
            "Choosing alpha needs rows in two or more folds; give partial_fit more rows, or rows "
            "with another fold."
        )
    tables, is_doubtful = [], np.zeros(len(alphas), bool)
    for held_out, (rows, test) in enumerate(folds):
        train = merged([moments for i, (_, moments) in enumerate(folds) if i != held_out])
        sums = Sums(Scoring(scoring), rows, test.weight, len(alphas), test.cross.shape[1])
        sums.variation = stream.space.to_host(test.squares)
        sums.squares[:] = np.nan
        is_doubtful |= TallFold(stream.space, train, test, intercept, penalty).fill(sums, alphas)
        tables.append(np.where(np.isnan(sums.squares), np.nan, sums.scores()))
    return FoldScores(np.mean(tables, axis=0), is_doubtful, len(folds))


def solve(equations: StoredEquations, answers: list[Answer], job: Job, positive: bool) -> None:
    """Complete the answers, with a bound that exceeds the job's `tol` where it must."""
    if not np.isfinite(equations.gram.total):
        raise ValueError("The sums of squares of X's columns have overflowed; change X's units.")
    output = Output(stash=equations.space.to_host) if job.operand.uploaded else Output()
    if not positive:
        name = job.operand.matrix.name
        solver = DirectSolver(equations, job.count, job.tol, job.is_float32, name, output=output)
        solver.solve(answers)
    for answer in answers:
        if len(answer.pending):
            _finish(equations, answer, job, positive, output)


def _finish(
    equations: StoredEquations, answer: Answer, job: Job, positive: bool, output: Output
) -> None:
    """File the best answer that there is for the pending targets, whatever its bound."""
    space, gram, alphas = equations.space, equations.gram, np.array([answer.alpha])
    rhs = equations.right_hand_sides(slice(0, job.count)).take(space, answer.pending)
    count, sound = len(rhs.targets), _sound_factor(gram, answer.alpha)
    factor: Factor
    if positive:
        factor = sound or _shifted_factor(gram, answer.alpha)
        part = _nonnegative(equations, factor, rhs, answer.alpha, job)
    else:
        factor = sound or equations.last_resort(answer.alpha)
        checked = CheckedFactor(
            equations, factor, alphas, count, job.tol, job.is_float32, job.options
        )
        part = checked.solve(rhs, np.zeros(count, int))

    error_bound = np.full(count, np.inf) if sound is None else part.bound
    # x is exactly 0 if no column varies, or if none helps with a positive coefficient.
    cannot_help = space.to_host(space.xp.all(rhs.c <= 0 if positive else rhs.c == 0, axis=0))
    is_zero = (
        cannot_help & np.isfinite(rhs.sizes) & space.to_host(space.xp.all(part.x == 0, axis=0))
    )
    if answer.alpha > 0 or gram.total > _LEAST_GRAM:
        error_bound = np.where(is_zero, 0.0, error_bound)
    status = np.where(error_bound <= job.tol, Code.ESTIMATED, Code.PRECISION_LIMIT)
    x, intercept = output.stash(part.x), output.stash(part.intercept)
    answer.add(part._replace(x=x, intercept=intercept, bound=error_bound, status=status))

    why = f"solved from the moments, by {factor.name} of the Gram matrix"
    plan = Plan("whitened", "primal", gram.size, job.operand.matrix.name, why, factor.kind)
    answer.log(1, 0.0, [], plan if positive else replace(plan, solver="direct"))


def _sound_factor(gram: Gram, alpha: float) -> Cholesky | None:
    """Return H's factor, or None if H is singular as far as its rounding lets us tell."""
    factor = Cholesky.of(gram, alpha)
    if factor is not None and np.isfinite(bound.sensitivity(factor, np.array([alpha])).inverse[0]):
        return factor
    return None


def _shifted_factor(gram: Gram, alpha: float) -> Cholesky:
    """Return the factor of a singular H, with about its rounding error added to its diagonal."""
    shift = gram.roundoff * gram.magnitudes
    while (upper := gram.space.cholesky(gram.matrix, gram.shift(alpha) + shift)) is None:
        shift = _SHIFT_GROWTH * shift + np.finfo(float).tiny
    return Cholesky(gram, upper)


def _nonnegative(
    equations: StoredEquations, factor: Cholesky, rhs: RightHandSides, alpha: float, job: Job
) -> Part:
    """With ``H = RᵀR``, minimise ``‖Rx - R⁻ᵀc‖`` over x ≥ 0. The bound is on both steps."""
    space, options = equations.space, Options(tol=_ITERATION_SHARE * job.tol, rng=0)
    operand = Operand(as_matrix(space.xp.triu(factor.upper)))
    square = Regression(operand, factor.forward(rhs.c), Terms(positive=True), options)
    part = square.answers([(0.0, None)], None, Progress())[0].whole()

    solution = Solution(rhs, np.full(len(rhs.targets), alpha), part.x, part.x)
    norms = np.sqrt(space.to_host(space.dot(part.x, part.x)))
    z_norms = bound.scaled_norms(factor, part.x, solution.alphas)
    gain = equations.gain(bound.sensitivity(factor, np.array([alpha])))
    errors, _ = bound.errors(factor, gain, z_norms, norms, rhs.sizes)
    from_rounding = np.where(errors < norms, errors / (norms - errors), np.inf)
    return part._replace(
        targets=rhs.targets,
        intercept=equations.intercepts(solution),
        residual_norm=equations.residual_norms(solution, z_norms, wanted=norms > 0),
        bound=part.bound + from_rounding + (FLOAT32_ROUNDOFF if job.is_float32 else 0.0),
    )
