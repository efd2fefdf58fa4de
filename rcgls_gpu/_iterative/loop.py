"""The loop around every method: when to check, when to switch, and when each target stops.

A check recomputes the residual and the descent, which costs an epoch. Between checks the
method's own descent gives a free estimate of the error, which each check recalibrates.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host

from .._answers import Code
from .._problems.problem import Point
from .._stopping.criterion import Errors, from_penalty
from .chain import RunningSolver, SolverChain
from .monitor import Monitor

#: The epoch of the first check that no estimate asked for, and the ratio of one such to the last.
_FIRST_CHECK, _CHECK_GROWTH = 48.0, 1.5
#: A check is a stall if the error is above this share of its best, and within this factor of the
#: rounding floor. After so many stalls in a row a target stops.
_STALL_SHARE, _NEAR_FLOOR, _MOST_STALLS = 0.9, 1e4, 2
#: A factored problem with at most this many entries and unknowns is refined to `_POLISH`, so
#: that its small coefficients are accurate too.
_FEW_ENTRIES, _FEW_UNKNOWNS, _POLISH = 200_000, 1000, 1e-11
#: An earlier iterate is kept only if its estimated error was this much smaller. An iteration's
#: true error falls steadily while the estimate jumps about.
_DIVERGED = 100.0
#: The goal is this share of the allowed error, so that a check seldom falls just short. What the
#: rounding floor leaves of that error is worth aiming for if it is this share of the floor.
_GOAL_MARGIN, _LEAST_ROOM = 0.95, 0.1
#: A budget below this is what rounding leaves of a sum of fractions of an epoch.
_NO_EPOCHS = 1e-9


class Finished(NamedTuple):
    """Some columns' final state, in the model's units."""

    columns: Host
    x: Array
    residual_norm: Host
    bound: Host
    status: Host


class _Check(NamedTuple):
    """A freshly evaluated iterate, its errors, and the columns for which those are proven."""

    point: Point
    errors: Errors
    #: On the relative error. It is infinite if the errors are only estimates.
    bound: Host
    proven: Host


class _Best(NamedTuple):
    """Each running column's best iterate so far, on the device and with what is known of it."""

    x: Array
    residual_norm: Host
    bound: Host
    #: The present solver's estimate of its error, or infinity if it is an earlier solver's.
    error: Host


class Run:
    """A block of columns, on its way through one or more of a chain's solvers."""

    def __init__(
        self, chain: SolverChain, solver: RunningSolver, monitor: Monitor, tol: float
    ) -> None:
        self.chain, self.monitor, self.tol = chain, monitor, tol
        self.space = solver.method.space
        self.finished: list[Finished] = []
        #: The columns still running.
        self.columns = np.arange(solver.method.problem.b.shape[1])
        #: Whether checks use accurate sums, having found the worst case of plain ones too large.
        self.accurate = False
        self._best: _Best | None = None
        self._begin(solver)

    def _begin(self, solver: RunningSolver) -> None:
        self.solver, self.method, self.criterion = solver, solver.method, solver.criterion
        matrix = self.method.problem.side.matrix
        #: The relative error to reach: `tol`, or less where further digits are nearly free.
        self.aim = self.tol
        is_small = matrix.entries <= _FEW_ENTRIES and min(matrix.shape) <= _FEW_UNKNOWNS
        if solver.candidate.is_direct and is_small:
            self.aim = min(self.tol, _POLISH)
        # Digits that the caller's float type cannot hold are not worth an epoch.
        useful = max(self.aim, float(self.space.xp.finfo(matrix.dtype).eps) / 8)
        #: The error to iterate to, as a share of the iterate's norm.
        self._allowed = useful / (1 + useful)
        count = len(self.columns)
        if self.method.refines and not self.criterion.is_bound:
            self.accurate = True
        if self._best is not None:
            self._best = self._best._replace(error=np.full(count, np.inf))
        #: For each column: the checked error over the method's estimate, the part of the error
        #: that is due to rounding, the stalls in a row, and the least error so far.
        self.calibration = np.full(count, self.method.estimate_scale)
        self.floor = np.zeros(count)
        self.stalls = np.zeros(count)
        self.least_error = np.full(count, np.inf)
        #: The errors that were estimated after the last epoch.
        self._expected = self.least_error
        self._first_epoch, self._next_check = self.monitor.spent, _FIRST_CHECK
        #: The epoch and the logarithm of the worst estimated error, for this solver's epochs.
        self._log_errors: list[tuple[float, float]] = []

    def until_done(self) -> None:
        """Iterate until every column has finished. Mixed alphas may be left unfinished."""
        monitor = self.monitor
        while len(self.columns):
            budget = self.chain.options.epoch_limit - monitor.spent
            if budget <= _NO_EPOCHS:
                self._check(stop_with=Code.MAX_EPOCHS)
                return
            steps, epochs = self.method.advance(budget, monitor.callback is not None)
            monitor.count(steps, epochs)
            if monitor.callback_stops(self.method, self.columns):
                self._check(stop_with=Code.STOPPED)
                return
            if self.method.between_epochs and not self._after_epoch():
                return

    def _after_epoch(self) -> bool:
        """Check or switch solvers if it is time to. Return whether to go on."""
        self.method.problem.verify()
        estimate, norm = self._estimate()
        self._expected = estimate
        spent = self.monitor.spent - self._first_epoch
        if self.tol == 0 and np.isfinite(estimate).all():
            self.monitor.record(estimate, norm)
            return True
        if spent >= self.solver.candidate.epoch_limit:
            return self._restart_unconverged()
        if self.method.attainable_reduction:
            self.least_error = np.where(np.isinf(self.least_error), estimate, self.least_error)
        goal = self._goal(norm)
        # An estimate that is NaN or infinite calls for a check too.
        behind = (estimate > goal) & (estimate < np.inf)
        ready = len(goal) - int(np.count_nonzero(behind))
        if self.method.checks_together:
            is_due = ready == len(goal)
        else:
            is_due = 2 * ready >= len(goal) or spent >= self._next_check
        if is_due:
            self._next_check = max(self._next_check, _CHECK_GROWTH * spent)
            self._check(estimate_is_met=ready > 0)
            return True
        self.monitor.record(estimate, norm)
        if ready:
            estimate, norm, goal = estimate[behind], norm[behind], goal[behind]
        return self._switch_if_slow(spent, *self._forecast(estimate, norm, goal))

    def _switch_if_slow(self, spent: float, reduction: float, rate: float) -> bool:
        """Change to a solver that would finish sooner, if there is one. Return whether to go on."""
        if self.method.refines:
            return True
        fallback = self.chain.planner.fallback(self.solver.candidate, spent, reduction, rate)
        if fallback is None:
            return True
        if self.chain.request.mixed:
            return False
        if (solver := self.chain.switch(self.solver, fallback, self.monitor.spent)) is not None:
            self._begin(solver)
        return True

    def _restart_unconverged(self) -> bool:
        """Retire what has converged, and give the rest to the next solver if there is one."""
        self._check(estimate_is_met=True)
        solver = self.chain.restart_unconverged(self.solver) if len(self.columns) else None
        if solver is None:
            return False
        self._begin(solver)
        return True

    def _uncalibrated_estimate(self) -> tuple[Host, Host]:
        energy, norm = self.method.measure(self.criterion.energy_pair)
        return self.criterion.error(energy), norm

    def _estimate(self) -> tuple[Host, Host]:
        """Return estimates of the error of x and of its norm, with no pass over A."""
        error, norm = self._uncalibrated_estimate()
        return self.calibration * error, norm

    def _goal(self, norm: Host) -> Host:
        """Return the error at which a check is worth its epoch."""
        # Aim a little below what the floor leaves of the allowed error, or else at the floor.
        room = self._allowed * norm - self.floor
        goal = np.where(room > _LEAST_ROOM * self.floor, _GOAL_MARGIN * room, self.floor)
        if self.method.attainable_reduction:
            goal = np.maximum(goal, self.method.attainable_reduction * self.least_error)
        return goal

    def _forecast(self, estimate: Host, norm: Host, goal: Host) -> tuple[float, float]:
        """Return log(error / goal) and the recent convergence rate per epoch."""
        epoch, log_error = self.monitor.spent, float(np.log((estimate / norm).max()))
        self._log_errors.append((epoch, log_error))
        middle_epoch, middle_log_error = self._log_errors[(len(self._log_errors) - 1) // 2]
        rate = 0.0
        if epoch > middle_epoch:
            rate = (middle_log_error - log_error) / (epoch - middle_epoch)
        return float(np.log((estimate / goal).max())), rate

    def _evaluate(self) -> _Check:
        method, criterion, problem = self.method, self.criterion, self.method.problem
        z = method.z
        # On the dual side x ignores z's null part, which most methods would only restore.
        if method.refines or not problem.is_dual:
            z = criterion.project(problem, z)
        with_residual = method.keeps_residual and not self.solver.candidate.float32
        point = problem.evaluate(z, with_residual, self.accurate)
        errors = criterion.errors(problem, point)
        count = len(self.columns)
        bound = errors.bound if criterion.is_bound else np.full(count, np.inf)
        if criterion.proven or not problem.alphas.any():
            return _Check(point, errors, bound, np.full(count, criterion.proven))
        # The bound from alpha alone is a proof, so it is preferred wherever it is good enough.
        proof = from_penalty(problem).errors(problem, point)
        suffices, use_proof = proof.bound <= self.tol, proof.bound < bound
        if self._may_have_null_part():
            use_proof |= suffices
        if criterion.is_bound:
            errors = Errors(*np.where(use_proof, proof, errors))
        return _Check(point, errors, np.where(use_proof, proof.bound, bound), suffices | use_proof)

    def _is_near_floor(self, errors: Errors) -> Host:
        """Tell where a lack of progress is due to rounding, and not to a slow method."""
        is_quick = self.method.refines or self.solver.candidate.is_direct
        is_near = errors.error < _NEAR_FLOOR * errors.floor
        return np.asarray(is_near | is_quick | self.method.is_at_noise())

    def _criterion_blocks(self, errors: Errors) -> bool:
        """Tell whether it is the criterion, and not the method, that keeps a column from `tol`."""
        blocked = (2 * errors.floor > self.tol * errors.norm) | (self.stalls > 0)
        return bool(np.any(blocked & (errors.bound > self.tol) & self._is_near_floor(errors)))

    def _may_have_null_part(self) -> bool:
        """Tell whether x may have a part in the null space, which the criterion cannot see."""
        return self.criterion.needs_row_space and not self.method.in_row_space

    def _check(self, estimate_is_met: bool = False, stop_with: Code | None = None) -> None:
        """Retire the columns that are done. With `stop_with`, the rest get that status."""
        expected = self._expected if self._log_errors else None
        check = self._evaluate()
        if self.tol > 0 and not self.accurate and self._criterion_blocks(check.errors):
            self.accurate = True
            self.stalls[:], self.least_error[:] = 0, np.inf
            check = self._evaluate()
        errors = check.errors
        self.monitor.record(np.where(self.criterion.is_bound, errors.total, np.inf), errors.norm)
        if stop_with is None and self._needs_tighter_bound(check):
            solver = self.chain.with_tighter_bound(self.solver)
            if solver is not None:
                self._best = self._best_so_far(check)
                self._begin(solver)
                return
        stuck = self._update_stalls(errors)
        gives_up = estimate_is_met and not (self.criterion.is_bound or self.method.refines)
        if gives_up or self.method.is_finished:
            stuck[:] = True
        if stop_with is Code.STOPPED:  # The callback has seen this very iterate.
            self._best = None
        done = (check.bound <= self.aim) | stuck | (stop_with is not None)
        best = self._best_so_far(check)
        if done.any():
            failure = np.full(len(done), stop_with or Code.PRECISION_LIMIT)
            if self.tol > 0:
                failure[stuck] = Code.PRECISION_LIMIT
            if self._may_have_null_part():
                failure[check.bound <= self.tol] = Code.NOT_MINIMUM_NORM
            if self.criterion.judges_uniqueness and stop_with is None:
                failure[np.isinf(errors.error)] = Code.NOT_MINIMUM_NORM
            self._retire(np.flatnonzero(done), best, check.proven, failure)
        self._best = best if self.tol > 0 else None
        if not done.all():
            self._resume(check, expected)
        self._keep(np.flatnonzero(~done))

    def _best_so_far(self, check: _Check) -> _Best:
        """Return the checked iterate, but for the columns in which an earlier one was better."""
        bound, error = check.bound, check.errors.error
        if self.criterion.needs_row_space:
            # Steps taken at the rounding floor may have strayed into the null space unseen.
            strayed = self._may_have_null_part() | (bound > self.tol)
            bound = np.where(strayed & ~check.proven, np.inf, bound)
        residual_norm = self.space.to_host(self.method.problem.residual_norm(check.point))
        new, old = _Best(check.point.x, residual_norm, bound, error), self._best
        if old is None:
            return new
        allowed = _STALL_SHARE if self.method.refines else _DIVERGED
        by_estimate = np.isfinite(old.error) & ~(error <= allowed * old.error)
        has_bound = np.isfinite(old.bound) | np.isfinite(bound)
        keep_old = np.where(has_bound, old.bound < bound, by_estimate) & ~(check.bound <= self.tol)
        if not keep_old.any():
            return new
        x = self.space.xp.where(self.space.asarray(keep_old) > 0, old.x, new.x)
        return _Best(x, *np.where(keep_old, old[1:], new[1:]))

    def _needs_tighter_bound(self, check: _Check) -> bool:
        if not self.criterion.is_bound:
            return False
        met_unproven = ~check.proven & (check.errors.bound <= self.tol)
        if self._may_have_null_part() and met_unproven.any():
            return True
        return self._criterion_blocks(check.errors)

    def _update_stalls(self, errors: Errors) -> Host:
        """Count the stalls, and return where more epochs would not help."""
        stalled = (errors.error > _STALL_SHARE * self.least_error) & self._is_near_floor(errors)
        self.stalls = np.where(stalled, self.stalls + 1, 0)
        self.least_error = np.minimum(self.least_error, errors.error)
        self.floor = errors.floor + errors.cast
        # The floor is a worst case. Refinement is cheap, and often gets far below it.
        enough = (
            np.minimum(self.floor, self.tol * errors.norm) if self.method.refines else self.floor
        )
        hopeless = (errors.error <= enough) & (
            (1 + _LEAST_ROOM) * self.floor > self.aim * errors.norm
        )
        return np.asarray(hopeless | (self.stalls >= _MOST_STALLS) | ~np.isfinite(errors.norm))

    def _retire(self, which: Host, best: _Best, is_proven: Host, failure: Host) -> None:
        # Nothing can be proven of the rounding errors inside an operator.
        is_proven = is_proven & self.method.problem.side.has_columns
        success = np.where(is_proven, Code.PROVEN, Code.ESTIMATED)
        status = np.where(best.bound <= self.tol, success, failure)
        x = best.x if len(which) == len(status) else self.space.take(best.x, which, axis=1)
        columns = self.columns[which]
        self.finished.append(
            Finished(columns, x, best.residual_norm[which], best.bound[which], status[which])
        )
        self.monitor.retire(columns, x)

    def _resume(self, check: _Check, expected: Host | None) -> None:
        """Carry on from the checked point, and recalibrate the estimate."""
        self.method.resume(check.point)
        error, estimate = check.errors.error, self._uncalibrated_estimate()[0]
        self.calibration = np.where((estimate > 0) & np.isfinite(error), error / estimate, 1.0)
        if expected is None:
            return
        # A check moves the estimate, which must not count as a change in the rate.
        jump = float(np.log((self.calibration * estimate).max() / expected.max()))
        if math.isfinite(jump):
            self._log_errors = [(epoch, value + jump) for epoch, value in self._log_errors]
        else:
            self._log_errors = []

    def _keep(self, which: Host) -> None:
        """Drop every column but these."""
        if 0 < len(which) < len(self.columns):
            self.method.keep(which)
            self.criterion = self.criterion.keep(which)
            if self._best is not None:
                x, *rest = self._best
                self._best = _Best(self.space.take(x, which, axis=1), *(v[which] for v in rest))
        self.columns, self.calibration = self.columns[which], self.calibration[which]
        self.floor, self.stalls = self.floor[which], self.stalls[which]
        self.least_error = self.least_error[which]
