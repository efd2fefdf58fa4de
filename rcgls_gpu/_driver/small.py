"""Small, tall NumPy problems, on which planning would take longer than solving."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from rcgls_backends.cpu.storage import COMPILE_DENSE
from rcgls_backends.interface.arrays import ROUNDOFF, SINGLE_ROUNDOFF, Host

from .._problems.options import Options
from .._result import Plan, Record, Result, Status
from .regression import Terms

_MOST_UNKNOWNS, _MOST_TARGETS = 128, 32
_UNSET = (None,) * 4


def _applies(A: Any, b: Any, alpha: float, terms: Terms, options: Options) -> bool:
    return (
        type(A) is type(b) is np.ndarray
        and A.dtype.char in "fd"
        and b.dtype.char in "fdil"
        and A.ndim == 2
        and b.ndim in (1, 2)
        and 0 < A.shape[1] <= min(_MOST_UNKNOWNS, len(A))
        and A.size < COMPILE_DENSE
        and len(b) == len(A)
        and 0 < b.size <= _MOST_TARGETS * len(A)
        and 1e-100 < alpha < 1e100
        and terms.sample_weight is terms.penalty_factor is None
        and options.method == options.side == "auto"
        and (options.block_size, options.max_epochs, options.callback, options.device) == _UNSET
        and not (terms.positive or options.progress)
    )


def _norms(v: Host) -> Host:
    norms: Host = np.sqrt(np.einsum("ij,ij->j", v, v))
    return norms


def solve_small(A: Any, b: Any, alpha: float, terms: Terms, options: Options) -> Result | None:
    """Return a result by one inverse and one refinement, or None if that does not prove `tol`.

    The bound is `criterion.from_penalty`'s. Bad input fails it, and is then named by the checks.
    """
    if not _applies(A, b, alpha, terms, options):
        return None
    start, (n, d), single = time.perf_counter(), A.shape, A.dtype == np.float32
    B, t = np.asarray(A, float), np.asarray(b, float).reshape(n, -1)
    mean, level = np.zeros(d), np.zeros(t.shape[1])
    with np.errstate(all="ignore"):
        if terms.fit_intercept:
            shares = np.full(n, 1 / n)
            mean, level = shares @ B, shares @ t
            B, t = B - mean, t - level
        H = B.T @ B
        total = float(H.trace() + n * (mean @ mean))
        if not 1e-20 < total < 1e12 * alpha:
            return None
        H.flat[:: d + 1] += alpha
        inverse = np.linalg.inv(H)
        x = inverse @ (B.T @ t)
        x += inverse @ (B.T @ (t - B @ x) - alpha * x)
        r = t - B @ x
        norm, misfit = _norms(x), _norms(r)
        direct = (d + 2) * math.sqrt(total + d * alpha) * norm + 3 * (
            _norms(t) + n**0.5 * abs(level)
        )
        floor = ROUNDOFF * (direct / alpha**0.5 + (n + 2) * total**0.5 * misfit / alpha)
        error = _norms(B.T @ r - alpha * x) / alpha + floor + SINGLE_ROUNDOFF * single * norm
        bound, tol = float(np.max(error / (norm - error))), options.tolerance(single)
    if not (bound <= tol and (error < norm).all() and 1e-30 < norm.min() <= norm.max() < 1e30):
        return None
    intercept, flat = level - mean @ x, b.ndim == 1
    return Result(
        x=(x[:, 0] if flat else x).astype(A.dtype, copy=False),
        intercept=float(intercept[0]) if flat else intercept.astype(A.dtype),
        converged=True,
        status=Status.PROVEN,
        error_bound=bound,
        iterations=2,
        epochs=3.5,
        history=(Record(2, 3.5, time.perf_counter() - start, bound),),
        plan=Plan("whitened", "primal", d, "cpu (dense)", f"{d} unknowns are few enough to invert"),
        alpha=alpha,
        tol=tol,
        residual_norm=float(misfit[0]) if flat else misfit,
    )
