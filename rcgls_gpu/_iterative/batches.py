"""Take columns through a solver chain in batches that fit in memory, and file the answers.

A column is one target at one alpha.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from rcgls_backends.interface.arrays import Array, Host, spans

from .._answers import Answer, Code, Part, has_converged
from .._problems.design import Design
from .._problems.model import Batch, Model
from .._problems.options import Options
from .._problems.targets import Targets
from .._progress import Output
from .._result import Plan
from .chain import FEW_COLUMNS, SolverChain, Start
from .loop import Finished, Run
from .monitor import Monitor

#: The bytes that any batch may take, and that none may exceed.
_LEAST_BYTES, _MOST_BYTES = 1 << 22, 1 << 30
#: A batch may take this many times the bytes of a sparse matrix's values, as its indices add some.
_SPARSE_ALLOWANCE = 3
#: Within this factor of the least normal number, some entries of x are likely to be subnormal.
_NEAR_UNDERFLOW = 1e3
#: A residual this many times the targets' norm shows that an iteration has diverged.
_DIVERGED = 10


class Batches:
    """The work on `total` columns of one model."""

    def __init__(
        self, model: Model, targets: Targets, options: Options, output: Output, total: int
    ) -> None:
        self.model, self.targets, self.options, self.output = model, targets, options, output
        self.space, self.total = model.matrix.space, total
        self.tol = options.tolerance(model.matrix.dtype == self.space.xp.float32)
        self._done = 0
        #: The time and the epoch up to which work has been charged to answers.
        self._since, self._first_epoch = output.since, 0.0

    def run(self, chain: SolverChain, answers: list[Answer], x0: Array | None) -> bool:
        """Solve the answers' pending targets. Return False if mixed alphas were given up."""
        pending = [answer.pending for answer in answers]
        owners = np.repeat(np.arange(len(answers)), [len(targets) for targets in pending])
        targets = np.concatenate(pending)
        # Each target's alphas stay together, in their own order.
        order = np.argsort(targets, kind="stable")
        owners, targets = owners[order], targets[order]
        for span in spans(len(targets), self._batch_size(chain, len(targets), len(answers))):
            if not self._run_batch(chain, answers, owners[span], targets[span], x0):
                return False
        return True

    def _batch_size(self, chain: SolverChain, columns: int, alphas: int) -> int:
        """Return an even batch size, whose vectors take no more memory than the data does."""
        if columns <= FEW_COLUMNS or self.options.callback is not None:
            return columns
        matrix, candidate = self.model.matrix, chain.upcoming()
        if candidate is None:
            return FEW_COLUMNS
        budget = matrix.entries * (8 if matrix.dtype == self.space.dtype else 4)
        if self.model.short.is_sparse:
            budget *= _SPARSE_ALLOWANCE
        budget = min(max(budget + self.targets.nbytes, _LEAST_BYTES), _MOST_BYTES)
        size = budget // (8 * candidate.vectors * sum(matrix.shape))
        if candidate.shares_krylov_space:
            return alphas * max(1, size // alphas)
        batches = math.ceil(columns / max(size, FEW_COLUMNS))
        return math.ceil(columns / batches)

    def monitor(self, columns: int, x_unit: Array | float = 1.0) -> Monitor:
        """Return the monitor for the next batch."""
        space, dtype, export = self.space, self.model.matrix.dtype, self.output.export
        output = Output(
            self.output.progress.part(self._done / self.total, columns / self.total),
            self._since,
            export=lambda x: export(space.cast(x * x_unit, dtype)),
        )
        return Monitor(self.model.work, self._first_epoch, self.tol, output, self.options.callback)

    def _run_batch(
        self,
        chain: SolverChain,
        answers: list[Answer],
        owners: Host,
        targets: Host,
        x0: Array | None,
    ) -> bool:
        """Solve some columns. Column j is ``targets[j]`` of ``answers[owners[j]]``."""
        model, space = self.model, self.space
        batch = model.prepare(self.targets.columns(targets))
        x_unit = space.asarray(batch.x_unit)
        alphas = model.alpha_unit * np.array([answer.alpha for answer in answers])[owners]
        problem = model.problem(model.short, alphas, batch.b)
        if len(answers) > 1:
            problem = replace(problem, first=np.searchsorted(targets, targets))
        start = None if x0 is None else Start(space.take(x0, targets, axis=1) / x_unit)
        solver = chain.first(problem, start)
        if solver is None:
            return False
        monitor = self.monitor(len(targets), x_unit)
        run = Run(chain, solver, monitor, self.tol)
        del solver, problem  # A sweep may hold the one copy of A that is allowed.
        run.until_done()
        while run.finished:
            part = self._in_callers_units(run.finished.pop(), batch)
            if chain.request.mixed:  # A column that rounding held back gets another try alone.
                part = part.some(np.flatnonzero(part.status != Code.PRECISION_LIMIT))
            for owner in np.unique(owners[part.targets]):
                own = part.some(np.flatnonzero(owners[part.targets] == owner))
                self.add(answers[owner], own._replace(targets=targets[own.targets]))
        self.log([answers[owner] for owner in np.unique(owners)], monitor, self._plan(run))
        return len(run.columns) == 0

    def _plan(self, run: Run) -> Plan:
        candidate, M = run.solver.candidate, run.method.preconditioner
        return Plan(
            method=candidate.method,
            side=candidate.side.name,
            block_size=candidate.block_size or candidate.side.size,
            backend=self.model.matrix.name,
            why=candidate.why if M is None else f"{candidate.why}; preconditioned by {M.name}",
            preconditioner="" if M is None else M.kind,
            switched_from=run.chain.switched_from,
        )

    def add(self, answer: Answer, part: Part) -> None:
        """File some finished targets."""
        stash = self.output.stash
        answer.add(part._replace(x=stash(part.x), intercept=stash(part.intercept)))
        self._done += len(part.targets)
        self.output.progress.show(self._done / self.total)

    def log(self, answers: list[Answer], monitor: Monitor, plan: Plan) -> None:
        """Charge a batch's work to its answers, in equal shares."""
        for answer in answers:
            answer.log(monitor.iterations, monitor.epochs / len(answers), monitor.history, plan)
        self._since, self._first_epoch = time.perf_counter(), self.model.work.epochs

    def _has_diverged(self, finished: Finished, b_norms: Host) -> Host:
        """Tell where rounding has left a least-squares fit far worse than x = 0."""
        if not isinstance(self.model, Design):  # `solve_spd` does not minimise its residual.
            return np.zeros(len(b_norms), bool)
        is_stuck = (finished.status == Code.PRECISION_LIMIT) & np.isinf(finished.bound)
        is_worse = finished.residual_norm > _DIVERGED * b_norms
        return np.asarray(is_stuck & is_worse)

    def _in_callers_units(self, finished: Finished, batch: Batch) -> Part:
        """Scale back, amending the statuses that a relative error cannot express.

        x stays in float64, but its bound allows for rounding it to the float type of A.
        """
        space, xp, dtype = self.space, self.space.xp, self.model.matrix.dtype
        columns, x, residual_norm, bound, status = finished
        if self.tol > 0 and not has_converged(status).all():
            b = space.take(batch.b, columns, axis=1)
            is_zero, b_norms = self.model.has_zero_answer(b), space.to_host(space.dot(b, b)) ** 0.5
            is_reset = is_zero | self._has_diverged(finished, b_norms)
            x = xp.where(space.asarray(is_reset) > 0, 0.0, x)
            residual_norm = np.where(is_reset, b_norms, residual_norm)
            bound, status = np.where(is_zero, 0.0, bound), np.where(is_zero, Code.PROVEN, status)

        # In the caller's units and float type, x may overflow or lose digits to underflow.
        limits, unit = xp.finfo(dtype), batch.x_unit[columns]
        peak = space.to_host(xp.max(xp.abs(x), axis=0))
        size, least = peak * unit, float(limits.smallest_normal) * math.sqrt(x.shape[0])
        is_lost = (peak != 0) & ~((size > least) & (size < float(limits.max)))
        is_rounded = (peak != 0) & (size < _NEAR_UNDERFLOW * least)
        bound = np.where(is_rounded, bound + float(limits.eps), bound)
        bound = np.where(is_lost, np.inf, bound)
        falls_short = is_lost | (has_converged(status) & (bound > self.tol))
        status = np.where(falls_short, Code.PRECISION_LIMIT, status)

        x = x * space.asarray(unit)
        intercept = self.model.intercept(space.take(batch.means, columns, axis=1), x)
        residual_norm = residual_norm * batch.residual_unit[columns]
        return Part(columns, x, intercept, residual_norm, bound, status)
