"""Check and improve a few answers from a float32 factor, by residuals in float64.

This is iterative refinement in mixed precision. The factor turns a residual into a correction,
whose size is the error of the answer that it corrects.
"""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array, Host

from .equations import Equations, Evaluation, RightHandSides
from .factor import Factor

#: The most residuals that are computed. A factor that needs more is worse than it seemed.
_MOST_STEPS = 4
#: The error is taken to be this many times the correction, since the factor is not exact.
_MARGIN = 2.0


def refined(
    equations: Equations, factor: Factor, rhs: RightHandSides, alphas: Host, tol: float
) -> tuple[Evaluation, Host]:
    """Return answers, and estimates of their errors, which are within `tol` if the steps allow."""
    space, evaluate = equations.space, equations.evaluator(rhs, alphas)
    z = _solve(factor, rhs.c, alphas)
    for _ in range(_MOST_STEPS):
        found = evaluate(z)
        correction = _solve(factor, found.residual, alphas)
        errors = _MARGIN * equations.correction_norms(correction, found.residual)
        if np.all(errors <= tol * np.sqrt(space.to_host(space.dot(found.x, found.x)))):
            break
        z = z + correction
    return found, errors


def _solve(factor: Factor, v: Array, alphas: Host) -> Array:
    """Return ``H⁻¹ v`` in float64. Float32 has little range, so v is scaled to about 1."""
    space = factor.space
    v = space.cast(v, space.dtype)
    norms: Array = space.xp.sqrt(space.dot(v, v))
    return space.cast(factor.solve(space.ratio(v, norms), alphas), space.dtype) * norms
