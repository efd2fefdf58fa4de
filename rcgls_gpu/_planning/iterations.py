"""The iterations that least squares and positive definite systems share."""

from __future__ import annotations

import math
from dataclasses import replace

from rcgls_backends.interface.operator import Float32Copy

from .._preconditioners.jacobi import jacobi
from .._problems.options import SKETCHED_METHODS
from .._problems.side import Side
from . import builders, costs
from .candidate import Candidate, Row, applicable
from .request import PROBE_SLOWDOWN, Request

#: The epochs that conjugate gradients take on a problem where sweeps take `costs.QUICK`.
WHOLE_PASSES = 6 * costs.QUICK
#: The epochs that set-up and checks add to any iteration.
OVERHEAD = 3.0
#: The vectors that a sweep keeps for each column, with its earlier directions.
SWEEP_VECTORS = 16
#: The fewest alphas for which sharing a Krylov space makes up for having no preconditioner.
_FEWEST_SHIFTS = 3
#: The paper's usual q.
_PAPER_BLOCK = 50
#: The epochs that a stopping criterion may take, however small `max_epochs` is.
LEAST_CRITERION_EPOCHS = 100

AS_ASKED = "as asked"
FACTOR_COSTS_MORE = "a factorisation would cost more"
SUITS_STORAGE = "whole passes suit this storage best"


def in_float32(request: Request, side: Side) -> bool:
    """Tell whether the backend is quicker in float32, and the checks can make up for it."""
    if request.tol == 0 or request.needs_spectrum or request.model.rescaled:
        return False
    return isinstance(side.matrix, Float32Copy) and side.allows_float32(request.alpha)


def adjusted(request: Request, candidate: Candidate) -> Candidate:
    """Allow in an iteration's cost for a probe, and for passes that several alphas share."""
    share = request.share if candidate.mixes_alphas else 1.0
    return replace(candidate, cost=candidate.cost * request.slowdown * share)


def cg(side: Side, why: str, cost: float) -> Candidate:
    """Return plain conjugate gradients, which apply to anything."""
    return Candidate(
        "cgls", builders.cgls, side, why, cost, stays_in_row_space=True, mixes_alphas=True
    )


def cg_epochs(side: Side) -> float:
    """Return a guess that puts plain conjugate gradients just after any preconditioned ones."""
    return 1 + (WHOLE_PASSES if side.has_columns else costs.QUICK)


def jacobi_cg(side: Side, why: str, cost: float) -> Candidate:
    """Return conjugate gradients with the Jacobi preconditioner."""
    return Candidate(
        "whitened", builders.whitened, side, why, cost, preconditioner=jacobi, mixes_alphas=True
    )


def multi_shift(request: Request) -> Candidate | None:
    """It has no preconditioner, so it gets only as many epochs as the alternative should take."""
    side, solves = request.side, request.solves
    if not request.is_path or solves < _FEWEST_SHIFTS:
        return None
    if side.has_columns:
        epochs, limit = WHOLE_PASSES, 0.8 * costs.QUICK * solves
    else:
        epochs, limit = costs.QUICK, math.inf
    why = f"{solves} alphas share one Krylov space"
    return replace(
        cg(side, why, epochs / solves + 2 * OVERHEAD * request.share),
        build=builders.multi_shift,
        shares_krylov_space=True,
        epoch_limit=limit,
    )


def sketched(request: Request, side: Side) -> Candidate:
    """Return the one of the paper's methods that the options name."""
    options, matrix = request.options, side.matrix
    name = next(name for name in SKETCHED_METHODS if name == options.method)
    q = min(side.size, options.block_size or max(matrix.rates.block_size, _PAPER_BLOCK))
    # Only contiguous blocks are quicker in float32.
    contiguous = options.sketch == "partition" and matrix.contiguous_blocks
    float32 = contiguous and in_float32(request, side)
    return Candidate(name, builders.sketched, side, AS_ASKED, 0.0, block_size=q, float32=float32)


def preconditioned(request: Request, factors: list[Row], diagonal: Row) -> list[Candidate]:
    """Return the candidates for ``method="whitened"``, which factors wherever it can."""
    can_factor = costs.fits(request.side) and request.side.has_columns
    rows = factors if can_factor else [*factors, diagonal]
    return [replace(candidate, why=AS_ASKED) for candidate in applicable(rows, request)]


def with_criteria(request: Request, candidate: Candidate, exact: list[Row]) -> list[Candidate]:
    """Return a prescribed method once for each affordable way to bound its error.

    Where alpha gives no bound, one of the `exact` factorisations or a probe must.
    """
    if not request.needs_probe:
        return [candidate]
    most = max(request.options.epoch_limit, LEAST_CRITERION_EPOCHS)

    def checked_by(factor: Candidate | None) -> Candidate | None:
        if factor is None or factor.cost > most:
            return None
        refine = factor.refine
        return replace(
            candidate,
            preconditioner=factor.preconditioner,
            cost=factor.cost,
            refine=None if refine is None else lambda: checked_by(refine()),
        )

    factors = applicable(exact, request.on_side(candidate.side.name))
    checked = [found for factor in factors if (found := checked_by(factor)) is not None]
    return [*checked, replace(candidate, cost=PROBE_SLOWDOWN * costs.QUICK)]
