"""Solve by a factorisation, and keep the answers whose errors are within `tol`."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np

from rcgls_backends.interface.arrays import FLOAT32_ROUNDOFF, Host, spans

from .._answers import Answer, Code, Part
from .._problems.options import Options
from .._progress import Output
from .._result import Plan, Record
from . import bound
from .bound import Sensitivity
from .equations import Equations, RightHandSides, Solution
from .factor import Factor, factors
from .normal import TARGET_BATCH
from .sampling import Sample, sample
from .singular import PseudoInverse

#: The a priori estimate is seldom further than this above the true error. Where it exceeds `tol`
#: by more, measuring the error would be a waste of a pass.
_PESSIMISM = 1e4
#: The norms of x that are far from underflow and overflow, in float64 and in float32.
_RANGE, _FLOAT32_RANGE = 1e130, 1e30
#: A Gram matrix of at least this size has not lost its products with the targets to underflow.
_LEAST_GRAM = 1e-40
#: The most entries in a batch's x.
_BATCH_ENTRIES = 1 << 22


@dataclass
class DirectSolver:
    """Files answers for `count` targets. Those that it cannot vouch for stay pending."""

    equations: Equations
    count: int
    tol: float
    #: Whether x will be rounded to float32.
    rounds: bool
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
        sensitivity, samples = bound.sensitivity(factor, alphas), _Samples(self, factor, alphas)
        if factor.gram.is_float32:  # It has no useful bound, so see first that it is worth trying.
            is_useful = [samples[i].distortion < self.tol for i in range(len(answers))]
        else:
            is_useful = list(np.isfinite(sensitivity.inverse))
        useful = np.flatnonzero(is_useful)
        if not len(useful):
            return
        owners = np.repeat(useful, [len(answers[i].pending) for i in useful])
        targets = np.concatenate([answers[i].pending for i in useful])

        length = factor.gram.size if equations.data is None else equations.data.matrix.shape[1]
        at_once = max(1, min(TARGET_BATCH, _BATCH_ENTRIES // length))
        for batch in spans(self.count, TARGET_BATCH):
            columns = np.flatnonzero((targets >= batch.start) & (targets < batch.stop))
            if not len(columns):
                continue
            rhs = equations.right_hand_sides(batch)
            for span in spans(len(columns), at_once):
                own, chosen = owners[columns[span]], targets[columns[span]] - batch.start
                part, met = self._solve_columns(
                    factor, rhs.take(space, chosen), own, sensitivity, samples
                )
                self._file(factor, answers, part, own, met)

    def _solve_columns(
        self,
        factor: Factor,
        rhs: RightHandSides,
        owners: Host,
        sensitivity: Sensitivity,
        samples: _Samples,
    ) -> tuple[Part, Host]:
        """Return the columns' answers, and which of them meet `tol`."""
        equations, space = self.equations, self.equations.space
        alphas = samples.alphas[owners]
        z = factor.solve(rhs.c, alphas[:1] if owners[0] == owners[-1] else alphas)
        answer = equations.coefficients(z)
        x = space.cast(answer, space.dtype)
        z = x if z is answer else space.cast(z, space.dtype)
        solution = Solution(rhs, alphas, z, x)

        norms = np.sqrt(space.to_host(space.dot(x, x)))
        z_norms = bound.scaled_norms(factor, z, alphas)
        gain = equations.gain(sensitivity.at(owners))
        estimate, proven = (
            self._relative(errors, norms)
            for errors in bound.errors(factor, gain, z_norms, norms, rhs.sizes)
        )
        if not norms.all():
            is_zero = (norms == 0) & self._has_zero_answer(rhs)
            estimate, proven = np.where(is_zero, 0.0, estimate), np.where(is_zero, 0.0, proven)

        is_doubtful = (estimate > self.tol) & (estimate < _PESSIMISM * self.tol)
        if factor.gram.is_float32:
            is_doubtful = estimate != 0
        # A sample cannot see errors along a null space.
        can_sample = equations.data is not None and not isinstance(factor, PseudoInverse)
        if can_sample and is_doubtful.any():
            for owner in np.unique(owners[is_doubtful]):
                columns = np.flatnonzero(is_doubtful & (owners == owner))
                errors = samples[owner].errors(equations, solution.take(space, columns))
                estimate[columns] = self._relative(errors, norms[columns])

        is_proven = proven <= self.tol
        error_bound = np.where(is_proven, proven, estimate)
        met = error_bound <= self.tol
        status = np.where(is_proven, Code.PROVEN, Code.ESTIMATED)
        status = np.where(met, status, Code.PRECISION_LIMIT)
        residual_norms = equations.residual_norms(solution, z_norms, wanted=met)
        intercepts = equations.intercepts(solution)
        answer = space.cast(answer, factor.gram.matrix.dtype)
        return Part(rhs.targets, answer, intercepts, residual_norms, error_bound, status), met

    def _relative(self, errors: Host, norms: Host) -> Host:
        """Return errors over the true norm of x, or infinity where x is out of range."""
        limit = _FLOAT32_RANGE if self.rounds else _RANGE
        is_sound = (errors < norms) & (norms > 1 / limit) & (norms < limit)
        rounding = FLOAT32_ROUNDOFF if self.rounds else 0.0
        return np.where(is_sound, errors / (norms - errors) + rounding, np.inf)

    def _has_zero_answer(self, rhs: RightHandSides) -> Host:
        """Tell which targets are constant, or zero if there is no intercept."""
        space = self.equations.space
        is_zero = space.to_host(space.xp.all(rhs.c == 0, axis=0)) & (rhs.sizes == 0)
        return np.asarray(is_zero & (self.equations.gram.largest_magnitude > _LEAST_GRAM))

    def _file(
        self, factor: Factor, answers: list[Answer], part: Part, owners: Host, met: Host
    ) -> None:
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


class _Samples:
    """Each alpha's sample, drawn when it is first needed."""

    def __init__(self, solver: DirectSolver, factor: Factor, alphas: Host) -> None:
        self.solver, self.factor, self.alphas = solver, factor, alphas
        self._drawn: dict[int, Sample] = {}

    def __getitem__(self, index: int) -> Sample:
        if index not in self._drawn:
            equations, rng = self.solver.equations, self.solver.options.generator
            self._drawn[index] = sample(equations, self.factor, float(self.alphas[index]), rng)
        return self._drawn[index]
