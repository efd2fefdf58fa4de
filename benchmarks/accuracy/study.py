"""Solve one drawn problem, and measure the true error."""

from __future__ import annotations

import warnings
from contextlib import ExitStack, suppress
from decimal import Decimal, localcontext
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, lsmr, spsolve

import rcgls_gpu

from .. import exact
from .draws import EXACT, Draw, draw

#: What is promised of cross-validation's scores.
SCORE_TOL = 1e-3
_AS_LARGE = {
    "rcgls_gpu._planning.costs.GRAM_BUDGET": 0,
    "rcgls_gpu._planning.factors.MOST_PRODUCTS": -1,
}


class Outcome(NamedTuple):
    """One answer: a path has several."""

    seed: int
    kind: str
    family: str
    shape: tuple[int, int]
    #: Whether the method was left to `auto`, with every route open to it.
    is_auto: bool
    tol: float
    error: float
    bound: float
    converged: bool
    #: The least error among the peers, which run only where this library gives up.
    peer_error: float

    @property
    def is_false_success(self) -> bool:
        return self.converged and not self.error <= self.tol

    @property
    def bound_fails(self) -> bool:
        return not self.error <= max(self.bound, 1e-14)


def _error(x: Any, truth: Any) -> float:
    distance = np.linalg.norm(np.reshape(x, truth.shape) - truth, axis=0)
    relative = distance / np.maximum(np.linalg.norm(truth, axis=0), 1e-50)
    return float(np.nan_to_num(relative.max(), nan=np.inf))


def _small_truths(problem: Draw) -> list[Any]:
    A, b, options = problem.dense, problem.b, problem.options
    intercept, weights = options["fit_intercept"], options["sample_weight"]
    if problem.kind == "complex":
        gram, right = exact.normal_equations(
            np.hstack([A.real, A.imag]), np.hstack([b.real, b.imag]), intercept, weights
        )
        d = A.shape[1]
        real, imaginary = gram[:d, :d] + gram[d:, d:], gram[:d, d:] - gram[d:, :d]
        gram = np.block([[real, -imaginary], [imaginary, real]])
        right = np.append(right[:d, 0] + right[d:, 1], right[:d, 1] - right[d:, 0])[:, None]
    else:
        gram, right = exact.normal_equations(A, b, intercept, weights)
    factors = options.get("penalty_factor", np.ones(len(gram)))
    systems = [exact.penalised(gram, alpha * factors) for alpha in problem.alphas]
    squares, found = np.resize(np.sum(np.abs(A).astype(float) ** 2, axis=0), len(gram)), []
    for alpha, system in zip(problem.alphas, systems, strict=True):
        if alpha == 0 and exact.has_hidden_rank(system, squares):
            found.append(None)  # Every solver takes such a column for a dependent one.
        elif problem.kind == "non-negative":
            found.append(exact.nonnegative(system, right[:, 0]).astype(float)[:, None])
        else:
            x = exact.eliminate(system, right).astype(float)
            found.append(x[:d] + 1j * x[d:] if problem.kind == "complex" else x)
    return found


def _truths(problem: Draw) -> list[Any]:
    """Return x at each alpha, or None where it is not to be had."""
    A, b, options = problem.A, problem.b[:, 0], problem.options
    if problem.kind == "positive definite":
        found = [exact.refined_solve(A, b, problem.alphas[0])]
    elif A.shape[1] <= EXACT:
        return _small_truths(problem)
    else:
        factors = options.get("penalty_factor", np.ones(A.shape[1]))
        terms = options["fit_intercept"], options["sample_weight"]
        found = [exact.refined_ridge(A, b, alpha * factors, *terms) for alpha in problem.alphas]
    return [None if x is None else x[:, None] for x in found]


def _is_indefinite(problem: Draw) -> bool:
    """Tell whether rounding to float32 has given K an eigenvalue for which it may be refused."""
    if problem.kind != "positive definite" or problem.A.shape[0] > 1000:
        return False
    return bool(np.linalg.eigvalsh(problem.dense.astype(float))[0] < -problem.alphas[0] / 2)


def _solve(problem: Draw) -> list[Any]:
    A, options = problem.A, problem.options
    b = problem.b[:, 0] if problem.b.shape[1] == 1 else problem.b
    if problem.kind == "positive definite":
        own = {name: options[name] for name in ("tol", "max_epochs", "rng")}
        return [rcgls_gpu.solve_spd(A, b, problem.alphas[0], **own)]
    A = aslinearoperator(A) if problem.kind == "operator" else A
    return rcgls_gpu.ridge_path(A, b, problem.alphas, **options)


def _peer_error(problem: Draw, alpha: float, truth: Any) -> float:
    """Return the least error of scikit-learn's default, LSMR run long, and a direct solve."""
    from sklearn.linear_model import Ridge

    A, b, options, answers = problem.A, problem.b, problem.options, []
    intercept, weights = options["fit_intercept"], options["sample_weight"]
    with suppress(ValueError, RuntimeError, np.linalg.LinAlgError):
        if problem.kind == "positive definite":
            answers += [spsolve(sparse.csc_array(A) + alpha * sparse.eye_array(len(b)), b)]
        elif problem.kind not in ("complex", "penalty factors"):
            model = Ridge(alpha, fit_intercept=intercept, positive=options.get("positive", False))
            answers += [model.fit(A, b, sample_weight=weights).coef_.T]
        if problem.kind in ("one solve", "path", "operator", "complex") and not intercept:
            roots = sparse.diags_array(np.ones(len(b)) if weights is None else weights**0.5)
            answers += [lsmr(roots @ A, roots @ b, alpha**0.5, 1e-14, 1e-14, 1e16, 400)[0]]
    return min((_error(x, truth) for x in answers), default=np.inf)


def _true_scores(problem: Draw, splits: list[Any] | None) -> Any:
    """Return minus the mean squared held-out error at each alpha, as scikit-learn weighs it."""
    A, b, options, scores = problem.dense, problem.b, problem.options, []
    intercept, weights = options["fit_intercept"], options["sample_weight"]
    weights = np.ones(len(b)) if weights is None else weights
    table = np.column_stack([A, np.ones(len(b)) * intercept, b]).astype(float)
    total, size = exact.exact_products(table, weights), A.shape[1]
    held = [exact.exact_products(table[test], weights[test]) for _, test in splits or ()]
    for alpha in problem.alphas:
        penalties, errors = np.append(np.full(size, alpha), 0.0), []
        if splits is None:
            rows, w = exact.digits(table[:, :-1]), exact.digits(weights)
            solved = exact.eliminate(exact.penalised(total[:-1, :-1], penalties), rows.T)
            residual = exact.digits(b[:, 0]) - total[-1, :-1] @ solved
            errors = w * (residual / (1 - w * (rows.T * solved).sum(axis=0))) ** 2
        for (_, test), own in zip(splits or (), held, strict=True):
            rest = total - own
            x = exact.eliminate(exact.penalised(rest[:-1, :-1], penalties), rest[:-1, -1])
            x = np.append(x, Decimal(-1))
            errors.append(x @ own @ x / Decimal(weights[test].sum()))
        scores.append(-float(sum(errors) / len(errors)))
    return np.array(scores)


def _cross_validate(problem: Draw, caught: list[Any]) -> tuple[float, bool]:
    """Return the largest relative error of a score, and whether nothing was said against it."""
    from sklearn.model_selection import KFold

    from rcgls_gpu.estimators import RidgeCV

    splits = list(KFold(3).split(problem.b)) if problem.kind == "folds" else None
    scoring = splits and "neg_mean_squared_error"
    model = RidgeCV(problem.alphas, fit_intercept=problem.options["fit_intercept"], cv=splits)
    try:
        model.set_params(scoring=scoring).fit(
            problem.A, problem.b[:, 0], problem.options["sample_weight"]
        )
    except ValueError:
        return np.inf, False
    truth = _true_scores(problem, splits)
    # Errors far below the targets' own rounding errors cannot be resolved, and decide nothing.
    floor = 1e-22 * np.mean(problem.b**2) + 1e-300
    error = np.max(np.abs(model.cv_scores_ - truth) / (np.abs(truth) + floor))
    return float(np.nan_to_num(error, nan=np.inf)), not caught


def run(seed: int, kinds: tuple[str, ...] | None = None) -> list[Outcome]:
    """Return the outcomes of one draw, unless it is not of those kinds."""
    problem = draw(seed)
    if kinds is not None and problem.kind not in kinds:
        return []
    is_auto = "method" not in problem.options and not problem.as_large
    head = seed, problem.kind, problem.family, problem.A.shape
    with warnings.catch_warnings(record=True) as caught, ExitStack() as stack:
        stack.enter_context(localcontext(prec=200))
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", rcgls_gpu.ConvergenceWarning)
        if problem.kind in ("leave-one-out", "folds"):
            error, quiet = _cross_validate(problem, caught)
            bound = SCORE_TOL if quiet else np.inf
            return [Outcome(*head, True, SCORE_TOL, error, bound, quiet, np.inf)]
        for name, value in _AS_LARGE.items() if problem.as_large else ():
            with suppress(AttributeError, ImportError):  # Earlier releases lack some.
                stack.enter_context(mock.patch(name, value))
        truths, outcomes = _truths(problem), []
        if all(truth is None for truth in truths) or _is_indefinite(problem):
            return []
        for alpha, result, truth in zip(problem.alphas, _solve(problem), truths, strict=True):
            if truth is not None:
                peer = _peer_error(problem, alpha, truth) if is_auto > result.converged else np.inf
                verdict = _error(result.x, truth), result.error_bound, result.converged, peer
                outcomes.append(Outcome(*head, is_auto, problem.options["tol"], *verdict))
    return outcomes
