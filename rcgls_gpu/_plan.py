"""Choose the method, the side and the block size, and what to try if that proves slow."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache

from rcgls_backends.protocol import Matrix

from . import _costs, _forecast
from ._options import SKETCHED_METHODS, Options
from ._probe import probe
from ._problem import Data, short_side
from ._referee import alpha_suffices
from ._whitener import Grade

#: The paper's usual q.
_PAPER_BLOCK = 50
#: The work of visiting a column, in stored entries.
_COLUMN_WORK = 24
#: How many times longer than usual sweeps may be expected to take, if the other side's are slow.
_LENIENCE = 6.0
#: The epochs that set-up and checks add to any iteration.
_FIXED = 3.0
#: The logarithm of the fall in error for which the two sides' sweeps are compared.
_LOOSE = 9.0


@dataclass(frozen=True)
class Route:
    """A method to run, and the route to take should it look slower than that one's cost."""

    method: str
    side: str
    block_size: int
    why: str
    grade: Grade = Grade.DOUBLE
    #: The expected time in epochs, where it is known.
    cost: float = math.inf
    fallback: Route | None = None

    def give_up(self, spent: float, remaining: float) -> bool:
        """Tell whether the fallback would now be quicker. An early pace is not believed."""
        if self.fallback is None:
            return False
        cost = self.fallback.cost
        return spent >= max(4.0, cost / 8) and (remaining > 1.3 * cost or spent > 2 * cost)


def _oriented(matrix: Matrix, side: str) -> Matrix:
    return matrix if side == "primal" else matrix.T


def first_side(matrix: Matrix, options: Options) -> str:
    """Guess the side from the shape alone, so that the pass that checks A is not wasted."""
    if options.side != "auto":
        return options.side
    short = short_side(matrix)
    if options.method != "auto" or matrix.sparse:
        return short
    quick = _costs.cheapest(_oriented(matrix, short), exact=False)[1] <= _costs.QUICK
    return short if quick else "primal" if matrix.by_columns else "dual"


class Planner:
    """Plans a path of falling alphas as a whole, so that they share one side's set-up."""

    def __init__(
        self, data: Data, options: Options, tol: float, max_epochs: float, alphas: list[float]
    ) -> None:
        self.data, self.options, self.tol, self.max_epochs = data, options, tol, max_epochs
        self.solves = len(alphas)
        self._short_rows = cache(lambda side: _forecast.has_short_rows(data.sides[side].matrix))
        #: The alphas that are large enough for the proven bound; the rest are negligible.
        self.ordinary = [a for a in alphas if alpha_suffices(data.problem("primal", a), tol)]

    def shares_iterations(self) -> bool:
        """Tell whether multi-shift conjugate gradients should go first."""
        several = self.options.method == "auto" and len(self.ordinary) > 3
        return several and self.choose(self.ordinary[0]).method == "sweep"

    def choose(self, alpha: float) -> Route:
        """Return the first route for this alpha."""
        data, options = self.data, self.options
        side = short_side(data.matrix) if options.side == "auto" else options.side
        negligible = alpha not in self.ordinary
        # Float32 has too little range for an alpha that dwarfs A.
        exact = negligible or data.problem(side, alpha).alpha > 1e9 * data.total
        if options.method == "auto":
            return self._automatic(None if negligible else self.ordinary[-1], side, exact)
        if options.method == "whitened":
            return self._whitened(side, exact, "as asked") or self._diagonal(side, "as asked")
        if options.side == "auto" and alpha == 0:
            # The dual has no minimum unless Ax = b can be met. The primal gives the shortest
            # x under cgls, and under any method when a factorisation supplies the null space.
            quick = _costs.whitening(data.matrix, Grade.DOUBLE) <= _costs.QUICK
            side = "primal" if quick or options.method == "cgls" else side
        elif options.side == "auto" and options.method == "sweep":
            side = self._sweep_side(alpha)
        return self._plain(options.method, side, "as asked")

    def _plain(self, method: str, side: str, why: str) -> Route:
        matrix = self.data.sides[side].matrix
        usual, size = matrix.traits.block_size, matrix.shape[1]
        if method in SKETCHED_METHODS:
            usual = max(usual, _PAPER_BLOCK)
        q = size if method == "cgls" else min(size, int(self.options.block_size or usual))
        return Route(method, side, q, why)

    def _diagonal(self, side: str, why: str) -> Route:
        return Route("whitened", side, self.data.sides[side].size, why, Grade.DIAGONAL)

    def _whitened(self, side: str, exact: bool, why: str) -> Route | None:
        """Return the quickest whitened route, backed by the exact one; None if none fits."""
        matrix, known = self.data.sides[side].matrix, self.data.sides[side].cache
        if not _costs.fits(matrix):
            return None
        work = _costs.Work(self.solves, self.data.b.shape[1], self._reduction(side, exact))
        grade, cost = _costs.cheapest(matrix, exact or Grade.DOUBLE.name in known, work)
        route = Route("whitened", side, matrix.shape[1], why, grade, cost)
        if grade is Grade.DOUBLE:
            return route
        return replace(route, fallback=self._whitened(side, True, "changed course"))

    def _reduction(self, side: str, exact: bool) -> float:
        problem = self.data.problem(side, 0.0 if exact else self.ordinary[-1])
        return _forecast.reduction(problem, self.tol, proven=not exact)

    def _sampled_epochs(self, alpha: float | None, side: str, cost: float) -> float:
        """Return the epochs of iteration, if a sample shows them to be few.

        The sample is not taken where even the best outcome would lose to `cost`.
        """
        # With a negligible alpha, the probe takes as long as two more solves.
        needed = self._reduction(side, alpha is None) * (3 if alpha is None else 1)
        if cost <= _FIXED + needed / 2:
            return math.inf
        rate = _forecast.rate(self.data.problem(side, alpha or 0.0))
        return _FIXED + needed / -math.log(rate) if rate < 1 else math.inf

    def _sweep_side(self, alpha: float) -> str:
        """Return the shorter side, unless only the other is stored by columns and is quick."""
        short = short_side(self.data.matrix)
        other = "dual" if short == "primal" else "primal"
        matrix = self.data.sides[other].matrix
        if matrix.traits.partitions:
            return "dual" if self.options.method == "sweep" else short
        if not matrix.by_columns or (self.options.block_size or matrix.traits.block_size) > 1:
            return short
        work = 1.0 + _COLUMN_WORK * matrix.shape[1] / max(matrix.entries, 1)
        patience = _costs.QUICK * (1.0 if matrix.T.traits.sweeps else _LENIENCE)
        epochs = _forecast.singular_sweeps(self.data.problem(other, alpha), _LOOSE)
        return other if work * epochs <= patience else short

    def _automatic(self, alpha: float | None, side: str, exact: bool) -> Route:
        """Plan for the hardest ordinary alpha, or with None for a negligible one."""
        data, options = self.data, self.options
        size, free = data.sides[side].size, options.block_size is None
        factor = self._whitened(side, exact, f"{size} unknowns are few enough to factor")
        cost = math.inf if factor is None else factor.cost
        forecast = self._sampled_epochs(alpha, side, cost) if free else math.inf
        # A dense matrix that the sample found unpromising is seldom worth a probe.
        probing = alpha is None and not data.matrix.sparse and not data.matrix.traits.partitions
        patience = _costs.QUICK * (_LENIENCE if probing else 1.0)
        if factor is not None and cost <= min(patience, forecast) and free:
            return factor
        rescue = factor and replace(factor, why="changed course")
        why = "a factorisation would cost more"
        expected = _costs.QUICK
        if alpha is None:
            short = data.sides[short_side(data.matrix)]
            spectrum = probe(short, min(cost, self.max_epochs), options.rng)
            if spectrum is None and factor is not None:
                return replace(factor, why="alpha is negligible and A is ill-conditioned")
            if spectrum is None or not spectrum.full_rank or spectrum.side.name != side:
                why = "alpha is negligible, and cgls gives the shortest x if A is rank-deficient"
                side = "primal" if options.side == "auto" else side
                return replace(self._plain("cgls", side, why), fallback=rescue)
            why += ", and a probe found A to have full rank"
        if free and self._short_rows(side):
            route = self._diagonal(side, "whole passes suit such short rows best")
            return replace(route, fallback=rescue)
        if alpha is not None and options.side == "auto":
            other = self._sweep_side(alpha)
            needed = self._reduction(other, exact=False)
            epochs = _forecast.singular_sweeps(data.problem(other, alpha), needed)
            if other != side and epochs < forecast:
                side, expected = other, epochs
                why += ", and this side reads A as it is stored"
            else:
                why += ", and this side has fewer unknowns"
        matrix = data.sides[side].matrix
        route = self._plain("sweep", side, why)
        if free and not matrix.traits.sweeps:
            why, expected = "whole passes suit this storage best", _LENIENCE * _costs.QUICK
            # Scaling the columns of a wide B would spread out its many eigenvalues at alpha.
            tall = matrix.shape[0] >= matrix.shape[1]
            route = self._diagonal(side, why) if tall else self._plain("cgls", side, why)
        if factor is not None and free and min(expected, forecast) > cost:
            return replace(factor, why="iterating would take longer than factoring")
        return replace(route, fallback=rescue)
