"""The loop around every method: when to check, and when each target stops.

A check recomputes the residual and gradient, which costs an epoch. Between checks the
method's own view of the gradient gives a free estimate, which each check recalibrates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcgls_backends.protocol import Array, Host

from ._monitor import Monitor
from ._problem import Point
from ._referee import Referee, Verdict
from ._result import Status
from .methods._base import Method

#: The first check that no estimate asked for; later ones are each half as late again.
_FIRST_AUDIT = 48.0
#: Checks in a row, near the rounding floor, that may bring no gain.
_STRIKES = 2


class Finished(NamedTuple):
    """Some targets' final state."""

    targets: Host
    z: Array
    x: Array
    gradient: Array
    bound: Host
    status: list[Status]


@dataclass
class Limits:
    """When to stop. `aim` is `tol`, or less where extra digits are nearly free."""

    tol: float
    aim: float
    max_epochs: float
    #: Given the epochs so far and those still expected, whether to try another method.
    give_up: Callable[[float, float], bool]


class Run:
    """One method's run over some targets."""

    def __init__(
        self, method: Method, referee: Referee, monitor: Monitor, limits: Limits, targets: Host
    ) -> None:
        self.method, self.referee, self.monitor, self.limits = method, referee, monitor, limits
        self.space = method.problem.side.space
        self.finished: list[Finished] = []
        #: The targets still running, and for each what the checks have shown.
        self.targets = targets
        self.calibration = np.full(len(targets), method.optimism)
        self.floor, self.strikes = np.zeros(len(targets)), np.zeros(len(targets))
        self.best = np.full(len(targets), np.inf)
        self._audit = _FIRST_AUDIT
        self._trail: list[float] = []

    def until_done(self, check_first: bool) -> None:
        """Iterate until every target has finished, or until `give_up` leaves some running."""
        method, monitor, limits = self.method, self.monitor, self.limits
        start = monitor.spent
        if check_first:
            self._check(True)
        while len(self.targets):
            if monitor.spent >= limits.max_epochs - 1e-9:
                return self._check(None, Status.MAX_EPOCHS)
            steps, epochs = method.advance(limits.max_epochs - monitor.spent, monitor.watching)
            if monitor.advanced(steps, epochs, method, self.targets):
                return self._check(None, Status.STOPPED)
            if not method.between_epochs:
                continue
            signal, norm = self._signal()
            estimate = signal * self.calibration
            if limits.tol == 0 and np.isfinite(estimate).all():
                monitor.record(estimate, norm)
                continue
            goal = self._goal(norm)
            ready = np.count_nonzero(~(estimate > goal) | np.isinf(estimate))
            if 2 * ready >= len(goal) or monitor.spent - start >= self._audit:
                self._audit = max(self._audit, 1.5 * (monitor.spent - start))
                self._check(bool(ready))
                continue
            monitor.record(estimate, norm)
            if limits.give_up(monitor.spent - start, self._forecast(estimate, norm, goal)):
                break
        return None

    def _signal(self) -> tuple[Host, Host]:
        error = self.referee.estimate(self.method.problem, self.method.gradient_hint())
        signal, norm = self.space.to_host(self.space.xp.stack([error, self.method.norm_hint()]))
        return signal, norm

    def _goal(self, norm: Host) -> Host:
        """Return the error at which a check is worth its epoch."""
        dtype = self.method.problem.side.matrix.dtype
        aim = max(self.limits.aim, float(self.space.xp.finfo(dtype).eps) / 8)
        room = aim / (1 + aim) * norm - self.floor
        return np.where(room > 0.1 * self.floor, 0.95 * room, self.floor)

    def _forecast(self, estimate: Host, norm: Host, goal: Host) -> float:
        """Return the epochs still needed, at the pace of the later half of the run."""
        behind = estimate > goal
        estimate, norm, goal = estimate[behind], norm[behind], goal[behind]
        self._trail.append(float(np.log(np.max(estimate / norm))))
        span = len(self._trail) // 2
        pace = (self._trail[-1 - span] - self._trail[-1]) / max(span, 1)
        return float(np.log(np.max(estimate / goal))) / pace if pace > 0 else math.inf

    def _judge(self, called: bool | None) -> tuple[Point, Verdict, Host]:
        """Check the iterate, sharpening the certificate while it is what stands in the way."""
        method, referee, problem = self.method, self.referee, self.method.problem
        if referee.certificate is None:
            referee.sharpen(problem, math.inf if called else self.monitor.spent)
        while True:
            certificate = referee.certificate
            # On the dual side x ignores z's null part, which most methods would only restore.
            z = referee.project(method.z) if problem.primal or method.refines else method.z
            point = problem.evaluate(z, method.keeps_residual)
            verdict = referee.judge(problem, point, certificate)
            blocked = (2 * verdict.floor > self.limits.tol * verdict.norm) | (self.strikes > 0)
            blocked &= (verdict.bound > self.limits.tol) & self._near_floor(verdict)
            if called is None or not blocked.any() or not referee.sharpen(problem):
                break
            self.best[:], self.strikes[:] = np.inf, 0
        proven = np.full(len(self.targets), certificate is not None and certificate.proven)
        if referee.proof is not None and certificate is not referee.proof:
            proof = referee.judge(problem, point, referee.proof)
            proven = proof.bound <= self.limits.tol
            better = (proof.bound < verdict.bound) | (proven & self._unsure())
            verdict = Verdict(*np.where(better, proof, verdict))
            proven |= better
        return point, verdict, proven

    def _near_floor(self, verdict: Verdict) -> Host:
        """Tell where a lack of progress is down to rounding, and not to a slow method."""
        return np.asarray((verdict.error < 1e4 * verdict.floor) | self.method.refines)

    def _unsure(self) -> bool:
        certificate = self.referee.certificate
        return bool(certificate and certificate.needs_row_space and not self.method.in_row_space)

    def _check(self, called: bool | None, otherwise: Status | None = None) -> None:
        """Retire the targets that are done; with `otherwise`, the rest too.

        `called` tells whether the estimate asked for this check, and is None at the end.
        """
        believed = self._signal()[0] * self.calibration if self._trail else None
        point, verdict, proven = self._judge(called)
        tol, bound = self.limits.tol, verdict.bound
        self.monitor.record(verdict.error + verdict.floor + verdict.cast, verdict.norm)
        stalled = (verdict.error > 0.9 * self.best) & self._near_floor(verdict)
        self.strikes = np.where(stalled, self.strikes + 1, 0)
        self.best = np.minimum(self.best, verdict.error)
        self.floor = verdict.floor + verdict.cast
        hopeless = (verdict.error <= self.floor) & (
            1.1 * self.floor > self.limits.aim * verdict.norm
        )
        blind = self.referee.certificate is None and bool(called)
        stuck = hopeless | (self.strikes >= _STRIKES) | ~np.isfinite(verdict.norm) | blind
        done = (bound <= self.limits.aim) | stuck | (otherwise is not None)

        def status(i: int) -> Status:
            if bound[i] > tol:
                return Status.PRECISION_LIMIT if not otherwise or (stuck[i] and tol) else otherwise
            if proven[i]:
                return Status.PROVEN
            return Status.NOT_MINIMUM_NORM if self._unsure() else Status.ESTIMATED

        if done.any():
            which = np.flatnonzero(done)
            z, x, gradient = (self.space.take(part, which, axis=1) for part in point[:3])
            statuses = [status(int(i)) for i in which]
            known = np.where(proven | (not self._unsure()), bound, np.inf)[which]
            self.finished.append(Finished(self.targets[which], z, x, gradient, known, statuses))
            self.monitor.retire(self.targets[which], x)
        if not done.all():
            self.method.resume(point)
            signal = self._signal()[0]
            ratio = np.where((signal > 0) & np.isfinite(verdict.error), verdict.error / signal, 1.0)
            if believed is not None:
                # A check, or a new certificate, moves the estimate but not the pace.
                jump = float(np.log(np.max(ratio * signal) / np.max(believed)))
                self._trail = [step + jump for step in self._trail] if math.isfinite(jump) else []
            self.calibration = ratio
        self._keep(np.flatnonzero(~done))

    def _keep(self, which: Host) -> None:
        if 0 < len(which) < len(self.targets):
            self.method.keep(which)
        self.targets, self.calibration = self.targets[which], self.calibration[which]
        self.floor, self.strikes, self.best = (
            self.floor[which],
            self.strikes[which],
            self.best[which],
        )
