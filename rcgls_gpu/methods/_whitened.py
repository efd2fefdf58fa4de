"""``whitened``: preconditioned conjugate gradients, the paper's method with one fixed S.

With ``SSᵀ = M⁻¹`` and an exact factor M, it is iterative refinement on the semi-normal equations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rcgls_backends.interface.arrays import Array, Host
from rcgls_backends.interface.space import Pair

from .._preconditioners.base import Preconditioner
from .._problems.problem import Point, Problem
from ._base import DescentMethod

#: Once a step leaves no more than this share of the error, the next needs no line search.
_STEEP = 0.02


class Whitened(DescentMethod):
    """With `shortcuts`, a step whose length must be near 1 is taken with no pass over A.

    `shared` tells that errors are measured with M too, so that one solve with it serves both.
    """

    def __init__(
        self,
        problem: Problem,
        start: Array | None,
        M: Preconditioner,
        shortcuts: bool,
        shared: bool,
    ) -> None:
        super().__init__(problem, start)
        self.M, self.refines = M, M.lowest >= 0.5
        self._watching = shortcuts and M.nearly_exact and not self.refines
        self._unit_step = shortcuts and start is None and self.refines and not M.is_singular
        self._shared = shared and (self._watching or self.refines)
        self._proposal: Array | None = None
        self._energy = np.zeros(problem.b.shape[1])

    def advance(self, budget: float, single: bool) -> tuple[int, float]:
        d = self.M.apply(self.live_descent()) if self._proposal is None else self._proposal
        if self._unit_step:
            # A descent of zero calls for the check that gives the true one.
            self.z, self.descent = self.z + d, 0.0 * self.descent
            self._proposal = 0.0 * d
        else:
            self.z, self.descent = self.step.with_product(d, None, self.z, self.descent)
            self._proposal = None
        self._unit_step = False
        return 1, 1.0

    def _proposed(self) -> Pair:
        if self._proposal is None:
            self._proposal = self.M.apply(self.descent)
        return self._proposal, self.descent

    def measure(self, halves: Callable[[Array], Pair]) -> tuple[Host, Host]:
        return super().measure((lambda _: self._proposed()) if self._shared else halves)

    def watched(self) -> Pair:
        return self._proposed() if self._watching else super().watched()

    def take_note(self, product: Host) -> None:
        # A factor has no null space to stray into, and along small singular vectors it gains
        # from descents that look like noise.
        if self._watching and product.any():
            self._unit_step = bool((product <= _STEEP**2 * self._energy).all())
            self._energy = product
        elif not (self.refines or self._watching):
            super().take_note(product)

    def resume(self, point: Point) -> None:
        super().resume(point)
        self._proposal = None

    def keep(self, targets: Host) -> None:
        super().keep(targets)
        self.M, self._energy, self._proposal = self.M.keep(targets), self._energy[targets], None
