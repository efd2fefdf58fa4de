"""``rcgls``: randomized conjugate gradient least squares, by Zeng, Cai, Han and Xie.

`Rcgls.step` is the paper's Algorithm 3 (RidgeRCGLS), in its symbols, with λ for alpha.

- Option I is the primal side: B = A, z = x and r = b - Ax. With λ = 0 it is Algorithm 1,
  whose v is u here and whose ``‖v‖²`` is ς.
- Option II is the dual side: B = Aᵀ, z = y / √λ and r = -x.
- For a positive definite K, ``u = Kp`` and the same lines answer the paper's closing question.

``grcd`` is the same with τ = 0. ``rcgls-sparse`` is Algorithm 2: the same iterates, held in a form
that a step updates only at the block's nonzeros, which needs a compiled kernel.
"""

from __future__ import annotations

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.steps import DRIFT_LIMIT, FADE, NEGLIGIBLE_DECREASE

from .._problems.problem import Problem
from ._sketch_base import SketchedMethod
from ._sketches import Coordinates, General, Sampler


class Rcgls(SketchedMethod):
    def __init__(self, problem: Problem, start: Array | None, sampler: Sampler, momentum: bool):
        super().__init__(problem, start, sampler)
        self.momentum, k = momentum, problem.b.shape[1]
        # With ς = 0 the first τ is 0, which makes the first step the paper's lines 1 and 2.
        self.p, self.u, self.sigma = problem.zeros(), 0.0 * self.residual, self.space.zeros(k)
        self.drift = self.recent_decrease = self.space.zeros(k)

    def step(self, S: Coordinates | General) -> Array:
        inner, ratio = self.problem.inner, self.space.ratio  # ⟨u, u'⟩ + λ⟨p, p'⟩, and 0/0 = 0

        w = S.sketch(self.residual, self.linear_term())  # w = Sᵀ(Bᵀr + c - λz)
        Sw, BSw = S.times(w), S.matvec(w)
        tau = -ratio(inner(Sw, BSw, self.p, self.u), self.sigma) * float(self.momentum)
        p = Sw + tau * self.p
        u = BSw + tau * self.u
        sigma = inner(p, u, p, u)  # ς = ‖u‖² + λ‖p‖². The paper's recurrence for it cancels.
        slope = self.space.dot(w, w)
        self.problem.observe(p, sigma)
        sigma = self._unless_noise(sigma, tau, slope)
        mu = ratio(slope, sigma)  # μ = ‖w‖² / ς
        self.z = self.z + mu * p
        self.residual = self.residual - mu * u

        self.p, self.u, self.sigma = p, u, sigma
        return w

    def _unless_noise(self, sigma: Array, tau: Array, slope: Array) -> Array:
        """Return ς, or 0 where p is mostly rounding errors. The paper tests for an exact zero."""
        if not self.momentum:
            return sigma
        xp, ratio = self.space.xp, self.space.ratio
        self.drift = 1.0 + self.drift * ratio(tau**2 * self.sigma, sigma)
        decrease = xp.where(self.drift < DRIFT_LIMIT**2, ratio(slope**2, sigma), 0.0)
        sound: Array = xp.where(decrease > NEGLIGIBLE_DECREASE * self.recent_decrease, sigma, 0.0)
        self.recent_decrease = xp.maximum(decrease, FADE * self.recent_decrease)
        return sound

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        take = self.space.take
        self.p, self.u = take(self.p, targets, axis=1), take(self.u, targets, axis=1)
        self.sigma, self.drift = take(self.sigma, targets), take(self.drift, targets)
        self.recent_decrease = take(self.recent_decrease, targets)
