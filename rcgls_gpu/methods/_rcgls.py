"""``rcgls``, ``grcd`` and ``rcgls-sparse``: the paper's Algorithms 1 to 3.

    w = Sᵀg,   p = Sw + tau p,   tau = -(Sw)ᵀHp / pᵀHp,   z += (‖w‖² / pᵀHp) p

``grcd`` takes tau = 0. ``rcgls-sparse`` has the same iterates as ``rcgls``, held in a form
that a step updates only at the block's nonzeros.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from rcgls_backends.protocol import Array, Blocks, Host

from .._problem import Problem
from .._sketches import Sampler
from ._base import GradientMethod, ResidualMethod


class BlockMethod(ResidualMethod):
    """A method that steps on blocks of coordinates, drawn an epoch at a time."""

    def __init__(self, problem: Problem, start: Array | None, sampler: Sampler) -> None:
        super().__init__(problem, start)
        self.sampler, self.position = sampler, 0

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        if self.between_epochs:
            self.blocks, self.position, self.seen = self.sampler.blocks(), 0, self.problem.zeros()
            self._load(self.blocks)
        work = (self.blocks.bounds[self.position :] - self.blocks.bounds[self.position])[1:]
        work = work / self.problem.side.size
        steps = 1 if single else min(len(work), int(np.searchsorted(work, budget - 1e-9)) + 1)
        seen = self._steps(self.position + np.arange(steps))
        self.seen = self.space.xp.where(seen != 0, seen, self.seen)
        self.position += steps
        self.between_epochs = steps == len(work)
        self.problem.count(float(work[steps - 1]))
        return steps, float(work[steps - 1])

    def _load(self, blocks: Blocks) -> None:
        """Prepare for an epoch's blocks."""

    @abstractmethod
    def _steps(self, order: Host) -> Array:
        """Step on these blocks, and return the gradients seen."""


class Rcgls(BlockMethod):
    """Coordinate sketches, whose steps each backend fuses."""

    def __init__(self, problem: Problem, start: Array | None, sampler: Sampler, name: str) -> None:
        super().__init__(problem, start, sampler)
        matrix, quadratic = problem.side.matrix, problem.quadratic()
        if name == "rcgls-sparse":
            self.stepper = matrix.lazy_stepper(quadratic)
        else:
            self.stepper = matrix.stepper(quadratic, momentum=name == "rcgls")

    def _load(self, blocks: Blocks) -> None:
        self.stepper.load(blocks)

    def _steps(self, order: Host) -> Array:
        move = self.stepper.run(order, self.problem.offset(self.z, self.residual), self.residual)
        self.z = self.z + move.delta
        self.residual = self.residual - self.problem.side.view.centre(move.image, move.delta)
        return move.seen

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.stepper.keep(targets)


def rcgls(
    problem: Problem, start: Array | None, sampler: Sampler, name: str
) -> Rcgls | GradientMethod:
    """Start the named method. A general S needs the whole gradient at each step."""
    if sampler.coordinates:
        return Rcgls(problem, start, sampler, name)
    if name == "rcgls-sparse":
        raise ValueError("method='rcgls-sparse' needs a sketch of coordinates; use method='rcgls'.")

    def propose(gradient: Array) -> Array:
        sketch = problem.side.space.matrix(sampler.matrix())
        return sketch.matmul(sketch.T.matmul(gradient))

    return GradientMethod(problem, start, propose, memory=int(name == "rcgls"))
