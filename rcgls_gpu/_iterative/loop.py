"""The loop around every method: when to check, and when each target stops.

A check recomputes the residual and the descent, which costs an epoch. Between checks the
method's own view of the descent gives a free estimate, which each check recalibrates.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import Array, Host

from .._answers import Code
from .._problems.problem import Point
from .._stopping.criterion import Errors, from_penalty
from .chain import Course, Stage
from .monitor import Monitor

#: The first check that no estimate asked for; later ones are each half as late again.
_FIRST_CHECK = 48.0
#: Checks in a row, near the rounding floor, that may bring no gain.
_STALLS = 2
#: A factored problem with at most this many entries and unknowns is refined to `_POLISH`, so
#: that its small coefficients are accurate too.
SMALL, _FEW_UNKNOWNS, _POLISH = 200_000, 1000, 1e-11


class Finished(NamedTuple):
    """Some targets' final state, in the scaled problem."""

    targets: Host
    x: Array
    residual_norm: Host
    bound: Host
    status: Host


class Run:
    """A block of targets, on its way through one or more stages."""

    def __init__(self, course: Course, stage: Stage, monitor: Monitor, tol: float) -> None:
        self.course, self.monitor, self.tol = course, monitor, tol
        self.space, self.max_epochs = stage.method.space, course.options.epoch_limit
        self.finished: list[Finished] = []
        #: The targets still running.
        self.targets = np.arange(stage.method.problem.b.shape[1])
        #: Whether checks use accurate sums, having found the worst case of plain ones too large.
        self.accurate = False
        self._begin(stage)

    def _begin(self, stage: Stage) -> None:
        self.stage, self.method, self.criterion = stage, stage.method, stage.criterion
        matrix = self.method.problem.side.matrix
        small = matrix.entries <= SMALL and min(matrix.shape) <= _FEW_UNKNOWNS
        polish = stage.route.is_direct and small
        #: `tol`, or less where extra digits are nearly free.
        self.aim = min(self.tol, _POLISH) if polish else self.tol
        #: For each target, what the checks have shown.
        count = len(self.targets)
        self.calibration = np.full(count, self.method.estimate_scale)
        self.floor = np.zeros(count)
        self.stalls = np.zeros(count)
        self.best = np.full(count, np.inf)
        self._start, self._due = self.monitor.spent, _FIRST_CHECK
        #: The epochs so far, and the logarithm of the worst relative error, after each.
        self._trail: list[Host] = []

    def until_done(self) -> None:
        """Iterate until every target has finished. Mixed alphas may be left for another route."""
        monitor = self.monitor
        while len(self.targets):
            budget = self.max_epochs - monitor.spent
            if budget <= 1e-9:
                return self._check(False, Code.MAX_EPOCHS)
            steps, epochs = self.method.advance(budget, monitor.callback is not None)
            if monitor.advanced(steps, epochs, self.method, self.targets):
                return self._check(False, Code.STOPPED)
            if self.method.between_epochs and not self._after_epoch():
                break
        return None

    def _after_epoch(self) -> bool:
        """Check or change course if it is time to; return whether to go on."""
        self.method.problem.verify()
        signal, norm = self._signal()
        estimate, spent = signal * self.calibration, self.monitor.spent - self._start
        if self.tol == 0 and np.isfinite(estimate).all():
            self.monitor.record(estimate, norm)
            return True
        if self.method.reach:
            self.best = np.where(np.isinf(self.best), estimate, self.best)
        goal = self._goal(norm)
        ready = np.count_nonzero(~(estimate > goal) | np.isinf(estimate))
        if spent >= self.stage.route.patience:
            return self._hand_over()
        together = self.method.checks_together
        if ready == len(goal) if together else 2 * ready >= len(goal) or spent >= self._due:
            self._due = max(self._due, 1.5 * spent)
            self._check(bool(ready))
            return True
        self.monitor.record(estimate, norm)
        route = self.course.quicker(self.stage, spent, *self._forecast(estimate, norm, goal))
        if route is None:
            return True
        if self.course.planner.situation.mixed:
            return False
        if (stage := self.course.change(self.stage, route, self.monitor.spent)) is not None:
            self._begin(stage)
        return True

    def _hand_over(self) -> bool:
        self._check(True)
        stage = self.course.successor(self.stage) if len(self.targets) else None
        if stage is not None:
            self._begin(stage)
        return stage is not None

    def _signal(self) -> tuple[Host, Host]:
        energy, norm = self.method.measure(self.criterion.halves)
        return self.criterion.error(energy), norm

    def _goal(self, norm: Host) -> Host:
        """Return the error at which a check is worth its epoch."""
        dtype = self.method.problem.side.matrix.dtype
        aim = max(self.aim, float(self.space.xp.finfo(dtype).eps) / 8)
        room = aim / (1 + aim) * norm - self.floor
        goal = np.where(room > 0.1 * self.floor, 0.95 * room, self.floor)
        return np.maximum(goal, self.method.reach * self.best) if self.method.reach else goal

    def _forecast(self, estimate: Host, norm: Host, goal: Host) -> tuple[float, float]:
        """Return the fall in the error's logarithm to come, and an epoch's in the later half."""
        behind = estimate > goal
        estimate, norm, goal = estimate[behind], norm[behind], goal[behind]
        self._trail.append(np.array([self.monitor.spent, np.log(np.max(estimate / norm))]))
        epochs, rise = self._trail[-1] - self._trail[-1 - len(self._trail) // 2]
        pace = float(-rise / epochs) if epochs else 0.0
        return float(np.log(np.max(estimate / goal))), pace

    def _errors(self) -> tuple[Point, Errors, Host]:
        """Evaluate the iterate. Return it, its errors and where they are proven."""
        method, criterion, problem = self.method, self.criterion, self.method.problem
        # On the dual side x ignores z's null part, which most methods would only restore.
        projects = method.refines or not problem.is_dual
        z = criterion.project(problem, method.z) if projects else method.z
        point = problem.evaluate(z, method.keeps_residual and not self._corrects(), self.accurate)
        errors = criterion.errors(problem, point)
        proven = np.full(len(self.targets), criterion.proven)
        if problem.alphas.any() and not criterion.proven:
            proof = from_penalty(problem).errors(problem, point)
            proven = proof.bound <= self.tol
            better = (proof.bound < errors.bound) | (proven & self._unsure())
            errors, proven = Errors(*np.where(better, proof, errors)), proven | better
        return point, errors, proven

    def _corrects(self) -> bool:
        return self.stage.route.precision == "float32"

    def _near_floor(self, errors: Errors) -> Host:
        """Tell where a lack of progress is down to rounding, and not to a slow method."""
        return np.asarray((errors.error < 1e4 * errors.floor) | self.method.refines)

    def _blocked(self, errors: Errors) -> bool:
        """Tell whether it is the criterion, and not the method, that keeps a target from `tol`."""
        blocked = (2 * errors.floor > self.tol * errors.norm) | (self.stalls > 0)
        return bool(np.any(blocked & (errors.bound > self.tol) & self._near_floor(errors)))

    def _unsure(self) -> bool:
        return self.criterion.needs_row_space and not self.method.in_row_space

    def _check(self, called: bool, otherwise: Code | None = None) -> None:
        """Retire the targets that are done; with `otherwise`, the rest too.

        `called` tells whether the estimate asked for this check.
        """
        believed = self._signal()[0] * self.calibration if self._trail else None
        point, errors, proven = self._errors()
        if self.tol and not self.accurate and self._blocked(errors):
            self.accurate, self.stalls[:], self.best[:] = True, 0, np.inf
            point, errors, proven = self._errors()
        self.monitor.record(errors.error + errors.floor + errors.cast, errors.norm)
        unsure = self._unsure() and bool(np.any(~proven & (errors.bound <= self.tol)))
        may_sharpen = otherwise is None and (unsure or self._blocked(errors))
        if may_sharpen and (stage := self.course.sharper(self.stage)) is not None:
            return self._begin(stage)
        stuck = self._stuck(errors) | (called and not self.criterion.is_bound)
        done = (errors.bound <= self.aim) | stuck | (otherwise is not None)
        if done.any():
            failure = np.full(len(done), otherwise or Code.PRECISION_LIMIT)
            failure[stuck & bool(self.tol)] = Code.PRECISION_LIMIT
            self._retire(np.flatnonzero(done), point, errors.bound, proven, failure)
        if not done.all():
            self._resume(point, errors, believed)
        return self._keep(np.flatnonzero(~done))

    def _stuck(self, errors: Errors) -> Host:
        """Tell where more epochs would not help."""
        stalled = (errors.error > 0.9 * self.best) & self._near_floor(errors)
        self.stalls = np.where(stalled, self.stalls + 1, 0)
        self.best = np.minimum(self.best, errors.error)
        self.floor = errors.floor + errors.cast
        hopeless = (errors.error <= self.floor) & (1.1 * self.floor > self.aim * errors.norm)
        return np.asarray(hopeless | (self.stalls >= _STALLS) | ~np.isfinite(errors.norm))

    def _retire(self, which: Host, point: Point, bound: Host, proven: Host, failure: Host) -> None:
        problem, unsure = self.method.problem, self._unsure()
        success = np.where(unsure, Code.NOT_MINIMUM_NORM, Code.ESTIMATED)
        # Nothing can be proven of the rounding errors inside an operator.
        success = np.where(
            proven, Code.PROVEN if problem.side.has_columns else Code.ESTIMATED, success
        )
        status = np.where(bound <= self.tol, success, failure)[which]
        # Steps taken at the rounding floor may have strayed into the null space unseen.
        strayed = unsure | (self.criterion.needs_row_space & (bound > self.tol))
        known = np.where(strayed & ~proven, np.inf, bound)[which]
        x = point.x if len(which) == len(bound) else self.space.take(point.x, which, axis=1)
        residual_norm = self.space.to_host(problem.residual_norm(point))[which]
        self.finished.append(Finished(self.targets[which], x, residual_norm, known, status))
        self.monitor.retire(self.targets[which], x)

    def _resume(self, point: Point, errors: Errors, believed: Host | None) -> None:
        self.method.resume(point)
        signal = self._signal()[0]
        ratio = np.where((signal > 0) & np.isfinite(errors.error), errors.error / signal, 1.0)
        if believed is not None:
            # A check moves the estimate but not the pace.
            jump = float(np.log(np.max(ratio * signal) / np.max(believed)))
            self._trail = [step + [0, jump] for step in self._trail] if math.isfinite(jump) else []
        self.calibration = ratio

    def _keep(self, which: Host) -> None:
        if 0 < len(which) < len(self.targets):
            self.method.keep(which)
            self.criterion = self.criterion.keep(which)
        self.targets, self.calibration = self.targets[which], self.calibration[which]
        self.floor, self.stalls, self.best = self.floor[which], self.stalls[which], self.best[which]
