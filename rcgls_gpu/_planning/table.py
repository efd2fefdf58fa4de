"""The table of candidate routes. The cheapest runs, and the next is its fallback."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from rcgls_backends.interface.operator import FusedSweeps, columns_of
from rcgls_backends.interface.view import View

from .._preconditioners import cholesky
from .._problems.counted import Counted, Work
from .._problems.design import short_side
from .._problems.least_squares import GramSide
from .._problems.options import SKETCHED_METHODS, Options, SideName, check_name
from .._problems.side import Side
from . import costs, factors, iterations
from .route import PROBING, Route, Situation

Row = Callable[[Situation], Route | None]

#: The factorisations from which a stopping criterion can learn H's spectrum.
EXACT: list[Row] = [factors.double, factors.householder, factors.sparse]
FACTORS: list[Row] = [
    *EXACT,
    factors.single,
    factors.sketched,
    factors.eigendecomposition,
    factors.householder_transposed,
    factors.shifted,
    factors.shifted_sparse,
]
ITERATIONS: list[Row] = [
    iterations.sweep,
    iterations.sweep_on_longer_side,
    iterations.nearby_sweep,
    iterations.diagonal,
    iterations.multi_shift,
    iterations.plain,
]
#: The paper's usual q.
_PAPER_BLOCK = 50
#: The epochs that it takes to start sweeping the other side.
_RESTART = 3.0


def _apply(rows: list[Row], s: Situation) -> list[Route]:
    return [route for row in rows if (route := row(s)) is not None]


def candidates(s: Situation) -> list[Route]:
    """Return the routes that apply and that the options allow."""
    method = s.options.method
    if s.model.nonnegative:
        return _nonnegative(s)
    if method == "auto":
        return _apply(FACTORS + ITERATIONS, s)
    if method == "whitened":
        rows = FACTORS + [iterations.diagonal] * (not costs.fits(s.side) or not s.side.has_columns)
        return [replace(route, why="as asked") for route in _apply(rows, s)]
    route = _named(s)
    return _with_criteria(s, route) if s.probing > 1 else [route]


def _named(s: Situation) -> Route:
    method = next(name for name in ("sweep", "cgls", *SKETCHED_METHODS) if name == s.options.method)
    side = _side_for(s)
    if not isinstance(side, GramSide):
        check_name(
            "for solve_spd, method", method, ("auto", "sweep", "whitened", "cgls", "rcgls", "grcd")
        )
    if method == "cgls":
        return Route("cgls", side, "as asked", 0.0, mixes_alphas=True)
    if method == "sweep":
        columns_of(side.matrix)
        return iterations.sweep_on(s, side, "as asked", 0.0)
    q = min(side.size, s.options.block_size or max(side.matrix.rates.block_size, _PAPER_BLOCK))
    # Only contiguous blocks are quicker in float32.
    contiguous = s.options.sketch == "partition" and side.matrix.contiguous_blocks
    precision = iterations.precision(s, side) if contiguous else "float64"
    return Route(method, side, "as asked", 0.0, None, q, precision)


def _side_for(s: Situation) -> Side:
    """Return the side for a method that the caller named."""
    sides = s.model.sides
    if not s.side_is_free or len(sides) == 1:
        return s.side
    if s.alpha == 0:
        # The dual has no minimum unless Ax = b can be met. The primal gives the shortest
        # x under cgls, and under any method when a factorisation supplies the null space.
        factor = factors.householder(replace(s, options=replace(s.options, side="primal")))
        quick = factor is not None and factor.cost <= PROBING * costs.QUICK
        return sides["primal"] if quick or s.options.method == "cgls" else s.side
    if s.options.method != "sweep":
        return s.side
    if s.side.matrix.rates.partitions:
        return sides["dual"]
    longer = iterations.sweep_on_longer_side(s)
    return longer.side if longer and longer.cost < math.inf else s.side


def _with_criteria(s: Situation, route: Route) -> list[Route]:
    """Return a route with each way to learn the spectrum that its epochs can afford."""
    own = replace(s, options=replace(s.options, side=route.side.name))

    def checked_by(factor: Route | None) -> Route | None:
        if factor is None or factor.cost > max(s.options.epoch_limit, 100):
            return None
        refine = factor.refine and (lambda: checked_by(factor.refine and factor.refine()))
        return replace(route, preconditioner=factor.preconditioner, cost=factor.cost, refine=refine)

    checked = [found for row in EXACT if (found := checked_by(row(own))) is not None]
    return [*checked, replace(route, cost=PROBING * costs.QUICK)]


def _nonnegative(s: Situation) -> list[Route]:
    side, method = s.side, s.options.method
    check_name("with positive=True, method", method, ("auto", "sweep", "whitened", "cgls"))
    if s.options.side == "dual":
        raise ValueError("positive=True needs the primal side; leave side as 'auto'.")
    routes = [
        Route("cgls", side, "projected conjugate gradients", 8 * costs.QUICK, mixes_alphas=True)
    ]
    if isinstance(side.matrix, FusedSweeps) and side.matrix.rates.coordinates and method != "cgls":
        sweep = iterations.sweep_on(s, side, "projected coordinate sweeps", 2 * costs.QUICK)
        routes.append(replace(sweep, block_size=1, mixes_alphas=True))
    if s.probing > 1:
        routes = _with_criteria(s, routes[-1])
    factor = factors.double(s)
    if factor is not None and method in ("auto", "whitened"):
        # Each target takes an active-set solve, at a small share of a matrix product's rate.
        cost = factor.cost + costs.epochs(side, 30.0 * side.size**3) * min(s.targets, 4)
        builders = [cholesky.cholesky] + [cholesky.shifted] * bool(side.total)
        why = f"{factor.why}, for an active set"
        routes += [
            replace(factor, why=why, cost=cost * (method == "auto") + i, preconditioner=builder)
            for i, builder in enumerate(builders)
        ]
    return routes


class Planner:
    """Hands out a situation's routes, cheapest first."""

    def __init__(self, situation: Situation) -> None:
        self.situation, self.routes = situation, candidates(situation)

    def peek(self, limit: float = math.inf, direct: bool = False) -> Route | None:
        """Return the cheapest route if it costs at most `limit`, refining costs only as needed."""
        while True:
            routes = [r for r in self.routes if r.cost <= limit and (r.is_direct or not direct)]
            best = min(routes, key=lambda route: route.cost, default=None)
            if best is None or best.refine is None:
                return best
            self.discard(best)
            if (refined := best.refine()) is not None:
                self.routes.append(refined)

    def discard(self, route: Route) -> None:
        self.routes = [other for other in self.routes if other is not route]

    def relief(self, route: Route, spent: float, distance: float, pace: float) -> Route | None:
        """Return a route that would now be quicker. An early pace is not believed.

        `distance` is the logarithm of the fall in error to come, and `pace` an epoch's share.
        """
        if spent < 4:
            return None
        share = self.situation.share if route.mixes_alphas else 1.0
        remaining = distance / pace if pace > 0 else math.inf
        limit = min(8 * spent, max(remaining / 1.3, spent / 2))
        sweeps = [
            other
            for other in self.routes
            if _RESTART + other.time_constant * distance < min(limit, remaining)
        ]
        if sweeps and not self.situation.mixed:
            limit = _RESTART + sweeps[0].time_constant * distance
            return self.peek(limit, direct=True) or sweeps[0]
        return self.peek(share * limit, direct=True)


def first_side(view: View, options: Options) -> SideName:
    """Guess the side from the shape alone, so that the pass that checks A is not wasted."""
    matrix, short = view.matrix, short_side(view.matrix)
    if options.side != "auto":
        return "primal" if options.side == "primal" else "dual"
    side = GramSide(short, Counted(view if short == "primal" else view.T, Work()))
    if options.method != "auto" or side.is_sparse:
        return short
    # Only sweeps of single coordinates, along the stored lines, can take the other side.
    gram = float(side.rows) * side.size**2 / matrix.rates.float32_speedup
    quick = costs.fits(side) and costs.epochs(side, gram) <= costs.QUICK
    if quick or not (matrix.rates.coordinates or matrix.T.rates.coordinates):
        return short
    return "primal" if matrix.by_columns else "dual"
