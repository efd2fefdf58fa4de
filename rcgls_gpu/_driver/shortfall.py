"""Warn of results that did not converge, and say what to change."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from .._problems.options import Options
from .._result import ConvergenceWarning, Result, Status


def warn_of(results: Sequence[Result], options: Options, stacklevel: int) -> None:
    """Warn of each result that falls short, and say what to change."""
    for result in results:
        if not result.converged:
            warnings.warn(shortfall(result, options), ConvergenceWarning, stacklevel=stacklevel + 1)


def shortfall(result: Result, options: Options) -> str:
    """Return the text of the warning for a result that did not converge."""
    is_float32 = str(result.x.dtype).endswith(("float32", "complex64"))
    digits = "convert A to float64" if is_float32 else "rescale A's rows and columns"
    rounding = "Rounding errors allow no better"
    if result.error_bound >= 1:
        rounding += ", as the matrix is singular or nearly so"
    remedies = {
        Status.PRECISION_LIMIT: f"{rounding}: raise tol or alpha, or {digits}",
        Status.NOT_MINIMUM_NORM: "x fits the data but may not be the shortest: raise alpha",
        Status.MAX_EPOCHS: "Raise max_epochs, tol or alpha",
        Status.STOPPED: "The callback stopped the solve: let it run on, or raise tol",
    }
    remedy = remedies[result.status]
    for name in ("method", "side"):
        if getattr(options, name) != "auto" and result.status is not Status.STOPPED:
            remedy += f", or try {name}='auto'"
    return (
        f"{result.plan.method} did not converge at alpha={result.alpha:g}: after "
        f"{result.epochs:.4g} epochs the error bound is {result.error_bound:.2g}, and tol is "
        f"{result.tol:g}. {remedy}."
    )
