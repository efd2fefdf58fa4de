"""``sweep`` for a positive definite K: a pass of exact solves on blocks of nearby points."""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array

from .._preconditioners.nearby import block_solvers, pivoted_cholesky
from .._problems.positive_definite import GivenSide
from .._problems.problem import Problem
from ._base import DescentMethod

_MEMORY = 8


class NearbySweep(DescentMethod):
    """Block Gauss-Seidel on ``H - FFᵀ``, where F = HU is a pivoted Cholesky factor."""

    def __init__(self, problem: Problem, start: Array | None, q: int, rng: np.random.Generator):
        super().__init__(problem, start, _MEMORY)
        assert isinstance(problem.side, GivenSide)
        alpha, self.rng, self.passes = float(problem.alphas[0]), rng, 0
        self.deflation = pivoted_cholesky(problem.side, alpha, rng)
        self.partitions = block_solvers(problem.side, alpha, self.deflation.factor, q, rng)

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        space, side, (pivots, mix, F) = self.space, self.problem.side, self.deflation
        solvers = self.partitions[self.passes % len(self.partitions)]
        self.passes += 1

        along = mix.T @ space.take(self.descent, pivots)  # Uᵀg, the exact step along U.
        product, visits, moves = self.problem.zeros(), [], []
        for number in self.rng.permutation(len(solvers)):
            indices, inverse = solvers[number]
            rows = space.take(F, indices)
            g = space.take(self.descent, indices) - space.take(product, indices)
            with space.quiet():
                w = inverse.apply(g - rows @ along)
                along = along - rows.T @ w  # So that the whole move stays conjugate to U.
            product = product + side.block(indices).image(w)
            visits.append(indices)
            moves.append(w)
        d = space.take(space.xp.concat(moves), np.argsort(np.concatenate(visits)))
        with space.quiet():
            product = product + self.problem.alpha * d + F @ along
            d = d + space.spread(mix @ along, pivots, side.size)

        self.z, self.descent = self.step.with_product(d, product, self.z, self.descent)
        return 1, 1.0
