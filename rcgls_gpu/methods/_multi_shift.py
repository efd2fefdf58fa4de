"""``cgls`` at many alphas for the products of one, since all share a Krylov space.

The descent at ``alpha + σ`` is ζ times the descent at alpha, and the recurrence for ζ is that of
the residual polynomial at -σ (Frommer and Maass; Jegerlehner). Each column's direction and iterate
are combinations of the descents, so they are brought up to date a few iterations at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.space import Pair

from .._problems.problem import Point, Problem
from ._base import Method

#: The columns are brought up to date after this share of the steps so far, and at most so many.
_BATCH_SHARE, _MOST_STEPS = 0.25, 16


class MultiShift(Method):
    """Each target has a run of columns with the same alphas, of which the last is the least."""

    keeps_residual, in_row_space, checks_together = False, True, True

    def __init__(self, problem: Problem, count: int) -> None:
        super().__init__(problem, None)
        columns = np.arange(len(problem.alphas))
        self.base, self.owner = problem.keep(columns[count - 1 :: count]), columns // count
        self.shift = problem.alphas - self.base.alphas[self.owner]
        # Conjugate gradients at the least alpha.
        self.g = self.p = self.base.rhs
        self.steps = 0
        self.squares = self.space.dot(self.g, self.g)
        # For each column: its direction, ζ now and a step ago, and the last β over its length.
        self.directions = self.space.take(self.p, self.owner, axis=1)
        self.zeta, self.older = np.ones(len(columns)), np.ones(len(columns))
        self.momentum = np.zeros(len(columns))

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        space, xp, descents, scalars = self.space, self.space.xp, [], []
        steps = min(_MOST_STEPS, 1 + int(_BATCH_SHARE * self.steps), math.ceil(budget))
        for _ in range(steps):
            product = self.base.hessian(self.p)
            length = space.ratio(self.squares, space.dot(self.p, product))
            self.g = self.g - length * product
            before, self.squares = self.squares, space.dot(self.g, self.g)
            beta = space.ratio(self.squares, before)
            self.p = self.g + beta * self.p
            descents.append(self.g.T)
            scalars += [length, beta]
        self.steps += steps
        lengths, betas = space.to_host(xp.stack(scalars)).reshape(steps, 2, -1).swapaxes(0, 1)
        moves, turns = map(space.asarray, self._combinations(lengths, betas))
        basis, first = xp.stack(descents, axis=2), self.directions
        self.z = self.z + moves[0, :] * first + self._combine(basis, moves[1:, :])
        self.directions = turns[0, :] * first + self._combine(basis, turns[1:, :])
        return steps, float(steps)

    def _combinations(self, lengths: Host, betas: Host) -> tuple[Host, Host]:
        """Return each column's move and new direction, in its old direction and the descents."""
        move, direction = np.zeros((2, len(lengths) + 1, len(self.owner)))
        direction[0] = 1.0
        for i, (length, beta) in enumerate(
            zip(lengths[:, self.owner], betas[:, self.owner], strict=True)
        ):
            lag = length * self.momentum * (1 - np.nan_to_num(self.zeta / self.older))
            ratio = 1 / (1 + self.shift * length + lag)
            self.older, self.zeta = self.zeta, ratio * self.zeta
            self.momentum = np.where(length > 0, beta / length, 0.0)
            move += length * ratio * direction
            direction *= beta * ratio**2
            direction[i + 1] = self.zeta
        return move, direction

    def _combine(self, basis: Array, weights: Array) -> Array:
        space, owners = self.space, np.unique(self.owner).tolist()
        with space.serial_blas():
            parts = [
                basis[i, :, :] @ space.take(weights, np.flatnonzero(self.owner == i), 1)
                for i in owners
            ]
        combined: Array = parts[0] if len(parts) == 1 else space.xp.concat(parts, axis=1)
        return combined

    def measure(self, energy_pair: Callable[[Array], Pair]) -> tuple[Host, Host]:
        space = self.space
        table = [space.dot(*energy_pair(self.g)), space.dot(*self.problem.norm_pair(self.z, None))]
        energy, squares = np.split(space.to_host(space.xp.concat(table)), [self.g.shape[1]])
        return self.zeta**2 * energy[self.owner], np.sqrt(np.abs(squares))

    def resume(self, point: Point) -> None:
        """Do nothing: fresh descents would no longer be multiples of one another."""

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.directions = self.space.take(self.directions, targets, axis=1)
        self.owner, self.shift = self.owner[targets], self.shift[targets]
        self.zeta, self.older = self.zeta[targets], self.older[targets]
        self.momentum = self.momentum[targets]
