"""Other libraries' ridge solvers, each at the cheapest setting that reaches the error.

An iterative peer is told the least number of iterations that suffices, which no stopping
rule of its own could beat.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .report import blas_threads, timed

#: A solver of ``(A, b, alpha, iterations)``. Direct ones ignore the last.
Peer = Callable[[Any, Any, float, int], Any]
DIRECT = ("cholesky", "Intel")
#: Beyond these sizes a Gram matrix takes gigabytes, or on sparse data far longer than iterating.
_LARGEST_GRAM, _LARGEST_SPARSE_GRAM = 12_000, 4000


def _scikit_learn(solver: str, A: Any, b: Any, alpha: float, iterations: int) -> Any:
    from sklearn.linear_model import Ridge

    options = {"solver": solver, "tol": 0.0, "max_iter": iterations, "copy_X": False}
    if solver == "sparse_cg":
        # It ignores max_iter on a wide matrix, so the count stands for eighths of a decade.
        options |= {"tol": max(1e-4 * 10 ** (-iterations / 8), 1e-14), "max_iter": None}
    return Ridge(alpha, fit_intercept=False, **options).fit(A, b).coef_


def _liblinear(A: Any, b: Any, alpha: float, iterations: int) -> Any:
    from sklearn.svm import LinearSVR

    options = {"loss": "squared_epsilon_insensitive", "dual": True, "tol": 1e-30, "random_state": 0}
    return (
        LinearSVR(C=0.5 / alpha, fit_intercept=False, max_iter=iterations, **options)
        .fit(A, b)
        .coef_
    )


def _snap(A: Any, b: Any, alpha: float, iterations: int) -> Any:
    from snapml import LinearRegression

    options = {"tol": 1e-30, "n_jobs": blas_threads(), "max_iter": iterations}
    return LinearRegression(regularizer=alpha, fit_intercept=False, **options).fit(A, b).coef_


def _intel(A: Any, b: Any, alpha: float, iterations: int) -> Any:
    from sklearnex.linear_model import Ridge

    return Ridge(alpha, fit_intercept=False, copy_X=False).fit(A, b).coef_


def lsmr(A: Any, b: Any, alpha: float, intercept: bool, iterations: int) -> Any:
    """Run SciPy's LSMR for just that many iterations."""
    if intercept:
        mean, plain, b = A.mean(axis=0), A, b - b.mean()
        A = linalg.LinearOperator(
            A.shape, lambda v: plain @ v - mean @ v, lambda r: r @ plain - r.sum() * mean
        )
    return linalg.lsmr(A, b, alpha**0.5, 0, 0, 0, iterations)[0]


def widened(peer: Peer, A: Any, b: Any, alpha: float, iterations: int) -> Any:
    """Run a peer on a float64 copy, as a user must where float32 falls short."""
    return peer(A.astype(float), b, alpha, iterations)


def available(A: Any) -> dict[str, Peer]:
    """Return the installed peers that can take A, the likely winners first."""
    names = ["lsqr", "sparse_cg"]
    if min(A.shape) <= _LARGEST_SPARSE_GRAM and sparse.issparse(A):
        names.append("cholesky")
    elif min(A.shape) <= _LARGEST_GRAM and not sparse.issparse(A):
        names.insert(0, "cholesky")
    found: dict[str, Peer] = {name: partial(_scikit_learn, name) for name in names}
    if find_spec("sklearnex") and not sparse.issparse(A) and A.shape[1] <= _LARGEST_GRAM:
        found = {"Intel": _intel} | found
    found["LIBLINEAR"] = _liblinear
    if find_spec("snapml"):
        found["Snap ML"] = _snap
    return found


class _Trial(NamedTuple):
    iterations: int
    #: The logarithm of the error over the goal.
    level: float


def _crossing(one: _Trial, other: _Trial) -> float:
    """Return the iterations at which the goal is met, if the error falls geometrically."""
    fall = (one.level - other.level) or 1e-9
    return one.iterations + one.level * (other.iterations - one.iterations) / fall


def least_iterations(
    solve: Callable[[int], Any], excess: Callable[[Any], float], patience: float
) -> tuple[int | None, float]:
    """Return the iterations that bring `excess` to 1, within 5%, and their seconds.

    Return None, with the time so far, once a run that falls short outlasts `patience` seconds.
    """
    short, enough, count, seconds = _Trial(0, math.log(1e5)), None, 12, 0.0
    while enough is None or enough.iterations > max(short.iterations + 1, 1.05 * short.iterations):
        spent, x = timed(partial(solve, count), rest=False)
        trial, previous = _Trial(count, math.log(np.nan_to_num(excess(x), nan=1e9) + 1e-9)), short
        if trial.level <= 0:
            enough, seconds = trial, spent
        elif enough is None and (spent > patience or count > 20_000):
            return None, spent
        else:
            short = trial
        if enough is None:
            guess = _crossing(short, previous)
            guess = 1.03 * guess if guess > count else math.inf
            count = math.ceil(np.clip(guess, 1.1 * count, 2.5 * count))
        elif seconds > 1.3 * patience:
            break  # It has lost already.
        else:
            guess = min(math.ceil(_crossing(short, enough)), int(enough.iterations / 1.045))
            count = max(short.iterations + 1, guess)
    return enough.iterations, seconds


def loosest_tol(error_at: Callable[[float], float], tol: float, goal: float, least: float) -> float:
    """Tighten a peer's `tol` until its error is within `goal`, or stops improving."""
    error = error_at(tol)
    while error > goal and tol > least:
        # The error is about proportional to tol. Aim just under the goal.
        tighter = max(0.7 * tol * goal / error, least)
        reached = error_at(tighter)
        if reached > max(goal, 0.9 * error) and tighter < tol / 3:
            break
        tol, error = tighter, reached
    return tol
