"""Starting points: from a caller's x, and from work shared between alphas."""

from __future__ import annotations

from rcgls_backends.protocol import Array

from ._bounds import proven_gain
from ._problem import Problem
from ._step import Step

#: How many earlier solutions a start may combine.
_RECYCLED = 8
#: Shared iterations go on while they finish an alpha this often, about what sweeps would take.
_PATIENCE = 25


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


def from_shifts(problems: list[Problem], tol: float, max_epochs: float) -> list[Array]:
    """Solve for the first few of these falling alphas with one run of conjugate gradients.

    Shifting H leaves its Krylov spaces alone. So the gradient at each alpha stays a multiple,
    zeta, of the gradient at the smallest, and only the directions need storing for each.
    """
    base = problems[-1]
    space = base.side.space
    step, z, gradient = Step(base, memory=1), base.zeros(), 1.0 * base.side.pull
    alphas = space.asarray([problem.alpha for problem in problems])[:, None]
    # One leading row an unfinished alpha. `value` is 1 / zeta, and `trend` is its direction.
    zs, ps = space.zeros(len(problems), *z.shape), space.zeros(len(problems), *z.shape)
    value = before = 1.0 + space.zeros(len(problems), z.shape[1])
    trend, done, idle = 0.0 * value, list[Array](), 0
    for _ in range(int(max_epochs)):
        direction = step.along_short(1.0 * gradient)
        slope = space.dot(gradient, direction.p)
        length = space.ratio(slope, direction.curvature)
        beta = 0.0 if step.amounts is None else -step.amounts[0, :]
        ps *= (beta * (before / value) ** 2)[:, None, :]
        ps += gradient[None, ...] / value[:, None, :]
        trend = (alphas - base.alpha) * value + beta * trend
        before, value = value, value + length * trend
        zs += (length * before / value)[:, None, :] * ps
        z, gradient = step.search(direction, slope, z, gradient)

        idle += 1
        size = space.dot(gradient, gradient) ** 0.5
        while _meets(problems[len(done)], zs[0, ...], size / value[0, :], 0.9 * tol):
            done, idle = [*done, 1.0 * zs[0, ...]], 0
            if len(done) == len(problems):
                return done
            zs, ps, value, before, trend, alphas = (
                part[1:, ...] for part in (zs, ps, value, before, trend, alphas)
            )
        if idle > _PATIENCE:
            break
    return done


def _meets(problem: Problem, z: Array, gradient_norm: Array, tol: float) -> bool:
    """Apply the proven bound to an iterate of conjugate gradients, for every target."""
    space = problem.side.space
    squares = space.dot(z, z if problem.primal else problem.bias(z))
    error = proven_gain(problem) * gradient_norm / problem.alpha**0.5
    return bool(space.xp.all(error**2 <= tol**2 * squares))
