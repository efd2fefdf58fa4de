"""The paper's methods, with the loop over the steps left to a backend's compiled code."""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.operator import FusedSteps, LazySteps
from rcgls_backends.interface.steps import DrawingStepper, Stepper

from .._problems.least_squares import GramSide
from .._problems.problem import Problem
from ._sketch_base import BlockMethod
from ._sketches import Sampler


class FusedRcgls(BlockMethod):
    """``rcgls``, ``rcgls-sparse`` or ``grcd`` on blocks of coordinates, through a `Stepper`."""

    def __init__(
        self, problem: Problem, start: Array | None, sampler: Sampler, name: str, float32: bool
    ) -> None:
        super().__init__(problem, start, sampler, float32)
        assert isinstance(self.side, GramSide)
        matrix, quadratic, alpha = self.side.matrix, self.side.quadratic(), float(problem.alphas[0])
        if name == "rcgls-sparse":
            assert isinstance(matrix, LazySteps)
            self.stepper: Stepper = matrix.lazy_stepper(quadratic, alpha)
        else:
            assert isinstance(matrix, FusedSteps)
            self.stepper = matrix.stepper(quadratic, alpha, momentum=name == "rcgls")

    def load_blocks(self) -> Host:
        sampler = self.sampler
        if sampler.sketch == "uniform" and isinstance(self.stepper, DrawingStepper):
            bounds = sampler.q * np.arange(sampler.steps + 1)
            self.stepper.draw(bounds, seed=int(sampler.rng.integers(2**62)))
            return bounds
        blocks = sampler.blocks()
        self.stepper.load(blocks)
        return blocks.bounds

    def take_steps(self, order: Host) -> None:
        B = self.side.B
        offset = B.view.T.centre(self.linear_term(), self.residual)
        move = B.stepped(self.stepper, self.bounds, order, offset, self.residual)
        self.z = self.z + move.delta
        self.residual = self.residual - B.view.centre(move.product, move.delta)
        visited = move.last_descent != 0
        self.last_descent = self.space.xp.where(visited, move.last_descent, self.last_descent)

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.stepper.keep(targets)
