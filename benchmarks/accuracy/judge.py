"""The promises of docs/accuracy.md, each as a comparison with the reference."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from rcgls_gpu import Result, Status

from .data import MANY
from .reference import LinearModel, precise, rounded
from .storage import to_numpy
from .trial import Trial

#: What is promised of predictions, scores and residual norms.
ACCURACY = 1e-3
#: An answer that did not converge may have this many times the error of LAPACK's or SuperLU's.
MUCH_WORSE = 100
#: A float's own rounding, and that of a short sum, come to at most this many machine epsilons.
ROUNDINGS = 16
EPSILON = np.finfo(float).eps
#: Rounding the truth to float64 blurs errors below this.
_LEAST_ERROR = 1e-14


def default_tol(dtype: Any) -> float:
    return 1e-4 if dtype in (np.float32, np.complex64) else 1e-6


def columns_of(array: Any) -> Any:
    """Return a NumPy array with a column for each target."""
    array = to_numpy(array)
    return array.reshape(len(array), -1)


def root_mean_square(array: Any) -> Any:
    return np.sqrt(np.mean(np.square(array, dtype=float), axis=0))


def relative_error(x: Any, truth: Any) -> float:
    """Return the largest relative error among the targets. A true x of 0 must be met exactly."""
    distances = np.linalg.norm(columns_of(x) - truth, axis=0)
    relative = distances / np.maximum(np.linalg.norm(truth, axis=0), 1e-60)
    return float(np.nan_to_num(relative.max(), nan=np.inf))


def judge_coefficients(
    trial: Trial, result: Result, x: Any, truth: Any, peer: Callable[[], Any] | None = None
) -> None:
    """`peer` gives LAPACK's or SuperLU's answer, if the library was as free to factor."""
    plan, error = result.plan, relative_error(x, truth)
    # Release 0.2's plans lack these two fields.
    solver, preconditioner = (
        getattr(plan, "solver", "iterative"),
        getattr(plan, "preconditioner", ""),
    )
    trial.outcome.paths |= {
        f"solver: {solver}",
        f"method: {plan.method}",
        f"side: {plan.side}",
        f"preconditioner: {preconditioner or 'none'}",
        f"status: {result.status.name}",
    }
    trial.note(f"{result.status.name} by {solver} {plan.method} {preconditioner}".strip())
    trial.check("error_bound", error, max(result.error_bound, _LEAST_ERROR))
    if result.converged:
        trial.check("x", error, max(result.tol, _LEAST_ERROR))
        return
    trial.require("warning", trial.has_warned)
    if peer is not None and result.status is not Status.NOT_MINIMUM_NORM:
        # The peer's answer must fit the same float type, in which it too may underflow.
        theirs = np.asarray(peer()).astype(to_numpy(x).dtype)
        limit = max(result.tol, MUCH_WORSE * relative_error(theirs, truth))
        trial.check("x beside a peer's", error, limit)


def by_lapack(model: LinearModel, penalties: Any, positive: bool) -> Any:
    """Return the answer of NumPy's `lstsq`, or of SciPy's `nnls`, in float64."""
    roots, size = np.sqrt(model.weights)[:, None], model.X.shape[1]
    diagonal = np.diag(np.sqrt(np.broadcast_to(penalties, size)))
    A = np.vstack([roots * (model.X - rounded(model.mean)), diagonal])
    B = np.pad(roots * (model.Y - rounded(model.target_mean)), ((0, size), (0, 0)))
    if positive:
        return np.column_stack([optimize.nnls(A, b, maxiter=100 * size)[0] for b in B.T])
    return np.linalg.lstsq(A, B)[0]


def judge_linear_fit(
    trial: Trial,
    model: LinearModel,
    penalties: Any,
    options: dict[str, Any],
    result: Result,
    fitted: tuple[Any, Any] | None = None,
) -> Any:
    """Judge x, the intercepts and the residual norms. Return the true x, if it is well defined.

    `fitted` holds an estimator's coefficients and intercepts, to judge in place of the result's.
    """
    if model.has_hidden_rank(penalties):
        trial.note("hidden rank")
        return None
    positive = options.get("positive", False)
    x, intercepts = fitted or (result.x, result.intercept)
    x, truth = columns_of(x), model.coefficients(penalties, positive)
    peer = (lambda: by_lapack(model, penalties, positive)) if trial.may_factor else None
    judge_coefficients(trial, result, x, rounded(truth), peer)
    if result.converged:
        judge_intercepts(trial, model, x, intercepts, result.tol)
        _judge_residual_norms(trial, model, x, result)
    return truth


def judge_intercepts(trial: Trial, model: LinearModel, x: Any, found: Any, tol: float) -> None:
    """The intercept must be the best one for the x that was returned."""
    best = rounded(model.intercepts(precise(x)))
    terms = np.abs(rounded(model.target_mean)) + np.abs(rounded(model.mean)) @ np.abs(x)
    spread = np.sqrt(np.abs(rounded(model.target_squares / model.weight)))
    limit = max(tol, default_tol(x.dtype)) * spread + ROUNDINGS * np.finfo(x.dtype).eps * terms
    trial.check("intercept", np.abs(to_numpy(found).ravel() - best), limit)


def _judge_residual_norms(trial: Trial, model: LinearModel, x: Any, result: Result) -> None:
    """The residual is that of the x that was returned, with the limits that the docs state."""
    found, truth = to_numpy(result.residual_norm).ravel(), model.residual_norms(precise(x))
    target_norms = np.sqrt(model.weights @ model.Y**2)
    centred_terms = np.sqrt(np.abs(rounded(model.gram.diagonal()))) @ np.abs(x)
    terms = np.sqrt(model.column_squares) @ np.abs(x) + target_norms
    epsilon = np.finfo(x.dtype).eps
    limit = (ACCURACY + epsilon) * truth + epsilon * centred_terms + ROUNDINGS * EPSILON * terms
    if x.dtype == np.float32 and x.shape[1] >= MANY:
        limit += ACCURACY * target_norms
    if result.plan.side == "dual":  # It may be the exact answer's.
        limit += result.tol * target_norms
    if trial.has_one_pass:  # Its square is a difference of sums of squares.
        spread = np.sqrt(np.abs(rounded(model.target_squares)))
        limit += np.sqrt(ROUNDINGS * EPSILON) * (centred_terms + spread)
    trial.check("residual_norm", np.abs(found - truth), limit)


def prediction_errors(found: Any, truth: Any, Y: Any, is_centred: bool) -> Any:
    """Return each target's error beyond the rounding of the output, over the target's spread."""
    found, Y = columns_of(found), Y.astype(float)
    level = Y.mean(axis=0) if is_centred else 0.0
    spread = np.maximum(root_mean_square(Y - level), root_mean_square(truth - level))
    epsilon = max(np.finfo(found.dtype).eps, ROUNDINGS * EPSILON)
    excess = root_mean_square(found - truth) - epsilon * root_mean_square(truth)
    return np.maximum(excess, 0) / np.maximum(spread, 1e-300)


def promises_predictions(trial: Trial, options: dict[str, Any], dtype: Any) -> bool:
    """A fit that did not warn predicts well, unless its caller loosened `tol`."""
    return not trial.has_warned and options.get("tol", 0) <= default_tol(dtype)
