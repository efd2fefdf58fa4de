"""``ridge-sketch``: HImRidgeSketch (Gazagnadou, Ibrahim and Gower), the paper's rival.

    w = (SᵀHS)⁻¹ Sᵀg,   p = Sw + beta p,   z += p

Each block's own ridge system is solved exactly, and heavy-ball momentum is added.
"""

from __future__ import annotations

from rcgls_backends import is_sparse
from rcgls_backends.protocol import Array, Host

from .._problem import Problem
from .._sketches import Sampler
from ._rcgls import BlockMethod


class RidgeSketch(BlockMethod):
    """Keeps the last move and its image, so that a step reads only its block of B."""

    def __init__(self, problem: Problem, start: Array | None, sampler: Sampler) -> None:
        super().__init__(problem, start, sampler)
        self.move, self.image, self.count = 0.0 * self.z, 0.0 * self.residual, 0

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        if self.sampler.coordinates:
            return super().advance(budget, single)
        problem, drawn = self.problem, self.sampler.matrix()
        sketch = self.space.asarray(drawn.toarray() if is_sparse(drawn) else drawn)
        block = problem.side.view.matmul(sketch)
        gradient = block.T @ self.residual + sketch.T @ problem.bias(self.z)
        w = self._solve(block.T @ block + problem.alpha * (sketch.T @ sketch), 0.0, gradient)
        self._push(sketch @ w, block @ w)
        self.seen = sketch @ gradient / sketch.shape[1]
        problem.count(1.0)
        return 1, 1.0

    def _steps(self, order: Host) -> Array:
        problem, space, bounds = self.problem, self.space, self.blocks.bounds
        seen, size = problem.zeros(), problem.side.size
        for number in order:
            indices = self.blocks.indices[bounds[number] : bounds[number + 1]]
            block = problem.side.view.columns(indices)
            gradient = block.T.matmul(self.residual) + space.take(problem.bias(self.z), indices)
            w = self._solve(block.gram(space.dtype), problem.alpha, gradient)
            self._push(space.spread(w, indices, size), block.matmul(w))
            seen = seen + space.spread(gradient - space.take(seen, indices), indices, size)
        return seen

    def _solve(self, gram: Array, alpha: float, gradient: Array) -> Array:
        """Solve a block's system, nudged so that dependent or empty columns are harmless."""
        xp = self.space.xp
        diagonal = xp.linalg.diagonal(gram)
        nudge = xp.where(diagonal + alpha > 0, 1e3 * self.space.eps * xp.abs(diagonal), 1.0)
        return xp.linalg.solve(self.space.symmetric(gram, alpha + nudge), gradient)

    def _push(self, move: Array, image: Array) -> None:
        beta = min(0.5, 1 - 1.005 / (0.005 * self.count + 1))
        self.move, self.image = move + beta * self.move, image + beta * self.image
        self.z, self.residual = self.z + self.move, self.residual - self.image
        self.count += 1

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.move = self.space.take(self.move, targets, axis=1)
        self.image = self.space.take(self.image, targets, axis=1)
