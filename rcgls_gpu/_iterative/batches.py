"""Take columns through a course in batches that fit, and file what comes back."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans

from .._answers import Answer, Code, Part, has_converged
from .._planning.route import Route
from .._problems.model import Batch, Model
from .._problems.options import Options
from .._problems.targets import Targets
from .._progress import Progress
from .._result import Plan
from .chain import FEW_COLUMNS, Course, Start
from .loop import Finished, Run
from .monitor import Monitor

#: Vectors of length n + d that a sweep keeps for each column, and that other methods do.
_SWEEP_VECTORS, _VECTORS = 16, 6
#: The bytes that any batch may take, and that none may exceed.
_LEAST_BYTES, _MOST_BYTES = 1 << 22, 1 << 30


@dataclass
class Batches:
    """`stash` is applied to each finished array, and `export` to what a callback sees."""

    model: Model
    targets: Targets
    options: Options
    progress: Progress
    #: The columns in all, and the time at which the job began.
    total: int
    since: float
    stash: Callable[[Array], Array] = lambda x: x
    export: Callable[[Array], Array] = lambda x: x

    def __post_init__(self) -> None:
        self.space = self.model.matrix.space
        self.tol = self.options.tolerance(self.model.matrix.dtype == self.space.xp.float32)
        self._done, self._epochs_before = 0, 0.0

    def run(self, course: Course, answers: list[Answer], x0: Array | None) -> bool:
        """Solve the answers' pending targets; return False if a route was abandoned."""
        pending = [answer.pending for answer in answers]
        owners = np.repeat(np.arange(len(answers)), [len(targets) for targets in pending])
        # Each target's alphas stay together, in their own order.
        order = np.argsort(np.concatenate(pending), kind="stable")
        owners, columns = owners[order], np.concatenate(pending)[order]
        for span in spans(len(columns), self._size(course, len(columns), len(answers))):
            if not self._run(course, answers, owners[span], columns[span], x0):
                return False
        return True

    def _size(self, course: Course, columns: int, alphas: int) -> int:
        """Return an even batch size, whose vectors take no more memory than the data does."""
        if columns <= FEW_COLUMNS or self.options.callback is not None:
            return columns
        matrix, route = self.model.matrix, course.planner.peek()
        vectors = _SWEEP_VECTORS if route is not None and route.method == "sweep" else _VECTORS
        stored = matrix.entries * (8 if matrix.dtype == self.space.dtype else 4)
        budget = stored * (3 if self.model.short.is_sparse else 1) + self.targets.nbytes
        size = int(np.clip(budget, _LEAST_BYTES, _MOST_BYTES)) // (8 * vectors * sum(matrix.shape))
        if route is not None and route.shares_krylov_space:
            return alphas * max(1, size // alphas)
        return math.ceil(columns / math.ceil(columns / max(size, FEW_COLUMNS)))

    def monitor(self, columns: int, export: Callable[[Array], Array] = lambda x: x) -> Monitor:
        progress = self.progress.part(self._done / self.total, columns / self.total)
        since = self.since, self._epochs_before
        return Monitor(self.model.work, since, self.tol, progress, self.options.callback, export)

    def _run(
        self, course: Course, answers: list[Answer], owners: Host, columns: Host, x0: Array | None
    ) -> bool:
        model, space, dtype, export = self.model, self.space, self.model.matrix.dtype, self.export
        batch = model.prepare(self.targets.columns(columns))
        unit = space.asarray(batch.x_unit)
        alphas = model.alpha_unit * np.array([answer.alpha for answer in answers])[owners]
        start = None if x0 is None else Start(space.take(x0, columns, axis=1) / unit)
        first = np.searchsorted(columns, columns) if len(answers) > 1 else None
        problem = replace(model.problem(model.short, alphas, batch.b), first=first)
        stage = course.first(problem, start)
        if stage is None:
            return False
        monitor = self.monitor(len(columns), lambda x: export(space.cast(x * unit, dtype)))
        run = Run(course, stage, monitor, self.tol)
        del stage, problem  # A sweep may hold the one copy of A that is allowed.
        run.until_done()
        while run.finished:
            part = self._in_callers_units(run.finished.pop(), batch)
            # Among mixed alphas, a column that rounding held back gets another chance alone.
            final = (part.status != Code.PRECISION_LIMIT) | (not course.planner.situation.mixed)
            for owner in np.unique(owners[part.targets][final]):
                own = part.some(np.flatnonzero(final & (owners[part.targets] == owner)))
                self.add(answers[owner], own._replace(targets=columns[own.targets]))
        route, M = run.stage.route, getattr(run.method, "M", None)
        used = [answers[owner] for owner in np.unique(owners)]
        self.log(used, monitor, route, M.name if M and route.method == "whitened" else "")
        return not len(run.targets)

    def add(self, answer: Answer, part: Part) -> None:
        x, intercept = self.stash(part.x), self.stash(part.intercept)
        answer.add(part._replace(x=x, intercept=intercept))
        self._done += len(part.targets)
        self.progress.show(self._done / self.total)

    def log(self, answers: list[Answer], monitor: Monitor, route: Route, factor: str) -> None:
        why = route.why + (f"; preconditioned by {factor}" if factor else "")
        q = route.block_size or route.side.size
        plan = Plan(route.method, route.side.name, q, self.model.matrix.name, why)
        for answer in answers:
            answer.log(monitor.iterations, monitor.epochs / len(answers), monitor.history, plan)
        self.since, self._epochs_before = time.perf_counter(), self.model.work.epochs

    def _in_callers_units(self, finished: Finished, batch: Batch) -> Part:
        """Scale back, amending the statuses that a relative error cannot express."""
        space, xp, dtype = self.space, self.space.xp, self.model.matrix.dtype
        which, x, residual_norm, bound, status = finished
        if self.tol > 0 and not has_converged(status).all():
            b = space.take(batch.b, which, axis=1)
            zero = self.model.has_zero_answer(b)
            x = xp.where(space.asarray(zero) > 0, 0.0, x)
            bound, status = np.where(zero, 0.0, bound), np.where(zero, Code.PROVEN, status)
        # In the caller's units and float type, x may overflow or lose digits to underflow.
        limits, unit = xp.finfo(dtype), batch.x_unit[which]
        peak = space.to_host(xp.max(xp.abs(x), axis=0))
        size, least = peak * unit, float(limits.smallest_normal) * math.sqrt(x.shape[0])
        lost = (peak != 0) & ~((size > least) & (size < float(limits.max)))
        bound = np.where(
            lost, np.inf, bound + (size < 1e3 * least) * (peak != 0) * float(limits.eps)
        )
        status = np.where(
            lost | (has_converged(status) & (bound > self.tol)), Code.PRECISION_LIMIT, status
        )
        x = x * space.asarray(unit)
        intercept = self.model.intercept(space.take(batch.means, which, axis=1), x)
        residual_norm = residual_norm * batch.residual_unit[which]
        return Part(which, space.cast(x, dtype), intercept, residual_norm, bound, status)
