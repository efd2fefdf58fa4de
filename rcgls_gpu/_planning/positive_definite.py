"""The table of candidates for ``(K + alpha I) x = b``."""

from __future__ import annotations

from dataclasses import replace

from rcgls_backends.interface.operator import columns_of

from .._preconditioners import cholesky, sparse_factor
from .._preconditioners.base import Builder
from .._problems.options import check_name
from . import builders, costs, factors, iterations
from .candidate import Candidate, Row, applicable
from .iterations import AS_ASKED, FACTOR_COSTS_MORE, SUITS_STORAGE, WHOLE_PASSES
from .request import Request

_METHODS = ("auto", "sweep", "whitened", "cgls", "rcgls", "grcd")
#: The points in a block of a kernel matrix.
_NEARBY = 512
#: A sweep's block factors and deflation take about this many flops times rows times `_NEARBY`².
_SWEEP_SETUP = 15.0
#: The sweeps that a kernel matrix takes. Exact solves on blocks make them few.
_SWEEPS = 0.7 * costs.QUICK


def _sweep(request: Request, why: str, cost: float) -> Candidate:
    side = request.side
    return Candidate(
        "sweep",
        builders.nearby_sweep,
        side,
        why,
        cost,
        block_size=min(side.size, request.options.block_size or _NEARBY),
        float32=iterations.in_float32(request, side),
        vectors=iterations.SWEEP_VECTORS,
    )


def nearby_sweep(request: Request) -> Candidate | None:
    side = request.side
    if not side.is_kernel:
        return None
    if request.options.block_size is not None:  # A block size asks for sweeps.
        return _sweep(request, FACTOR_COSTS_MORE, 0.0)
    setup = costs.epochs(side, _SWEEP_SETUP * side.size * _NEARBY**2)
    cost = setup / costs.epoch_length(request.targets) + _SWEEPS
    return iterations.adjusted(request, _sweep(request, FACTOR_COSTS_MORE, cost))


def diagonal(request: Request) -> Candidate | None:
    side = request.side
    if not side.has_columns and request.options.method != "whitened":
        return None
    if side.is_sparse:
        why, cost = FACTOR_COSTS_MORE, costs.QUICK - 1
    else:
        why, cost = SUITS_STORAGE, WHOLE_PASSES
    return iterations.adjusted(request, iterations.jacobi_cg(side, why, cost))


def plain(request: Request) -> Candidate:
    side = request.side
    candidate = iterations.cg(side, SUITS_STORAGE, iterations.cg_epochs(side))
    return iterations.adjusted(request, candidate)


def _stable(candidate: Candidate | None) -> Candidate | None:
    if candidate is None:
        return None
    refine = candidate.refine
    refined = None if refine is None else lambda: _stable(refine())
    return replace(candidate, is_stable=True, refine=refined)


def dense_factor(request: Request) -> Candidate | None:
    return _stable(factors.cholesky64(request, cholesky.nearest_cholesky))


def banded_or_sparse_factor(request: Request) -> Candidate | None:
    return _stable(factors.sparse(request, sparse_factor.nearest_sparse_factor))


#: The factorisations from which a stopping criterion can learn H's spectrum.
EXACT: list[Row] = [dense_factor, banded_or_sparse_factor]
FACTORS: list[Row] = [*EXACT, factors.cholesky32, factors.eigendecomposition]
ITERATIONS: list[Row] = [nearby_sweep, diagonal, iterations.multi_shift, plain]


def candidates(request: Request) -> list[Candidate]:
    """Return the candidates that apply and that the options allow."""
    side, method = request.side, request.options.method
    check_name("for solve_spd, method", method, _METHODS)
    if method == "auto":
        return applicable(FACTORS + ITERATIONS, request)
    if method == "whitened":
        return iterations.preconditioned(request, FACTORS, diagonal)
    if method == "cgls":
        named = iterations.cg(side, AS_ASKED, 0.0)
    elif method == "sweep":
        columns_of(side.matrix)
        named = _sweep(request, AS_ASKED, 0.0)
    else:
        named = iterations.sketched(request, side)
    return iterations.with_criteria(request, named, EXACT)


def safe_factors(request: Request) -> list[Builder]:
    """Return the factorisations that give a good x even with no bound on it, the best first."""
    return [cholesky.nearest_cholesky, sparse_factor.nearest_sparse_factor]
