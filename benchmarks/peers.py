"""Other libraries' ridge solvers, each at the cheapest setting that reaches the error.

An iterative peer is told the least number of iterations that suffices, which no stopping
rule of its own could beat.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .report import timed

#: A solver of ``(A, b, alpha, iterations)``. Direct ones ignore the last.
Peer = Callable[[Any, Any, float, int], Any]
DIRECT = ("cholesky", "Intel")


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

    from rcgls_backends.cpu.threads import thread_limit

    options = {"tol": 1e-30, "n_jobs": thread_limit(), "max_iter": iterations}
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
    if min(A.shape) <= 12_000:  # Beyond that its Gram matrix takes minutes and gigabytes.
        names.insert(2 if sparse.issparse(A) else 0, "cholesky")
    found: dict[str, Peer] = {name: partial(_scikit_learn, name) for name in names}
    if find_spec("sklearnex") and not sparse.issparse(A) and A.shape[1] <= 12_000:
        found = {"Intel": _intel} | found
    return found | {"LIBLINEAR": _liblinear} | ({"Snap ML": _snap} if find_spec("snapml") else {})


def least_iterations(
    solve: Callable[[int], Any], excess: Callable[[Any], float], patience: float
) -> tuple[int | None, float]:
    """Return the iterations that bring `excess` to 1, within 5%, and their seconds.

    Return None, with the time so far, once a run that falls short outlasts `patience`.
    """
    low, high, count, seconds = (0, 11.5), None, 12, 0.0
    while high is None or high[0] > max(low[0] + 1, 1.05 * low[0]):
        spent, x = timed(partial(solve, count))
        level, before = math.log(np.nan_to_num(excess(x), nan=1e9) + 1e-9), low
        if level <= 0:
            high, seconds = (count, level), spent
        elif high is None and (spent > patience or count > 20_000):
            return None, spent
        else:
            low = (count, level)
        if high is not None and seconds > 1.3 * patience:
            break  # It has lost already.
        # The error falls about geometrically, so interpolate its logarithm.
        other = high or before
        guess = low[0] + low[1] * (other[0] - low[0]) / ((low[1] - other[1]) or 1e-9)
        if high is None:
            count = math.ceil(
                np.clip(1.03 * guess if guess > low[0] else np.inf, 1.1 * count, 2.5 * count)
            )
        else:
            count = max(low[0] + 1, min(math.ceil(guess), int(high[0] / 1.045)))
    return high[0], seconds
