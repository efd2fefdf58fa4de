"""Check a caller's targets, run the solvers, and return results in the caller's terms."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from rcgls_backends.dispatch import space_of
from rcgls_backends.interface.arrays import Array

from .._answers import Answer, worst
from .._direct.data import Data
from .._direct.dual import KernelEquations
from .._direct.equations import Equations
from .._direct.factor import Factor
from .._direct.solver import DirectSolver
from .._iterative import solver as iterative
from .._problems.complex import ComplexTargets, ComplexUnknowns, Packing
from .._problems.inputs import check_vectors, in_space, is_complex
from .._problems.model import Model
from .._problems.operand import Operand
from .._problems.options import Options
from .._problems.positive_definite import System
from .._problems.targets import Targets
from .._progress import Output, Progress
from .._result import Result, Status
from . import choice


class Job:
    """A matrix with checked targets. Use it inside `with_operand`."""

    def __init__(self, operand: Operand, b: Any, options: Options) -> None:
        self.operand, self.options, self.space = operand, options, operand.matrix.space
        self.since = time.perf_counter()
        self.packing = ComplexUnknowns() if operand.is_complex else Packing()
        self.rows, self.size = (length // self.packing.width for length in operand.matrix.shape)
        b = check_vectors(
            "b", b, self.space, f"shape ({self.rows},) or ({self.rows}, k)", self.rows
        )
        if is_complex(b) and not operand.is_complex:
            self.packing = ComplexTargets()
        self.flat = b.ndim == 1
        self.count = 1 if self.flat else b.shape[1]
        self.targets = Targets(self.packing.targets(b[:, None] if self.flat else b), self.space)
        self.is_float32 = operand.matrix.dtype == self.space.xp.float32
        self.tol = options.tolerance(self.is_float32)
        #: Set it to a dictionary to keep the direct solver's factors, as a backward pass needs.
        self.kept_factors: dict[float, Factor] | None = None

    def start(self, x0: Any) -> Array | None:
        """Return the caller's x0 with a column for every target."""
        if x0 is None:
            return None
        shape = (self.size,) if self.flat else (self.size, self.count)
        x0 = check_vectors("x0", x0, self.space, f"shape {shape}", self.size)
        if x0.ndim == 2 and x0.shape[1] != self.count:
            raise ValueError(f"x0 has shape {tuple(x0.shape)}, unlike b; give it shape {shape}.")
        if is_complex(x0) and type(self.packing) is Packing:
            raise ValueError("x0 is complex, but the problem is real; pass x0.real.")
        x0 = space_of(x0).xp.broadcast_to(
            x0[:, None] if x0.ndim == 1 else x0, (self.size, self.count)
        )
        return in_space(self.packing.unknowns(x0), self.space)

    def run(
        self, system: System, answers: list[Answer], x0: Array | None, progress: Progress
    ) -> None:
        """Complete the answers for a symmetric matrix, by the direct solver first if it pays."""
        side = system.short
        if side.is_kernel and system.matrix.is_stored and self.prefers_factoring(answers):
            self.run_directly(side.entry_roundoffs, answers, progress)
        self.iterate(system, answers, x0, progress)

    def prefers_factoring(self, answers: list[Answer]) -> bool:
        """Tell whether the direct solver should go first, if the matrix is a dense and stored K."""
        matrix, columns = self.operand.matrix, sum(len(answer.pending) for answer in answers)
        dtype = choice.float_types(matrix, True, len(answers), columns, self.tol, True)[0]
        return (
            choice.allows_direct(self.options, "primal")
            and choice.gram_fits(matrix)
            and choice.factoring_pays(matrix, True, dtype, len(answers), columns, True)
        )

    def run_directly(self, roundoffs: float, answers: list[Answer], progress: Progress) -> None:
        """Answer what factoring can, if the matrix is a K whose entries carry those roundoffs."""
        data = Data(self.operand.matrix, self.targets)
        matrix, columns = data.matrix, sum(len(answer.pending) for answer in answers)
        for dtype in choice.float_types(matrix, True, len(answers), columns, self.tol, True):
            if any(len(answer.pending) for answer in answers):
                self._solve_directly(KernelEquations(data, roundoffs, dtype), answers, progress)

    def _solve_directly(
        self, equations: Equations, answers: list[Answer], progress: Progress
    ) -> None:
        """Answer the targets for which one factorisation meets `tol`."""
        assert equations.data is not None
        name, work = self.operand.matrix.name, equations.data.work
        output = self._output(progress)
        solver = DirectSolver(
            equations, self.targets.count, self.tol, self.is_float32, name, self.options, output
        )
        solver.kept_factors = self.kept_factors
        solver.solve(answers)
        for answer in answers:
            answer.epochs += work.epochs / len(answers)
        work.epochs = 0.0

    def iterate(
        self, model: Model, answers: list[Answer], x0: Array | None, progress: Progress
    ) -> None:
        """Answer the pending targets. Rows that the model has added get targets of zero."""
        answers = [answer for answer in answers if len(answer.pending)]
        if not answers:
            return
        padding = model.matrix.shape[0] - self.operand.matrix.shape[0]
        targets = Targets(self.targets.array, self.space, padding) if padding else self.targets
        iterative.solve(model, targets, answers, self.options, x0, self._output(progress))
        self.since, model.work.epochs = time.perf_counter(), 0.0

    def _output(self, progress: Progress) -> Output:
        operand, packing, flat = self.operand, self.packing, self.flat

        def export(x: Array) -> Any:
            return operand.export(packing.unpack(x)[:, 0] if flat else packing.unpack(x))

        if operand.uploaded:
            return Output(progress, self.since, self.space.to_host, export)
        return Output(progress, self.since, export=export)

    def result(self, answer: Answer) -> Result:
        """Return a complete answer in the caller's terms."""
        part, packing, export = answer.whole(), self.packing, self.operand.export
        assert answer.plan is not None
        space, status = space_of(part.x), worst(part.status)
        dtype = space.xp.float32 if self.is_float32 else space.dtype
        x = packing.unpack(space.cast(part.x, dtype))
        norms = packing.unpack_norms(part.residual_norm)
        intercept: Any = packing.unpack(part.intercept)[0, :]
        if self.flat:
            intercept = space.to_host(intercept)[0].item()
        else:
            intercept = export(space.cast(intercept, x.dtype))
        plan = answer.plan
        if self.operand.note:
            plan = replace(plan, why=plan.why + self.operand.note)
        return Result(
            x=export(x[:, 0] if self.flat else x),
            intercept=intercept,
            converged=status in (Status.PROVEN, Status.ESTIMATED),
            status=status,
            error_bound=float(part.bound.max()),
            iterations=answer.iterations,
            epochs=answer.epochs,
            history=answer.history,
            plan=plan,
            alpha=answer.alpha,
            tol=self.tol,
            residual_norm=float(norms[0]) if self.flat else norms,
        )
