"""``rcgls-sparse``: the paper's Algorithm 2, in its symbols and in plain array operations.

It has the iterates of `Rcgls`, held as ``z = h + δq``. Here ``q = θp`` is the direction, rescaled
so that a step changes h and q only at its block, and their products with B, h* and q*, only at
the block's nonzeros. Inner products are in H's norm, which makes it a ridge solver on either side.

The array API cannot update a few entries in place, so this version saves no work. It is what
the compiled versions are tested against, and it runs on the backends that have none.

One thing differs from the paper. Its θ grows geometrically, until ``h + δq`` cancels. So the branch
that it takes when τ = 0, which folds δq into h, is also taken whenever θ would leave a safe range.
"""

from __future__ import annotations

from rcgls_backends.interface.arrays import Array, Host

from .._problems.problem import Problem
from ._rcgls import NoiseGuard
from ._sketch_base import SketchedMethod
from ._sketches import DrawnSketch, Sampler

#: ``|θ|`` stays within this factor of 1, so that ``h + δq`` loses about one digit at most.
_THETA_RANGE = 16.0
#: The recurrence for l would lose two digits if conjugation removed more of the curvature.
_MOST_REMOVED = 0.99


class RcglsSparse(SketchedMethod):
    """The paper's Algorithm 2. In place of h* it keeps ``r_h = b - h*``, the residual at h."""

    def __init__(self, problem: Problem, start: Array | None, sampler: Sampler) -> None:
        super().__init__(problem, start, sampler)
        targets = problem.b.shape[1]
        self.guard = NoiseGuard(self.space, targets)
        # With l = 0 the first step folds, which makes it the paper's lines 1 and 2.
        self.q, self.q_star = problem.zeros(), self.space.xp.zeros_like(self.residual)
        self.l = self.space.zeros(targets)

    def take_steps(self, order: Host) -> None:
        # A check may have replaced z and the residual since the last run.
        self.h, self.r_h, self.delta = self.z, self.residual, self.space.xp.zeros_like(self.l)
        super().take_steps(order)

    def step(self, S: DrawnSketch) -> Array:
        xp, inner, ratio = self.space.xp, self.problem.inner, self.space.ratio
        h, r_h, q, q_star, delta = self.h, self.r_h, self.q, self.q_star, self.delta

        # Line 5.
        d1 = S.sketched_descent(self.residual, self.linear_term())  # d₁ = SᵀBᵀ(b - h* - δq*)
        d, d2 = S.times(d1), S.matvec(d1)  # d = Sd₁ and d₂ = BSd₁

        # Line 6. The new direction is d + τq, and θ = 1 / τ.
        d_squared = inner(d, d2, d, d2)
        tau = -ratio(inner(d, d2, q, q_star), self.l)  # τ = -⟨d₂, q*⟩ / l
        removed = tau**2 * self.l
        out_of_range = (xp.abs(tau) <= 1 / _THETA_RANGE) | (xp.abs(tau) >= _THETA_RANGE)
        fold = out_of_range | (removed > _MOST_REMOVED * d_squared)
        theta = 1.0 / xp.where(fold, 1.0, tau)

        h = xp.where(fold, h + delta * q, h - delta * theta * d)
        r_h = xp.where(fold, r_h - delta * q_star, r_h + delta * theta * d2)
        q = xp.where(fold, tau * q + d, q + theta * d)
        q_star = xp.where(fold, tau * q_star + d2, q_star + theta * d2)
        l_new = xp.where(fold, inner(q, q_star, q, q_star), theta**2 * d_squared - self.l)
        delta = xp.where(fold, 0.0, delta)  # δ*

        # Line 3.
        slope = theta * self.space.dot(d1, d1)
        self.l = self.guard.screen(l_new, theta**2 * removed, slope)
        delta = delta + ratio(slope, self.l)  # δ = δ* + η, with η = θ‖d₁‖² / l

        self.h, self.r_h, self.q, self.q_star, self.delta = h, r_h, q, q_star, delta
        self.z, self.residual = h + delta * q, r_h - delta * q_star
        return d1

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        take = self.space.take
        self.q, self.q_star = take(self.q, targets, axis=1), take(self.q_star, targets, axis=1)
        self.l = take(self.l, targets)
        self.guard.keep(targets)
