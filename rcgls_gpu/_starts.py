"""Starting points: from a caller's x, and from the solutions at other alphas."""

from __future__ import annotations

from rcgls_backends.protocol import Array

from ._problem import Problem
from ._step import Step

#: How many earlier solutions a start may combine.
_RECYCLED = 8


def from_x(problem: Problem, x: Array) -> Array | None:
    """Return a z for that x, or None where the dual side has no use for one."""
    space, xp = problem.side.space, problem.side.space.xp
    if problem.primal:
        # The answer is 0 for a column of zeros, and for a target of zeros.
        return x * xp.sign(problem.side.magnitudes)[:, None] * xp.sign(problem.b_squares)
    if problem.alpha == 0:
        return None
    # At the answer, alpha z is the primal residual. Elsewhere that guess can be far off,
    # so it is only a direction to search along.
    problem.count(0.5)
    guess = problem.b - problem.side.view.T.matmul(x)
    direction = Step(problem, memory=0).along(guess, problem.image(guess))
    return guess * space.ratio(space.dot(problem.b, guess), direction.curvature)


def remember(problem: Problem, z: Array, gradient: Array) -> None:
    """Keep a solution with its ``BᵀBz``, which its last check gives at no cost."""
    known = problem.side.cache.get("solutions", [])
    product = problem.side.pull - gradient - problem.alpha * z
    problem.side.cache["solutions"] = [(z, product), *known][:_RECYCLED]


def from_solutions(problem: Problem) -> Array | None:
    """Return the best combination of the remembered solutions, with no pass over A."""
    known = problem.side.cache.get("solutions", [])
    if not known:
        return None
    step = Step(problem, memory=len(known))
    z, gradient = problem.zeros(), 1.0 * problem.side.pull
    for solution, product in known:
        direction = step.along_short(1.0 * solution, product + problem.alpha * solution)
        slope = problem.side.space.dot(gradient, direction.p)
        z, gradient = step.search(direction, slope, z, gradient)
    return z
