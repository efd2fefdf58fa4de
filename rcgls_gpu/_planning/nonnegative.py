"""The table of candidates for least squares with ``x ≥ 0``."""

from __future__ import annotations

from dataclasses import replace

from rcgls_backends.interface.operator import FusedSweeps, Rows

from .._preconditioners import cholesky
from .._preconditioners.base import Builder
from .._problems.options import check_name
from .._stopping.on_support import on_support
from ..methods._base import Method
from ..methods._nonnegative import LawsonHanson
from . import builders, costs, factors, iterations, least_squares
from .candidate import Candidate, Setup
from .request import Request

_METHODS = ("auto", "sweep", "whitened", "cgls")
#: The epochs of projected sweeps and of projected conjugate gradients. Neither keeps its momentum.
_SWEEPS, _CG_EPOCHS = 2 * costs.QUICK, 8 * costs.QUICK
#: Matrix-multiply flops that take as long as an active-set solve, over the unknowns cubed.
_ACTIVE_SET = 30.0


def projected_cg(request: Request) -> Candidate:
    why = "projected conjugate gradients"
    return Candidate(
        "cgls", builders.projected_cg, request.side, why, _CG_EPOCHS, mixes_alphas=True
    )


def projected_sweep(request: Request) -> Candidate | None:
    matrix = request.side.matrix
    if not (isinstance(matrix, FusedSweeps) and matrix.rates.coordinates):
        return None
    sweep = least_squares.sweep_on(request, request.side, "projected coordinate sweeps", _SWEEPS)
    return replace(sweep, build=builders.projected_sweep, block_size=1, mixes_alphas=True)


def _lawson_hanson(candidate: Candidate, setup: Setup) -> Method:
    return LawsonHanson(setup.problem)


def active_sets(request: Request) -> list[Candidate]:
    """Return the active-set method on a Cholesky factor, and then one for a singular H."""
    side, factor = request.side, factors.cholesky64(request)
    if factor is None:
        return []
    cost = 0.0
    if request.options.method == "auto":
        solves = min(request.targets, costs.FREE_TARGETS)
        cost = factor.cost + solves * costs.epochs(side, _ACTIVE_SET * side.size**3)
    why = f"{factor.why}, for an active set"
    exact = replace(factor, build=builders.active_set, why=why, cost=cost)
    if side.total == 0:
        return [exact]
    if not isinstance(side.matrix, Rows):
        return [exact, replace(exact, preconditioner=cholesky.shifted, cost=cost + 1)]
    on_rows = replace(exact, build=_lawson_hanson, preconditioner=None, criterion=on_support)
    if request.may_be_singular and side.rows < side.size:
        return [on_rows]
    return [exact, replace(on_rows, cost=cost + 1)]


def candidates(request: Request) -> list[Candidate]:
    """Return the candidates that apply and that the options allow."""
    method = request.options.method
    check_name("with positive=True, method", method, _METHODS)
    if request.options.side == "dual":
        raise ValueError("positive=True needs the primal side; leave side as 'auto'.")
    found = [projected_cg(request)]
    if method != "cgls" and (sweep := projected_sweep(request)) is not None:
        found.append(sweep)
    if request.needs_probe:
        found = iterations.with_criteria(request, found[-1], least_squares.EXACT)
    if method in ("auto", "whitened"):
        found += active_sets(request)
    return found


def safe_factors(request: Request) -> list[Builder]:
    """Return the factorisations that give a good x even with no bound on it, the best first."""
    return [cholesky.shifted]
