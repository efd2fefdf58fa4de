"""``sweep``, with the vector work around each pass left to a backend's fused kernels."""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.steps import FusedSearch, SweepSearch

from .._problems.problem import Problem
from ._step import Step
from ._sweep import Sweep


class _FusedStep(Step):
    """A `Step` whose directions the backend remembers."""

    def __init__(self, problem: Problem, memory: int, search: SweepSearch) -> None:
        super().__init__(problem, memory)
        self.search = search

    def forget(self, targets: Array) -> None:
        self.search.forget(targets)

    def keep(self, problem: Problem, targets: Host) -> None:
        self.search.keep(targets)


class FusedSweep(Sweep):
    """It has the iterates of `Sweep`, and is one wherever the backend offers no `SweepSearch`."""

    def __init__(
        self, problem: Problem, start: Array | None, q: int, float32: bool, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, start, q, float32, rng)
        matrix, alpha, targets = self.side.matrix, float(problem.alphas[0]), len(problem.alphas)
        self.search: SweepSearch | None = None
        if q > 1 and isinstance(matrix, FusedSearch):
            self.search = matrix.sweep_search(self.deflation, alpha, targets)
        if self.search is not None:
            self.step = _FusedStep(problem, self.step.memory, self.search)

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        if self.search is None:
            return super().advance(budget, one_step)
        move = self._pass(self.search.deflate(self.linear_term(), self.residual))
        self.z, self.residual, self.travelled = self.search.step(
            move, self.z, self.residual, self.travelled, self.step.memory
        )
        return 1, 1.0
