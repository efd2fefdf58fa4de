"""Base classes of the methods that draw a sketch at every step."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from rcgls_backends.interface.arrays import Array, Host

from .._problems.problem import Problem
from ._base import ResidualMethod
from ._sketches import Coordinates, DrawnSketch, General, Sampler

#: Epochs are sums of fractions, so a budget counts as spent when this little of it is left.
_BUDGET_SLACK = 1e-9


class BlockMethod(ResidualMethod):
    """Draws blocks of coordinates an epoch at a time, and steps through them."""

    def __init__(
        self, problem: Problem, start: Array | None, sampler: Sampler, float32: bool = False
    ) -> None:
        super().__init__(problem, start, float32)
        self.sampler = sampler
        #: The numbers of the loaded blocks that have not been stepped on yet.
        self.pending = np.arange(0)

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        if not len(self.pending):
            self._draw_epoch()
        if self.between_epochs:
            self.last_descent = self.problem.zeros()
        bounds, first = self.bounds, self.pending[0]
        epochs_after = (bounds[first + 1 :] - bounds[first]) / self.side.size
        affordable = int(np.searchsorted(epochs_after, budget - _BUDGET_SLACK)) + 1
        steps = 1 if one_step else min(len(self.pending), affordable)
        self.take_steps(self.pending[:steps])
        self.pending = self.pending[steps:]
        self.between_epochs = not len(self.pending)
        if self.between_epochs and affordable > steps and not one_step:
            self._draw_epoch()  # Draw now, while a device is still busy with these steps.
        return steps, float(epochs_after[steps - 1])

    def _draw_epoch(self) -> None:
        self.bounds = self.load_blocks()
        self.pending = np.arange(len(self.bounds) - 1)

    def load_blocks(self) -> Host:
        """Draw the blocks of the next epoch, and return their bounds."""
        self.blocks = self.sampler.blocks()
        return self.blocks.bounds

    @abstractmethod
    def take_steps(self, order: Host) -> None:
        """Take one step on each of the loaded blocks in `order`."""


class SketchedMethod(BlockMethod):
    """A method that is defined by its `step`, for a sketch of any kind."""

    @abstractmethod
    def step(self, S: DrawnSketch) -> Array:
        """Take one step, and return the sketched descent ``Sᵀg`` from before it."""

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        if self.sampler.coordinates:
            return super().advance(budget, one_step)
        self._step_and_record(General(self.side, self.sampler.matrix()))
        return 1, 1.0

    def take_steps(self, order: Host) -> None:
        indices, bounds, scales = self.blocks
        for number in order:
            span = slice(bounds[number], bounds[number + 1])
            self._step_and_record(Coordinates(self.side, indices[span], scales[span]))

    def _step_and_record(self, S: DrawnSketch) -> None:
        self.last_descent = S.updated_descent(self.last_descent, self.step(S))
