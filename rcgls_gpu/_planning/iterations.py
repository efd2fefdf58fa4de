"""The table's rows for iterations. Each returns its route, or None where it does not apply."""

from __future__ import annotations

import math
from dataclasses import replace

from rcgls_backends.interface.operator import Float32Copy

from .._preconditioners.jacobi import jacobi
from .._problems.least_squares import GramSide
from .._problems.positive_definite import GivenSide
from .._problems.side import Side
from . import costs, forecast
from .route import Precision, Route, Situation

#: The work of visiting a column, in stored entries.
_COLUMN_WORK = 24
#: How many times longer than sweeps whole passes may be expected to take.
_WHOLE_PASSES = 6.0
#: The epochs that set-up and checks add to any iteration.
_FIXED = 3.0
#: The logarithm of the fall in error for which the two sides' sweeps are compared.
_LOOSE = 9.0
#: Points in a block of a kernel matrix.
_NEARBY = 512
_FACTORING = "a factorisation would cost more"


def precision(s: Situation, side: Side) -> Precision:
    """Return float32 if the backend is quicker in it, and the checks can make up for that."""
    safe = s.tol > 0 and not (s.needs_spectrum or s.model.rescaled)
    if isinstance(side, GivenSide):
        safe = safe and 0 < side.single_error < s.alpha / 100
    return "float32" if safe and isinstance(side.matrix, Float32Copy) else "float64"


def _priced(s: Situation, route: Route) -> Route:
    """Allow for a probe and shared passes, and let a sample of a dense matrix lower the cost."""
    side, share = s.side, s.share if route.mixes_alphas else 1.0
    probing = s.probing
    if not (isinstance(side, GramSide) and forecast.can_sample(side)):
        return replace(route, cost=route.cost * probing * share)
    # A dense matrix that the sample finds unpromising is seldom worth a probe.
    usual = max(route.cost, _WHOLE_PASSES * costs.QUICK * (probing > 1))
    needed = probing * s.reduction(side)

    def sampled() -> Route:
        rate = forecast.rate(side, s.alpha)
        predicted = _FIXED + needed / -math.log(rate) if rate < 1 else math.inf
        return replace(route, cost=share * min(usual, predicted))

    if route.side is not side:
        return replace(route, cost=share * usual)
    return replace(route, cost=share * min(usual, _FIXED + needed / 2), refine=sampled)


def sweep_on(s: Situation, side: Side, why: str, cost: float) -> Route:
    usual = side.matrix.rates.block_size if isinstance(side, GramSide) else _NEARBY
    q = min(side.size, s.options.block_size or usual)
    mixes = q == 1 and side.matrix.rates.coordinates
    return Route("sweep", side, why, cost, None, q, precision(s, side), mixes_alphas=mixes)


def sweep(s: Situation) -> Route | None:
    side, why = s.side, f"{_FACTORING}, and this side has fewer unknowns"
    if not (isinstance(side, GramSide) and side.has_columns):
        return None
    if s.options.block_size is not None:
        return sweep_on(s, side, why, 0.1)
    return _priced(s, sweep_on(s, side, why, costs.QUICK)) if side.matrix.rates.sweeps else None


def sweep_on_longer_side(s: Situation) -> Route | None:
    """Alpha sets its pace. It runs first if that is quick and A is stored for it."""
    side = s.other_side
    if side is None or s.needs_spectrum or not side.matrix.rates.sweeps:
        return None
    matrix = side.matrix
    route = sweep_on(s, side, f"{_FACTORING}, and this side reads A as it is stored", 0.0)
    if route.block_size != 1 and not side.is_sparse:
        return None
    sweeps = forecast.singular_sweeps(s.stiffness(side), 1.0)
    route = replace(route, time_constant=sweeps * _sweep_time(side) / _sweep_time(s.side))
    patience = costs.QUICK * (1.0 if s.side.matrix.rates.sweeps else _WHOLE_PASSES)
    if not matrix.by_columns or _LOOSE * sweeps * _sweep_time(side) > patience:
        return replace(route, cost=math.inf) if side.is_sparse else None
    cost = min(sweeps * s.reduction(side), patience - 0.5)
    return route if s.options.block_size else _priced(s, replace(route, cost=cost))


def _sweep_time(side: Side) -> float:
    return 1.0 + _COLUMN_WORK * side.size / max(side.matrix.entries, 1)


def nearby_sweep(s: Situation) -> Route | None:
    side = s.side
    if not side.is_kernel:
        return None
    route = sweep_on(s, side, _FACTORING, 0.0)
    # A few partitions' factors and the deflation are about a dozen products of this size.
    setup = costs.epochs(side, 15.0 * side.size * _NEARBY**2) / max(1, s.targets / 4)
    cost = 0.0 if s.options.block_size else setup + 0.7 * costs.QUICK
    return _priced(s, replace(route, cost=cost, mixes_alphas=False))


def diagonal(s: Situation) -> Route | None:
    side = s.side
    if not side.has_columns and s.options.method != "whitened":
        return None
    route = Route("whitened", side, "", 0.0, jacobi, mixes_alphas=True)
    if side.memo(forecast.has_short_rows):
        why, cost = "whole passes suit such short rows best", costs.QUICK - 1
    elif side.rows < side.size and s.options.method == "auto" and s.side_is_free:
        # Scaling the columns of a wide B would spread out its many eigenvalues at alpha.
        return None
    elif side.is_sparse and not isinstance(side, GramSide):
        why, cost = _FACTORING, costs.QUICK
    else:
        why, cost = "whole passes suit this storage best", _WHOLE_PASSES * costs.QUICK
    return _priced(s, replace(route, why=why, cost=cost))


def multi_shift(s: Situation) -> Route | None:
    """Unpreconditioned, so it gets only as many epochs as the alternative should take."""
    side = s.side
    if not s.is_path or s.solves < 3:
        return None
    why = f"{s.solves} alphas share one Krylov space"
    cost = (
        _WHOLE_PASSES if side.has_columns else 1.0
    ) * costs.QUICK / s.solves + 2 * _FIXED * s.share
    patience = 0.8 * costs.QUICK * s.solves if side.has_columns else math.inf
    return Route(
        "cgls", side, why, cost, mixes_alphas=True, shares_krylov_space=True, patience=patience
    )


def plain(s: Situation) -> Route | None:
    """Conjugate gradients, which apply to anything."""
    side, why = s.side, "whole passes suit this storage best"
    cost = costs.QUICK * (_WHOLE_PASSES if side.has_columns else 1.0) + 1
    if s.may_be_singular and isinstance(side, GramSide):
        side = s.model.sides["primal"] if s.side_is_free else side
        why = "alpha is negligible, and cgls gives the shortest x if A is rank-deficient"
        cost = costs.QUICK + 1 if side.is_sparse else cost
    route = _priced(s, Route("cgls", side, why, cost, mixes_alphas=True))
    return replace(route, cost=cost * s.share * s.probing, refine=None)
