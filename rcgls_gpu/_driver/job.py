"""A caller's arrays on one side, and results on the other."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from rcgls_backends.dispatch import space_of
from rcgls_backends.interface.arrays import Array

from .._answers import Answer, worst
from .._iterative.monitor import Output
from .._problems.complex import ComplexTargets, ComplexUnknowns, Packing
from .._problems.inputs import check_vectors, in_space, is_complex
from .._problems.model import Model
from .._problems.operand import Operand
from .._problems.options import Options
from .._problems.targets import Targets
from .._progress import Progress
from .._result import Result, Status
from .solver import solve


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
        self.flat, self.count = b.ndim == 1, 1 if b.ndim == 1 else b.shape[1]
        self.targets = Targets(self.packing.targets(b[:, None] if self.flat else b), self.space)
        self.is_float32 = operand.matrix.dtype == self.space.xp.float32
        self.tol = options.tolerance(self.is_float32)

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
        self, model: Model, answers: list[Answer], x0: Array | None, progress: Progress
    ) -> None:
        """Complete the answers. Rows that the model has added get targets of zero."""
        operand, packing, flat = self.operand, self.packing, self.flat
        padding = model.matrix.shape[0] - operand.matrix.shape[0]
        targets = Targets(self.targets.array, self.space, padding) if padding else self.targets

        def export(x: Array) -> Any:
            return operand.export(packing.unpack(x)[:, 0] if flat else packing.unpack(x))

        stash = self.space.to_host if operand.uploaded else lambda x: x
        solve(
            model, targets, answers, self.options, x0, Output(progress, self.since, stash, export)
        )
        self.since, model.work.epochs = time.perf_counter(), 0.0

    def result(self, answer: Answer) -> Result:
        """Return a complete answer in the caller's terms."""
        part, packing, export = answer.whole(), self.packing, self.operand.export
        assert answer.plan is not None
        space, status = space_of(part.x), worst(part.status)
        dtype = space.xp.float32 if self.is_float32 else space.dtype
        x, norms = (
            packing.unpack(space.cast(part.x, dtype)),
            packing.unpack_norms(part.residual_norm),
        )
        intercept: Any = packing.unpack(part.intercept)[0, :]
        if self.flat:
            intercept = space.to_host(intercept)[0].item()
        else:
            intercept = export(space.cast(intercept, x.dtype))
        return Result(
            x=export(x[:, 0] if self.flat else x),
            intercept=intercept,
            converged=status in (Status.PROVEN, Status.ESTIMATED),
            status=status,
            error_bound=float(np.max(part.bound)),
            iterations=answer.iterations,
            epochs=answer.epochs,
            history=answer.history,
            plan=replace(answer.plan, why=answer.plan.why + self.operand.note),
            alpha=answer.alpha,
            tol=self.tol,
            residual_norm=float(norms[0]) if self.flat else norms,
        )
