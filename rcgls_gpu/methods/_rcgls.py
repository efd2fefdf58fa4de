"""``rcgls``: randomized conjugate gradient least squares, by Zeng, Cai, Han and Xie.

`Rcgls.step` is the paper's Algorithm 3 (RidgeRCGLS), in its symbols, with λ for alpha.

- Option I is the primal side: B = A, z = x and r = b - Ax. With λ = 0 it is Algorithm 1,
  whose v is u here and whose ``‖v‖²`` is ς.
- Option II is the dual side: B = Aᵀ, z = y / √λ and r = -x.
- For a positive definite K, ``u = Kp`` and the same lines answer the paper's closing question.

``grcd`` is the same with τ = 0. Algorithm 2 is in `_rcgls_sparse.py`.
"""

from __future__ import annotations

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.space import Space
from rcgls_backends.interface.steps import DRIFT_LIMIT, FADE, NEGLIGIBLE_DECREASE

from .._problems.problem import Problem
from ._sketch_base import SketchedMethod
from ._sketches import DrawnSketch, Sampler


class Rcgls(SketchedMethod):
    """The paper's Algorithm 3, or without `momentum` its rival GRCD."""

    def __init__(self, problem: Problem, start: Array | None, sampler: Sampler, momentum: bool):
        super().__init__(problem, start, sampler)
        targets = problem.b.shape[1]
        self.momentum, self.guard = momentum, NoiseGuard(self.space, targets)
        # With ς = 0 the first τ is 0, which makes the first step the paper's lines 1 and 2.
        self.p, self.u = problem.zeros(), self.space.xp.zeros_like(self.residual)
        self.sigma = self.space.zeros(targets)

    def step(self, S: DrawnSketch) -> Array:
        inner = self.problem.inner  # ⟨u, u'⟩ + λ⟨p, p'⟩
        ratio = self.space.ratio  # 0 / 0 = 0, as in the paper

        w = S.sketched_descent(self.residual, self.linear_term())  # w = Sᵀ(Bᵀr + c - λz)
        slope = self.space.dot(w, w)
        Sw, BSw = S.times(w), S.matvec(w)
        if self.momentum:
            tau = -ratio(inner(Sw, BSw, self.p, self.u), self.sigma)  # τ = -⟨Sw, p⟩ / ς
            p, u = Sw + tau * self.p, BSw + tau * self.u
        else:
            p, u = Sw, BSw
        sigma = inner(p, u, p, u)  # ς = ‖u‖² + λ‖p‖². The paper's recurrence for it cancels.
        self.problem.observe(p, sigma)
        if self.momentum:
            sigma = self.guard.screen(sigma, tau**2 * self.sigma, slope)
        mu = ratio(slope, sigma)  # μ = ‖w‖² / ς
        self.z = self.z + mu * p
        self.residual = self.residual - mu * u

        self.p, self.u, self.sigma = p, u, sigma
        return w

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        take = self.space.take
        self.p, self.u = take(self.p, targets, axis=1), take(self.u, targets, axis=1)
        self.sigma = take(self.sigma, targets)
        self.guard.keep(targets)


class NoiseGuard:
    """Restarts the momentum where a direction is mostly rounding errors.

    The paper restarts on an exact zero, which floating point seldom gives.
    """

    def __init__(self, space: Space, targets: int) -> None:
        self.space = space
        #: The square of the factor by which conjugation has magnified the rounding errors.
        self.drift = space.zeros(targets)
        self.recent_decrease = space.zeros(targets)

    def screen(self, curvature: Array, removed: Array, slope: Array) -> Array:
        """Return a new direction's curvature, or 0 for the targets that must restart.

        `removed` is the curvature that conjugation took out of the direction.
        """
        xp, ratio = self.space.xp, self.space.ratio
        self.drift = 1.0 + self.drift * ratio(removed, curvature)
        decrease = xp.where(self.drift < DRIFT_LIMIT**2, ratio(slope**2, curvature), 0.0)
        is_sound = decrease > NEGLIGIBLE_DECREASE * self.recent_decrease
        self.recent_decrease = xp.maximum(decrease, FADE * self.recent_decrease)
        screened: Array = xp.where(is_sound, curvature, 0.0)
        return screened

    def keep(self, targets: Host) -> None:
        """Drop every target but these."""
        self.drift = self.space.take(self.drift, targets)
        self.recent_decrease = self.space.take(self.recent_decrease, targets)
