"""The solver chain turns the planner's candidates into running solvers, one after another."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from rcgls_backends.interface.arrays import Array

from .._planning.candidate import Candidate, Setup
from .._planning.planner import Planner
from .._planning.request import Request
from .._preconditioners.base import EXACT_LOWEST, Builder, Preconditioner
from .._preconditioners.jacobi import Diagonal
from .._problems.problem import Problem
from .._stopping import criterion as criteria
from .._stopping.criterion import Criterion
from .._stopping.probe import probe_columns, probe_factor
from ..methods._base import Method

#: So many columns make a batch, whatever memory their vectors take.
FEW_COLUMNS = 8


class RunningSolver(NamedTuple):
    candidate: Candidate
    method: Method
    criterion: Criterion


class Start(NamedTuple):
    """A point to start from: z on some problem's side, or x if `problem` is None."""

    value: Array
    problem: Problem | None = None
    in_row_space: bool = False

    @classmethod
    def of(cls, method: Method) -> Start:
        return cls(method.z, method.problem, method.in_row_space)

    def on(self, problem: Problem) -> Array | None:
        """Return it as a z of that problem, or None if it is of no use there."""
        if self.problem is None:
            return problem.start_at(self.value)
        if self.problem.side is problem.side:
            return self.value
        return problem.start_at(self.problem.solution(self.value))


class SolverChain:
    """The solvers for one request. Each batch of targets starts with the last batch's solver."""

    def __init__(self, request: Request) -> None:
        self.planner, self.options, self.model = Planner(request), request.options, request.model
        #: The last candidate that could bound its error.
        self._current: Candidate | None = None
        #: The last preconditioner, and whether it is known to be as good as exact.
        self._factor: tuple[Builder, Preconditioner] | None = None
        self._factor_is_exact = False
        #: The method that was last given up for being slow.
        self.switched_from = ""

    @property
    def request(self) -> Request:
        return self.planner.request

    def upcoming(self) -> Candidate | None:
        """Return the candidate that `first` will try."""
        return self._current or self.planner.peek()

    def first(self, problem: Problem, start: Start | None) -> RunningSolver | None:
        """Start on a batch. Return None only if it has mixed alphas and no solver takes those."""
        solver = None if self._current is None else self._build(self._current, problem, start)
        solver = solver or self._next(problem, start)
        if solver is not None or self.request.mixed:
            return solver
        for candidate in self.planner.without_bound():
            if (solver := self._build(candidate, problem, start, with_bound=False)) is not None:
                break
        return solver

    def switch(
        self, solver: RunningSolver, candidate: Candidate, spent: float
    ) -> RunningSolver | None:
        """Leave a slow solver for that candidate. Return None if it breaks down."""
        self.planner.take(candidate)
        slow = solver.candidate.method
        candidate = replace(candidate, why=f"{slow} was slow after {spent:.0f} epochs")
        following = self._build(candidate, solver.method.problem, Start.of(solver.method))
        if following is not None:
            self.switched_from = slow
        return following

    def restart_unconverged(self, solver: RunningSolver) -> RunningSolver | None:
        """Restart a few unconverged columns with the next solver. The next batch is unaffected."""
        problem, current = solver.method.problem, self._current
        candidate = self.planner.cheapest_for_mixed_alphas()
        if candidate is None or len(problem.alphas) > FEW_COLUMNS:
            return None
        following = self._build(candidate, problem, Start.of(solver.method))
        self._current = current
        return following

    def abandon(self, candidate: Candidate) -> None:
        """Give up a candidate for mixed alphas and, if it was the best iteration, the others."""
        self.planner.discard(lambda other: other is candidate)
        if not candidate.shares_krylov_space:
            self.planner.discard(lambda other: not other.is_direct)
        self._current = None

    def with_tighter_bound(self, solver: RunningSolver) -> RunningSolver | None:
        """Return a solver whose criterion knows more of the spectrum, if there is one."""
        if self.request.mixed:
            return None
        if not self.request.needs_probe:
            self.planner.replan(replace(self.request, needs_spectrum=True, diagonal_bound=None))
        elif solver.criterion.knows_null_space:  # An iteration's probe could add nothing.
            self.planner.discard(lambda other: not other.is_direct)
        self.planner.reject(solver.candidate)
        if solver.method.refines:  # Only a different factorisation could do better.
            self.planner.discard(lambda other: not other.is_direct)
            # On the primal side, the same one gains from being blind to the columns' units.
            if solver.candidate.side.name == "primal":
                own = solver.candidate.preconditioner
                self.planner.discard(lambda other: other.preconditioner is own)
        return self._next(solver.method.problem, Start.of(solver.method))

    def _next(self, problem: Problem, start: Start | None) -> RunningSolver | None:
        while (candidate := self.planner.peek()) is not None:
            if self.request.mixed and not candidate.mixes_alphas:
                return None
            self.planner.take(candidate)
            if (solver := self._build(candidate, problem, start)) is not None:
                return solver
            self.planner.reject(candidate)
        return None

    def _build(
        self, candidate: Candidate, problem: Problem, start: Start | None, with_bound: bool = True
    ) -> RunningSolver | None:
        """Return None if the factorisation breaks down, or no criterion is to be had."""
        if candidate.side is not problem.side:
            problem = self.model.problem(candidate.side, problem.alphas, problem.b)
        M = self._preconditioner(candidate, problem)
        if M is None and candidate.preconditioner is not None:
            return None
        criterion: Criterion | None
        if candidate.criterion is not None:
            criterion = candidate.criterion(problem)
        elif with_bound:
            criterion = self._criterion(candidate, problem, M)
        elif candidate.is_stable:
            criterion = criteria.without_bound(problem, M)
        elif problem.alphas.all():
            criterion = criteria.from_penalty(problem)
        else:
            criterion = criteria.without_bound(problem)
        if criterion is None:
            return None
        self._current = candidate if with_bound else None
        # A candidate that was chosen for staying in the row space must start there.
        from_zero = self.request.may_be_singular and self.options.method in ("auto", "whitened")
        z = None if start is None or from_zero else start.on(problem)
        in_row_space = z is None or (start is not None and start.in_row_space)
        setup = Setup(self.request, problem, M, criterion, z, in_row_space)
        return RunningSolver(candidate, candidate.build(candidate, setup), criterion)

    def _preconditioner(self, candidate: Candidate, problem: Problem) -> Preconditioner | None:
        if candidate.preconditioner is None:
            return None
        # With mixed alphas, a preconditioner belongs to one batch's columns.
        if self._factor is not None and not candidate.mixes_alphas:
            builder, M = self._factor
            if builder is candidate.preconditioner and M.side is candidate.side:
                return M
            del M
        self._factor = None  # Two factors might not fit in memory.
        built = candidate.preconditioner(
            candidate.side, problem.alphas, self.request.needs_probe, self.options.generator
        )
        if built is not None:
            self._factor, self._factor_is_exact = (candidate.preconditioner, built), built.is_exact
        return built

    def _criterion(
        self, candidate: Candidate, problem: Problem, M: Preconditioner | None
    ) -> Criterion | None:
        """Return the cheapest criterion that can bound this candidate's error, if any can."""
        request = self.request
        found: Criterion | None
        if M is not None and self._factor_is_exact:
            found = criteria.from_preconditioner(problem, M, EXACT_LOWEST)
        elif not request.needs_spectrum:
            return criteria.from_penalty(problem)
        elif request.diagonal_bound is not None:
            return criteria.from_diagonal(problem, request.diagonal_bound)
        elif M is None or isinstance(M, Diagonal):
            found = self._probe_columns(candidate, problem)
        elif M.is_singular:  # Its rank is in doubt, and a probe cannot see what it left out.
            return None
        else:
            found = probe_factor(problem, M, self.options.generator)
            if found is not None and found.shows_full_rank:
                self._factor_is_exact = bool(found.lowest[0] >= EXACT_LOWEST)
        if found is None or found.shows_full_rank:
            return found
        # G is singular. Only a method that stays in the row space gives the shortest x.
        if problem.nonnegative:
            return None
        stays = candidate.stays_in_row_space or found.preconditioner is not None
        return found if stays or self.options.method != "auto" else None

    def _probe_columns(self, candidate: Candidate, problem: Problem) -> Criterion | None:
        if self.request.may_be_singular:
            side, shift = self.model.short, 0.0
        else:
            side, shift = candidate.side, self.request.alpha
        epochs = self.planner.probe_epochs(candidate)
        found, probe = probe_columns(problem, side, shift, epochs, self.options.generator)
        if not probe.is_over:
            self.planner.postpone(candidate, epochs)
        return found
