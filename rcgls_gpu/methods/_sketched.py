"""The bookkeeping of methods that draw a sketch at every step, plain or fused by a backend."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.operator import FusedSteps, LazySteps
from rcgls_backends.interface.steps import Blocks, Stepper

from .._problems.least_squares import GramSide
from .._problems.problem import Problem
from ._base import ResidualMethod
from ._sketches import Coordinates, General, Sampler


class _Drawing(ResidualMethod):
    """Draws blocks of coordinates an epoch at a time."""

    def __init__(
        self, problem: Problem, start: Array | None, sampler: Sampler, single: bool = False
    ) -> None:
        super().__init__(problem, start, single)
        self.sampler, self.position = sampler, 0

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        if self.between_epochs:
            self.blocks, self.position = self.sampler.blocks(), 0
            self.last_descent = self.problem.zeros()
            self._load(self.blocks)
        work = (self.blocks.bounds[self.position :] - self.blocks.bounds[self.position])[1:]
        work = work / self.side.size
        steps = 1 if single else min(len(work), int(np.searchsorted(work, budget - 1e-9)) + 1)
        self._steps(self.position + np.arange(steps))
        self.position += steps
        self.between_epochs = steps == len(work)
        return steps, float(work[steps - 1])

    def _load(self, blocks: Blocks) -> None:
        """Prepare for an epoch's blocks."""

    @abstractmethod
    def _steps(self, order: Host) -> None: ...


class SketchedMethod(_Drawing):
    """A method that is defined by its `step`."""

    @abstractmethod
    def step(self, S: Coordinates | General) -> Array:
        """Take one step, and return the sketched descent ``Sᵀg`` from before it."""

    def _record(self, S: Coordinates | General) -> None:
        self.last_descent = S.remember(self.last_descent, self.step(S))

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        if self.sampler.coordinates:
            return super().advance(budget, single)
        self._record(General(self.side, self.sampler.matrix()))
        return 1, 1.0

    def _steps(self, order: Host) -> None:
        indices, bounds, scales = self.blocks
        for number in order:
            span = slice(bounds[number], bounds[number + 1])
            self._record(Coordinates(self.side, indices[span], scales[span]))


class FusedRcgls(_Drawing):
    """`Rcgls` on coordinates, with the loop over the steps left to the backend."""

    def __init__(
        self, problem: Problem, start: Array | None, sampler: Sampler, name: str, single: bool
    ) -> None:
        super().__init__(problem, start, sampler, single)
        assert isinstance(self.side, GramSide)
        matrix, arguments = self.side.matrix, (self.side.quadratic(), float(problem.alphas[0]))
        if name == "rcgls-sparse":
            assert isinstance(matrix, LazySteps)
            self.stepper: Stepper = matrix.lazy_stepper(*arguments)
        else:
            assert isinstance(matrix, FusedSteps)
            self.stepper = matrix.stepper(*arguments, momentum=name == "rcgls")

    def _load(self, blocks: Blocks) -> None:
        self.stepper.load(blocks)

    def _steps(self, order: Host) -> None:
        B = self.side.B
        offset = B.view.T.centre(self.linear_term(), self.residual)
        move = B.stepped(self.stepper, self.blocks, order, offset, self.residual)
        self.z = self.z + move.delta
        self.residual = self.residual - B.view.centre(move.product, move.delta)
        visited = move.last_descent != 0
        self.last_descent = self.space.xp.where(visited, move.last_descent, self.last_descent)

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.stepper.keep(targets)
