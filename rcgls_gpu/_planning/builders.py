"""The functions with which candidates build their methods."""

from __future__ import annotations

from .._preconditioners.base import EXACT_LOWEST
from .._preconditioners.cholesky import Triangular
from .._preconditioners.jacobi import Diagonal
from ..methods._base import Method
from ..methods._cgls import Cgls, Reorthogonalised
from ..methods._multi_shift import MultiShift
from ..methods._nearby_sweep import NearbySweep
from ..methods._nonnegative import ActiveSet, ProjectedCg, ProjectedSweep
from ..methods._sketched import sketched_method
from ..methods._sweep_fused import FusedSweep
from ..methods._whitened import Whitened
from .candidate import Candidate, Setup


def cgls(candidate: Candidate, setup: Setup) -> Method:
    kind = Cgls if candidate.side.has_columns else Reorthogonalised
    return kind(
        setup.problem,
        setup.start,
        start_in_row_space=setup.start_in_row_space,
        may_be_singular=not setup.criterion.shows_full_rank,
    )


def multi_shift(candidate: Candidate, setup: Setup) -> Method:
    return MultiShift(setup.problem, setup.request.solves)


def whitened(candidate: Candidate, setup: Setup) -> Method:
    M, criterion, start = setup.preconditioner, setup.criterion, setup.start
    assert M is not None
    if M.shift is not None and criterion.preconditioner is not None:
        # If the probe found G singular, this is the shifted factor made into a pseudo-inverse.
        M = criterion.preconditioner
    if start is not None:
        start = criterion.project(setup.problem, start)
    shared = M is criterion.preconditioner
    measured_exact = shared and criterion.shows_full_rank and criterion.lowest[0] >= EXACT_LOWEST
    return Whitened(
        setup.problem,
        start,
        M,
        is_exact=M.is_exact or bool(measured_exact),
        unit_steps=setup.request.tol > 0,
        shared_with_criterion=shared,
        may_be_singular=not criterion.knows_null_space,
    )


def sweep(candidate: Candidate, setup: Setup) -> Method:
    q, rng = candidate.block_size or 1, setup.request.options.generator
    return FusedSweep(setup.problem, setup.start, q, candidate.float32, rng)


def nearby_sweep(candidate: Candidate, setup: Setup) -> Method:
    q, rng = candidate.block_size or 1, setup.request.options.generator
    return NearbySweep(setup.problem, setup.start, q, candidate.float32, rng)


def sketched(candidate: Candidate, setup: Setup) -> Method:
    options = setup.request.options
    return sketched_method(
        candidate.method,
        setup.problem,
        setup.start,
        sketch=options.sketch,
        block_size=candidate.block_size or 1,
        float32=candidate.float32,
        rng=options.generator,
    )


def projected_sweep(candidate: Candidate, setup: Setup) -> Method:
    rng = setup.request.options.generator
    return ProjectedSweep(setup.problem, setup.start, candidate.float32, rng)


def projected_cg(candidate: Candidate, setup: Setup) -> Method:
    side = candidate.side
    M = Diagonal(side, side.diagonal, setup.problem.alphas)
    return ProjectedCg(setup.problem, setup.start, M)


def active_set(candidate: Candidate, setup: Setup) -> Method:
    assert isinstance(setup.preconditioner, Triangular)
    return ActiveSet(setup.problem, setup.start, setup.preconditioner)
