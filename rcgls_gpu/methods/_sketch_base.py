"""Base classes of the methods that draw a sketch at every step."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.steps import Blocks

from .._problems.problem import Problem
from ._base import ResidualMethod
from ._sketches import Coordinates, General, Sampler


class BlockMethod(ResidualMethod):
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


class SketchedMethod(BlockMethod):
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
