"""Solve by a factorisation, and keep the answers whose errors are within `tol`."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np

from rcgls_backends.interface.arrays import Host, spans

from .._answers import Answer, Part, has_converged
from .._problems.options import Options
from .._progress import Output
from .._result import Plan, Record
from .checks import CheckedFactor
from .equations import Equations
from .factor import Factor, factors
from .moments import TARGET_BATCH

#: A batch's x is small beside the data, but has this many columns, so that products with it are
#: quick, if that takes no more than the second number of entries.
_LEAST_COLUMNS, _MOST_ENTRIES = 256, 1 << 23


@dataclass
class DirectSolver:
    """Files answers for `count` targets. Those that it cannot vouch for stay pending."""

    equations: Equations
    count: int
    tol: float
    #: Whether x will be rounded to float32.
    returns_float32: bool
    backend: str
    options: Options = field(default_factory=Options)
    output: Output = field(default_factory=Output)
    #: If given, it receives by alpha the factor that completed each answer.
    kept_factors: dict[float, Factor] | None = None

    def solve(self, answers: list[Answer]) -> None:
        alphas = np.array([answer.alpha for answer in answers])
        unsettled = np.array([len(answer.pending) > 0 for answer in answers])
        self._total, self._done = sum(len(answer.pending) for answer in answers), 0
        gram, extra = self.equations.gram, self.equations.flops_per_factor()
        for factor, which in factors(gram, alphas, unsettled, extra, self.equations.last_resort):
            group = [answers[index] for index in which]
            self._solve_group(factor, group)
            unsettled[which] = [len(answer.pending) > 0 for answer in group]
            if self.kept_factors is not None:
                self.kept_factors.update({a.alpha: factor for a in group if not len(a.pending)})
            del factor  # The next one is as large as G.

    def _solve_group(self, factor: Factor, answers: list[Answer]) -> None:
        """Solve the answers' pending targets. A column is one target at one alpha."""
        equations, space = self.equations, self.equations.space
        alphas = np.array([answer.alpha for answer in answers])
        count = sum(len(answer.pending) for answer in answers)
        checked = CheckedFactor(
            equations, factor, alphas, count, self.tol, self.returns_float32, self.options
        )
        useful = checked.useful()
        if not len(useful):
            return
        owners = np.repeat(useful, [len(answers[i].pending) for i in useful])
        targets = np.concatenate([answers[i].pending for i in useful])

        length = factor.gram.size if equations.data is None else equations.data.matrix.shape[1]
        at_once = max(1, min(TARGET_BATCH, self._room() // length))
        for batch in spans(self.count, TARGET_BATCH):
            columns = np.flatnonzero((targets >= batch.start) & (targets < batch.stop))
            if not len(columns):
                continue
            rhs = equations.right_hand_sides(batch)
            for span in spans(len(columns), at_once):
                own, chosen = owners[columns[span]], targets[columns[span]] - batch.start
                self._file(factor, answers, checked.solve(rhs.take(space, chosen), own), own)

    def _room(self) -> int:
        """Return the most entries in a batch's x."""
        data = self.equations.data
        if data is None:
            return _MOST_ENTRIES
        room = max(
            data.columns_at_once * data.matrix.shape[0], _LEAST_COLUMNS * data.matrix.shape[1]
        )
        return min(
            max(room, data.space.block_entries), max(_MOST_ENTRIES, data.space.block_entries)
        )

    def _file(self, factor: Factor, answers: list[Answer], part: Part, owners: Host) -> None:
        """Give the answers those of the columns that meet `tol`."""
        met = has_converged(part.status)
        equations, output = self.equations, self.output
        work = None if equations.data is None else equations.data.work
        why = f"solved directly, by {factor.name} of the Gram matrix"
        if factor.gram.is_float32:
            why += " in float32"
        plan = Plan(
            "whitened",
            equations.side,
            factor.gram.size,
            self.backend,
            why,
            factor.kind,
            solver="direct",
        )
        epochs = 0.0 if work is None else work.epochs / len(answers)
        for owner in range(owners[0], owners[-1] + 1):
            columns = np.flatnonzero(met & (owners == owner))
            if not len(columns):
                continue
            own, answer = part.some(columns), answers[owner]
            answer.add(own._replace(x=output.stash(own.x), intercept=output.stash(own.intercept)))
            self._done += len(columns)
            seconds = time.perf_counter() - output.since
            answer.log(1, 0.0, [Record(1, epochs, seconds, float(own.bound.max()))], plan)
        output.progress.show(self._done / self._total)
