"""Answer requests for targets at alphas, sharing whatever work they can."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans

from .._planning import costs
from .._planning.route import Route, Situation
from .._planning.table import Planner
from .._preconditioners.spectral import is_exact, spectral
from .._problems.design import Design
from .._problems.least_squares import GramSide
from .._problems.model import Batch, Model
from .._problems.options import Options
from .._problems.targets import Targets
from .._result import Plan
from .._stopping.criterion import penalty_suffices
from .answers import Answer, Code, Part, has_converged, some
from .course import Course, Start
from .loop import Finished, Run
from .many_targets import MANY, ManyTargets
from .monitor import Monitor, Progress

#: Vectors of length n + d that a sweep keeps for each column, and that other methods do.
_SWEEP_VECTORS, _VECTORS = 16, 6
#: The fewest columns in a batch, and the bytes that any batch may take.
_LEAST_BATCH, _LEAST_BYTES = 8, 1 << 22


class Solver:
    """Fills in answers. Use it inside ``matrix.space.active()``.

    `stash` is applied to each finished array, and `export` to what a callback sees.
    """

    def __init__(
        self,
        model: Model,
        targets: Targets,
        options: Options,
        since: float,
        stash: Callable[[Array], Array] = lambda x: x,
        export: Callable[[Array], Array] = lambda x: x,
    ) -> None:
        self.model, self.targets, self.options = model, targets, options
        self.stash, self.export, self.space = stash, export, model.matrix.space
        self.tol = options.tolerance(model.matrix.dtype == self.space.xp.float32)
        self._since = (since, 0.0)

    def solve(self, answers: list[Answer], x0: Array | None, progress: Progress) -> None:
        """Complete the answers. `x0`, with a column for every target, serves the largest alpha."""
        falling = sorted(answers, key=lambda answer: -answer.alpha)
        self._progress, self._done = progress, 0
        self._total = sum(len(answer.targets) for answer in answers)
        if self.options.callback is None and self.tol > 0 and self.options.epoch_limit > 0:
            if self._total >= MANY:
                self._directly(falling)
            if x0 is None and len(falling) > 1:
                self._together(falling)
        left = [answer for answer in falling if len(answer.pending)]
        for position, answer in enumerate(left):
            pending = answer.pending
            situation = self._situation([answer.alpha], len(pending), len(left) - position)
            self._batches(Course(situation), [answer], x0)
            if answer is not left[-1] and np.array_equal(
                answer.targets, left[position + 1].targets
            ):
                # The next alpha of a path starts from this one, unless it is to be factored anyway.
                x0 = None if answer.iterations <= 3 else self._as_start(answer)

    def _as_start(self, answer: Answer) -> Array | None:
        part, space = answer.whole(), self.space
        if len(part.targets) < self.targets.count or not np.isfinite(part.bound).all():
            return None
        return space.cast(part.x, space.dtype) if space.holds(part.x) else space.asarray(part.x)

    def _situation(self, alphas: list[float], targets: int, solves: int) -> Situation:
        alpha = min(alphas) * self.model.alpha_unit
        needs_spectrum = not penalty_suffices(self.model.short, alpha, self.tol)
        situation = Situation(
            self.model,
            self.options,
            self.tol,
            alpha,
            targets,
            solves,
            len(alphas) > 1,
            needs_spectrum,
        )
        if alpha < 1e-200 and isinstance(situation.side, GramSide):
            situation.side.check_range()
        return situation

    def _directly(self, answers: list[Answer]) -> None:
        """Solve many targets by `ManyTargets`, where a dense factorisation is the plan."""
        model, options = self.model, self.options
        if not isinstance(model, Design) or options.method not in ("auto", "whitened"):
            return
        side, count = model.short, self._total // len(answers)
        plain = not (model.nonnegative or model.rescaled or self.targets.padding or side.is_sparse)
        local = side.has_columns and not side.matrix.rates.partitions
        one_mean = model.ones is None or model.ones.shape[1] == 1
        if not (
            plain
            and local
            and one_mean
            and count >= MANY // 4
            and options.side in ("auto", side.name)
        ):
            return
        route = Planner(self._situation([answers[-1].alpha], self._total, 1)).peek()
        if route is None or not route.is_direct or not costs.fits(side):
            return
        for single in [True, False][model.matrix.dtype == self.space.dtype :]:
            left = [a for a in answers if len(a.pending) and (a.alpha or side.name == "primal")]
            if sum(len(answer.pending) for answer in left) < MANY:
                return
            direct, monitor = (
                ManyTargets(model, side, self.targets, single, self.tol),
                self._monitor(0),
            )
            monitor.iterations = 1
            for answer, part in direct.solve(left, options.generator):
                monitor.record(part.bound, np.ones(1))
                self._add(answer, part)
            why = f"{self._total} right-hand sides share one factor"
            self._log(left, monitor, Route("whitened", side, why, 0.0), direct.name)

    def _together(self, answers: list[Answer]) -> None:
        """Solve several alphas as the columns of one block, for as long as the planner prefers it."""
        unit, side = self.model.alpha_unit, self.model.short
        left = [
            a
            for a in answers
            if len(a.pending) and penalty_suffices(side, a.alpha * unit, self.tol)
        ]
        if len({answer.alpha for answer in left}) < 2:
            return
        columns = sum(len(answer.pending) for answer in left)
        course = Course(
            self._situation([a.alpha for a in left], -(-columns // len(left)), len(left))
        )
        while (route := course.planner.peek()) is not None and route.mixes_alphas:
            if route.preconditioner is spectral:
                alphas = unit * np.array([answer.alpha for answer in answers])
                left = [
                    a
                    for a, exact in zip(answers, is_exact(route.side, alphas), strict=True)
                    if exact
                ]
            if self._batches(course, [answer for answer in left if len(answer.pending)], None):
                return
            course.keep_only_direct(route)

    def _batches(self, course: Course, answers: list[Answer], x0: Array | None) -> bool:
        """Run the pending targets in batches that fit; return False if a route was abandoned."""
        if not answers:
            return True
        pending = [answer.pending for answer in answers]
        owners = np.repeat(np.arange(len(answers)), [len(targets) for targets in pending])
        columns = np.concatenate(pending)
        count = -(-len(columns) // self._batch_size(course, len(columns)))
        return all(
            self._run(course, answers, owners[span], columns[span], x0)
            for span in spans(len(columns), -(-len(columns) // count))
        )

    def _batch_size(self, course: Course, columns: int) -> int:
        """Return how many columns' vectors take no more memory than the data does."""
        if columns <= _LEAST_BATCH or self.options.callback is not None:
            return columns
        matrix, route = self.model.matrix, course.planner.peek()
        vectors = _SWEEP_VECTORS if route is not None and route.method == "sweep" else _VECTORS
        stored = matrix.entries * (8 if matrix.dtype == self.space.dtype else 4)
        budget = max(
            _LEAST_BYTES, stored * (3 if self.model.short.is_sparse else 1) + self.targets.nbytes
        )
        return max(_LEAST_BATCH, min(budget, 2**30) // (8 * vectors * sum(matrix.shape)))

    def _monitor(self, columns: int, export: Callable[[Array], Array] = lambda x: x) -> Monitor:
        progress = self._progress.part(self._done / self._total, columns / self._total)
        return Monitor(
            self.model.work, self._since, self.tol, progress, self.options.callback, export
        )

    def _run(
        self, course: Course, answers: list[Answer], owners: Host, columns: Host, x0: Array | None
    ) -> bool:
        model, space, dtype, export = self.model, self.space, self.model.matrix.dtype, self.export
        batch = model.prepare(self.targets.columns(columns))
        unit = space.asarray(batch.x_unit)
        alphas = model.alpha_unit * np.array([answer.alpha for answer in answers])[owners]
        start = None if x0 is None else Start(space.take(x0, columns, axis=1) / unit)
        stage = course.first(model.problem(model.short, alphas, batch.b), start)
        if stage is None:
            return False
        monitor = self._monitor(len(columns), lambda x: export(space.cast(x * unit, dtype)))
        run = Run(course, stage, monitor, self.tol)
        del stage  # A sweep may hold the one copy of A that is allowed.
        run.until_done()
        for finished in run.finished:
            part = self._in_callers_units(finished, batch)
            # Among mixed alphas, a column that rounding held back gets another chance alone.
            final = (part.status != Code.PRECISION_LIMIT) | (not course.planner.situation.mixed)
            for owner in np.unique(owners[finished.targets][final]):
                which = np.flatnonzero(final & (owners[finished.targets] == owner))
                own = some(part, which)
                self._add(answers[owner], own._replace(targets=columns[own.targets]))
        M = getattr(run.method, "M", None)
        used = [answers[owner] for owner in np.unique(owners)]
        self._log(
            used,
            monitor,
            run.stage.route,
            M.name if M and run.stage.route.method == "whitened" else "",
        )
        return not len(run.targets)

    def _add(self, answer: Answer, part: Part) -> None:
        answer.parts.append(
            part._replace(x=self.stash(part.x), intercept=self.stash(part.intercept))
        )
        self._done += len(part.targets)
        self._progress.show(self._done / self._total)

    def _log(
        self, answers: list[Answer], monitor: Monitor, route: Route, preconditioner: str
    ) -> None:
        why = route.why + (f"; preconditioned by {preconditioner}" if preconditioner else "")
        q = route.block_size or route.side.size
        plan = Plan(route.method, route.side.name, q, self.model.matrix.name, why)
        for answer in answers:
            answer.log(monitor.iterations, monitor.epochs / len(answers), monitor.history, plan)
        self._since = (time.perf_counter(), self.model.work.epochs)

    def _in_callers_units(self, finished: Finished, batch: Batch) -> Part:
        """Scale back, amending the statuses that a relative error cannot express."""
        space, xp, dtype = self.space, self.space.xp, self.model.matrix.dtype
        which, x, misfit, bound, status = finished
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
        misfit = misfit * batch.residual_unit[which]
        return Part(which, space.cast(x, dtype), intercept, misfit, bound, status)
