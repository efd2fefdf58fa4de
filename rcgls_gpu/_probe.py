"""A lower bound on B's smallest nonzero singular value, for a B too large to factor.

Nothing in a solve's own history can reveal a small singular value that it has yet to meet.
So CGLS is run on ``min ‖Be‖`` from a random e, which has a part along every singular
vector, and whose answer is known. CGLS multiplies the part at eigenvalue λ by a polynomial
π(λ). Once e has all but vanished, no eigenvalue can lie where π is still large, unless the
random start all but missed it. The idea of a known random solution is from Avron,
Druinsky and Toledo, "Spectral condition-number estimation of large sparse matrices".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._problem import Problem, Side
from ._rank import is_null
from ._step import Step

#: About the chance that the random start hides an eigenvalue.
_RISK = 1e-5


class Spectrum(NamedTuple):
    """What the probe found about BᵀB once B's columns are scaled to unit size."""

    side: Side
    #: At most the smallest nonzero eigenvalue.
    lowest: float
    #: Whether the nonzero columns are independent.
    full_rank: bool


def probe(side: Side, max_epochs: float, rng: np.random.Generator) -> Spectrum | None:
    """Return the spectrum, or None if that many epochs do not settle it."""
    if "spectrum" not in side.cache or side.cache["spectrum"][0] is None:
        tried = side.cache.get("spectrum", (None, 0.0))[1]
        if max_epochs > 2 * tried:
            side.cache["spectrum"] = _run(side, max_epochs, rng), max_epochs
    found: Spectrum | None = side.cache.get("spectrum", (None,))[0]
    return found


def _run(side: Side, max_epochs: float, rng: np.random.Generator) -> Spectrum | None:
    space, xp = side.space, side.space.xp
    scale = space.ratio(xp.ones_like(side.magnitudes), xp.sqrt(side.magnitudes))[:, None]
    problem = Problem(side, 0.0, space.zeros(1, 1))
    step = Step(problem, memory=1)
    e = space.asarray(rng.standard_normal((side.size, 1))) * xp.sign(scale)
    residual = -problem.image(scale * e)
    # π, and the same polynomial for the direction, follow the recurrence on a grid of λ.
    grid = np.geomspace(space.eps**2, 1.0, 400)
    value, trend = np.ones_like(grid), np.zeros_like(grid)
    below = value > 0
    rounding = space.eps * side.size**0.5
    for _ in range(int(max_epochs)):
        problem.count(0.5)
        gradient = scale * side.view.T.matmul(residual)
        slope = space.dot(gradient, gradient)
        direction = step.along(gradient, problem.image(scale * gradient))
        e, residual = step.search(direction, slope, e, residual)
        amount = 0.0 * slope if step.amounts is None else step.amounts[0, :]
        norms = xp.sqrt(xp.concat([space.dot(e, e), space.dot(residual, residual), slope]))
        scalars = xp.concat([space.ratio(slope, direction.curvature), amount, norms])
        length, lost, size, misfit, steepness = space.to_host(scalars)
        trend = np.clip(-grid * value - lost * trend, -1e100, 1e100)
        value = np.clip(value + length * trend, -1e100, 1e100)
        # λ lies below every root of π only if no iteration has yet made π(λ) negative.
        below &= value > 0

        full_rank = size <= 0.1 * _RISK
        stuck = misfit <= 1e3 * rounding and steepness <= 1e4 * space.eps * misfit
        if full_rank or misfit <= 4 * rounding or stuck:
            if not full_rank and not is_null(side, e, scale[:, 0]):
                return None
            excluded = below & (_RISK * value > np.minimum(size, misfit / np.sqrt(grid)))
            if not excluded.any():
                return None
            first = int(np.argmax(excluded))
            last = first + int(np.argmin(np.append(excluded[first:], False))) - 1
            return Spectrum(side, float(grid[last]), bool(full_rank))
    return None
