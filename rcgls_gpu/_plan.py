"""Choose the method, the side and the block size, and what to try if that proves slow."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from rcgls_backends.protocol import Matrix

from . import _costs
from ._options import SKETCHED_METHODS, Options
from ._probe import probe
from ._problem import Data
from ._referee import alpha_suffices, short_side
from ._whitener import Grade

#: The paper's usual q.
_PAPER_BLOCK = 50
#: The work of visiting a column, in stored entries.
_COLUMN_WORK = 16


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
    short = "primal" if matrix.shape[0] >= matrix.shape[1] else "dual"
    if options.method != "auto" or matrix.sparse:
        return short
    quick = _costs.cheapest(_oriented(matrix, short), exact=False)[1] <= _costs.QUICK
    return short if quick else "primal" if matrix.by_columns else "dual"


def choose(data: Data, alpha: float, tol: float, max_epochs: float, options: Options) -> Route:
    """Return the first route for this alpha."""
    side = short_side(data) if options.side == "auto" else options.side
    if options.side == "auto" and not _oriented(data.matrix, side).has_rows:
        side = "primal" if options.method in ("whitened", "cgls") else side
    tiny = not alpha_suffices(data.problem(side, alpha), tol)
    if options.method == "auto":
        return _automatic(data, alpha, side, tiny, max_epochs, options)
    if options.method == "whitened":
        return _whitened(data, alpha, side, tiny, "as asked") or Route(
            "whitened", side, data.sides[side].size, _why_diagonal("as asked"), Grade.DIAGONAL
        )
    if options.side == "auto" and alpha == 0:
        # The dual has no minimum unless Ax = b can be met. The primal gives the shortest
        # x under cgls, and under any method when a factorisation can supply the null space.
        if options.method == "cgls" or _costs.whitening(data.matrix, Grade.DOUBLE) <= _costs.QUICK:
            side = "primal"
    elif options.side == "auto" and options.method == "sweep":
        side = _sweep_side(data, alpha, options.block_size)
    return _plain(data, options.method, side, options.block_size, "as asked")


def _why_diagonal(reason: str) -> str:
    return f"{reason}; no Gram matrix fits, so whitened by {Grade.DIAGONAL.value}"


def _plain(data: Data, method: str, side: str, block_size: int | None, why: str) -> Route:
    matrix = data.sides[side].matrix
    usual = matrix.traits.block_size
    if method in SKETCHED_METHODS:
        usual = max(usual, _PAPER_BLOCK)
    size = matrix.shape[1]
    return Route(
        method, side, size if method == "cgls" else min(size, int(block_size or usual)), why
    )


def _whitened(data: Data, alpha: float, side: str, exact: bool, why: str) -> Route | None:
    """Return the quickest whitened route, backed by the exact one; None if none fits."""
    matrix, cache = data.sides[side].matrix, data.sides[side].cache
    if not _costs.fits(matrix):
        return None
    # Float32 has too little range for an alpha that dwarfs A.
    exact = exact or data.problem(side, alpha).alpha > 1e9 * data.total
    grade, cost = _costs.cheapest(matrix, exact or Grade.DOUBLE.name in cache)
    route = Route("whitened", side, matrix.shape[1], why, grade, cost)
    if grade is Grade.DOUBLE:
        return route
    return replace(route, fallback=_whitened(data, alpha, side, True, "a rough factor was slow"))


def _sweep_epochs(data: Data, alpha: float, side: str) -> float:
    """Return the sweeps needed if BᵀB were singular, as it is on the longer side.

    Alpha alone then sets the rate: once the columns are scaled, the smallest eigenvalue is
    about ``alpha / (alpha + mean squared column norm)``.
    """
    problem = data.problem(side, alpha)
    if problem.alpha == 0:
        return math.inf
    return 12.0 * math.sqrt(1.0 + data.total / problem.side.size / problem.alpha)


def _sweep_side(data: Data, alpha: float, block_size: int | None) -> str:
    """Return the shorter side, unless only the other is stored by columns and it is quick."""
    short = short_side(data)
    other = "dual" if short == "primal" else "primal"
    matrix = data.sides[other].matrix
    if not matrix.by_columns or (matrix.sparse and (block_size or matrix.traits.block_size) > 1):
        return short
    if matrix.traits.partitions > 1 or (matrix.traits.remote and not matrix.sparse):
        return other
    work = 1.0 + _COLUMN_WORK * matrix.shape[1] / max(matrix.entries, 1)
    # A sparse matrix is re-ordered once, but strided dense columns are slow at every epoch.
    patience = 1.0 if matrix.sparse else 6.0
    return other if work * _sweep_epochs(data, alpha, other) <= patience * _costs.QUICK else short


def _automatic(
    data: Data, alpha: float, side: str, tiny: bool, max_epochs: float, options: Options
) -> Route:
    size = data.sides[side].size
    factor = _whitened(data, alpha, side, tiny, f"factoring {size} columns costs few epochs")
    cost = math.inf if factor is None else factor.cost
    if factor is not None and cost <= _costs.QUICK and options.block_size is None:
        return factor
    rescue = factor and replace(factor, why="iterating was slow, so it changed course")
    matrix = data.sides[side].matrix
    if tiny:
        spectrum = probe(data.sides[short_side(data)], min(cost, max_epochs), options.rng)
        if spectrum is None and factor is not None:
            return replace(factor, why="alpha is negligible and A is ill-conditioned")
        if spectrum is None or not spectrum.full_rank or spectrum.side.name != side:
            side = "primal" if options.side == "auto" else side
            why = "alpha is negligible and A may be rank-deficient; cgls gives the shortest x"
            return replace(_plain(data, "cgls", side, None, why), fallback=rescue)
        why = "alpha is negligible, and a probe found A to have full rank"
    elif options.side == "auto":
        short, side = side, _sweep_side(data, alpha, options.block_size)
        why = "it has fewer unknowns"
        if side != short:
            why = "A is stored for it and alpha is large enough"
            expected = _sweep_epochs(data, alpha, side)
            if factor is not None and expected > cost and options.block_size is None:
                return replace(factor, why="alpha is small, so sweeps would take longer")
        why = f"sweeps should beat a factorisation; this side since {why}"
    else:
        why = "sweeps should beat a factorisation"
    if matrix.traits.partitions > 1 and (side == "primal" or tiny):
        route = Route("whitened", side, data.sides[side].size, _why_diagonal(why), Grade.DIAGONAL)
        return replace(route, fallback=rescue)
    return replace(_plain(data, "sweep", side, options.block_size, why), fallback=rescue)
