"""The table of candidates for least squares and ridge regression."""

from __future__ import annotations

import math
from dataclasses import replace

from rcgls_backends.interface.operator import columns_of
from rcgls_backends.interface.view import View

from .._preconditioners import cholesky, sparse_factor
from .._preconditioners.base import Builder
from .._preconditioners.qr import qr
from .._problems.counted import Counted, Work
from .._problems.design import short_side
from .._problems.least_squares import GramSide
from .._problems.options import Options, SideName
from .._problems.side import Side
from . import builders, costs, factors, forecast, iterations
from .candidate import Candidate, Row, applicable
from .iterations import AS_ASKED, FACTOR_COSTS_MORE, OVERHEAD, SUITS_STORAGE, WHOLE_PASSES
from .request import PROBE_SLOWDOWN, Request

#: The work of visiting a column in a sweep and of updating its unknown, in stored entries.
_COLUMN_WORK = 48
#: The same within a block, whose unknowns are updated together.
_BLOCK_COLUMN_WORK = 24
#: The logarithm of the fall in error for which the two sides' sweeps are compared.
_COMPARED_REDUCTION = 9.0


def _priced(request: Request, candidate: Candidate) -> Candidate:
    """Adjust an iteration's cost. Alpha, or a sample of a dense matrix's rows, may lower it."""
    side = request.side
    if side.is_sparse and not request.needs_spectrum and candidate.cost <= costs.QUICK:
        # A large alpha makes it quicker still. The order among iterations stays as it was.
        predicted = OVERHEAD + forecast.sparse_epochs(
            request.stiffness(side), request.reduction(side)
        )
        candidate = replace(candidate, cost=candidate.cost * min(1.0, predicted / costs.QUICK))
    if not forecast.can_sample(side):
        return iterations.adjusted(request, candidate)
    share = request.share if candidate.mixes_alphas else 1.0
    # A dense matrix that the sample finds unpromising is seldom worth a probe.
    usual = max(candidate.cost, WHOLE_PASSES) if request.needs_probe else candidate.cost
    if candidate.side is not side:
        return replace(candidate, cost=share * usual)
    reduction = request.slowdown * request.reduction(side)

    def from_sample() -> Candidate:
        rate = forecast.rate(side, request.alpha)
        predicted = OVERHEAD + reduction / -math.log(rate) if rate < 1 else math.inf
        return replace(candidate, cost=share * min(usual, predicted))

    least = OVERHEAD + reduction / 2
    return replace(candidate, cost=share * min(usual, least), refine=from_sample)


def sweep_on(request: Request, side: Side, why: str, cost: float) -> Candidate:
    rates = side.matrix.rates
    q = min(side.size, request.options.block_size or rates.block_size)
    return Candidate(
        "sweep",
        builders.sweep,
        side,
        why,
        cost,
        block_size=q,
        float32=iterations.in_float32(request, side),
        vectors=iterations.SWEEP_VECTORS,
        mixes_alphas=q == 1 and rates.coordinates,
    )


def sweep(request: Request) -> Candidate | None:
    side, why = request.side, f"{FACTOR_COSTS_MORE}, and this side has fewer unknowns"
    if not side.has_columns:
        return None
    if request.options.block_size is not None:  # A block size asks for sweeps.
        return sweep_on(request, side, why, 0.1)
    if not side.matrix.rates.sweeps:
        return None
    return _priced(request, sweep_on(request, side, why, costs.QUICK))


def _sweep_time(side: Side, block_size: int) -> float:
    work = _COLUMN_WORK if block_size == 1 else _BLOCK_COLUMN_WORK
    return 1.0 + work * side.size / max(side.matrix.entries, 1)


def sweep_on_longer_side(request: Request) -> Candidate | None:
    """Alpha sets its rate. It runs first if that is quick and A is stored for it."""
    side = request.other_side
    if side is None or request.needs_spectrum or not side.matrix.rates.sweeps:
        return None
    why = f"{FACTOR_COSTS_MORE}, and this side reads A as it is stored"
    candidate = sweep_on(request, side, why, 0.0)
    if candidate.block_size != 1 and not side.is_sparse:
        return None
    sweeps = forecast.singular_sweeps(request.stiffness(side))
    q = candidate.block_size or 1
    time = sweeps * _sweep_time(side, q)
    candidate = replace(candidate, time_constant=time / _sweep_time(request.side, q))
    rival = costs.QUICK if request.side.matrix.rates.sweeps else WHOLE_PASSES
    if not side.matrix.by_columns or _COMPARED_REDUCTION * time > rival:
        # It never runs first, but it may replace a slow iteration.
        return replace(candidate, cost=math.inf) if side.is_sparse else None
    if request.options.block_size is not None:
        return candidate
    cost = min(sweeps * request.reduction(side), rival - 0.5)
    return _priced(request, replace(candidate, cost=cost))


def diagonal(request: Request) -> Candidate | None:
    side, method = request.side, request.options.method
    if not side.has_columns and method != "whitened":
        return None
    if side.memo(forecast.has_short_rows):
        why, cost = "whole passes suit such short rows best", costs.QUICK - 1
    elif side.rows < side.size and method == "auto" and request.side_is_free:
        # Scaling the columns of a wide B would spread out its many eigenvalues at alpha.
        return None
    else:
        why, cost = SUITS_STORAGE, WHOLE_PASSES
    return _priced(request, iterations.jacobi_cg(side, why, cost))


def plain(request: Request) -> Candidate:
    side, why, cost = request.side, SUITS_STORAGE, iterations.cg_epochs(request.side)
    if request.may_be_singular:
        why = "alpha is negligible, and cgls gives the shortest x if A is rank-deficient"
        if request.side_is_free:
            side = request.model.sides["primal"]
        if side.is_sparse:
            cost = costs.QUICK + 1
    return iterations.adjusted(request, iterations.cg(side, why, cost))


#: The factorisations from which a stopping criterion can learn H's spectrum.
EXACT: list[Row] = [factors.cholesky64, factors.householder, factors.sparse]
FACTORS: list[Row] = [
    *EXACT,
    factors.cholesky32,
    factors.count_sketch,
    factors.few_long_rows,
    factors.eigendecomposition,
    factors.householder_transposed,
    factors.shifted_cholesky,
    factors.shifted_sparse,
]
ITERATIONS: list[Row] = [sweep, sweep_on_longer_side, diagonal, iterations.multi_shift, plain]


def candidates(request: Request) -> list[Candidate]:
    """Return the candidates that apply and that the options allow."""
    method = request.options.method
    if method == "auto":
        return applicable(FACTORS + ITERATIONS, request)
    if method == "whitened":
        return iterations.preconditioned(request, FACTORS, diagonal)
    side = _side_for_named_method(request)
    if method == "cgls":
        named = iterations.cg(side, AS_ASKED, 0.0)
    elif method == "sweep":
        columns_of(side.matrix)
        named = sweep_on(request, side, AS_ASKED, 0.0)
    else:
        named = iterations.sketched(request, side)
    return iterations.with_criteria(request, named, EXACT)


def safe_factors(request: Request) -> list[Builder]:
    """Return the factorisations that give a good x even with no bound on it, the best first."""
    return [qr, cholesky.shifted, sparse_factor.shifted_sparse_factor]


def _side_for_named_method(request: Request) -> Side:
    sides, method = request.model.sides, request.options.method
    if not request.side_is_free:
        return request.side
    if request.alpha == 0:
        # The dual has no minimum unless Ax = b can be met. The primal gives the shortest
        # x under cgls, and under any method when a factorisation supplies the null space.
        factor = factors.householder(request.on_side("primal"))
        is_quick = factor is not None and factor.cost <= PROBE_SLOWDOWN * costs.QUICK
        return sides["primal"] if is_quick or method == "cgls" else request.side
    if method != "sweep":
        return request.side
    if request.side.matrix.rates.partitions:
        return sides["dual"]
    longer = sweep_on_longer_side(request)
    return longer.side if longer is not None and longer.cost < math.inf else request.side


def first_side(view: View, options: Options) -> SideName:
    """Guess the side from the shape alone, so that the pass that checks A is not wasted."""
    matrix, short = view.matrix, short_side(view.matrix)
    if options.side != "auto":
        return "primal" if options.side == "primal" else "dual"
    side = GramSide(short, Counted(view if short == "primal" else view.T, Work()))
    if options.method != "auto" or side.is_sparse:
        return short
    # Only sweeps of single coordinates, along the stored lines, can take the other side.
    gram_flops = float(side.rows) * side.size**2 / matrix.rates.float32_speedup
    will_factor = costs.fits(side) and costs.epochs(side, gram_flops) <= costs.QUICK
    if will_factor or not (matrix.rates.coordinates or matrix.T.rates.coordinates):
        return short
    return "primal" if matrix.by_columns else "dual"
