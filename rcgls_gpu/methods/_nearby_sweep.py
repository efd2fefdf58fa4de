"""``sweep`` for a positive definite K: a pass of exact solves on blocks of nearby points."""

from __future__ import annotations

import numpy as np

from rcgls_backends.interface.arrays import Array
from rcgls_backends.interface.steps import SWEEP_MEMORY

from .._preconditioners.nearby import block_solvers, pivoted_cholesky
from .._problems.positive_definite import GivenSide
from .._problems.problem import Problem
from ._base import DescentMethod

#: In float32, a run between checks gains this many times what K's error beside alpha suggests.
_FLOAT32_GAIN = 100


class NearbySweep(DescentMethod):
    """Block Gauss-Seidel on ``H - FFᵀ``, where F = HU is a pivoted Cholesky factor."""

    def __init__(
        self, problem: Problem, start: Array | None, q: int, float32: bool, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, start, SWEEP_MEMORY)
        side, alpha, self.rng, self.passes = problem.side, float(problem.alphas[0]), rng, 0
        assert isinstance(side, GivenSide)
        self.deflation = pivoted_cholesky(side, alpha, rng)
        self.partitions = block_solvers(side, alpha, self.deflation, q, rng)
        self.K = side.K
        if float32:
            self.K = side.float32_K()
            self.attainable_reduction = side.float32_error / alpha / _FLOAT32_GAIN

    def advance(self, budget: float, one_step: bool) -> tuple[int, float]:
        space, (pivots, mix, F) = self.space, self.deflation
        partition = self.partitions[self.passes % len(self.partitions)]
        solvers = [partition[number] for number in self.rng.permutation(len(partition))]
        self.passes += 1
        along = mix.T @ space.take(self.descent, pivots)  # Uᵀg, the exact step along U.

        def solve(number: int, product: Array) -> Array:
            nonlocal along
            indices, inverse = solvers[number]
            rows, g = space.take(F, indices), space.take(self.descent, indices) - product
            with space.serial_blas():
                w: Array = inverse.apply(g - rows @ along)
                along = along - rows.T @ w  # So that the whole move stays conjugate to U.
            return w

        blocks = [solver.indices for solver in solvers]
        back = np.argsort(np.concatenate(blocks))
        d, product = (
            space.take(v, back) for v in self.K.substitute(blocks, solve, self.z.shape[1])
        )
        with space.serial_blas():
            product = product + self.problem.alpha * d + F @ along
            d = d + space.scatter_rows(mix @ along, pivots, len(back))
        self.z, self.descent = self.step.with_descent(d, product, self.z, self.descent)
        return 1, 1.0
