"""Turn the planner's routes into running methods, each with a stopping criterion."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from rcgls_backends.interface.arrays import Array
from rcgls_backends.interface.operator import FusedSteps, LazySteps, columns_of

from .._planning import costs
from .._planning.route import PROBING, Route, Situation
from .._planning.table import Planner
from .._preconditioners.base import Preconditioner
from .._preconditioners.cholesky import Triangular, cholesky, shifted
from .._preconditioners.jacobi import Diagonal
from .._preconditioners.qr import qr
from .._preconditioners.sparse_factor import sparse_factor
from .._problems.least_squares import GramSide
from .._problems.options import Options
from .._problems.problem import Problem
from .._stopping import criterion as criteria
from .._stopping.criterion import Criterion
from .._stopping.probe import probe_columns, probe_factor
from ..methods._base import DescentMethod, Method
from ..methods._cgls import Cgls, Reorthogonalised
from ..methods._multi_shift import MultiShift
from ..methods._nearby_sweep import NearbySweep
from ..methods._nonnegative import ActiveSet, ProjectedCg, ProjectedSweep
from ..methods._rcgls import Rcgls
from ..methods._ridge_sketch import RidgeSketch
from ..methods._sketched import FusedRcgls
from ..methods._sketches import Sampler
from ..methods._sweep import Sweep
from ..methods._whitened import Whitened

#: So many columns make a batch, whatever memory their vectors take.
FEW_COLUMNS = 8
#: The most epochs of a probe that will seldom finish: after QR has failed to bound the spectrum,
#: or on a dense K, whose eigenvalues tend to fall all the way to alpha.
_SHORT_PROBE = 200


class Stage(NamedTuple):
    route: Route
    method: Method
    criterion: Criterion


class Start(NamedTuple):
    """A point to start from: z on some problem's side, or else x."""

    value: Array
    problem: Problem | None = None

    def on(self, problem: Problem) -> Array | None:
        if self.problem is not None and self.problem.side is problem.side:
            return self.value
        return problem.start_at(
            self.value if self.problem is None else self.problem.solution(self.value)
        )


class Course:
    """The routes of one situation. What one batch of targets has learnt, the next starts from."""

    def __init__(self, situation: Situation) -> None:
        self.planner, self.options = Planner(situation), situation.options
        self.rng, self.model = situation.options.generator, situation.model
        self._current: Route | None = None
        self._factor: tuple[Route, Preconditioner] | None = None
        self._tried: list[Route] = []

    def first(self, problem: Problem, start: Start | None) -> Stage | None:
        """Start on a batch. Mixed alphas get None if no route can take them together."""
        stage = self._current and self._prepare(self._current, problem, start)
        stage = stage or self._next(problem, start)
        if stage is not None or self.planner.situation.mixed:
            return stage
        # Nothing can bound the error well, but the surest route can still do its best.
        s = self.planner.situation
        is_gram = isinstance(s.side, GramSide)
        shortest = s.may_be_singular and (is_gram or not s.alpha)
        iterations = [route for route in Planner(s).routes if not route.is_direct]
        iterations.sort(key=lambda r: (shortest and r.method != "cgls", r.cost))
        factors = (qr, shifted) if is_gram else () if shortest else (cholesky, sparse_factor)
        surest = [r for f in factors for r in self._tried if r.preconditioner is f and r.is_direct]
        for route in [*surest, *iterations, Route("cgls", s.side, "nothing else applies", 0.0)]:
            if (stage := self._prepare(route, problem, start, blindly=True)) is not None:
                break
        return stage

    def quicker(self, stage: Stage, spent: float, distance: float, pace: float) -> Route | None:
        """Return a route that would finish sooner than this stage, at its present pace."""
        if stage.method.refines:
            return None
        return self.planner.relief(stage.route, spent, distance, pace)

    def change(self, stage: Stage, route: Route, spent: float) -> Stage | None:
        """Leave a slow stage for that route, unless it breaks down."""
        self.planner.discard(route)
        why = f"changed course: {stage.route.method} was slow after {spent:.0f} epochs"
        method = stage.method
        return self._prepare(
            replace(route, why=why), method.problem, Start(method.z, method.problem)
        )

    def successor(self, stage: Stage) -> Stage | None:
        """Take the few columns that a stage has left, when its patience ran out, another way."""
        problem, current = stage.method.problem, self._current
        routes = [route for route in self.planner.routes if route.mixes_alphas]
        route = min(routes, key=lambda route: route.cost, default=None)
        if route is None or len(problem.alphas) > FEW_COLUMNS:
            return None
        following = self._prepare(route, problem, Start(stage.method.z, problem))
        self._current = current
        return following

    def abandon(self, route: Route) -> None:
        """Give up on a route for mixed alphas and, if it was the best iteration, on the others."""
        for other in self.planner.routes:
            if other is route or not (other.is_direct or route.shares_krylov_space):
                self.planner.discard(other)
        self._current = None

    def sharper(self, stage: Stage) -> Stage | None:
        """Return a stage whose criterion knows more of the spectrum, if there is one."""
        s, method = self.planner.situation, stage.method
        if s.mixed:
            return None
        if s.probing == 1:
            self.planner = Planner(replace(s, needs_spectrum=True, below=None))
        for route in self.planner.routes:
            same = route.preconditioner is stage.route.preconditioner
            if stage.method.refines and (same or not route.is_direct):
                self.planner.discard(route)
        return self._next(method.problem, Start(method.z, method.problem), method.in_row_space)

    def _next(
        self, problem: Problem, start: Start | None, in_row_space: bool = False
    ) -> Stage | None:
        while (route := self.planner.peek()) is not None:
            if self.planner.situation.mixed and not route.mixes_alphas:
                return None
            self.planner.discard(route)
            self._tried.append(route)
            if (stage := self._prepare(route, problem, start)) is not None:
                stage.method.in_row_space |= in_row_space and route.method == "cgls"
                return stage
        return None

    def _prepare(
        self, route: Route, problem: Problem, start: Start | None, blindly: bool = False
    ) -> Stage | None:
        """Return None if the factorisation breaks down, or no criterion is to be had."""
        if route.side is not problem.side:
            problem = self.model.problem(route.side, problem.alphas, problem.b)
        M = self._preconditioner(route, problem)
        if route.preconditioner is not None and M is None:
            return None
        if blindly:
            criterion: Criterion | None = _from_alpha(problem)
        else:
            criterion = self._criterion(route, problem, M)
        if criterion is None:
            return None
        s = self.planner.situation
        # A route that was chosen for staying in the row space must start there.
        from_zero = s.may_be_singular and self.options.method in ("auto", "whitened")
        z = None if start is None or from_zero else start.on(problem)
        if z is not None and route.method == "whitened":
            z = criterion.project(problem, z)
        self._current = None if blindly else route
        if M is not None and M.shift is not None and not blindly:
            M = criterion.preconditioner
        method = self._method(route, problem, z, M, M is criterion.preconditioner)
        if isinstance(method, DescentMethod):
            method.step.may_be_singular = not criterion.shows_full_rank
        return Stage(route, method, criterion)

    def _preconditioner(self, route: Route, problem: Problem) -> Preconditioner | None:
        if route.preconditioner is None:
            return None
        if self._factor is not None and self._factor[0] is route and not route.mixes_alphas:
            return self._factor[1]
        self._factor = None  # Two factors might not fit.
        M = route.preconditioner(
            route.side, problem.alphas, self.planner.situation.probing > 1, self.rng
        )
        self._factor = None if M is None else (route, M)
        return M

    def _criterion(
        self, route: Route, problem: Problem, M: Preconditioner | None
    ) -> Criterion | None:
        s = self.planner.situation
        found: Criterion | None
        if M is not None and M.lowest:
            found = criteria.from_preconditioner(problem, M, M.lowest)
        elif not s.needs_spectrum:
            return criteria.from_penalty(problem)
        elif s.below is not None:
            return criteria.from_diagonal(problem, s.below)
        elif M is None or isinstance(M, Diagonal):
            found = self._probe(route, problem)
        else:
            found = probe_factor(problem, M, self.rng)
            if found is not None and found.shows_full_rank and found.lowest[0] >= 0.5:
                M.lowest = 0.5
        if found is None or found.shows_full_rank:
            return found
        # G is singular. Only a method that stays in the row space gives the shortest x.
        stays = route.method == "cgls" or found.preconditioner is not None
        return (
            found if (stays or self.options.method != "auto") and not problem.nonnegative else None
        )

    def _probe(self, route: Route, problem: Problem) -> Criterion | None:
        """Probe until the next factorisation would have been quicker; then that has its turn."""
        s, limit = self.planner.situation, max(self.options.epoch_limit, 100)
        after_qr = any(other.preconditioner is qr for other in self._tried)
        if after_qr or (s.side.is_kernel and s.alpha):
            limit = min(limit, _SHORT_PROBE)
        rivals = [
            other.cost
            for other in self.planner.routes
            if other.preconditioner and other.cost > route.cost
        ]
        if self.options.method == "auto":
            rivals = [other.cost for other in self.planner.routes if other.is_direct]
        epochs = min(
            limit,
            max(costs.QUICK, route.cost / PROBING, min(rivals, default=limit * PROBING) / PROBING),
        )
        side, shift = (self.model.short, 0.0) if s.may_be_singular else (route.side, s.alpha)
        found, probe = probe_columns(problem, side, shift, epochs, self.rng)
        if not probe.is_over and epochs < limit:
            self.planner.routes.append(replace(route, cost=2 * PROBING * epochs))
        return found

    def _method(
        self,
        route: Route,
        problem: Problem,
        z: Array | None,
        M: Preconditioner | None,
        shared: bool,
    ) -> Method:
        side, single, q = problem.side, route.precision == "float32", route.block_size or 1
        if problem.nonnegative:
            return self._projected(route, problem, z, M)
        if route.shares_krylov_space:
            return MultiShift(problem, self.planner.situation.solves)
        if route.method == "cgls":
            return (Cgls if side.has_columns else Reorthogonalised)(problem, z)
        if route.method == "whitened":
            assert M is not None
            return Whitened(problem, z, M, self.planner.situation.tol > 0, shared)
        if route.method != "sweep":
            return _sketched(route, problem, z, self.options)
        if isinstance(side, GramSide):
            return Sweep(problem, z, q, single, self.rng)
        return NearbySweep(problem, z, q, single, self.rng)

    def _projected(
        self, route: Route, problem: Problem, z: Array | None, M: Preconditioner | None
    ) -> Method:
        if route.method == "sweep":
            return ProjectedSweep(problem, z, route.precision == "float32", self.rng)
        if route.method == "whitened" and isinstance(M, Triangular):
            return ActiveSet(problem, z, M)
        return ProjectedCg(
            problem, z, Diagonal(problem.side, problem.side.diagonal, problem.alphas)
        )


def _from_alpha(problem: Problem) -> Criterion:
    return (criteria.from_penalty if problem.alphas.all() else criteria.from_nothing)(problem)


def _sketched(route: Route, problem: Problem, z: Array | None, options: Options) -> Method:
    side, matrix = problem.side, problem.side.matrix
    sampler = Sampler(
        options.sketch or "uniform",
        side.size,
        route.block_size or 1,
        lambda: side.space.to_host(side.diagonal) + problem.alphas[0],
        matrix.contiguous_blocks and matrix.rates.block_size > 1 and matrix.rates.sweeps,
        options.generator,
    )
    if sampler.coordinates:
        columns_of(matrix)
    if route.method == "ridge-sketch":
        return RidgeSketch(problem, z, sampler)
    if route.method == "rcgls-sparse" and not sampler.coordinates:
        raise ValueError("method='rcgls-sparse' needs a sketch of coordinates; use method='rcgls'.")
    if route.method == "rcgls-sparse" and not isinstance(matrix, LazySteps):
        raise ValueError(
            f"method='rcgls-sparse' runs on real NumPy and SciPy input only, not on {matrix.name}; "
            "use method='rcgls', which has the same iterates."
        )
    if sampler.coordinates and isinstance(side, GramSide) and isinstance(matrix, FusedSteps):
        return FusedRcgls(problem, z, sampler, route.method, route.precision == "float32")
    return Rcgls(problem, z, sampler, momentum=route.method == "rcgls")
